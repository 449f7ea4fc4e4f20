"""Small loops that compile to vector instructions."""

from epinfer.arrays import Floats
from epinfer.native.jit import vectorised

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
