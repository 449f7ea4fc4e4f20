"""The likelihood of all the histories is the product of three factors:

    the pressure on each individual when it was infected, for all infections but those of index cases
    * exp(-exposure), where the exposure is the pressure summed over susceptibles and time
    * the density of each history's progression and observations, which `courses.py` asks for.

The index case of a group is the one exposed first.

In discrete time `exposed` is the day of infection, which follows the day of exposure. The same sums then hold, with
each pressure p replaced by exp(p) - 1: the exposure has counted the last day as escaped, and
(exp(p) - 1) * exp(-p) is the probability of infection on it (Welding, 2020, section 3.2.4).
"""

import math

from epinfer._jit import laws
from epinfer._jit.intrinsics import fill
from epinfer._jit.jit import inner
from epinfer._jit.loops import add_multiple, clear, copy
from epinfer._jit.priors import constrain, log_prior
from epinfer.arrays import Floats
from epinfer.engine.courses import log_courses, renew_courses
from epinfer.engine.loops import daily_excess, press
from epinfer.engine.pairs import first_after, kernel_line
from epinfer.engine.profiles import has_profile, press_by_profile
from epinfer.engine.state import OUTWARD, State

# Occults are taken out of the pool's exposure by subtraction. Above this, only rounding error would be left.
MOST_EXPOSURE = 1e11


@inner
def renew_point(s: State) -> bool:
    """Compute all that follows from `point.free`, and return whether it is allowed."""
    design, point, numbers = s.design, s.point, s.scratch.numbers
    for parameter in range(len(point.free)):
        point.theta[parameter] = constrain(design.priors[parameter], point.free[parameter])
    fill(design.code.numbers, point.theta, design.features[0], design.everyone, s.scratch.contact_by_kind, 1, numbers)
    valid, at = True, 0
    for epoch in range(point.weights.shape[0]):
        for channel in range(point.weights.shape[1]):
            point.weights[epoch, channel] = numbers[at, 0]
            valid, at = valid and 0 <= numbers[at, 0] < math.inf, at + 1
    return bool(renew_courses(s) and valid)


@inner
def find_index(s: State, skipped: int) -> int:
    """The slot that was exposed first. The present index wins a tie."""
    exposed, first = s.outbreak.exposed, s.outbreak.index_case[0]
    earliest = math.inf if first == skipped or exposed[first] == -math.inf else exposed[first]
    for slot in range(s.design.first_case, s.outbreak.size[0]):
        if -math.inf < exposed[slot] < earliest and slot != skipped:
            first, earliest = slot, exposed[slot]
    return int(first)


@inner
def add_pressure(s: State, first: int, row: Floats, low: float, high: float, factor: float, pressure: Floats) -> float:
    """`press`, on the slots from `first` on."""
    outbreak, count = s.outbreak, s.outbreak.size[0] - first
    exposed, pooled_until = outbreak.exposed[first:], outbreak.pooled_until[first:]
    return press(row[first:], exposed, pooled_until, low, high, factor, pressure[first:], count)


@inner
def has_pressure(s: State, slot: int) -> bool:
    """Whether a slot begins with an infection that something must have caused."""
    return bool(s.outbreak.exposed[slot] > s.design.edges[0] and slot != s.outbreak.index_case[0])


@inner
def open_channels(s: State) -> None:
    """Begin the sums on the side in use, with the exposure of the whole pool to the background."""
    design, side, width = s.design, s.channels.side[0], s.point.weights.shape[1]
    exposure, of_pool = s.channels.exposure[side], s.channels.of_pool[side]
    s.channels.size[0] = 0
    clear(of_pool, len(of_pool))
    for kernel in range(design.background_kernels):
        for epoch in range(len(design.edges) - 1):
            channel = (epoch + 1) * width - design.background_kernels + kernel
            length = design.edges[epoch + 1] - design.edges[epoch]
            of_pool[channel] = s.pairs.background_reach[s.pairs.side[0], kernel] * length
    copy(of_pool, exposure, len(exposure))


@inner
def add_to_channels(s: State) -> None:
    """Add the pressures and the exposure of the group that is in the slots."""
    design, outbreak, pairs, side = s.design, s.outbreak, s.pairs, s.channels.side[0]
    pressure, exposure = s.channels.pressure[side], s.channels.exposure[side]
    size, width, offset = outbreak.size[0], s.point.weights.shape[1], s.channels.size[0]
    s.channels.size[0] += size
    for channel in range(len(exposure)):
        clear(pressure[channel][offset:], size)
    for slot in range(size):
        s.channels.floor[side, offset + slot] = s.totals.stray[0] if has_pressure(s, slot) else design.no_pressure
    for slot in range(design.first_case, size):
        for stage in range(design.stages):
            if outbreak.begins[stage, slot] < outbreak.ends[stage, slot]:
                _add_source(s, slot, stage, offset)
    for kernel in range(design.background_kernels):
        row, by_kind = s.scratch.row, pairs.background[pairs.side[0], kernel]
        for slot in range(size):
            row[slot] = by_kind[outbreak.kind[slot]]
        for epoch in range(len(design.edges) - 1):
            low, high = design.edges[epoch], design.edges[epoch + 1]
            channel = (epoch + 1) * width - design.background_kernels + kernel
            exposure[channel] += add_pressure(s, 0, row, low, high, 1.0, pressure[channel][offset:])


@inner
def _add_source(s: State, slot: int, stage: int, offset: int) -> None:
    design, channels, side = s.design, s.channels, s.channels.side[0]
    entered, left = s.outbreak.begins[stage, slot], s.outbreak.ends[stage, slot]
    first = first_after(s, design.all_exposed, entered)
    rows, reach = s.pairs.rows[kernel_line(s, OUTWARD, slot, first)], s.pairs.reach[s.pairs.side[0], slot]
    for epoch in range(len(design.edges) - 1):
        low, high = max(design.edges[epoch], entered), min(design.edges[epoch + 1], left)
        for kernel in range(design.kernels if low < high else 0):
            channel = epoch * s.point.weights.shape[1] + stage * design.kernels + kernel
            pressure, mass = channels.pressure[side, channel][offset:], high - low
            if not has_profile(s, stage):
                felt = add_pressure(s, first, rows[kernel], low, high, 1.0, pressure)
            else:
                felt, mass = press_by_profile(s, slot, stage, entered, rows[kernel], low, high, 1.0, pressure)
            channels.of_pool[side, channel] += reach[kernel] * mass
            channels.exposure[side, channel] += felt + reach[kernel] * mass


@inner
def log_transmission(s: State) -> float:
    """The first two factors of the likelihood. It leaves the pressures and exposure in `totals`."""
    totals, weights, side, size = s.totals, s.point.weights, s.channels.side[0], s.channels.size[0]
    copy(s.channels.floor[side], totals.pressure, size)
    totals.exposure[0], of_pool = 0.0, 0.0
    for epoch in range(weights.shape[0]):
        for column in range(weights.shape[1]):
            channel = epoch * weights.shape[1] + column
            add_multiple(s.channels.pressure[side, channel], weights[epoch, column], totals.pressure, size)
            totals.exposure[0] += weights[epoch, column] * s.channels.exposure[side, channel]
            of_pool += weights[epoch, column] * s.channels.of_pool[side, channel]
    if of_pool > MOST_EXPOSURE:
        return -math.inf
    return float(log_pressures(s, totals.pressure[s.design.first_exposed : size]) - totals.exposure[0])


@inner
def log_pressures(s: State, pressures: Floats) -> float:
    return laws.sum_of_logs(pressures, 0.0) + (daily_excess(pressures) if s.design.discrete else 0.0)


@inner
def log_priors(s: State) -> float:
    total = 0.0
    for parameter in range(len(s.point.free)):
        total += log_prior(s.design.priors[parameter], s.point.free[parameter])
    return total


@inner
def renew_logs(s: State) -> None:
    totals = s.totals
    totals.log_transmission[0] = log_transmission(s)
    totals.log_courses[0], totals.log_prior[0] = log_courses(s), log_priors(s)
