"""Proposals of one individual's whole history, with no regard to the others, and their weights under the reference:

    the density of the progression and the observations * for each infection, a constant pressure * the tilt

An episode that can be anchored to a record is proposed only so. Each history then has one way of being proposed, and
its weight needs the density of that way alone.
"""

import math

import numpy as np

from epinfer._jit.jit import inner
from epinfer._jit.random import below, uniform
from epinfer.engine.annealing.state import Reference
from epinfer.engine.histories.episodes import draw_anchored, log_anchored
from epinfer.engine.histories.growth import grow, log_growth
from epinfer.engine.histories.people import append, end_of, start_of
from epinfer.engine.histories.scores import log_course
from epinfer.engine.histories.tilt import BINS, HIGH, LOW, SCALE, log_slope, log_tilt, position_of, time_at
from epinfer.engine.state import State

# The share of anchored episodes where stages repeat: before a record's earliest time, and between its two ends.
BEFORE_RECORD, DURING_RECORD = 0.85, 0.3
LEAST_CHANCE = 0.03  # of a further infection, and of none


@inner
def propose(s: State, reference: Reference, kind: int, origin: int) -> float:
    """Make the first draft a history that is not empty, and return its log weight."""
    graph, people = s.stages.graph, s.stages.people
    people.kind[0] = kind
    people.length[0] = 0
    log_weight = _begin(s, reference, origin)
    while log_weight > -math.inf:
        length = people.length[0]
        since = people.time[0, length - 1] if length else start_of(s, 0)
        if length and not (people.stage[0, length - 1] == graph.susceptible and since < end_of(s, 0)):
            break
        anchored, going_on = _anchoring(s, since), 1.0
        if length and anchored < BEFORE_RECORD:
            going_on = -math.expm1(_hazard(s, reference, since) - reference.hazard[kind, BINS])
            going_on = min(max(going_on, anchored, LEAST_CHANCE), 1 - LEAST_CHANCE)
        if uniform(s.stream) > going_on:
            log_weight -= math.log(1 - going_on)
            break
        log_weight += _add_episode(s, reference, since, anchored) + reference.log_infection - math.log(going_on)
    if log_weight > -math.inf:
        log_weight += log_course(s, 0)
    return log_weight + log_tilt(s, 0) if -math.inf < log_weight < math.inf else -math.inf


@inner
def _begin(s: State, reference: Reference, origin: int) -> float:
    """Add any episode that begins in a stage at the start. Returns minus the log density of the proposal."""
    graph, stage, chance = s.stages.graph, origin, 1.0
    if origin == graph.susceptible:
        share = reference.initial[s.stages.people.kind[0]]
        if uniform(s.stream) > share:
            return -math.log(1 - share)
        stage = graph.initial[below(s.stream, len(graph.initial))]
        chance = share / len(graph.initial)
    if not (append(s, 0, stage, start_of(s, 0)) and grow(s, 0, 0)):
        return -math.inf
    return -math.log(chance) - log_growth(s, 0, 0, 0, s.stages.people.length[0])


@inner
def _anchoring(s: State, since: float) -> float:
    """The probability that the next episode is proposed anchored."""
    seen, kind, chance = s.stages.seen, s.stages.people.kind[0], 0.0
    if not (seen.has_bounded[kind] and s.stages.graph.repeats):
        return 1.0 if seen.has_bounded[kind] else 0.0
    for record in range(seen.record_starts[kind * len(seen.stage)], seen.record_starts[(kind + 1) * len(seen.stage)]):
        if seen.earliest[record] > -math.inf and since <= seen.latest[record] < math.inf:
            is_ahead = seen.earliest[record] > since or s.stages.people.length[0] == 0
            chance = max(chance, BEFORE_RECORD if is_ahead else DURING_RECORD)
    return chance


@inner
def _add_episode(s: State, reference: Reference, since: float, anchored: float) -> float:
    """Returns minus the log density of the proposal, or minus infinity if it fails."""
    people, first, is_anchored = s.stages.people, s.stages.people.length[0], uniform(s.stream) < anchored
    if not (draw_anchored(s, 0) if is_anchored else append(s, 0, 0, _draw_infection(s, reference, since))):
        return -math.inf
    time = people.time[0, first]
    if not (since < time <= end_of(s, 0) and grow(s, 0, first)):
        return -math.inf
    log_density = log_anchored(s, 0, first, people.length[0]) if anchored else -math.inf
    if is_anchored:
        return -math.log(anchored) - log_density
    if log_density > -math.inf:
        return -math.inf
    log_density = _log_infection(s, reference, since, time) + log_growth(s, 0, first, first, people.length[0])
    return -math.log(1 - anchored) - log_density


@inner
def _hazard(s: State, reference: Reference, time: float) -> float:
    kind = s.stages.people.kind[0]
    position, hazard = position_of(s, kind, time), reference.hazard[kind]
    at = min(int(position), BINS - 1)
    return float(hazard[at] + (position - at) * (hazard[at + 1] - hazard[at]))


@inner
def _draw_infection(s: State, reference: Reference, since: float) -> float:
    """The first event after `since`, given that there is one."""
    kind, at = s.stages.people.kind[0], 0
    hazard, reached = reference.hazard[kind], _hazard(s, reference, since)
    reached -= math.log1p(uniform(s.stream) * math.expm1(reached - hazard[BINS]))
    while at < BINS - 1 and hazard[at + 1] < reached:
        at += 1
    time = time_at(s, kind, at + (reached - hazard[at]) / (hazard[at + 1] - hazard[at]))
    return float(np.ceil(time)) if s.design.discrete else time


@inner
def _log_infection(s: State, reference: Reference, since: float, time: float) -> float:
    """The log density of `_draw_infection`."""
    kind = s.stages.people.kind[0]
    hazard, frame, before = reference.hazard[kind], s.stages.tilt.frames[kind], _hazard(s, reference, since)
    reached = _hazard(s, reference, time)
    total = before - reached - math.log(-math.expm1(before - hazard[BINS]))
    if s.design.discrete:
        return total + math.log(math.expm1(reached - _hazard(s, reference, time - 1)))
    at = min(int(position_of(s, kind, time)), BINS - 1)
    central_rate = (hazard[at + 1] - hazard[at]) * BINS / (4 * frame[SCALE] * (frame[HIGH] - frame[LOW]))
    return total + math.log(central_rate) + log_slope(s, kind, time)
