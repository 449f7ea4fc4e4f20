"""Drawing one whole history from its full conditional, by forward filtering and backward sampling over the days
(iFFBS: Touloupou, Finkenstadt and Spencer, 2020).

It applies in discrete time, where every period is `1 + Geometric` and only tests are seen, so that a history is a
Markov chain. On the step into day d, the person's stage on the day before has a *factor*: the probability that the
others escape it, times exp(p) - 1 for each who is infected on day d under the pressure p.
"""

import math

from epinfer._jit import laws
from epinfer._jit.jit import inner
from epinfer._jit.loops import clamp, clear
from epinfer._jit.random import uniform
from epinfer.arrays import Floats
from epinfer.engine.histories.drafts import impose, new_slot
from epinfer.engine.histories.growth import draw_branch, grow
from epinfer.engine.histories.people import any_member, append, class_of, open_draft, stage_at
from epinfer.engine.pairs import rates
from epinfer.engine.pool import measure_reach
from epinfer.engine.state import INWARD, OUTWARD, State

RESIDUE = 1e-12  # of a pressure: what rounding may leave when its only source is taken away
LEAST_TOTAL, MOST_TOTAL = 1e-30, 1e30  # outside these, the forward weights are scaled


@inner
def redraw_history(s: State, kind: int) -> bool:
    """For a member of this kind. Returns whether its history changed."""
    people, person, size = s.stages.people, any_member(s, kind), s.outbreak.size[0]
    if person < 0:
        return False
    slot = people.slot[person, 0] if people.held[person] else new_slot(s, person, 0)
    if slot < 0:
        return False
    if slot == size:
        measure_reach(s, slot)
    _fill_escapes(s, slot)
    _fill_factors(s, person, slot)
    s.outbreak.size[0] = size
    _fill_steps(s, person)
    _fill_evidence(s, person)
    return _filter_forwards(s) and _sample_backwards(s, person) and impose(s, person)


@inner
def _add_between(s: State, steps: Floats, epoch: int, low: float, high: float, rate: float) -> None:
    """Add a rate to the days above `low` and up to `high` that are in an epoch. `steps` holds the daily changes."""
    opens, closes, start = s.design.edges[epoch], s.design.edges[epoch + 1], s.stages.graph.start
    low, high = clamp(low, opens, closes), clamp(high, opens, closes)
    if low < high:
        steps[int(low - start) + 1] += rate
        steps[int(high - start) + 1] -= rate


@inner
def _to_escapes(steps: Floats) -> None:
    """From the daily changes in a rate to the probability of escaping it on each day."""
    rate, escape = 0.0, 1.0
    for day in range(len(steps)):
        if steps[day]:
            rate += steps[day]
            escape = math.exp(-max(rate, 0.0))
        steps[day] = escape


@inner
def _fill_escapes(s: State, slot: int) -> None:
    """The probability that the person, if susceptible, escapes infection on each day."""
    design, outbreak, steps = s.design, s.outbreak, s.stages.days.escapes
    clear(steps, len(steps))
    for epoch in range(len(design.edges) - 1):
        for stage in range(design.stages):
            line, factor = rates(s, INWARD, slot, epoch, stage, 0)
            for other in range(outbreak.size[0]):
                rate = factor * s.pairs.rows[line, 0, other]
                _add_between(s, steps, epoch, outbreak.begins[stage, other], outbreak.ends[stage, other], rate)
        for kernel in range(design.background_kernels):
            weight = s.point.weights[epoch, design.stages * design.kernels + kernel]
            rate = weight * s.pairs.background[s.pairs.side[0], kernel, outbreak.kind[slot]]
            _add_between(s, steps, epoch, -math.inf, math.inf, rate)
    _to_escapes(steps)


@inner
def _fill_factors(s: State, person: int, slot: int) -> None:
    """By infectious stage and day, and last for all other stages."""
    design, outbreak, days = s.design, s.outbreak, s.stages.days
    pressed, reach = days.pressed, s.pairs.reach[s.pairs.side[0], slot]
    for stage in range(design.stages + 1):
        steps = days.factors[stage]
        clear(steps, len(steps))
        for epoch in range(len(design.edges) - 1 if stage < design.stages else 0):
            for kernel in range(design.kernels):
                rate = s.point.weights[epoch, stage * design.kernels + kernel] * reach[kernel]
                _add_between(s, steps, epoch, -math.inf, math.inf, rate)
            line, factor = rates(s, OUTWARD, slot, epoch, stage, 0)
            for other in range(outbreak.size[0]):
                rate, exposed = factor * s.pairs.rows[line, 0, other], outbreak.exposed[other]
                _add_between(s, steps, epoch, exposed, outbreak.pooled_until[other], -rate)
                if design.edges[epoch] < exposed <= design.edges[epoch + 1]:
                    pressed[stage, other] = rate
        _to_escapes(steps)
    for other in range(outbreak.size[0]):
        if outbreak.owner[other] != person and outbreak.exposed[other] > s.stages.graph.start:
            _explain(s, person, other)


@inner
def _explain(s: State, person: int, other: int) -> None:
    """Multiply in the factor of another's infection."""
    days, time, without = s.stages.days, s.outbreak.exposed[other], s.totals.pressure[other]
    day, present = int(time - s.stages.graph.start), s.stages.graph.infectious[stage_at(s, person, time - 1)]
    if present >= 0:
        without -= days.pressed[present, other]
        without = without if without > RESIDUE * s.totals.pressure[other] else s.totals.stray[0]
    days.factors[s.design.stages, day] *= math.expm1(without)
    for stage in range(s.design.stages):
        days.factors[stage, day] *= math.expm1(without + days.pressed[stage, other])


@inner
def _fill_steps(s: State, person: int) -> None:
    """The daily probability of going from one stage to another, but for infection."""
    graph, steps, of_class = s.stages.graph, s.stages.days.steps, class_of(s, person)
    for stage in range(graph.susceptible + 1):
        leaving = 1 / (1 + s.point.laws[of_class, stage, laws.A]) if graph.has_period[stage] else 0.0
        for following in range(graph.susceptible + 1):
            cell = graph.branch_cell[stage, following]
            steps[stage, following] = leaving * s.stages.formulas.chances[of_class, cell] if cell >= 0 else 0.0
        steps[stage, stage] = 1 - leaving


@inner
def _fill_evidence(s: State, person: int) -> None:
    """Begin `weights[d, stage]` as the probability of the day's results, times the stage's factor on the next step."""
    graph, seen, days, kind = s.stages.graph, s.stages.seen, s.stages.days, s.stages.people.kind[person]
    chances, weights, least = s.stages.formulas.chances[class_of(s, person)], days.weights, s.stages.work.impossible[0]
    times, outcomes, cells = seen.test_time, seen.test_outcome, seen.outcome_cell
    for stage in range(graph.susceptible + 1):
        factors = days.factors[graph.infectious[stage]]  # -1 is the last row
        for day in range(len(weights) - 1):
            weights[day, stage] = factors[day + 1]
        weights[len(weights) - 1, stage] = 1.0
        weights[0, stage] *= chances[graph.start_cell[stage]]
        for test in range(seen.test_starts[kind], seen.test_starts[kind + 1]):
            weights[int(times[test] - graph.start), stage] *= max(chances[cells[outcomes[test], stage]], least)


@inner
def _filter_forwards(s: State) -> bool:
    """Multiply each of the weights by that of all the ways to reach it. Returns whether there are any."""
    weights, steps, escapes = s.stages.days.weights, s.stages.days.steps, s.stages.days.escapes
    susceptible = s.stages.graph.susceptible
    for day in range(1, len(weights)):
        steps[susceptible, 0] = 1 - escapes[day]
        steps[susceptible, susceptible] = escapes[day]
        total = 0.0
        for stage in range(susceptible + 1):
            reaching = 0.0
            for before in range(susceptible + 1):
                reaching += weights[day - 1, before] * steps[before, stage]
            weights[day, stage] *= reaching
            total += weights[day, stage]
        if not LEAST_TOTAL < total < MOST_TOTAL:
            if not 0 < total < math.inf:
                return False
            for stage in range(susceptible + 1):
                weights[day, stage] /= total
    return True


@inner
def _sample_backwards(s: State, person: int) -> bool:
    """Write the history in the first draft. One uniform number serves for all the days spent in a stage."""
    graph, days = s.stages.graph, s.stages.days
    weights, steps, escapes, odds, path = days.weights, days.steps, days.escapes, days.odds, days.path
    last, susceptible = len(weights) - 1, graph.susceptible
    stage, limit, stayed = _choose(s, weights[last]), uniform(s.stream), 1.0
    for day in range(last, 0, -1):
        steps[susceptible, 0] = 1 - escapes[day]
        steps[susceptible, susceptible] = escapes[day]
        path[day], total = stage, 0.0
        for before in range(susceptible + 1):
            odds[before] = weights[day - 1, before] * steps[before, stage]
            total += odds[before]
        stayed *= odds[stage] / total
        if stayed < limit:
            odds[stage] = 0.0
            stage, limit, stayed = _choose(s, odds), uniform(s.stream), 1.0
    path[0] = stage
    open_draft(s, 0, person, 0)
    stage = graph.susceptible
    for day in range(last + 1):
        if path[day] != stage:
            stage = path[day]
            if not append(s, 0, stage, graph.start + day):
                return False
    if not graph.has_period[stage]:
        return True
    leaves = graph.end + laws.draw(s.point.laws[class_of(s, person), stage], s.stream)
    return append(s, 0, draw_branch(s, 0, class_of(s, 0), stage), leaves) and grow(s, 0, 0)


@inner
def _choose(s: State, odds: Floats) -> int:
    total, chosen = 0.0, 0
    for at in range(len(odds)):
        total += odds[at]
    rest = uniform(s.stream) * total
    for at in range(len(odds)):
        if odds[at] > 0 and rest > 0:
            chosen = at
            rest -= odds[at]
    return chosen
