"""One date, however it is written."""

import datetime as dt
import re
from typing import Literal, NamedTuple

from epinfer.tables.spellings import folded

DateOrder = Literal["day-first", "month-first", "year-first"]
LONGEST = 80  # characters
PIVOT = 50  # a year of two digits is from 1950 to 2049
SPREADSHEET_ORIGIN = dt.datetime(1899, 12, 30)

# In English, French, German, Spanish, Portuguese, Italian and Dutch.
MONTH_NAMES = (
    "january janvier januar enero janeiro gennaio januari",
    "february février februar febrero fevereiro febbraio februari",
    "march mars märz marzo março maart mrz mrt",
    "april avril abril aprile",
    "may mai mayo maio maggio mei",
    "june juin juni junio junho giugno",
    "july juillet juli julio julho luglio",
    "august août agosto augustus",
    "september septembre septiembre setembro settembre",
    "october octobre oktober octubre outubro ottobre",
    "november novembre noviembre novembro",
    "december décembre dezember diciembre dezembro dicembre",
)
MONTHS = {
    name[:length]: month
    for month, names in enumerate(MONTH_NAMES, 1)
    for name in names.split()
    for length in range(3, len(name) + 1)
    if name[:length] != "jui"
}
WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
FILLERS = {"st", "nd", "rd", "th", "er", "of", "de", "at", "年", "月", "日", "년", "월", "일"}
FILLERS |= {day[:length] for day in WEEKDAYS for length in range(3, 10)}
QUOTES = "\"'\u2018\u2019\u201c\u201d "

ISO_DATE = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}")
TIME_OF_DAY = re.compile(
    r"[ t:](?P<hour>[0-9]{1,2})(?=[:h][0-9]| ?[ap])(?:[:h](?P<minute>[0-9]{2})(?::(?P<second>[0-9]{2}(?:\.[0-9]+)?))?)?"
    r" ?(?:(?P<half>[ap])\.?m\.?)? ?(?:z|utc|gmt)?(?:(?P<sign>[+-])(?P<hours>[0-9]{2}):?(?P<minutes>[0-9]{2})?)?$"
)
PART = re.compile(r"[0-9]+|[^\W\d]+|[^-/., ]")


class Date(NamedTuple):
    """What a text may mean. A reading that needs no order is under None."""

    readings: dict[DateOrder | None, dt.datetime]  # only those that are in the calendar
    ordered: bool = False  # whether it is all numbers, and does not begin with a full year
    short_year: bool = False

    def under(self, order: DateOrder | None) -> dt.datetime | None:
        return self.readings.get(order if self.ordered or order in self.readings else None)


def read_date(text: str) -> Date | None:
    """None if the text does not look like a date."""
    if moment := _iso(text):
        return Date({None: moment})
    if len(text) > LONGEST:
        return None
    plain, since_midnight = folded(text).strip(QUOTES), dt.timedelta()
    if time := TIME_OF_DAY.search(plain):
        plain, since_midnight = plain[: time.start()], _since_midnight(time)
    parts = [part for part in PART.findall(plain) if part not in FILLERS]
    numbers = [part for part in parts if part.isascii() and part.isdigit()]
    months = [str(MONTHS[part]) for part in parts if part in MONTHS]
    if len(parts) != 3 or len(numbers) + len(months) != 3 or len(months) > 1:
        return None
    layouts = _named_month(months[0], *numbers) if months else _layouts(*numbers)
    layouts = {order: (y, m, d) for order, (y, m, d) in layouts.items() if len(y) in (2, 4) and len(m + d) <= 4}
    readings = {order: moment for order, ymd in layouts.items() if (moment := _moment(*ymd, since_midnight))}
    return Date(readings, None not in layouts, all(len(number) < 4 for number in numbers)) if layouts else None


Layouts = dict[DateOrder | None, tuple[str, str, str]]  # the year, month and day


def _layouts(first: str, second: str, third: str) -> Layouts:
    if len(first) == 4:
        return {None: (first, second, third)}
    year_first: Layouts = {"year-first": (first, second, third)} if len(third) <= 2 else {}
    return {"day-first": (third, second, first), "month-first": (third, first, second), **year_first}


def _named_month(month: str, first: str, second: str) -> Layouts:
    if len(first) == 4:
        return {None: (first, month, second)}
    return {None: (second, month, first), "year-first": (first, month, second)}


def _since_midnight(time: re.Match[str]) -> dt.timedelta:
    """In UTC. A time that no clock shows gives more than any date can take."""
    hour, minute, second = (float(time[part] or 0) for part in ("hour", "minute", "second"))
    if max(minute, second) >= 60 or (hour > 12 if time["half"] else (hour, minute, second) > (24, 0, 0)):
        return dt.timedelta.max
    if time["half"]:
        hour = hour % 12 + 12 * (time["half"] == "p")
    zone = dt.timedelta(hours=int(time["hours"] or 0), minutes=int(time["minutes"] or 0))
    return dt.timedelta(hours=hour, minutes=minute, seconds=second) + (zone if time["sign"] == "-" else -zone)


def _moment(year: str, month: str, day: str, since_midnight: dt.timedelta) -> dt.datetime | None:
    century = 0 if len(year) == 4 else 2000 if int(year) < PIVOT else 1900
    try:
        return dt.datetime(century + int(year), int(month), int(day)) + since_midnight
    except (ValueError, OverflowError):
        return None


def _iso(text: str) -> dt.datetime | None:
    try:
        moment = dt.datetime.fromisoformat(text) if ISO_DATE.match(text) else None
        return moment.astimezone(dt.UTC).replace(tzinfo=None) if moment and moment.tzinfo else moment
    except (ValueError, OverflowError):
        return None


def compact_date(text: str) -> dt.datetime | None:
    """A date such as 20210315."""
    match = re.fullmatch(r"((?:1[89]|20)[0-9]{2})([0-9]{2})([0-9]{2})(?:\.0)?", text)
    return _moment(match[1], match[2], match[3], dt.timedelta()) if match else None


def in_words(moment: dt.datetime) -> str:
    """Whatever the locale."""
    return f"{moment.day:02} {MONTH_NAMES[moment.month - 1].split()[0].title()} {moment.year}"
