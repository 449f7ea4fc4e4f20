"""The factors of the likelihood that concern one history alone: its progression and its observations."""

import math

from epinfer._jit import laws
from epinfer._jit.jit import inner
from epinfer.engine.histories.people import class_then, end_of, is_initial, is_last, start_of
from epinfer.engine.histories.records import log_entries
from epinfer.engine.state import State


@inner
def is_cut(s: State, person: int) -> bool:
    """By `last_periods.py`, which then scores the later tests."""
    people, length = s.stages.people, s.stages.people.length[person]
    return bool(s.stages.cuts.in_use[0] and length and s.stages.graph.is_silent[people.stage[person, length - 1]])


@inner
def is_sound(s: State, person: int) -> bool:
    """Whether episodes come in order, begin while observation and the stay last, and stop where they should."""
    graph, people = s.stages.graph, s.stages.people
    susceptible_since, end, is_open = start_of(s, person), end_of(s, person), False
    for entry in range(people.length[person]):
        stage, time = people.stage[person, entry], people.time[person, entry]
        if not (is_open or is_initial(s, person, entry) or (stage == 0 and susceptible_since < time <= end)):
            return False
        is_open = not is_last(s, stage, time)
        if not is_open:
            susceptible_since = time if stage == graph.susceptible else math.inf
    return not is_open or is_cut(s, person)


@inner
def _add_cell(s: State, of_class: int, cell: int, weight: float) -> float:
    if weight:
        s.stages.sums.counts[of_class, cell] += weight
    return float(s.stages.formulas.logs[of_class, cell])


@inner
def log_cells(s: State, person: int, weight: float) -> float:
    """The log probability of a sound history's start, its branches, and its tests' results. Each of those cells is also
    counted, with this `weight`."""
    graph, seen, people, start = s.stages.graph, s.stages.seen, s.stages.people, start_of(s, person)
    stages, times, length = people.stage[person], people.time[person], people.length[person]
    begins_in = stages[0] if length and is_initial(s, person, 0) else graph.susceptible
    changes, of_class = s.design.classes.change, class_then(s, person, start)
    total = _add_cell(s, of_class, graph.start_cell[begins_in], weight) if start < math.inf else 0.0
    for entry in range(length - 1):
        if stages[entry] != graph.susceptible:
            of_class = class_then(s, person, times[entry]) if changes else of_class
            total += _add_cell(s, of_class, graph.branch_cell[stages[entry], stages[entry + 1]], weight)
    kind, stage = people.kind[person], graph.susceptible
    test, stop = seen.test_starts[kind], seen.test_starts[kind + 1]
    for entry in range(length if is_cut(s, person) else length + 1):
        while test < stop and (entry == length or seen.test_time[test] < times[entry]):
            of_class = class_then(s, person, seen.test_time[test]) if changes else of_class
            total += _add_cell(s, of_class, seen.outcome_cell[seen.test_outcome[test], stage], weight)
            test += 1
        stage = stages[min(entry, length - 1)]
    return total


@inner
def log_period(s: State, person: int, entry: int) -> float:
    """Of the period that begins at this entry."""
    people = s.stages.people
    law = s.point.laws[class_then(s, person, people.time[person, entry]), people.stage[person, entry]]
    return laws.log_density(law, people.time[person, entry + 1] - people.time[person, entry])


@inner
def log_course(s: State, person: int) -> float:
    return log_course_beside(s, person, -1)


@inner
def log_course_beside(s: State, person: int, scored: int) -> float:
    """The density of any period that is the same in the row `scored` is taken from there."""
    if not is_sound(s, person):
        return -math.inf
    people, total = s.stages.people, log_cells(s, person, 0.0)
    if total > -math.inf:
        total += log_entries(s, person)
    stages, times, parts = people.stage[person], people.time[person], people.log_periods[person]
    shared = people.length[scored] - 1 if scored >= 0 and not s.design.classes.change else 0
    for entry in range(people.length[person] - 1 if total > -math.inf else 0):
        if stages[entry] == s.stages.graph.susceptible:
            parts[entry] = 0.0
        elif entry < shared and _has_period(s, scored, entry, stages[entry], times[entry + 1] - times[entry]):
            parts[entry] = people.log_periods[scored, entry]
        else:
            parts[entry] = log_period(s, person, entry)
        total += parts[entry]
    return total


@inner
def _has_period(s: State, person: int, entry: int, stage: int, period: float) -> bool:
    """But for the rounding of a delay."""
    times = s.stages.people.time[person]
    difference = abs(times[entry + 1] - times[entry] - period)
    return bool(s.stages.people.stage[person, entry] == stage and difference <= 1e-12 * period)


@inner
def present_score(s: State, person: int) -> float:
    """`log_course`, kept while the history and the parameters stand still."""
    people, turn = s.stages.people, s.stages.sums.turn[0]
    if people.scored[person] != turn:
        people.score[person] = log_course(s, person)
        people.scored[person] = turn
    return float(people.score[person])
