"""The factors of the likelihood that concern one history alone: its progression and its observations."""

import math

from epinfer._jit import laws
from epinfer._jit.jit import inner
from epinfer.engine.histories.people import class_of, is_initial, is_last
from epinfer.engine.histories.records import log_entries
from epinfer.engine.state import State


@inner
def is_sound(s: State, person: int) -> bool:
    """Whether episodes come in order, begin while observation lasts, and stop where they should."""
    graph, people = s.stages.graph, s.stages.people
    susceptible_since, is_open = graph.start, False
    for entry in range(people.length[person]):
        stage, time = people.stage[person, entry], people.time[person, entry]
        if not (is_open or is_initial(s, person, entry) or (stage == 0 and susceptible_since < time <= graph.end)):
            return False
        is_open = not is_last(s, stage, time)
        if not is_open:
            susceptible_since = time if stage == graph.susceptible else math.inf
    return not is_open


@inner
def _cell(s: State, of_class: int, cell: int, weight: float) -> float:
    if weight:
        s.stages.sums.counts[of_class, cell] += weight
    return float(s.stages.formulas.logs[of_class, cell])


@inner
def log_cells(s: State, person: int, weight: float) -> float:
    """The log probability of a sound history's start, its branches, and its tests' results. Each of those cells is also
    counted, with this `weight`."""
    graph, seen, people, of_class = s.stages.graph, s.stages.seen, s.stages.people, class_of(s, person)
    stages, times, length = people.stage[person], people.time[person], people.length[person]
    begins_in = stages[0] if length and is_initial(s, person, 0) else graph.susceptible
    total = _cell(s, of_class, graph.start_cell[begins_in], weight)
    for entry in range(length - 1):
        if stages[entry] != graph.susceptible:
            total += _cell(s, of_class, graph.branch_cell[stages[entry], stages[entry + 1]], weight)
    stage, entry, kind = graph.susceptible, 0, people.kind[person]
    for test in range(seen.test_starts[kind], seen.test_starts[kind + 1]):
        while entry < length and times[entry] <= seen.test_time[test]:
            stage = stages[entry]
            entry += 1
        total += _cell(s, of_class, seen.outcome_cell[seen.test_outcome[test], stage], weight)
    return total


@inner
def log_period(s: State, person: int, entry: int) -> float:
    """Of the period that begins at this entry."""
    people = s.stages.people
    law = s.point.laws[class_of(s, person), people.stage[person, entry]]
    return laws.log_density(law, people.time[person, entry + 1] - people.time[person, entry])


@inner
def log_course(s: State, person: int) -> float:
    if not is_sound(s, person):
        return -math.inf
    people, total = s.stages.people, log_cells(s, person, 0.0)
    if total > -math.inf:
        total += log_entries(s, person)
    for entry in range(people.length[person] - 1 if total > -math.inf else 0):
        if people.stage[person, entry] != s.stages.graph.susceptible:
            total += log_period(s, person, entry)
    return total


@inner
def present_score(s: State, person: int) -> float:
    """`log_course`, kept while the history and the parameters stand still."""
    people, turn = s.stages.people, s.stages.sums.turn[0]
    if people.scored[person] != turn:
        people.score[person] = log_course(s, person)
        people.scored[person] = turn
    return float(people.score[person])
