"""Proposals of the rest of an episode, drawn forward from the progression and guided by the person's records.

Each branch is drawn by its probability, among those that the records permit. Each period is drawn from its law, or,
with probability GUIDED where the next stage has a record still to be explained, so as to end within that record.
"""

import math

import numpy as np

from epinfer._jit import laws
from epinfer._jit.jit import inner
from epinfer._jit.random import uniform
from epinfer.engine.histories.people import append, can_slide, class_of, class_then, is_last
from epinfer.engine.histories.records import is_pinned, is_within, pending_record
from epinfer.engine.histories.scores import log_period
from epinfer.engine.state import State

GUIDED = 0.85


@inner
def _chance(s: State, person: int, of_class: int, stage: int, following: int) -> float:
    """Of a branch, or 0 if it is not permitted."""
    seen = s.stages.seen
    if not seen.permitted[seen.pattern[s.stages.people.kind[person]], stage, following]:
        return 0.0
    return float(s.stages.formulas.chances[of_class, s.stages.graph.branch_cell[stage, following]])


@inner
def _chance_of_any(s: State, person: int, of_class: int, stage: int) -> float:
    total = 0.0
    for following in range(s.stages.graph.susceptible + 1):
        total += _chance(s, person, of_class, stage, following)
    return total


@inner
def draw_branch(s: State, person: int, of_class: int, stage: int) -> int:
    graph = s.stages.graph
    if graph.only_next[stage] >= 0:
        return int(graph.only_next[stage])
    rest, chosen = uniform(s.stream) * _chance_of_any(s, person, of_class, stage), 0
    for following in range(graph.susceptible + 1):
        if graph.branch_cell[stage, following] >= 0 and rest >= 0:
            chosen = following
            rest -= _chance(s, person, of_class, stage, following)
    return chosen


@inner
def log_branch(s: State, person: int, of_class: int, entry: int) -> float:
    """The log probability that `draw_branch` gives the branch that leads on from this entry."""
    stage, following = s.stages.people.stage[person, entry], s.stages.people.stage[person, entry + 1]
    if s.stages.graph.only_next[stage] >= 0:
        return 0.0
    share = _chance(s, person, of_class, stage, following) / _chance_of_any(s, person, of_class, stage)
    return math.log(share) if share != 1 else 0.0


@inner
def draw_within(s: State, low: float, high: float) -> float:
    if s.design.discrete:
        return float(low + np.floor(uniform(s.stream) * (high - low + 1)))
    return low + uniform(s.stream) * (high - low)


@inner
def log_within(s: State, time: float, low: float, high: float) -> float:
    """The log density of `draw_within`. An exact time has the probability 1."""
    if not is_within(time, low, high):
        return -math.inf
    length = high - low + 1 if s.design.discrete else high - low
    return -math.log(length) if length else 0.0


@inner
def _aim(s: State, person: int, first: int, entry: int, following: int) -> tuple[float, float]:
    """The times between which the stage after this entry should be entered, to explain a record of that stage or of one
    that fixed periods then lead to. Both are NaN if there is no such record. The episode begins at `first`."""
    graph, seen, now, lead = s.stages.graph, s.stages.seen, s.stages.people.time[person, entry], 0.0
    if not (seen.has_bounded[s.stages.people.kind[person]] and can_slide(s, person, entry)):
        return math.nan, math.nan
    for _ in range(graph.susceptible):
        record = pending_record(s, person, first, entry + 1, following, now + lead)
        if record >= 0:
            return max(seen.earliest[record] - lead, now), seen.latest[record] - lead
        law = s.point.laws[class_of(s, person), following]
        if law[laws.FAMILY] != laws.FIXED or not graph.has_period[following]:
            break
        lead += laws.lowest(law)
        following = _towards_record(s, person, first, entry + 1, following, now + lead)
    return math.nan, math.nan


@inner
def _towards_record(s: State, person: int, first: int, stop: int, stage: int, now: float) -> int:
    """Of the stages that can follow: that with the earliest pending record, or else one with a fixed period."""
    graph, chosen, soonest = s.stages.graph, -1, math.inf
    for following in range(graph.susceptible + 1):
        if graph.branch_cell[stage, following] < 0:
            continue
        record = pending_record(s, person, first, stop, following, now)
        is_fixed = s.point.laws[class_of(s, person), following, laws.FAMILY] == laws.FIXED
        if record >= 0 and s.stages.seen.latest[record] < soonest:
            chosen, soonest = following, s.stages.seen.latest[record]
        elif chosen < 0 or (soonest == math.inf and is_fixed and graph.has_period[following]):
            chosen = following
    return chosen


@inner
def grow(s: State, draft: int, first: int) -> bool:
    """Finish the episode that begins at the entry `first` of a draft. Returns whether that could be done."""
    people = s.stages.people
    while True:
        entry = people.length[draft] - 1
        stage, time = people.stage[draft, entry], people.time[draft, entry]
        if is_last(s, stage, time):
            return True
        of_class = class_then(s, draft, time)
        following = draw_branch(s, draft, of_class, stage)
        low, high = _aim(s, draft, first, entry, following)
        if low <= high and uniform(s.stream) < GUIDED:
            time = draw_within(s, low, high)
        else:
            time += laws.draw(s.point.laws[of_class, stage], s.stream)
        if not append(s, draft, following, time):
            return False


@inner
def log_growth(s: State, person: int, first: int, root: int, stop: int) -> float:
    """The log density with which `grow` gives the entries after `root` and before `stop`."""
    people, total = s.stages.people, 0.0
    for entry in range(root, stop - 1):
        low, high = _aim(s, person, first, entry, people.stage[person, entry + 1])
        log_time = log_period(s, person, entry)
        hits = low == high and is_within(people.time[person, entry + 1], low, high) and not s.design.discrete
        if can_slide(s, person, entry) and hits != is_pinned(s, person, entry + 1):
            return -math.inf  # only aim can meet an exact record, and a time that was aimed at has no other use
        if low <= high:
            aimed = log_within(s, people.time[person, entry + 1], low, high)
            if hits:  # a probability outweighs any density
                log_time = math.log(GUIDED)
            else:
                log_time = math.log(GUIDED * math.exp(aimed) + (1 - GUIDED) * math.exp(log_time))
        total += log_branch(s, person, class_then(s, person, people.time[person, entry]), entry) + log_time
    return total
