"""The transaction that serves every move of times: change a few slots, learn by how much that changes the likelihood
of transmission, and keep the change or undo it.

A move calls `remember` for a slot, changes its times, and passes the change on with `as_source` and `as_target`, each
one pass over the slots. It then adds `log_pressure_ratio` to its own ratio, and ends with `settle`.
"""

import math

from epinfer._jit import laws
from epinfer._jit.jit import inner
from epinfer._jit.loops import CANCELLED, clamp, copy
from epinfer.engine.likelihood import MOST_EXPOSURE, add_pressure, find_index, log_pressures
from epinfer.engine.long_spans import MANY, feel_throughout, press_throughout, shared_epochs, weighted
from epinfer.engine.loops import compare, daily_excess, feel
from epinfer.engine.pairs import first_after, rates
from epinfer.engine.profiles import feel_by_profile, has_profile, mass_between, press_by_profile
from epinfer.engine.state import INWARD, OUTWARD, State
from epinfer.engine.timetable.changing_pool import expose_changing_pool
from epinfer.engine.timetable.contacts import feel_by_contacts, press_by_contacts
from epinfer.engine.timetable.times import epochs_between


@inner
def remember(s: State, slot: int) -> None:
    scratch, entry = s.scratch, s.scratch.undo_count[0]
    scratch.undo_slot[entry] = slot
    for row in range(s.design.movable):
        scratch.undo_times[entry, row] = s.outbreak.times[row, slot]
    scratch.undo_count[0] = entry + 1


@inner
def undo(s: State) -> None:
    scratch = s.scratch
    for entry in range(scratch.undo_count[0]):
        for row in range(s.design.movable):
            s.outbreak.times[row, scratch.undo_slot[entry]] = scratch.undo_times[entry, row]
    scratch.undo_count[0] = 0


@inner
def pool_exposure(s: State, slot: int, stage: int, entered: float, start: float, stop: float) -> float:
    """The exposure of the pool to a slot in this stage from `start` to `stop`. It is negative if `stop` is earlier."""
    edges, reach, total = s.design.edges, s.pairs.reach[s.pairs.side[0], slot], 0.0
    first_epoch, stop_epoch = epochs_between(s, min(start, stop), max(start, stop))
    if s.pairs.waiting[slot] or start == stop:
        return 0.0
    if s.design.timetable.has_segments:
        expose_changing_pool(s, slot, stage, entered, min(start, stop), max(start, stop))
    for epoch in range(first_epoch, stop_epoch):
        low, high = max(edges[epoch], min(start, stop)), min(edges[epoch + 1], max(start, stop))
        if not low < high:
            continue
        mass = mass_between(s, slot, stage, entered, low, high)
        for kernel in range(len(reach)):
            weight = s.point.weights[epoch, stage * len(reach) + kernel]
            total += weight * (reach[kernel] * mass + s.scratch.changing[kernel, epoch])
    return math.copysign(total, stop - start) if total <= MOST_EXPOSURE else math.inf


@inner
def _touch(s: State, slot: int) -> None:
    s.totals.touched[0] = min(s.totals.touched[0], slot)


@inner
def as_source(s: State, slot: int, stage: int, entered: float, start: float, stop: float) -> float:
    """Make a slot infectious in this stage from `start` to `stop`, or no longer so if `stop` is earlier. That changes
    the trial pressures. Returns the change in exposure. `entered` matters only to a profile."""
    edges, trial = s.design.edges, s.totals.trial
    change = pool_exposure(s, slot, stage, entered, start, stop)
    sign = 1.0 if start < stop else -1.0
    first_epoch, stop_epoch = epochs_between(s, min(start, stop), max(start, stop))
    first_shared, stop_shared = shared_epochs(s, stage, first_epoch, stop_epoch)
    for epoch in range(first_epoch, stop_epoch):
        low, high = max(edges[epoch], min(start, stop)), min(edges[epoch + 1], max(start, stop))
        if not low < high:
            continue
        first = first_after(s, s.design.all_exposed, low)
        if not first_shared <= epoch < stop_shared:
            line, factor = rates(s, OUTWARD, slot, epoch, stage, first)
            row, factor = s.pairs.rows[line, 0], sign * factor
            if not has_profile(s, stage):
                change += factor * add_pressure(s, first, row, low, high, factor, trial)
            else:
                change += factor * press_by_profile(s, slot, stage, entered, row, low, high, factor, trial)[0]
        for kernel in s.design.timetable.corrected:
            factor = sign * s.point.weights[epoch, stage * s.design.kernels + kernel]
            change += factor * press_by_contacts(s, slot, stage, entered, kernel, low, high, factor, trial)
        _touch(s, first)
    for column in range(stage * s.design.kernels, (stage + 1) * s.design.kernels if stop_shared else 0):
        press_throughout(s, slot, column, first_shared, stop_shared, sign, trial)
        change += sign * weighted(s, column, first_shared, stop_shared)
    return change


@inner
def pressure_on(s: State, slot: int, since: float, time: float) -> tuple[float, float]:
    """The rate at which a slot would be infected at `time`, and the integral of that rate `since` another time."""
    design, outbreak, edges = s.design, s.outbreak, s.design.edges
    rate, integral = 0.0, 0.0
    first_epoch, stop_epoch = epochs_between(s, min(since, time), max(since, time))
    for stage in range(design.stages if stop_epoch - first_epoch > MANY else 0):
        first_shared, stop_shared = shared_epochs(s, stage, first_epoch, stop_epoch)
        if stop_shared:
            integral += math.copysign(1.0, time - since) * feel_throughout(s, slot, stage, first_shared, stop_shared)
    for epoch in range(first_epoch, stop_epoch):
        start, stop = clamp(since, edges[epoch], edges[epoch + 1]), clamp(time, edges[epoch], edges[epoch + 1])
        within = edges[epoch] < time <= edges[epoch + 1]
        if start == stop and not within:
            continue
        pressure = 0.0
        for stage in range(design.stages):
            first_shared, stop_shared = shared_epochs(s, stage, first_epoch, stop_epoch)
            if first_shared <= epoch < stop_shared:
                continue
            first = first_after(s, design.all_removed, min(start, stop))
            line, factor = rates(s, INWARD, slot, epoch, stage, first)
            row, count = s.pairs.rows[line, 0][first:], outbreak.size[0] - first
            if not has_profile(s, stage):
                more, felt = feel(row, outbreak.begins[stage][first:], outbreak.ends[stage][first:], start, stop, count)
            else:
                more, felt = feel_by_profile(s, stage, row, start, stop)
            pressure += factor * more
            integral += factor * felt
        if len(design.timetable.corrected):
            more, felt = feel_by_contacts(s, slot, epoch, start, stop)
            pressure += more
            integral += felt
        channel = s.point.weights.shape[1] - design.background_kernels
        for kernel in range(design.background_kernels):
            by_segment = s.pairs.background[s.pairs.side[0], kernel]
            outside = s.point.weights[epoch, channel + kernel] * by_segment[outbreak.segment[slot]]
            pressure += outside
            integral += outside * (stop - start)
        if within:
            rate = pressure
    return rate, integral


@inner
def as_target(s: State, slot: int, old: float) -> float:
    """Make a slot's trial pressure the rate at which it is infected at its time of exposure. Returns the change in
    exposure, given that this time was `old`."""
    exposed = s.outbreak.exposed[slot]
    pressure, change = pressure_on(s, slot, old, exposed)
    s.totals.trial[slot] = pressure + s.totals.stray[0] if exposed > s.design.edges[0] else s.design.no_pressure
    _touch(s, slot)
    return change


@inner
def log_pressure_ratio(s: State, deleted: int) -> float:
    """The log of the trial pressures' product over the present ones'. `deleted` is a slot on its way out, or -1."""
    design, outbreak, trial, pressure = s.design, s.outbreak, s.totals.trial, s.totals.pressure
    size, index = outbreak.size[0], trial_index(s, deleted)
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
def trial_index(s: State, deleted: int) -> int:
    index, exposed = s.outbreak.index_case[0], s.outbreak.exposed
    for entry in range(s.scratch.undo_count[0] if index >= 0 else 0):
        slot = s.scratch.undo_slot[entry]
        if slot == index or exposed[slot] < exposed[index]:
            return find_index(s, deleted)
    return int(index)


@inner
def log_collapsed_escape(s: State, change: float, infections: int, added: int) -> float:
    """The effect of a change in exposure, when a move adds to so many infections, and the scale b of all rates is
    integrated out against its prior Gamma(shape, rate). With m infections, exp(-exposure) has then become
    Gamma(shape + m) / (rate * b + exposure)**(shape + m), up to a constant."""
    prior = s.design.priors[s.plan.conjugate_scale]
    shape = prior[laws.A] + infections
    total = prior[laws.B] * s.point.theta[s.plan.conjugate_scale] + s.totals.exposure[0]
    ratio = -(shape + added) * math.log1p(change / total)
    for more in range(min(added, 0), max(added, 0)):
        ratio += math.copysign(1.0, added) * math.log((shape + more) / total)
    return float(ratio)


@inner
def settle(s: State, accepted: bool, change: float, deleted: int) -> None:
    """Keep the changes that were made, or undo them."""
    totals, first = s.totals, s.totals.touched[0]
    pressure, trial, totals.touched[0] = totals.pressure[first:], totals.trial[first:], s.design.known
    if not accepted:
        copy(pressure, trial, s.outbreak.size[0] - first)
        undo(s)
        return
    copy(trial, pressure, s.outbreak.size[0] - first)
    totals.exposure[0] += change
    s.outbreak.index_case[0] = trial_index(s, deleted)
    s.scratch.undo_count[0] = 0
