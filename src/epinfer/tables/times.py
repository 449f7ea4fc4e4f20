"""Times as numbers or as dates. Dates become days from the earliest one."""

import datetime as dt
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from epinfer.arrays import Floats
from epinfer.errors import InputError, faultless, listing, located, report
from epinfer.tables.date_order import choose_order, either
from epinfer.tables.dates import SPREADSHEET_ORIGIN, Date, DateOrder, compact_date, in_words, is_range, read_date
from epinfer.tables.numerals import as_number
from epinfer.tables.table import Table
from epinfer.tables.timestamps import near_unix_origin, what_numbers_seem
from epinfer.tables.zones import UTC, in_zone, on_one_clock

Moment = float | dt.datetime
DAY = dt.timedelta(days=1)
MOST_DAYS = 36_525  # between the first time and the last, where the unit is a day
LARGEST = 1e20  # of times that are numbers: past any clock's count, and far from where their squares overflow
TOO_LARGE = f"is too large for a time, which must lie within {LARGEST:g} of 0. Correct it."
RANGE = (
    "is a range, or has a mark for before or after, and a time must be one moment. Give one date. "
    "A blank `infectious` time is inferred."
)
SERIALS = (20_000, 60_000)  # the numbers by which spreadsheets know the days from 1954 to 2064


@dataclass(frozen=True)
class Clock:
    """How times are written: as numbers, or as dates if there is an `origin`, the date of time 0."""

    origin: dt.datetime | None = None
    order: DateOrder | None = None
    zone: dt.timedelta | None = None  # the offset from UTC to which others are converted; with none, they are ignored

    @classmethod
    def starting(cls, first: Moment, order: DateOrder | None, zone: dt.timedelta | None = None) -> "Clock":
        return cls(dt.datetime.combine(first, dt.time()) if isinstance(first, dt.datetime) else None, order, zone)

    def time(self, moment: Moment) -> float:
        if isinstance(moment, dt.datetime) and self.origin:
            return (moment - self.origin) / DAY
        if isinstance(moment, float) and not self.origin:
            return moment
        wanted = "dates. Give a date, such as 2021-03-15" if self.origin else "numbers. Give a number"
        raise InputError(f"the times in the data are {wanted}.")

    def read(self, setting: object) -> float:
        return self.time((self.origin and compact_date(str(setting))) or read_moment(setting, self.order, self.zone))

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


def read_moment(setting: object, order: DateOrder | None = None, zone: dt.timedelta | None = UTC) -> Moment:
    """A time from the model file, a flag or an argument."""
    text = str(setting).strip()
    if (number := as_number(text)) is not None:
        if abs(number) > LARGEST:
            raise InputError(f"{text} {TOO_LARGE}")
        return number
    if date := read_date(text):
        usual = {moment for reading, moment in date.readings.items() if reading != "year-first"}
        if moment := date.under(order) or (usual.pop() if len(usual) == 1 and not order else None):
            return in_zone(moment, date.offset, zone)
        if len(usual) > 1:
            raise InputError(either(text, date))
    raise InputError(f"{text!r} is not a time. Give a number, or a date such as 2021-03-15.")


def any_moment(setting: object, order: DateOrder | None) -> Moment:
    """One reading of a setting, for the `fallback` of `read_times`, before the data have shown their order."""
    date = None if order else read_date(str(setting).strip())
    return next(iter(date.readings.values())) if date and date.readings else read_moment(setting, order)


def order_of(settings: Sequence[object], stated: DateOrder | None) -> DateOrder | None:
    """The order that a list of dates in the model file shows, if it shows one."""
    texts = [text for text in map(str, settings) if as_number(text) is None]
    choice = choose_order({text: date for text in texts if (date := read_date(text))}, stated)
    return stated if choice.doubt else choice.order


def too_far(days: float) -> str:
    return f"{days / 365.25:,.0f} years from the other times, and all must lie within 100 years. Correct it."


def read_setting(place: str, setting: object, clock: Clock) -> float | None:
    with located(place):
        time = None if setting is None else clock.read(setting)
        if time and clock.origin and abs(time) > MOST_DAYS and faultless():
            raise InputError(f"{clock.show(time)} is {too_far(abs(time))}")
        return time


def read_times(
    table: Table,
    columns: Sequence[str],
    order: DateOrder | None,
    fallback: Moment = 0.0,
    any_span: bool = False,
    beside: Clock | None = None,
) -> tuple[list[Floats], Clock]:
    """The times in `columns`, with NaN for blanks. If all are blank, `fallback` says whether they are dates.

    `beside` is the clock of another table of the same study, whose time zone these must share.
    """
    cells = _Cells(table, columns)
    numbers, dates = cells.of_one_kind()
    moments: Mapping[str, Moment]
    zone = UTC if table.old_rules else None
    if dates:
        written, order = cells.in_calendar(dates, order)
        moments, zone = on_one_clock(table, written, dates, beside.zone if beside else None, alone=not beside)
    else:
        moments = cells.as_dates(numbers, isinstance(fallback, dt.datetime)) or numbers
    clock = Clock.starting(min(moments.values(), default=fallback), order, zone)
    times = {cell: clock.time(moment) for cell, moment in moments.items()}
    if clock.origin and not any_span:
        cells.check_span(times)
    found = [table.mapped(column, times) for column in columns]
    for column, values in zip(columns, found, strict=True):
        ordered = any(dates[cell].ordered for cell in table.filled(column) if cell in dates)
        table.record(
            column, f"dates, {order}" if ordered else "dates" if clock.origin else "numbers", values, clock.show
        )
    return found, clock


@dataclass(frozen=True)
class _Cells:
    """Columns of times, which are read together. Each different cell is read once."""

    table: Table
    columns: Sequence[str]

    def first(self, cell: str) -> str:
        """Where a cell is first seen."""
        rows = [(row, name) for name in self.columns for row in np.flatnonzero(self.table.texts(name) == cell)[:1]]
        return self.table.place(*min(rows))

    def refuse(self, cells: set[str], problem: Callable[[str], str]) -> None:
        for column in self.columns:
            self.table.refuse_cells(column, cells, problem)

    def of_one_kind(self) -> tuple[dict[str, float], dict[str, Date]]:
        """The numbers and the dates. If there are both, the fewer are at fault."""
        numbers, dates, unread = dict[str, float](), dict[str, Date](), set[str]()
        for column in self.columns:
            numbers |= self.table.numerals(column, filled := self.table.filled(column))
            rest = [cell for cell in filled if cell not in numbers and cell not in dates]
            dates |= {cell: date for cell in rest if (date := read_date(cell))}
            unread |= (words := {cell for cell in rest if cell not in dates}) - self.table.placeholders(column, words)
        ranges = set(filter(is_range, unread))
        if not self.table.old_rules:
            ranges |= {cell for cell, date in dates.items() if date.open_ended}
        self.refuse(ranges, lambda cell: f"{cell!r} {RANGE}")
        self.refuse(
            unread, lambda cell: f"{cell!r} is not a time. Give a number, a date such as 2021-03-15, or a blank."
        )
        vast = {cell for cell, number in numbers.items() if abs(number) > LARGEST}
        self.refuse(vast, lambda cell: f"{cell!r} {TOO_LARGE}")
        numbers = {cell: number for cell, number in numbers.items() if cell not in vast}
        if not (numbers and dates):
            return numbers, dates
        odd, usual, kind = (numbers, dates, "number") if len(numbers) <= len(dates) else (dates, numbers, "date")
        unlike = f"unlike {next(iter(usual))!r} in {self.first(next(iter(usual)))}"
        self.refuse(set(odd), lambda cell: f"{cell!r} is a {kind}, {unlike}. Write all one way.")
        return ({}, dates) if odd is numbers else (numbers, {})

    def in_calendar(
        self, dates: dict[str, Date], stated: DateOrder | None
    ) -> tuple[dict[str, dt.datetime], DateOrder | None]:
        order, reason, doubt = choose_order(dates, stated)
        if doubt:
            report([f"{self.first(doubt.cell)}: {doubt.problem}"])
        moments = {cell: moment for cell, date in dates.items() if (moment := date.under(order))}
        how = f" when read {order}" + (f", as {reason!r} in {self.first(reason)} must be" if reason else "")
        self.refuse(
            dates.keys() - moments.keys(),
            lambda cell: f"{cell!r} is not a date in the calendar{how * dates[cell].ordered}. Correct it.",
        )
        if short := next((cell for cell in moments if dates[cell].short_year), None):
            self.table.note(f"years have two digits, and {short!r} was read as {in_words(moments[short])}.")
        if near_unix_origin(moments.values()):
            self.table.warn(
                f"the dates in {listing(self.columns)} are all in January 1970, as timestamps are when they are "
                "converted in the wrong unit. If they are wrong, convert them again."
            )
        if doubt:
            self.table.excuse(*self.columns)
        return moments, order

    def as_dates(self, numbers: dict[str, float], model_has_dates: bool) -> dict[str, dt.datetime]:
        """Numbers that all stand for dates: 20210315, or a spreadsheet's 44270 where the model gives a date."""
        moments: dict[str, dt.datetime] = {}
        serials = all(SERIALS[0] < number < SERIALS[1] for number in numbers.values())
        if all(map(compact_date, numbers)):
            moments = {cell: moment for cell in numbers if (moment := compact_date(cell))}
        elif serials and model_has_dates:
            moments = {
                cell: SPREADSHEET_ORIGIN + dt.timedelta(seconds=round(n * 86_400)) for cell, n in numbers.items()
            }
        elif serials:
            self.table.note("the times were read as numbers. If they are a spreadsheet's dates, format them as dates.")
        elif sum(bool(compact_date(cell)) for cell in numbers) > max(0.7 * len(numbers), 2):
            odd = {cell for cell in numbers if not compact_date(cell)}
            self.refuse(odd, lambda cell: f"{cell!r} is not a date like the others, such as 20210315. Correct it.")
        if not moments and (seeming := what_numbers_seem(numbers)):
            self.table.warn(
                f"the times in {listing(self.columns)}, such as {next(iter(numbers))!r}, look like {seeming}. They "
                "were read as plain numbers, so rates and periods are not in days. Write dates, such as 2021-03-15."
            )
        for cell in list(moments)[:1]:
            self.table.note(f"the times stand for dates, and {cell!r} was read as {in_words(moments[cell])}.")
        return moments

    def check_span(self, times: dict[str, float]) -> None:
        """A mistyped year is named here, before anything goes through the days between."""
        if times and max(times.values()) > MOST_DAYS:
            middle = sorted(times.values())[(len(times) - 1) // 2]
            far = {cell for cell, time in times.items() if abs(time - middle) > MOST_DAYS / 2}
            self.refuse(far, lambda cell: f"{cell!r} is {too_far(abs(times[cell] - middle))}")
