"""The clock of a `counts` model, and the window of its observation."""

import datetime as dt
import math
from collections.abc import Sequence

import numpy as np

from epinfer.errors import InputError, faultless, located
from epinfer.observations.counts_table import CountsTable
from epinfer.observations.window import Window
from epinfer.spec.model_file import ModelFile
from epinfer.studies.counts.keys import CountsKeys
from epinfer.tables.outliers import warn_of_far_times
from epinfer.tables.spellings import folded
from epinfer.tables.time_keys import TimeKey, Timetable, check_whole_days, read_timetable
from epinfer.tables.times import any_moment, read_setting
from epinfer.tables.weeks import ALONE, WEEK, as_day


def read_timing(
    file: ModelFile, keys: CountsKeys, sources: Sequence[CountsTable], calendar: TimeKey | None, until: object
) -> tuple[Timetable, Window]:
    """`until` is the flag, which takes the place of `observed_until`."""
    data = keys.data
    start_place, end_place = file.place("data", "observed_from"), file.place("data", "observed_until")
    end_place, until = (end_place, data.observed_until) if until is None else ("--until", until)
    weeks = next((source.weeks for source in sources if source.weeks), None) or "iso"
    with located(start_place):
        begins = as_day(data.observed_from, weeks, WEEK - 1 + keys.discrete)
        fallback = any_moment(begins, data.date_order)
    for source in sources:
        _refuse_weeks_without_years(source, isinstance(fallback, dt.datetime))
    time_keys = [source.key for source in sources] + ([calendar] if calendar else [])
    timetable = read_timetable(time_keys, data.date_order, fallback)
    clock = timetable.clock
    for source in sources if clock.origin and (keys.discrete or data.resolution is None) else ():
        if source.keys.line_list and not (source.every or 1) % 1:  # whole days are counted
            timetable.times[source.key] = np.floor(timetable.times[source.key])
    start = read_setting(start_place, begins, clock)
    with located(end_place):
        until = as_day(until, weeks)
    end = read_setting(end_place, until, clock)
    assert start is not None
    if keys.discrete:
        check_whole_days(timetable, {start_place: start} | ({} if end is None else {end_place: end}))
    resolution = _resolution(file, keys, timetable, sources)
    if end is not None and end + resolution <= start:
        raise InputError(f"{end_place}: {clock.show(end)} is not after observed_from. Correct one of them.")
    for table, columns in timetable.written if faultless() else ():
        for column, times in columns.items():
            warn_of_far_times(table, {column: times}, bool(clock.origin), None)
    last = math.inf if end is None else end
    return timetable, Window(clock, start, last, last, resolution, data.hide_later_rows)


def _refuse_weeks_without_years(source: CountsTable, has_dates: bool) -> None:
    table, column = source.key.table, source.key.column
    if not (column and (source.weeks or (has_dates and "week" in folded(column)))):
        return
    if (cells := table.filled(column)) and all(ALONE.fullmatch(folded(cell)) for cell in cells):
        raise InputError(
            f"{source.key.place}: these are the numbers of weeks, with no years. Name the column of those, as in "
            'year = "COLUMN", with weeks = "iso" or "us". Or to have a week as the unit of time, give no `weeks`, and '
            "a number as observed_from."
        )


def _resolution(file: ModelFile, keys: CountsKeys, timetable: Timetable, sources: Sequence[CountsTable]) -> float:
    stated = keys.data.resolution
    if keys.discrete:
        if stated not in (None, 0, 1):
            raise InputError(
                f"{file.place('data', 'resolution')}: this is for continuous time. Remove it, and if a row counts up "
                'to a later day than its own, add the days to `time`, as in time = "day + 6".'
            )
        return 0.0
    if stated is not None:
        return float(stated)
    times = np.concatenate([timetable.times[source.key] for source in sources])
    return 1.0 if timetable.clock.origin and not (times % 1 > 0).any() else 0.0
