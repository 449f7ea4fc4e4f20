"""One sweep of the sampler of `surveys`, and the entry through which Python runs many."""

import math

from epinfer._jit.intrinsics import by_reference
from epinfer._jit.jit import entry, inner
from epinfer._jit.random import gamma, uniform
from epinfer.arrays import Bools, Floats
from epinfer.samplers.walker import FREE, LEAP, propose, record, refresh, resolve, settle
from epinfer.studies.surveys.order_moves import redraw_waits, reorder
from epinfer.studies.surveys.state import CHEAP, EXPOSURE, State
from epinfer.studies.surveys.sums import (
    gamma_law,
    is_counted,
    log_likelihood,
    renew_kernels,
    renew_weights,
    sum_channels,
    weigh,
)
from epinfer.studies.surveys.time_moves import move_time

CHEAP_REPEATS = 2
WALKS = 0.5  # steps along each direction of the kernels in a sweep, once leaps have begun


@inner
def _walk(s: State, move: int, now: float) -> float:
    """Returns the log likelihood after it. A refused move leaves `weights`, `pressure` and `totals` stale."""
    log_ratio, side, proposed = propose(s.walker, move, s.stream), s.sums.side[0], -math.inf
    if log_ratio > -math.inf and renew_weights(s):
        if move == LEAP or s.walker.block[move] != CHEAP:
            s.sums.side[0] = 1 - side
            renew_kernels(s)
            sum_channels(s)
        weigh(s)
        proposed = log_likelihood(s, move != LEAP)
    if resolve(s.walker, move, log_ratio + proposed - now, s.stream):
        return proposed
    s.sums.side[0] = side
    return now


@inner
def _draw_scale(s: State) -> None:
    """What was integrated out is drawn afresh before anything is conditioned on it."""
    renew_weights(s)
    weigh(s)
    if len(s.scales):
        shape, rate = gamma_law(s)
        log_factor = math.log(gamma(s.stream, shape) / rate)
        for scale in s.scales:
            s.walker.point[FREE, scale] += log_factor
        settle(s.walker, abs(refresh(s.walker)) < math.inf)
        renew_weights(s)
        weigh(s)


@inner
def _is_ordered(s: State, block: int) -> bool:
    """`times` needs the moves of orders for an introduction, whose plant and time its own moves leave alone."""
    layout = s.layout
    introduced = layout.introduction and layout.low[layout.block_starts[block]] == -math.inf
    return bool(layout.block_moves[block] and (s.by_orders or introduced))


@inner
def _move_times(s: State) -> None:
    layout = s.layout
    if s.by_orders or layout.introduction:
        for block in range(len(layout.block_moves)):
            if _is_ordered(s, block):
                reorder(s, block)
        sum_channels(s)
        _draw_scale(s)
        for block in range(len(layout.block_moves)):
            if _is_ordered(s, block):
                redraw_waits(s, block)
    for plant in layout.unseen:
        if (layout.irregular[plant] or not s.by_orders) and uniform(s.stream) < s.share:
            move_time(s, plant)


@inner
def _sweep(s: State) -> None:
    if s.share:
        _move_times(s)
        sum_channels(s)
        weigh(s)
    walker = s.walker
    if (
        len(walker.leap.parameters) and not walker.gain[0]
    ):  # a leap proposes the scale too, so that is not integrated out
        _walk(s, LEAP, log_likelihood(s, False))
        renew_weights(s)
        weigh(s)
    now = log_likelihood(s, True)
    for turn in range(CHEAP_REPEATS * len(walker.step)):
        move = turn % len(walker.step)
        if walker.block[move] == CHEAP or (turn == move and (walker.gain[0] or uniform(s.stream) < WALKS)):
            now = _walk(s, move, now)
    _draw_scale(s)


@inner
def _record(s: State, draw: Floats) -> None:
    layout, column = s.layout, 2 * len(s.walker.priors)
    record(s.walker, draw)
    draw[column] = 0
    for plant in layout.unseen:
        time, tally = s.times[plant], s.tally[plant]
        counted, first = is_counted(s, plant, time), time == s.starts[layout.plot[plant]]
        draw[column] += layout.may_escape[plant] and (counted or first)
        tally[1] += first
        if counted or (first and layout.introduction):
            offset = time - layout.high[plant]
            tally[0], tally[2], tally[3] = tally[0] + 1, tally[2] + offset, tally[3] + offset * offset
    for plot in range(len(s.starts) if layout.introduction else 0):
        draw[column + 1 + plot] = s.starts[plot]


@entry
def survey_sweeps(state: State, draws: Floats, halt: Bools) -> int:
    """A draw ends with the number of occults and any times of introduction. With no rows, it recomputes all the
    sums."""
    s = by_reference(state)
    if not len(draws):
        s.totals[EXPOSURE] = math.nan
        if renew_weights(s):
            renew_kernels(s)
            sum_channels(s)
            weigh(s)
    for done in range(len(draws)):
        if halt[0]:
            return done
        _sweep(s)
        _record(s, draws[done])
    return len(draws)
