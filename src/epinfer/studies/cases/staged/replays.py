"""Checks of fit for a model with stages: its entries, tests and groups against outbreaks simulated again."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from epinfer.arrays import Bools, Floats, Ints
from epinfer.findings import REPLICATES, Band, predictive
from epinfer.inference.progress import Monitor
from epinfer.observations.entries import UNKNOWN
from epinfer.observations.simulation import draw_results
from epinfer.simulation.analysis import obstacle, replays
from epinfer.simulation.course import Course
from epinfer.simulation.futures import Outcome
from epinfer.simulation.occupancy import since_first_record
from epinfer.simulation.process import Process
from epinfer.simulation.starts import initial_stages
from epinfer.studies.cases.staged.group_times import GroupTimes
from epinfer.studies.cases.staged.model import StagedModel

POINTS, MOST_CELLS = 40, 20


class Seen(NamedTuple):
    """Of the real outbreak or a simulated one."""

    who: Ints  # by recorded entry
    time: Floats
    results: Bools  # of all the tests, end to end


class Check(NamedTuple):
    title: str
    what: str
    x: np.ndarray
    x_label: str
    tally: Callable[[Seen], Ints]
    cells: bool = False


def group_origins(staged: StagedModel, process: Process) -> Floats | None:
    """Where each group has an index case of its own, each has its own clock too: it starts at the group's first
    recorded entry, or else at its first test."""
    if not staged.model.has_index or len(process.seen_until) == 1:
        return None
    return GroupTimes.of(staged, process).first_record(0.0)


def checks_of_fit(
    staged: StagedModel,
    process: Process,
    courses: Sequence[Course],
    origins: Floats | None,
    rng: np.random.Generator,
    monitor: Monitor,
) -> list[Band | str]:
    """Text is the reason why there are none. A recorded entry's time is taken from the draws, as it may be vague."""
    if reason := obstacle(process):
        return [reason]
    tests = staged.observations.tests
    results = np.concatenate([np.empty(0, np.bool_), *(one.result for one in tests)])
    data = [_seen(staged, process, course, results) for course in courses[:25]]
    since, starts, how = _starts(process, courses, data[0], origins, rng)
    checks = [
        *_of_entries(process, data[0], since[0], origins),
        *_of_tests(staged, process, origins),
        *_of_groups(staged, process, data[0]),
    ]
    if not checks:
        return ["nothing has been recorded or tested yet"]

    before = [(one.time <= since[process.groups(one.row)]) & (origins is not None) for one in tests]
    given = np.concatenate([results[:0], *before])  # the results by which the groups were found

    def counts(outcome: Outcome, values: dict[str, float]) -> list[Ints]:
        course = outcome.course(values)
        drawn = [draw_results(one, staged.model, course.histories, values, rng) for one in tests]
        seen = _seen(staged, process, course, np.where(given, results, np.concatenate([results[:0], *drawn])))
        return [check.tally(seen) for check in checks]

    simulated = replays(process, starts, since, counts, rng, monitor)
    found: list[Band | str] = []
    for at, check in enumerate(checks):
        observed = np.quantile([check.tally(seen) for seen in data], 0.5, axis=0, method="lower")
        band = predictive(
            check.what, check.x, check.x_label, observed, [one[at] for one in simulated], check.cells, how
        )
        found.append(band if isinstance(band, str) else band._replace(title=f"{band.title}: {check.title}"))
    return found


def _seen(staged: StagedModel, process: Process, course: Course, results: Bools) -> Seen:
    recorded = (course.reported <= staged.model.end) & (course.reported < np.inf)
    for seen in staged.observations.entries:
        recorded &= (course.stage != seen.stage) | (seen.knowledge[process.rows(course.who)] != UNKNOWN)
    return Seen(course.who[recorded], course.time[recorded], results)


def _starts(
    process: Process, courses: Sequence[Course], data: Seen, origins: Floats | None, rng: np.random.Generator
) -> tuple[Floats, Sequence[Course], str]:
    """By group the time from which to simulate, then the courses to go on from, and words for that.

    A single outbreak that began again from its first case would often die out, and the bands would hold anything.
    A group with an index case is in the data because it was found, and is often tested for that reason.
    """
    model, groups = process.model, len(process.seen_until)
    if origins is not None:
        found, rows = np.full(groups, np.inf), np.flatnonzero(np.isfinite(process.found))
        np.minimum.at(found, process.groups(rows), process.found[rows] + process.resolution / 2)
        how = ", each going on from a draw of who was infected by the first detection in each group"
        return np.minimum(np.where(found < np.inf, found, origins), model.end), courses, how
    if groups > 1:
        personal = {effect.name for effect in model.effects if effect.personal}
        starts = [
            replace(
                initial_stages(process, course.values, rng),
                effects={name: drawn for name, drawn in course.effects.items() if name not in personal},
            )
            for course in courses[:REPLICATES]
        ]
        return np.full(groups, model.start), starts, ", each from the start of observation"
    since, how = model.start, "the starting state"
    if len(data.time) and (tenth := float(np.sort(data.time)[len(data.time) // 10])) < process.now:
        since = max(float(np.floor(tenth)), model.start) if process.unit == "day" else tenth
        how = f"who was infected by {process.clock.show(since)}"
    elif model.has_index:
        since, how = min(float(course.time.min()) for course in courses), "the index case"
    return np.array([since]), courses, f", each going on from a draw of {how}"


def _grid(process: Process, first: float, last: float) -> Floats:
    """Up to POINTS times that end at `last`, a whole number of days or resolutions apart where the data have those."""
    unit = process.resolution or float(process.discrete)
    step = max(last - first, 1e-9) / POINTS
    step = unit * np.ceil(step / unit) if unit else step
    return np.asarray(last - step * np.arange(np.floor((last - first) / step + 1e-9), -1, -1))


def _axis(process: Process, times: Floats, origins: Floats | None) -> tuple[np.ndarray, str]:
    """A count up to the end of a day is shown at that day."""
    shown = times - process.resolution
    return (process.clock.column(shown), "") if origins is None else (shown, since_first_record(process))


def _of_entries(process: Process, data: Seen, since: float, origins: Floats | None) -> list[Check]:
    if not process.reporting or not (len(data.time) or process.model.start > -np.inf):
        return []

    def own_times(seen: Seen) -> Floats:
        return np.sort(seen.time if origins is None else seen.time - origins[process.groups(seen.who)])

    if origins is None:
        first = max(since, data.time.min() - 1e-9) if len(data.time) else since
        times = _grid(process, min(first, process.now), process.now)
    else:
        unit = process.resolution or float(process.discrete)
        last = 1.25 * own_times(data)[-1]
        times = _grid(process, process.resolution, unit * (np.floor(last / unit) + 1) if unit else last)

    def count(seen: Seen) -> Ints:
        return np.searchsorted(own_times(seen), times, "right")

    return [Check("entries", "Entries recorded so far", *_axis(process, times, origins), count)]


def _of_tests(staged: StagedModel, process: Process, origins: Floats | None) -> list[Check]:
    tests = [one for one in staged.observations.tests if len(one.row)]
    if not tests:
        return []
    moments = np.concatenate([one.time - (0 if origins is None else origins[process.groups(one.row)]) for one in tests])
    which = np.repeat(np.arange(len(tests)), [len(one.row) for one in tests])
    days = np.unique(moments[moments < np.inf]) + staged.resolution / 2
    times = days if len(days) <= POINTS else np.unique(np.quantile(days, np.linspace(0, 1, POINTS), method="lower"))

    def so_far(seen: Seen) -> Ints:
        return np.searchsorted(np.sort(moments[seen.results]), times, "right")

    def by_test(seen: Seen) -> Ints:
        return np.bincount(which[seen.results], minlength=len(tests))

    checks = [Check("tests", "Positive tests so far", *_axis(process, times, origins), so_far)] * (len(times) > 1)
    if len(tests) > 1 or len(times) <= 1 or (moments == np.inf).any():
        names = np.array([one.name for one in tests], dtype=object)
        checks.append(Check("each test", "Positive results", names, "Test", by_test, cells=True))
    return checks


def _of_groups(staged: StagedModel, process: Process, data: Seen) -> list[Check]:
    groups = len(process.seen_until)
    if groups == 1:
        return []
    tested = np.concatenate([np.empty(0, np.int64), *(one.row for one in staged.observations.tests)])

    def in_each(seen: Seen) -> Ints:
        return np.bincount(process.groups(np.union1d(seen.who, tested[seen.results])), minlength=groups)

    if groups <= MOST_CELLS:
        return [Check("groups", "Members detected", process.roll.group_names, "Group", in_each, cells=True)]
    largest = int(min(in_each(data).max() + 1, process.group_sizes.max()))
    width = -(-(largest + 1) // MOST_CELLS)
    lows = np.arange(0, largest + 1, width)
    labels = [f"{low}" if width == 1 else f"{low}-{low + width - 1}" for low in lows]
    if lows[-1] + width <= process.group_sizes.max():
        labels[-1] = f"{lows[-1]}+"

    def by_size(seen: Seen) -> Ints:
        return np.bincount(np.minimum(in_each(seen) // width, len(lows) - 1), minlength=len(lows))

    return [Check("final sizes", "Groups", np.array(labels, dtype=object), "Members detected", by_size, cells=True)]
