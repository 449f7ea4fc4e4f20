"""The tables that change with time, as a model with stages reads them: stays, spells, dated contacts, a calendar."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from epinfer.arrays import Floats, Ints
from epinfer.errors import InputError, counted, faultless, listing, suggestion
from epinfer.model.calendar_table import CalendarTable, calendar_key, check_calendar
from epinfer.model.spans import Ends, Spans, read_spans
from epinfer.model.spells import Spells
from epinfer.observations.sources import Listed, id_column, rows_by_id
from epinfer.observations.window import Window
from epinfer.spec.model_file import ModelFile
from epinfer.studies.cases.contact_dates import contact_ends
from epinfer.studies.cases.keys import stay_columns
from epinfer.studies.cases.staged.keys import StagedKeys
from epinfer.tables.roles import header_of
from epinfer.tables.table import Table
from epinfer.tables.time_keys import TimeKey, time_key


class SpellsTable(NamedTuple):
    ends: Ends
    columns: list[str]
    owner: Ints


@dataclass(frozen=True)
class ChangeTables:
    """Where they are written."""

    stays: Ends
    removal: TimeKey | None
    spells: SpellsTable | None
    contacts: Ends | None  # None unless they are dated
    calendar: TimeKey | None

    @property
    def time_keys(self) -> list[TimeKey]:
        every = (self.stays, self.spells and self.spells.ends, self.contacts)
        return [key for ends in every if ends for key in ends.keys] + list(filter(None, [self.removal, self.calendar]))


@dataclass(frozen=True)
class Changes:
    """What they hold, the rows that are hidden included."""

    tables: ChangeTables
    stays: Spans  # by listed row
    removals: Spans  # the same for `removal`, with no first ends. Unlike leaving, a later one is never known.
    spells: Spells | None
    contacts: Spans | None  # by row of the edge list
    calendar: CalendarTable | None
    until: float  # of observation, as it was given
    known_until: float  # later rows are hidden, and later ends are open

    def known_stays(self) -> tuple[Floats, Floats]:
        """`low` and `high`, by listed row."""
        low, high = self.stays_but_for_removal()
        return low, np.clip(self.removals.opened(self.until).high, low, high)

    def stays_but_for_removal(self) -> tuple[Floats, Floats]:
        """One whose arrival is hidden has a stay of no length, so that `N` still counts it."""
        stays = self.stays.opened(self.known_until)
        later = stays.first > self.known_until
        low = np.where(later, np.maximum(stays.first, self.known_until + stays.step), stays.first)
        return low, np.where(later, low, stays.high)


def find_changes(
    file: ModelFile, keys: StagedKeys, tables: Mapping[str, Table], listed: Listed, roles: Mapping[str, str]
) -> ChangeTables:
    columns = stay_columns(file, listed.table)
    first, last = (
        time_key(file.place("data", role), listed.table, columns[role]) if role in columns else None
        for role in ("arrived", "left")
    )
    return ChangeTables(
        Ends(listed.table, first, last),
        time_key(file.place("data", "removal"), listed.table, keys.data.removal) if keys.data.removal else None,
        _find_spells(file, tables["spells"], listed, roles) if "spells" in tables else None,
        contact_ends(file, tables.get("contacts"), keys.data.dated_contacts),
        calendar_key(file.place("data", "calendar"), tables["calendar"]) if "calendar" in tables else None,
    )


def _find_spells(file: ModelFile, table: Table, listed: Listed, roles: Mapping[str, str]) -> SpellsTable:
    place, main, ids = file.place("data", "spells"), listed.table, id_column(table, listed)
    for column in (column for column in (ids, "from") if not table.knows(column)):
        raise InputError(
            f"{place}: {table.name} has no column {column!r}. {suggestion(column, filter(None, table.headers))} "
            "It needs `id`, `from` and `to`, and the columns whose values change."
        )
    table, owner = rows_by_id(table, ids, listed)
    own = {header_of(table, column) for column in (ids, "from", "to") if table.knows(column)}
    columns = [header for header in table.headers if header and header not in own]
    for column in (column for column in columns if not main.knows(column)):
        raise InputError(
            f"{place}: {table.name} has the column {column!r}, which {main.name} lacks. "
            f"{suggestion(column, filter(None, main.headers))} Add it there, with the values that hold outside the "
            "spells, or remove it." + " If it holds their ends, call it `to`." * (not table.knows("to"))
        )
    if not columns:
        raise InputError(f"{place}: {table.name} changes nothing. Add a column of {main.name}, with its new values.")
    for column in columns:
        if "group" in roles and main.position(column) == main.position(roles["group"]):
            raise InputError(
                f"{place}: {table.name} changes {column!r}, and nobody can move between groups. "
                f"Remove `group`, and use `same({column})` in the rate."
            )
    table = _without_placeholders(table, main, columns)
    first, last = (time_key(place, table, column) if table.knows(column) else None for column in ("from", "to"))
    return SpellsTable(Ends(table, first, last), columns, owner)


def _without_placeholders(spells: Table, main: Table, columns: list[str]) -> Table:
    """A word such as `unknown` may be a category, so it is a blank only where the main table has numbers."""
    cells = spells.cells.copy()
    for column in columns:
        usual = set(main.cells[:, main.position(column)])
        numbers = all(main.number(cell) is not None for cell in usual if cell.casefold() not in main.missing)
        others = [cell for cell in spells.filled(column) if cell not in usual and (numbers or not cell[0].isalpha())]
        cells[spells.among(column, spells.placeholders(column, others)), spells.position(column)] = ""
    return replace(spells, cells=cells)


def note_unused_spells(spells: Spells, main: Table, read_as: Mapping[str, str]) -> None:
    """`read_as` has the columns of the main table that the model uses."""
    used = {main.position(column): how for column, how in read_as.items()}
    unused = [column for column in spells.columns if main.position(column) not in used]
    for column in spells.columns:
        if column in unused:
            del spells.table.read_as[spells.table.position(column)]
        elif used[main.position(column)] == "numbers" and faultless():
            spells.table.numbers(column)  # so that `check` says so
    if unused == spells.columns:
        spells.table.warn(f"no formula uses {listing(unused)}, so the spells change nothing. Use it, or remove them.")
    elif unused:
        spells.table.note(f"no formula uses {listing(unused)}.")


def read_changes(
    keys: StagedKeys, found: ChangeTables, times: Mapping[TimeKey, Floats], window: Window, first_record: float
) -> Changes:
    def spans(ends: Ends) -> Spans:
        return read_spans(ends, times, _step(keys, ends, times, window), window.clock)

    known_until = window.until if window.hides_later_rows else math.inf
    spells = contacts = calendar = None
    if found.spells:
        ends = found.spells.ends
        spells = Spells(ends.table, found.spells.columns, found.spells.owner, spans(ends))
        _warn_of_empty_spans(ends, spells.spans, "spell")
    if found.contacts:
        contacts = spans(found.contacts)
        _check_contact_times(found.contacts, contacts)
    if found.calendar:
        check_calendar(found.calendar, times[found.calendar], window.clock, window.start, first_record)
        calendar = CalendarTable(found.calendar, times[found.calendar], known_until)
    stays = spans(found.stays)
    removals = spans(found.stays._replace(last=found.removal))._replace(first=np.full(len(stays.first), -np.inf))
    return Changes(found, stays, removals, spells, contacts, calendar, window.until, known_until)


def _step(keys: StagedKeys, ends: Ends, times: Mapping[TimeKey, Floats], window: Window) -> float:
    """Unless a resolution is stated, plain dates stand for whole days, whatever the other tables have."""
    if keys.discrete:
        return 1.0
    if keys.data.resolution is not None:
        return window.resolution
    return 1.0 if window.clock.origin and not any((times[key] % 1 > 0).any() for key in ends.keys) else 0.0


def _check_contact_times(ends: Ends, spans: Spans) -> None:
    if ends.first and ends.first is ends.last and not spans.step:
        raise InputError(
            f"{ends.first.place}: {ends.table.name} has one `time` for each contact, and times are exact, so no "
            'contact would last any time. Add resolution = 1 under [data], or time = "discrete" under [model], or give '
            "`from` and `to`. To leave the column unused, set dated_contacts = false."
        )
    _warn_of_empty_spans(ends, spans, "contact")
    undated = (spans.first == -np.inf) & (spans.last == np.inf) & ~ends.table.blank("source")
    if len(rows := ends.table.rows[undated]):
        ends.table.warn(
            f"a contact with no date holds at all times. That is so in {counted(len(rows), 'row')}: "
            f"{listing(rows, 5)}. If a date is only missing, fill it in or leave the row out."
        )


def _warn_of_empty_spans(ends: Ends, spans: Spans, noun: str) -> None:
    if len(rows := ends.table.rows[spans.first == spans.high]):
        ends.table.warn(
            f"a {noun} that ends when it begins has no effect. That is so in {counted(len(rows), 'row')}: "
            f"{listing(rows, 5)}. If the times stand for whole days, set resolution = 1 under [data]."
        )
