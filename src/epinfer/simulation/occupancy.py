"""Who was in which stage when, over draws of the histories."""

from collections.abc import Sequence

import numpy as np

from epinfer.arrays import Floats, Ints
from epinfer.findings import Occupancy, quantiles_of
from epinfer.observations.simulation import stages_at
from epinfer.simulation.course import Course
from epinfer.simulation.process import Process

TIMES, MOST_ROWS, MOST_NAMED, MOST_DRAWS = 120, 200, 60, 200


def occupancy(process: Process, courses: Sequence[Course], origins: Floats | None) -> Occupancy | None:
    """Of those who are present. With `origins`, times are counted from that of each group. None if nobody was ever
    infected."""
    courses, progression = courses[:MOST_DRAWS], process.model.progression
    shifts = np.zeros(len(process.seen_until)) if origins is None else origins
    own_times = [course.time - shifts[process.groups(course.who)] for course in courses]
    if not any(map(len, own_times)):
        return None
    times = _times(process, own_times, origins is not None)
    totals = np.zeros((len(courses), progression.susceptible, len(times)), np.int64)
    rows, caption = _rows(process, courses, own_times)
    shares = np.zeros((len(rows), len(times), len(progression.stages)))
    moments = times + shifts[process.groups(rows), None]
    for total, course, enters in zip(totals, courses, own_times, strict=True):
        last_seen = process.last_seen[process.kinds(course.who)] - shifts[process.groups(course.who)]
        leaves = np.clip(np.nextafter(last_seen, np.inf), enters, enters + (course.leaves - course.time))
        for stage, counts in enumerate(total):
            begun, ended = (np.sort(ends[course.stage == stage]) for ends in (enters, leaves))
            counts[:] = np.searchsorted(begun, times, "right") - np.searchsorted(ended, times, "right")
        stages = stages_at(course.histories, progression.susceptible, rows[:, None], moments)
        shares += stages[..., None] == np.arange(len(progression.stages))
    kinds = process.kinds(rows)[:, None]
    shares[(moments < process.stays[0][kinds]) | (moments > process.last_seen[kinds])] = 0.0
    return Occupancy(
        times=process.clock.column(times) if origins is None else times,
        x_label="" if origins is None else since_first_record(process),
        stages=progression.names,
        totals=quantiles_of(totals).swapaxes(0, 1),
        shares=shares / len(courses),
        labels=_labels(process, rows),
        caption=caption,
    )


def since_first_record(process: Process) -> str:
    return f"{'Days' if process.unit == 'day' else 'Time'} since the group's first record"


def _times(process: Process, own_times: list[Floats], relative: bool) -> Floats:
    """From the start to the end of observation, or over nearly all the entries where there is none."""
    model = process.model
    first, last = np.median([np.quantile(times, [0.005, 0.995]) for times in own_times if len(times)], axis=0)
    margin = 0.03 * (last - first) or 1.0
    first = first - margin if model.has_index else model.start
    last = last + margin if relative or model.end == np.inf else model.end
    if not process.discrete:
        return np.linspace(first, last, TIMES)
    return np.arange(np.floor(first), np.floor(last) + 1, np.ceil((last - first + 1) / TIMES))


def _rows(process: Process, courses: Sequence[Course], own_times: list[Floats]) -> tuple[Ints, str]:
    """The individuals to show, in order, and words for them."""
    listed = len(process.ids)
    infected, total_time = np.zeros((2, listed))
    for course, times in zip(courses, own_times, strict=True):
        firsts = np.flatnonzero((np.diff(course.who, prepend=-1) != 0) & (course.who < listed))
        infected[course.who[firsts]] += 1
        total_time[course.who[firsts]] += times[firsts]
    likely = infected > len(courses) / 2
    order = np.where(likely, total_time / np.maximum(infected, 1), np.inf)
    if listed <= MOST_ROWS:
        groups = process.groups(np.arange(listed))
        by_group = "by group and then " * bool(groups.any())
        return np.lexsort(
            (-infected, order, groups)
        ), f"Each row is a listed individual, {by_group}in order of infection."
    rows = np.lexsort((-infected, order))[: max(np.count_nonzero(likely), MOST_NAMED)]
    what = "who were probably infected" if likely[rows].all() else "likeliest to have been infected"
    if len(rows) <= MOST_ROWS:
        return rows, f"The rows are the {len(rows)} {what}, in order of infection."
    words = f"The rows are {MOST_ROWS} of the {len(rows):,} {what}, taken evenly in order of infection."
    return rows[np.linspace(0, len(rows) - 1, MOST_ROWS).astype(np.int64)], words


def _labels(process: Process, rows: Ints) -> dict[int, str]:
    """By position: each row's id if there is room, or else the name of each group at its first row."""
    if len(rows) <= MOST_NAMED:
        return dict(enumerate(map(str, process.ids[rows])))
    groups = process.groups(rows)
    firsts = np.flatnonzero(np.diff(groups, prepend=-1))
    if not 1 < len(firsts) <= MOST_NAMED / 2:
        return {}
    return {int(at): str(process.roll.group_names[groups[at]]) for at in firsts}
