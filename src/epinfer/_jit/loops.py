"""Small loops that compiled samplers share."""

from epinfer._jit.jit import inner, vectorised
from epinfer.arrays import Floats, Ints

CANCELLED = 1e-6  # a sum that falls below this share of itself has lost digits, and is made afresh


@vectorised
def clamp(time: float, low: float, high: float) -> float:
    raised = time if time > low else low
    return raised if raised < high else high


@vectorised
def dot(left: Floats, right: Floats, n: int) -> float:
    total = 0.0
    for j in range(n):
        total += left[j] * right[j]
    return total


@vectorised
def add_multiple(values: Floats, factor: float, total: Floats, n: int) -> None:
    for j in range(n):
        total[j] += factor * values[j]


@vectorised
def copy(source: Floats, target: Floats, n: int) -> None:
    for j in range(n):
        target[j] = source[j]


@vectorised
def clear(values: Floats, n: int) -> None:
    for j in range(n):
        values[j] = 0.0


@inner
def sort_by(order: Ints, times: Floats) -> None:
    """Put indices in order of their times, by Shell's method."""
    gap = len(order)
    while gap > 1:
        gap = max(gap * 5 // 11, 1)
        for at in range(gap, len(order)):
            plant, place = order[at], at
            while place >= gap and times[order[place - gap]] > times[plant]:
                order[place], place = order[place - gap], place - gap
            order[place] = plant
