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


@inner
def first_above(values: Floats, first: int, stop: int, limit: float) -> int:
    """The first place in a rising range whose value is above `limit`, or `stop`."""
    while first < stop:
        middle = (first + stop) // 2
        first, stop = (first, middle) if values[middle] > limit else (middle + 1, stop)
    return first


@inner
def leave_out(row: Floats, own: int, count: float) -> None:
    """Take one member out of a row that is to be multiplied by counts, if `own` is a place in it."""
    if 0 <= own < len(row):
        row[own] = row[own] * (1 - 1 / count) if count > 1 else 0.0
