"""From the rows of a table of counts to series: what time each row covers, and what a missing row is taken for."""

import datetime as dt
import math
import re
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from epinfer.arrays import Bools, Floats, Ints
from epinfer.errors import InputError, counted, faultless, located
from epinfer.observations.counts_table import CountsTable, Level
from epinfer.observations.window import Window
from epinfer.spec.distributions import Distribution
from epinfer.spec.families import Family
from epinfer.tables.numerals import TWO_WAY
from epinfer.tables.roles import MOST_COUNT
from epinfer.tables.spellings import folded
from epinfer.tables.weeks import IN_WORDS, WEEK, as_day, last_day

DIGITS = 9  # to which times that are worked out are rounded, so that they meet those that are written
MOST_ROWS = 100_000  # that are made up for one series
FEWEST_RISING = 4
BOUND = re.compile(r"[<>\u2264\u2265]=? ?[0-9]")  # as where small counts are suppressed
OF_A_BEGINNING = re.compile(r"start|begin|commenc|w/c|week.?of")


@dataclass(frozen=True)
class Record:
    """The counts of one level of a section, and where each is written."""

    source: CountsTable
    level: Level
    time: Floats  # rising: when each is taken
    value: Floats  # of entries, even where the table has running totals. NaN where it was not counted.
    row: Ints  # in the source's table, or -1 for one that stands for a gap or for the rows of a line list

    def select(self, keep: Bools | Ints | slice) -> "Record":
        return replace(self, time=self.time[keep], value=self.value[keep], row=self.row[keep])

    def with_rows(self, time: Floats, value: Floats) -> "Record":
        parts = np.append(self.time, time), np.append(self.value, value), np.append(self.row, np.full(len(time), -1))
        return Record(self.source, self.level, *parts).select(np.argsort(parts[0], kind="stable"))

    def cell(self, at: int, window: Window) -> str:
        table, column = self.source.table, self.level.column
        if self.row[at] >= 0:
            return table.place(self.row[at], column if column and table.knows(column) else None)
        return f"{table.name}, the count{self.level.whose} up to {window.clock.show(self.time[at] - window.resolution)}"


class Timed(NamedTuple):
    """A section's table, on the clock."""

    source: CountsTable
    window: Window
    taken: Floats  # by row: its time with the resolution added, or the end of its week
    first: float  # a row that is taken at this time or before is earlier than `counted_from`
    day_end: float  # from the time of a day to the moment when a count of that day is taken

    def show(self, taken: float) -> str:
        return self.window.clock.show(taken - self.window.resolution)

    def week_ends(self, times: Floats) -> Floats:
        """When a count is taken of the week that holds each time."""
        origin, weeks = self.window.clock.origin, self.source.weeks
        assert origin
        assert weeks
        first = (last_day(origin.date(), weeks) - origin.date()) / dt.timedelta(1)
        return np.asarray(first + WEEK * np.ceil((np.floor(times) - first) / WEEK) + self.day_end)


def on_the_clock(source: CountsTable, times: Floats, window: Window, discrete: bool) -> Timed:
    """`times` are as they are written, or the last days of weeks."""
    table, key, keys = source.table, source.key, source.keys
    first = -math.inf
    if keys.counted_from is not None:
        with located(f"{source.place} counted_from"):
            first = window.clock.read(as_day(keys.counted_from, source.weeks or "iso", WEEK - 1)) - discrete
    taken = np.round(times + window.resolution, DIGITS) if window.resolution else times
    timed = Timed(source, window, taken, first, float(not discrete))
    if not source.weeks:
        _warn_of_beginnings(timed)
        return timed
    if not window.clock.origin:
        raise InputError(
            f"{key.place}: with `weeks`, the times are dates or weeks such as 2024-W07, and these are numbers. "
            "Remove `weeks`, and use every = 7."
        )
    names_weeks = key.table is not table
    if names_weeks:
        table.record(key.text, f"{IN_WORDS[source.weeks]}; their last days", times, window.clock.show)
    return timed._replace(taken=timed.week_ends(times)) if names_weeks or not keys.line_list else timed


def _warn_of_beginnings(timed: Timed) -> None:
    source, column = timed.source, timed.source.key.column
    if source.keys.line_list or not (column and timed.window.clock.origin and OF_A_BEGINNING.search(folded(column))):
        return
    if not (np.diff(np.unique(timed.taken)) <= 1).any():
        source.table.warn(
            f"a row counts up to its time, but {column!r} may be when its period begins. If so, in {source.place} "
            f'set weeks = "iso" or "us", or give the last day, as in time = "`{column}` + 6".'
        )


def read_records(timed: Timed, law: Distribution | None, simulating: bool) -> list[Record]:
    """With the rows after the end of observation too."""
    source, keys, table = timed.source, timed.source.keys, timed.source.table
    values = {level.column: _values(source, level.column, law, simulating) for level in source.levels}
    filled = ~np.isnan(list(values.values())).all(axis=0)
    table.refuse(
        np.isnan(timed.taken) & filled,
        lambda row: f"{source.key.cell(row)} is blank, but the row has a count. Give its time, or remove the row.",
        *source.key.columns,
    )
    records = []
    for level in source.levels:
        rows = level.rows[~np.isnan(timed.taken[level.rows])]
        rows = rows[np.argsort(timed.taken[rows], kind="stable")]
        records.append(
            _without_repeats(Record(source, level, timed.taken[rows], values[level.column][rows], rows), timed)
        )
    for record in (record for record in records if len(record.row) and np.isnan(record.value).all() and not simulating):
        level = record.level
        table.warn(f"the column {level.column!r} has no values{level.whose}, which is taken as not counted, not as 0.")
    if keys.cumulative and not simulating:
        records = [_differences(record, timed) for record in records]
    elif keys.entering and keys.cumulative is None:
        _warn_if_only_rising(records)
    step = _step(records, timed) if faultless() else None
    records = [_from_the_start(record, timed) for record in records]
    return records if step is None or keys.cumulative else _with_gaps(records, timed, step)


def _values(source: CountsTable, column: str | None, law: Distribution | None, simulating: bool) -> Floats:
    table = source.table
    if simulating or column is None:
        return np.full(len(table), np.nan)
    table.refuse_cells(
        column,
        set(filter(BOUND.match, table.filled(column))),
        lambda cell: (
            f"{cell!r} is only a bound. Give the count. Or to take it as not counted, which overstates the small "
            f'counts, set missing = ["{cell}"] under [data].'
        ),
    )
    values, cells = table.numbers(column), table.texts(column)

    def refuse(rows: Bools, problem: str) -> None:
        table.refuse(rows, lambda row: f"{table.place(row, column)}: {cells[row]!r} {problem}", column)

    if law is None or law.family != Family.NORMAL:
        refuse(
            values < 0,
            "is negative. If it corrects an earlier count, correct that one instead. If it was not counted, clear it, "
            "or list it in `missing` under [data].",
        )
    if law is None or law.family.whole:
        pointed = {cell for cell in table.filled(column) if "." in cell}
        if len(pointed) < len(table.filled(column)) and all(map(TWO_WAY.fullmatch, pointed)):
            refuse(
                table.among(column, pointed) & (values < 1000),
                'is not written as a whole number. If the point marks thousands, set decimal = "," under [data].',
            )
        refuse(
            values % 1 > 0,
            "is not a whole number. Give the number of people, and not a rate or an average. For a measurement, use "
            'a law such as "Normal(mean=count, sd=error)".',
        )
    refuse(np.abs(values) > MOST_COUNT, "is too large for a count. Correct it.")
    return np.where(table.at_fault(column), np.nan, values)


def _without_repeats(record: Record, timed: Timed) -> Record:
    source, table = record.source, record.source.table
    again = np.flatnonzero(np.diff(record.time) == 0) + 1
    earlier = dict(zip(record.row[again].tolist(), record.row[again - 1].tolist(), strict=True))
    whose = record.level.whose
    what = "the week that ends on " * bool(source.weeks)
    fix = "Keep one row for each time, or add them up."
    if table.has("year") and not source.keys.year and not timed.window.clock.origin:
        fix += f' If they are weeks of different years, add year = "year" and `weeks` to {source.place}.'
    elif not source.keys.by:
        fix += f' If they are of different regions, add by = "COLUMN" or `where` to {source.place}.'
    table.refuse(
        record.row[again],
        lambda row: (
            f"{source.key.cell(row)}: {what}{timed.show(timed.taken[row])} is given twice{whose}, here and in row "
            f"{table.rows[earlier[row]]}. {fix}"
        ),
        *source.key.columns,
    )
    return record.select(~np.isin(np.arange(len(record.time)), again))


def _differences(record: Record, timed: Timed) -> Record:
    """A blank total is passed over, as the next one includes its time."""
    table, column = record.source.table, record.level.column or ""
    record = record.select(~np.isnan(record.value))
    entries, cells = np.diff(record.value, prepend=0), table.texts(column)
    falls = np.flatnonzero(entries[1:] < 0) + 1
    earlier = dict(zip(record.row[falls].tolist(), record.row[falls - 1].tolist(), strict=True))
    table.refuse(
        record.row[falls],
        lambda row: (
            f"{table.place(row, column)}: the total falls to {cells[row]}, from {cells[earlier[row]]} in row "
            f"{table.rows[earlier[row]]}. Correct or clear the one that is wrong. If these are not running totals, "
            f"remove `cumulative` from {record.source.place}."
        ),
        column,
    )
    if len(entries) and record.time[0] == timed.window.start:
        if entries[0]:
            table.note(f"the total in row {table.rows[record.row[0]]} is that at the start, so only its rises count.")
        entries[0] = np.nan
    return replace(record, value=entries)


def _warn_if_only_rising(records: list[Record]) -> None:
    for record in records:
        values = record.value[~np.isnan(record.value)]
        steps = np.diff(values)
        if len(values) >= FEWEST_RISING and (steps >= 0).all() and np.count_nonzero(steps) >= FEWEST_RISING - 1:
            record.source.table.warn(
                f"the counts in column {record.level.column!r} only ever rise, and were taken as new cases. If they "
                f"are running totals, set cumulative = true in {record.source.place}. If not, set it to false."
            )


def is_before_counting(timed: Timed, taken: Floats) -> Bools:
    """Whether a row's own time is before `counted_from`."""
    is_moment = timed.day_end and not timed.window.resolution and not timed.source.weeks
    return taken < timed.first if is_moment else taken <= timed.first


def refuse_early_rows(timed: Timed, rows: Ints) -> None:
    source, show = timed.source, timed.window.clock.show
    start = timed.window.start
    source.table.refuse(
        rows,
        lambda row: (
            f"{source.key.cell(row)}: {timed.show(timed.taken[row])} is "
            f"{'before' if timed.taken[row] < start else 'not after'} observed_from, {show(start)}. Move that "
            f"earlier, or leave out the first rows with `counted_from` in {source.place}."
        ),
        *source.key.columns,
    )


def _from_the_start(record: Record, timed: Timed) -> Record:
    early, start = is_before_counting(timed, record.time), timed.window.start
    record = replace(record, value=np.where(early, np.nan, record.value))
    refuse_early_rows(timed, record.row[(record.time < start) & ~np.isnan(record.value)])
    kept = np.flatnonzero(record.time >= start)
    if record.source.keys.entering and len(kept) and record.value[kept[0]] > 0:
        at, every = kept[0], None if record.source.keys.cumulative else record.source.every
        begins = record.time[at] - every if every else record.time[at - 1] if at else start
        if round(begins, DIGITS) < start < record.time[at]:
            record.source.table.warn(
                f"the time that row {record.source.table.rows[record.row[at]]} covers begins before observed_from, but "
                "all its count was taken as since then. "
                f"Move observed_from to {timed.window.clock.show(begins)} or earlier."
            )
    record, keys = record.select(kept), record.source.keys
    has_no_beginning = keys.entering and not (keys.cumulative or record.source.every or early.any())
    if has_no_beginning and len(kept) and start < timed.first < record.time[0]:
        return record.with_rows(np.array([timed.first]), np.array([np.nan]))
    return record


def _step(records: list[Record], timed: Timed) -> float | None:
    """The length of time that a row stands for: as it is given, or else that between most rows, if they are regular."""
    source = timed.source
    if source.every:
        for record in records:
            close = np.flatnonzero(np.diff(record.time) < source.every * (1 - 1e-6))
            for at in close[:1]:
                raise InputError(
                    f"{source.key.cell(record.row[at + 1])}: it is less than `every`, {source.every:g}, after row "
                    f"{source.table.rows[record.row[at]]}. Correct the time, or `every` in {source.place}."
                )
        return source.every
    steps = np.round(np.concatenate([[], *(np.diff(record.time) for record in records)]), DIGITS)
    lengths, counts = np.unique(steps, return_counts=True)
    usual = float(lengths[counts.argmax()]) if len(steps) and 2 * counts.max() >= len(steps) else None
    fills_gaps = source.keys.gaps == "zero" or (source.keys.gaps == "blank" and source.keys.entering)
    if fills_gaps and (usual is None or usual > lengths[0]):
        raise InputError(
            f"{source.place} gaps: the rows of {source.table.name} are not evenly spaced, so they do not show what "
            "is missing. Add the length of time that each stands for, as in every = 1."
        )
    return usual


def grid(first: float, step: float, count: float, timed: Timed) -> Floats:
    """So many times after the first."""
    if count > MOST_ROWS:
        raise InputError(
            f"{timed.source.place}: at steps of {abs(step):g} there would be over {MOST_ROWS:,} counts. Check `every`, "
            "observed_from, and the first and last times."
        )
    return np.round(first + step * np.arange(1, math.floor(count) + 1, dtype=np.float64), DIGITS)


def _with_gaps(records: list[Record], timed: Timed, step: float) -> list[Record]:
    source, keys, start = timed.source, timed.source.keys, timed.window.start
    meaning = keys.gaps or ("blank" if source.every or keys.inside else "next")
    last = max((record.time[-1] for record in records if len(record.time)), default=start)
    filled, gaps = [], []
    for record in records:
        lengths = np.diff(record.time, prepend=start) / step
        long = np.flatnonzero(lengths > (1.5 if meaning == "next" else 1 + 1e-6))
        said = long[~np.isnan(record.value[long]) & ((long > 0) | (meaning == "next"))]
        gaps += [(record, int(at)) for at in said if record.time[at] <= timed.window.end]
        if meaning == "blank" and keys.entering:
            record = record.with_rows(np.round(record.time[long] - step, DIGITS), np.full(len(long), np.nan))
        elif meaning == "zero":
            parts = [grid(record.time[at], -step, lengths[at] - 1e-6, timed) for at in long]
            end = record.time[-1] if len(record.time) else start
            times = np.concatenate([*parts, grid(last + step, -step, (last - end) / step + 1 - 1e-6, timed)])
            record = record.with_rows(times, np.where(is_before_counting(timed, times), np.nan, 0.0))
        filled.append(record)
    if gaps and keys.gaps is None:
        _tell_of_gaps(gaps, timed, step, meaning)
    return filled


def _tell_of_gaps(gaps: list[tuple[Record, int]], timed: Timed, step: float, meaning: str) -> None:
    (record, at), source = gaps[0], timed.source
    row, whose = source.table.rows[record.row[at]], record.level.whose
    since = timed.show(record.time[at - 1]) if at else "observed_from"
    more = f", and {counted(len(gaps) - 1, 'more gap')}" * (len(gaps) > 1)
    found = (
        f"rows are {step:g} apart, but there is none{whose} between {since} and {timed.show(record.time[at])}{more}."
    )
    if not source.keys.entering:
        source.table.note(f'{found} A gap was taken as not counted. If it means 0, set gaps = "zero".')
        return
    taken = f"The row after a gap, such as row {row}, was taken to include it."
    source.table.warn(
        f"{found} {taken if meaning == 'next' else 'A gap was taken as not counted.'} In {source.place}, set gaps = "
        '"blank" if it was not counted, "zero" if it had no cases, or "next" if the next row includes it.'
    )
