"""A table of text cells that remembers where each came from, and reads them as numbers or categories."""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import repeat
from pathlib import Path

import numpy as np

from epinfer.arrays import Bools, Floats, Ints, Texts
from epinfer.errors import InputError, blamed, listing, report, suggestion
from epinfer.tables.dates import DateOrder
from epinfer.tables.numerals import Notation, as_number, both_readings
from epinfer.tables.spellings import (
    MISSING,
    PLACEHOLDERS,
    TRUTHS,
    answers_among,
    answers_as_categories,
    doubts_about,
    folded,
    loosely,
)

TEXT, CATEGORIES = "text", "categories"
PLAIN_ANSWERS = {*TRUTHS, "1", "0", "1.0", "0.0", "y", "n", "+", "-", "pos", "neg", "positive", "negative"}


@dataclass(frozen=True)
class Table:
    """The tables that `select` gives share its `notes`, `warnings` and `read_as`, which tell of all that was read."""

    name: str
    headers: tuple[str, ...]
    cells: Texts  # by row and column, without spaces round them
    rows: Ints  # the number by which the user knows each row
    raw: bytes  # the table as it was given, for the run folder
    decimal_comma: bool = False
    notes: list[str] = field(default_factory=list)  # what was assumed in reading it
    path: Path | None = None
    suffix: str = ".csv"  # for a file that holds `raw`
    form: str = ""  # how it was saved, in words
    notation: Notation | None = None
    date_order: DateOrder | None = None  # as the model states it
    missing: frozenset[str] = MISSING
    read_as: dict[int, str] = field(default_factory=dict)  # by position, for the columns that were used
    warnings: list[str] = field(default_factory=list)  # what may well be wrong in it
    unusable: Mapping[str, str] = field(default_factory=dict)  # cells that are refused, and why, if a column is used
    doubts: Mapping[str, str] = field(default_factory=dict)  # by header, a warning for if that column is used
    old_rules: bool = False  # as in `Options`

    def __len__(self) -> int:
        return len(self.rows)

    @cached_property
    def _positions(self) -> dict[str, list[int]]:
        return {}

    def _named(self, column: str) -> list[int]:
        """The columns whose names are closest to this one, if any is the same but for spelling."""
        for spelt in (str, folded, loosely):
            if not self._positions.get(column):
                wanted = spelt(column)
                self._positions[column] = [n for n, header in enumerate(self.headers) if spelt(header) == wanted]
        return self._positions[column]

    def has(self, column: str) -> bool:
        """Only a name of several words is matched loosely, so that a column `_id` is not taken for `id` unasked."""
        return folded(column) in map(folded, self.headers) or (loosely(column) != folded(column) and self.knows(column))

    def knows(self, column: str) -> bool:
        """Whether any column has this name, however it is spelt."""
        return bool(self._named(column))

    def position(self, column: str) -> int:
        if not (found := self._named(column)):
            raise InputError(f"{self.name} has no column {column!r}. {suggestion(column, filter(None, self.headers))}")
        if len(found) > 1:
            raise InputError(f"{self.name} has {len(found)} columns named {column!r}. Rename all but one.")
        return found[0]

    def place(self, row: int, column: str | None = None) -> str:
        where = f"{self.name}, row {self.rows[row]}"
        return f"{where}, column {self.headers[self.position(column)]!r}" if column else where

    def texts(self, column: str) -> Texts:
        if (at := self.position(column)) not in self.read_as:
            self.read_as[at] = TEXT
            self.refuse_cells(column, self.unusable, self.unusable.__getitem__)
            if doubt := self.doubts.get(self.headers[at]):
                self.warn(doubt)
        return self.cells[:, at]

    def among(self, column: str, cells: Collection[str]) -> Bools:
        """The rows that hold one of these cells."""
        return np.fromiter(map(cells.__contains__, self.texts(column)), np.bool_, len(self))

    def blank(self, column: str) -> Bools:
        return self.among(column, {cell for cell in set(self.texts(column)) if cell.casefold() in self.missing})

    def filled(self, column: str) -> list[str]:
        """The different cells of a column that are not blank, in order."""
        return [cell for cell in dict.fromkeys(self.texts(column)) if cell.casefold() not in self.missing]

    def number(self, cell: str) -> float | None:
        """A cell as a number, with yes and true as 1, and no and false as 0."""
        number = as_number(cell, self.decimal_comma)
        return TRUTHS.get(cell.casefold()) if number is None else number

    def numerals(self, column: str, cells: Collection[str]) -> dict[str, float]:
        """The value of each of these cells of a column that is written as a number."""
        values, doubtful = (self.notation or Notation(self.cells)).read(self.position(column), cells)
        self.refuse_cells(column, doubtful, _two_numbers)
        return values

    def placeholders(self, column: str, cells: Collection[str]) -> set[str]:
        """Those of these cells, such as `-`, that are blanks in a column of numbers or times."""
        if found := {cell for cell in cells if folded(cell) in PLACEHOLDERS}:
            self.note(f"in column {column!r}, {listing(sorted(found))} was read as a blank, for something not seen.")
        return found

    def numbers(self, column: str) -> Floats:
        """A column as numbers, with NaN for blanks."""
        values = self.numerals(column, cells := self.filled(column))
        words = [cell for cell in cells if cell not in values]
        answers = (answers_among(cells) if words else {}) or TRUTHS
        values |= (meant := {cell: answers[folded(cell)] for cell in words if folded(cell) in answers})
        unread = {cell for cell in words if cell not in meant}
        unread -= self.placeholders(column, unread)
        self.refuse_cells(column, unread, lambda cell: f"{cell!r} is not a number. Correct it.")
        self.note_answers(column, meant)
        how = f"yes or no ({_meanings(meant)})" if meant else "numbers"
        self.record(column, how, numbers := self.mapped(column, values), "{:.10g}".format)
        return numbers

    def note_answers(self, column: str, values: Mapping[str, float]) -> None:
        """Say what was made of words for yes and no, unless they are the plainest."""
        if not all(folded(cell) in PLAIN_ANSWERS for cell in values):
            self.note(f"in column {column!r}, words were read as yes and no: {_meanings(values)}.")

    def record(self, column: str, how: str, values: Floats, show: Callable[[float], str]) -> None:
        """Keep how a column was read, for `check`."""
        seen = values[~np.isnan(values)]
        span = f", from {show(seen.min())} to {show(seen.max())}" if len(seen) else ""
        blanks = f"; {len(values) - len(seen):,} blank" if len(seen) < len(values) else ""
        self.read_as[self.position(column)] = how + span + blanks

    def categories(self, column: str) -> dict[str, float | str]:
        """The category of each different cell of a column."""
        found = {cell: self.category(cell, column) for cell in dict.fromkeys(self.texts(column))}
        if self.read_as[at := self.position(column)] == TEXT:
            self.read_as[at] = CATEGORIES
        answers = {cell: value for cell, value in found.items() if folded(cell) in self._answers.get(column, {})}
        if len(set(map(folded, answers))) > len(set(answers.values())):  # several words became one category
            self.note_answers(column, {cell: float(value) for cell, value in answers.items() if value != ""})
        for doubt in doubts_about(found):
            self.note(f"in column {column!r}, {doubt}")
        return found

    def mapped(self, column: str, values: Mapping[str, float]) -> Floats:
        """The value of each row's cell, or NaN."""
        return np.fromiter(map(values.get, self.texts(column), repeat(np.nan)), np.float64, len(self))

    @cached_property
    def _answers(self) -> dict[str, dict[str, float]]:
        return {}

    def category(self, cell: str, column: str | None = None) -> float | str:
        """What a cell is compared by: `1`, `1.0` and `yes` agree, as do `Sheep` and `sheep`. A blank gives ''.

        So does `Y` agree with `yes`, if the `column` holds only such answers.
        """
        if cell.casefold() in self.missing:
            return ""
        if column is not None and column not in self._answers:
            self._answers[column] = answers_as_categories(self.filled(column))
        number = self.number(text := folded(cell))
        if number is None and column is not None:
            number = self._answers[column].get(text)
        return text if number is None or abs(number) >= 2**53 else number

    def select(self, keep: Bools) -> "Table":
        return replace(self, cells=self.cells[keep], rows=self.rows[keep])

    def note(self, text: str) -> None:
        if (note := f"{self.name}: {text}") not in self.notes:
            self.notes.append(note)

    def warn(self, text: str) -> None:
        if (warning := f"{self.name}: {text}") not in self.warnings:
            self.warnings.append(warning)

    def refuse(self, rows: Bools | Ints, problem: Callable[[int], str], *columns: str) -> None:
        """Report a problem in each of these rows, unless one of the `columns` that it rests on was at fault there."""
        known, places = blamed(), [self.position(column) for column in columns]
        found = []
        for row in (np.flatnonzero(rows) if rows.dtype == np.bool_ else rows).tolist():
            if known.isdisjoint(cells := [(id(self.raw), self.rows[row], at) for at in places]):
                known.update(cells)
                found.append(row)
        report(map(problem, found), len(found))

    def at_fault(self, *columns: str) -> Bools:
        """The rows in which a problem with one of these columns has been reported."""
        places = {(id(self.raw), self.position(column)) for column in columns}
        return np.isin(self.rows, [row for raw, row, at in blamed() if (raw, at) in places])

    def excuse(self, *columns: str) -> None:
        """After a problem with these columns as a whole, report none in their rows."""
        blamed().update((id(self.raw), row, self.position(column)) for column in columns for row in self.rows)

    def refuse_cells(self, column: str, cells: Collection[str], problem: Callable[[str], str]) -> None:
        """Report every row of a column that holds one of these cells."""
        if cells:
            texts = self.texts(column)
            self.refuse(
                self.among(column, cells), lambda row: f"{self.place(row, column)}: {problem(texts[row])}", column
            )


def no_rows(name: str, headers: Iterable[str]) -> Table:
    names = tuple(dict.fromkeys(headers))
    return Table(name, names, np.empty((0, len(names)), object), np.empty(0, np.int64), b"")


def _meanings(values: Mapping[str, float]) -> str:
    return ", ".join(f"{cell!r} as {value:g}" for cell, value in values.items())


def _two_numbers(cell: str) -> str:
    small, large = both_readings(cell)
    mark, other = (",", ".") if "," in cell else (".", ",")
    return (
        f'{cell!r} may be {small:g} or {large:g}. Under [data], set decimal = "{mark}" for the first, '
        f'or decimal = "{other}" for the second.'
    )
