"""A model's transmission as *channels*: each is one kernel, for sources in one infectious stage or for the background.

The stated times, the calendar and the random walks cut time into epochs. They nearly always change only the channels'
weights. Where one is bound up in a kernel, as in `exp(-distance / calendar.reach)`, each of its values makes a kernel.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import chain

import numpy as np

from epinfer.arrays import Floats
from epinfer.model.outbreak import Model
from epinfer.model.terms import Terms, is_scalar, split
from epinfer.spec.expression import (
    ZERO,
    Call,
    Expr,
    Name,
    Number,
    call,
    combine,
    names,
    rewrite,
    simplify,
    substitute,
)


@dataclass(frozen=True)
class Rates:
    """The formulas name the parameters, and the `names` of each Walk."""

    edges: Floats  # epoch k holds the infections above `edges[k]` and up to `edges[k + 1]`. The ends are infinite.
    pair: Terms  # its weights are by epoch and infectious stage, as one index
    background: Terms
    weights: list[Expr]  # by epoch and channel

    @classmethod
    def of(cls, model: Model) -> "Rates":
        """For all times up to `model.end`."""
        transmission, stages, known = model.transmission, len(model.transmission.rates), model.ranges
        edges = epochs_of(model)
        stated = np.searchsorted(transmission.edges, edges[1:]) - 1
        meanings = meanings_in(model, edges)
        formulas = [formula for epoch in zip(*transmission.rates, strict=True) for formula in epoch]
        pair = split([_apart(formula, meanings[0]) for formula in formulas], known)
        pair = _by_epoch(pair, (stated[:, None] * stages + np.arange(stages)).tolist(), meanings)
        background = split([_apart(formula, meanings[0]) for formula in transmission.background], known)
        background, weights = _by_epoch(background, stated[:, None].tolist(), meanings), list[Expr]()
        for epoch, outside in enumerate(background.weights):
            weights += [*chain(*pair.weights[epoch * stages : (epoch + 1) * stages]), *outside]
        return cls(edges, pair, background, weights)


def _as_edges(model: Model, starts: Floats) -> Floats:
    """For values that hold from these times on. In discrete time the day d is the stretch from d to d + 1."""
    return np.ceil(starts) if model.discrete else np.nextafter(starts, -np.inf)


def epochs_of(model: Model) -> Floats:
    """The edges of the epochs. The calendar adds only those that fall within observation."""
    transmission = model.transmission
    dates = _as_edges(model, transmission.calendar.times[1:])
    steps = [_as_edges(model, walk.starts[1:]) for walk in transmission.walks]
    return np.unique(np.concatenate([transmission.edges, dates[(model.start < dates) & (dates < model.end)], *steps]))


def meanings_in(model: Model, edges: Floats) -> list[dict[str, Expr]]:
    """For each epoch, what the names of the calendar and of the walks stand for."""
    calendar, ends = model.transmission.calendar, np.clip(edges[1:], np.nextafter(model.start, np.inf), model.end)
    rows = np.searchsorted(_as_edges(model, calendar.times[1:]), ends)
    meanings: list[dict[str, Expr]] = [
        {name: Number(float(values[row])) for name, values in calendar.values.items()} for row in rows
    ]
    for walk in model.transmission.walks:
        values: list[Expr] = [ZERO, *map(Name, walk.names)]
        for meaning, stretch in zip(meanings, stretches_in(model, walk.starts, edges), strict=True):
            meaning[walk.name] = values[stretch]
    return meanings


def stretches_in(model: Model, starts: Floats, edges: Floats) -> list[int]:
    """For each epoch, which of the stretches with these `starts` it lies in."""
    return list(np.searchsorted(_as_edges(model, starts[1:]), edges[1:]).tolist())


def _apart(formula: Expr, changing: Collection[str]) -> Expr:
    """With `exp(walk + b * target.age)` as a product, so that what changes with time can go into a weight."""

    def summands(expr: Expr) -> list[Expr]:
        match expr:
            case Call("+", (left, right)):
                return summands(left) + summands(right)
            case Call("-", (left, right)):
                return summands(left) + [call("neg", part) for part in summands(right)]
        return [expr]

    def rule(node: Expr) -> Expr | None:
        if not (isinstance(node, Call) and node.op == "exp") or is_scalar(node):
            return None
        parts = summands(node.args[0])
        timed = [part for part in parts if is_scalar(part) and not names(part).isdisjoint(changing)]
        rest = [part for part in parts if part not in timed]
        return call("*", call("exp", combine("+", timed)), call("exp", combine("+", rest))) if timed else None

    return rewrite(formula, rule)


def _by_epoch(terms: Terms, rows: Sequence[Sequence[int]], meanings: Sequence[Mapping[str, Expr]]) -> Terms:
    """`rows` says, for each epoch, which rows of the weights hold in it. The sign of a weight is always checked, so
    a doubt that changes with time is kept only if it depends on the individuals."""
    changing = meanings[0].keys()
    if not changing:
        return terms

    @cache
    def filled(expr: Expr, values: tuple[tuple[str, Expr], ...]) -> Expr:
        return simplify(substitute(expr, dict(values))) if values else expr

    read = {expr: names(expr) & changing for expr in (*chain(*terms.weights), *terms.kernels, *terms.doubts)}

    def in_epoch(expr: Expr, meaning: Mapping[str, Expr]) -> Expr:
        return filled(expr, tuple((name, meaning[name]) for name in read[expr]))

    by_row: list[dict[Expr, Expr]] = []
    for own, meaning in zip(rows, meanings, strict=True):
        for row in own:
            by_row.append({})
            for written, unfilled in zip(terms.weights[row], terms.kernels, strict=True):
                weight, kernel = in_epoch(written, meaning), in_epoch(unfilled, meaning)
                if ZERO not in (weight, kernel):
                    by_row[-1][kernel] = call("+", by_row[-1][kernel], weight) if kernel in by_row[-1] else weight
    kernels = tuple(dict.fromkeys(chain(*by_row)))
    doubts = [doubt for doubt in terms.doubts if not (read[doubt] and is_scalar(doubt))]
    return Terms(
        tuple(tuple(row.get(kernel, ZERO) for kernel in kernels) for row in by_row),
        kernels,
        tuple(dict.fromkeys(in_epoch(doubt, meaning) for doubt in doubts for meaning in meanings)),
    )
