"""Reversible jumps that add and delete occults.

A birth picks a kind with probability q, draws both periods from their laws, and puts the horizon at a uniform point
within them. With f of that kind still uninfected and k occults afterwards, its proposal ratio is
f * (latent + period) / (q * k). A death picks one of the occults at random.

Births go on until one is refused, and then deaths do, and so on (Gagnon and Doucet, 2021). The number of occults then
travels in runs, and crosses its range sooner than by a random walk.
"""

import math

from epinfer._jit import laws
from epinfer._jit.jit import inner
from epinfer._jit.loops import clear
from epinfer._jit.random import accepts, below, uniform
from epinfer.engine.changes import log_pressure_ratio, pool_exposure, remember
from epinfer.engine.pairs import enter_column
from epinfer.engine.pool import measure_reach
from epinfer.engine.shorthand.changes import conclude, draw_exposure, log_escape_ratio, place, propagate, room
from epinfer.engine.shorthand.time_moves import draw_period
from epinfer.engine.slots import assign, vacate
from epinfer.engine.state import State


@inner
def seat(s: State, slot: int, kind: int) -> None:
    """Give a slot to an individual of this kind, who is not yet infected."""
    design, outbreak, horizon = s.design, s.outbreak, s.design.horizon[kind]
    assign(s, slot, kind)
    outbreak.latent[slot], outbreak.period[slot] = 0.0, 0.0
    outbreak.exposed[slot], outbreak.infectious[slot], outbreak.detected[slot] = horizon, horizon, horizon
    outbreak.removed[slot] = design.removed[kind]
    outbreak.pooled_until[slot] = horizon if slot >= design.known else -math.inf


@inner
def _log_birth_odds(s: State, slot: int, free: float) -> float:
    births, kind = s.plan.births, s.outbreak.kind[slot]
    chance = births[kind] - (births[kind - 1] if kind else 0.0)
    length = room(s, s.outbreak.latent[slot], s.outbreak.period[slot])
    return math.log(free * length / (chance * (s.outbreak.size[0] - s.design.known)))


@inner
def _choose_kind(s: State) -> int:
    births, point, low = s.plan.births, uniform(s.stream), 0
    high = len(births) - 1
    while low < high:
        middle = (low + high) // 2
        low, high = (low, middle) if point < births[middle] else (middle + 1, high)
    return low


@inner
def add_occult(s: State) -> bool:
    design, outbreak, kind, slot = s.design, s.outbreak, _choose_kind(s), s.outbreak.size[0]
    free = design.counts[kind] - outbreak.occults[kind]
    if free < 1:
        return False
    outbreak.size[0] += 1
    seat(s, slot, kind)
    latent, period = laws.draw(s.point.latent, s.stream), draw_period(s, slot)
    if not place(s, slot, draw_exposure(s, kind, latent, period), latent, period):
        outbreak.size[0] -= 1
        return False
    clear(s.pairs.reach[s.pairs.side[0], slot], design.kernels)
    change = propagate(s)
    if design.has_index and outbreak.exposed[slot] < outbreak.exposed[outbreak.index_case[0]]:
        enter_column(s, slot)  # the old index is about to look for its source
    log_ratio = log_pressure_ratio(s, -1) + _log_birth_odds(s, slot, free) - math.log(uniform(s.stream))
    # Exposing the pool can only count against the birth, so most are refused before that long sum is made.
    accepted = not log_ratio + log_escape_ratio(s, change, 1) <= 0
    if accepted:
        measure_reach(s, slot)
        onset = outbreak.infectious[slot]
        change += pool_exposure(s, slot, 0, onset, onset, design.horizon[kind])
        accepted = 0 < log_ratio + log_escape_ratio(s, change, 1) < math.inf
    conclude(s, accepted, change, -1)
    if accepted:
        outbreak.occults[kind] += 1
        enter_column(s, slot)
    else:
        outbreak.size[0] -= 1
    return accepted


@inner
def withdraw(s: State, slot: int) -> float:
    """Propose that a slot's owner was never infected, and return the change in exposure."""
    outbreak, horizon = s.outbreak, s.design.horizon[s.outbreak.kind[slot]]
    remember(s, slot)
    outbreak.exposed[slot], outbreak.infectious[slot], outbreak.period[slot] = horizon, horizon, 0.0
    return propagate(s)


@inner
def delete_occult(s: State) -> bool:
    design, outbreak = s.design, s.outbreak
    if outbreak.size[0] == design.known:
        return False
    slot = design.known + below(s.stream, outbreak.size[0] - design.known)
    kind = outbreak.kind[slot]
    log_ratio = -_log_birth_odds(s, slot, design.counts[kind] - outbreak.occults[kind] + 1)
    change = withdraw(s, slot)
    accepted = accepts(s.stream, log_ratio + log_pressure_ratio(s, slot) + log_escape_ratio(s, change, -1))
    conclude(s, accepted, change, slot)
    if accepted:
        outbreak.occults[kind] -= 1
        vacate(s, slot)
    return accepted


@inner
def jump(s: State, count: int) -> None:
    adding = uniform(s.stream) < 0.5
    for _ in range(count):
        if not (add_occult(s) if adding else delete_occult(s)):
            adding = not adding
