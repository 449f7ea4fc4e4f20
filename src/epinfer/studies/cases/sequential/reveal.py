"""Bringing a detection into a particle, exactly.

Almost no particle has the new case among its occults. But with c its full conditional given everything else (over
never being infected, and all its times as an occult) and h the hazard of detection, the weight can be averaged over c:
it is sum(c * h) / sum(c), and the case's new times are drawn in proportion to c * h.

The sums run over a sample of times, of which the case's present ones are one. That makes choosing among them a Gibbs
step (conditional importance sampling), so the weight is exact for any size of sample.
"""

import math

from epinfer._jit import laws
from epinfer._jit.jit import inner
from epinfer._jit.random import uniform
from epinfer._jit.tails import draw_beyond, survival
from epinfer.engine.changes import log_pressure_ratio
from epinfer.engine.pairs import enter_column
from epinfer.engine.pool import measure_reach
from epinfer.engine.shorthand.changes import conclude, draw_exposure, place, propagate, room
from epinfer.engine.shorthand.occult_moves import seat, withdraw
from epinfer.engine.state import State

SAMPLES = 64


@inner
def _log_sum(first: float, second: float) -> float:
    high, low = max(first, second), min(first, second)
    return high + math.log1p(math.exp(low - high)) if low > -math.inf else high


@inner
def _log_ratio(s: State, change: float, deleted: int) -> float:
    """Finish weighing a proposal against the present state, and undo it."""
    log_ratio = log_pressure_ratio(s, deleted) - change
    conclude(s, False, change, deleted)
    return log_ratio if log_ratio < math.inf else -math.inf


@inner
def _weigh(s: State, slot: int, exposed: float, latent: float, period: float) -> float:
    return _log_ratio(s, propagate(s), -1) if place(s, slot, exposed, latent, period) else -math.inf


@inner
def _log_hazard(s: State, age: float, seen_age: float) -> float:
    """Of detection now, this long after onset. `seen_age` is what the data say of that time, or NaN."""
    if not age > 0 or abs(age - seen_age) > 0:
        return -math.inf
    log_now = laws.log_density(s.point.period, age)
    unseen = survival(s.point.period, age) + s.outbreak.leniency[0] * math.exp(log_now)
    return log_now - math.log(unseen) if unseen > 0 else -math.inf


@inner
def reveal(s: State, kind: int, onset: float) -> float:
    """This kind's one member is detected at its horizon. It is marked so in the design. Returns the log weight."""
    design, outbreak, slot, horizon = s.design, s.outbreak, s.design.known, s.design.horizon[kind]
    while slot < outbreak.size[0] and outbreak.kind[slot] != kind:
        slot += 1
    infected = slot < outbreak.size[0]
    if not infected:
        outbreak.size[0] += 1
        seat(s, slot, kind)
        measure_reach(s, slot)
        enter_column(s, slot)
    log_all = _log_ratio(s, withdraw(s, slot), slot) if infected else 0.0
    log_detected, chosen_latent, chosen_age = -math.inf, 0.0, 0.0
    for sample in range(SAMPLES):
        exposed, latent, period, log_mass = outbreak.exposed[slot], outbreak.latent[slot], outbreak.period[slot], 0.0
        if sample or not infected:
            latent, period = laws.draw(s.point.latent, s.stream), laws.draw(s.point.period, s.stream)
            exposed = draw_exposure(s, kind, latent, period)
            log_mass = _weigh(s, slot, exposed, latent, period)
        log_mass += math.log(room(s, latent, period) / SAMPLES)
        log_all, age = _log_sum(log_all, log_mass), horizon - exposed - latent
        log_mass += _log_hazard(s, age, horizon - onset)
        log_detected = _log_sum(log_detected, log_mass)
        if uniform(s.stream) < math.exp(log_mass - log_detected):
            chosen_latent, chosen_age = latent, age
    design.closed[kind], design.onset[kind] = True, onset
    if log_detected == -math.inf or not place(s, slot, 0.0, chosen_latent, chosen_age):
        return -math.inf
    change = propagate(s)
    log_pressure_ratio(s, -1)
    conclude(s, True, change, -1)
    return log_detected - log_all


@inner
def tighten(s: State, leniency: float) -> float:
    """Lower the weight of the occults' being due for detection today, and return the log weight.

    When each is due is summed out, so with h its hazard of detection, its factor is 1 - (1 - leniency) * h.
    """
    design, outbreak, old, log_weight = s.design, s.outbreak, s.outbreak.leniency[0], 0.0
    for slot in range(design.known, outbreak.size[0] if leniency < old else 0):
        kind, age = outbreak.kind[slot], design.edges[-1] - outbreak.exposed[slot] - outbreak.latent[slot]
        if design.closed[kind] or design.horizon[kind] < design.edges[-1] or age < 1:
            continue
        later, today = survival(s.point.period, age), math.exp(laws.log_density(s.point.period, age))
        factor = (later + leniency * today) / (later + old * today)
        log_weight += math.log(factor)
        if outbreak.period[slot] == age and factor > 0 and uniform(s.stream) * factor * old > leniency:
            outbreak.period[slot] = draw_beyond(s.point.period, age, s.stream)
    outbreak.leniency[0] = leniency
    return log_weight
