"""The rate as it was written, split into the routes that it adds up, for any pairs of rows."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from epinfer.arrays import Floats, Ints
from epinfer.model.epochs import bind_times
from epinfer.spec.expression import (
    COMPARISONS,
    ZERO,
    Call,
    Column,
    Expr,
    Name,
    Number,
    Text,
    call,
    evaluate,
    gate_products,
    names,
    substitute,
    walk,
)
from epinfer.spec.formulas import PAIR, PAIR_TERMS, TARGET, read_formula
from epinfer.tables.columns import Columns
from epinfer.tables.table import Table
from epinfer.tables.times import Clock

BINDING = {"or": 0, "and": 1, **dict.fromkeys(COMPARISONS, 3), "+": 4, "-": 4, "*": 5, "/": 5, "**": 7}


@dataclass(frozen=True)
class Routes:
    """The formulas keep `distance`, `contact` and `time` as names."""

    labels: list[str]
    formulas: list[Expr]
    background: Expr
    features: Floats  # by feature and row, and last for the unlisted
    as_probability: bool

    @classmethod
    def of(
        cls, written: Mapping[str, Any], table: Table, clock: Clock, fixed: Mapping[str, float], sizes: float | Floats
    ) -> "Routes":
        """`written` is [model], which its study has already checked. `sizes` is `N`, for all or by row."""
        columns = Columns(table, dict.fromkeys(("source", "target"), np.zeros(len(table) + 1, np.bool_)))
        constants: dict[str, Expr] = {name: Number(float(value)) for name, value in fixed.items()}
        constants["N"] = columns.feature("target", sizes) if isinstance(sizes, np.ndarray) else Number(float(sizes))

        def bound(formula: Expr) -> Expr:
            return gate_products(columns.bind(bind_times(substitute(formula, constants), clock)))

        parts = split(read_formula(str(written.get("rate", written.get("probability"))), PAIR))
        formulas = [bound(part) for _, part in parts]
        background = bound(read_formula(str(written.get("background", 0)), TARGET))
        features = np.array(columns.features).reshape(-1, len(table) + 1)
        return cls([label for label, _ in parts], formulas, background, features, "probability" in written)

    def uses(self, term: str) -> bool:
        return term in names(*self.formulas)

    def between(self, values: Mapping[str, Any], sources: Ints, targets: Ints) -> list[Floats]:
        """Each route's formula. The rows broadcast against each other, and against any terms among `values`."""
        sides = {"source": self.features[:, sources], "target": self.features[:, targets]}
        return [evaluate(formula, values, sides) for formula in self.formulas]

    def from_outside(self, values: Mapping[str, Any], targets: Ints) -> Floats:
        return np.broadcast_to(evaluate(self.background, values, {"target": self.features[:, targets]}), targets.shape)


def split(formula: Expr) -> list[tuple[str, Expr]]:
    """The terms of a sum, with their texts. A product is multiplied out over a factor that adds up kinds of pair, and
    a `by` on a comparison of the pair is a sum too."""
    match formula:
        case Call("+", terms):
            return [route for term in terms for route in split(term)]
        case Call("*" | "/" as op, (left, right)):
            for at, factor in enumerate((left, right) if op == "*" else (left,)):
                if _of_the_pair(factor) and len(routes := split(factor)) > 1:
                    return [(label, call(op, left, part) if at else call(op, part, right)) for label, part in routes]
        case Call("by", (value, *entries)) if _of_the_pair(value):
            keys, parts = entries[::2], entries[1::2]
            return [
                (f"{text_of(value, 4)} == {text_of(key)}", call("*", call("==", value, key), part))
                for key, part in zip(keys, parts, strict=True)
                if part != ZERO
            ]
    return [(text_of(formula), formula)]


def _of_the_pair(formula: Expr) -> bool:
    return bool(names(formula) & PAIR_TERMS) or len({one.side for one in walk(formula) if isinstance(one, Column)}) > 1


def text_of(formula: Expr, within: int = 0) -> str:
    """A formula as a user would write it, in brackets if it binds more loosely than `within`."""
    match formula:
        case Number(value):
            return f"{value:.10g}"
        case Text(value):
            return repr(value)
        case Name(name):
            return name
        case Column(side, name):
            return f"{side}.{name}"
        case Call("same", (Column(_, name), _)):
            return f"same({name})"
        case Call("by", (value, *_)):
            return f"by({text_of(value)}, ...)"
        case Call("neg" | "not" as op, (inner,)):
            text, binding = ("-" + text_of(inner, 6), 6) if op == "neg" else ("not " + text_of(inner, 2), 2)
        case Call(op, (left, right)) if op in BINDING:
            binding, sign = BINDING[op], op if op == "**" else f" {op} "
            text = text_of(left, binding + (op == "**")) + sign + text_of(right, 6 if op == "**" else binding + 1)
        case _:
            assert isinstance(formula, Call)
            return f"{formula.op}({', '.join(map(text_of, formula.args))})"
    return f"({text})" if binding < within else text
