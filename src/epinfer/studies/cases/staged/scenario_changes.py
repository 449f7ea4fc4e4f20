"""A scenario's [spells] and [stays], and with them all the changing tables of a model with stages."""

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from epinfer.arrays import Bools, Floats, Ints
from epinfer.errors import InputError, located, suggestion
from epinfer.model.spans import Spans
from epinfer.model.spells import Spells, timeline_of
from epinfer.model.totals import as_listed
from epinfer.observations.sources import Listed, id_column, rows_by_id
from epinfer.simulation.process import Process
from epinfer.simulation.replacements import Replaced, Replacement, Replacements
from epinfer.studies.cases.scenario_contacts import replaced_contacts
from epinfer.studies.cases.staged.changes import Changes
from epinfer.studies.cases.staged.model import StagedModel
from epinfer.studies.cases.staged.ranges import check_ranges
from epinfer.studies.cases.staged.spread import process_of
from epinfer.studies.scenario_calendar import replaced_calendar
from epinfer.studies.scenario_tables import Patched, ScenarioReader
from epinfer.tables.columns import select_rows
from epinfer.tables.ids import id_hint, match_ids
from epinfer.tables.roles import check_unique
from epinfer.tables.table import Table

Held = dict[tuple[int, int], list[tuple[float, float, str]]]  # by row of the Roll and column: `low`, `high` and cell


def with_rows(staged: StagedModel, read: Callable[..., StagedModel], replacements: Replacements) -> Replaced:
    """`read` is `read_staged`, with the arguments that gave this model."""
    reader = ScenarioReader(staged.file, process_of(staged))
    changes, contacts = (
        _changes(staged, reader, replacements),
        replaced_contacts(reader, replacements.get("contacts", [])),
    )
    other = read(replaced=(changes, contacts))
    check_ranges(other)
    return Replaced(process_of(other), reader.notes)


def _changes(staged: StagedModel, reader: ScenarioReader[Process], replacements: Replacements) -> Changes:
    """The rows that the run hides are left out, so that nothing need be hidden any more. It has no contacts."""
    changes = staged.changes
    never = np.full(len(staged.roll.ids), np.inf)
    low, high = replace(changes, removals=Spans(-never, never, 0.0)).known_stays()
    for own in replacements.get("stays", []):
        _replace_stays(staged, reader, own, low, high)
    return replace(
        changes,
        stays=Spans(low, high, 0.0),
        spells=_spells(staged, reader, replacements.get("spells", [])),
        contacts=None,
        calendar=replaced_calendar(reader, changes.calendar, replacements.get("calendar", [])),
        known_until=math.inf,
    )


def _chosen(staged: StagedModel, own: Replacement) -> Bools:
    """By row of the Roll's table: those that `id` and `where` choose, which without either is everyone."""
    roll, chosen = staged.roll, np.ones(len(staged.roll.table), np.bool_)
    if own.ids is not None:
        id_of = match_ids(own.ids, list(roll.ids))
        for name in (name for name in own.ids if name not in id_of):
            raise InputError(f"{own.place} id: {roll.table.name} has no id {name!r}. {id_hint(name, list(roll.ids))}")
        chosen[:] = False
        chosen[: len(roll.ids)] = np.isin(roll.ids, list(id_of.values()))
    if own.where is not None:
        with located(f"{own.place} where"):
            chosen &= np.isin(roll.table.rows, select_rows(roll.table, own.where).rows)
    if not chosen.any():
        raise InputError(f"{own.place}: this chooses nobody. Correct `id` or `where`.")
    return chosen


def _by_id(staged: StagedModel, own: Replacement, table: Table) -> tuple[Table, Ints, str]:
    """With the row of the Roll for each of its own, and its column of ids."""
    roll = staged.roll
    listed = Listed(roll.table, roll.ids, roll.left_out, roll.roles.get("id"), staged.layout.waiting)
    if not table.knows(column := id_column(table, listed)):
        raise InputError(f"{own.place}: {table.name} has no column {column!r}. {suggestion(column, table.headers)}")
    return *rows_by_id(table, column, listed), column


def _replace_stays(
    staged: StagedModel, reader: ScenarioReader[Process], own: Replacement, low: Floats, high: Floats
) -> None:
    """A stay that is cancelled has no length."""
    now, show = reader.process.now, staged.roll.clock.show
    arrived = np.append(reader.process.observed, False)[reader.process.population.kind_of[: len(low)]]
    if own.file is None:
        refused = _chosen(staged, own)[: len(low)] & ~arrived & (own.low <= low) & (low < own.high)
        if not (refused & (low < high)).any():
            reader.remarks.append(f"{own.place} turns nobody away, as no such arrival is listed.")
        high[refused] = low[refused]
        return
    if own.high < math.inf or own.low > now:
        raise InputError(f"{own.place}: a file gives whole stays, so `from` and `to` cannot be used. Remove them.")
    table, rows, ids = _by_id(staged, own, reader.table("file", own))
    check_unique(table, staged.roll.ids[rows], ids)
    named = (staged.file.data.get(role, "") for role in ("arrived", "left"))
    first, last = (
        name if name and table.knows(name) else role for role, name in zip(("arrived", "left"), named, strict=True)
    )
    if not (table.knows(first) or table.knows(last)):
        raise InputError(f"{own.place}: {table.name} has neither 'arrived' nor 'left'. Add a column with that name.")
    spans = reader.spans(own, table, first, last)
    comes = np.where(spans.first > -np.inf, spans.first, low[rows])
    goes = spans.high if table.knows(last) else np.where(low[rows] < high[rows], high[rows], np.inf)
    past = (comes != low[rows]) & ((low[rows] < now) | arrived[rows] | (comes < now + reader.process.discrete))
    past |= (goes != high[rows]) & (np.minimum(goes, high[rows]) < now)
    table.refuse(
        past,
        lambda row: (
            f"{table.place(row)}: this changes a stay as it was by {show(staged.layout.window.until)}, the end of the "
            "data. A scenario can move only later arrivals and leavings. Correct the row, or leave it out."
        ),
    )
    table.refuse(goes < comes, lambda row: f"{table.place(row)}: it would leave before it arrives. Give both times.")
    low[rows], high[rows] = comes, goes


def _spells(staged: StagedModel, reader: ScenarioReader[Process], replacements: list[Replacement]) -> Spells | None:
    """Each row of the new table fills one column. Each value of the run's spells also has a spell of no length, as a
    formula may name it."""
    main, old, held = staged.roll.table, staged.changes.spells, Held()
    patches, named = list[Table](), dict[tuple[int, str], int]()
    if old:
        spans = old.spans.opened(staged.changes.known_until)
        hidden = spans.first > staged.changes.known_until
        held = _held(main, old._replace(spans=spans._replace(first=np.where(hidden, np.inf, spans.first))))
        named = {(column, cell): row for (row, column), spells in held.items() for _, _, cell in spells}
    for own in replacements:
        new = _read_spells(staged, reader, own)
        patches.append(reader.tables[-1])
        if own.file is not None:
            columns = {main.position(column) for column in new.columns}
            for key in (key for key in held if key[1] in columns):
                held[key] = [spell for spell in held[key] if not own.low <= spell[0] < own.high]
        for key, spells in _held(main, new).items():
            for low, high, cell in spells:
                held[key] = _laid_over(held.get(key, []), max(low, own.low), min(high, own.high), cell)
    records = [(*key, *spell) for key, spells in held.items() for spell in spells if spell[0] < spell[1]]
    records += [(row, column, np.inf, np.inf, cell) for (column, cell), row in named.items()]
    if not records:
        return None
    owner, position, first, stop, texts = (np.array(part) for part in zip(*records, strict=True))
    positions, places = np.unique(position, return_inverse=True)
    headers, cells = [main.headers[at] for at in positions], np.full((len(records), len(positions)), "", object)
    cells[np.arange(len(records)), places] = texts.tolist()
    step = old.spans.step if old else 0.0
    return Spells(Patched.of(main, tuple(headers), cells, patches), headers, owner, Spans(first, stop - step, step))


def _held(main: Table, spells: Spells) -> Held:
    held: Held = defaultdict(list)
    for column in spells.columns:
        filled = ~spells.table.blank(column)
        parts = spells.owner, spells.spans.first, spells.spans.high, as_listed(main, spells.table, column)
        for row, low, high, cell in zip(*(part[filled].tolist() for part in parts), strict=True):
            held[row, main.position(column)].append((low, high, cell))
    return held


def _laid_over(
    spells: list[tuple[float, float, str]], low: float, high: float, cell: str
) -> list[tuple[float, float, str]]:
    if low >= high:
        return spells
    before = [(begins, min(ends, low), old) for begins, ends, old in spells if begins < low]
    after = [(max(begins, high), ends, old) for begins, ends, old in spells if ends > high]
    return [*before, (low, high, cell), *after]


def _read_spells(staged: StagedModel, reader: ScenarioReader[Process], own: Replacement) -> Spells:
    roll, main, table = staged.roll, staged.roll.table, reader.table("spells", own)
    columns = list(table.headers)
    if own.file is not None:
        table, owner, ids = _by_id(staged, own, table)
        ends = {table.position(column) for column in (ids, "from", "to") if table.knows(column)}
        columns = [header for at, header in enumerate(table.headers) if header and at not in ends]
    used = {main.position(column): how == "numbers" for column, how in staged.read_as.items() if main.knows(column)}
    reader.check_columns(own, table, columns, staged.timeline.table, used)
    for column in columns:
        if "group" in roll.roles and main.position(column) == main.position(roll.roles["group"]):
            raise InputError(f"{own.place}: this changes {column!r}, and nobody can move between groups. Remove it.")
    if own.file is None:
        owner = np.flatnonzero(_chosen(staged, own))
        always, once = np.full(len(owner), np.inf), np.zeros(len(owner), np.int64)
        return Spells(
            replace(table, cells=table.cells[once], rows=table.rows[once]), columns, owner, Spans(-always, always, 0.0)
        )
    spells = Spells(table, columns, owner, reader.spans(own, table, "from", "to"))
    timeline_of(main, np.zeros(0), np.zeros(0), spells, math.inf, roll.clock)  # it refuses those that disagree
    return spells
