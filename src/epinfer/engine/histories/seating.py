"""From histories to slots, which hold all that transmission needs of them.

An episode takes one slot, with the time for which its owner is not susceptible and its time in each stage that infects.
It takes one more whenever it relapses into such a stage. If its owner has several segments, each of those slots becomes
one for each segment, with the part of the times that lies in it.
"""

import math

from epinfer._jit.jit import inner
from epinfer._jit.loops import copy
from epinfer.arrays import Floats
from epinfer.engine import courses
from epinfer.engine.changes import pressure_on
from epinfer.engine.histories.people import is_initial
from epinfer.engine.histories.state import ALL_SLOTS, BEGINS, EXPOSED, POOLED_FROM, POOLED_UNTIL
from epinfer.engine.likelihood import add_to_channels, find_index, has_pressure, open_channels
from epinfer.engine.pool import measure_reach
from epinfer.engine.slots import assign
from epinfer.engine.state import State


@inner
def blank(times: Floats) -> None:
    """The times of a slot that has no part in transmission."""
    times[EXPOSED] = -math.inf
    times[POOLED_FROM] = -math.inf
    times[POOLED_UNTIL] = -math.inf
    for row in range(BEGINS, len(times)):
        times[row] = 0.0


@inner
def lay_out(s: State, person: int) -> int:
    """Write in `work.stretches` the times of the slots that a history needs, and return how many it does. That number
    depends on the stages alone."""
    graph, people, stretches = s.stages.graph, s.stages.people, s.stages.work.stretches
    count, episode, used, length = 0, -1, 0, people.length[person]
    for entry in range(length):
        stage, time = people.stage[person, entry], people.time[person, entry]
        place = graph.infectious[stage]
        if stage == graph.susceptible:
            stretches[episode, POOLED_UNTIL] = min(time, graph.end)
            episode = -1
            continue
        if episode < 0 or (place >= 0 and used >> place & 1):
            blank(stretches[count])
            count += 1
            used = 0
        if episode < 0:
            episode = count - 1
            stretches[episode, EXPOSED] = graph.start if is_initial(s, person, entry) else time
            stretches[episode, POOLED_FROM] = time
            stretches[episode, POOLED_UNTIL] = graph.end
        if place >= 0:
            used |= 1 << place
            left = min(people.time[person, entry + 1], graph.end) if entry + 1 < length else graph.end
            if time < left:
                stretches[count - 1, BEGINS + place] = time
                stretches[count - 1, BEGINS + s.design.stages + place] = left
                stretches[count - 1, BEGINS + 2 * s.design.stages + place] = time
    kind = people.kind[person]
    if segment_of(s, kind, 0) != kind:
        for at in range(count * people.segments[kind] - 1, -1, -1):
            copy(stretches[at // people.segments[kind]], stretches[at], s.design.movable)
            _cut(s, stretches[at], segment_of(s, kind, at), at % people.segments[kind] == 0)
    return int(count * people.segments[kind])


@inner
def segment_of(s: State, kind: int, at: int) -> int:
    """That of the slot which has this place among a person's."""
    timetable = s.design.timetable
    if not timetable.has_segments:
        return kind
    return int(timetable.segments[timetable.first[kind] + at % s.stages.people.segments[kind]])


@inner
def _cut(s: State, times: Floats, segment: int, is_first: bool) -> None:
    """Keep only what lies in a segment. A beginning in a stage belongs to the first."""
    low, high, stages = s.design.timetable.low[segment], s.design.timetable.high[segment], s.design.stages
    if not (is_first if times[EXPOSED] == s.stages.graph.start else low < times[EXPOSED] <= high):
        times[EXPOSED] = -math.inf
    times[POOLED_FROM] = max(times[POOLED_FROM], low)
    times[POOLED_UNTIL] = min(times[POOLED_UNTIL], high)
    if times[POOLED_FROM] > times[POOLED_UNTIL]:
        times[POOLED_FROM] = -math.inf
        times[POOLED_UNTIL] = -math.inf
    for row in range(BEGINS, BEGINS + stages):
        times[row] = max(times[row], low)
        times[row + stages] = min(times[row + stages], high)
        if not times[row] < times[row + stages]:
            times[row], times[row + stages], times[row + 2 * stages] = 0.0, 0.0, 0.0


@inner
def load(s: State, group: int) -> None:
    """Put a group in the slots. A model's only group stays there, with its rows of the kernels, and takes new times."""
    design, outbreak, people = s.design, s.outbreak, s.stages.people
    is_new, size = len(design.group_starts) > 2 or s.totals.stale[0], 0
    outbreak.group[0] = group
    for kind in range(design.group_starts[group], design.group_starts[group + 1]):
        for person in range(people.first[kind], people.first[kind] + people.infected[kind]):
            size += lay_out(s, person)
            for at in range(people.held[person]):
                slot = people.slot[person, at]
                if is_new:
                    outbreak.owner[slot] = person
                    assign(s, slot, segment_of(s, kind, at))
                for row in range(design.movable):
                    outbreak.times[row, slot] = s.stages.work.stretches[at, row]
    outbreak.size[0] = size
    for slot in range(size if is_new else 0):
        measure_reach(s, slot)
    outbreak.index_case[0] = -1
    if design.has_index and size:
        outbreak.index_case[0] = 0
        outbreak.index_case[0] = find_index(s, -1)


@inner
def renew_pressures(s: State) -> None:
    """Prepare the group in the slots for moves."""
    totals = s.totals
    for slot in range(s.outbreak.size[0]):
        pressure, exposed = s.design.no_pressure, s.outbreak.exposed[slot]
        if has_pressure(s, slot):
            pressure = pressure_on(s, slot, exposed, exposed)[0] + totals.stray[0]
        totals.pressure[slot] = pressure
        totals.trial[slot] = pressure


@inner
def add_group(s: State) -> None:
    """Add the group in the slots to the channels."""
    if s.channels.size[0] + s.outbreak.size[0] > s.channels.floor.shape[1]:
        s.stages.work.lacking[0] = ALL_SLOTS
    else:
        add_to_channels(s)


@inner
def _sum_channels(s: State) -> None:
    open_channels(s)
    for group in range(len(s.design.group_starts) - 1):
        load(s, group)
        add_group(s)


courses.register_sum_channels(courses.HISTORIES, _sum_channels)
