"""The inner loops over slots, where nearly all the time goes. Each compiles to vector instructions."""

import math

from epinfer._jit.jit import inner, vectorised
from epinfer._jit.loops import CANCELLED, clamp
from epinfer.arrays import Floats, Levels

MOST_DAILY = 1e9  # a higher pressure would cancel against the exposure and leave only rounding, so is ruled out


@vectorised
def press(
    rates: Floats,
    exposed: Floats,
    pooled_from: Floats,
    pooled_until: Floats,
    low: float,
    high: float,
    factor: float,
    pressure: Floats,
    n: int,
) -> float:
    """A source is active from `low` to `high`. Add its rates to the pressure on those who were exposed meanwhile, and
    return the exposure of the slots to it, less what the sums over the uninfected already count."""
    total = 0.0
    for j in range(n):
        rate, time = rates[j], exposed[j]
        pressure[j] += factor * rate if (low < time) & (time <= high) else 0.0
        total += rate * (clamp(pooled_from[j], low, high) - clamp(pooled_until[j], low, high))
    return total


@vectorised
def feel(rates: Floats, begins: Floats, ends: Floats, old: float, new: float, n: int) -> tuple[float, float]:
    """Sources are active from `begins` to `ends`. Return their pressure at `new`, and its integral from `old`."""
    pressure, total = 0.0, 0.0
    for j in range(n):
        rate, low, high = rates[j], begins[j], ends[j]
        pressure += rate if (low < new) & (new <= high) else 0.0
        total += rate * (clamp(new, low, high) - clamp(old, low, high))
    return pressure, total


@vectorised
def compare(new: Floats, old: Floats) -> tuple[float, float]:
    """The product of `new / old`, and how many of those ratios are below CANCELLED."""
    product, cancelled = 1.0, 0.0
    for j in range(len(new)):
        ratio = new[j] / old[j]
        product *= ratio
        cancelled += 1.0 if ratio < CANCELLED else 0.0
    return product, cancelled


@vectorised
def daily_excess(pressures: Floats) -> float:
    """The sum of log((exp(p) - 1) / p). Up to p = 1 it is a series, with an error below 2e-12."""
    total, large = 0.0, 0.0
    for j in range(len(pressures)):
        p = pressures[j]
        q = p * p
        tail = -1 / 9676800 + q * (1 / 479001600 - q * (691 / 15692092416000))
        total += p / 2 + q * (1 / 24 + q * (-1 / 2880 + q * (1 / 181440 + q * tail))) if p <= 1 else 0.0
        large += 0.0 if p <= 1 else 1.0
    for j in range(len(pressures) if large else 0):
        if pressures[j] > MOST_DAILY:
            return -math.inf
        if pressures[j] > 1:
            total += pressures[j] + math.log(-math.expm1(-pressures[j]) / pressures[j])
    return total


@vectorised
def count_above(values: Floats, limit: float, n: int) -> float:
    count = 0.0
    for j in range(n):
        count += 1.0 if values[j] > limit else 0.0
    return count


@inner
def look_up(table: Floats, places: Levels, values: Floats) -> None:
    for j in range(len(places)):
        values[j] = table[places[j]]


@inner
def multiply(values: Floats, factor: float, factors: Floats, n: int) -> None:
    """Not reordered, so that a pair has the same rate whichever of the two it is computed from."""
    for j in range(n):
        values[j] *= factor * factors[j]
