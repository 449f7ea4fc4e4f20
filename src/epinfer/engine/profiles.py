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
from epinfer.engine.timetable.times import class_at


@inner
def has_profile(s: State, stage: int) -> bool:
    """Of an infectious stage. For the shorthand the compiler sees that it is false."""
    return s.stages is not None and bool(s.design.profiles[stage] >= 0)


@inner
def _class(s: State, slot: int, entered: float) -> int:
    return class_at(s, s.outbreak.kind[slot], entered)


@inner
def _height(s: State, law: Floats, age: float) -> float:
    return math.exp(laws.log_density(law, age - 1 if s.design.discrete else age))


@inner
def _remaining(s: State, law: Floats, age: float) -> float:
    return survival(law, age - 1 if s.design.discrete else age)


@inner
def profile_mass(s: State, slot: int, stage: int, entered: float, low: float, high: float) -> float:
    """The integral from `low` to `high` of the curve of a stage that was `entered` at that time."""
    law = s.point.laws[_class(s, slot, entered), s.design.profiles[stage]]
    return _remaining(s, law, low - entered) - _remaining(s, law, high - entered)


@inner
def mass_between(s: State, slot: int, stage: int, entered: float, low: float, high: float) -> float:
    """The same for any stage: without a profile the curve is 1."""
    if low == high or not has_profile(s, stage):
        return high - low
    return profile_mass(s, slot, stage, entered, low, high)


@inner
def height_at(s: State, slot: int, stage: int, entered: float, time: float) -> float:
    """The curve of any stage, for an infection at this time."""
    if not has_profile(s, stage):
        return 1.0
    return _height(s, s.point.laws[_class(s, slot, entered), s.design.profiles[stage]], time - entered)


@inner
def press_by_profile(
    s: State, slot: int, stage: int, entered: float, rates: Floats, low: float, high: float, factor: float, out: Floats
) -> tuple[float, float]:
    """As `press`, on all slots. It also returns the curve's integral."""
    outbreak, total = s.outbreak, 0.0
    law = s.point.laws[_class(s, slot, entered), s.design.profiles[stage]]
    at_low, at_high = _remaining(s, law, low - entered), _remaining(s, law, high - entered)
    for other in range(outbreak.size[0]):
        exposed, since, until = outbreak.exposed[other], outbreak.pooled_from[other], outbreak.pooled_until[other]
        if rates[other] == 0 or since > high or until <= low:
            continue
        before, after = at_low, at_high
        if exposed > low:
            out[other] += factor * rates[other] * _height(s, law, exposed - entered)
        if since > low:
            before = _remaining(s, law, since - entered)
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
        entered, begin, end = s.outbreak.entered[stage, other], begins[other], ends[other]
        if rates[other] == 0:
            continue
        if begin < new <= end:
            pressure += rates[other] * height_at(s, other, stage, entered, new)
        total += rates[other] * mass_between(s, other, stage, entered, clamp(old, begin, end), clamp(new, begin, end))
    return pressure, total
