"""The term `time`. Rates change only at stated times, which cut the outbreak into epochs of constant rates."""

import math
from collections.abc import Sequence

import numpy as np

from epinfer.arrays import Floats
from epinfer.errors import InputError
from epinfer.spec.expression import Call, Expr, Number, Text, call, rewrite, simplify, substitute, walk
from epinfer.spec.formulas import TIME
from epinfer.tables.times import Clock


def bind_times(formula: Expr, clock: Clock) -> Expr:
    """Turn each stated time into a number on the clock."""

    def rule(node: Expr) -> Expr | None:
        if not (isinstance(node, Call) and node.args[:1] == (TIME,)):
            return None
        stated = simplify(node.args[1])
        if not isinstance(stated, Number | Text):
            raise InputError("`time` is compared with a stated time, not a parameter, as in `(time >= 20)`.")
        if clock.origin and isinstance(stated, Number):
            raise InputError("the times in the data are dates. State a date in quotes, as in `(time >= '2021-03-15')`.")
        return call(node.op, TIME, Number(clock.read(stated.value)))

    return rewrite(formula, rule)


def epoch_edges(formulas: Sequence[Expr], daily: bool) -> Floats:
    """Epoch k holds the times t with `edges[k] < t <= edges[k + 1]`. The first and last edges are infinite.

    If time is `daily`, day d is the stretch from d to d + 1, at the end of which those exposed on it are infected.
    """
    edges = {-math.inf, math.inf}
    for node in (node for formula in formulas for node in walk(formula)):
        match node:
            case Call(">" | "<=", (subject, Number(stated))) if subject == TIME:
                edges.add(math.floor(stated) + 1 if daily else stated)
            case Call(_, (subject, Number(stated))) if subject == TIME:
                edges.add(math.ceil(stated) if daily else math.nextafter(stated, -math.inf))
    return np.array(sorted(edges))


def by_epoch(formula: Expr, edges: Floats, daily: bool) -> tuple[Expr, ...]:
    return tuple(simplify(substitute(formula, {"time": Number(float(end) - daily)})) for end in edges[1:])
