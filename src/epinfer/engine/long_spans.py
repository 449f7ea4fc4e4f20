"""Passes over the slots for a time that spans many epochs, as under a daily calendar.

A pass for each epoch would cost dates times pairs. So the first and last epochs get the usual vector passes, and all
those between them share one plain pass, which notes where each slot's rate begins and ends.
"""

from epinfer._jit.jit import inner
from epinfer._jit.loops import clamp, clear
from epinfer.arrays import Floats
from epinfer.engine.pairs import kernel_line
from epinfer.engine.profiles import has_profile
from epinfer.engine.state import INWARD, OUTWARD, State
from epinfer.engine.timetable.times import epoch_within

MANY = 10  # epochs, for which vector passes cost about as much as a plain one


@inner
def shared_epochs(s: State, stage: int, first: int, stop: int) -> tuple[int, int]:
    """Those of a range that are to share a pass. Often there are none."""
    return (first + 1, stop - 1) if stop - first > MANY and not has_profile(s, stage) else (0, 0)


@inner
def integrate(s: State, rates: Floats, starts: Floats, stops: Floats, first: int, stop: int, out: Floats) -> None:
    """Add to `out`, for a range of epochs, the integral of each rate from its start to its stop, in either order."""
    edges, steps = s.design.edges, s.scratch.steps
    low, high = edges[first], edges[stop]
    clear(steps[first:], stop - first + 1)
    for at in range(len(rates)):
        since, until = clamp(starts[at], low, high), clamp(stops[at], low, high)
        if since != until and rates[at]:
            _add_step(s, since, rates[at], first, stop, out)
            _add_step(s, until, -rates[at], first, stop, out)
    rate = 0.0
    for epoch in range(first, stop):
        rate += steps[epoch]
        out[epoch] += rate * (edges[epoch + 1] - edges[epoch])


@inner
def _add_step(s: State, time: float, rate: float, first: int, stop: int, out: Floats) -> None:
    edges = s.design.edges
    if time == edges[first]:
        s.scratch.steps[first] += rate
    elif time < edges[stop]:
        epoch = epoch_within(s, time, first, stop)
        out[epoch] += rate * (edges[epoch + 1] - time)
        s.scratch.steps[epoch + 1] += rate


@inner
def weighted(s: State, column: int, first: int, stop: int) -> float:
    """The sum of `scratch.masses` times a channel's weights over a range of epochs, which is then cleared."""
    total = 0.0
    for epoch in range(first, stop):
        total += s.point.weights[epoch, column] * s.scratch.masses[epoch]
        s.scratch.masses[epoch] = 0.0
    return total


@inner
def press_throughout(s: State, slot: int, column: int, first: int, stop: int, sign: float, pressure: Floats) -> None:
    """As `press`, for one channel and a range of epochs, with the exposure left in `scratch.masses`. The pressures
    take the channel's weights times `sign`, or with a sign of 0 no weights."""
    outbreak, edges, size = s.outbreak, s.design.edges, s.outbreak.size[0]
    row = s.pairs.rows[kernel_line(s, OUTWARD, slot, 0), column % s.design.kernels][:size]
    integrate(s, row, outbreak.pooled_until, outbreak.pooled_from, first, stop, s.scratch.masses)
    for other in range(size):
        time = outbreak.exposed[other]
        if edges[first] < time <= edges[stop]:
            weight = sign * s.point.weights[epoch_within(s, time, first, stop), column] if sign else 1.0
            pressure[other] += weight * row[other]


@inner
def feel_throughout(s: State, slot: int, stage: int, first: int, stop: int) -> float:
    """The integral over a range of epochs of the rate on a slot, from the others in one stage."""
    outbreak, rows, total = s.outbreak, s.pairs.rows[kernel_line(s, INWARD, slot, 0)], 0.0
    for kernel in range(s.design.kernels):
        row = rows[kernel][: outbreak.size[0]]
        integrate(s, row, outbreak.begins[stage], outbreak.ends[stage], first, stop, s.scratch.masses)
        total += weighted(s, stage * s.design.kernels + kernel, first, stop)
    return total
