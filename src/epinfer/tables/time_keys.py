"""Keys that give a time for each row: a column, a formula of columns in days, or one time for all."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from epinfer.arrays import Floats
from epinfer.errors import InputError, faultless, located, suggestion
from epinfer.spec.expression import OPERATIONS, Call, Column, Expr, Number, Text, walk
from epinfer.spec.formulas import ROW, read_formula
from epinfer.tables.columns import Columns
from epinfer.tables.dates import DateOrder, compact_date, read_date
from epinfer.tables.numerals import as_number
from epinfer.tables.table import Table
from epinfer.tables.times import MOST_DAYS, SERIALS, Clock, Moment, order_of, read_times

SIGNS = frozenset("+-*/()`")  # text with none of these is the name of a column
SHIFT = 1024.0  # days by which all dates are moved, to see that a formula moves with them
WHOLE_DAYS = 'Round to whole days, or remove time = "discrete".'
SAMPLE = 20  # cells, to tell a column of dates from one of numbers


@dataclass(frozen=True, eq=False)
class TimeKey:
    place: str
    table: Table
    text: str
    formula: Expr  # a Column for a plain column, and a Text for one time that is the same in all rows

    @property
    def column(self) -> str | None:
        return self.formula.name if isinstance(self.formula, Column) else None

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(node.name for node in walk(self.formula) if isinstance(node, Column)))

    @cached_property
    def time_columns(self) -> list[str]:
        """The others that a formula uses are plain numbers, such as a duration, or categories."""
        return [self.column] if self.column else [name for name in self.columns if _has_dates(self.table, name)]

    def cell(self, row: int) -> str:
        """Where the time of a row comes from."""
        return self.table.place(row, self.column) if self.column else f"{self.table.place(row)}, `{self.text}`"

    def __str__(self) -> str:
        return f"column {self.text!r}" if self.column else f"`{self.text}`"


@dataclass(frozen=True)
class Timetable:
    clock: Clock
    times: dict[TimeKey, Floats]  # by row, with NaN for blanks
    written: list[tuple[Table, dict[str, Floats]]]  # the columns of times of each table, before any formula


def time_key(place: str, table: Table, text: str, same_for_all: bool = False) -> TimeKey:
    """A column of that very name comes before any other reading. With `same_for_all`, a number or date will do."""
    if table.knows(text):
        return TimeKey(place, table, text, Column("row", text))
    is_constant = as_number(text) is not None or bool(read_date(text))
    if is_constant and same_for_all:
        return TimeKey(place, table, text, Text(text))
    with located(place):
        if is_constant or SIGNS.isdisjoint(text):
            raise InputError(_no_column(table, text))
        try:
            key = TimeKey(place, table, text, read_formula(text, ROW))
        except InputError as error:
            raise InputError(f"{_no_column(table, text)} Nor is it a formula: {error}") from None
        if not any(map(table.knows, key.columns)):
            raise InputError(_no_column(table, text))
        for column in key.columns:
            table.position(column)
    return key


def is_formula(table: Table, text: str) -> bool:
    return not table.knows(text) and not SIGNS.isdisjoint(text)


def with_formula_columns(table: Table, timetable: Timetable) -> Table:
    """The table with a column for each formula, named as it is written, for messages and simulations to show."""
    shown = {
        key.text: ["" if np.isnan(time) else timetable.clock.show(time) for time in times]
        for key, times in timetable.times.items()
        if not key.column
    }
    if not shown:
        return table
    cells = np.hstack([table.cells, np.array(list(shown.values()), object).T])
    return replace(table, headers=(*table.headers, *shown), cells=cells)


def _no_column(table: Table, column: str) -> str:
    return f"{table.name} has no column {column!r}. {suggestion(column, filter(None, table.headers))}"


def _has_dates(table: Table, column: str) -> bool:
    def is_date(cell: str) -> bool:
        number = as_number(cell)
        if number is None:
            return bool(read_date(cell))
        return bool(compact_date(cell)) or SERIALS[0] < number < SERIALS[1]

    cells = table.filled(column)[:SAMPLE]
    return not cells or any(map(is_date, cells))


def read_timetable(keys: Sequence[TimeKey], order: DateOrder | None, fallback: Moment) -> Timetable:
    """The times of keys in any tables, on one clock. If no column has a time, `fallback` says if they are dates."""
    tables = list({id(key.table): key.table for key in keys}.values())
    wanted = [
        (table, list(dict.fromkeys(name for key in keys if key.table is table for name in key.time_columns)))
        for table in tables
    ]
    wanted.sort(key=lambda one: not any(map(one[0].filled, one[1])))
    if len(wanted) > 1:  # one table's dates may decide the order of another's
        order = order_of([cell for table, names in wanted for name in names for cell in table.filled(name)], order)
    clock, written = None, []
    for table, names in wanted:
        start = fallback if clock is None else clock.origin or 0.0
        found, own = read_times(table, names, order, start, beside=clock)
        clock = clock or own
        if bool(own.origin) != bool(clock.origin):
            kinds = ("dates", "numbers") if own.origin else ("numbers", "dates")
            raise InputError(
                f"{table.name} has {kinds[0]} for times, and {wanted[0][0].name} has {kinds[1]}. Write all one way."
            )
        offset = clock.time(own.origin or 0.0)
        written.append((table, {name: times + offset for name, times in zip(names, found, strict=True)}))
    clock = clock or Clock.starting(fallback, order)
    by_table = {id(table): columns for table, columns in written}
    return Timetable(clock, {key: _times(key, by_table[id(key.table)], clock) for key in keys}, written)


def check_whole_days(timetable: Timetable, settings: dict[str, float]) -> None:
    show = timetable.clock.show
    every = np.concatenate([list(settings.values()), *timetable.times.values()])
    every = np.sort(every[~np.isnan(every)])
    middle = every[(len(every) - 1) // 2] if len(every) else 0.0
    reach = MOST_DAYS / 2 if len(every) and np.ptp(every) > MOST_DAYS else math.inf

    def fault(time: float) -> str:
        if time % 1:
            return f"{show(time)} is not a whole day. {WHOLE_DAYS}"
        return f"{show(time)} is far from the other times, and all must lie within {MOST_DAYS:,} days. Correct it."

    def check(key: TimeKey) -> None:
        times = timetable.times[key]
        faulty = (times % 1 > 0) | (np.abs(times - middle) > reach)
        key.table.refuse(faulty, lambda row: f"{key.cell(row)}: {fault(times[row])}", *key.columns)

    for key in timetable.times:
        check(key)
    for place, time in settings.items():
        if time % 1 or abs(time - middle) > reach:
            raise InputError(f"{place}: {fault(time)}")


def _times(key: TimeKey, written: Mapping[str, Floats], clock: Clock) -> Floats:
    if key.column:
        return written[key.column]
    with located(key.place):
        if isinstance(key.formula, Text):
            return np.full(len(key.table), clock.read(key.text))
        times = _evaluate(key.formula, key.table, written)
        if clock.origin and faultless():
            moved = _evaluate(key.formula, key.table, {name: days + SHIFT for name, days in written.items()})
            if not np.allclose(moved, times + SHIFT, rtol=0, atol=1e-6, equal_nan=True):
                raise InputError(
                    f"the times are dates, and `{key.text}` does not give one. Add days to a date or take them from "
                    "it, as in `onset - 1`, or take the `min` or `max` of dates."
                )
        key.table.refuse(np.isinf(times), lambda row: f"{key.cell(row)} is infinite. Correct the row or the formula.")
    return np.where(np.isinf(times), np.nan, times)


def _evaluate(formula: Expr, table: Table, written: Mapping[str, Floats]) -> Floats:
    """`min` and `max` skip blanks. Anything else with a blank is blank."""
    covariates = Columns(table, {"row": np.zeros(len(table) + 1, np.bool_)})

    def value(node: Expr) -> Floats:
        match node:
            case Number(number):
                return np.full(len(table), number)
            case Column(_, name):
                return written[name] if name in written else table.numbers(name)
            case Call(op, args) if op != "by" and not any(isinstance(arg, Text) for arg in args):
                parts = [value(arg) for arg in args]
                if op in ("min", "max"):
                    return np.asarray((np.fmin if op == "min" else np.fmax)(*parts))
                return np.where(np.isnan(parts).any(axis=0), np.nan, OPERATIONS[op](*parts))
        assert isinstance(node, Call)
        subjects = [arg.name for arg in node.args[: 1 if node.op == "by" else 2] if isinstance(arg, Column)]
        blank = table.blank(subjects[0]) if subjects and Text("") not in node.args else np.zeros(len(table), np.bool_)
        covariates.needed = {"row": np.append(~blank & (node.op == "by"), False)}
        return np.where(blank, np.nan, covariates.values(covariates.bind(node))[:-1])

    with np.errstate(all="ignore"):
        return value(formula)
