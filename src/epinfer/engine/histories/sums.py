"""The laws and cells at a value of the parameters, and the log density of all the courses there.

A step of a parameter needs no pass over the histories if it changes only cells, which are counted once in a sweep. If
it changes a law, only the periods of that stage are scored again.
"""

import math

from epinfer._jit import laws
from epinfer._jit.intrinsics import fill
from epinfer._jit.jit import inner
from epinfer._jit.loops import clear
from epinfer.arrays import Floats
from epinfer.engine import courses
from epinfer.engine.histories.last_periods import log_later_tests, renew_survivals
from epinfer.engine.histories.records import log_entries
from epinfer.engine.histories.scores import is_sound, log_cells, log_period
from epinfer.engine.histories.state import JUMPED, LAST, SQUARES, SUM
from epinfer.engine.state import State

SLACK = 1e-12  # by which rounding may take a probability out of its range


@inner
def _renew(s: State) -> bool:
    formulas, classes = s.stages.formulas, len(s.point.laws)
    one, contact = s.design.features[0], s.scratch.contact_by_kind
    fill(formulas.code, s.point.theta, one, formulas.features, contact, classes, formulas.values)
    s.stages.sums.turn[0] += 1
    valid = True
    for of_class in range(classes):
        valid &= _renew_cells(s, of_class)
        valid &= _renew_laws(s, of_class)
    return valid


@inner
def _renew_cells(s: State, of_class: int) -> bool:
    formulas = s.stages.formulas
    for cell in range(formulas.chances.shape[1]):
        value = formulas.values[cell, of_class]
        if not -SLACK <= value <= 1 + SLACK:
            return False
        chance = min(max(value, 0.0), 1.0)
        if chance != formulas.chances[of_class, cell]:
            formulas.chances[of_class, cell] = chance
            formulas.logs[of_class, cell] = math.log(max(chance, s.stages.work.impossible[0]))
            if formulas.of_entries[cell]:
                s.stages.sums.log_entries[0] = math.nan
    return True


@inner
def _renew_laws(s: State, of_class: int) -> bool:
    graph, formulas, sums = s.stages.graph, s.stages.formulas, s.stages.sums
    span = 0.0
    for at in range(s.point.laws.shape[1]):
        law, row, changed = s.point.laws[of_class, at], formulas.chances.shape[1] + 3 * at, False
        for argument in range(3):
            changed |= law[laws.A + argument] != formulas.values[row + argument, of_class]
            law[laws.A + argument] = formulas.values[row + argument, of_class]
        if changed:
            if at <= graph.susceptible:
                sums.log_periods[at] = math.nan
            else:
                sums.log_entries[0] = math.nan
            if not (laws.prepare(law) and laws.lowest(law) >= 0 and not (s.design.discrete and laws.lowest(law) % 1)):
                law[laws.A] = math.nan  # so that it counts as changed next time
                return False
        if at < graph.susceptible and graph.has_period[at]:
            span += laws.typical(law)
    if not span > 0:
        span = (graph.end - graph.start) / 4 if 0 < graph.end - graph.start < math.inf else 1.0
    formulas.spans[of_class] = span
    return True


@inner
def forget_sums(s: State) -> None:
    """The histories have changed."""
    sums = s.stages.sums
    sums.counted[0] = False
    sums.log_entries[0] = math.nan
    for stage in range(len(sums.log_periods)):
        sums.log_periods[stage] = math.nan


@inner
def _log_courses(s: State) -> float:
    sums, logs = s.stages.sums, s.stages.formulas.logs
    if not sums.counted[0]:
        _count_cells(s)
    if not sums.sound[0]:
        return -math.inf
    if math.isnan(sums.log_entries[0]):
        sums.log_entries[0] = _all_entries(s)
    if s.stages.cuts.in_use[0] and _is_any_silent_law_new(s):
        renew_survivals(s)
    total = sums.log_entries[0] + _all_periods(s) + log_later_tests(s)
    for of_class in range(len(logs)):
        for cell in range(logs.shape[1]):
            if sums.counts[of_class, cell]:
                total += sums.counts[of_class, cell] * logs[of_class, cell]
    return float(total)


@inner
def _is_any_silent_law_new(s: State) -> bool:
    is_new = False
    for stage in range(s.stages.graph.susceptible):
        is_new |= s.stages.graph.is_silent[stage] and math.isnan(s.stages.sums.log_periods[stage])
    return is_new


@inner
def as_uninfected(s: State, kind: int) -> float:
    """Make the first draft an empty history of this kind, and return for how many members it stands."""
    people = s.stages.people
    people.kind[0] = kind
    people.length[0] = 0
    return float(s.design.counts[kind] - people.infected[kind])


@inner
def _count_cells(s: State) -> None:
    people, sums = s.stages.people, s.stages.sums
    for of_class in range(len(sums.counts)):
        clear(sums.counts[of_class], sums.counts.shape[1])
    sums.counted[0] = True
    sums.sound[0] = True
    for kind in range(len(people.infected)):
        uninfected = as_uninfected(s, kind)
        if uninfected:
            log_cells(s, 0, uninfected)
        for person in range(people.first[kind], people.first[kind] + people.infected[kind]):
            if not is_sound(s, person):
                sums.sound[0] = False
            log_cells(s, person, 1.0)


@inner
def trace(s: State) -> None:
    """Add this sweep to `Effort.traces`, from which warm-up learns who is slow to mix."""
    people, traces = s.stages.people, s.stages.effort.traces
    for kind in range(len(people.infected)):
        cells = as_uninfected(s, kind)
        cells *= log_cells(s, 0, 0.0) if cells else 0.0
        for person in range(people.first[kind], people.first[kind] + people.infected[kind]):
            cells += log_cells(s, person, 0.0)
        _add_to_trace(traces[kind, 0], float(people.infected[kind]))
        _add_to_trace(traces[kind, 1], cells)


@inner
def _add_to_trace(sums: Floats, value: float) -> None:
    if not math.isnan(sums[LAST]):
        sums[JUMPED] += (value - sums[LAST]) ** 2
    sums[LAST] = value
    sums[SUM] += value
    sums[SQUARES] += value * value


@inner
def _all_entries(s: State) -> float:
    people, total = s.stages.people, 0.0
    for kind in range(len(people.infected) if len(s.stages.seen.stage) else 0):
        uninfected = as_uninfected(s, kind)
        if uninfected:
            total += uninfected * log_entries(s, 0)
        for person in range(people.first[kind], people.first[kind] + people.infected[kind]):
            total += log_entries(s, person)
    return total


@inner
def _all_periods(s: State) -> float:
    people, sums, any_pending = s.stages.people, s.stages.sums, False
    for stage in range(len(sums.pending)):
        sums.pending[stage] = math.isnan(sums.log_periods[stage]) and s.stages.graph.has_period[stage]
        any_pending |= sums.pending[stage]
        if math.isnan(sums.log_periods[stage]):
            sums.log_periods[stage] = 0.0
    for kind in range(len(people.infected) if any_pending else 0):
        for person in range(people.first[kind], people.first[kind] + people.infected[kind]):
            for entry in range(people.length[person] - 1):
                if sums.pending[people.stage[person, entry]]:
                    sums.log_periods[people.stage[person, entry]] += log_period(s, person, entry)
    total = 0.0
    for value in sums.log_periods:
        total += value
    return total


courses.register_renew_courses(courses.HISTORIES, _renew)
courses.register_log_courses(courses.HISTORIES, _log_courses)
