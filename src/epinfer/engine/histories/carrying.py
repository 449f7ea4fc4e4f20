"""Non-centring: unseen periods follow their laws when a parameter changes, each keeping about its quantile.

An episode stays where its first recorded entry is, or its infection if it has none. Periods between two recorded
entries are left alone. Those of whose times the data say least are carried first (Papaspiliopoulos, Roberts and Skold,
2007).
"""

import math

from epinfer._jit import laws
from epinfer._jit.jit import inner
from epinfer._jit.loops import copy
from epinfer._jit.random import uniform
from epinfer.engine import courses
from epinfer.engine.histories.people import class_of, episode_stop
from epinfer.engine.histories.records import freedom
from epinfer.engine.histories.sums import forget_sums
from epinfer.engine.state import State


@inner
def _carry(s: State, share: float) -> tuple[float, bool]:
    if not (share or s.stages.graph.has_moving_fixed):
        return 0.0, False
    people, log_jacobian = s.stages.people, 0.0
    for kind in range(len(people.infected)):
        for person in range(people.first[kind], people.first[kind] + people.infected[kind]):
            copy(people.time[person], people.spare_time[person], people.length[person])
            rank = uniform(s.stream) if math.isnan(s.plan.ranks[kind]) else s.plan.ranks[kind]
            first = 0
            while first < people.length[person] and (rank < share or s.stages.graph.has_moving_fixed):
                stop = episode_stop(s, person, first)
                log_jacobian += _carry_episode(s, person, first, stop, rank < share)
                first = stop
    forget_sums(s)
    return log_jacobian, True


@inner
def _carry_episode(s: State, person: int, first: int, stop: int, chosen: bool) -> float:
    times, anchor, last_held = s.stages.people.time[person], -1, first
    for entry in range(first, stop):
        if freedom(s, person, entry, entry + 1) < math.inf:
            anchor = entry if anchor < 0 else anchor
            last_held = entry
    anchor, slope, delay = max(anchor, first), 1.0, 0.0
    for entry in range(anchor, stop - 1):
        longer, stretch = _lengthening(s, person, entry, chosen and entry >= last_held)
        slope *= stretch
        delay += longer
        times[entry + 1] += delay
    delay = 0.0
    for entry in range(anchor - 1, first - 1, -1):
        longer, stretch = _lengthening(s, person, entry, chosen)
        slope *= stretch
        delay -= longer
        times[entry] += delay
    if anchor > first and not times[first] > s.stages.graph.start:
        return -math.inf
    return math.log(slope) if slope != 1 else 0.0


@inner
def _lengthening(s: State, person: int, entry: int, chosen: bool) -> tuple[float, float]:
    """By how much the period that begins at this entry grows, and the slope of that map."""
    people, of_class, stage = s.stages.people, class_of(s, person), s.stages.people.stage[person, entry]
    old, new = s.scratch.laws[of_class, stage], s.point.laws[of_class, stage]
    if laws.is_whole(new) or laws.same(old, new) or not (chosen or new[laws.FAMILY] == laws.FIXED):
        return 0.0, 1.0
    period = people.spare_time[person, entry + 1] - people.spare_time[person, entry]
    carried, slope = laws.carry(old, new, period)
    return carried - period, slope


@inner
def _end_carry(s: State, accepted: bool) -> None:
    if accepted:
        return
    people = s.stages.people
    for kind in range(len(people.infected)):
        for person in range(people.first[kind], people.first[kind] + people.infected[kind]):
            copy(people.spare_time[person], people.time[person], people.length[person])
    forget_sums(s)


courses.register_carry(courses.HISTORIES, _carry)
courses.register_end_carry(courses.HISTORIES, _end_carry)
