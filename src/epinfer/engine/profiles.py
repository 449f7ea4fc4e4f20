"""Infectiousness that rises and falls within a stage: the loops of `loops.py`, with a curve in place of a constant.

The curve is the density of a law at the time since the stage was entered, so its integral is a difference of that
law's survival function. In discrete time an infection at t follows exposure on the day t - 1.
"""

import math

from epinfer._jit import laws
from epinfer._jit.jit import inner
from epinfer._jit.loops import clamp
from epinfer._jit.tails import survival
from epinfer.arrays import Floats
from epinfer.engine.state import State


@inner
def has_profile(s: State, stage: int) -> bool:
    """Of an infectious stage. For the shorthand the compiler sees that it is false."""
    return s.stages is not None and bool(s.design.profiles[stage] >= 0)


@inner
def _class(s: State, slot: int) -> int:
    return int(s.design.class_of[s.outbreak.kind[slot]])


@inner
def _height(s: State, law: Floats, age: float) -> float:
    return math.exp(laws.log_density(law, age - 1 if s.design.discrete else age))


@inner
def _remaining(s: State, law: Floats, age: float) -> float:
    return survival(law, age - 1 if s.design.discrete else age)


@inner
def profile_mass(s: State, slot: int, stage: int, entered: float, low: float, high: float) -> float:
    """The integral from `low` to `high` of the curve of a stage that was `entered` at that time."""
    law = s.point.laws[_class(s, slot), s.design.profiles[stage]]
    return _remaining(s, law, low - entered) - _remaining(s, law, high - entered)


@inner
def press_by_profile(
    s: State, slot: int, stage: int, entered: float, rates: Floats, low: float, high: float, factor: float, out: Floats
) -> tuple[float, float]:
    """As `press`, on all slots. It also returns the curve's integral."""
    outbreak, total = s.outbreak, 0.0
    law = s.point.laws[_class(s, slot), s.design.profiles[stage]]
    at_low, at_high = _remaining(s, law, low - entered), _remaining(s, law, high - entered)
    for other in range(outbreak.size[0]):
        exposed, until = outbreak.exposed[other], outbreak.pooled_until[other]
        if rates[other] == 0 or exposed > high or until <= low:
            continue
        before, after = at_low, at_high
        if exposed > low:
            out[other] += factor * rates[other] * _height(s, law, exposed - entered)
            before = _remaining(s, law, exposed - entered)
        if until < high:
            after = _remaining(s, law, until - entered)
        total -= rates[other] * (before - after)
    return total, at_low - at_high


@inner
def feel_by_profile(s: State, stage: int, rates: Floats, old: float, new: float) -> tuple[float, float]:
    """As `feel`, from all slots."""
    begins, ends = s.outbreak.begins[stage], s.outbreak.ends[stage]
    pressure, total = 0.0, 0.0
    for other in range(s.outbreak.size[0]):
        entered, left = begins[other], ends[other]
        if rates[other] == 0:
            continue
        if entered < new <= left:
            law = s.point.laws[_class(s, other), s.design.profiles[stage]]
            pressure += rates[other] * _height(s, law, new - entered)
        start, stop = clamp(old, entered, left), clamp(new, entered, left)
        if start != stop:
            total += rates[other] * profile_mass(s, other, stage, entered, start, stop)
    return pressure, total
