"""Moves of the unseen times of those who are infected."""

import math

import numpy as np

from epinfer._jit import laws
from epinfer._jit.jit import inner
from epinfer._jit.random import gamma, step, uniform
from epinfer.arrays import Floats
from epinfer.engine.changes import as_target
from epinfer.engine.shorthand.changes import (
    decide,
    draw_exposure,
    escapes_notice,
    log_escape_ratio,
    place,
    propagate,
    room,
)
from epinfer.engine.state import State


@inner
def can_slide(s: State, law: Floats) -> bool:
    """Whether a period with this law can change by any step that time takes."""
    return laws.is_whole(law) if s.design.discrete else laws.has_density(law)


@inner
def draw_period(s: State, slot: int) -> float:
    """An infectious period from its law. If the law's rate is integrated out, from its law given the other slots'."""
    law, parameter = s.point.period, s.plan.conjugate_rate
    if not s.plan.collapse_rate:
        return laws.draw(law, s.stream)
    prior, unit = s.design.priors[parameter], law[laws.B] / s.point.theta[parameter]
    shape = prior[laws.A] + law[laws.A] * (s.outbreak.size[0] - s.design.first_period - 1)
    rate = gamma(s.stream, shape) / (prior[laws.B] + unit * (s.totals.periods[0] - s.outbreak.period[slot]))
    return float(gamma(s.stream, law[laws.A]) / (unit * rate))


@inner
def redraw(s: State, slot: int) -> None:
    """Propose periods from their own laws, whose densities then cancel: the slides' independence sampler."""
    design, outbreak, point, kind = s.design, s.outbreak, s.point, s.outbreak.kind[slot]
    if not design.closed[kind] and point.period[laws.FAMILY] != laws.FIXED:
        _redraw_end(s, slot)
    exposed, latent, period, log_ratio = outbreak.exposed[slot], outbreak.latent[slot], outbreak.period[slot], 0.0
    latent_varies = point.latent[laws.FAMILY] != laws.FIXED and slot >= design.first_exposed
    onset_varies = math.isnan(design.onset[kind]) and point.period[laws.FAMILY] != laws.FIXED
    if math.isnan(design.onset[kind]) and not design.closed[kind]:
        latent, period = laws.draw(point.latent, s.stream), draw_period(s, slot)
        exposed = draw_exposure(s, kind, latent, period)
        log_ratio = math.log(room(s, latent, period) / room(s, outbreak.latent[slot], outbreak.period[slot]))
    elif latent_varies and (not onset_varies or uniform(s.stream) < 0.4):
        latent = laws.draw(point.latent, s.stream)
    elif onset_varies:
        period = draw_period(s, slot)
        if can_slide(s, point.latent) and uniform(s.stream) < 0.5:  # keep the time of exposure
            latent += outbreak.period[slot] - period
            log_ratio = laws.log_density(point.latent, latent) - laws.log_density(point.latent, outbreak.latent[slot])
    else:
        return
    size = math.inf
    if place(s, slot, exposed, latent, period):
        change = propagate(s)
        size = abs(decide(s, log_ratio + log_escape_ratio(s, change, 0), change))
    s.resistance[kind] += size if size < 3 else 3.0


@inner
def _redraw_end(s: State, slot: int) -> None:
    """When an undetected individual will be detected changes no rate."""
    outbreak, kind, period = s.outbreak, s.outbreak.kind[slot], draw_period(s, slot)
    onset = outbreak.exposed[slot] + outbreak.latent[slot] if math.isnan(s.design.onset[kind]) else s.design.onset[kind]
    if escapes_notice(s, kind, onset + period):
        s.totals.periods[0] += period - outbreak.period[slot]
        outbreak.period[slot] = period


@inner
def _retime(s: State, slot: int, exposed: float, latent: float, period: float) -> float:
    """Place a slot, and return the log ratio of the densities of its periods."""
    outbreak, point, log_ratio = s.outbreak, s.point, 0.0
    if latent != outbreak.latent[slot]:
        log_ratio += laws.log_density(point.latent, latent) - laws.log_density(point.latent, outbreak.latent[slot])
    if period != outbreak.period[slot]:
        log_ratio += laws.log_density(point.period, period) - laws.log_density(point.period, outbreak.period[slot])
    return log_ratio if log_ratio > -math.inf and place(s, slot, exposed, latent, period) else -math.inf


@inner
def _delay(s: State, slot: int, delay: float) -> float:
    """Make a slot's exposure later, by way of whichever of its times is free."""
    design, outbreak, point, kind = s.design, s.outbreak, s.point, s.outbreak.kind[slot]
    latent, period, onset_unseen = outbreak.latent[slot], outbreak.period[slot], math.isnan(design.onset[kind])
    if can_slide(s, point.period) and onset_unseen == design.closed[kind]:
        period -= delay
    if can_slide(s, point.latent) and not (onset_unseen and (can_slide(s, point.period) or not design.closed[kind])):
        latent -= delay if slot >= design.first_exposed else 0.0
    return _retime(s, slot, outbreak.exposed[slot] + delay, latent, period)


@inner
def shift(s: State, count: int, spread: float) -> None:
    """A random walk that delays the first `count` slots of `scratch.group` alike, by up to about `spread`."""
    delay = spread * math.exp(1 - 3 * uniform(s.stream)) * step(s.stream)
    delay = math.copysign(np.ceil(abs(delay)), delay) if s.design.discrete else delay
    log_ratio, change = 0.0, 0.0
    for slot in s.scratch.group[:count]:
        log_ratio += _delay(s, slot, delay)
        if not log_ratio > -math.inf:
            break
        change += propagate(s)
    _decide_group(s, count, log_ratio, change)


@inner
def swap(s: State) -> None:
    """The first two slots of `scratch.group` exchange their times of exposure and of onset."""
    design, outbreak, pair = s.design, s.outbreak, s.scratch.group[:2]
    exposed, latent, log_ratio, change = outbreak.exposed[pair[1]], outbreak.latent[pair[1]], 0.0, 0.0
    for slot in pair:
        kind, own = outbreak.kind[slot], (outbreak.exposed[slot], outbreak.latent[slot])
        period = design.horizon[kind] - exposed - latent if design.closed[kind] else outbreak.period[slot]
        log_ratio += _retime(s, slot, exposed, latent, period) if math.isnan(design.onset[kind]) else -math.inf
        if not log_ratio > -math.inf:
            break
        change += propagate(s)
        exposed, latent = own
    _decide_group(s, 2, log_ratio, change)


@inner
def _decide_group(s: State, count: int, log_ratio: float, change: float) -> None:
    """Groups are chosen by their rates, so the scale of the rates is never integrated out here."""
    for slot in s.scratch.group[: count - 1 if log_ratio > -math.inf else 0]:
        as_target(s, slot, s.outbreak.exposed[slot])  # later members have added to its pressure and taken from it
    decide(s, log_ratio - change, change)


@inner
def usual_spread(s: State) -> float:
    """How far an unseen time can be expected to range."""
    latent, period = s.point.latent, s.point.period
    return laws.width(latent) + laws.width(period) or laws.typical(latent) + laws.typical(period)
