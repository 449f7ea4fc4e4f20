"""Kernels that only fall with distance, and blocks of neighbours, so that far blocks can be bounded and left out."""

from collections.abc import Mapping, Sequence

import numpy as np

from epinfer.arrays import Floats, Ints
from epinfer.spec.bounds import Interval, bounds
from epinfer.spec.expression import Call, Expr, Feature, Name, Number, walk

BLOCK, FEWEST_BLOCKS = 64, 48  # individuals in a block, and how many blocks make it worth while
FALLS, LEVEL, RISES = -1, 0, 1


def _axis(node: Expr) -> int | None:
    """The feature, if this is its squared gap between the source and the target."""
    match node:
        case Call("**", (Call("-", (Feature("source", one), Feature("target", other))), Number(2))) if one == other:
            return one
    return None


def axes_of(formulas: Sequence[Expr]) -> list[int]:
    return sorted({axis for formula in formulas for node in walk(formula) if (axis := _axis(node)) is not None})


def trend(expr: Expr, known: Mapping[Expr, Interval]) -> int | None:
    """How a formula changes as the target moves away along any axis. None if that cannot be shown."""
    if _axis(expr) is not None:
        return RISES
    if not isinstance(expr, Call):
        return None if expr == Name("contact") or (isinstance(expr, Feature) and expr.side == "target") else LEVEL
    trends = [trend(arg, known) for arg in expr.args]
    if None in trends or not any(trends):
        return None if None in trends else LEVEL
    effects = _effects(expr.op, [bounds(arg, known) for arg in expr.args])
    found = {effect and effect * own for effect, own in zip(effects, trends, strict=False) if own}
    return found.pop() if len(found) == 1 else None


def _effects(op: str, ranges: list[Interval]) -> list[int | None]:
    """Whether the operation rises or falls with each argument, over these ranges of them."""
    signs = [RISES if low >= 0 else FALLS if high <= 0 else None for low, high in ranges]
    match op:
        case "+" | "exp" | "log" | "sqrt" | "asin" | "hazard" | "min" | "max":
            return [RISES, RISES]
        case "-" | ">" | ">=":
            return [RISES, FALLS]
        case "and" | "or" | "not" if set(signs) == {RISES}:
            return [FALLS] if op == "not" else [RISES, RISES]
        case "neg" | "<" | "<=":
            return [FALLS, RISES]
        case "*" | "gate":
            return signs[::-1]
        case "/" if signs[1] == RISES:
            return [RISES, signs[0] and -signs[0]]
        case "**" if signs[0] == RISES:
            return [signs[1], RISES if ranges[0][0] >= 1 else FALLS if ranges[0][1] <= 1 else None]
    return [None, None]


def by_neighbourhood(points: Floats) -> Ints:
    """An order of the columns in which each BLOCK lie close together: that of the leaves of a k-d tree."""

    def ordered(members: Ints) -> Ints:
        if len(members) <= BLOCK:
            return members
        half, own = -(-len(members) // (2 * BLOCK)) * BLOCK, points[:, members]
        members = members[np.argsort(own[np.ptp(own, axis=1).argmax()], kind="stable")]
        return np.concatenate([ordered(members[:half]), ordered(members[half:])])

    everyone = np.arange(points.shape[1])
    return ordered(everyone) if len(points) and len(everyone) >= BLOCK * FEWEST_BLOCKS else everyone


def boxes_of(features: Floats) -> Floats:
    """The least and the greatest of each feature, by block. There are none if the blocks would be too few."""
    starts = np.arange(0, features.shape[1] * (features.shape[1] >= BLOCK * FEWEST_BLOCKS), BLOCK)
    return np.array([extreme.reduceat(features, starts, axis=1) for extreme in (np.minimum, np.maximum)])
