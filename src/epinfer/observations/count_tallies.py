"""A line list, counted by day or week."""

import math

import numpy as np

from epinfer.arrays import Floats
from epinfer.errors import counted
from epinfer.observations.count_rows import DIGITS, Record, Timed, grid, is_before_counting, refuse_early_rows
from epinfer.tables.repeats import warn_of_repeats


def tally(timed: Timed) -> list[Record]:
    """The counts go up to the last row, or to the end of observation if that is later. The last may be of a short
    period. They include those after an earlier end."""
    source, window, table, taken = timed.source, timed.window, timed.source.table, timed.taken
    if len(blank := np.flatnonzero(np.isnan(taken))):
        table.warn(
            f"left out {counted(len(blank), 'row')} with no time in {source.key}, from row {table.rows[blank[0]]}. "
            f"If they are cases, {source.place} needs a `law` that allows for some being missed."
        )
    warn_of_repeats(table, {column: column for column in source.key.columns})
    early = is_before_counting(timed, taken)
    if early.any():
        table.note(f"left out {counted(int(early.sum()), 'row')} from before `counted_from`.")
    refuse_early_rows(timed, np.flatnonzero((taken <= window.start) & ~early))
    first, last = max(window.start, timed.first), float(np.nanmax(taken, initial=window.start))
    if not window.is_open:
        table.note(
            f"the counts end with its last time, {timed.show(last)}. If it is known that there were no cases for a "
            "while after, set observed_until under [data]."
        )
    ends = _ends(timed, first, max(last, window.end) if window.is_open else last)
    records = []
    for level in source.levels:
        own = taken[level.rows][~early[level.rows]]
        counts = np.bincount(np.searchsorted(ends, own[own > window.start]), minlength=len(ends))[: len(ends)]
        record = Record(source, level, ends, counts.astype(np.float64), np.full(len(ends), -1))
        records.append(record.with_rows(np.array([first]), np.array([np.nan])) if first > window.start else record)
    return records


def _ends(timed: Timed, first: float, last: float) -> Floats:
    """When the counts are taken."""
    every = timed.source.every or 1
    origin = first
    if timed.source.weeks:
        origin = float(timed.week_ends(np.array(math.floor(first) + 1 - timed.day_end))) - every
    ends = grid(origin, every, (last - origin) / every, timed)
    return np.append(ends[ends < round(last, DIGITS)], [last] * (last > first))
