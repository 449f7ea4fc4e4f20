"""Integrating out a last period that only tests can see, such as a time of shedding after infectiousness has ended.

Its law and the tests' sensitivity are each pinned by where the periods end, so would move slowly. While the parameters
move, each such history is therefore cut short at the entry into that *silent* stage. The tests after the cut have the
probability: the sum over m of P(the period ends between tests m and m + 1) * P(the results, given that). The periods
are then drawn afresh from their full conditionals.
"""

import math

from epinfer._jit.jit import inner
from epinfer._jit.random import uniform
from epinfer._jit.tails import draw_between, survival
from epinfer.engine.histories.people import append, class_of
from epinfer.engine.state import State


@inner
def cut_last_periods(s: State) -> None:
    graph, people, cuts = s.stages.graph, s.stages.people, s.stages.cuts
    cuts.size[0] = 0
    for kind in range(len(people.infected) if len(cuts.person) else 0):
        for person in range(people.first[kind], people.first[kind] + people.infected[kind]):
            if people.length[person] > 1 and graph.is_silent[people.stage[person, people.length[person] - 2]]:
                people.length[person] -= 1
                cuts.person[cuts.size[0]] = person
                cuts.size[0] += 1
    cuts.in_use[0] = cuts.size[0] > 0


@inner
def _later_tests(s: State, person: int) -> tuple[int, int]:
    """The range of the tests at or after the cut."""
    seen, people, kind = s.stages.seen, s.stages.people, s.stages.people.kind[person]
    first, stop = seen.test_starts[kind], seen.test_starts[kind + 1]
    while first < stop and seen.test_time[first] < people.time[person, people.length[person] - 1]:
        first += 1
    return first, stop


@inner
def renew_survivals(s: State) -> None:
    """For each cut and each later test, the probability of being in the silent stage still."""
    people, cuts = s.stages.people, s.stages.cuts
    for cut in range(cuts.size[0]):
        person = cuts.person[cut]
        last, (first, stop) = people.length[person] - 1, _later_tests(s, person)
        law = s.point.laws[class_of(s, person), people.stage[person, last]]
        cuts.first_test[cut] = first
        for test in range(first, stop):
            age = s.stages.seen.test_time[test] - people.time[person, last]
            cuts.survivals[cut, test - first] = survival(law, age)


@inner
def _weigh_ends(s: State, cut: int, choose: bool) -> tuple[float, int]:
    """The probability of the later tests, and if asked to `choose`, a draw of how many of them saw the silent stage."""
    seen, people, cuts, person = s.stages.seen, s.stages.people, s.stages.cuts, s.stages.cuts.person[cut]
    silent, first = people.stage[person, people.length[person] - 1], cuts.first_test[cut]
    chances, after = s.stages.formulas.chances[class_of(s, person)], s.stages.graph.only_next[silent]
    least, count = s.stages.work.impossible[0], seen.test_starts[people.kind[person] + 1] - first
    ended, lasting, outlasted, chosen = 0.0, 1.0, 1.0, 0  # `ended` and `lasting` include the results so far
    for at in range(count + 1):
        outlasts = cuts.survivals[cut, at] if at < count else 0.0
        ending = lasting * (outlasted - outlasts)
        ended += ending
        if choose and uniform(s.stream) * ended < ending:
            chosen = at
        if at < count:
            ended *= max(chances[seen.outcome_cell[seen.test_outcome[first + at], after]], least)
            lasting *= max(chances[seen.outcome_cell[seen.test_outcome[first + at], silent]], least)
        outlasted = outlasts
    return ended, chosen


@inner
def log_later_tests(s: State) -> float:
    total, product = 0.0, 1.0
    for cut in range(s.stages.cuts.size[0]):
        chance = _weigh_ends(s, cut, False)[0]
        if product * chance < 1e-200:
            total += math.log(product)
            product = 1.0
        product *= chance
    return total + math.log(product)


@inner
def redraw_last_periods(s: State) -> None:
    people, cuts, times = s.stages.people, s.stages.cuts, s.stages.seen.test_time
    renew_survivals(s)
    for cut in range(cuts.size[0]):
        person, first, outlasted = cuts.person[cut], cuts.first_test[cut], _weigh_ends(s, cut, True)[1]
        silent, entered = (
            people.stage[person, people.length[person] - 1],
            people.time[person, people.length[person] - 1],
        )
        low = times[first + outlasted - 1] - entered if outlasted else -1.0
        is_last = first + outlasted == s.stages.seen.test_starts[people.kind[person] + 1]
        high = math.inf if is_last else times[first + outlasted] - entered
        period = draw_between(s.point.laws[class_of(s, person), silent], low, high, s.stream)
        append(s, person, s.stages.graph.only_next[silent], entered + period)
        people.scored[person] = -1
    cuts.size[0] = 0
    cuts.in_use[0] = False
