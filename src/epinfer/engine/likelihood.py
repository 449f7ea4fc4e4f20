"""The likelihood of a whole history (Kypraios, slides on MCMC for stochastic epidemics):

    the product, over cases but the index, of the pressure on each when it was exposed
    * exp(-exposure), where the exposure is the pressure summed over susceptibles and time
    * the densities of the latent and infectious periods.

An undetected individual keeps the whole of its periods, which end after its horizon; integrating over that end would
give the usual survival function. The index case is the one exposed first. Its latent period touches nothing else and
integrates to 1, which is the same as starting infectious, and lets any case become the index.

In discrete time `exposed` is the day of infection, which follows the day of exposure. The same sums then hold, with
each pressure p replaced by exp(p) - 1: the exposure has counted the last day as escaped, and
(exp(p) - 1) * exp(-p) is the probability of infection on it (Welding, 2020, section 3.2.4).
"""

import math

from epinfer._jit import laws
from epinfer._jit.intrinsics import fill
from epinfer._jit.jit import inner
from epinfer._jit.loops import add_multiple, clear
from epinfer._jit.priors import constrain, log_prior
from epinfer.arrays import Floats
from epinfer.engine.loops import daily_excess, press
from epinfer.engine.pairs import first_after, kernel_line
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
    for argument in range(3):
        point.latent[laws.A + argument] = numbers[at + 1 + argument, 0]
        point.period[laws.A + argument] = numbers[at + 4 + argument, 0]
    valid &= laws.prepare(point.latent) & laws.prepare(point.period)
    if design.discrete:
        valid &= laws.lowest(point.latent) % 1 == 0 and laws.lowest(point.period) % 1 == 0
        valid &= laws.lowest(point.period) >= design.has_period
    return bool(valid and numbers[at, 0] >= 0 and laws.lowest(point.latent) >= 0 and laws.lowest(point.period) >= 0)


@inner
def find_index(s: State, skipped: int) -> int:
    """The slot that was exposed first. The present index wins a tie."""
    exposed, first = s.outbreak.exposed, s.outbreak.index_case[0]
    earliest = math.inf if first == skipped else exposed[first]
    for slot in range(s.design.first_case, s.outbreak.size[0]):
        if exposed[slot] < earliest and slot != skipped:
            first, earliest = slot, exposed[slot]
    return int(first)


@inner
def press_on(s: State, first: int, row: Floats, low: float, high: float, factor: float, pressure: Floats) -> float:
    """`press`, on the slots from `first` on."""
    outbreak, count = s.outbreak, s.outbreak.size[0] - first
    exposed, pooled_until = outbreak.exposed[first:], outbreak.pooled_until[first:]
    return press(row[first:], exposed, pooled_until, low, high, factor, pressure[first:], count)


@inner
def sum_channels(s: State) -> None:
    """Fill the side in use with each channel's pressures and exposure."""
    design, outbreak, pairs = s.design, s.outbreak, s.pairs
    pressure, exposure = s.channels.pressure[s.channels.side[0]], s.channels.exposure[s.channels.side[0]]
    of_pool = s.channels.of_pool[s.channels.side[0]]
    size, width, reach = outbreak.size[0], s.point.weights.shape[1], pairs.reach[pairs.side[0]]
    for channel in range(len(exposure)):
        clear(pressure[channel], size)
        exposure[channel], of_pool[channel] = 0.0, 0.0
    for slot in range(design.first_case, size):
        if outbreak.infectious[slot] >= outbreak.removed[slot]:
            continue
        first = first_after(s, design.all_exposed, outbreak.infectious[slot])
        rows = pairs.rows[kernel_line(s, OUTWARD, slot, first)]
        for epoch in range(len(design.edges) - 1):
            for stage in range(2 if design.notified else 1):
                low = max(design.edges[epoch], outbreak.detected[slot] if stage else outbreak.infectious[slot])
                high = min(design.edges[epoch + 1], outbreak.removed[slot] if stage else outbreak.detected[slot])
                for kernel in range(design.kernels if low < high else 0):
                    channel = epoch * width + stage * design.kernels + kernel
                    felt = press_on(s, first, rows[kernel], low, high, 1.0, pressure[channel])
                    of_pool[channel] += reach[slot, kernel] * (high - low)
                    exposure[channel] += felt + reach[slot, kernel] * (high - low)
    for kernel in range(design.background_kernels):
        row, by_kind = s.scratch.row, pairs.background[pairs.side[0], kernel]
        for slot in range(size):
            row[slot] = by_kind[outbreak.kind[slot]]
        for epoch in range(len(design.edges) - 1):
            low, high = design.edges[epoch], design.edges[epoch + 1]
            channel = (epoch + 1) * width - design.background_kernels + kernel
            felt = press_on(s, 0, row, low, high, 1.0, pressure[channel])
            of_pool[channel] = pairs.background_reach[pairs.side[0], kernel] * (high - low)
            exposure[channel] = felt + of_pool[channel]


@inner
def log_transmission(s: State) -> float:
    """The first two factors of the likelihood. It leaves the pressures and exposure in `totals`."""
    totals, weights, side, size = s.totals, s.point.weights, s.channels.side[0], s.outbreak.size[0]
    clear(totals.pressure, size)
    totals.exposure[0], of_pool = 0.0, 0.0
    for epoch in range(weights.shape[0]):
        for column in range(weights.shape[1]):
            channel = epoch * weights.shape[1] + column
            add_multiple(s.channels.pressure[side, channel], weights[epoch, column], totals.pressure, size)
            totals.exposure[0] += weights[epoch, column] * s.channels.exposure[side, channel]
            of_pool += weights[epoch, column] * s.channels.of_pool[side, channel]
    if of_pool > MOST_EXPOSURE:
        return -math.inf
    if s.design.has_index:
        totals.pressure[s.outbreak.index_case[0]] = s.design.no_pressure
    return float(log_pressures(s, totals.pressure[s.design.first_exposed : size]) - totals.exposure[0])


@inner
def log_pressures(s: State, pressures: Floats) -> float:
    return laws.sum_of_logs(pressures, 0.0) + (daily_excess(pressures) if s.design.discrete else 0.0)


@inner
def log_periods(s: State) -> float:
    design, outbreak, size = s.design, s.outbreak, s.outbreak.size[0]
    total = 0.0
    if s.point.latent[laws.FAMILY] != laws.FIXED:
        total += laws.total_log_density(s.point.latent, outbreak.latent[design.first_exposed : size])
    if s.point.period[laws.FAMILY] != laws.FIXED:
        total += laws.total_log_density(s.point.period, outbreak.period[design.first_period : size])
    return total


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
    totals.log_periods[0], totals.log_prior[0] = log_periods(s), log_priors(s)


@inner
def infections(s: State) -> int:
    """How many pressures the likelihood multiplies."""
    return int(s.outbreak.size[0] - s.design.first_exposed - s.design.has_index)
