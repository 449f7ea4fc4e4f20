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
from epinfer.engine.effects.values import log_effects, renew_effect_laws
from epinfer.engine.long_spans import MANY, integrate, press_throughout, shared_epochs
from epinfer.engine.loops import daily_excess, press
from epinfer.engine.pairs import first_after, kernel_line
from epinfer.engine.profiles import has_profile, press_by_profile
from epinfer.engine.state import OUTWARD, State
from epinfer.engine.timetable.changing_pool import expose_changing_pool
from epinfer.engine.timetable.contacts import press_by_contacts
from epinfer.engine.timetable.times import epochs_between

# Occults are taken out of the pool's exposure by subtraction. Above this, only rounding error would be left.
MOST_EXPOSURE = 1e11


@inner
def renew_point(s: State) -> bool:
    """Compute all that follows from `point.free` and the walks, and return whether it is allowed."""
    valid = renew_theta(s) & renew_weights(s)
    return bool(renew_courses(s) and valid)


@inner
def renew_theta(s: State) -> bool:
    """The parameters, and the laws of the effects."""
    for parameter in range(len(s.point.free)):
        s.point.theta[parameter] = constrain(s.design.priors[parameter], s.point.free[parameter])
    return renew_effect_laws(s)


@inner
def renew_weights(s: State) -> bool:
    design, point, numbers, valid = s.design, s.point, s.scratch.numbers, True
    fill(design.code.numbers, point.theta, design.features[0], design.everyone, s.scratch.contact_by_kind, 1, numbers)
    for epoch in range(point.weights.shape[0]):
        for channel in range(point.weights.shape[1]):
            point.weights[epoch, channel] = numbers[design.weight_of[epoch, channel], 0]
            valid &= 0 <= point.weights[epoch, channel] < math.inf
    return valid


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
    exposed, since, until = outbreak.exposed[first:], outbreak.pooled_from[first:], outbreak.pooled_until[first:]
    return press(row[first:], exposed, since, until, low, high, factor, pressure[first:], count)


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
            of_pool[channel] = s.pairs.background_exposure[s.pairs.side[0], kernel, epoch]
    copy(of_pool, exposure, len(exposure))


@inner
def add_to_channels(s: State) -> None:
    """Add the pressures and the exposure of the group that is in the slots."""
    design, outbreak, pairs, side = s.design, s.outbreak, s.pairs, s.channels.side[0]
    pressure = s.channels.pressure[side]
    size, width, offset = outbreak.size[0], s.point.weights.shape[1], s.channels.size[0]
    s.channels.size[0] += size
    for column in range(width):
        clear(pressure[column][offset:], size)
    for slot in range(size):
        s.channels.epoch[side, offset + slot] = epochs_between(s, outbreak.exposed[slot], -math.inf)[0]
        s.channels.floor[side, offset + slot] = s.totals.stray[0] if has_pressure(s, slot) else design.no_pressure
    for slot in range(design.first_case, size):
        for stage in range(design.stages):
            if outbreak.begins[stage, slot] < outbreak.ends[stage, slot]:
                _add_source(s, slot, stage, offset)
    for kernel in range(design.background_kernels):
        column = width - design.background_kernels + kernel
        row, by_segment = s.scratch.row, pairs.background[pairs.side[0], kernel]
        for slot in range(size):
            row[slot] = by_segment[outbreak.segment[slot]]
        _add_background(s, column, offset)


@inner
def _add_background(s: State, column: int, offset: int) -> None:
    """For the channel whose kernel is in `scratch.row`."""
    edges, outbreak, row, side = s.design.edges, s.outbreak, s.scratch.row[: s.outbreak.size[0]], s.channels.side[0]
    pressure, exposure = s.channels.pressure[side, column][offset:], s.channels.exposure[side]
    epochs, width = s.point.weights.shape
    if epochs <= MANY:
        for epoch in range(epochs):
            exposure[epoch * width + column] += add_pressure(s, 0, row, edges[epoch], edges[epoch + 1], 1.0, pressure)
        return
    for slot in range(len(row)):
        pressure[slot] += row[slot] if edges[0] < outbreak.exposed[slot] <= edges[epochs] else 0.0
    integrate(s, row, outbreak.pooled_until, outbreak.pooled_from, 0, epochs, s.scratch.masses)
    _take_masses(s, column, 0, epochs)


@inner
def _take_masses(s: State, column: int, first: int, stop: int) -> None:
    """Move `scratch.masses` into a channel's exposure."""
    for epoch in range(first, stop):
        s.channels.exposure[s.channels.side[0], epoch * s.point.weights.shape[1] + column] += s.scratch.masses[epoch]
        s.scratch.masses[epoch] = 0.0


@inner
def _add_source(s: State, slot: int, stage: int, offset: int) -> None:
    design, channels, side, width = s.design, s.channels, s.channels.side[0], s.point.weights.shape[1]
    begin, end, entered = s.outbreak.begins[stage, slot], s.outbreak.ends[stage, slot], s.outbreak.entered[stage, slot]
    first = first_after(s, design.all_exposed, begin)
    rows, reach = s.pairs.rows[kernel_line(s, OUTWARD, slot, first)], s.pairs.reach[s.pairs.side[0], slot]
    first_epoch, stop_epoch = epochs_between(s, begin, end)
    first_shared, stop_shared = shared_epochs(s, stage, first_epoch, stop_epoch)
    if design.timetable.has_segments:
        expose_changing_pool(s, slot, stage, entered, begin, end)
    for epoch in range(first_epoch, stop_epoch):
        low, high = max(design.edges[epoch], begin), min(design.edges[epoch + 1], end)
        if not low < high:
            continue
        for kernel in range(design.kernels):
            column = stage * design.kernels + kernel
            pressure, mass = channels.pressure[side, column][offset:], high - low
            if first_shared <= epoch < stop_shared:
                felt = 0.0
            elif not has_profile(s, stage):
                felt = add_pressure(s, first, rows[kernel], low, high, 1.0, pressure)
            else:
                felt, mass = press_by_profile(s, slot, stage, entered, rows[kernel], low, high, 1.0, pressure)
            of_pool = reach[kernel] * mass + s.scratch.changing[kernel, epoch]
            channels.of_pool[side, epoch * width + column] += of_pool
            channels.exposure[side, epoch * width + column] += felt + of_pool
        for kernel in design.timetable.corrected:
            column = stage * design.kernels + kernel
            pressure = channels.pressure[side, column][offset:]
            exposure = press_by_contacts(s, slot, stage, entered, kernel, low, high, 1.0, pressure)
            channels.exposure[side, epoch * width + column] += exposure
    for column in range(stage * design.kernels, (stage + 1) * design.kernels if stop_shared else 0):
        press_throughout(s, slot, column, first_shared, stop_shared, 0.0, channels.pressure[side, column][offset:])
        _take_masses(s, column, first_shared, stop_shared)


@inner
def log_transmission(s: State) -> float:
    """The first two factors of the likelihood. It leaves the pressures and exposure in `totals`."""
    totals, weights, side, size = s.totals, s.point.weights, s.channels.side[0], s.channels.size[0]
    copy(s.channels.floor[side], totals.pressure, size)
    for column in range(weights.shape[1]):
        pressure, epochs = s.channels.pressure[side, column], s.channels.epoch[side]
        if len(weights) == 1:
            add_multiple(pressure, weights[0, column], totals.pressure, size)
        for slot in range(size if len(weights) > 1 else 0):
            totals.pressure[slot] += weights[epochs[slot], column] * pressure[slot]
    totals.exposure[0], of_pool = 0.0, 0.0
    for epoch in range(weights.shape[0]):
        for column in range(weights.shape[1]):
            channel = epoch * weights.shape[1] + column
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
    s.effects.log_density[0] = log_effects(s)
