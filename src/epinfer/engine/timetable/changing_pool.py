"""Sums over the segments of those who come, go or change. Unlike sums over the steady, they depend on the times, so
each is a pass over the segments that those times meet."""

from epinfer._jit.intrinsics import fill_part
from epinfer._jit.jit import inner, vectorised
from epinfer._jit.loops import clamp, clear, leave_out
from epinfer.arrays import Floats
from epinfer.engine.courses import only_with_stages
from epinfer.engine.long_spans import integrate, shared_epochs
from epinfer.engine.loops import multiply
from epinfer.engine.profiles import has_profile, profile_mass
from epinfer.engine.state import State
from epinfer.engine.timetable.state import BLOCK
from epinfer.engine.timetable.times import epochs_between


@only_with_stages(None)
def expose_changing_pool(s: State, slot: int, stage: int, entered: float, low: float, high: float) -> None:
    """Put in `scratch.changing` the exposure of its group's changing pool to a slot from `low` to `high`, for the
    epochs between those times."""
    design, timetable, exposure, rows = s.design, s.design.timetable, s.scratch.changing, s.scratch.kinds
    side, segment, group = s.pairs.side[0], s.outbreak.segment[slot], s.outbreak.group[0]
    own, contact, pool = s.outbreak.own[slot], s.scratch.contact_by_kind, s.pairs.pool[side]
    first_epoch, stop_epoch = epochs_between(s, low, high)
    for kernel in range(design.kernels):
        clear(exposure[kernel][first_epoch:], stop_epoch - first_epoch)
    for block in range(timetable.group_starts[group] // BLOCK, -(-timetable.group_starts[group + 1] // BLOCK)):
        since, until = max(low, timetable.block_low[block]), min(high, timetable.block_high[block])
        first = max(timetable.group_starts[group], block * BLOCK)
        stop = min(timetable.group_starts[group + 1], (block + 1) * BLOCK)
        if since >= until or first >= stop:
            continue
        fill_part(design.code.outward, s.point.theta, own, design.everyone, contact, stop - first, rows, first)
        for kernel in range(design.kernels):
            rates = rows[kernel][first:stop]
            leave_out(rates, segment - first, design.counts[s.outbreak.kind[slot]])
            multiply(rates, s.pairs.slot_factors[side, kernel, slot], pool[kernel][first:], stop - first)
            _expose_block(s, slot, stage, entered, rates, first, since, until, exposure[kernel])


@inner
def _expose_block(
    s: State, slot: int, stage: int, entered: float, rates: Floats, first: int, start: float, stop: float, out: Floats
) -> None:
    """Add to `out` the exposure of the segments from `first` on, in each epoch."""
    edges, lows, highs = s.design.edges, s.design.timetable.low[first:], s.design.timetable.high[first:]
    first_epoch, stop_epoch = epochs_between(s, start, stop)
    first_shared, stop_shared = shared_epochs(s, stage, first_epoch, stop_epoch)
    if stop_shared:
        integrate(s, rates, lows, highs, first_shared, stop_shared, out)
    for epoch in range(first_epoch, stop_epoch):
        low, high = max(edges[epoch], start), min(edges[epoch + 1], stop)
        if first_shared <= epoch < stop_shared or low >= high:
            continue
        if not has_profile(s, stage):
            out[epoch] += _over_stays(rates, lows, highs, low, high)
        for at in range(len(rates) if has_profile(s, stage) else 0):
            since, until = clamp(lows[at], low, high), clamp(highs[at], low, high)
            if since < until and rates[at]:
                out[epoch] += rates[at] * profile_mass(s, slot, stage, entered, since, until)


@vectorised
def _over_stays(rates: Floats, lows: Floats, highs: Floats, low: float, high: float) -> float:
    total = 0.0
    for at in range(len(rates)):
        overlap = clamp(highs[at], low, high) - clamp(lows[at], low, high)
        total += rates[at] * overlap if overlap > 0 else 0.0
    return total


@inner
def _add_background(s: State, segment: int, rate: float, exposure: Floats) -> None:
    edges, low, high = s.design.edges, s.design.timetable.low[segment], s.design.timetable.high[segment]
    first, stop = epochs_between(s, low, high)
    for epoch in range(first, stop):
        exposure[epoch] += rate * (
            clamp(high, edges[epoch], edges[epoch + 1]) - clamp(low, edges[epoch], edges[epoch + 1])
        )


@only_with_stages(None)
def expose_to_background(s: State, kernel: int, exposure: Floats) -> None:
    """Add the exposure of the changing pool of all groups to a kernel of the background, by epoch."""
    design, background = s.design, s.pairs.background[s.pairs.side[0], kernel]
    for segment in range(len(design.counts), len(design.features)):
        _add_background(s, segment, background[segment] * design.counts[design.timetable.kind[segment]], exposure)
