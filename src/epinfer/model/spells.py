"""Stays and spells, cut into segments in which no column changes."""

from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import numpy as np

from epinfer.arrays import Bools, Floats, Ints
from epinfer.model.spans import Spans, breakpoints
from epinfer.model.timetable import Segments
from epinfer.model.totals import as_listed
from epinfer.tables.table import Table
from epinfer.tables.times import Clock

ROUNDING = 1e-9  # of a resolution


class Spells(NamedTuple):
    table: Table
    columns: list[str]  # those whose values it replaces
    owner: Ints  # by row of the table: a row of the Roll
    spans: Spans


@dataclass(frozen=True)
class Overlaid(Table):
    """The main table, and under it a row for each set of values that spells give an individual."""

    main: Table | None = None
    spells: Table | None = None
    owner: Ints | None = None  # by added row
    origins: dict[int, Ints] | None = None  # by position and added row: the row of the spell that fills it, or -1

    def place(self, row: int, column: str | None = None) -> str:
        assert self.main is not None and self.spells is not None
        assert self.owner is not None and self.origins is not None
        if (added := row - len(self.main)) < 0:
            return self.main.place(row, column)
        origins = self.origins.get(self.position(column)) if column else None
        if origins is None or origins[added] < 0:
            return self.main.place(int(self.owner[added]), column)
        return self.spells.place(int(origins[added]), column)


@dataclass(frozen=True)
class Timeline:
    """The segments of the rows of a Roll, before their columns have been read. They are in the order of Segments."""

    table: Table  # formulas are bound to this. Its rows are *versions*, and so is one more for the unlisted.
    version_of: Ints  # by row of the Roll: its first version
    owner: Ints  # by segment
    low: Floats
    high: Floats
    version: Ints

    def in_use(self, rows: Bools) -> Bools:
        """By version: whether it ever holds for one of these rows of the Roll."""
        used = np.zeros(len(self.table) + 1, np.bool_)
        used[self.version_of[rows]] = True
        used[self.version[rows[self.owner]]] = True
        return used

    @property
    def rows(self) -> Ints:
        """By version, the row of the Roll."""
        unlisted = len(self.version_of) - 1
        added = self.table.owner if isinstance(self.table, Overlaid) else None
        return np.concatenate([np.arange(unlisted), np.zeros(0, np.int64) if added is None else added, [unlisted]])

    def segments(self, features: Floats) -> Segments:
        """`features` are by version. Neighbours that they do not tell apart are merged."""
        if not len(self.owner):
            return Segments.none()
        own = np.nan_to_num(features[:, self.version], nan=np.inf)
        begins = np.append(True, (np.diff(self.owner) != 0) | (own[:, 1:] != own[:, :-1]).any(axis=0))
        low, high = self.low[begins], self.high[np.append(begins[1:], True)]
        kept = (low > -np.inf) | (high < np.inf)
        versions = self.version[begins][kept]
        return Segments(self.owner[begins][kept], low[kept], high[kept], np.ascontiguousarray(features[:, versions]))


def timeline_of(
    table: Table, low: Floats, high: Floats, spells: Spells | None, known_until: float, clock: Clock
) -> Timeline:
    """`low` and `high` are the stays of the first rows of the table. Later spells than `known_until` are hidden."""
    version_of = np.arange(len(table) + 1)
    rest = np.full(len(table) - len(low), np.inf)
    low, high = np.append(low, -rest), np.append(high, rest)
    changing = (low > -np.inf) | (high < np.inf)
    if spells is None:
        owner = np.flatnonzero(changing)
        return Timeline(table, version_of, owner, low[owner], high[owner], owner)
    spans = spells.spans.opened(known_until)
    shown = np.flatnonzero((spans.first <= known_until) & (spans.first < spans.high))
    changing[spells.owner[shown]] = True
    staying = np.flatnonzero(changing)
    owner, time, begins, ends = breakpoints(
        np.append(staying, spells.owner[shown]),
        np.append(low[staying], spans.first[shown]),
        np.append(high[staying], _joined(spans)[shown]),
    )
    begins, ends = begins[len(staying) :], ends[len(staying) :]
    # A stay of no length has one segment, of no length.
    cuts = np.flatnonzero((time == low[owner]) | ((low[owner] < time) & (time < high[owner])))
    origins = np.array([_holding(spells, column, shown, begins, ends, cuts, clock) for column in spells.columns])
    owner = owner[cuts]
    overlaid, version = _overlaid(table, spells, owner, origins)
    version_of[-1] = len(overlaid)
    version_of[owner[::-1]] = version[::-1]
    next_time = np.append(time, np.inf)[cuts + 1]
    return Timeline(
        overlaid, version_of, owner, time[cuts], np.where(low[owner] < high[owner], next_time, high[owner]), version
    )


def _joined(spans: Spans) -> Floats:
    """Their `high`. One that misses the start of another only by rounding, as 0.2 + 0.1 does 0.3, is moved to it."""
    starts, high, slack = np.append(np.unique(spans.first), np.inf), spans.high, ROUNDING * spans.step
    nearest = starts[np.searchsorted(starts, high - slack)]
    return np.where(nearest <= high + slack, nearest, high)


def _holding(spells: Spells, column: str, shown: Ints, begins: Ints, ends: Ints, cuts: Ints, clock: Clock) -> Ints:
    """The row of the spell that gives this column its value from each cut on, or -1. `begins` and `ends` are the cuts
    of the spells `shown`."""
    table = spells.table
    filled = np.flatnonzero(~table.blank(column)[shown])
    if not len(filled):
        return np.full(len(cuts), -1)
    filled = filled[np.argsort(begins[filled], kind="stable")]
    rows, begins, ends = shown[filled], begins[filled], ends[filled]
    reach = np.maximum.accumulate(ends)
    longest = rows[np.maximum.accumulate(np.where(ends == reach, np.arange(len(rows)), 0))]
    codes: dict[float | str, int] = {}
    code_of = {cell: codes.setdefault(category, len(codes)) for cell, category in table.categories(column).items()}
    values = table.mapped(column, code_of)
    clashes = (begins[1:] < reach[:-1]) & (values[rows[1:]] != values[longest[:-1]])
    earlier = dict(zip(rows[1:][clashes].tolist(), longest[:-1][clashes].tolist(), strict=True))
    table.refuse(np.sort(rows[1:][clashes]), lambda row: _clash(spells, column, row, earlier[row], clock), column)
    at = np.searchsorted(begins, cuts, "right") - 1
    return np.where((at >= 0) & (cuts < reach[at]), longest[at], -1)


def _clash(spells: Spells, column: str, row: int, earlier: int, clock: Clock) -> str:
    table, spans = spells.table, spells.spans
    cells, start = table.texts(column), spans.first[row]
    when = f" at {clock.show(start)}" if np.isfinite(start) else ""
    fix = "End one before the other begins, or correct a value."
    if spans.last[earlier] == start:
        fix = f"A spell includes its `to`, so end that of row {table.rows[earlier]} earlier, by {spans.step:g}."
    return (
        f"{table.place(row, column)}: this spell gives {cells[row]!r}{when}, where it overlaps that of row "
        f"{table.rows[earlier]}, which gives {cells[earlier]!r}. {fix}"
    )


def _overlaid(table: Table, spells: Spells, owner: Ints, origins: Ints) -> tuple[Overlaid, Ints]:
    """With the version of each segment. `origins` are by column and segment.

    Each value of a spell is in some version, even if it is hidden, so that a formula may name it.
    """
    texts = [np.append(as_listed(table, spells.table, column), "") for column in spells.columns]
    firsts = np.array([_first_alike(cells) for cells in texts])  # by column and spell, and last for no spell
    examples = np.unique(firsts[firsts < len(spells.table)])
    blank = np.array([spells.table.blank(column)[examples] for column in spells.columns])
    every_owner = np.append(owner, spells.owner[examples])
    every_origin = np.hstack([origins, np.where(blank, -1, examples)])
    alike = every_owner
    for first, own in zip(firsts, every_origin, strict=True):
        _, added, alike = np.unique(alike * len(first) + first[own], return_index=True, return_inverse=True)
    cells = table.cells[every_owner[added]]
    by_position = {}
    for column, written, own in zip(spells.columns, texts, every_origin[:, added], strict=True):
        cells[own >= 0, table.position(column)] = written[own[own >= 0]]
        by_position[table.position(column)] = own
    cells = np.vstack([table.cells, cells])
    parts = {part.name: getattr(table, part.name) for part in fields(Table)}
    overlaid = replace(
        Overlaid(**parts, main=table, spells=spells.table, owner=every_owner[added], origins=by_position),
        cells=cells,
        rows=np.append(table.rows, table.rows[every_owner[added]]),
        notation=table.notation and replace(table.notation, cells=cells),
    )
    return overlaid, len(table) + alike[: len(owner)]


def _first_alike(cells: np.ndarray) -> Ints:
    first: dict[str, int] = {}
    return np.array([first.setdefault(cell, row) for row, cell in enumerate(cells)], np.int64)
