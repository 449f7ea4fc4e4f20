"""How a simulated outbreak begins: from initial stages, or from an index case in each group."""

from collections.abc import Mapping

import numpy as np

from epinfer.arrays import Floats, Ints
from epinfer.observations.simulation import at_entry
from epinfer.simulation.course import Course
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
    """Those who begin in a stage by `initial_count`, or by `initial_share` when observation starts. A simulation adds
    the `arrivals` itself."""
    stages, start = process.model.progression.stages, process.model.start
    if counted := [at for at, stage in enumerate(stages) for _ in range(stage.initial_count)]:
        who = _in_each_group(process, np.arange(len(process.group_sizes)), len(counted), rng)
        times = process.starts[process.kinds(who.ravel())]
        return beginning(values, who.ravel(), np.tile(counted, len(who)), times, entered=False)
    every = np.arange(len(process.population.counts))
    left = process.population.counts * (process.observed & (process.starts == start))
    rest, kinds, begun = np.ones(len(every)), [every[:0]], [every[:0]]
    for at, share in _initial_shares(process, values, every).items():
        counts = rng.binomial(left, np.clip(np.where(left > 0, share, 0.0) / np.maximum(rest, 1e-300), 0, 1))
        left, rest = left - counts, rest - share
        kinds.append(np.repeat(every, counts))
        begun.append(np.full(counts.sum(), at))
    who = process.dealt(np.concatenate(kinds), rng)
    return beginning(values, who, np.concatenate(begun), start, entered=False)


def _initial_shares(process: Process, values: Mapping[str, float], kinds: Ints) -> dict[int, Floats]:
    """By stage, for these kinds at their own starts."""
    terms, features = at_entry(process.model, values, kinds, process.starts[kinds])
    return {
        at: np.broadcast_to(evaluate(stage.initial_share, terms, {"target": features}), len(kinds))
        for at, stage in enumerate(process.model.progression.stages)
        if stage.initial_share != ZERO
    }


def still_to_arrive(process: Process, since: Floats) -> Ints:
    """The individuals who may begin in a stage by `initial_share` after `since`, which is by group."""
    if all(stage.initial_share == ZERO for stage in process.model.progression.stages):
        return np.zeros(0, np.int64)
    low, high = process.stays
    after = since[process.population.group]
    late = np.where(process.observed, low > after, (low >= after) & (low < high))
    rows = np.flatnonzero(late[process.population.kind_of] & (process.roll.sizes > 0))
    sizes = process.roll.sizes[rows]
    offsets: Ints = np.repeat(process.roll.first_numbers[rows] - (np.cumsum(sizes) - sizes), sizes)
    return offsets + np.arange(len(offsets))


def arrivals(process: Process, values: Mapping[str, float], who: Ints, end: float, rng: np.random.Generator) -> Course:
    """Those of `who` that arrive in a stage by the `end`. Each has the same chance number in every scenario."""
    kinds = process.kinds(who)
    shares, times = _initial_shares(process, values, kinds), process.starts[kinds]
    chances = rng.random(who.max() + 1)[who]
    passed = np.count_nonzero(np.cumsum(list(shares.values()), axis=0) <= chances, axis=0)
    begun = (passed < len(shares)) & (times <= end)
    return beginning(values, who[begun], np.array(list(shares))[passed[begun]], times[begun], entered=False)


def index_cases(process: Process, groups: Ints, rng: np.random.Generator) -> Ints:
    return _in_each_group(process, groups, 1, rng)[:, 0]


def _in_each_group(process: Process, groups: Ints, count: int, rng: np.random.Generator) -> Ints:
    """By group, so many different members at random, of those whose stays meet observation."""
    population = process.population
    counts = population.counts * process.observed
    sizes = np.bincount(population.group, counts).astype(np.int64)
    if count == 1:
        places = rng.integers(sizes[groups])[:, None]
    else:
        places = np.array([rng.choice(size, count, replace=False) for size in sizes[groups]])
    places += (np.cumsum(sizes) - sizes)[groups, None]
    kinds = np.searchsorted(np.cumsum(counts), places, "right")
    return process.at_places(places + np.cumsum(population.counts - counts)[kinds])
