"""Times and numbers that lie far from all the others, as mistyped ones do. They are named, and never changed.

Each rule looks for a few values beyond a gap that dwarfs the spread of the rest, so a long tail alone draws no warning.
"""

from collections.abc import Mapping, Sequence
from itertools import combinations

import numpy as np

from epinfer.arrays import Bools, Floats, Ints
from epinfer.tables.repeats import MOST_NAMED, name_row
from epinfer.tables.table import Table

FEW, FEW_SHARE = 3, 0.05  # values are few if they are at most so many, or such a share
YEAR, MOST_OF_A_YEAR = 365.25, 330  # days
CODES = (-9999, -999, -99, -9, 99, 999, 9999, 99999, 999999, 888, 8888)  # that often stand for a blank


def how_few(count: int) -> int:
    """How many of so many values may be outliers."""
    return int(max(min(FEW, (count - 1) // 3), FEW_SHARE * count))


def beyond_gap(sizes: Floats, ratio: float, most: int) -> Bools:
    """The largest `sizes`, up to `most` of them, that are over `ratio` times all the rest. NaN counts for nothing."""
    ordered = np.sort(sizes[~np.isnan(sizes)])[-most - 1 :]
    gaps = np.flatnonzero((ordered[1:] / ratio > ordered[:-1]) & (ordered[:-1] > 0))
    return sizes > (ordered[gaps[0]] if len(gaps) else np.inf)


def far_times(times: Floats, dates: bool) -> Bools:
    """Those outside the largest run of times that no great gap divides."""
    values, counts = np.unique(times[~np.isnan(times)], return_counts=True)
    if counts.sum() < 3 or len(values) < 2:
        return np.zeros(len(times), np.bool_)
    gaps, below = np.diff(values), np.append(0, np.cumsum(counts))
    widest = np.argsort(-gaps)[: 2 * FEW] + 1
    cuts = sorted({0, len(values), *widest.tolist()})
    for first, stop in sorted(combinations(cuts, 2), key=lambda run: below[run[1]] - below[run[0]]):
        inside, outside = values[first:stop], below[-1] - (below[stop] - below[first])
        if not 0 < outside < below[-1] / 2:
            continue
        few = outside <= max(how_few(below[-1]), 2 * how_few(below[-1] // 2), 1)
        sides = [(inside[0], values[:first][::-1]), (inside[-1], values[stop:])]
        if all(_is_far(abs(others[0] - edge), inside, dates, few) for edge, others in sides if len(others)):
            return np.asarray((times < inside[0]) | (times > inside[-1]))
    return np.zeros(len(times), np.bool_)


def _is_far(gap: float, inside: Floats, dates: bool, few: bool) -> bool:
    span, widest = np.ptp(inside), np.diff(inside).max(initial=0)
    if dates and gap > 10 * max(span, YEAR / 2):
        return True
    if not few:
        return bool(len(inside) >= 5 and gap > 100 * span)
    if gap + span > YEAR - 10:  # a wrong year could explain it
        if dates and (gap > max(60, 8 * widest) or gap > max(200, 3 * widest)):
            return True
        if len(inside) >= 3 and 20 * widest < gap < YEAR + 10 and span < YEAR:
            return True
    if len(inside) >= 20:
        return bool(gap > span and gap > 12 * widest)
    if len(inside) >= 6:
        return bool(gap > 8 * span)
    return bool(len(inside) >= 2 and gap > 1000 * span)


def _long_waits(waits: Floats, dates: bool) -> Bools:
    """In a long outbreak a wrong year may lie among the other times, but not among the other waits between events."""
    most = how_few(count := int(np.count_nonzero(waits >= 0)))
    if count < 5:
        return np.zeros(len(waits), np.bool_)
    waits = np.where(waits >= 0, np.maximum(waits, 1) if dates else waits, np.nan)
    if dates:
        return beyond_gap(waits, 3, most) & (waits > MOST_OF_A_YEAR)
    return beyond_gap(waits, 30, most) | (beyond_gap(waits, 5, most) & (np.abs(waits - YEAR) < 40))


def warn_of_far_times(
    table: Table, times: Mapping[str, Floats], dates: bool, ids: str | None, long_tail: bool = False
) -> None:
    """`times` are by column, in the order of their events. `ids` is the column that names the rows.

    With `long_tail`, as for stays in hospital, a last event may well come months after all the others.
    """
    if not times:
        return
    far = far_times(np.concatenate(list(times.values())), dates).reshape(len(times), -1)
    if long_tail:
        columns = list(times.values())
        far[-1] &= far[0] | (columns[-1] - columns[0] > MOST_OF_A_YEAR)
    for column, rows in zip(times, far, strict=True):
        warn_of_rows(table, rows, [column], "far from all the other times. Check it, and its year", ids)
    named = far.any(axis=0)
    for first, second in combinations(times, 2):
        rows = _long_waits(times[second] - times[first], dates) & ~named
        warn_of_rows(table, rows, [first, second], "much further apart than in any other row. Check both", ids)
        named |= rows


def warn_of_far_intervals(table: Table, column: str, days: Ints, counts: Ints) -> None:
    """Each row stands for `counts` intervals."""
    rows = np.repeat(np.arange(len(days)), np.minimum(counts, 100))
    far = beyond_gap(days[rows].astype(np.float64), 5, how_few(len(rows))) & (days[rows] > 60)
    warn_of_rows(table, np.isin(np.arange(len(days)), rows[far]), [column], "far above all the others. Check it")


def warn_of_far_values(table: Table, column: str, values: Floats) -> None:
    """Of a covariate. Sizes of herds or towns vary so much that only a vast one, or a code for a blank, stands out."""
    distinct, rows = np.unique(values, return_inverse=True)
    if (count := int(np.count_nonzero(~np.isnan(distinct)))) < 5:
        return
    far = beyond_gap(np.abs(distinct), 100, how_few(count))
    coded = np.isin(distinct, CODES)
    if len(others := distinct[~coded & ~np.isnan(distinct)]) > 1:
        coded &= (np.abs(distinct) > 5 * np.abs(others).max()) | ((distinct < 0) & (others.min() >= 0))
    fix = "Check it. If it stands for a blank, list it in `missing` under [data]"
    warn_of_rows(table, (far | coded)[rows], [column], f"far from all the other values. {fix}")


def warn_of_rows(table: Table, rows: Bools, columns: Sequence[str], problem: str, ids: str | None = None) -> None:
    """One warning, which shows these columns of each row."""
    if not len(found := np.flatnonzero(rows)):
        return
    shown = [
        f"{name_row(table, row, ids)} has " + " and ".join(f"{name} {table.texts(name)[row]!r}" for name in columns)
        for row in found[:MOST_NAMED]
    ]
    more = f", and {len(found) - MOST_NAMED:,} more rows are alike" if len(found) > MOST_NAMED else ""
    table.warn(f"{'; '.join(shown)}{more}: {problem}. It was used as it stands, and may distort the estimates.")
