"""From the reference to the model, one group at a time. On the way, the histories have the density

    that of the model, with every rate times 1 - v**2, and v**2 times a constant pressure added at each infection
    * the tilt to a power,

where v and the power both fall from 1 to 0. Each step multiplies the weight by the ratio of the new density to the old,
and then makes the sampler's own moves. The added pressure goes before the tilt does, or else infections with no source
would drift ever further away in time.

The effects that belong to one group start from their laws, which are a factor all the way, and move with the histories.
"""

import math

import numpy as np

from epinfer._jit.intrinsics import by_reference
from epinfer._jit.jit import entry, inner
from epinfer._jit.loops import clear, copy
from epinfer.engine.annealing.starts import draw_group
from epinfer.engine.annealing.state import Estimates, Reference
from epinfer.engine.histories.rebuilding import rebuild
from epinfer.engine.histories.seating import add_group, load
from epinfer.engine.histories.sweep import move_group
from epinfer.engine.histories.tilt import log_tilt
from epinfer.engine.likelihood import has_pressure, log_pressures, log_transmission, open_channels, renew_point
from epinfer.engine.pool import renew_kernels
from epinfer.engine.state import State
from epinfer.engine.timetable.times import epochs_between

# By the ends of the legs of the path: v, and the power. Where a source is unlikely, much happens at a small v.
PATH = np.array([[1, 0.8, 0.55, 0.3, 0.12, 0.04, 0.01, 0.002, 0, 0], [1, 0.8, 0.6, 0.5, 0.4, 0.4, 0.4, 0.4, 0.4, 0]])
LEGS = PATH.shape[1] - 1


@entry
def anneal(state: State, settings: Reference, estimates: Estimates) -> float:
    """The log of an unbiased estimate of the likelihood at `point.free` and `effects.values`, where the levels that lie
    within a group stand for draws from their laws. It is void if `work.lacking` is set."""
    s, reference, found = by_reference(state), by_reference(settings), by_reference(estimates)
    if not renew_point(s):
        return -math.inf
    for group in range(len(reference.steps)):
        found.log_starts[group] = draw_group(s, reference, found, group)
    s.totals.stray[0] = 0.0
    s.totals.stale[0] = True
    rebuild(s)
    if s.totals.stale[0]:
        return -math.inf
    for epoch in range(len(found.rates)):
        copy(s.point.weights[epoch], found.rates[epoch], found.rates.shape[1])
    total = 0.0
    for group in range(len(reference.steps)):
        clear(found.log_paths[group], LEGS)
        total += found.log_starts[group]
        if found.log_starts[group] > -math.inf and not s.stages.work.lacking[0]:
            total += _anneal_group(s, reference, found, group)
    return total if total < math.inf else -math.inf


@inner
def _confine_background(s: State, group: int) -> None:
    """Make the exposure of the pool to the background that of this group alone."""
    design, timetable, side = s.design, s.design.timetable, s.pairs.side[0]
    first, stop = timetable.first[design.group_starts[group]], timetable.first[design.group_starts[group + 1]]
    for kernel in range(design.background_kernels):
        exposure = s.pairs.background_exposure[side, kernel]
        clear(exposure, len(exposure))
        for segment in timetable.segments[first:stop]:
            rate = s.pairs.background[side, kernel, segment] * design.counts[timetable.kind[segment]]
            low, high = timetable.low[segment], timetable.high[segment]
            first_epoch, stop_epoch = epochs_between(s, low, high)
            for epoch in range(first_epoch, stop_epoch if rate else 0):
                exposure[epoch] += rate * max(min(high, design.edges[epoch + 1]) - max(low, design.edges[epoch]), 0.0)


@inner
def _anneal_group(s: State, reference: Reference, found: Estimates, group: int) -> float:
    _confine_background(s, group)
    load(s, group)
    if s.design.has_index and s.outbreak.size[0] == 0:
        return -math.inf
    total, v, power = 0.0, 1.0, 1.0
    for leg in range(LEGS):
        steps = reference.steps[group, leg]
        for step in range(steps):
            if leg or step:
                _move(s, reference, found, group, v, power)
            left = (steps - 1 - step) / steps
            new_v = PATH[0, leg + 1] + left * (PATH[0, leg] - PATH[0, leg + 1])
            new_power = PATH[1, leg + 1] + left * (PATH[1, leg] - PATH[1, leg + 1])
            change = (new_v**2 - v**2) * _sum_group(s, found)
            change += (new_power - power) * _log_tilts(s, group)
            change += _mix_pressures(s, reference, new_v) - _mix_pressures(s, reference, v)
            found.log_paths[group, leg] += change
            total += change
            if s.stages.work.lacking[0] or not total > -math.inf:
                return -math.inf
            v = new_v
            power = new_power
    return total


@inner
def _sum_group(s: State, found: Estimates) -> float:
    """Leave the model's own pressures in `totals`, and return its exposure."""
    _set_rates(s, found, 1.0)
    s.totals.stray[0] = 0.0
    open_channels(s)
    add_group(s)
    log_transmission(s)
    return float(s.totals.exposure[0])


@inner
def _move(s: State, reference: Reference, found: Estimates, group: int, v: float, power: float) -> None:
    """`totals` must hold the model's own pressures."""
    _mix_pressures(s, reference, v)
    copy(s.totals.trial, s.totals.pressure, s.outbreak.size[0])
    _set_rates(s, found, 1 - v**2)
    s.totals.stray[0] = v**2 * reference.pressure
    s.stages.tilt.power[0] = power
    move_group(s, group)
    if s.design.effects.changes_pool:
        renew_kernels(s)
        _confine_background(s, group)


@inner
def _set_rates(s: State, found: Estimates, factor: float) -> None:
    for epoch in range(found.rates.shape[0]):
        for channel in range(found.rates.shape[1]):
            s.point.weights[epoch, channel] = factor * found.rates[epoch, channel]


@inner
def _mix_pressures(s: State, reference: Reference, v: float) -> float:
    """From the model's pressures, make the trial ones those at v. Returns the log of their factor in the density."""
    totals, size = s.totals, s.outbreak.size[0]
    for slot in range(size):
        totals.trial[slot] = totals.pressure[slot]
        if has_pressure(s, slot):
            totals.trial[slot] = (1 - v**2) * totals.pressure[slot] + v**2 * reference.pressure
    return log_pressures(s, totals.trial[:size])


@inner
def _log_tilts(s: State, group: int) -> float:
    people, total = s.stages.people, 0.0
    for kind in range(s.design.group_starts[group], s.design.group_starts[group + 1]):
        for person in range(people.first[kind], people.first[kind] + people.infected[kind]):
            total += log_tilt(s, person)
    return total
