"""Where the counts of a `[counts.NAME]` are written: long, with a column for each region, or as a line list."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from epinfer.arrays import Bools, Ints
from epinfer.errors import InputError, counted, listing, located, suggestion
from epinfer.observations.count_keys import CountKeys
from epinfer.spec.model_file import ModelFile
from epinfer.tables.columns import select_rows
from epinfer.tables.roles import refuse_blanks, without_empty_rows
from epinfer.tables.table import Table
from epinfer.tables.time_keys import TimeKey, time_key
from epinfer.tables.weeks import IN_WORDS, WEEK, Weeks, holds_weeks, with_last_days


class Level(NamedTuple):
    """One value of `by`, or everyone."""

    name: str  # as the table of kinds spells it, or ''
    kinds: Bools
    rows: Ints  # of the table of counts
    column: str | None  # of the values. A line list has none.

    @property
    def whose(self) -> str:
        """To follow a noun in a message."""
        return f" for {self.name!r}" if self.name else ""


@dataclass(frozen=True, eq=False)
class CountsTable:
    name: str
    place: str  # of the section
    keys: CountKeys
    table: Table  # after `where`, and without empty rows
    key: TimeKey  # its table has the last days of any weeks in their place
    weeks: Weeks | None
    levels: tuple[Level, ...]

    @property
    def section(self) -> str:
        return f"counts.{self.name}"

    @property
    def every(self) -> float | None:
        """The length of time that a row stands for, where that is given."""
        return WEEK if self.weeks else self.keys.every or (1 if self.keys.line_list else None)


def find_counts(
    file: ModelFile, name: str, keys: CountKeys, table: Table, kinds: Table, all_kinds: Table, simulating: bool
) -> CountsTable:
    """`all_kinds` also has those that `where` drops. In `simulating`, the columns of values may be absent."""
    section = f"counts.{name}"
    table = without_empty_rows(table)
    if keys.where is not None:
        with located(file.place(section, "where")):
            table = select_rows(table, keys.where)
    if not len(table) and not simulating:
        raise InputError(f"{file.place(section, 'file')}: {table.name} has no rows. Give one for each count.")
    if keys.by is not None:
        table = _without_left_out(file, section, keys.by, table, kinds, all_kinds)
    key, weeks = _find_times(file, section, keys, table)
    levels = _find_levels(file, section, keys, table, kinds, simulating)
    for column in dict.fromkeys(level.column for level in levels if level.column):
        if not (simulating or table.knows(column)):
            fix = 'Name that of the counts, as in value = "COLUMN". If each row is one case, set line_list = true.'
            raise InputError(f"{file.place(section, 'value')}: {_no_column(table, column)} {fix}")
    return CountsTable(name, f"[{section}]", keys, table, key, weeks, levels)


def _no_column(table: Table, column: str) -> str:
    return f"{table.name} has no column {column!r}. {suggestion(column, filter(None, table.headers))}"


def _find_times(file: ModelFile, section: str, keys: CountKeys, table: Table) -> tuple[TimeKey, Weeks | None]:
    place = file.place(section, "time")
    if "time" not in keys.model_fields_set and not table.knows("time"):
        raise InputError(f'{place}: {_no_column(table, "time")} Name that of the times, as in time = "COLUMN".')
    key = time_key(place, table, keys.time)
    if keys.year is not None:
        with located(file.place(section, "year")):
            table.position(keys.year)
            if not key.column:
                raise InputError("with this, `time` is the column of the weeks' numbers, and not a formula. Name it.")
    if not (key.column and (keys.year or holds_weeks(table, key.column, bare=bool(keys.weeks)))):
        return key, keys.weeks
    weeks = keys.weeks or "iso"
    if not keys.weeks:
        table.note(f'the weeks were read as {IN_WORDS["iso"]}. For {IN_WORDS["us"]}, set weeks = "us" in [{section}].')
    return time_key(place, with_last_days(table, key.column, keys.year, weeks), keys.time), weeks


def _without_left_out(file: ModelFile, section: str, by: str, table: Table, kinds: Table, all_kinds: Table) -> Table:
    """The rows of kinds that the `where` of [data] drops are dropped too."""
    if "file" not in file.data:
        raise InputError(
            f"{file.place(section, 'by')}: this needs a table of kinds, with a column {by!r} and a column `size`. "
            'Under [data], put file = "NAME.csv" in place of `population`. To add the rows up, sum them in the table.'
        )
    with located(file.place(section, "by")):
        kinds.position(by)
    if not table.knows(by):
        return table
    dropped = set(map(table.category, all_kinds.texts(by))) - set(map(table.category, kinds.texts(by)))
    rows = table.among(by, {cell for cell in table.filled(by) if table.category(cell) in dropped})
    if rows.any():
        table.note(f"left out {counted(int(rows.sum()), 'row')} of kinds that `where` leaves out.")
    return table.select(~rows)


def _find_levels(
    file: ModelFile, section: str, keys: CountKeys, table: Table, kinds: Table, simulating: bool
) -> tuple[Level, ...]:
    every_row, by = np.arange(len(table)), keys.by
    column = None if keys.line_list else (keys.value or {}).get("", "value")
    if by is None:
        return (Level("", np.ones(len(kinds), np.bool_), every_row, column),)
    refuse_blanks(kinds, by, kinds.blank(by), f"Fill it in, as [{section}] counts by it.")
    kinds.categories(by)
    of_kind = [table.category(cell) for cell in kinds.texts(by)]
    spelt = dict(reversed(list(zip(of_kind, kinds.texts(by), strict=True))))
    members = {spelt[value]: np.array([own == value for own in of_kind]) for value in dict.fromkeys(of_kind)}

    def unknown(cell: str) -> str:
        return f"{kinds.name} has no {by} {cell!r}. {suggestion(cell, members)}"

    if keys.value and "" not in keys.value:
        for level in (level for level in keys.value if table.category(level) not in spelt):
            raise InputError(
                f"{file.place(section, 'value')}: {unknown(level)} Or say whose each column is, as in "
                f'value = {{ "{next(iter(members))}" = "COLUMN" }}.'
            )
        columns = {spelt[table.category(level)]: own for level, own in keys.value.items()}
        levels = [Level(name, members[name], every_row, columns[name]) for name in members if name in columns]
    elif table.knows(by):
        refuse_blanks(table, by, table.blank(by), f"Fill it in, or leave such rows out with `where` in [{section}].")
        named = {cell: spelt.get(table.category(cell)) for cell in table.categories(by)}
        strangers = {cell for cell in table.filled(by) if named[cell] is None}
        table.refuse_cells(by, strangers, lambda cell: f"{unknown(cell)} Or leave it out with `where` in [{section}].")
        of_row = np.array([named[cell] for cell in table.texts(by)], object)
        levels = [Level(name, own, np.flatnonzero(of_row == name), column) for name, own in members.items()]
        levels = [
            level for level in levels if len(level.rows) or keys.line_list or keys.gaps == "zero" or not len(table)
        ]
    else:
        wide = not (keys.line_list or keys.value)
        levels = [Level(name, own, every_row, name) for name, own in members.items() if wide and table.knows(name)]
        if not levels and not (simulating and wide):
            raise InputError(
                f"{file.place(section, 'by')}: {_no_column(table, by)} Give it the name that it has in "
                f"{kinds.name}. For a column of counts for each {by}, name each after its {by}, such as "
                f"{next(iter(members))!r}, and leave out `value`."
            )
        levels = levels or [Level(name, own, every_row, name) for name, own in members.items()]
    if absent := [name for name in members if name not in {level.name for level in levels}]:
        table.warn(f"[{section}] has nothing for the {by} {listing(absent)}, which is taken as not counted, not as 0.")
    return tuple(levels)
