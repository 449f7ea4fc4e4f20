"""Interval arithmetic, to prove that a formula cannot be negative and so need not be checked while sampling."""

import math
from collections.abc import Mapping

import numpy as np

from epinfer.spec.expression import OPERATIONS, TESTS, Call, Expr, Number

Interval = tuple[float, float]
ANYTHING = (-math.inf, math.inf)
NOT_NEGATIVE = (0.0, math.inf)


def bounds(expr: Expr, known: Mapping[Expr, Interval]) -> Interval:
    """An interval that holds every value of `expr`, given those of its leaves. ANYTHING where it may be NaN."""
    if isinstance(expr, Number):
        return ANYTHING if math.isnan(expr.value) else (expr.value, expr.value)
    if not isinstance(expr, Call):
        return known.get(expr, ANYTHING)
    if expr.op in TESTS:
        return (0.0, 1.0)
    with np.errstate(all="ignore"):
        low, high = _of_call(expr.op, [bounds(arg, known) for arg in expr.args])
    return (float(low), float(high)) if low <= high else ANYTHING


def _of_call(op: str, args: list[Interval]) -> Interval:
    (low, high), (other_low, other_high) = args[0], args[-1]
    match op:
        case "+" | "exp" | "log" | "sqrt" | "asin" | "hazard" | "min" | "max":
            rising = OPERATIONS[op]
            return rising(*(arg[0] for arg in args)), rising(*(arg[1] for arg in args))
        case "neg":
            return -high, -low
        case "-":
            return low - other_high, high - other_low
        case "abs":
            return 0.0, max(-low, high)
        case "*" | "gate":
            corners = [a * b if a and b else 0.0 for a in args[0] for b in args[1]]
            return min(corners), max(corners)
        case "/" if other_low >= 0:
            return _of_call("*", [args[0], (np.divide(1.0, other_high), np.divide(1.0, abs(other_low)))])
        case "**" if low >= 0:
            return _of_call("exp", [_of_call("*", [_of_call("log", [args[0]]), args[1]])])
        case "**" if other_low == other_high and other_low % 2 == 0:
            return NOT_NEGATIVE
    return ANYTHING
