"""Numbers with decimal points or commas, and with marks between their thousands."""

import math
import re
from collections.abc import Collection, Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

from epinfer.arrays import Texts
from epinfer.tables.spellings import NARROW

NUMBER = re.compile(r"[+-]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][+-]?[0-9]+)?")
TWO_WAY = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")  # a thousand and more, or a little over one
GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2}([.,'\u2019\s])[0-9]{3}(?:\1[0-9]{3})*(?:(?!\1)([.,])[0-9]+)?")
OTHER = {".": ",", ",": "."}
SAMPLE = 1000  # rows that show the habit of a table


def as_number(cell: str, decimal_comma: bool = False) -> float | None:
    """The finite number that a cell holds, if it does."""
    text = cell.replace(",", ".") if decimal_comma else cell
    return value if NUMBER.fullmatch(text) and math.isfinite(value := float(text)) else None


def any_number(cell: str) -> float | None:
    """The number in a cell, however it is written. A lone point or comma is taken as the decimal mark."""
    if (number := as_number(cell, decimal_comma=True)) is not None:
        return number
    text = cell.translate(NARROW)
    if (match := GROUPED.fullmatch(text)) and not TWO_WAY.fullmatch(text):
        text = text.replace(match[1], "")
    return as_number(text, decimal_comma=True)


def _plain_numbers(cells: Collection[str]) -> dict[str, float]:
    """The usual case, several times faster: all the values if every cell is like -12.5, or else none."""
    with suppress(ValueError):
        if re.fullmatch("[0-9.-]*", "".join(cells)) and max(map(len, cells)) < 100:
            return dict(zip(cells, map(float, cells), strict=True))
    return {}


def both_readings(cell: str) -> tuple[float, float]:
    """Of a cell such as `1,234`: with its mark as the decimal one, and as that of thousands."""
    return float(cell.replace(",", ".")), float(cell.replace(",", "").replace(".", ""))


def _decimal_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks that these cells prove to be in use."""
    marks = set()
    for cell in cells:
        if ("." in cell or "," in cell) and not TWO_WAY.fullmatch(cell):
            if match := GROUPED.fullmatch(cell):
                marks.add(match[2] or OTHER[match[1]])
            elif as_number(cell, decimal_comma=True) is not None:
                marks.add("," if "," in cell else ".")
    return marks


@dataclass(frozen=True)
class Notation:
    """What a table shows of how its numbers are written."""

    cells: Texts  # of all its rows, so that selecting some cannot change a value
    delimiter: str = ","  # or '' for a workbook, whose numbers have points
    stated: str | None = None

    @cached_property
    def _habit(self) -> set[str]:
        return _decimal_marks(set(self.cells[:SAMPLE].ravel()))

    def read(self, at: int, cells: Collection[str]) -> tuple[dict[str, float], set[str]]:
        """The value of each of these cells of column `at` that is a number, and those that may be either of two."""
        with_points = self.stated != "," and (self.delimiter in ("", ",") or self._habit != {","})
        if with_points and (plain := _plain_numbers(cells)):
            return plain, set()
        values = {cell: number for cell in cells if (number := any_number(cell)) is not None}
        two_way, doubtful = list(filter(TWO_WAY.fullmatch, values)), set[str]()
        for mark in OTHER:
            if marked := [cell for cell in two_way if mark in cell]:
                decimal = self._is_decimal(mark, set(self.cells[:, at]))
                doubtful |= set(marked if decimal is None else ())
                values |= {cell: both_readings(cell)[1] for cell in marked if decimal is False}
        return values, doubtful

    def _is_decimal(self, mark: str, column: set[str]) -> bool | None:
        """Whether `mark` is the decimal one in a cell such as `1.234`, if that can be told."""
        if mark == "." and not self.delimiter:
            return True
        if (own := _decimal_marks(column)) == {mark}:
            return True
        if self.stated:
            return self.stated == mark
        if own:
            grouped = (match for cell in column if (match := GROUPED.fullmatch(cell)) and not TWO_WAY.fullmatch(cell))
            return (
                False if any(match[1] == mark for match in grouped) else True if mark == "." and mark in own else None
            )
        if mark == ".":
            commas = self._habit == {","} or (self.delimiter == ";" and any("," in cell for cell in column))
            return None if commas and self.delimiter != "," else True
        if self.delimiter == "," and self._habit == {"."}:
            return False
        return True if self._habit == {","} or (self.delimiter == ";" and self._habit != {"."}) else None
