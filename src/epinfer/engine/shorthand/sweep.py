"""One sweep of the sampler, and the entry through which Python runs many."""

import math

from epinfer._jit.intrinsics import by_reference
from epinfer._jit.jit import entry, inner
from epinfer._jit.loops import clear, copy
from epinfer._jit.random import below, shuffle_range
from epinfer.arrays import Bools, Floats
from epinfer.engine.likelihood import find_index, log_transmission, renew_logs, renew_point
from epinfer.engine.pairs import rates_are_valid
from epinfer.engine.parameter_moves import walk_by_surrogate, walk_parameters
from epinfer.engine.pool import renew_kernels
from epinfer.engine.shorthand.changes import place
from epinfer.engine.shorthand.neighbour_moves import move_neighbours
from epinfer.engine.shorthand.occult_moves import jump, seat
from epinfer.engine.shorthand.periods import draw_conjugates, sum_channels
from epinfer.engine.shorthand.time_moves import redraw, shift, usual_spread
from epinfer.engine.state import State

JUMPS_IN_ROUND = 200  # between them the cheap parameters move, as the scale of the rates pins the number of occults
WALK_ROUNDS = 4  # at least, where a random walk's last values pin it instead. Each then has a sweep's jumps.
STUBBORN = 0.88  # cases above this rank seldom accept a period from its law, so they take a random walk in each sweep


@entry
def advance(state: State, draws: Floats, halt: Bools) -> int:
    """Make a sweep for each row of `draws`, and write there `point.free`, `point.theta` and the number of occults.

    Returns how many were made: fewer if `halt` is set, or if more slots may be needed than there are.
    """
    s = by_reference(state)
    if s.totals.stale[0]:
        rebuild(s)
    capacity, (rounds, jumps) = len(s.outbreak.kind), _rounds(s)
    for done in range(len(draws)):
        if halt[0] or min(s.outbreak.size[0] + rounds * jumps, s.design.most_slots) > capacity:
            return done
        sweep(s)
        _record(s, draws[done])
    return len(draws)


@inner
def rebuild(s: State) -> None:
    """Work out everything from `point.free` and each slot's kind, exposure and periods."""
    design, outbreak, valid = s.design, s.outbreak, renew_point(s)
    clear(outbreak.occults, len(outbreak.occults))
    for slot in range(outbreak.size[0]):
        kind, exposed, latent, period = (
            outbreak.kind[slot],
            outbreak.exposed[slot],
            outbreak.latent[slot],
            outbreak.period[slot],
        )
        seat(s, slot, kind)
        outbreak.occults[kind] += slot >= design.known
        if slot >= design.first_case:
            valid &= place(s, slot, exposed, latent, period)
    s.scratch.undo_count[0] = 0
    outbreak.index_case[0] = design.index_case
    if design.has_index:
        outbreak.index_case[0] = find_index(s, -1)
        valid &= outbreak.index_case[0] == design.index_case or not design.index_is_given
    renew_kernels(s)
    sum_channels(s)
    renew_logs(s)
    if not (valid and rates_are_valid(s)):
        s.totals.log_transmission[0] = -math.inf
    s.totals.stale[0] = False


@inner
def sweep(s: State) -> None:
    """A parameter that is integrated out of a move is not used again until it has been drawn afresh."""
    plan = s.plan
    rounds, jumps = _rounds(s)
    for turn in range(rounds):
        log_transmission(s)  # a refused proposal may have left its own pressures
        copy(s.totals.pressure, s.totals.trial, s.outbreak.size[0])
        if turn == 0:
            _shift_times(s)
        s.totals.periods[0] = 0.0
        for slot in range(s.design.first_period, s.outbreak.size[0]):
            s.totals.periods[0] += s.outbreak.period[slot]
        if turn == 0:
            _redraw_times(s)
        jump(s, jumps)
        draw_conjugates(s)
        if plan.share or plan.shifts or plan.neighbours or plan.jumps:
            sum_channels(s)
        renew_logs(s)
        walk_parameters(s, turn == rounds - 1)
    if plan.surrogate.passes:
        walk_by_surrogate(s)


@inner
def _rounds(s: State) -> tuple[int, int]:
    """How many a sweep has, and the jumps in each."""
    rounds = 1 + s.plan.jumps // JUMPS_IN_ROUND
    jumps = s.plan.jumps // rounds
    return (max(rounds, WALK_ROUNDS) if s.design.effects.walks and jumps else rounds), jumps


@inner
def _shift_times(s: State) -> None:
    design, plan, cases = s.design, s.plan, s.outbreak.size[0] - s.design.first_period
    for _ in range(math.ceil(plan.shifts * cases)):
        s.scratch.group[0] = design.first_period + below(s.stream, cases)
        shift(s, 1, usual_spread(s))
    for slot in range(design.first_period, design.known if plan.shifts else 0):
        if plan.ranks[slot] > STUBBORN:
            s.scratch.group[0] = slot
            shift(s, 1, usual_spread(s))
    for _ in range(math.ceil(plan.neighbours * cases)):
        move_neighbours(s, design.first_period + below(s.stream, cases))


@inner
def _redraw_times(s: State) -> None:
    first, size = s.design.first_period, s.outbreak.size[0]
    shuffle_range(s.stream, s.scratch.order, first, size)
    for slot in s.scratch.order[: math.ceil(s.plan.share * (size - first))]:
        redraw(s, slot)


@inner
def _record(s: State, draw: Floats) -> None:
    design, outbreak, count = s.design, s.outbreak, len(s.point.free)
    copy(s.point.free, draw, count)
    copy(s.point.theta, draw[count:], count)
    draw[2 * count] = outbreak.size[0] - design.known
    add_to_tally(s)


@inner
def add_to_tally(s: State) -> None:
    """By kind: how often infected, how often the index, and the sums and squares of its two times."""
    design, outbreak = s.design, s.outbreak
    for slot in range(design.first_exposed, outbreak.size[0]):
        tally, is_index = s.tally[outbreak.kind[slot]], slot == outbreak.index_case[0]
        onset = outbreak.exposed[slot] + outbreak.latent[slot] - design.horizon[outbreak.kind[slot]]
        exposed = onset if is_index else onset - outbreak.latent[slot]
        tally[0], tally[1] = tally[0] + 1, tally[1] + is_index
        tally[2], tally[3] = tally[2] + exposed, tally[3] + exposed * exposed
        tally[4], tally[5] = tally[4] + onset, tally[5] + onset * onset
