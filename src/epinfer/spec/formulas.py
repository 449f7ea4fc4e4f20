"""Which functions and terms a formula may use, by where it stands in the model file."""

import math
from dataclasses import dataclass

from epinfer.errors import InputError, suggestion
from epinfer.spec.expression import COMPARISONS, Call, Column, Expr, Name, Number, Text, call, combine
from epinfer.spec.syntax import parse

OPERATORS = {*COMPARISONS, "+", "-", "*", "/", "**", "neg", "and", "or", "not"}
UNARY = ("exp", "log", "sqrt", "abs")
FUNCTIONS = (*UNARY, "min", "max", "same", "by")
PAIR_TERMS = frozenset({"distance", "contact"})
TERMS = PAIR_TERMS | {"time"}
RESERVED = TERMS | {"N", "pi", "source", "target", "and", "or", "not", "in"}
TIME = Name("time")
CALENDAR = "calendar"  # a side, which any formula of an individual or a pair may read
MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<="}


@dataclass(frozen=True)
class Scope:
    """The individuals whose columns a formula may read."""

    sides: frozenset[str]
    allowed: str


SCALAR = Scope(frozenset(), "numbers and parameters")
TARGET = Scope(frozenset({"target"}), "numbers, parameters, N and target.COLUMN")
INDIVIDUAL = Scope(frozenset({"target"}), "numbers, parameters and target.COLUMN")  # as TARGET, but with no `time`
PAIR = Scope(frozenset({"source", "target"}), "source.COLUMN or target.COLUMN for a column")
ROW = Scope(frozenset({"row"}), "the names of columns, with no prefix")


def read_formula(text: str, scope: Scope) -> Expr:
    return checked(parse(text), scope)


def checked(expr: Expr, scope: Scope) -> Expr:
    """`expr` with only what `scope` allows. A `by` comes back as `by(value, key, formula, key, formula, ...)`."""
    match expr:
        case Name("pi"):
            return Number(math.pi)
        case Name(name) if scope is ROW:
            return Column("row", name)
        case Name("time") if scope is SCALAR:
            raise InputError(f"this cannot change with `time`. Here, use {scope.allowed}.")
        case Name("time") if scope is INDIVIDUAL:
            raise InputError("this cannot change with `time`. Put a factor such as `(time >= 20)` in `rate`.")
        case Name("time"):
            raise InputError("`time` is for rates, and only in a comparison with a stated time, as in `(time >= 20)`.")
        case Name(name) if name in PAIR_TERMS and scope is not PAIR:
            raise InputError(f"`{name}` belongs to a pair of individuals. Here, use {scope.allowed}.")
        case Column(side) if side == CALENDAR and "target" in scope.sides:
            return expr
        case Column(side, name) if side not in scope.sides:
            written = name if side == "row" else f"{side}.{name}"
            raise InputError(f"`{written}` cannot be used here. Use {scope.allowed}.")
        case Text(value) if scope is SCALAR:
            raise InputError(f"the text {value!r} is not a number. Drop the quotes, or use {scope.allowed}.")
        case Text(value):
            raise InputError(f"the text {value!r} is not a number. Compare it with a column, or drop the quotes.")
        case Call(op, _, keywords) if keywords and op in FUNCTIONS:
            raise InputError(f"`{op}` takes no named arguments. Remove `{keywords[0][0]}=`.")
        case Call(op, args):
            return _checked_call(op, args, scope)
    return expr


def _checked_call(op: str, args: tuple[Expr, ...], scope: Scope) -> Expr:
    if op in COMPARISONS:
        return _comparison(op, args, scope)
    if op == "in":
        return _membership(args, scope)
    if op == "same":
        return _same(args, scope)
    if op == "by":
        return _by(args, scope)
    if op in ("[]", "{}"):
        raise InputError("a list stands only after `in`, and a mapping only in `by`. Write decimals with a point.")
    if op not in OPERATORS and op not in FUNCTIONS:
        raise InputError(f"`{op}` is not a function that a formula can use. {suggestion(op, FUNCTIONS)}")
    if op in UNARY and len(args) != 1:
        raise InputError(f"`{op}` takes one argument, as in `{op}(x)`.")
    if op in ("min", "max") and len(args) < 2:
        raise InputError(f"`{op}` takes two or more arguments, as in `{op}(x, y)`.")
    inner = [checked(arg, scope) for arg in args]
    return combine(op, inner) if op in ("min", "max") else call(op, *inner)


def _comparison(op: str, args: tuple[Expr, ...], scope: Scope) -> Expr:
    if TIME in args and scope in (PAIR, TARGET) and op in MIRRORED:
        op, stated = (op, args[1]) if args[0] == TIME else (MIRRORED[op], args[0])
        return call(op, TIME, stated if isinstance(stated, Text) else checked(stated, SCALAR))
    inner = [arg if isinstance(arg, Text) else checked(arg, scope) for arg in args]
    if any(isinstance(arg, Text) for arg in inner) and not any(isinstance(arg, Column) for arg in inner):
        if scope is SCALAR:
            raise InputError(f"text in quotes is for columns, which cannot be used here. Use {scope.allowed}.")
        example = "sex" if scope is ROW else "target.sex"
        raise InputError(f"text in quotes can be compared only with a column, as in `{example} == 'female'`.")
    return call(op, *inner)


def _membership(args: tuple[Expr, ...], scope: Scope) -> Expr:
    match args:
        case (value, Call("[]", options)) if options:
            return combine("or", [_comparison("==", (value, option), scope) for option in options])
    examples = {SCALAR: "k in [1, 2]", ROW: "county in ['A', 'B']"}
    example = examples.get(scope, "target.county in ['A', 'B']")
    raise InputError(f"`in` takes a list, as in `{example}`.")


def _same(args: tuple[Expr, ...], scope: Scope) -> Expr:
    if scope is not PAIR:
        raise InputError(f"`same` belongs to a pair of individuals. Here, use {scope.allowed}.")
    match args:
        case (Name(name) | Text(name) | Column("row", name),):
            return call("same", Column("source", name), Column("target", name))
    raise InputError("`same` takes the name of one column, as in `same(household)`.")


def _by(args: tuple[Expr, ...], scope: Scope) -> Expr:
    if scope is SCALAR:
        raise InputError(f"`by` tells individuals apart, and this is the same for all. Here, use {scope.allowed}.")
    match args:
        case (value, Call("{}", entries)) if entries:
            value, keys = checked(value, scope), entries[::2]
            allowed = (Number, Text) if isinstance(value, Column) else (Number,)
            if not all(isinstance(key, allowed) for key in keys):
                raise InputError("the keys of `by` are numbers, or for a column also text in quotes.")
            if len(set(keys)) < len(keys):
                raise InputError("`by` has the same key twice. Keep one.")
            return call("by", value, *(checked(part, scope) if n % 2 else part for n, part in enumerate(entries)))
    example = "by(sex, {'female': 1, 'male': 2})" if scope is ROW else "by(target.sex, {'female': a, 'male': b})"
    raise InputError(f"`by` is written as in `{example}`.")
