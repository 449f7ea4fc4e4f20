"""The one transaction of all moves of histories: write drafts for a person or two, and have them kept or dropped.

A move knows nothing of slots or pressures. It calls `weigh` for each draft, adds the log ratio of its own proposal,
and then calls `offer` and `decide`, or for one person `submit`.
"""

import math

from epinfer._jit.jit import inner
from epinfer._jit.loops import copy
from epinfer._jit.random import uniform
from epinfer.arrays import Floats
from epinfer.engine.changes import (
    as_source,
    as_target,
    log_collapsed_escape,
    log_pressure_ratio,
    pool_exposure,
    pressure_on,
    remember,
    settle,
    trial_index,
)
from epinfer.engine.histories.people import copy_entries
from epinfer.engine.histories.scores import log_course_beside, present_score
from epinfer.engine.histories.seating import blank, lay_out, segment_of
from epinfer.engine.histories.state import BEGINS, EXPOSED, POOLED_FROM, POOLED_UNTIL, SLOTS
from epinfer.engine.histories.tilt import log_tilt_ratio
from epinfer.engine.pairs import enter_column
from epinfer.engine.pool import measure_reach
from epinfer.engine.slots import assign, vacate
from epinfer.engine.state import State

CERTAIN = 1e100  # a log ratio that only an impossible state outweighs


@inner
def weigh(s: State, draft: int, person: int) -> float:
    """The log ratio of the draft's progression and observations to the person's."""
    present = present_score(s, person)
    s.stages.people.score[draft] = log_course_beside(s, draft, person if present > -math.inf else -1)
    return float(s.stages.people.score[draft] - present)


@inner
def submit(s: State, person: int, log_ratio: float) -> bool:
    """Finish a move of the first draft, given its log ratio for all but transmission."""
    if not log_ratio > -math.inf:
        return False
    offer(s, 0, person)
    return decide(s, log_ratio)


@inner
def impose(s: State, person: int) -> bool:
    """Adopt the first draft, which was drawn from the full conditional. Returns whether that changed the history."""
    people = s.stages.people
    differs = people.length[0] != people.length[person]
    for entry in range(0 if differs else people.length[0]):
        differs |= people.stage[0, entry] != people.stage[person, entry]
        differs |= people.time[0, entry] != people.time[person, entry]
    adopted = differs and submit(s, person, CERTAIN)
    people.scored[person] = -1
    return bool(adopted)


@inner
def offer(s: State, draft: int, person: int) -> None:
    """Put a draft's times in the slots, in place of the person's. Drafts are offered in order."""
    people, work, outbreak = s.stages.people, s.stages.work, s.outbreak
    if draft == 0:
        work.first_new[0] = outbreak.size[0]
        work.change[0] = 0.0
        work.added[0] = 0
    work.offered[draft] = person
    work.offers[0] = draft + 1
    count, held, stretches = lay_out(s, draft), people.held[person], work.stretches
    if outbreak.size[0] + count - held > len(outbreak.kind):
        work.lacking[0] = SLOTS
        work.change[0] = math.inf
        return
    people.held[draft] = count
    same = 0  # how many slots at the end stay as they are
    while count != held and same < min(count, held):
        if not _is_unchanged(s, people.slot[person, held - 1 - same], stretches[count - 1 - same]):
            break
        same += 1
        people.slot[draft, count - same] = people.slot[person, held - same]
    for at in range(count - same):
        people.slot[draft, at] = people.slot[person, at] if at < held - same else new_slot(s, person, at)
        if not _is_unchanged(s, people.slot[draft, at], stretches[at]):
            work.change[0] += _retime(s, people.slot[draft, at], stretches[at])
    for at in range(count - same, held - same):
        blank(stretches[0])
        work.change[0] += _retime(s, people.slot[person, at], stretches[0])


@inner
def _is_unchanged(s: State, slot: int, times: Floats) -> bool:
    for row in range(len(times)):  # noqa: SIM110 (compiled code has no generators)
        if s.outbreak.times[row, slot] != times[row]:
            return False
    return True


@inner
def new_slot(s: State, person: int, at: int) -> int:
    """For this place among a person's slots, or -1 if there is no room. Its sums over the pool wait for `decide`."""
    outbreak, slot = s.outbreak, s.outbreak.size[0]
    if slot == len(outbreak.kind):
        s.stages.work.lacking[0] = SLOTS
        return -1
    outbreak.size[0] += 1
    outbreak.owner[slot] = person
    assign(s, slot, segment_of(s, s.stages.people.kind[person], at))
    for row in range(s.design.movable):
        outbreak.times[row, slot] = -math.inf if row < BEGINS else 0.0
    s.pairs.waiting[slot] = True
    enter_column(s, slot)
    return int(slot)


@inner
def _retime(s: State, slot: int, new: Floats) -> float:
    """Give a slot new times, pass that on to the trial pressures, and return the change in exposure."""
    stages, change = s.design.stages, 0.0
    remember(s, slot)
    old = s.scratch.undo_times[s.scratch.undo_count[0] - 1]
    for row in range(len(new)):
        s.outbreak.times[row, slot] = new[row]
    for stage in range(stages):
        row = BEGINS + stage
        old_begin, old_end, old_entered = old[row], old[row + stages], old[row + 2 * stages]
        begin, end, entered = new[row], new[row + stages], new[row + 2 * stages]
        keeps_curve = s.design.profiles[stage] < 0 or entered == old_entered
        if keeps_curve and begin == old_begin:
            change += as_source(s, slot, stage, entered, old_end, end) if end != old_end else 0.0
        elif keeps_curve and end == old_end:
            change += as_source(s, slot, stage, entered, begin, old_begin)
        else:
            change += as_source(s, slot, stage, old_entered, old_end, old_begin) if old_begin < old_end else 0.0
            change += as_source(s, slot, stage, entered, begin, end) if begin < end else 0.0
    s.stages.work.added[0] += int(new[EXPOSED] > s.stages.graph.start) - int(old[EXPOSED] > s.stages.graph.start)
    return change + _retime_target(s, slot, old, new)


@inner
def _retime_target(s: State, slot: int, old: Floats, new: Floats) -> float:
    """The part of that for when it is infected, and for how long it is then not susceptible."""
    old_from, old_until, since, until = old[POOLED_FROM], old[POOLED_UNTIL], new[POOLED_FROM], new[POOLED_UNTIL]
    if old_until == -math.inf:
        old_from, old_until = until, until
    elif until == -math.inf:
        since, until = old_until, old_until
    change = 0.0
    if new[EXPOSED] != old[EXPOSED] and new[EXPOSED] == since:  # one pass then gives the pressure and the exposure
        change += as_target(s, slot, old_from)
    else:
        change += as_target(s, slot, new[EXPOSED]) if new[EXPOSED] != old[EXPOSED] else 0.0
        change += pressure_on(s, slot, old_from, since)[1] if since != old_from else 0.0
    return change - (pressure_on(s, slot, old_until, until)[1] if until != old_until else 0.0)


@inner
def decide(s: State, log_ratio: float) -> bool:
    """The Metropolis-Hastings test of the drafts on offer, given its log ratio for all but transmission."""
    outbreak, work = s.outbreak, s.stages.work
    if s.stages.tilt.power[0]:
        log_ratio += log_tilt_ratio(s)
    margin = log_ratio - math.log(uniform(s.stream)) if work.change[0] < math.inf else -math.inf
    index = trial_index(s, -1)
    if index >= 0 and outbreak.exposed[index] == -math.inf:  # a group cannot be without its index case
        margin = -math.inf
    if margin > -math.inf and s.scratch.undo_count[0]:
        margin += log_pressure_ratio(s, -1)
    # Exposing the pool can only count against a new slot, so most are refused before that long sum is made.
    if (
        work.first_new[0] < outbreak.size[0]
        and margin > -math.inf
        and not margin + log_escape_ratio(s, work.change[0], work.added[0]) <= 0
    ):
        _expose_pool(s)
    accepted = 0 < margin + log_escape_ratio(s, work.change[0], work.added[0]) < math.inf
    settle(s, accepted, work.change[0], -1)
    if accepted:
        work.infections[0] += work.added[0] if work.infections[0] >= 0 else 0
        _adopt(s)
    else:
        outbreak.size[0] = work.first_new[0]
    return bool(accepted)


@inner
def log_escape_ratio(s: State, change: float, added: int) -> float:
    """The effect of a change in exposure, when a move adds so many infections."""
    infections = s.stages.work.infections[0]
    return -change if infections < 0 else log_collapsed_escape(s, change, infections, added)


@inner
def _expose_pool(s: State) -> None:
    """To the new slots."""
    outbreak, work = s.outbreak, s.stages.work
    for slot in range(work.first_new[0], outbreak.size[0]):
        measure_reach(s, slot)
        for stage in range(s.design.stages):
            begin, end = outbreak.begins[stage, slot], outbreak.ends[stage, slot]
            work.change[0] += pool_exposure(s, slot, stage, outbreak.entered[stage, slot], begin, end)


@inner
def _adopt(s: State) -> None:
    people, work, outbreak, shrinks = s.stages.people, s.stages.work, s.outbreak, False
    for draft in range(work.offers[0]):
        person = work.offered[draft]
        if people.held[draft] < people.held[person]:
            shrinks = True
            for at in range(people.held[person]):
                outbreak.owner[people.slot[person, at]] = -1
        if people.length[person] == 0 and people.length[draft]:
            people.infected[people.kind[person]] += 1
        work.offered[draft] = person if people.length[person] and not people.length[draft] else -1
        _transfer(s, draft, person)
        people.score[person] = people.score[draft]
        copy(people.log_periods[draft], people.log_periods[person], people.length[draft])
        people.scored[person] = s.stages.sums.turn[0]
    for slot in range(outbreak.size[0] - 1, -1 if shrinks else outbreak.size[0], -1):
        if outbreak.owner[slot] < 0:
            _release(s, slot)
    for draft in range(work.offers[0]):
        if work.offered[draft] >= 0:
            _close_gap(s, work.offered[draft])


@inner
def _transfer(s: State, source: int, person: int) -> None:
    """Give a person the history and the slots of another row."""
    people = s.stages.people
    copy_entries(s, source, person, people.length[source])
    people.held[person] = people.held[source]
    for at in range(people.held[source]):
        people.slot[person, at] = people.slot[source, at]
        s.outbreak.owner[people.slot[source, at]] = person


@inner
def _release(s: State, slot: int) -> None:
    people, last = s.stages.people, s.outbreak.size[0] - 1
    vacate(s, slot)
    person = s.outbreak.owner[slot]
    for at in range(people.held[person] if slot < last else 0):
        if people.slot[person, at] == last:
            people.slot[person, at] = slot


@inner
def _close_gap(s: State, person: int) -> None:
    """This person has lost its history, so the last infected member of its kind takes the row."""
    people, kind = s.stages.people, s.stages.people.kind[person]
    people.infected[kind] -= 1
    last = people.first[kind] + people.infected[kind]
    if last != person:
        _transfer(s, last, person)
        copy(s.effects.personal[last], s.effects.personal[person], s.effects.personal.shape[1])
        people.length[last] = 0
        people.held[last] = 0
        people.scored[last] = -1
        people.scored[person] = -1
