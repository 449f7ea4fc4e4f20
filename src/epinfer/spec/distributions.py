"""Distributions as users write them, such as `1 + Gamma(shape=2, mean=m)`."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

from epinfer.errors import InputError, listing, suggestion
from epinfer.spec.expression import ONE, ZERO, Call, Column, Expr, call, evaluate, names, walk
from epinfer.spec.families import Family, Law
from epinfer.spec.formulas import SCALAR, Scope, checked
from epinfer.spec.syntax import parse


@dataclass(frozen=True)
class Distribution:
    """A Law whose arguments are formulas."""

    family: Family
    a: Expr = ONE
    b: Expr = ONE
    shift: Expr = ZERO

    @property
    def arguments(self) -> tuple[Expr, Expr, Expr]:
        return self.a, self.b, self.shift

    @property
    def parameters(self) -> set[str]:
        return names(*self.arguments)

    def transformed(self, change: Callable[[Expr], Expr]) -> "Distribution":
        return Distribution(self.family, *map(change, self.arguments))

    def at(self, values: Mapping[str, float]) -> Law:
        return Law(self.family, *(float(evaluate(argument, values)) for argument in self.arguments))


Forms = dict[str, dict[str, Callable[..., Distribution]]]
INSTANT, UNIT = Distribution(Family.FIXED, ZERO), Distribution(Family.FIXED, ONE)

# For each name, the ways to give its arguments. A form with `=` in it must be written with names.
FORMS: Forms = {
    "Gamma": {
        "shape=, rate=": lambda shape, rate: Distribution(Family.GAMMA, shape, rate),
        "shape=, scale=": lambda shape, scale: Distribution(Family.GAMMA, shape, call("/", ONE, scale)),
        "shape=, mean=": lambda shape, mean: Distribution(Family.GAMMA, shape, call("/", shape, mean)),
    },
    "Exponential": {
        "rate=": lambda rate: Distribution(Family.GAMMA, ONE, rate),
        "mean=": lambda mean: Distribution(Family.GAMMA, ONE, call("/", ONE, mean)),
    },
    "Normal": {"mean=, sd=": lambda mean, sd: Distribution(Family.NORMAL, mean, sd)},
    "LogNormal": {"mu=, sigma=": lambda mu, sigma: Distribution(Family.LOG_NORMAL, mu, sigma)},
    "Weibull": {"shape=, scale=": lambda shape, scale: Distribution(Family.WEIBULL, shape, scale)},
    "Uniform": {"low, high": lambda low, high: Distribution(Family.UNIFORM, low, high)},
    "Beta": {"a, b": lambda a, b: Distribution(Family.BETA, a, b)},
    "Flat": {"": lambda: Distribution(Family.FLAT, ONE, ZERO)},
    "Fixed": {"value": lambda value: Distribution(Family.FIXED, value)},
    "DiscreteUniform": {"low, high": lambda low, high: Distribution(Family.DISCRETE_UNIFORM, low, high)},
    "Poisson": {"mean=": lambda mean: Distribution(Family.POISSON, mean)},
    "Geometric": {"p=": lambda p: Distribution(Family.NEGATIVE_BINOMIAL, call("/", call("-", ONE, p), p))},
    "NegativeBinomial": {"mean=, size=": lambda mean, size: Distribution(Family.NEGATIVE_BINOMIAL, mean, size)},
}
OF_COUNTS = FORMS | {"Binomial": {"n=, p=": lambda n, p: Distribution(Family.BINOMIAL, n, p)}}


def read_distribution(text: str, scope: Scope = SCALAR, known: Forms = FORMS) -> Distribution:
    match tree := parse(text):
        case Call("+", (shift, Call(op) as last)) if op[0].isalpha() and op != "neg":
            return replace(_from_call(last, scope, known), shift=checked(shift, scope))
        case Call(op) if op[0].isalpha() and op != "neg":
            return _from_call(tree, scope, known)
    if any(isinstance(node, Call) and node.op in known for node in walk(tree)):
        raise InputError("a distribution stands alone or after `k +`, as in `1 + Poisson(mean=5)`.")
    raise InputError(
        f"expected a distribution, such as `Gamma(shape=2, mean=5)`. For one value, write `Fixed({text})`."
    )


def _from_call(written: Call, scope: Scope, known: Forms) -> Distribution:
    if written.op not in known:
        if written.op in OF_COUNTS:
            raise InputError(
                f"`{written.op}` is only for the `law` of counts. Choose from {listing(known, len(known))}."
            )
        raise InputError(f"`{written.op}` is not a distribution. {suggestion(written.op, known)}")
    for form, build in known[written.op].items():
        keys = form.replace("=", "").replace(",", "").split()
        given = [*zip(keys, written.args, strict=False), *written.keywords]
        fits = sorted(key for key, _ in given) == sorted(keys) and len(written.args) <= len(keys)
        if fits and not ("=" in form and written.args):
            return build(**{key: checked(value, scope) for key, value in given})
    forms = " or ".join(f"`{written.op}({form})`" for form in known[written.op])
    raise InputError(f"the arguments of {written.op} are not as expected. Write {forms}.")


def read_prior(text: str) -> Law:
    distribution = read_distribution(text)
    if unknown := distribution.parameters:
        raise InputError(f"the arguments of a prior are numbers, but it uses `{min(unknown)}`. Put a number there.")
    law = distribution.at({})
    if law.fault:
        raise InputError(f"{text} is not a distribution: {law.fault}.")
    return law


def read_period(text: str, scope: Scope = SCALAR) -> Distribution:
    """The law of a length of time. A Normal is cut at zero."""
    distribution = read_distribution(text, scope)
    if distribution.family == Family.FLAT:
        raise InputError("`Flat()` is only for priors. Use a distribution such as `Gamma(shape=2, mean=m)`.")
    if distribution.family == Family.NORMAL:
        distribution = replace(distribution, family=Family.POSITIVE_NORMAL)
    has_columns = any(isinstance(node, Column) for argument in distribution.arguments for node in walk(argument))
    if not (distribution.parameters or has_columns) and (fault := period_fault(distribution.at({}))):
        raise InputError(f"{text} cannot be a period: {fault}.")
    return distribution


def read_count_law(text: str, scope: Scope) -> Distribution:
    """The law of a recorded value, given the true count."""
    distribution = read_distribution(text, scope, OF_COUNTS)
    if distribution.family == Family.FLAT:
        raise InputError("`Flat()` is only for priors. Use a distribution such as `Poisson(mean=count)`.")
    return distribution


def period_fault(law: Law) -> str | None:
    return law.fault or ("it must not take negative values" if law.support[0] < 0 else None)
