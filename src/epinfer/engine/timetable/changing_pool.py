"""Sums over the segments of those who come, go or change. Unlike sums over the steady, they depend on the times, so
each is a pass over the segments that those times meet."""

from epinfer._jit.intrinsics import fill_part
from epinfer._jit.jit import inner, vectorised
from epinfer._jit.loops import clamp, clear, leave_out
from epinfer.arrays import Floats
from epinfer.engine.courses import only_with_stages
from epinfer.engine.profiles import has_profile, profile_mass
from epinfer.engine.state import State
from epinfer.engine.timetable.state import BLOCK
from epinfer.engine.timetable.times import epochs_between


@only_with_stages(None)
def expose_changing_pool(s: State, slot: int, stage: int, entered: float, low: float, high: float) -> None:
    """Put in `scratch.sums`, by kernel, the exposure of its group's changing pool to a slot from `low` to `high`."""
    design, timetable, sums, rows = s.design, s.design.timetable, s.scratch.sums, s.scratch.kinds
    side, segment, group = s.pairs.side[0], s.outbreak.segment[slot], s.outbreak.group[0]
    own, contact, pool = s.outbreak.own[slot], s.scratch.contact_by_kind, s.pairs.pool[side]
    clear(sums, len(sums))
    for block in range(timetable.group_starts[group] // BLOCK, -(-timetable.group_starts[group + 1] // BLOCK)):
        if not (timetable.block_low[block] < high and low < timetable.block_high[block]):
            continue
        first = max(timetable.group_starts[group], block * BLOCK)
        stop = min(timetable.group_starts[group + 1], (block + 1) * BLOCK)
        fill_part(design.code.outward, s.point.theta, own, design.everyone, contact, stop - first, rows, first)
        lows, highs = timetable.low[first:stop], timetable.high[first:stop]
        for kernel in range(design.kernels):
            rates, weights = rows[kernel][first:stop], pool[kernel][first:stop]
            leave_out(rates, segment - first, design.counts[s.outbreak.kind[slot]])
            if not has_profile(s, stage):
                sums[kernel] += _over_stays(rates, weights, lows, highs, low, high)
                continue
            for at in range(stop - first):
                since, until = clamp(lows[at], low, high), clamp(highs[at], low, high)
                if since < until and rates[at] and weights[at]:
                    sums[kernel] += rates[at] * weights[at] * profile_mass(s, slot, stage, entered, since, until)
    for kernel in range(design.kernels):
        sums[kernel] *= s.pairs.slot_factors[side, kernel, slot]


@vectorised
def _over_stays(rates: Floats, weights: Floats, lows: Floats, highs: Floats, low: float, high: float) -> float:
    total = 0.0
    for at in range(len(rates)):
        overlap = clamp(highs[at], low, high) - clamp(lows[at], low, high)
        total += rates[at] * weights[at] * overlap if overlap > 0 else 0.0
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
