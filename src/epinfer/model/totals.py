"""`population = "FILE"`: how many individuals there are of each sort, where only the cases are listed."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from epinfer.arrays import Ints, Texts
from epinfer.errors import InputError, counted, faultless
from epinfer.tables.ids import match_ids
from epinfer.tables.roles import read_counts, refuse_blanks
from epinfer.tables.table import Table


@dataclass(frozen=True)
class Stacked(Table):
    """The listed individuals, and under them the rows of a table of totals. Each row is placed in its own file."""

    totals: Table | None = None

    def place(self, row: int, column: str | None = None) -> str:
        assert self.totals is not None
        own = row - (len(self) - len(self.totals))
        return super().place(row, column) if own < 0 else self.totals.place(own, column)


def with_totals(
    listed: Table, totals: Table, size: str, columns: Sequence[str], group: str | None
) -> tuple[Table, Ints]:
    """The two as one table, and for each row of `totals` how many it has besides the listed.

    `columns` are those that the model uses, `group` among them. The listed are matched with the totals by these.
    """
    for column in (column for column in columns if not totals.knows(column)):
        raise InputError(
            f"{totals.name} has no column {column!r}, which the model uses. Add it, and give a row with its `{size}` "
            "for each combination of values."
        )
    sizes = read_counts(totals, size)
    _refuse_copies(totals, size)
    cells = np.full((len(totals), len(listed.headers)), "", object)
    for column in columns:
        own = _group_names(listed, totals, column) if column == group else as_listed(listed, totals, column)
        cells[:, listed.position(column)] = own
    cells = np.vstack([listed.cells, cells])
    stacked = replace(
        Stacked(**{part.name: getattr(listed, part.name) for part in fields(Table)}, totals=totals),
        cells=cells,
        rows=np.append(listed.rows, listed.rows.max(initial=0) + 1 + np.arange(len(totals))),
        notation=listed.notation and replace(listed.notation, cells=cells),
    )
    return stacked, _besides_the_listed(stacked, totals, sizes, columns, group)


def _refuse_copies(totals: Table, size: str) -> None:
    """Rows that differ only in a column that the model does not use are added up."""
    first: dict[tuple[str, ...], int] = {}
    others = np.delete(totals.cells, totals.position(size), axis=1).tolist()
    earlier = np.array([first.setdefault(tuple(cells), row) for row, cells in enumerate(others)], np.int64)
    totals.refuse(
        earlier != np.arange(len(totals)),
        lambda row: f"{totals.place(row)} is of the same individuals as row {totals.rows[earlier[row]]}. Keep one.",
    )


def _group_names(listed: Table, totals: Table, column: str) -> Texts:
    refuse_blanks(totals, column, totals.blank(column), "Name the group.")
    names = totals.texts(column)
    known = match_ids(names, listed.texts(column))
    return np.array([known.get(name, name) for name in names], object)


def as_listed(listed: Table, other: Table, column: str) -> Texts:
    """The cells of a column of another table, with the decimal mark of the line list."""
    cells = other.texts(column)
    if listed.decimal_comma == other.decimal_comma:
        return cells
    marks = (".", ",") if listed.decimal_comma else (",", ".")
    return np.array([cell if other.number(cell) is None else cell.replace(*marks) for cell in cells], object)


def _besides_the_listed(stacked: Table, totals: Table, sizes: Ints, columns: Sequence[str], group: str | None) -> Ints:
    def sort(row: int) -> tuple[object, ...]:
        cells = ((name, stacked.texts(name)[row]) for name in columns)
        return tuple(cell if name == group else stacked.category(cell, name) for name, cell in cells)

    def in_words(row: int) -> str:
        return " and ".join(f"{name} {stacked.texts(name)[row]!r}" for name in columns) or "any values"

    count, left = len(stacked) - len(totals), sizes.copy()
    rows_of: dict[tuple[object, ...], list[int]] = {}
    for row in range(len(totals)):
        rows_of.setdefault(sort(count + row), []).append(row)
    listed: dict[tuple[object, ...], list[int]] = {}
    for row in range(count):
        listed.setdefault(sort(row), []).append(row)
    stacked.refuse(
        np.array([rows[0] for key, rows in listed.items() if key not in rows_of], np.int64),
        lambda row: f"{stacked.place(row)}: {totals.name} has no row with {in_words(row)}. Add one, or correct this.",
    )
    for key, members in listed.items():
        rows = rows_of.get(key, [])
        if sizes[rows].sum() < len(members) and faultless():
            raise InputError(
                f"{totals.place(rows[0])}: the size is {sizes[rows].sum():,}, but {stacked.name} lists "
                f"{counted(len(members), 'individual')} with {in_words(members[0])}. Count everyone, the listed too."
            )
        left[rows] = np.clip(np.cumsum(sizes[rows]) - len(members), 0, sizes[rows])
    return left
