"""From the reference to the model, one group at a time. As v falls from 1 to 0, the histories have the density

    that of the model, with every rate times 1 - v**2, and v**2 times a constant pressure added at each infection
    * the tilt to the power v.

Each step multiplies the weight by the ratio of the new density to the old, and then makes the sampler's own moves. The
added pressure fades faster than the tilt, or else infections with no source would drift ever further away in time.
"""

import math

from epinfer._jit.intrinsics import by_reference
from epinfer._jit.jit import entry, inner
from epinfer._jit.loops import copy
from epinfer.engine.annealing.starts import draw_group
from epinfer.engine.annealing.state import Estimates, Reference
from epinfer.engine.histories.rebuilding import rebuild
from epinfer.engine.histories.seating import add_group, load
from epinfer.engine.histories.sweep import move_group
from epinfer.engine.histories.tilt import log_tilt
from epinfer.engine.likelihood import has_pressure, log_pressures, log_transmission, open_channels, renew_point
from epinfer.engine.state import State

BEND = 1.5  # steps grow shorter towards the model, where the last infections with no source must go


@entry
def anneal(state: State, settings: Reference, estimates: Estimates) -> float:
    """The log of an unbiased estimate of the likelihood at `point.free`. It is void if `work.lacking` is set."""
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
    open_channels(s)
    log_transmission(s)
    background = s.totals.exposure[0]  # the exposure if nobody is ever infected, which no history changes
    total = -background
    for group in range(len(reference.steps)):
        found.log_paths[group] = -math.inf
        if found.log_starts[group] > -math.inf and not s.stages.work.lacking[0]:
            found.log_paths[group] = _anneal_group(s, reference, found, group, background)
        total += found.log_starts[group] + found.log_paths[group]
    return total if total < math.inf else -math.inf


@inner
def _anneal_group(s: State, reference: Reference, found: Estimates, group: int, background: float) -> float:
    load(s, group)
    if s.design.has_index and s.outbreak.size[0] == 0:
        return -math.inf
    total, old, steps = 0.0, 1.0, reference.steps[group]
    for step in range(1, steps + 1):
        new = (1 - step / steps) ** BEND
        _set_rates(s, found, 1.0)
        s.totals.stray[0] = 0.0
        open_channels(s)
        add_group(s)
        log_transmission(s)
        total -= (old**2 - new**2) * (s.totals.exposure[0] - background)
        total -= (old - new) * _log_tilts(s, group)
        total -= _mix_pressures(s, reference, old)
        total += _mix_pressures(s, reference, new)
        if step == steps or s.stages.work.lacking[0] or not total > -math.inf:
            break
        copy(s.totals.trial, s.totals.pressure, s.outbreak.size[0])
        _set_rates(s, found, 1 - new**2)
        s.totals.stray[0] = new**2 * reference.pressure
        s.stages.tilt.power[0] = new
        move_group(s, group)
        old = new
    return total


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
