"""One date, however it is written."""

import datetime as dt
import re
from typing import Literal, NamedTuple

from epinfer.tables.spellings import folded, unaccented

DateOrder = Literal["day-first", "month-first", "year-first"]
LONGEST = 80  # characters
PIVOT = 50  # a year of two digits is from 1950 to 2049
SPREADSHEET_ORIGIN = dt.datetime(1899, 12, 30)

# In English, French, German, Spanish, Portuguese, Italian and Dutch.
MONTH_NAMES = (
    "january janvier januar jänner enero janeiro gennaio januari",
    "february février februar feber febrero fevereiro febbraio februari",
    "march mars märz maerz marzo março maart mrz mrt",
    "april avril abril aprile",
    "may mai mayo maio maggio mei",
    "june juin juni junio junho giugno",
    "july juillet juli julio julho luglio",
    "august août agosto augustus",
    "september septembre septiembre setiembre setembro settembre",
    "october octobre oktober octubre outubro ottobre",
    "november novembre noviembre novembro",
    "december décembre dezember diciembre dezembro dicembre",
)
MONTHS = {
    unaccented(name)[:length]: month
    for month, names in enumerate(MONTH_NAMES, 1)
    for name in names.split()
    for length in range(3, len(name) + 1)
    if name[:length] != "jui"
}
WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
FILLERS = {"st", "nd", "rd", "th", "er", "of", "de", "del", "at", "º", "°", "年", "月", "日", "년", "월", "일"}
FILLERS |= {day[:length] for day in WEEKDAYS for length in range(3, 10)}
QUOTES = "\"'\u2018\u2019\u201c\u201d "

ISO_DATE = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}(?=$|[Tt _])")
ZONE = r"(?P<sign>[+-])(?P<hours>[0-9]{2}|[0-9](?![0-9])):?(?P<minutes>[0-9]{2})?"
ZONED_DAY = re.compile(r"([0-9]{4}-[0-9]{2}-[0-9]{2}) ?(z|[+-][0-9]{2}:[0-9]{2}|\+[0-9]{2}(?:[0-9]{2})?)")
OPEN_END = re.compile(r"^(?:[-/]|\.\.|de )|(?:[-/]|\.\.)$")  # as in -15.03.2021 for "by then"
TIME_OF_DAY = re.compile(
    r"[ t:](?P<hour>[0-9]{1,2})(?=[:h][0-9]| ?[ap])(?:[:h](?P<minute>[0-9]{2})(?::(?P<second>[0-9]{2}(?:\.[0-9]+)?))?)?"
    r" ?(?:(?P<half>[ap])\.?m\.?)? ?(?P<utc>z|utc|gmt)?(?:" + ZONE + ")?$"
)
RANGE_MARK = re.compile(
    r"[<>=~\u2010-\u2015\u2026\u2264\u2265]| - |^-|-$|\.\.|\b(?:before|after|by|from|since|until|to|between|avant"
    r"|apr[eè]s|depuis|vor|nach|bis|ab|seit|antes|despu[eé]s|depois|desde|hasta|at[eé]|prima|dopo|entro|voor|na|tot)\b"
)
PART = re.compile(r"[0-9]+|[^\W\d]+|[^-/., ]")


class Date(NamedTuple):
    """What a text may mean. A reading that needs no order is under None. Times of day are as written."""

    readings: dict[DateOrder | None, dt.datetime]  # only those that are in the calendar
    ordered: bool = False  # whether it is all numbers, and does not begin with a full year
    short_year: bool = False
    timed: bool = False  # whether a time of day is written
    offset: dt.timedelta | None = None  # from UTC, if one is written
    open_ended: bool = False  # whether a mark beside it makes it one end of a range

    def under(self, order: DateOrder | None) -> dt.datetime | None:
        return self.readings.get(order if self.ordered or order in self.readings else None)


def read_date(text: str) -> Date | None:
    """None if the text does not look like a date."""
    if moment := _iso(text):
        return Date({None: moment.replace(tzinfo=None)}, timed=len(text) > 10, offset=moment.utcoffset())
    if len(text) > LONGEST:
        return None
    plain, since_midnight = folded(text).strip(QUOTES), dt.timedelta()
    open_ended = bool(OPEN_END.search(plain))
    if zoned := ZONED_DAY.fullmatch(plain):
        plain = f"{zoned[1]} 00:00{zoned[2]}"
    if time := TIME_OF_DAY.search(plain):
        plain, since_midnight = plain[: time.start()], _since_midnight(time)
    parts = [part for part in PART.findall(plain) if part not in FILLERS]
    numbers = [part for part in parts if part.isascii() and part.isdigit()]
    months = [str(MONTHS[part]) for part in map(unaccented, parts) if part in MONTHS]
    if len(parts) != 3 or len(numbers) + len(months) != 3 or len(months) > 1:
        return None
    layouts = _named_month(months[0], *numbers) if months else _layouts(*numbers)
    layouts = {order: (y, m, d) for order, (y, m, d) in layouts.items() if len(y) in (2, 4) and len(m + d) <= 4}
    readings = {order: moment for order, ymd in layouts.items() if (moment := _moment(*ymd, since_midnight))}
    if not layouts:
        return None
    short_year = all(len(number) < 4 for number in numbers)
    return Date(readings, None not in layouts, short_year, bool(time and not zoned), _offset(time), open_ended)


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
    """A time that no clock shows gives more than any date can take."""
    hour, minute, second = (float(time[part] or 0) for part in ("hour", "minute", "second"))
    if max(minute, second) >= 60 or (hour > 12 if time["half"] else (hour, minute, second) > (24, 0, 0)):
        return dt.timedelta.max
    if time["half"]:
        hour = hour % 12 + 12 * (time["half"] == "p")
    return dt.timedelta(hours=hour, minutes=minute, seconds=second)


def _offset(time: re.Match[str] | None) -> dt.timedelta | None:
    if not time or not (time["utc"] or time["sign"]):
        return None
    size = dt.timedelta(hours=int(time["hours"] or 0), minutes=int(time["minutes"] or 0))
    return -size if time["sign"] == "-" else size


def _moment(year: str, month: str, day: str, since_midnight: dt.timedelta) -> dt.datetime | None:
    century = 0 if len(year) == 4 else 2000 if int(year) < PIVOT else 1900
    try:
        return dt.datetime(century + int(year), int(month), int(day)) + since_midnight
    except (ValueError, OverflowError):
        return None


def _iso(text: str) -> dt.datetime | None:
    try:
        return dt.datetime.fromisoformat(text) if ISO_DATE.match(text) else None
    except (ValueError, OverflowError):
        return None


def is_range(text: str) -> bool:
    """Whether a text that is no date has one in it, with a sign or word for before or after, or another date."""
    pieces = RANGE_MARK.split(folded(text)) if len(text) <= LONGEST else []
    return len(pieces) > 1 and any(read_date(piece) or compact_date(piece.strip()) for piece in pieces)


def compact_date(text: str) -> dt.datetime | None:
    """A date such as 20210315."""
    match = re.fullmatch(r"((?:1[89]|20)[0-9]{2})([0-9]{2})([0-9]{2})(?:\.0)?", text)
    return _moment(match[1], match[2], match[3], dt.timedelta()) if match else None


def in_words(moment: dt.datetime) -> str:
    """Whatever the locale."""
    return f"{moment.day:02} {MONTH_NAMES[moment.month - 1].split()[0].title()} {moment.year}"
