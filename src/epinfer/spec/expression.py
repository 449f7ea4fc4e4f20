"""The tree of a formula, and its value in NumPy."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from epinfer.arrays import Floats


@dataclass(frozen=True)
class Number:
    value: float


@dataclass(frozen=True)
class Text:
    value: str


@dataclass(frozen=True)
class Name:
    """A parameter, or a built-in term such as `N`."""

    name: str


@dataclass(frozen=True)
class Column:
    """A column of the data, for the `source`, the `target` or the `row`."""

    side: str
    name: str


@dataclass(frozen=True)
class Feature:
    """A column after it has been read: one of the numbers held for each individual."""

    side: str
    index: int


@dataclass(frozen=True)
class Call:
    op: str
    args: tuple["Expr", ...]
    keywords: tuple[tuple[str, "Expr"], ...] = ()


Expr = Number | Text | Name | Column | Feature | Call
ZERO, ONE = Number(0.0), Number(1.0)
MOST_HAZARD = 40.0

COMPARISONS: dict[str, Callable[..., Any]] = {
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
}
TESTS: dict[str, Callable[..., Any]] = {
    **COMPARISONS,
    "and": np.logical_and,
    "or": np.logical_or,
    "not": np.logical_not,
}
OPERATIONS: dict[str, Callable[..., Any]] = {
    **TESTS,
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "**": np.power,
    "neg": np.negative,
    "exp": np.exp,
    "log": np.log,
    "sqrt": np.sqrt,
    "abs": np.abs,
    "min": np.minimum,
    "max": np.maximum,
    # Users cannot write the rest. `gate` is a product that is 0 where its first factor is, whatever the second.
    "gate": lambda switch, value: np.where(switch == 0, 0.0, switch * value),
    "asin": np.arcsin,
    # The rate that gives a probability p in one day. It is capped, so certainty is 1 - exp(-40).
    "hazard": lambda p: np.where(p < 0, np.nan, np.minimum(-np.log1p(-p), MOST_HAZARD)),
}


def call(op: str, *args: Expr) -> Call:
    return Call(op, args)


def combine(op: str, args: Sequence[Expr]) -> Expr:
    """Join one or more expressions by an associative operation, in a tree of least depth."""
    if len(args) == 1:
        return args[0]
    middle = len(args) // 2
    return call(op, combine(op, args[:middle]), combine(op, args[middle:]))


def walk(expr: Expr) -> Iterator[Expr]:
    yield expr
    if isinstance(expr, Call):
        for arg in expr.args:
            yield from walk(arg)


def names(*exprs: Expr) -> set[str]:
    return {node.name for expr in exprs for node in walk(expr) if isinstance(node, Name)}


def rewrite(expr: Expr, rule: Callable[[Expr], Expr | None]) -> Expr:
    """Replace each outermost node for which `rule` returns an expression."""
    if (replacement := rule(expr)) is not None:
        return replacement
    return Call(expr.op, tuple(rewrite(arg, rule) for arg in expr.args)) if isinstance(expr, Call) else expr


def substitute(expr: Expr, values: Mapping[str, Expr]) -> Expr:
    return rewrite(expr, lambda node: values.get(node.name) if isinstance(node, Name) else None)


def factors(expr: Expr) -> list[Expr]:
    """The expressions whose product is `expr`. A divisor `x` becomes the factor `1 / x`."""
    match expr:
        case Call("*" | "gate", (left, right)):
            return factors(left) + factors(right)
        case Call("/", (left, right)):
            return factors(left) + [call("/", ONE, factor) for factor in factors(right)]
    return [] if expr == ONE else [expr]


def is_switch(expr: Expr) -> bool:
    """Whether the expression is there to be zero for some pairs: a test, or the weight of a contact."""
    return expr == Name("contact") or (isinstance(expr, Call) and expr.op in TESTS)


def product(parts: Sequence[Expr]) -> Expr:
    """The product of factors. It is 0 where a switch is off, even if another factor is infinite there."""
    plain = [part for part in parts if not is_switch(part)]
    result = combine("*", plain) if plain else ONE
    return reduce(lambda value, switch: call("gate", switch, value), filter(is_switch, parts), result)


def gate_products(expr: Expr) -> Expr:
    """Rebuild by `product` each product that has a switch, so `(distance > 0) / distance` is 0 at distance 0."""

    def rule(node: Expr) -> Expr | None:
        parts = factors(node)
        return (
            product([gate_products(part) for part in parts]) if len(parts) > 1 and any(map(is_switch, parts)) else None
        )

    return rewrite(expr, rule)


def simplify(expr: Expr) -> Expr:
    """Work out what is constant, and drop terms that are 0 and factors that are 1."""
    if not isinstance(expr, Call):
        return expr
    expr = Call(expr.op, tuple(map(simplify, expr.args)))
    if expr.op in OPERATIONS and all(isinstance(arg, Number) for arg in expr.args):
        return Number(float(evaluate(expr, {})))
    match expr:
        case Call("*" | "gate", args) if ZERO in args:
            return ZERO
        case Call("*" | "gate", (Number(1), other) | (other, Number(1))) | Call("+", (Number(0), other)):
            return other
        case Call("+" | "-", (other, Number(0))) | Call("/" | "**", (other, Number(1))):
            return other
        case Call("**", (_, Number(0))):
            return ONE
    return expr


def evaluate(expr: Expr, values: Mapping[str, Any], features: Mapping[str, Floats] | None = None) -> Floats:
    """The value of an expression, broadcast over `values` and over `features[side][index]`."""

    def value(node: Expr) -> Any:
        match node:
            case Number(number):
                return number
            case Name(name):
                return values[name]
            case Feature(side, index) if features is not None:
                return features[side][index]
            case Call(op, args):
                return np.asarray(OPERATIONS[op](*map(value, args)), dtype=np.float64)
        raise TypeError(f"{node} has not been bound to data")

    with np.errstate(all="ignore"):
        return np.asarray(value(expr), dtype=np.float64)
