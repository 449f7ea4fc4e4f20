"""Carrying a particle forward in time: new infections from the model, given that nobody is detected meanwhile."""

import math

from epinfer._jit import laws
from epinfer._jit.intrinsics import fill
from epinfer._jit.jit import inner
from epinfer._jit.loops import add_multiple, clear
from epinfer._jit.random import uniform
from epinfer._jit.tails import draw_beyond, survival
from epinfer.engine.pairs import lay_contacts
from epinfer.engine.state import OUTWARD, State
from epinfer.studies.cases.sequential.state import Cloud

IDLE = -1  # the stage of one who is not spreading; 0 and 1 are before and after notification


@inner
def out_of_room(s: State) -> float:
    """Give up on a particle until there are more slots."""
    s.outbreak.size[0] = -1
    return -math.inf


@inner
def spread(s: State, cloud: Cloud, particle: int, since: float) -> float:
    """From `since` to the end of the design, within one epoch. Returns the log weight.

    In continuous time the weight is the probability that every occult stays undetected. In discrete time the day's
    infections do not depend on its detections, so those are left to `reveal`.
    """
    design, stages, end = s.design, s.scratch.order, s.design.edges[-1]
    epoch, log_weight, now = 0, 0.0, since
    while design.edges[epoch + 1] <= since:
        epoch += 1
    _start_hazards(s, epoch)
    for entry in range(cloud.size[particle]):
        s.outbreak.occults[cloud.kind[particle, entry]] += 1
        stages[entry] = IDLE
        log_weight += _stay_unseen(s, cloud, particle, entry, since)
    while now < end and log_weight > -math.inf:
        change = min(end, _update_sources(s, cloud, particle, epoch, now))
        total = 0.0
        for kind in range(len(design.counts)):
            total += _rate_of(s, kind)
        now = min(change, now - math.log(uniform(s.stream)) / total)
        if now == change:
            continue
        kind, entry = _choose(s, total), cloud.size[particle]
        if now > design.horizon[kind]:  # it has been culled
            s.outbreak.occults[kind] = design.counts[kind]
            continue
        if entry == cloud.kind.shape[1]:
            return out_of_room(s)
        cloud.kind[particle, entry], cloud.exposed[particle, entry] = kind, end if design.discrete else now
        cloud.latent[particle, entry] = laws.draw(s.point.latent, s.stream)
        cloud.period[particle, entry] = laws.draw(s.point.period, s.stream)
        cloud.size[particle], stages[entry] = entry + 1, IDLE
        s.outbreak.occults[kind] += 1
        log_weight += _stay_unseen(s, cloud, particle, entry, since)
    return log_weight


@inner
def _start_hazards(s: State, epoch: int) -> None:
    design, hazard, kinds, weights = s.design, s.scratch.hazard, len(s.design.counts), s.point.weights[epoch]
    clear(s.outbreak.occults, kinds)
    clear(hazard, kinds)
    rows, contact = s.pairs.background[0], s.scratch.contact_by_kind
    fill(design.code.background, s.point.theta, design.features[0], design.everyone, contact, kinds, rows)
    for kernel in range(design.background_kernels):
        add_multiple(rows[kernel], weights[len(weights) - design.background_kernels + kernel], hazard, kinds)


@inner
def _stay_unseen(s: State, cloud: Cloud, particle: int, entry: int, since: float) -> float:
    """Make an occult's period outlast its horizon, and return the log probability that it does."""
    kind, onset = cloud.kind[particle, entry], cloud.exposed[particle, entry] + cloud.latent[particle, entry]
    horizon = s.design.horizon[kind]
    if s.design.discrete or s.design.closed[kind] or horizon <= since:
        return 0.0
    chance = survival(s.point.period, horizon - onset)
    if chance > 0 and onset + cloud.period[particle, entry] <= horizon:
        cloud.period[particle, entry] = draw_beyond(s.point.period, horizon - onset, s.stream)
    return math.log(chance / survival(s.point.period, since - onset)) if chance > 0 else -math.inf


@inner
def _update_sources(s: State, cloud: Cloud, particle: int, epoch: int, now: float) -> float:
    """Bring the hazards to what they are just after `now`, and return when a source next changes."""
    design, stages, upcoming = s.design, s.scratch.order, math.inf
    for entry in range(cloud.size[particle]):
        kind, onset = cloud.kind[particle, entry], cloud.exposed[particle, entry] + cloud.latent[particle, entry]
        detected, removed = design.horizon[kind], design.removed[kind]
        stage = IDLE if now < onset or now >= removed else 0 if now < detected else 1
        change = onset if now < onset else detected if now < detected else removed
        upcoming = min(upcoming, change) if change > now else upcoming
        if stage != stages[entry]:
            _change_source(s, kind, epoch, stages[entry], stage)
            stages[entry] = stage
    return upcoming


@inner
def _change_source(s: State, kind: int, epoch: int, old: int, new: int) -> None:
    design, scratch, weights = s.design, s.scratch, s.point.weights[epoch]
    one, kinds = design.features[kind], len(design.counts)
    lay_contacts(s, OUTWARD, kind, 1.0)
    fill(design.code.whole, s.point.theta, one, design.everyone, scratch.contact_by_kind, kinds, scratch.kinds)
    lay_contacts(s, OUTWARD, kind, 0.0)
    for kernel in range(design.kernels):
        gained = weights[new * design.kernels + kernel] if new != IDLE else 0.0
        lost = weights[old * design.kernels + kernel] if old != IDLE else 0.0
        add_multiple(scratch.kinds[kernel], gained - lost, scratch.hazard, kinds)


@inner
def _rate_of(s: State, kind: int) -> float:
    """The hazard on a kind with nobody left may be anything, such as an individual's rate on itself."""
    free = s.design.counts[kind] - s.outbreak.occults[kind]
    return float(free * s.scratch.hazard[kind]) if free > 0 and s.scratch.hazard[kind] > 0 else 0.0


@inner
def _choose(s: State, total: float) -> int:
    rest, chosen = uniform(s.stream) * total, 0
    for kind in range(len(s.design.counts)):
        rate = _rate_of(s, kind)
        if rate > 0:
            rest, chosen = rest - rate, kind
            if rest < 0:
                break
    return chosen
