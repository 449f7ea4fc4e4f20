"""A slot's times as a time of exposure and two periods: what the data allow, and the transaction in those terms."""

import math

import numpy as np

from epinfer._jit.jit import inner
from epinfer._jit.random import accepts, uniform
from epinfer.engine.changes import as_source, as_target, log_collapsed_escape, log_pressure_ratio, remember, settle
from epinfer.engine.state import State

EXPOSED, LATENT, PERIOD, INFECTIOUS, DETECTED, REMOVED, POOLED_UNTIL = range(7)  # the rows of `Outbreak.times`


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
def propagate(s: State) -> float:
    """Pass the latest change of times on to the trial pressures, and return the change in exposure."""
    entry = s.scratch.undo_count[0] - 1
    slot, old = s.scratch.undo_slot[entry], s.scratch.undo_times[entry]
    onset = s.outbreak.infectious[slot]
    change = as_source(s, slot, 0, onset, onset, old[INFECTIOUS]) if onset != old[INFECTIOUS] else 0.0
    return change + as_target(s, slot, old[EXPOSED])


@inner
def infections(s: State) -> int:
    """How many pressures the likelihood multiplies."""
    return int(s.outbreak.size[0] - s.design.first_exposed - s.design.has_index)


@inner
def log_escape_ratio(s: State, change: float, added: int) -> float:
    """The effect of a change in exposure, when a move adds this many infections. A birth has its slot already."""
    if not s.plan.collapse_scale:
        return -change
    return log_collapsed_escape(s, change, infections(s) - max(added, 0), added)


@inner
def conclude(s: State, accepted: bool, change: float, deleted: int) -> None:
    """`settle`, with the sum of the infectious periods kept up to date."""
    scratch = s.scratch
    for entry in range(scratch.undo_count[0] if accepted else 0):
        s.totals.periods[0] += s.outbreak.period[scratch.undo_slot[entry]] - scratch.undo_times[entry, PERIOD]
    settle(s, accepted, change, deleted)


@inner
def decide(s: State, log_ratio: float, change: float) -> float:
    """Finish a move of times, given its log ratio for all but the pressures. Returns the whole log ratio."""
    if log_ratio > -math.inf:
        log_ratio += log_pressure_ratio(s, -1)
    conclude(s, accepts(s.stream, log_ratio), change, -1)
    return log_ratio
