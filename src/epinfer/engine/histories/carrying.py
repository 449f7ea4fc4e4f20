"""Non-centring: unseen periods follow their laws when a parameter changes (Papaspiliopoulos, Roberts and Skold, 2007).

An episode stays where its first recorded entry is, or else where it became infectious. From there outwards, each entry
keeps about its quantile. That is its quantile given the two *fences* between which it lies, such as two swabs, so that
it crosses neither. Otherwise one in hundreds would always cross some fence, and only the smallest step would pass.

The fences of an entry are its owner's tests and the ends of its stay within observation. In a small group, those
of an infection are also the times at which anyone's infectiousness changes, and those of such a change are everyone's
infections, if they stay where they are. Periods between two recorded entries are left alone.
"""

import math

from epinfer._jit import laws
from epinfer._jit.jit import inner
from epinfer._jit.logistic import density, quantile, share_below
from epinfer._jit.loops import copy
from epinfer._jit.random import uniform
from epinfer.engine import courses
from epinfer.engine.histories.people import class_of, end_of, episode_stop, start_of
from epinfer.engine.histories.records import freedom
from epinfer.engine.histories.state import CHANGES, INFECTIONS
from epinfer.engine.histories.sums import forget_sums
from epinfer.engine.state import State


@inner
def _carry(s: State, share: float) -> tuple[float, bool]:
    if not (share or s.stages.graph.has_moving_fixed):
        return 0.0, False
    people, starts, log_jacobian = s.stages.people, s.design.group_starts, 0.0
    for group in range(len(starts) - 1):
        s.stages.work.fence_count[INFECTIONS] = 0
        s.stages.work.fence_count[CHANGES] = 0
        for is_moving in (False, True):
            for kind in range(starts[group], starts[group + 1]):
                for person in range(people.first[kind], people.first[kind] + people.infected[kind]):
                    if not is_moving:
                        copy(people.time[person], people.spare_time[person], people.length[person])
                        rank = uniform(s.stream) if math.isnan(s.plan.ranks[kind]) else s.plan.ranks[kind]
                        people.is_carried[person] = rank < share
                    log_jacobian += _visit(s, person, is_moving)
    forget_sums(s)
    return log_jacobian, True


@inner
def _visit(s: State, person: int, is_moving: bool) -> float:
    """First put up the fences of the entries that stay, and on a second visit move the others."""
    first, log_jacobian = 0, 0.0
    while first < s.stages.people.length[person]:
        stop = episode_stop(s, person, first)
        low, high, last_held = _staying(s, person, first, stop)
        for entry in range(low, 0 if is_moving else high + 1):
            _add_fence(s, person, first, entry)
        for entry in range(low - 1, first - 1 if is_moving else low, -1):
            log_jacobian += _follow(s, person, first, entry, entry + 1, True)
        for entry in range(high + 1, stop if is_moving else 0):
            log_jacobian += _follow(s, person, first, entry, entry - 1, entry > last_held)
        if is_moving and low > first and not s.stages.people.time[person, first] > start_of(s, person):
            return -math.inf
        first = stop
    return log_jacobian


@inner
def _staying(s: State, person: int, first: int, stop: int) -> tuple[int, int, int]:
    """The first and last of an episode's entries that stay where they are, and the last that a record holds."""
    anchor, last_held, infectious = -1, first, first
    for entry in range(stop - 1, first - 1, -1):
        if freedom(s, person, entry, entry + 1) < math.inf:
            last_held = max(last_held, entry)
            anchor = entry
        if s.stages.graph.infectious[s.stages.people.stage[person, entry]] >= 0:
            infectious = entry
    low = high = anchor if anchor >= 0 else infectious
    while low > first and not _is_changed(s, person, low - 1, True):
        low -= 1
    while high + 1 < stop and not _is_changed(s, person, high, high >= last_held):
        high += 1
    return low, high, last_held


@inner
def _is_changed(s: State, person: int, entry: int, is_free: bool) -> bool:
    """Whether the period that begins at this entry follows a new law. A fixed one has no choice."""
    of_class, stage = class_of(s, person), s.stages.people.stage[person, entry]
    old, new = s.scratch.laws[of_class, stage], s.point.laws[of_class, stage]
    follows = new[laws.FAMILY] == laws.FIXED or (
        is_free and s.stages.people.is_carried[person] and laws.has_density(new)
    )
    return bool(follows and not laws.same(old, new))


@inner
def _stage_before(s: State, person: int, entry: int) -> int:
    return int(s.stages.people.stage[person, entry - 1] if entry else s.stages.graph.susceptible)


@inner
def _changes_infectiousness(s: State, person: int, entry: int) -> bool:
    level = s.stages.graph.level
    return bool(level[_stage_before(s, person, entry)] != level[s.stages.people.stage[person, entry]])


@inner
def _add_fence(s: State, person: int, first: int, entry: int) -> None:
    work = s.stages.work
    for sort in (INFECTIONS, CHANGES):
        if entry == first if sort == INFECTIONS else _changes_infectiousness(s, person, entry):
            if work.fence_count[sort] < work.fences.shape[1]:
                work.fences[sort, work.fence_count[sort]] = s.stages.people.time[person, entry]
            work.fence_count[sort] += 1


@inner
def _fences(s: State, person: int, first: int, entry: int) -> tuple[float, float]:
    """The nearest before an entry's old time, and after it."""
    seen, work, kind = s.stages.seen, s.stages.work, s.stages.people.kind[person]
    time, before = s.stages.people.spare_time[person, entry], _stage_before(s, person, entry)
    stage, low, high = s.stages.people.stage[person, entry], start_of(s, person), math.inf
    if entry == first or seen.of_stage[stage] >= 0:
        low, high = _narrowed(low, high, time, end_of(s, person))
    for test in range(seen.test_starts[kind], seen.test_starts[kind + 1]):
        if seen.outcome_cell[seen.test_outcome[test], before] != seen.outcome_cell[seen.test_outcome[test], stage]:
            low, high = _narrowed(low, high, time, seen.test_time[test])
    for sort in (INFECTIONS, CHANGES):
        matters = entry == first if sort == CHANGES else _changes_infectiousness(s, person, entry)
        for at in range(work.fence_count[sort] if matters and work.fence_count[sort] <= work.fences.shape[1] else 0):
            low, high = _narrowed(low, high, time, work.fences[sort, at])
    return low, high


@inner
def _narrowed(low: float, high: float, time: float, fence: float) -> tuple[float, float]:
    return (max(low, fence), high) if fence < time else (low, min(high, fence))


@inner
def _follow(s: State, person: int, first: int, entry: int, base: int, is_free: bool) -> float:
    """Move an entry, given where its neighbour `base` has gone. Returns the log slope of that map."""
    people, of_class, stage = s.stages.people, class_of(s, person), s.stages.people.stage[person, min(entry, base)]
    old_law, new_law = s.scratch.laws[of_class, stage], s.point.laws[of_class, stage]
    old_base, new_base, sign = people.spare_time[person, base], people.time[person, base], float(entry - base)
    period, slope = sign * (people.spare_time[person, entry] - old_base), 1.0
    if new_law[laws.FAMILY] == laws.FIXED:
        period = laws.lowest(new_law)
    elif is_free and people.is_carried[person] and laws.has_density(new_law):
        low, high = _fences(s, person, first, entry)
        near, far = (low, high) if sign > 0 else (high, low)
        old_least, old_most = (
            share_below(old_law, sign * (near - old_base)),
            share_below(old_law, sign * (far - old_base)),
        )
        new_least, new_most = (
            share_below(new_law, sign * (near - new_base)),
            share_below(new_law, sign * (far - new_base)),
        )
        stretch, old_share = (new_most - new_least) / (old_most - old_least), share_below(old_law, period)
        new_share = new_least + (old_share - old_least) * stretch
        if not (0 < new_share < 1 and stretch > 0):
            return -math.inf
        old_period, period = period, quantile(new_law, new_share)
        slope = stretch * density(old_law, old_period, old_share) / density(new_law, period, new_share)
    people.time[person, entry] = new_base + sign * period
    return math.log(slope)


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
