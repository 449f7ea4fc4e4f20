"""How a simulated outbreak begins: from initial stages, or from an index case in each group."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from epinfer.arrays import Floats, Ints
from epinfer.simulation.course import Course
from epinfer.simulation.futures import Futures, Outcome
from epinfer.simulation.process import Process
from epinfer.spec.expression import ZERO, evaluate


def beginning(
    values: Mapping[str, float], who: Ints, stages: Ints | int, times: Floats | float, entered: bool
) -> Course:
    """Each has just begun a stage. Only if it `entered` can that be recorded."""
    count = len(who)
    reported = np.full(count, np.nan if entered else np.inf)
    opens = np.ones(count, np.bool_)
    return Course(dict(values), who, np.full(count, stages), np.full(count, times, np.float64), reported, opens, ~opens)


def initial_stages(process: Process, values: Mapping[str, float], rng: np.random.Generator) -> Course:
    """Those who are not susceptible when observation starts, by `initial_count` or by `initial_share`."""
    stages, population = process.model.progression.stages, process.population
    if counted := [at for at, stage in enumerate(stages) for _ in range(stage.initial_count)]:
        who = _in_each_group(process, np.arange(len(process.group_sizes)), len(counted), rng)
        return beginning(values, who.ravel(), np.tile(counted, len(who)), process.model.start, entered=False)
    left, rest = population.counts.copy(), np.ones(len(population.counts))
    kinds, begun = [np.empty(0, np.int64)], [np.empty(0, np.int64)]
    for at, stage in enumerate(stages):
        if stage.initial_share != ZERO:
            share = evaluate(stage.initial_share, values, {"target": population.features})
            counts = rng.binomial(left, np.clip(share / np.maximum(rest, 1e-300), 0, 1))
            left, rest = left - counts, rest - share
            kinds.append(np.repeat(np.arange(len(counts)), counts))
            begun.append(np.full(counts.sum(), at))
    who = process.dealt(np.concatenate(kinds), rng)
    return beginning(values, who, np.concatenate(begun), process.model.start, entered=False)


def index_cases(process: Process, groups: Ints, rng: np.random.Generator) -> Ints:
    return _in_each_group(process, groups, 1, rng)[:, 0]


def _in_each_group(process: Process, groups: Ints, count: int, rng: np.random.Generator) -> Ints:
    """By group, so many different members at random."""
    sizes = process.group_sizes
    if count == 1:
        places = rng.integers(sizes[groups])[:, None]
    else:
        places = np.array([rng.choice(size, count, replace=False) for size in sizes[groups]])
    return process.at_places((np.cumsum(sizes) - sizes)[groups, None] + places)


def until_first_detection(process: Process, values: Mapping[str, float], longest: float) -> Futures:
    """It runs each group from the time 0 to its first detection, with the rates of the first epoch and no culls.

    Until then nothing depends on the clock. An index case's time has a flat prior, so the result may be `shifted`.
    """
    model, transmission = process.model, process.model.transmission
    rates = tuple(formulas[:1] for formulas in transmission.rates)
    timeless = replace(transmission, edges=np.array([-np.inf, np.inf]), rates=rates, background=(ZERO,))
    process = replace(process, model=replace(model, transmission=timeless), gone=np.full(len(process.gone), np.inf))
    return Futures(process, np.zeros(len(process.seen_until)), longest, chosen=values, stops_at_detection=True)


def shifted(process: Process, outcome: Outcome, values: Mapping[str, float], to: Floats) -> tuple[Course, Floats]:
    """The course in which the entry that each group first reported falls at its time in `to`, and by group the time of
    that report, up to which the course is complete. A group with no report is left out, and has infinity."""
    course = outcome.course(dict(values))
    groups = process.groups(course.who)
    order = np.lexsort((course.reported, groups))
    first = order[np.diff(groups[order], prepend=-1) > 0]
    entered, reported = np.zeros(len(to)), np.full(len(to), np.inf)
    entered[groups[first]], reported[groups[first]] = course.time[first], course.reported[first]
    times, reports = (to[groups] + (old - entered[groups]) for old in (course.time, course.reported))
    course = replace(course, time=times, reported=reports).select(reported[groups] < np.inf)
    return course, to + (reported - entered)
