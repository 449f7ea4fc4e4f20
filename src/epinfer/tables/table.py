"""A table of text cells that remembers where each came from, and reads them as numbers or categories."""

import math
import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from epinfer.arrays import Bools, Floats, Ints, Texts
from epinfer.errors import InputError, suggestion

MISSING = frozenset({"", "na", "n/a", "#n/a", "<na>", "nan", "nat", "null"})
TRUTHS = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0}
NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")


def folded(text: str) -> str:
    """Text as it is compared: without regard to letter case or runs of spaces."""
    return " ".join(text.split()).casefold()


def is_missing(cell: str) -> bool:
    return cell.casefold() in MISSING


def as_number(cell: str, decimal_comma: bool = False) -> float | None:
    """The finite number that a cell holds, if it does."""
    text = cell.replace(",", ".") if decimal_comma else cell
    return float(text) if NUMBER.fullmatch(text) and math.isfinite(float(text)) else None


@dataclass(frozen=True)
class Table:
    name: str
    headers: tuple[str, ...]
    cells: Texts  # by row and column, without spaces round them
    rows: Ints  # the number by which the user knows each row
    raw: bytes  # the table as it was given, for the run folder
    decimal_comma: bool = False
    notes: tuple[str, ...] = ()  # what was assumed in reading it
    path: Path | None = None

    def __len__(self) -> int:
        return len(self.rows)

    def has(self, column: str) -> bool:
        return folded(column) in map(folded, self.headers)

    def position(self, column: str) -> int:
        exact = [n for n, header in enumerate(self.headers) if header == column]
        found = exact or [n for n, header in enumerate(self.headers) if folded(header) == folded(column)]
        if not found:
            raise InputError(f"{self.name} has no column {column!r}. {suggestion(column, filter(None, self.headers))}")
        if len(found) > 1:
            raise InputError(f"{self.name} has {len(found)} columns named {column!r}. Rename all but one.")
        return found[0]

    def place(self, row: int, column: str | None = None) -> str:
        where = f"{self.name}, row {self.rows[row]}"
        return f"{where}, column {self.headers[self.position(column)]!r}" if column else where

    def texts(self, column: str) -> Texts:
        return self.cells[:, self.position(column)]

    def blank(self, column: str) -> Bools:
        return np.array([is_missing(cell) for cell in self.texts(column)], dtype=np.bool_)

    def number(self, cell: str) -> float | None:
        """A cell as a number, with yes and true as 1, and no and false as 0."""
        number = as_number(cell, self.decimal_comma)
        return TRUTHS.get(cell.casefold()) if number is None else number

    def numbers(self, column: str) -> Floats:
        """A column as numbers, with NaN for blanks."""
        values = np.full(len(self), np.nan)
        for row, cell in enumerate(self.texts(column)):
            if (number := self.number(cell)) is not None:
                values[row] = number
            elif not is_missing(cell):
                raise InputError(f"{self.place(row, column)}: {cell!r} is not a number. Correct it.")
        return values

    def category(self, cell: str) -> float | str:
        """What a cell is compared by: `1`, `1.0` and `yes` agree, as do `Sheep` and `sheep`. A blank gives ''."""
        if is_missing(cell):
            return ""
        number = self.number(cell)
        return folded(cell) if number is None or abs(number) >= 2**53 else number

    def select(self, keep: Bools) -> "Table":
        return replace(self, cells=self.cells[keep], rows=self.rows[keep])
