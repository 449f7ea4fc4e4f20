"""A proposal for the time of a person's infection, which depends on the others in its group and on its own data.

It is a mixture: uniform over the time of observation, or soon after its start if it has no end; in proportion to how
many others are infectious; shortly before one of the person's positive tests; shortly before the end; and shortly
before anyone else, as the index case.
"""

import math

import numpy as np

from epinfer._jit import laws
from epinfer._jit.jit import inner
from epinfer._jit.random import below, uniform
from epinfer.engine.histories.people import class_of
from epinfer.engine.histories.tilt import confined_density, draw_confined, is_confining
from epinfer.engine.loops import feel
from epinfer.engine.state import State

ANY_TIME, BY_SOURCES, BY_CLUES, BY_END, AS_INDEX = 1.0, 2.0, 2.0, 0.5, 0.3  # the weights of the parts
LAG = 0.5  # the mean of "shortly before", as a share of the length of an episode


@inner
def _look_around(s: State, person: int) -> float:
    """Mark the slots of others in `work.others`, and return when the first of them was infected."""
    outbreak, others, earliest = s.outbreak, s.stages.work.others, math.inf
    for slot in range(outbreak.size[0]):
        others[slot] = outbreak.owner[slot] != person
        if others[slot] and -math.inf < outbreak.exposed[slot] < earliest:
            earliest = outbreak.exposed[slot]
    return earliest


@inner
def _end_of(s: State, stage: int, slot: int) -> float:
    """A stage with a profile counts only for about as long as that lasts."""
    outbreak = s.outbreak
    if s.design.profiles[stage] < 0:
        return float(outbreak.ends[stage, slot])
    profile = s.point.laws[s.design.class_of[outbreak.kind[slot]], s.design.profiles[stage]]
    length = 2 * (laws.typical(profile) + laws.width(profile))
    length = np.ceil(length) + 1 if s.design.discrete else length
    return float(min(outbreak.begins[stage, slot] + length, outbreak.ends[stage, slot]))


@inner
def _sources(s: State, time: float) -> tuple[float, float]:
    """How many others are infectious at a time, and the integral of that number over all time."""
    outbreak, others, count, total = s.outbreak, s.stages.work.others, 0.0, 0.0
    for stage in range(s.design.stages):
        begins, ends = outbreak.begins[stage], outbreak.ends[stage]
        if s.design.profiles[stage] >= 0:
            for slot in range(outbreak.size[0]):
                count += others[slot] * (begins[slot] < time <= _end_of(s, stage, slot))
                total += others[slot] * (_end_of(s, stage, slot) - begins[slot])
            continue
        count += feel(others, begins, ends, time, time, outbreak.size[0])[0] if time < math.inf else 0.0
        total += feel(others, begins, ends, -math.inf, math.inf, outbreak.size[0])[1]
    return count, total


@inner
def _weights(s: State, person: int, infectious: float, earliest: float) -> tuple[float, float, float, float, float]:
    graph, starts, kind = s.stages.graph, s.stages.seen.clue_starts, s.stages.people.kind[person]
    return (
        ANY_TIME if -math.inf < graph.start < graph.end or is_confining(s) else 0.0,
        BY_SOURCES if infectious > 0 else 0.0,
        BY_CLUES if starts[kind] < starts[kind + 1] else 0.0,
        BY_END if graph.end < math.inf else 0.0,
        AS_INDEX if s.design.has_index and earliest < math.inf else 0.0,
    )


@inner
def draw_lag(s: State, mean: float) -> float:
    """Exponential, or in discrete time its whole part."""
    lag = -mean * math.log(uniform(s.stream))
    return float(np.floor(lag)) if s.design.discrete else lag


@inner
def lag_density(s: State, mean: float, lag: float) -> float:
    if lag < 0:
        return 0.0
    return math.exp(-lag / mean) * (-math.expm1(-1 / mean) if s.design.discrete else 1 / mean)


@inner
def _draw_long_lag(s: State, median: float) -> float:
    """With a heavy tail, so that an infection that drifts far off while a start is looked for can still be undone."""
    lag = median * (1 / uniform(s.stream) - 1)
    return float(np.floor(lag)) if s.design.discrete else lag


@inner
def _long_lag_density(s: State, median: float, lag: float) -> float:
    return median / ((median + lag) * (median + lag + s.design.discrete)) if lag >= 0 else 0.0


@inner
def draw_infection(s: State, person: int) -> float:
    """It may fall outside the time of observation, or be NaN if there is nothing to go by."""
    graph, seen, kind = s.stages.graph, s.stages.seen, s.stages.people.kind[person]
    earliest, lag = _look_around(s, person), LAG * s.stages.formulas.spans[class_of(s, person)]
    infectious = _sources(s, math.inf)[1]
    any_time, by_sources, by_clues, by_end, as_index = _weights(s, person, infectious, earliest)
    pick = uniform(s.stream) * (any_time + by_sources + by_clues + by_end + as_index)
    if pick < any_time and is_confining(s):
        return draw_confined(s, kind)
    if pick < any_time + by_sources:
        if pick < any_time and graph.end == math.inf:
            time = graph.start + s.design.discrete + _draw_long_lag(s, lag)
        elif pick < any_time:
            time = graph.start + uniform(s.stream) * (graph.end - graph.start)
        else:
            time = _among_sources(s, uniform(s.stream) * infectious)
        return float(np.ceil(time)) if s.design.discrete else time
    if pick < any_time + by_sources + by_clues:
        first = seen.clue_starts[kind]
        before = seen.clues[first + below(s.stream, seen.clue_starts[kind + 1] - first)]
    elif pick < any_time + by_sources + by_clues + by_end:
        before = graph.end
    else:
        before = earliest if as_index else math.nan
    return float(before - draw_lag(s, lag))


@inner
def _among_sources(s: State, rest: float) -> float:
    """The time that lies so far along the others' infectious stages, laid end to end."""
    outbreak = s.outbreak
    for stage in range(s.design.stages):
        for slot in range(outbreak.size[0]):
            length = s.stages.work.others[slot] * (_end_of(s, stage, slot) - outbreak.begins[stage, slot])
            if rest < length:
                return float(outbreak.begins[stage, slot] + rest)
            rest -= length
    return math.nan


@inner
def log_infection(s: State, person: int, time: float) -> float:
    """The log density of `draw_infection`, at a time within that of observation."""
    graph, seen, kind = s.stages.graph, s.stages.seen, s.stages.people.kind[person]
    earliest, lag = _look_around(s, person), LAG * s.stages.formulas.spans[class_of(s, person)]
    count, infectious = _sources(s, time)
    any_time, by_sources, by_clues, by_end, as_index = _weights(s, person, infectious, earliest)
    density = 0.0
    if is_confining(s):
        density += any_time * confined_density(s, kind, time)
    elif any_time and graph.end == math.inf:
        density += any_time * _long_lag_density(s, lag, time - graph.start - s.design.discrete)
    elif any_time:
        density += any_time / (graph.end - graph.start)
    if by_sources:
        density += by_sources * count / infectious
    first, stop = seen.clue_starts[kind], seen.clue_starts[kind + 1]
    for clue in range(first, stop):
        density += by_clues / (stop - first) * lag_density(s, lag, seen.clues[clue] - time)
    if by_end:
        density += by_end * lag_density(s, lag, graph.end - time)
    if as_index:
        density += as_index * lag_density(s, lag, earliest - time)
    return math.log(density / (any_time + by_sources + by_clues + by_end + as_index)) if density else -math.inf
