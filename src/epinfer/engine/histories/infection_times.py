"""A proposal for the time of a person's infection, which depends on the others in its group and on its own data.

It is a mixture: uniform over the person's stay within observation, or soon after its start if it has no end; in
proportion to how many others are infectious; during a dated contact with one who is; shortly before one of the person's
positive tests; shortly before the end; and shortly before anyone else, as the index case.
"""

import math

import numpy as np

from epinfer._jit import laws
from epinfer._jit.jit import inner
from epinfer._jit.loops import clamp
from epinfer._jit.random import below, uniform
from epinfer.engine.histories.people import class_of, end_of, start_of
from epinfer.engine.histories.tilt import confined_density, draw_confined, is_confining
from epinfer.engine.loops import feel
from epinfer.engine.state import State
from epinfer.engine.timetable.contacts import seats_of

ANY_TIME, BY_SOURCES, BY_CONTACTS, BY_CLUES, BY_END, AS_INDEX = 1.0, 2.0, 3.0, 2.0, 0.5, 0.3  # the parts' weights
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
def _left_at(s: State, stage: int, slot: int) -> float:
    """A stage with a profile counts only for about as long as that lasts."""
    outbreak = s.outbreak
    if s.design.profiles[stage] < 0:
        return float(outbreak.ends[stage, slot])
    profile = s.point.laws[s.design.class_of[outbreak.kind[slot]], s.design.profiles[stage]]
    length = 2 * (laws.typical(profile) + laws.width(profile))
    length = np.ceil(length) + 1 if s.design.discrete else length
    return clamp(outbreak.entered[stage, slot] + length, outbreak.begins[stage, slot], outbreak.ends[stage, slot])


@inner
def _sources(s: State, person: int, time: float) -> tuple[float, float]:
    """How many others are infectious at a time, and the integral of that number over the person's stay."""
    start, end = start_of(s, person), end_of(s, person)
    outbreak, others, count, total = s.outbreak, s.stages.work.others, 0.0, 0.0
    for stage in range(s.design.stages):
        begins, ends = outbreak.begins[stage], outbreak.ends[stage]
        if s.design.profiles[stage] >= 0:
            for slot in range(outbreak.size[0]):
                count += others[slot] * (begins[slot] < time <= _left_at(s, stage, slot))
                total += others[slot] * (clamp(_left_at(s, stage, slot), start, end) - clamp(begins[slot], start, end))
            continue
        count += feel(others, begins, ends, time, time, outbreak.size[0])[0] if time < math.inf else 0.0
        total += feel(others, begins, ends, start, end, outbreak.size[0])[1]
    return count, total


@inner
def _contacts(s: State, person: int, time: float, rest: float) -> tuple[float, float, float]:
    """Of the dated contacts with those who are then infectious: how many hold at a time, their total length, and the
    time that lies `rest` along them when they are laid end to end."""
    outbreak, timetable, edges = s.outbreak, s.design.timetable, s.design.timetable.inward
    kind, count, total, found = s.stages.people.kind[person], 0.0, 0.0, math.nan
    for segment in timetable.segments[timetable.first[kind] : timetable.first[kind + 1]]:
        for edge in range(edges.starts[segment], edges.starts[segment + 1]):
            first, stop = seats_of(s, edges.other[edge])
            for slot in range(first, stop):
                for stage in range(s.design.stages if outbreak.segment[slot] == edges.other[edge] else 0):
                    low = max(edges.low[edge], outbreak.begins[stage, slot])
                    length = max(min(edges.high[edge], _left_at(s, stage, slot)) - low, 0.0)
                    count += low < time <= low + length
                    if total <= rest < total + length:
                        found = low + rest - total
                    total += length
    return count, total, found


@inner
def _weights(s: State, person: int, infectious: float, contacts: float, earliest: float) -> tuple[float, ...]:
    starts, kind, end = s.stages.seen.clue_starts, s.stages.people.kind[person], end_of(s, person)
    return (
        ANY_TIME if -math.inf < start_of(s, person) < end or is_confining(s) else 0.0,
        BY_SOURCES if infectious > 0 else 0.0,
        BY_CONTACTS if contacts > 0 else 0.0,
        BY_CLUES if starts[kind] < starts[kind + 1] else 0.0,
        BY_END if end < math.inf else 0.0,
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
    """It may fall outside the time of the stay, or be NaN if there is nothing to go by."""
    seen, kind, start, end = s.stages.seen, s.stages.people.kind[person], start_of(s, person), end_of(s, person)
    earliest, lag = _look_around(s, person), LAG * s.stages.formulas.spans[class_of(s, person)]
    infectious, contacts = _sources(s, person, math.inf)[1], _contacts(s, person, math.inf, math.inf)[1]
    any_time, by_sources, by_contacts, by_clues, by_end, as_index = _weights(s, person, infectious, contacts, earliest)
    spread_out = any_time + by_sources + by_contacts
    pick = uniform(s.stream) * (spread_out + by_clues + by_end + as_index)
    if pick < any_time and is_confining(s):
        return draw_confined(s, kind)
    if pick < spread_out:
        if pick < any_time and end == math.inf:
            time = start + s.design.discrete + _draw_long_lag(s, lag)
        elif pick < any_time:
            time = start + uniform(s.stream) * (end - start)
        elif pick < any_time + by_sources:
            time = _among_sources(s, person, uniform(s.stream) * infectious)
        else:
            time = _contacts(s, person, math.inf, uniform(s.stream) * contacts)[2]
        return float(np.ceil(time)) if s.design.discrete else time
    if pick < spread_out + by_clues:
        first = seen.clue_starts[kind]
        before = seen.clues[first + below(s.stream, seen.clue_starts[kind + 1] - first)]
    elif pick < spread_out + by_clues + by_end:
        before = end
    else:
        before = earliest if as_index else math.nan
    return float(before - draw_lag(s, lag))


@inner
def _among_sources(s: State, person: int, rest: float) -> float:
    """The time that lies so far along the others' infectious stages, laid end to end."""
    outbreak, start, end = s.outbreak, start_of(s, person), end_of(s, person)
    for stage in range(s.design.stages):
        for slot in range(outbreak.size[0]):
            begin = clamp(outbreak.begins[stage, slot], start, end)
            length = s.stages.work.others[slot] * (clamp(_left_at(s, stage, slot), start, end) - begin)
            if rest < length:
                return float(begin + rest)
            rest -= length
    return math.nan


@inner
def log_infection(s: State, person: int, time: float) -> float:
    """The log density of `draw_infection`, at a time within the stay."""
    seen, kind, start, end = s.stages.seen, s.stages.people.kind[person], start_of(s, person), end_of(s, person)
    earliest, lag = _look_around(s, person), LAG * s.stages.formulas.spans[class_of(s, person)]
    count, infectious = _sources(s, person, time)
    in_contact, contacts, _ = _contacts(s, person, time, math.inf)
    any_time, by_sources, by_contacts, by_clues, by_end, as_index = _weights(s, person, infectious, contacts, earliest)
    density = 0.0
    if is_confining(s):
        density += any_time * confined_density(s, kind, time)
    elif any_time and end == math.inf:
        density += any_time * _long_lag_density(s, lag, time - start - s.design.discrete)
    elif any_time:
        density += any_time / (end - start)
    if by_sources:
        density += by_sources * count / infectious
    if by_contacts:
        density += by_contacts * in_contact / contacts
    first, stop = seen.clue_starts[kind], seen.clue_starts[kind + 1]
    for clue in range(first, stop):
        density += by_clues / (stop - first) * lag_density(s, lag, seen.clues[clue] - time)
    if by_end:
        density += by_end * lag_density(s, lag, end - time)
    if as_index:
        density += as_index * lag_density(s, lag, earliest - time)
    total = any_time + by_sources + by_contacts + by_clues + by_end + as_index
    return math.log(density / total) if density else -math.inf
