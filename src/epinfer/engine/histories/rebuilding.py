"""Working out all of a state from its parameters and histories, and finding which of those are impossible."""

import math

from epinfer._jit.jit import inner
from epinfer._jit.random import below
from epinfer.engine.effects.values import publish_effects
from epinfer.engine.histories.growth import grow
from epinfer.engine.histories.level_moves import note_infected
from epinfer.engine.histories.people import append, is_initial, start_of, uninfected_member
from epinfer.engine.histories.scores import log_course
from epinfer.engine.histories.seating import add_group, lay_out, load, renew_pressures
from epinfer.engine.histories.state import MALFORMED, SLOTS, UNSEEN, UNSOURCED
from epinfer.engine.histories.sums import as_uninfected, forget_sums
from epinfer.engine.likelihood import open_channels, renew_logs, renew_point
from epinfer.engine.pairs import rates_are_valid
from epinfer.engine.pool import renew_kernels
from epinfer.engine.state import State

MOST_TRIES = 10_000  # to find the members of a group who begin in one stage


@inner
def rebuild(s: State) -> None:
    """The log likelihood is left at minus infinity if the state is impossible, and `work.faults` then says for whom."""
    work, totals = s.stages.work, s.totals
    totals.log_transmission[0] = -math.inf
    s.outbreak.size[0] = 0
    publish_effects(s)
    if not (renew_point(s) and rates_are_valid(s)):
        return
    renew_kernels(s)
    open_channels(s)
    possible = True
    for group in range(len(s.design.group_starts) - 1):
        if totals.stray[0]:
            _begin_counted(s, group)
        if not _number_slots(s, group):
            work.lacking[0] = SLOTS
            return
        load(s, group)
        add_group(s)
        possible &= _find_faults(s, group)
    totals.stale[0] = False
    note_infected(s)
    forget_sums(s)
    renew_logs(s)
    if not possible:
        totals.log_transmission[0] = -math.inf


@inner
def _count_initial(s: State, group: int, stage: int) -> int:
    people, count = s.stages.people, 0
    for kind in range(s.design.group_starts[group], s.design.group_starts[group + 1]):
        for person in range(people.first[kind], people.first[kind] + people.infected[kind]):
            count += is_initial(s, person, 0) and people.stage[person, 0] == stage
    return count


@inner
def _begin_counted(s: State, group: int) -> None:
    """Start as many as `initial_count` asks for, whatever their data. No move changes their number."""
    graph, people, starts = s.stages.graph, s.stages.people, s.design.group_starts
    for stage in range(graph.susceptible):
        wanted = graph.initial_count[stage] - _count_initial(s, group, stage) if graph.initial_count[stage] else 0
        for _ in range(MOST_TRIES * wanted):
            kind = starts[group] + below(s.stream, starts[group + 1] - starts[group])
            person = uninfected_member(s, kind) if wanted else -1
            if person >= 0 and append(s, person, stage, start_of(s, person)) and grow(s, person, 0):
                people.infected[kind] += 1
                wanted -= 1
            elif person >= 0:
                people.length[person] = 0
            if wanted == 0:
                break


@inner
def _number_slots(s: State, group: int) -> bool:
    """Histories that come with no slots take them in order. Returns whether there are enough."""
    people, size = s.stages.people, 0
    for kind in range(s.design.group_starts[group], s.design.group_starts[group + 1]):
        for person in range(people.first[kind], people.first[kind] + people.infected[kind]):
            people.held[person] = lay_out(s, person)
            for at in range(people.held[person] if people.slot[person, 0] < 0 else 0):
                people.slot[person, at] = size + at
            size += people.held[person]
    return bool(size <= len(s.outbreak.kind))


@inner
def _find_faults(s: State, group: int) -> bool:
    """For the group in the slots. Returns whether there are none."""
    graph, people, faults = s.stages.graph, s.stages.people, s.stages.work.faults
    first, stop = s.design.group_starts[group], s.design.group_starts[group + 1]
    for kind in range(first, stop):
        faults[kind] = UNSEEN if as_uninfected(s, kind) and not log_course(s, 0) > -math.inf else 0
        for person in range(people.first[kind], people.first[kind] + people.infected[kind]):
            if not log_course(s, person) > -math.inf:
                faults[kind] = UNSEEN
    renew_pressures(s)
    for slot in range(s.outbreak.size[0]):
        if not s.totals.pressure[slot] > 0 and not faults[s.outbreak.kind[slot]]:
            faults[s.outbreak.kind[slot]] = UNSOURCED
    has_start = s.outbreak.size[0] > 0 or not s.design.has_index or s.totals.stray[0] > 0
    for stage in range(graph.susceptible):
        has_start &= not graph.initial_count[stage] or _count_initial(s, group, stage) == graph.initial_count[stage]
    for kind in range(first, stop):
        if faults[kind]:
            return False
    faults[first] = 0 if has_start else MALFORMED
    return bool(has_start)
