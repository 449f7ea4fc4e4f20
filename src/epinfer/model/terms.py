"""A rate as a sum of terms, each a weight that depends on parameters alone times a kernel that depends on the pair.

A sampler keeps sums over pairs for each kernel, so changing a parameter that is only in weights costs almost nothing.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from epinfer.arrays import Bools, Floats
from epinfer.spec.bounds import Interval, bounds
from epinfer.spec.expression import (
    ONE,
    ZERO,
    Call,
    Expr,
    Feature,
    Name,
    Number,
    call,
    combine,
    factors,
    is_switch,
    names,
    product,
    rewrite,
    simplify,
    walk,
)
from epinfer.spec.families import Law

MAX_TERMS = 12
Term = tuple[list[Expr], list[Expr]]  # the factors of the weight, and of the kernel


@dataclass(frozen=True)
class Terms:
    """In each epoch, the rate is the sum over m of `weights[epoch][m] * kernels[m]`.

    No kernel is negative unless a `doubt` is. Those are the factors of the rate whose sign must be checked, for
    all pairs, at each value of the parameters.
    """

    weights: tuple[tuple[Expr, ...], ...]
    kernels: tuple[Expr, ...]
    doubts: tuple[Expr, ...]


def is_scalar(expr: Expr) -> bool:
    return not any(isinstance(node, Feature) or node == Name("contact") for node in walk(expr))


def split(formulas: Sequence[Expr], known: Mapping[Expr, Interval]) -> Terms:
    """Split the formula of each epoch, given the ranges of its parameters and features."""
    epochs, doubts = [], []
    for formula in formulas:
        doubtful = [factor for factor in factors(formula) if bounds(factor, known)[0] < 0]
        sure = [factor for factor in factors(formula) if factor not in doubtful]
        terms = _expand_product(sure, known) if formula != ZERO else []
        if doubtful:
            doubts.append(product(doubtful))
            terms = _multiply(terms, [(doubtful, []) if all(map(is_scalar, doubtful)) else ([], doubtful)])
        epochs.append(_merged(terms))
    kernels = tuple(dict.fromkeys(kernel for epoch in epochs for kernel in epoch))
    weights = tuple(tuple(epoch.get(kernel, ZERO) for kernel in kernels) for epoch in epochs)
    return Terms(weights, kernels, tuple(dict.fromkeys(doubts)))


def _multiply(left: list[Term], right: list[Term]) -> list[Term]:
    return [(weight + more, kernel + rest) for weight, kernel in left for more, rest in right]


def _expand_product(parts: list[Expr], known: Mapping[Expr, Interval]) -> list[Term]:
    terms: list[Term] = [([], [])]
    for part in parts:
        expanded = _expand_factor(part, known)
        terms = _multiply(terms, expanded if len(terms) * len(expanded) <= MAX_TERMS else [([], [part])])
    return terms


def _expand_factor(factor: Expr, known: Mapping[Expr, Interval]) -> list[Term]:
    if is_scalar(factor):
        return [([factor], [])]
    if isinstance(factor, Call) and factor.op == "+" and names(factor) - {"contact"}:
        sides = [factors(side) for side in factor.args]
        if all(bounds(part, known)[0] >= 0 for side in sides for part in side):
            return [term for side in sides for term in _expand_product(side, known)]
    return [([], [factor])]


def _merged(terms: list[Term]) -> dict[Expr, Expr]:
    """Each kernel with its weight, after adding up the terms that share either."""
    by_weight: dict[Expr, list[Expr]] = {}
    for weight, kernel in terms:
        by_weight.setdefault(simplify(product(weight)), []).append(product(kernel))
    by_kernel: dict[Expr, list[Expr]] = {}
    for shared, kernels in by_weight.items():
        by_kernel.setdefault(combine("+", kernels), []).append(shared)
    return {kernel: combine("+", weights) for kernel, weights in by_kernel.items()}


def separate(kernel: Expr) -> tuple[Expr, Expr, Expr]:
    """The kernel as three factors: of the pair, of the source alone, and of the target alone.

    The last two are computed once for each individual, so both are written with the features of the target.
    """

    def sides(factor: Expr) -> set[str]:
        return {node.side for node in walk(factor) if isinstance(node, Feature)} | names(factor) & {"contact"}

    parts = factors(kernel)
    if any(map(is_switch, parts)):  # a switch may be hiding an infinite factor
        return kernel, ONE, ONE
    of_source, of_target = ([part for part in parts if sides(part) == {side}] for side in ("source", "target"))
    mirrored = rewrite(
        product(of_source), lambda node: Feature("target", node.index) if isinstance(node, Feature) else None
    )
    return product([part for part in parts if part not in of_source + of_target]), mirrored, product(of_target)


def with_geometry(kernels: Sequence[Expr]) -> tuple[list[Expr], Expr] | None:
    """The kernels with `contact` in place of their one part that depends on the pair and on no parameter, and that
    part, so that it can be worked out once. Of a base that is only raised to a power, it is the logarithm."""
    parts: set[Expr] = set()

    def is_part(node: Expr) -> bool:
        return not names(node) and len({leaf.side for leaf in walk(node) if isinstance(leaf, Feature)}) == 2

    def rule(node: Expr) -> Expr | None:
        match node:
            case _ if is_part(node):
                parts.add(node)
                return Name("contact")
            case Call("**", (base, exponent)) if is_part(base) and is_scalar(exponent) and bounds(base, {})[0] >= 0:
                parts.add(call("log", base))
                return call("exp", call("*", exponent, Name("contact")))
        return None

    changed = [rewrite(kernel, rule) for kernel in kernels]
    usable = len(parts) == 1 and names(*kernels) and "contact" not in names(*kernels) and is_symmetric(*parts)
    return (changed, parts.pop()) if usable else None


def is_symmetric(kernel: Expr) -> bool:
    """Whether the form of a kernel shows it to be the same from i to j as from j to i, given a two-way network."""

    def rule(node: Expr) -> Expr | None:
        match node:
            case Call("==" | "!=", pair) | Call("abs", (Call("-", pair),)) if _mirrored(pair):
                return ONE
            case Call("**", (Call("-", pair), Number(2))) if _mirrored(pair):
                return ONE
        return None

    return not any(isinstance(node, Feature) for node in walk(rewrite(kernel, rule)))


def _mirrored(pair: tuple[Expr, ...]) -> bool:
    left, right = pair
    return isinstance(left, Feature) and isinstance(right, Feature) and left.index == right.index


def is_factor(name: str, expr: Expr) -> bool:
    """Whether `expr` is the parameter times something free of it."""
    return [factor for factor in factors(expr) if name in names(factor)] == [Name(name)]


def find_scales(free: Mapping[str, Law], weights: Sequence[Expr], eligible: Bools) -> dict[int, Bools]:
    """Positive parameters that are factors of weights, no two of the same one, each with a mask of its weights.

    Those that cover most are taken first.
    """
    candidates = {
        at: np.array([name in names(weight) for weight in weights], dtype=np.bool_)
        for at, (name, prior) in enumerate(free.items())
        if eligible[at] and prior.shift == 0 and prior.support[0] >= 0 and not prior.whole
        if all(is_factor(name, weight) for weight in weights if name in names(weight))
    }
    scales: dict[int, Bools] = {}
    for at, channels in sorted(candidates.items(), key=lambda item: -int(item[1].sum())):
        if channels.any() and not any((channels & taken).any() for taken in scales.values()):
            scales[at] = channels
    return scales


def feature_ranges(features: Floats) -> dict[Expr, Interval]:
    """The least and greatest value of each feature."""
    known: dict[Expr, Interval] = {}
    for index, values in enumerate(features):
        seen = np.append(values[~np.isnan(values)], [] if np.isfinite(values).any() else 0.0)
        known |= {Feature(side, index): (float(seen.min()), float(seen.max())) for side in ("source", "target")}
    return known
