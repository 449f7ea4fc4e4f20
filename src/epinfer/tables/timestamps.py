"""Numbers that plainly stand for dates, but not in days."""

import datetime as dt
from collections.abc import Collection, Mapping

UNIX_YEARS = (3e8, 4.2e9)  # in seconds: 1979 to 2103
UNIX_UNITS = {"seconds": 1, "milliseconds": 1e3, "microseconds": 1e6, "nanoseconds": 1e9}
# For each form, its format and its number of digits. A spreadsheet drops a zero at the start.
RUN_TOGETHER = {
    "yyyymmddhhmmss": ("%Y%m%d%H%M%S", 14),
    "yyyymmddhhmm": ("%Y%m%d%H%M", 12),
    "yyyymmddhh": ("%Y%m%d%H", 10),
    "ddmmyyyy": ("%d%m%Y", 8),
    "mmddyyyy": ("%m%d%Y", 8),
    "yyyymm": ("%Y%m", 6),
    "yyyyww": ("%Y%W", 6),
    "yymmdd": ("%y%m%d", 6),
    "ddmmyy": ("%d%m%y", 6),
}
FEWEST = 3  # different numbers, for their digits to be no coincidence


def what_numbers_seem(numbers: Mapping[str, float]) -> str | None:
    """In words, if most of these times are timestamps, or all are dates with their digits run together."""
    values = set(numbers.values())
    if len(values) >= FEWEST and all(value > 0 and value.is_integer() for value in values):
        for name, (layout, digits) in RUN_TOGETHER.items():
            if max(values) >= 10 ** (digits - 2) * 6 and all(_is_date(value, layout, digits) for value in values):
                return f"dates in the form {name}"
    for unit, scale in UNIX_UNITS.items():
        if 2 * sum(UNIX_YEARS[0] < value / scale < UNIX_YEARS[1] for value in values) > len(values):
            return f"Unix timestamps, in {unit}"
    return None


def near_unix_origin(moments: Collection[dt.datetime]) -> bool:
    """Timestamps that a program took in too small a unit all fall in January 1970, and have clock times."""
    in_january = all((moment.year, moment.month) == (1970, 1) for moment in moments)
    return in_january and any(moment.time() != dt.time() for moment in moments)


def _is_date(value: float, layout: str, digits: int) -> bool:
    text = f"{value:0{digits}.0f}"
    try:
        date = dt.datetime.strptime(text, layout)
    except ValueError:
        return False
    return len(text) == digits and 1900 <= date.year < 2100 and ("%W" in layout or date.strftime(layout) == text)
