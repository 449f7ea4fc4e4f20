"""The counts by their dates, to tell whether two sets of data are the same."""

import datetime as dt
from typing import Any

import numpy as np

from epinfer.errors import counted
from epinfer.observations.count_rows import Record
from epinfer.studies.counts.model import CountsModel
from epinfer.studies.revisions import calendar_changes, refuse_going_back, shortened
from epinfer.tables.times import DAY

DIGITS = 7


def _offset(model: CountsModel) -> float:
    """Added to the time at which a row is taken, it gives the row's own, on a clock that all data share."""
    origin = model.window.clock.origin
    return ((origin - dt.datetime(2000, 1, 1)) / DAY if origin else 0.0) - model.window.resolution


def _values(model: CountsModel, record: Record) -> dict[float, float]:
    filled = ~np.isnan(record.value)
    return dict(
        zip(np.round(record.time[filled] + _offset(model), DIGITS).tolist(), record.value[filled].tolist(), strict=True)
    )


def observed(model: CountsModel) -> dict[str, Any]:
    """Rival models may differ in their names, their start, their population and what they take a count to be of."""
    in_whole_numbers = [series.law is None or series.law.family.whole for series in model.counted.series]
    values = [list(_values(model, record).items()) for record in model.records]
    return {
        "counts": sorted(filter(None, values)),
        "kind of law, as a probability cannot be set against a density": sorted(
            (own, whole) for own, whole in zip(values, in_whole_numbers, strict=True) if own
        ),
    }


def revisions(old: CountsModel, new: CountsModel) -> list[str]:
    """In words, how the new tables differ over the time that was fitted."""
    reached = round(old.counted.model.end + _offset(old), DIGITS)
    if round(new.window.end + _offset(new), DIGITS) < reached:
        refuse_going_back(old.show(old.counted.model.end))
    before, after = (
        {(record.source.name, record.level.name): _values(model, record) for record in model.records}
        for model in (old, new)
    )
    changes = []
    for key in dict.fromkeys([*before, *after]):
        was, now = before.get(key, {}), after.get(key, {})
        if new.keys.counts[key[0]].line_list and was and max(was) not in now:
            del was[max(was)]  # a short last period has since been filled
        for time in sorted(time for time in {*was, *now} if time <= reached and was.get(time) != now.get(time)):
            shown = [f"{own[time]:,.10g}" if time in own else "not counted" for own in (was, now)]
            name = key[0] + f" of {key[1]!r}" * bool(key[1])
            changes.append(f"{name} at {old.show(time - _offset(old))} was {shown[0]}, and is now {shown[1]}")
    if differing := len(set(_kinds(old)) ^ set(_kinds(new))):
        changes.append(f"the table of kinds changed, in {counted((differing + 1) // 2, 'row')}")
    calendars = (old.calendar, old.window.clock), (new.calendar, new.window.clock)
    return shortened(changes + calendar_changes(*calendars, old.counted.model.end - old.window.resolution))


def _kinds(model: CountsModel) -> list[tuple[float | str, ...]]:
    table = model.roll.table
    used = sorted(table.read_as, key=lambda at: table.headers[at].casefold())
    return [tuple(map(table.category, row)) for row in table.cells[:, used]]
