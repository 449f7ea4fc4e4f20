"""Moves of one value of an effect, given the histories: that of a level, or the personal one of an infected individual.

The value may stand anywhere in the rates. So a move takes away all that its holders give to transmission and get from
it, changes the value, and puts that back. Its cost grows with those holders and with the infected of their groups.
"""

import math

from epinfer._jit import laws
from epinfer._jit.jit import inner
from epinfer._jit.loops import clear, copy
from epinfer._jit.random import accepts, step, uniform
from epinfer.engine.changes import as_source, as_target, log_pressure_ratio, pressure_on, settle
from epinfer.engine.effects.values import displaced, learn_information, write_level
from epinfer.engine.histories.drafts import log_escape_ratio
from epinfer.engine.histories.seating import load, renew_pressures
from epinfer.engine.histories.state import SLOTS
from epinfer.engine.pairs import enter_column
from epinfer.engine.pool import measure_reach, renew_segment
from epinfer.engine.slots import describe
from epinfer.engine.state import State

FROM_LAW = 0.4  # the share of proposals that are fresh draws


@inner
def move_levels(s: State, group: int) -> None:
    """For the group that is in the slots: the levels that lie within it, and its personal values.

    The exposure of the whole pool to the background is left as it was, for `renew_background` to bring up to date.
    """
    design, people, starts = s.design.effects, s.stages.people, s.design.group_starts
    for _ in range(int(s.plan.effect_moves.repeats + uniform(s.stream))):
        for level in design.levels[design.group_starts[group] : design.group_starts[group + 1]]:
            law, first, stop = design.law_of[level], design.member_starts[level], design.member_starts[level + 1]
            s.effects.values[level] = _move(s, law, level, first, stop, s.effects.values[level])
        for law in range(design.first_personal, len(s.effects.laws)):
            for kind in range(starts[group], starts[group + 1]):
                for person in range(people.first[kind], people.first[kind] + people.infected[kind]):
                    _move(s, law, person, 0, 0, s.effects.personal[person, law - design.first_personal])
    for slot in range(s.outbreak.size[0] if design.changes_pool else 0):
        measure_reach(s, slot)


@inner
def _move(s: State, law: int, holder: int, first: int, stop: int, old: float) -> float:
    """The holder is a level with this range of members, or a person. Returns the value that it is left with."""
    count = _choose_slots(s, law, holder)
    new, log_ratio, is_step = _propose(s, law, old, count)
    if not log_ratio > -math.inf:
        return old
    change = _replace(s, law, holder, first, stop, count, new)
    accepted = accepts(s.stream, log_ratio + log_pressure_ratio(s, -1) + log_escape_ratio(s, change, 0))
    settle(s, accepted, change, -1)
    if is_step and count:
        learn_information(s, law, accepted)
    if not accepted:
        _revert(s, law, holder, first, stop, count, old)
    return new if accepted else old


@inner
def move_shared_levels(s: State) -> bool:
    """Those that lie in no one group. Each group with a member takes the slots in turn, to add its part of the ratio.

    Returns whether there are any such levels.
    """
    design, effects = s.design.effects, s.effects
    for level in design.levels[design.group_starts[-2] : design.group_starts[-1]]:
        law, first, last = design.law_of[level], design.member_starts[level], design.member_starts[level + 1]
        for _ in range(int(s.plan.effect_moves.repeats + uniform(s.stream))):
            old, start = effects.values[level], first
            new, log_ratio, is_step = _propose(s, law, old, effects.events[level])
            while start < last and log_ratio > -math.inf:
                stop = start + 1
                while stop < last and design.member_groups[stop] == design.member_groups[start]:
                    stop += 1
                load(s, design.member_groups[start])
                renew_pressures(s)
                count = _choose_slots(s, law, level)
                log_ratio -= _replace(s, law, level, start, stop, count, new)
                log_ratio += log_pressure_ratio(s, -1)
                settle(s, False, 0.0, -1)
                _revert(s, law, level, start, stop, count, old)
                start = stop
            accepted = accepts(s.stream, log_ratio)
            if is_step and effects.events[level]:
                learn_information(s, law, accepted)
            if accepted:
                effects.values[level] = new
                _put(s, law, level, first, last, 0, new)
    return bool(design.group_starts[-2] < design.group_starts[-1])


@inner
def note_infected(s: State) -> None:
    """Fill in `infected`, and the `events` of the levels, for as long as the histories keep their stages."""
    design, effects, people, timetable = s.design.effects, s.effects, s.stages.people, s.design.timetable
    effects.infected_count[0] = 0
    clear(effects.events, len(effects.events))
    for kind in range(len(people.infected) if design.walks < len(effects.laws) else 0):
        for at in range(people.infected[kind] if len(effects.infected) else 0):
            effects.infected[effects.infected_count[0]] = people.first[kind] + at
            effects.infected_count[0] += 1
        for law in range(design.walks, design.first_personal):
            for segment in timetable.segments[timetable.first[kind] : timetable.first[kind + 1]]:
                if design.level_of[law, segment] >= 0:
                    effects.events[design.level_of[law, segment]] += people.infected[kind]


@inner
def _propose(s: State, law: int, old: float, events: float) -> tuple[float, float, bool]:
    """A new value, the log ratio of its law and its proposal, and whether it came by a step from the old."""
    own = s.effects.laws[law]
    is_unseen = events == 0 and not s.design.effects.of_targets[law]
    if is_unseen or not laws.has_density(own) or uniform(s.stream) < FROM_LAW:
        return laws.draw(own, s.stream), 0.0, False
    precision = 1 / own[laws.SPREAD] ** 2 + s.plan.effect_moves.information[law] * events
    distance = math.exp(1.3 - 1.2 * uniform(s.stream)) * step(s.stream) / math.sqrt(precision)
    new, log_slope = displaced(own, old, distance)
    return new, log_slope + laws.log_density(own, new) - laws.log_density(own, old), True


@inner
def _choose_slots(s: State, law: int, holder: int) -> int:
    """Put the holder's slots in `scratch.order`, and return how many they are."""
    design, people, count = s.design.effects, s.stages.people, 0
    if law >= design.first_personal:
        for at in range(people.held[holder]):
            s.scratch.order[at] = people.slot[holder, at]
        return int(people.held[holder])
    for slot in range(s.outbreak.size[0]):
        if design.level_of[law, s.outbreak.segment[slot]] == holder:
            s.scratch.order[count] = slot
            count += 1
    return count


@inner
def _put(s: State, law: int, holder: int, first: int, stop: int, count: int, value: float) -> None:
    """Give the value to a range of members and to the chosen slots, with their factors and their rows."""
    design = s.design.effects
    if law >= design.first_personal:
        s.effects.personal[holder, law - design.first_personal] = value
    else:
        write_level(s, holder, first, stop, value)
    for segment in design.members[first:stop]:
        renew_segment(s, segment)
    for slot in s.scratch.order[:count]:
        describe(s, slot)
    for slot in s.scratch.order[:count]:
        enter_column(s, slot)


@inner
def _replace(s: State, law: int, holder: int, first: int, stop: int, count: int, value: float) -> float:
    """Pass a new value on to the trial pressures, and return the change in exposure. What `_revert` needs is kept on
    the spare side of the pairs."""
    design, pairs, side, kernels = s.design.effects, s.pairs, s.pairs.side[0], s.design.kernels
    for slot in s.scratch.order[:count]:
        if design.changes_pool:
            measure_reach(s, slot)
        copy(pairs.reach[side, slot], pairs.reach[1 - side, slot], kernels)
        for kernel in range(kernels):
            pairs.slot_factors[1 - side, kernel, slot] = pairs.slot_factors[side, kernel, slot]
    change = _as_sources(s, count, False) - _as_targets(s, law, first, stop, count)
    _put(s, law, holder, first, stop, count, value)
    for slot in s.scratch.order[:count]:
        is_rescaled = not design.in_pool[law]
        for kernel in range(kernels):
            before, after = pairs.slot_factors[1 - side, kernel, slot], pairs.slot_factors[side, kernel, slot]
            is_rescaled &= before == after or before > 1e-200
            pairs.reach[side, slot, kernel] *= 1.0 if before == after else after / before
        if not is_rescaled:
            measure_reach(s, slot)
    change += _as_targets(s, law, first, stop, count) + _as_sources(s, count, True)
    for slot in s.scratch.order[: count if design.of_targets[law] else 0]:
        as_target(s, slot, s.outbreak.exposed[slot])
    return change


@inner
def _revert(s: State, law: int, holder: int, first: int, stop: int, count: int, value: float) -> None:
    _put(s, law, holder, first, stop, count, value)
    for slot in s.scratch.order[:count]:
        copy(s.pairs.reach[1 - s.pairs.side[0], slot], s.pairs.reach[s.pairs.side[0], slot], s.design.kernels)


@inner
def _as_sources(s: State, count: int, adding: bool) -> float:
    """Make the chosen slots infectious in the trial pressures, or no longer so. Returns the change in exposure."""
    outbreak, change = s.outbreak, 0.0
    for slot in s.scratch.order[:count]:
        for stage in range(s.design.stages):
            begin, end = outbreak.begins[stage, slot], outbreak.ends[stage, slot]
            if begin < end:
                start, stop = (begin, end) if adding else (end, begin)
                change += as_source(s, slot, stage, outbreak.entered[stage, slot], start, stop)
    return change


@inner
def _as_targets(s: State, law: int, first: int, stop: int, count: int) -> float:
    """The exposure of a range of members to the background, and to all the sources but the chosen slots."""
    design, outbreak, timetable, spare = s.design, s.outbreak, s.design.timetable, s.outbreak.size[0]
    if not design.effects.of_targets[law]:
        return 0.0
    if spare == len(outbreak.kind):
        s.stages.work.lacking[0] = SLOTS
        return math.nan
    chosen, ends, total = s.scratch.order[:count], s.scratch.undo_times, 0.0
    for slot in chosen:
        for stage in range(design.stages):
            ends[slot, stage] = outbreak.ends[stage, slot]
            outbreak.ends[stage, slot] = outbreak.begins[stage, slot]
    for slot in chosen:
        total -= pressure_on(s, slot, outbreak.pooled_from[slot], outbreak.pooled_until[slot])[1]
    for segment in design.effects.members[first:stop]:
        if timetable.low[segment] < timetable.high[segment]:
            # A slot past the last stands for a member who is never infected.
            outbreak.segment[spare], outbreak.kind[spare], outbreak.owner[spare] = segment, timetable.kind[segment], -1
            describe(s, spare)
            exposure = pressure_on(s, spare, timetable.low[segment], timetable.high[segment])[1]
            total += design.counts[timetable.kind[segment]] * exposure
    for slot in chosen:
        for stage in range(design.stages):
            outbreak.ends[stage, slot] = ends[slot, stage]
    return total
