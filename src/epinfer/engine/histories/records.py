"""Recorded entries, as the engine scores them and aims at them."""

import math

from epinfer._jit.jit import inner
from epinfer._jit.laws import ROUNDING
from epinfer._jit.tails import survival
from epinfer.engine.histories.people import can_slide, class_then, is_initial, is_last
from epinfer.engine.state import State
from epinfer.observations.entries import SOME, UNKNOWN


@inner
def records_of(s: State, person: int, stage: int) -> tuple[int, int]:
    """The range of a person's records of entries into a stage."""
    seen, which = s.stages.seen, s.stages.seen.of_stage[stage]
    if which < 0:
        return 0, 0
    at = s.stages.people.kind[person] * len(seen.stage) + which
    return seen.record_starts[at], seen.record_starts[at + 1]


@inner
def is_within(time: float, earliest: float, latest: float) -> bool:
    """An exact time is allowed the rounding of a sum of fixed periods."""
    if earliest == latest:
        return abs(time - earliest) <= ROUNDING * 1e-3 * (1 + abs(earliest))
    return earliest <= time <= latest


@inner
def _chance_of_record(s: State, person: int, which: int, time: float) -> float:
    """share * P(delay <= end - time)"""
    seen, end, of_class = s.stages.seen, s.stages.graph.end, class_then(s, person, time)
    if time > s.stages.stays.seen_until[s.stages.people.kind[person]]:
        return 0.0
    chance = s.stages.formulas.chances[of_class, seen.share_cell[which]]
    if seen.delay[which] >= 0 and end < math.inf:
        chance *= 1 - survival(s.point.laws[of_class, seen.delay[which]], end - time)
    return float(chance)


@inner
def log_entries(s: State, person: int) -> float:
    """The log probability of what was recorded of a person's entries. Records are matched to entries in order."""
    seen, people, ways = s.stages.seen, s.stages.people, s.stages.work.ways
    impossible, total = s.stages.work.impossible[0], 0.0
    for which in range(len(seen.stage)):
        knowledge = seen.knowledge[people.kind[person], which]
        if knowledge == UNKNOWN:
            continue
        first, stop = records_of(s, person, seen.stage[which])
        # ways[m] is the probability that the entries so far gave the first m records, and no others.
        ways[0] = 1.0
        for matched in range(1, stop - first + 1):
            ways[matched] = ways[matched - 1] * impossible
        for entry in range(people.length[person]):
            if people.stage[person, entry] == seen.stage[which] and not is_initial(s, person, entry):
                _match(
                    s,
                    first,
                    stop,
                    people.time[person, entry],
                    _chance_of_record(s, person, which, people.time[person, entry]),
                )
        chance = max(1 - ways[0], impossible) if knowledge == SOME else ways[stop - first]
        if chance != 1:
            total += math.log(max(chance, impossible**10))
    return total


@inner
def _match(s: State, first: int, stop: int, time: float, recorded: float) -> None:
    seen, ways, impossible = s.stages.seen, s.stages.work.ways, s.stages.work.impossible[0]
    missed = max(1 - recorded, impossible)
    for matched in range(stop - first, 0, -1):
        ways[matched] *= missed
        if is_within(time, seen.earliest[first + matched - 1], seen.latest[first + matched - 1]):
            ways[matched] += ways[matched - 1] * recorded
    ways[0] *= missed
    for matched in range(1, stop - first + 1 if impossible else 0):
        ways[matched] = max(ways[matched], ways[matched - 1] * impossible)


@inner
def pending_record(s: State, person: int, first: int, stop: int, stage: int, now: float) -> int:
    """The next record of a stage, with two finite ends, that is not over by `now`, and that none of the entries from
    `first` up to `stop` has reached. It is -1 if there is none."""
    seen, people, last = s.stages.seen, s.stages.people, -math.inf
    low, high = records_of(s, person, stage)
    for entry in range(first, stop if low < high else 0):
        if people.stage[person, entry] == stage:
            last = people.time[person, entry]
    for record in range(low, high):
        if seen.earliest[record] > last and now <= seen.latest[record] < math.inf:
            return record
    return -1


@inner
def is_pinned(s: State, person: int, first: int) -> bool:
    """Whether an exact record in continuous time is met by this entry, or by one that must move with it."""
    seen, people = s.stages.seen, s.stages.people
    if s.design.discrete or not seen.has_bounded[people.kind[person]]:
        return False
    for entry in range(first, people.length[person]):
        stage, time = people.stage[person, entry], people.time[person, entry]
        low, high = records_of(s, person, stage)
        for record in range(low, high):
            exact = seen.earliest[record]
            if exact == seen.latest[record] and is_within(time, exact, exact):
                return True
        if is_last(s, stage, time) or can_slide(s, person, entry):
            break
    return False


@inner
def freedom(s: State, person: int, first: int, stop: int) -> float:
    """How far the records let the entries from `first` up to `stop` move together: 0 if one is pinned, and infinity if
    none is held. No move that is possible changes it, so moves may be chosen by it."""
    seen, people, least = s.stages.seen, s.stages.people, math.inf
    if is_initial(s, person, first):
        return 0.0
    for entry in range(first, stop if seen.has_bounded[people.kind[person]] else 0):
        low, high = records_of(s, person, people.stage[person, entry])
        for record in range(low, high):
            earliest, latest = seen.earliest[record], seen.latest[record]
            if not s.stages.graph.repeats:
                least = min(least, latest - earliest)
            elif (
                earliest == latest and not s.design.discrete and is_within(people.time[person, entry], earliest, latest)
            ):
                least = 0.0
    return least
