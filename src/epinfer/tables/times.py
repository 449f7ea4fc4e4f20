"""Times as numbers or as dates. Dates become days from the earliest one."""

import datetime as dt
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from epinfer.arrays import Floats
from epinfer.errors import InputError
from epinfer.tables.table import Table, as_number, is_missing

DateOrder = Literal["day-first", "month-first"]
Moment = float | dt.datetime
DAY = dt.timedelta(days=1)

SHORT_DATE = re.compile(
    r"([0-9]{1,2})[-/.]([0-9]{1,2})[-/.]([0-9]{4})(?:[ T]+([0-9]{1,2}):([0-9]{2})(?::([0-9]{2}))?)?"
)
ISO_DATE = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}")
ORDER_HINT = 'date_order = "day-first" or "month-first" under [data]'


@dataclass(frozen=True)
class Clock:
    """How times are written: as numbers, or as dates if there is an `origin`, the date of time 0."""

    origin: dt.datetime | None = None
    order: DateOrder | None = None

    def time(self, moment: Moment) -> float:
        if isinstance(moment, dt.datetime) and self.origin:
            return (moment - self.origin) / DAY
        if isinstance(moment, float) and not self.origin:
            return moment
        wanted = "dates. Give a date, such as 2021-03-15" if self.origin else "numbers. Give a number"
        raise InputError(f"the times in the data are {wanted}.")

    def read(self, setting: object) -> float:
        return self.time(read_moment(setting, self.order))

    def column(self, times: Floats) -> np.ndarray:
        """Times in the user's terms. As dates, NaN and times beyond the calendar are blank."""
        if not self.origin:
            return times
        within = (times > (dt.datetime.min - self.origin) / DAY) & (times < (dt.datetime.max - self.origin) / DAY)
        offsets = np.round(np.where(within, times, 0) * 86_400e6).astype("timedelta64[us]")
        return np.where(within, np.datetime64(self.origin, "us") + offsets, np.datetime64("NaT", "us"))

    def show(self, time: float, exactly: bool = False) -> str:
        if not self.origin:
            return repr(float(time)).removesuffix(".0") if exactly else f"{time:.10g}"
        moment = self.column(np.array(time)).astype("datetime64[us]" if exactly else "datetime64[m]")
        return str(moment).replace("T", " ").removesuffix(":00.000000").removesuffix(" 00:00")


def read_moment(setting: object, order: DateOrder | None = None) -> Moment:
    """A time from the model file, a flag or an argument."""
    text = str(setting).strip()
    if (number := as_number(text)) is not None:
        return number
    if moment := _iso(text) or (order and _short(text, order)):
        return moment
    raise InputError(f"{text!r} is not a time. Give a number, or a date such as 2021-03-15.")


def _iso(text: str) -> dt.datetime | None:
    try:
        moment = dt.datetime.fromisoformat(text) if ISO_DATE.match(text) else None
        return moment.astimezone(dt.UTC).replace(tzinfo=None) if moment and moment.tzinfo else moment
    except (ValueError, OverflowError):
        return None


def _short(text: str, order: DateOrder) -> dt.datetime | None:
    if not (match := SHORT_DATE.fullmatch(text)):
        return None
    first, second, year, hour, minute, seconds = (int(part or 0) for part in match.groups())
    day, month = (first, second) if order == "day-first" else (second, first)
    try:
        return dt.datetime(year, month, day, hour, minute, seconds)
    except ValueError:
        return None


def read_times(
    table: Table, columns: Sequence[str], order: DateOrder | None, fallback: Moment = 0.0
) -> tuple[list[Floats], Clock]:
    """The times in `columns`, with NaN for blanks. If all are blank, `fallback` says whether they are dates."""
    places: dict[str, tuple[int, str]] = {}  # where each different cell is first seen
    for column in reversed(columns):
        places |= {cell: (row, column) for row, cell in reversed(list(enumerate(table.texts(column))))}
    cells = sorted((cell for cell in places if not is_missing(cell)), key=places.__getitem__)
    where = {cell: table.place(*places[cell]) for cell in cells}
    _check_one_form(table, where)
    order = order or _date_order(where)
    moments = {cell: _moment(table, cell, order, where[cell]) for cell in cells}
    earliest = min(moments.values(), default=fallback)
    clock = Clock(dt.datetime.combine(earliest, dt.time()) if isinstance(earliest, dt.datetime) else None, order)
    times = {cell: clock.time(moment) for cell, moment in moments.items()}
    return [np.array([times.get(cell, np.nan) for cell in table.texts(column)]) for column in columns], clock


def _check_one_form(table: Table, where: dict[str, str]) -> None:
    first_of: dict[str, str] = {}
    for cell, place in where.items():
        if as_number(cell, table.decimal_comma) is not None:
            form = "a number"
        elif ISO_DATE.match(cell) or SHORT_DATE.fullmatch(cell):
            form = "a date with the year first" if ISO_DATE.match(cell) else "a date with the year last"
        else:
            raise InputError(f"{place}: {cell!r} is not a time. Give a number, a date such as 2021-03-15, or a blank.")
        first_of.setdefault(form, cell)
        if len(first_of) > 1:
            other = next(iter(first_of.values()))
            raise InputError(f"{place}: {cell!r} is {form}, unlike {other!r} in {where[other]}. Write all one way.")


def _date_order(where: dict[str, str]) -> DateOrder | None:
    """The one order that every short date allows."""
    short = {cell: (_short(cell, "day-first"), _short(cell, "month-first")) for cell in where if SHORT_DATE.match(cell)}
    for day_first, month_first in short.values():
        if bool(day_first) != bool(month_first):
            return "day-first" if day_first else "month-first"
    for cell, (day_first, month_first) in short.items():
        if day_first and month_first and day_first != month_first:
            readings = f"{day_first:%d %B %Y} or {month_first:%d %B %Y}"
            raise InputError(f"{where[cell]}: {cell!r} may be {readings}, and no date decides. Set {ORDER_HINT}.")
    return "day-first" if short else None


def _moment(table: Table, cell: str, order: DateOrder | None, place: str) -> Moment:
    if (number := as_number(cell, table.decimal_comma)) is not None:
        return number
    if moment := _iso(cell) or (order and _short(cell, order)):
        return moment
    reading = f" when read {order}" if order and SHORT_DATE.match(cell) else ""
    raise InputError(f"{place}: {cell!r} is not a date in the calendar{reading}. Correct it.")
