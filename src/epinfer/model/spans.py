"""Pairs of ends in a table, such as `from` and `to`, as stretches of time. timetable.py says what one holds for."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from epinfer.arrays import Bools, Floats, Ints
from epinfer.tables.table import Table
from epinfer.tables.time_keys import TimeKey
from epinfer.tables.times import Clock


class Ends(NamedTuple):
    """Where the ends are written. A missing one is open in every row, and a single time is both."""

    table: Table
    first: TimeKey | None
    last: TimeKey | None

    @property
    def keys(self) -> list[TimeKey]:
        return list(dict.fromkeys(key for key in (self.first, self.last) if key))


class Spans(NamedTuple):
    """By row, as they were recorded. An open end is infinite."""

    first: Floats
    last: Floats
    step: float  # how long a recorded time lasts: a day in discrete time, and otherwise the resolution

    @property
    def high(self) -> Floats:
        return self.last + self.step

    def select(self, rows: Ints | Bools) -> "Spans":
        return Spans(self.first[rows], self.last[rows], self.step)

    def opened(self, known_until: float) -> "Spans":
        """With the ends that are later than this left open."""
        return self._replace(last=np.where(self.last > known_until, np.inf, self.last))


def read_spans(ends: Ends, times: Mapping[TimeKey, Floats], step: float, clock: Clock) -> Spans:
    blank = np.full(len(ends.table), np.nan)
    first = np.fmax(times[ends.first] if ends.first else blank, -np.inf)
    last = np.fmin(times[ends.last] if ends.last else blank, np.inf)
    ends.table.refuse(
        last < first,
        lambda row: (
            f"{ends.table.place(row)}: the end, {clock.show(last[row])} in {ends.last}, is before the start, "
            f"{clock.show(first[row])} in {ends.first}. Correct them."
        ),
        *(column for key in ends.keys for column in key.columns),
    )
    return Spans(first, np.where(last < first, np.inf, last), step)


def breakpoints(owners: Ints, low: Floats, high: Floats) -> tuple[Ints, Floats, Ints, Ints]:
    """Cut each owner's time at the ends of its stretches. This gives the owner and time of each cut, sorted by both,
    and for each stretch the cuts at which it begins and ends."""
    times = np.union1d(low, high)
    distinct, numbers = np.unique(owners, return_inverse=True)
    count = max(len(times), 1)
    begins, ends = (numbers * count + np.searchsorted(times, side) for side in (low, high))
    cuts, at = np.unique(np.append(begins, ends), return_inverse=True)
    return distinct[cuts // count], times[cuts % count], at[: len(low)], at[len(low) :]
