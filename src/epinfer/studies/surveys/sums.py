"""The likelihood of the times of infection:

the product, over plants infected after the start, of the pressure on each then
* exp(-exposure), where the exposure is the pressure summed over healthy plants and time.
"""

import math

import numpy as np
from numpy.typing import NDArray

from epinfer._jit import laws
from epinfer._jit.intrinsics import fill, fill_from
from epinfer._jit.jit import inner, vectorised
from epinfer._jit.loops import add_multiple, clamp, clear, copy
from epinfer.arrays import Floats
from epinfer.samplers.numbers import compute
from epinfer.samplers.walker import THETA
from epinfer.studies.surveys.state import (
    EXPOSURE,
    INFECTIONS,
    INWARD,
    LOG_PRESSURES,
    OF_BACKGROUND,
    OF_CLASSES,
    OUTWARD,
    State,
)


@vectorised
def _add_counts(counts: NDArray[np.float32], factor: float, total: Floats) -> None:
    for j in range(len(total)):
        total[j] += factor * counts[j]


@vectorised
def _checked_sum(values: Floats, n: int) -> float:
    """NaN if any is negative."""
    total, negative = 0.0, 0.0
    for j in range(n):
        total, negative = total + values[j], negative + (values[j] < 0)
    return math.nan if negative else total


@vectorised
def earlier(rates: Floats, times: Floats, time: float, n: int) -> float:
    """The sum of the rates of those infected before this time."""
    total = 0.0
    for j in range(n):
        total += rates[j] if times[j] < time else 0.0
    return total


@vectorised
def _felt(rates: Floats, times: Floats, low: float, high: float, n: int) -> float:
    """The integral of that from `low` to `high`."""
    total = 0.0
    for j in range(n):
        total += rates[j] * (high - clamp(times[j], low, high))
    return total


@inner
def escapes(s: State, plant: int, time: float) -> bool:
    return bool(s.layout.may_escape[plant] and time == s.layout.high[plant])


@inner
def is_counted(s: State, plant: int, time: float) -> bool:
    """Whether a plant with this time has a pressure in the likelihood."""
    return bool(time > s.starts[s.layout.plot[plant]] and not escapes(s, plant, time))


@inner
def epoch_of(s: State, time: float) -> int:
    epoch = 0
    while time > s.layout.edges[epoch + 1]:
        epoch += 1
    return epoch


@inner
def load_peers(s: State, plant: int, line: int) -> tuple[int, int]:
    """Fill a line of `rows` and `peer_times`. Returns where those peers are in `near.who`, and how many they are."""
    layout, near, side, rows, times = s.layout, s.near, s.sums.side[0], s.rows[line], s.peer_times[line]
    active, by_class = s.sums.active[side], s.sums.by_class[side]
    if active < 0:
        first = layout.block_starts[layout.block[plant]]
        count = layout.block_starts[layout.block[plant] + 1] - first
        for direction in range(1 if layout.symmetric else 2):
            theta, one = s.walker.point[THETA], layout.features[plant]
            fill_from(s.code[direction], theta, one, layout.everyone, first, count, rows[direction])
            for kernel in range(layout.kernels):
                rows[direction, kernel, plant - first] = 0.0
        copy(s.times[first:], times, count)
        return first, count
    first, count = near.starts[plant], 0
    who, apart, row, values = near.who[first : near.starts[plant + 1]], near.apart[first:], rows[0, 0], by_class[0]
    while count < len(who) and apart[count] < active:
        row[count], times[count], count = values[np.uint32(apart[count])], s.times[np.uint32(who[count])], count + 1
    for kernel in range(1, layout.kernels):
        for peer in range(count):
            rows[0, kernel, peer] = by_class[kernel, apart[peer]]
    return first, count


@inner
def inward(s: State) -> int:
    """The direction of `rows` that holds the rates from the peers."""
    return OUTWARD if s.layout.symmetric else INWARD


@inner
def pressure_at(s: State, plant: int, time: float, line: int, count: int) -> float:
    """Given a line that holds its peers."""
    weights, fixed, total = s.weights[epoch_of(s, time)], s.sums.fixed[s.sums.side[0], INWARD], 0.0
    for channel in range(len(weights)):
        felt = (
            earlier(s.rows[line, inward(s), channel], s.peer_times[line], time, count)
            if channel < s.layout.kernels
            else 0.0
        )
        total += weights[channel] * (fixed[channel, plant] + felt)
    return total


@inner
def pressure_afresh(s: State, plant: int) -> float:
    return pressure_at(s, plant, s.times[plant], 1, load_peers(s, plant, 1)[1])


@inner
def _count_active(s: State, by_class: Floats) -> int:
    """How many of the nearest classes matter, or -1 if they are more than are stored."""
    near, active = s.near, 0
    fill(
        s.code[OF_CLASSES],
        s.walker.point[THETA],
        near.distances[0],
        near.distances,
        near.distances[0],
        near.classes,
        by_class,
    )
    for kernel in range(s.layout.kernels):
        values = by_class[kernel]
        if not near.shared:
            values[0] = 0.0  # a plant and itself
        allowed, needed = near.cut * _checked_sum(values, near.classes), near.classes
        if not allowed < math.inf:
            return -1
        while needed > active and values[needed - 1] <= allowed:
            needed, allowed = needed - 1, allowed - values[needed - 1]
        active = needed
    return active if active <= len(near.counts) else -1


@inner
def renew_kernels(s: State) -> None:
    """Fill the side in use with the sums over other blocks, and with the background's kernels."""
    layout, side, theta, plants = s.layout, s.sums.side[0], s.walker.point[THETA], len(s.times)
    fixed, by_class, row = s.sums.fixed[side], s.sums.by_class[side], s.rows[0, 0]
    active = s.sums.active[side] = _count_active(s, by_class) if s.near.classes else -1
    fill_from(
        s.code[OF_BACKGROUND], theta, layout.features[0], layout.everyone, 0, plants, fixed[INWARD][layout.kernels :]
    )
    for kernel in range(layout.kernels):
        for direction in range(2):
            clear(fixed[direction, kernel], plants)
            for apart in range(active):
                _add_counts(s.near.counts[apart, direction], by_class[kernel, apart], fixed[direction, kernel][:plants])
    for plant in range(plants if active < 0 else 0):
        first, end = layout.block_starts[layout.block[plant] + 1], layout.plot_starts[layout.plot[plant] + 1]
        fill_from(s.code[OUTWARD], theta, layout.features[plant], layout.everyone, first, end - first, row)
        for kernel in range(layout.kernels):
            fixed[OUTWARD, kernel, plant] = _checked_sum(row[kernel], end - first)
            add_multiple(row[kernel], 1.0, fixed[INWARD, kernel][first:], end - first)
    for channel in range(layout.kernels, fixed.shape[1]):
        fixed[OUTWARD, channel, 0] = 0 * _checked_sum(fixed[INWARD, channel], plants)


@inner
def sum_channels(s: State) -> None:
    """Fill the side in use with each channel's pressures and exposure, at the present times."""
    layout, side, edges = s.layout, s.sums.side[0], s.layout.edges
    fixed, felt, exposure = s.sums.fixed[side], s.sums.felt[side], s.sums.exposure[side]
    for epoch in range(len(exposure)):
        for channel in range(len(felt)):
            exposure[epoch, channel] = 0.0
            for plot in range(len(s.starts)):
                first, end = layout.plot_starts[plot], layout.plot_starts[plot + 1]
                low, inward_sums, outward_sums = (
                    max(edges[epoch], s.starts[plot]),
                    fixed[INWARD, channel],
                    fixed[OUTWARD, channel],
                )
                if low < edges[epoch + 1]:
                    exposure[epoch, channel] += _net(
                        inward_sums[first:end], outward_sums[first:end], s.times[first:end], low, edges[epoch + 1]
                    )
    for plant in layout.unseen:
        time, count = s.times[plant], load_peers(s, plant, 0)[1]
        s.epoch[plant] = epoch_of(s, time)
        for channel in range(len(felt)):
            felt[channel, plant] = fixed[INWARD, channel, plant]
        for kernel in range(layout.kernels):
            row = s.rows[0, inward(s), kernel]
            felt[kernel, plant] += earlier(row, s.peer_times[0], time, count)
            if s.sums.active[side] < 0 and layout.doubtful:
                exposure[0, kernel] += 0 * _checked_sum(row, count)
            for epoch in range(s.epoch[plant] + 1):
                exposure[epoch, kernel] += _felt(row, s.peer_times[0], edges[epoch], min(time, edges[epoch + 1]), count)


@vectorised
def _net(inward_sums: Floats, outward_sums: Floats, times: Floats, low: float, high: float) -> float:
    """A pair in different blocks is exposed from the time of its source to that of its target."""
    total = 0.0
    for j in range(len(times)):
        total += (inward_sums[j] - outward_sums[j]) * (clamp(times[j], low, high) - low)
    return total


@inner
def renew_weights(s: State) -> bool:
    compute(s.numbers, s.walker.point[THETA])
    valid, channels = True, s.weights.shape[1]
    for at in range(s.weights.size):
        s.weights[at // channels, at % channels] = s.numbers.values[at, 0]
        valid &= 0 <= s.numbers.values[at, 0] < math.inf
    return valid


@inner
def weigh(s: State) -> None:
    """Fill in `pressure` and `totals` from the side in use."""
    felt, exposure, total, count = s.sums.felt[s.sums.side[0]], s.sums.exposure[s.sums.side[0]], 0.0, 0
    for epoch in range(len(exposure)):
        for channel in range(len(felt)):
            total += s.weights[epoch, channel] * exposure[epoch, channel]
    counted = s.scratch[0]
    for plant in s.layout.unseen:
        pressure = 0.0
        for channel in range(len(felt)):
            pressure += s.weights[s.epoch[plant], channel] * felt[channel, plant]
        s.pressure[plant], counted[count] = pressure, pressure
        count += is_counted(s, plant, s.times[plant])
    s.totals[EXPOSURE], s.totals[INFECTIONS] = total, count
    s.totals[LOG_PRESSURES] = laws.sum_of_logs(counted[:count], 0.0)


@inner
def gamma_law(s: State) -> tuple[float, float]:
    """The shape and rate of the full conditional of a factor on all the scales."""
    shape, rate = s.totals[INFECTIONS], s.totals[EXPOSURE]
    for scale in s.scales:
        prior = s.walker.priors[scale]
        shape, rate = shape + prior[laws.A], rate + prior[laws.B] * s.walker.point[THETA, scale]
    return shape, rate


@inner
def log_likelihood(s: State, collapsed: bool) -> float:
    """If it is `collapsed`, a factor on all the scales is integrated out, and this then multiplies the priors."""
    if not (collapsed and len(s.scales)):
        return float(s.totals[LOG_PRESSURES] - s.totals[EXPOSURE])
    shape, rate = gamma_law(s)
    return float(s.totals[LOG_PRESSURES] + rate - s.totals[EXPOSURE] - shape * math.log(rate))
