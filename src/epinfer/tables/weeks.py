"""Epidemiological weeks. Week 1 of a year is the first with four days in it, and so holds 4 January."""

import datetime as dt
import re
from dataclasses import replace
from typing import Literal

import numpy as np

from epinfer.errors import InputError
from epinfer.tables.numerals import as_number
from epinfer.tables.spellings import folded
from epinfer.tables.table import Table

Weeks = Literal["iso", "us"]
WEEK = 7
FIRST_DAY = {"iso": 0, "us": 6}  # as `date.weekday` numbers them
IN_WORDS = {"iso": "ISO weeks, Monday to Sunday", "us": "US (MMWR) weeks, Sunday to Saturday"}

MARK = r"(?:w|wk|week|ew|epi ?week|cw|kw|s|se|sem|semaine|semana)\.? ?"
YEAR, NUMBER, PARTING = r"(?P<year>(?:1[89]|2[01])[0-9]{2})", r"(?P<week>[0-9]{1,2})", r"[-_/., ]{0,2}"
MARKED = [re.compile(YEAR + PARTING + MARK + NUMBER), re.compile(MARK + NUMBER + r"[-_/., ]{1,2}" + YEAR)]
# These might be months, so they are weeks only where the model file says that there are weeks.
BARE = [
    re.compile(YEAR + r"[-_/ ]" + NUMBER),
    re.compile(YEAR + r"(?P<week>[0-9]{2})(?:\.0)?"),
    re.compile(NUMBER + r"[-_/ ]" + YEAR),
]
ALONE = re.compile(f"(?:{MARK})?{NUMBER}(?:[.,]0)?")


def year_and_week(cell: str, bare: bool = False) -> tuple[int, int] | None:
    """Of a cell such as `2024-W07`, or if `bare`, also `2024-07` or `202407`."""
    for pattern in MARKED + BARE * bare:
        if found := pattern.fullmatch(folded(cell)):
            return int(found["year"]), int(found["week"])
    return None


def holds_weeks(table: Table, column: str, bare: bool) -> bool:
    """Whether most of its cells are a year and a week."""
    cells = table.filled(column)
    return 2 * sum(bool(year_and_week(cell, bare)) for cell in cells) > len(cells)


def last_day(day: dt.date, weeks: Weeks) -> dt.date:
    """That of the week which holds this day."""
    return day + dt.timedelta((FIRST_DAY[weeks] - 1 - day.weekday()) % WEEK)


def week_ending(year: int, week: int, weeks: Weeks) -> dt.date:
    return last_day(dt.date(year, 1, 4), weeks) + dt.timedelta(weeks=week - 1)


def week_of(day: dt.date, weeks: Weeks) -> tuple[int, int]:
    """The year and number of the week that holds this day."""
    middle = last_day(day, weeks) - dt.timedelta(3)
    return middle.year, (middle.timetuple().tm_yday - 1) // WEEK + 1


def as_day(setting: object, weeks: Weeks, days_earlier: int = 0) -> object:
    """A setting such as `2024-W07` as the last day of that week, or one so much earlier. Any other stays as it is."""
    if not year_and_week(str(setting)):
        return setting
    if isinstance(day := _day_or_problem("", str(setting), None, weeks), str):
        raise InputError(day)
    return day - dt.timedelta(days_earlier)


def with_last_days(table: Table, column: str, year: str | None, weeks: Weeks) -> Table:
    """The table with the last day of each row's week in place of the week. `year` is a column, if it has its own."""
    cells = table.texts(column)
    years = table.texts(year) if year else [""] * len(table)
    days, problems = dict[tuple[str, str], str](), dict[tuple[str, str], str]()
    for pair in set(zip(years, cells, strict=True)):
        days[pair] = ""
        if pair[1].casefold() not in table.missing:
            found = _day_or_problem(*pair, year, weeks)
            (problems if isinstance(found, str) else days)[pair] = str(found)
    pairs = list(zip(years, cells, strict=True))
    faulty = np.array([pair in problems for pair in pairs], np.bool_)
    table.refuse(faulty, lambda row: f"{table.place(row, column)}: {problems[pairs[row]]}", column)
    dated = table.cells.copy()
    dated[:, table.position(column)] = [days[pair] for pair in pairs]
    return replace(table, cells=dated)


def _day_or_problem(of_year: str, cell: str, year_column: str | None, weeks: Weeks) -> dt.date | str:
    found = year_and_week(cell, bare=True)
    if year_column and not found:
        year, alone = as_number(of_year), ALONE.fullmatch(folded(cell))
        if not alone:
            return f"{cell!r} is not the number of a week. Give one from 1 to 53."
        if year is None or year % 1 or not 1800 <= year < 2200:
            shown = repr(of_year) if of_year else "blank"
            return f"its year, in column {year_column!r}, is {shown}. Give one such as 2024."
        found = int(year), int(alone["week"])
    if not found:
        return f"{cell!r} is not a week like the others. Write one such as 2024-W07."
    day = week_ending(*found, weeks)
    if week_of(day, weeks) == found:
        return day
    most = week_of(week_ending(found[0] + 1, 0, weeks), weeks)[1]
    other: Weeks = "us" if weeks == "iso" else "iso"
    in_other = week_of(week_ending(*found, other), other) == found
    fix = f'If these are {IN_WORDS[other]}, set weeks = "{other}".' if in_other else "Correct it."
    return f"{found[0]} has no week {found[1]}, as its {weeks.upper()} weeks run from 1 to {most}. {fix}"
