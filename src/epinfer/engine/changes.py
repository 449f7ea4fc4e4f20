"""Changing the times of a few slots, each by one pass over the slots, then keeping the change or undoing it."""

import math

import numpy as np

from epinfer._jit import laws
from epinfer._jit.jit import inner
from epinfer._jit.loops import CANCELLED, clamp, copy
from epinfer._jit.random import accepts, uniform
from epinfer.engine.likelihood import MOST_EXPOSURE, find_index, infections, log_pressures, press_on
from epinfer.engine.loops import compare, daily_excess, feel
from epinfer.engine.pairs import first_after, rates
from epinfer.engine.state import INWARD, OUTWARD, State


@inner
def remember(s: State, slot: int) -> None:
    outbreak, scratch, entry = s.outbreak, s.scratch, s.scratch.undo_count[0]
    scratch.undo_slot[entry], times = slot, scratch.undo_times[entry]
    times[0], times[1] = outbreak.exposed[slot], outbreak.infectious[slot]
    times[2], times[3] = outbreak.latent[slot], outbreak.period[slot]
    scratch.undo_count[0] = entry + 1


@inner
def undo(s: State) -> None:
    outbreak, scratch = s.outbreak, s.scratch
    for entry in range(scratch.undo_count[0]):
        slot, times = scratch.undo_slot[entry], scratch.undo_times[entry]
        outbreak.exposed[slot], outbreak.infectious[slot] = times[0], times[1]
        outbreak.latent[slot], outbreak.period[slot] = times[2], times[3]
    scratch.undo_count[0] = 0


@inner
def escapes_notice(s: State, kind: int, detection: float) -> bool:
    """Whether an undetected individual may be due for detection at this time.

    While SMC brings in a day, one due on that day is let through with probability `leniency`. Applying this test to
    each proposal, on top of the usual one, gives such states that weight.
    """
    horizon, leniency = s.design.horizon[kind], s.outbreak.leniency[0]
    if detection != horizon or leniency == 0 or horizon < s.design.edges[-1]:
        return bool(horizon < detection < math.inf)
    return bool(leniency == 1 or uniform(s.stream) < leniency)


@inner
def room(s: State, latent: float, period: float) -> float:
    """How many days before its horizon an occult with these periods can have been infected."""
    return float(latent + period + (s.outbreak.leniency[0] > 0))


@inner
def draw_exposure(s: State, kind: int, latent: float, period: float) -> float:
    """A time of exposure for an occult, uniform over its `room`."""
    elapsed = uniform(s.stream) * room(s, latent, period)
    return float(s.design.horizon[kind] - (np.floor(elapsed) if s.design.discrete else elapsed))


@inner
def place(s: State, slot: int, exposed: float, latent: float, period: float) -> bool:
    """Give a slot new periods, if the data allow them. `exposed` counts only where no time of it was seen."""
    design, outbreak, kind = s.design, s.outbreak, s.outbreak.kind[slot]
    onset, horizon = design.onset[kind], design.horizon[kind]
    if math.isnan(onset) and not design.closed[kind]:
        onset = exposed + latent
    else:
        onset = horizon - period if math.isnan(onset) else onset
        exposed = onset - latent
    if slot < design.first_exposed:
        exposed = design.edges[0]
    elif not design.edges[0] < exposed <= horizon:
        return False
    if not (latent >= 0 and period >= 0 and (design.closed[kind] or escapes_notice(s, kind, onset + period))):
        return False
    remember(s, slot)
    outbreak.exposed[slot], outbreak.infectious[slot] = exposed, min(onset, horizon)
    outbreak.latent[slot], outbreak.period[slot] = latent, period
    return True


@inner
def pool_exposure(s: State, slot: int, old: float, new: float) -> float:
    """How much more exposed the pool is, if the slot becomes infectious at `new` instead of `old`."""
    edges, reach, total = s.design.edges, s.pairs.reach[s.pairs.side[0], slot], 0.0
    for epoch in range(len(edges) - 1):
        gained = clamp(old, edges[epoch], edges[epoch + 1]) - clamp(new, edges[epoch], edges[epoch + 1])
        for kernel in range(len(reach)):
            total += s.point.weights[epoch, kernel] * reach[kernel] * gained
    return total if abs(total) <= MOST_EXPOSURE else math.inf


@inner
def _touch(s: State, slot: int) -> None:
    s.totals.touched[0] = min(s.totals.touched[0], slot)


@inner
def _as_source(s: State, slot: int, old: float) -> float:
    """Pass a change of onset from `old` on to the trial pressures, and return the change in exposure."""
    edges, new = s.design.edges, s.outbreak.infectious[slot]
    change, sign = pool_exposure(s, slot, old, new), 1.0 if new < old else -1.0
    for epoch in range(len(edges) - 1):
        low, high = max(edges[epoch], min(old, new)), min(edges[epoch + 1], max(old, new))
        if low < high:
            first = first_after(s, s.design.all_exposed, low)
            line, factor = rates(s, OUTWARD, slot, epoch, 0, first)
            factor *= sign
            change += factor * press_on(s, first, s.pairs.rows[line, 0], low, high, factor, s.totals.trial)
            _touch(s, first)
    return change


@inner
def as_target(s: State, slot: int, old: float) -> float:
    """Set the slot's trial pressure afresh, and return the change in exposure since it was exposed at `old`."""
    design, outbreak, edges = s.design, s.outbreak, s.design.edges
    new, change = outbreak.exposed[slot], 0.0
    for epoch in range(len(edges) - 1):
        start, stop = clamp(old, edges[epoch], edges[epoch + 1]), clamp(new, edges[epoch], edges[epoch + 1])
        within = edges[epoch] < new <= edges[epoch + 1]
        if start == stop and not within:
            continue
        pressure, felt, first = 0.0, 0.0, first_after(s, design.all_removed, min(start, stop))
        for stage in range(2 if design.notified else 1):
            line, factor = rates(s, INWARD, slot, epoch, stage, first)
            begins, ends = (outbreak.detected, outbreak.removed) if stage else (outbreak.infectious, outbreak.detected)
            row, count = s.pairs.rows[line, 0][first:], outbreak.size[0] - first
            more, more_felt = feel(row, begins[first:], ends[first:], start, stop, count)
            pressure, felt = pressure + factor * more, felt + factor * more_felt
        outside, channel = 0.0, s.point.weights.shape[1] - design.background_kernels
        for kernel in range(design.background_kernels):
            by_kind = s.pairs.background[s.pairs.side[0], kernel]
            outside += s.point.weights[epoch, channel + kernel] * by_kind[outbreak.kind[slot]]
        change += felt + outside * (stop - start)
        if within:
            s.totals.trial[slot] = pressure + outside
            _touch(s, slot)
    return change


@inner
def propagate(s: State) -> float:
    """Pass the latest change of times on to the trial pressures, and return the change in exposure."""
    entry = s.scratch.undo_count[0] - 1
    slot, times = s.scratch.undo_slot[entry], s.scratch.undo_times[entry]
    change = _as_source(s, slot, times[1]) if times[1] != s.outbreak.infectious[slot] else 0.0
    return change + as_target(s, slot, times[0])


@inner
def log_pressure_ratio(s: State, deleted: int) -> float:
    """The log of the trial pressures' product over the present ones'. `deleted` is a slot on its way out, or -1."""
    design, outbreak, trial, pressure = s.design, s.outbreak, s.totals.trial, s.totals.pressure
    size, index = outbreak.size[0], _trial_index(s, deleted)
    if index != outbreak.index_case[0]:
        if design.index_is_given:
            return -math.inf
        as_target(s, outbreak.index_case[0], outbreak.exposed[outbreak.index_case[0]])
        _touch(s, index)
    if index >= 0:
        trial[index] = design.no_pressure
    if deleted >= 0:
        trial[deleted] = design.no_pressure
    first = max(design.first_exposed, s.totals.touched[0])
    product, cancelled = compare(trial[first:size], pressure[first:size])
    if cancelled == 0 and 1e-200 < product < 1e200:
        excess = daily_excess(trial[first:size]) - daily_excess(pressure[first:size]) if design.discrete else 0.0
        return math.log(product) + excess
    for slot in range(first, size):
        if trial[slot] < CANCELLED * pressure[slot] and slot != index and slot != deleted:
            as_target(s, slot, outbreak.exposed[slot])
            if trial[slot] <= 0:
                return -math.inf
    return log_pressures(s, trial[first:size]) - log_pressures(s, pressure[first:size])


@inner
def _trial_index(s: State, deleted: int) -> int:
    index, exposed = s.outbreak.index_case[0], s.outbreak.exposed
    for entry in range(s.scratch.undo_count[0] if index >= 0 else 0):
        slot = s.scratch.undo_slot[entry]
        if slot == index or exposed[slot] < exposed[index]:
            return find_index(s, deleted)
    return int(index)


@inner
def log_escape_ratio(s: State, change: float, added: int) -> float:
    """The effect of a change in exposure, when a move adds this many infections. A birth has its slot already.

    With the scale b of all rates integrated out against Gamma(shape, rate), and m infections, exp(-exposure) becomes
    Gamma(shape + m) / (rate * b + exposure)**(shape + m), up to a constant.
    """
    if not s.plan.collapse_scale:
        return -change
    prior = s.design.priors[s.plan.conjugate_scale]
    shape = prior[laws.A] + infections(s) - max(added, 0)
    total = prior[laws.B] * s.point.theta[s.plan.conjugate_scale] + s.totals.exposure[0]
    ratio = -(shape + added) * math.log1p(change / total)
    return float(ratio + added * math.log((shape + min(added, 0)) / total) if added else ratio)


@inner
def conclude(s: State, accepted: bool, change: float, deleted: int) -> None:
    """Keep the changes that were made, or undo them."""
    totals, scratch, first = s.totals, s.scratch, s.totals.touched[0]
    pressure, trial, totals.touched[0] = totals.pressure[first:], totals.trial[first:], s.design.known
    if not accepted:
        copy(pressure, trial, s.outbreak.size[0] - first)
        undo(s)
        return
    copy(trial, pressure, s.outbreak.size[0] - first)
    totals.exposure[0] += change
    s.outbreak.index_case[0] = _trial_index(s, deleted)
    for entry in range(scratch.undo_count[0]):
        totals.periods[0] += s.outbreak.period[scratch.undo_slot[entry]] - scratch.undo_times[entry, 3]
    scratch.undo_count[0] = 0


@inner
def decide(s: State, log_ratio: float, change: float) -> float:
    """Finish a move of times, given its log ratio for all but the pressures. Returns the whole log ratio."""
    if log_ratio > -math.inf:
        log_ratio += log_pressure_ratio(s, -1)
    conclude(s, accepts(s.stream, log_ratio), change, -1)
    return log_ratio
