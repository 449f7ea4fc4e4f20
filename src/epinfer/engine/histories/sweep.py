"""One sweep over the groups and the parameters, and the entry through which Python runs many."""

from epinfer._jit.intrinsics import by_reference
from epinfer._jit.jit import entry, inner
from epinfer._jit.loops import clear, copy
from epinfer._jit.random import below, uniform
from epinfer.arrays import Bools, Floats
from epinfer.engine.courses import sum_channels
from epinfer.engine.histories import carrying  # noqa: F401 (it registers itself with `courses`)
from epinfer.engine.histories import state as names
from epinfer.engine.histories.episode_moves import (
    add_episode,
    delete_episode,
    infect,
    merge,
    regrow,
    replace,
    spare,
    split,
)
from epinfer.engine.histories.filtering import redraw_history
from epinfer.engine.histories.last_periods import cut_last_periods, redraw_last_periods
from epinfer.engine.histories.level_moves import move_levels, move_shared_levels, note_infected
from epinfer.engine.histories.pair_moves import exchange, swap, walk_together
from epinfer.engine.histories.people import is_initial, stage_at
from epinfer.engine.histories.rebuilding import rebuild
from epinfer.engine.histories.seating import add_group, load, renew_pressures
from epinfer.engine.histories.sums import forget_sums, trace
from epinfer.engine.histories.time_moves import retime
from epinfer.engine.likelihood import log_transmission, open_channels, renew_logs, renew_point
from epinfer.engine.parameter_moves import draw_scale, walk_by_surrogate, walk_parameters
from epinfer.engine.pool import renew_kernels
from epinfer.engine.state import State

N_INFECTIONS, N_OCCULT, N_IN_STAGE = range(3)  # the columns of a draw after the parameters


@entry
def advance(state: State, draws: Floats, halt: Bools) -> int:
    """Make a sweep for each row of `draws`, and write there `point.free`, `point.theta` and the counts of individuals.

    Returns how many were made: fewer if `halt` is set. If `work.lacking` is set, the state is not to be used.
    """
    s = by_reference(state)
    if s.totals.stale[0]:
        rebuild(s)
    for done in range(len(draws)):
        if halt[0] or s.stages.work.lacking[0] or s.totals.stale[0]:
            return done
        _sweep(s)
        _record(s, draws[done])
        if s.plan.gain:
            trace(s)
    return len(draws)


@inner
def _sweep(s: State) -> None:
    """A scale of all rates that has a conjugate prior is integrated out of the moves of the histories."""
    work, is_conjugate = s.stages.work, s.plan.conjugate_scale >= 0
    s.stages.cuts.redrawn[0] = True
    if is_conjugate and not s.totals.stray[0]:
        log_transmission(s)  # a refused proposal may have left its own exposure
        work.infections[0] = _count_infections(s)
    open_channels(s)
    for group in range(len(s.design.group_starts) - 1):
        load(s, group)
        renew_pressures(s)
        move_group(s, group)
        add_group(s)
    work.infections[0] = -1
    has_levels = s.design.effects.walks < len(s.effects.laws)
    if has_levels:
        renew_kernels(s)
        sum_channels(s)
    if is_conjugate:
        log_transmission(s)
        draw_scale(s, _count_infections(s))
        renew_point(s)
    if has_levels:
        note_infected(s)
        if move_shared_levels(s):
            renew_kernels(s)
            sum_channels(s)
    cut_last_periods(s)
    forget_sums(s)
    renew_logs(s)
    walk_parameters(s, True)
    if s.plan.surrogate.passes:
        walk_by_surrogate(s)
    redraw_last_periods(s)


@inner
def _count_infections(s: State) -> int:
    """Those that have a pressure."""
    count = 0
    for floor in s.channels.floor[s.channels.side[0], : s.channels.size[0]]:
        count += floor != s.design.no_pressure
    return count


@inner
def move_group(s: State, group: int) -> None:
    """Move the histories of the group that is in the slots, and the effects that belong to it alone."""
    starts = s.design.group_starts
    for kind in range(starts[group], starts[group + 1]):
        _jump(s, kind)
        _repeat(s, kind, names.FILTER, 1)
        for move in range(names.RETIME, names.TOGETHER if s.stages.people.infected[kind] else 0):
            _repeat(s, kind, move, s.stages.people.infected[kind])
    for move in range(names.TOGETHER, names.MOVES):
        _repeat(s, starts[group], move, 1)
    if s.design.effects.walks < len(s.effects.laws):
        move_levels(s, group)


@inner
def _jump(s: State, kind: int) -> None:
    """Infections are added until one is refused, then deleted until one is, and so on (Gagnon and Doucet, 2021)."""
    effort = s.stages.effort
    count = int(effort.repeats[kind, names.JUMP] + uniform(s.stream))
    adding = count > 0 and uniform(s.stream) < 0.5
    for _ in range(count):
        accepted = infect(s, kind) if adding else spare(s, kind)
        effort.tries[kind, names.JUMP] += 1
        effort.accepted[kind, names.JUMP] += accepted
        if not accepted:
            adding = not adding


@inner
def _repeat(s: State, kind: int, move: int, members: int) -> None:
    """How often a move is made depends on nothing that it can change."""
    effort = s.stages.effort
    if effort.repeats[kind, move] == 0:
        return
    for _ in range(int(effort.repeats[kind, move] * members + uniform(s.stream))):
        person = s.stages.people.first[kind] + (below(s.stream, members) if members > 1 else 0)
        effort.tries[kind, move] += 1
        effort.accepted[kind, move] += _make(s, move, kind, person)


@inner
def _make(s: State, move: int, kind: int, person: int) -> bool:
    if move == names.FILTER:
        return redraw_history(s, kind)
    if move == names.RETIME:
        return retime(s, person)
    if move == names.REPLACE:
        return replace(s, person)
    if move == names.REGROW:
        return regrow(s, person)
    if move == names.REPEAT:
        return add_episode(s, person) if uniform(s.stream) < 0.5 else delete_episode(s, person)
    if move == names.SPLIT:
        return split(s, person) if uniform(s.stream) < 0.5 else merge(s, person)
    if move == names.TOGETHER:
        return walk_together(s)
    return swap(s) if move == names.SWAP else exchange(s)


@inner
def _record(s: State, draw: Floats) -> None:
    graph, people, count = s.stages.graph, s.stages.people, len(s.point.free)
    copy(s.point.free, draw, count)
    copy(s.point.theta, draw[count:], count)
    counts = draw[2 * count :]
    clear(counts, len(counts))
    for group in range(len(s.design.group_starts) - 1):
        index = -1
        for kind in range(s.design.group_starts[group], s.design.group_starts[group + 1]):
            for person in range(people.first[kind], people.first[kind] + people.infected[kind]):
                _count(s, person, counts)
                if index < 0 or people.time[person, 0] < people.time[index, 0]:
                    index = person
        if index >= 0 and graph.start < people.time[index, 0] and s.design.has_index:
            s.tally[people.kind[index], names.INDEX] += 1


@inner
def _count(s: State, person: int, counts: Floats) -> None:
    graph, people, kind = s.stages.graph, s.stages.people, s.stages.people.kind[person]
    tally, stage = s.tally[kind], stage_at(s, person, s.stages.stays.seen_until[kind])
    tally[names.INFECTED] += 1
    tally[names.NOW_IN + stage] += 1
    if s.stages.stays.seen_until[kind] == graph.end:
        counts[N_IN_STAGE + stage] += 1
        counts[N_OCCULT] += graph.active[stage] and not s.stages.seen.detected[kind]
    for at in range(people.length[person]):
        if people.stage[person, at] == 0 and people.time[person, at] <= graph.end and not is_initial(s, person, at):
            counts[N_INFECTIONS] += 1
    if not is_initial(s, person, 0):
        tally[names.TIMED] += 1
        tally[names.TIME] += people.time[person, 0]
        tally[names.TIME_SQUARED] += people.time[person, 0] ** 2
