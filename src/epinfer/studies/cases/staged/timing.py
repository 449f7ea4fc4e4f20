"""The clock of a model with stages, and the window of its observation."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from epinfer.errors import InputError, located
from epinfer.observations.window import Window
from epinfer.spec.model_file import ModelFile
from epinfer.studies.cases.staged.keys import StagedKeys
from epinfer.tables.clock_times import warn_of_whole_days
from epinfer.tables.outliers import warn_of_far_times
from epinfer.tables.time_keys import TimeKey, Timetable, check_whole_days, read_timetable
from epinfer.tables.times import any_moment, read_setting

THE_END = "the end"  # as `recorded_until`: the tables tell of an outbreak that has run its course


def read_timing(
    file: ModelFile, keys: StagedKeys, time_keys: Sequence[TimeKey], others: Sequence[TimeKey], until: object
) -> tuple[Timetable, Window]:
    """`time_keys` are those of observations. `until` is the flag, which takes the place of `observed_until`."""
    data = keys.data
    settings = {file.place("data", key): getattr(data, key) for key in ("observed_from", "observed_until")}
    settings["--until"] = until
    stated = [(place, setting) for place, setting in settings.items() if setting is not None]
    stated += [(key.place, key.text) for key in time_keys if not key.columns]
    with located(stated[0][0] if stated else ""):
        fallback = any_moment(stated[0][1], data.date_order) if stated else 0.0
    timetable = read_timetable([*time_keys, *others], data.date_order, fallback)
    clock = timetable.clock
    times = {place: read_setting(place, setting, clock) for place, setting in settings.items()}
    start, own_end, flag = times.values()
    end = own_end if flag is None else flag
    if start is not None and end is not None and start >= end:
        place = list(settings)[1 if flag is None else 2]
        raise InputError(f"{place}: {clock.show(end)} is not after observed_from. Correct one of them.")
    given = {place: time for place, time in times.items() if time is not None}
    if keys.discrete:
        check_whole_days(timetable, given)
    _warn_of_times(timetable)
    last = math.inf if end is None else end
    resolution = _resolution(file, keys, timetable, time_keys, given)
    window = Window(clock, -math.inf if start is None else start, last, last, resolution, data.hide_later_rows)
    return timetable, replace(window, recorded_until=max(last, _recorded_until(file, keys, window, own_end)))


def _recorded_until(file: ModelFile, keys: StagedKeys, window: Window, own_end: float | None) -> float:
    """Left out, it is the end that the file gives. If it gives none, --until replays an outbreak that is over, unless
    the model is of one that never ends."""
    setting = keys.data.recorded_until
    if str(setting).strip().casefold() == THE_END:
        return math.inf
    if setting is not None:
        return read_setting(file.place("data", "recorded_until"), setting, window.clock) or 0.0
    if own_end is not None:
        return own_end
    stages = keys.stages.values()
    reinfects = any("susceptible" in stage.branches for stage in stages)
    lasts = any(stage.infectiousness and stage.period is None and stage.profile is None for stage in stages)
    lasts = lasts and not keys.data.removal
    return window.until if keys.model.background is not None or reinfects or lasts else math.inf


def with_recorded_until(file: ModelFile, window: Window) -> ModelFile:
    """A stored run has --until as its `observed_until`, so its file must say that the tables go on beyond that."""
    if not window.is_replay:
        return file
    last = window.recorded_until
    setting = THE_END if last == math.inf else window.clock.show(last, exactly=True)
    return replace(file, data=file.data | {"recorded_until": setting})


def _resolution(
    file: ModelFile, keys: StagedKeys, timetable: Timetable, observed: Sequence[TimeKey], settings: dict[str, float]
) -> float:
    stated = keys.data.resolution
    if keys.discrete:
        if stated not in (None, 0, 1):
            raise InputError(
                f"{file.place('data', 'resolution')}: this is for continuous time. Remove it, and give times that "
                "are known only roughly by `earliest` and `latest`."
            )
        return 0.0
    if stated is not None:
        return float(stated)
    by_table = {id(table): columns for table, columns in timetable.written}
    times = np.concatenate([[], *(by_table[id(key.table)][name] for key in observed for name in key.time_columns)])
    times = times[~np.isnan(times)]
    times = times if len(times) else np.array(list(settings.values()))
    return 1.0 if timetable.clock.origin and not (times % 1).any() else 0.0


def _warn_of_times(timetable: Timetable) -> None:
    dates = bool(timetable.clock.origin)
    for table, columns in timetable.written:
        for column, times in columns.items():  # each alone, as serology may come long after all the onsets
            warn_of_far_times(table, {column: times}, dates, None)
        if dates:
            warn_of_whole_days(table, columns)
