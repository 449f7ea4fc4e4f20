"""Formulas meet a table: each column that they name is read, checked, and replaced by numbers."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from epinfer.arrays import Bools, Floats
from epinfer.errors import InputError, listing, suggestion
from epinfer.spec.expression import (
    COMPARISONS,
    ONE,
    TESTS,
    ZERO,
    Call,
    Column,
    Expr,
    Feature,
    Name,
    Number,
    Text,
    call,
    combine,
    evaluate,
    rewrite,
    walk,
)
from epinfer.spec.formulas import CALENDAR, MIRRORED, ROW, read_formula
from epinfer.tables.dates import read_date
from epinfer.tables.outliers import warn_of_far_values
from epinfer.tables.table import Table
from epinfer.tables.times import any_moment, read_times

AS_CATEGORY = " (category)"


@dataclass
class Columns:
    """The features that formulas need, each with a value for every row and a last, blank one for the unlisted.

    `needed[side]` marks the rows in which a column must have a value. Elsewhere a blank is NaN.
    Those of the `calendar` are not features, but are `named`. The two share their `codes`.
    """

    table: Table
    needed: Mapping[str, Bools]
    features: list[Floats] = field(default_factory=list)
    read_as: dict[str, str] = field(default_factory=dict)
    codes: dict[float | str, int] = field(default_factory=dict)
    calendar: "Columns | None" = None
    named: dict[str, Floats] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.calendar:
            self.calendar.codes = self.codes

    def bind(self, expr: Expr) -> Expr:
        return rewrite(expr, self._rule)

    def feature(self, side: str, values: Floats) -> Feature:
        for index, other in enumerate(self.features):
            if np.array_equal(values, other, equal_nan=True):
                return Feature(side, index)
        self.features.append(values)
        return Feature(side, len(self.features) - 1)

    def numbers(self, column: Column) -> Floats:
        values = np.append(self.table.numbers(column.name), np.nan)
        self.require(column, np.isnan(values))
        self.read_as[column.name] = "numbers"
        return values

    def values(self, bound: Expr) -> Floats:
        """The value for each row of a bound formula that has no parameters and reads one side only."""
        sides = dict.fromkeys(self.needed, np.array(self.features))
        return np.broadcast_to(evaluate(bound, {}, sides), len(self.table) + 1)

    def _rule(self, node: Expr) -> Expr | None:
        match node:
            case Column():
                return self._of(node)._as_numbers(node)
            case Call("same", (Column() as source, Column() as target)):
                codes = self._categories(source)
                codes[codes == self._code("")] = np.nan
                return call("==", self.feature(source.side, codes), self.feature(target.side, codes))
            case Call("by", (value, *entries)):
                formulas = dict(zip(entries[::2], map(self.bind, entries[1::2]), strict=True))
                return self._of(value)._by(value, formulas)
            case Call(op, (Column() as left, Column() as right)) if op in ("==", "!="):
                return call(op, self._of(left)._filled_categories(left), self._of(right)._filled_categories(right))
            case Call(op, (Column() as column, Text(text))) if op in COMPARISONS:
                return self._of(column)._against_text(op, column, text, mirrored=False)
            case Call(op, (Text(text), Column() as column)) if op in COMPARISONS:
                return self._of(column)._against_text(op, column, text, mirrored=True)
        return None

    def _of(self, subject: Expr) -> "Columns":
        return self.calendar if self.calendar and isinstance(subject, Column) and subject.side == CALENDAR else self

    def _held(self, column: Column, values: Floats, reading: str = "") -> Expr:
        """What stands for these values of a column. `reading` tells apart the ways in which one may be read."""
        if column.side != CALENDAR:
            return self.feature(column.side, values)
        name = f"{CALENDAR}.{column.name}{reading}"
        self.named[name] = values[:-1]
        return Name(name)

    def _as_numbers(self, column: Column) -> Expr:
        values = self.numbers(column)
        warn_of_far_values(self.table, column.name, np.where(self.needed[column.side], values, np.nan)[:-1])
        return self._held(column, values)

    def _code(self, text: str, column: Column | None = None) -> int:
        return self.codes.setdefault(self.table.category(text, column.name if column else None), len(self.codes))

    def _categories(self, column: Column) -> Floats:
        found = self.table.categories(column.name)
        code_of = {cell: self.codes.setdefault(category, len(self.codes)) for cell, category in found.items()}
        self.read_as.setdefault(column.name, "categories")
        return np.append(self.table.mapped(column.name, code_of), self._code(""))

    def _filled_categories(self, column: Column) -> Expr:
        codes = self._categories(column)
        self.require(column, codes == self._code(""))
        return self._held(column, codes, AS_CATEGORY)

    def _against_text(self, op: str, column: Column, text: str, mirrored: bool) -> Expr:
        cells = self.table.texts(column.name)
        if op not in ("==", "!="):
            return self._order_of_dates(op, column, text, mirrored)
        codes = self._categories(column)
        if self.table.category(text) != "":
            self.require(column, codes == self._code(""))
            if self._code(text, column) not in codes:
                raise InputError(
                    f"no row has {text!r} in column {column.name!r}. {suggestion(text, filter(None, cells))}"
                )
        return call(op, self._held(column, codes, AS_CATEGORY), Number(self._code(text, column)))

    def _order_of_dates(self, op: str, column: Column, text: str, mirrored: bool) -> Expr:
        if not all(map(read_date, (text, *self.table.filled(column.name)[:1]))):
            raise InputError(
                f"`{op}` compares text only if it is all dates such as '2021-03-15'. Use `==` or a number."
            )
        order = self.table.date_order
        (times,), clock = read_times(self.table, [column.name], order, any_moment(text, order), any_span=True)
        self.require(column, np.append(np.isnan(times), True))
        self.read_as[column.name] = "dates"
        holds = COMPARISONS[op](*((clock.read(text), times) if mirrored else (times, clock.read(text))))
        reading = f" {MIRRORED[op] if mirrored else op} {text}"
        return call("==", self._held(column, np.append(holds, 0).astype(np.float64), reading), ONE)

    def _by(self, value: Expr, formulas: Mapping[Expr, Expr]) -> Expr:
        if isinstance(value, Column):
            codes = self._categories(value)
            texts = [key.value if isinstance(key, Text) else repr(key.value) for key in formulas]  # type: ignore[union-attr]
            keys, subject = [Number(self._code(text, value)) for text in texts], self._held(value, codes, AS_CATEGORY)
            if len(set(keys)) < len(keys):
                raise InputError(f"two of the keys {listing(texts)} of `by` mean the same. Keep one.")
            unmatched = ~np.isin(codes, [key.value for key in keys])
            self.require(value, unmatched & (codes == self._code("")), " To give blanks a formula, add the key ''.")
            cells = self.table.texts(value.name)
            self.table.refuse(
                (unmatched & self.needed[value.side])[:-1],
                lambda row: f"`by` has no key for {cells[row]!r}, in {self.table.place(row, value.name)}. Add one.",
                value.name,
            )
            return _choice(subject, dict(zip(keys, formulas.values(), strict=True)))
        bound = self.bind(value)
        if missing := self._possible_values(bound) - set(formulas):
            raise InputError(f"`by` has no key for the value {min(key.value for key in missing):g}. Add one.")
        return _choice(bound, formulas)

    def _possible_values(self, bound: Expr) -> set[Number]:
        sides = {node.side for node in walk(bound) if isinstance(node, Feature)}
        if len(sides) == 1 and not any(isinstance(node, Name) for node in walk(bound)):
            return {Number(value) for value in np.unique(self.values(bound)[self.needed[sides.pop()]])}
        if isinstance(bound, Call) and bound.op in TESTS:
            return {ZERO, ONE}
        raise InputError("`by` chooses by a column, by a formula of one individual's columns, or by a comparison.")

    def require(self, column: Column, blank: Bools, hint: str = "") -> None:
        lacking, table = blank & self.needed[column.side], self.table
        fix = f"Fill it in, or leave the row out.{hint}"
        table.refuse(
            lacking[:-1],
            lambda row: f"{table.place(row, column.name)} is blank, but the formula needs it. {fix}",
            column.name,
        )
        if lacking[-1]:
            raise InputError(
                f"the individuals that `population` adds have no value of {column.name!r}. "
                f"List everyone in {table.name}, and remove `population`.{hint}"
            )


def _choice(subject: Expr, formulas: Mapping[Expr, Expr] | Mapping[Number, Expr]) -> Expr:
    return combine("+", [call("gate", call("==", subject, key), formula) for key, formula in formulas.items()])


def select_rows(table: Table, where: str) -> Table:
    """The rows for which the formula `where` holds. A comparison of a blank with a number holds only for `!=`."""
    columns = Columns(table, {"row": np.zeros(len(table) + 1, dtype=np.bool_)})
    keep = columns.values(columns.bind(read_formula(where, ROW)))[:-1]
    if not np.isin(keep[~np.isnan(keep)], (0, 1)).all():
        raise InputError("the formula must be true or false for each row. Write a comparison, such as `age < 15`.")
    if not (keep == 1).any():
        raise InputError(f"the formula selects none of the rows of {table.name}. Correct it.")
    return table.select(keep == 1)
