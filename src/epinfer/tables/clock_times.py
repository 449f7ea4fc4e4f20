"""Dates that stand for whole days, among others that have clock times."""

from collections.abc import Mapping

import numpy as np

from epinfer.arrays import Bools, Floats
from epinfer.errors import counted
from epinfer.tables.dates import read_date
from epinfer.tables.table import Table

SECONDS = 86_400  # in a day
SURPRISE = 4  # standard deviations


def whole_days(table: Table, column: str, times: Floats) -> Bools:
    """The rows whose time is a day rather than a moment. If all that are filled are, so are the blanks.

    Workbooks and DataFrames hold a day as its midnight. Among clock times, midnights are taken for days if there are
    more than chance would give.
    """
    timed, midnight = times % 1 > 0, times % 1 == 0
    if not timed.any():
        return np.ones(len(times), np.bool_)
    chance = np.gcd.reduce(np.append(np.round(times[timed] % 1 * SECONDS).astype(np.int64), SECONDS)) / SECONDS
    expected = chance * np.count_nonzero(timed | midnight)
    if midnight.sum() > 1 + expected + SURPRISE * np.sqrt(expected * (1 - chance)):
        return np.asarray(midnight)
    if table.notation and not table.notation.delimiter:  # a workbook
        return np.zeros(len(times), np.bool_)
    bare = {cell for cell in set(table.texts(column)[midnight]) if (date := read_date(cell)) and not date.timed}
    return table.among(column, bare)


def warn_of_whole_days(table: Table, times: Mapping[str, Floats]) -> None:
    """`times` are dates, by column. Beside clock times, a day's midnight is half a day early on average."""
    if not any(np.any(values % 1 > 0) for values in times.values()):
        return
    for column, values in times.items():
        rows = np.flatnonzero(whole_days(table, column, values) & ~np.isnan(values))
        if len(rows) > 1 or (len(rows) and np.any(values % 1 > 0)):
            table.warn(
                f"the column {column!r} has {counted(len(rows), 'whole day')}, such as "
                f"{table.texts(column)[rows[0]]!r} in row {table.rows[rows[0]]}, but other dates have clock times. "
                "A whole day was read as the midnight that begins it, which shifts periods by half a day on average. "
                "Give every date a clock time, such as 12:00, or give none."
            )
