"""The parameters of a model: their priors, and the quantities derived from them."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real

import numpy as np

from epinfer.arrays import Floats
from epinfer.errors import InputError, carrying_on, choices, faultless, listing, located, report
from epinfer.spec.distributions import UNIT, Distribution, read_period, read_prior
from epinfer.spec.expression import ONE, Column, Expr, Name, Number, evaluate, names, simplify, substitute, walk
from epinfer.spec.families import Family, Law
from epinfer.spec.formulas import CALENDAR, RESERVED, SCALAR, TERMS, Scope, read_formula
from epinfer.spec.model_file import OWNERS, ModelFile

DIMENSIONS = ("chain", "draw")  # of the stored draws, so no quantity can have these names

ANY_PRIOR = Law(Family.GAMMA, 1.0, 1.0)  # it stands in for a faulty one, while other problems are gathered


@dataclass(frozen=True)
class Parameters:
    priors: dict[str, Law]
    derived: dict[str, Expr]

    @cached_property
    def free(self) -> dict[str, Law]:
        """The priors of the parameters that are estimated, in the order that samplers hold them."""
        return {name: law for name, law in self.priors.items() if law.support[0] < law.support[1]}

    @property
    def fixed(self) -> dict[str, float]:
        return {name: law.support[0] for name, law in self.priors.items() if name not in self.free}

    @property
    def supports(self) -> dict[Expr, tuple[float, float]]:
        return {Name(name): law.support for name, law in self.priors.items()}

    def pin(self, expr: Expr) -> Expr:
        """`expr` with a number in place of each fixed parameter."""
        return substitute(expr, {name: Number(value) for name, value in self.fixed.items()})

    def named(self, draws: Floats) -> dict[str, Floats]:
        """The free parameters in draws whose last axis begins with them."""
        return {name: draws[..., at] for at, name in enumerate(self.free)}

    def shown(self, theta: Floats) -> str:
        return ", ".join(f"{name} = {value:.6g}" for name, value in zip(self.free, theta, strict=True))

    def require_proper(self, reason: str, spared: str | None = None) -> None:
        """Refuse a flat prior, for any parameter but `spared`."""
        for name, law in self.free.items():
            if law.family == Family.FLAT and name != spared:
                raise InputError(f"{reason}, and that of `{name}` is improper. Replace `Flat()` by a proper prior.")

    def quantities(self, sampled: Mapping[str, Floats]) -> dict[str, Floats]:
        """Every reported quantity: the parameters, what is derived, and then whatever else was sampled."""
        shape = np.shape(next(iter(sampled.values())))
        values = {name: np.full(shape, value) for name, value in self.fixed.items()} | dict(sampled)
        for name, formula in self.derived.items():
            values[name] = np.broadcast_to(evaluate(formula, values), shape)
        return {name: values[name] for name in (*self.priors, *self.derived, *sampled)}

    def unconstrain(self, values: Iterable[float]) -> Floats:
        """The free parameters on the scale without limits."""
        return np.array([law.unconstrain(value) for law, value in zip(self.free.values(), values, strict=True)])

    def constrain(self, points: Floats) -> Floats:
        """The inverse of `unconstrain`, for points whose last axis is by parameter."""
        values = np.empty(points.shape)
        for at, law in enumerate(self.free.values()):
            values[..., at] = law.constrain(points[..., at])
        return values

    def guess(self, rng: np.random.Generator) -> dict[str, float]:
        """Values to try as a start. Half come from the prior. A vague prior seldom gives a usable one, so the others
        are spread over orders of magnitude from its lower end."""
        values = {}
        for name, law in self.free.items():
            (low, high), value = law.support, float(law.draw(rng, 1)[0])
            size = float(np.exp(rng.normal(0.0, rng.choice([1.0, 6.0]))))
            plain = low + size if np.isfinite(low) else float(rng.choice([-size, size]))
            if not law.whole and low < plain < high and (rng.random() < 0.5 or not low < value < high):
                value = plain
            values[name] = value
        return values

    def chosen(self, given: Mapping[str, float]) -> dict[str, float]:
        """Check the values set for a simulation: one for each free parameter, and no others."""
        for name, value in given.items():
            if name in self.fixed:
                raise InputError(f"--set {name}: the model file fixes this parameter. Change its prior instead.")
            if name not in self.free:
                raise InputError(f"--set {name}: the model has no such parameter. {choices(name, self.free)}")
            if not (isinstance(value, Real) and np.isfinite(value)):
                raise InputError(f"--set {name}: {value!r} is not a finite number. Give one.")
        if missing := [name for name in self.free if name not in given]:
            flags = " ".join(f"--set {name}=VALUE" for name in missing)
            raise InputError(f"a simulation needs a value for {listing(missing, len(missing))}. Add {flags}.")
        return dict(given)


def read_formulas(
    file: ModelFile,
    scopes: Mapping[str, Scope],
    period_keys: Sequence[str] = (),
    constants: Mapping[str, float] | None = None,
    reported: Sequence[str] = (),
    terms: Sequence[str] = (),
    elsewhere: Mapping[str, Sequence[Expr]] | None = None,
) -> tuple[dict[str, Expr], dict[str, Distribution], Parameters]:
    """The formulas and periods that [model] gives under these keys, with numbers for all that is fixed.

    `terms` are names that the study itself gives values to. `elsewhere` are the formulas of other sections, by place.
    """
    formulas, periods = dict[str, Expr](), dict[str, Distribution]()
    for key in (key for key in (*scopes, *period_keys) if key in file.model):
        with carrying_on(), located(file.place("model", key)):
            if key in scopes:
                formulas[key] = ONE  # it stands in for a faulty one, while other problems are gathered
                formulas[key] = read_formula(str(file.model[key]), scopes[key])
            else:
                periods[key] = UNIT
                periods[key] = read_period(file.model[key])
    numbers: dict[str, Expr] = {name: Number(float(value)) for name, value in (constants or {}).items()}
    written = {key: (formula,) for key, formula in formulas.items()} | {
        key: law.arguments for key, law in periods.items()
    }
    for name in set(terms) & file.priors.keys():
        raise InputError(f"{file.place('priors', name)}: the name `{name}` already has a meaning. Remove this prior.")
    used = {file.place("model", key): parts for key, parts in written.items()}
    scopes = {file.place("model", key): scope for key, scope in scopes.items()}
    parameters = read_parameters(file, {**used, **(elsewhere or {})}, numbers, reported, scopes, terms)

    def settle(formula: Expr) -> Expr:
        return parameters.pin(substitute(formula, numbers))

    periods = {key: law.transformed(lambda part: simplify(settle(part))) for key, law in periods.items()}
    return {key: settle(formula) for key, formula in formulas.items()}, periods, parameters


def read_parameters(
    file: ModelFile,
    used: Mapping[str, Sequence[Expr]],
    constants: Mapping[str, Expr],
    reported: Sequence[str] = (),
    scopes: Mapping[str, Scope] | None = None,
    terms: Sequence[str] = (),
) -> Parameters:
    """Read [priors] and [derived], and match them with the formulas `used` at each place in the file.

    `reported` names what the study samples besides parameters, which derived quantities may use too. A place that is
    not in `scopes` can use no column.
    """
    priors = {}
    for name, text in file.priors.items():
        priors[name] = ANY_PRIOR
        with carrying_on(), located(file.place("priors", name)):
            _check_name(name, reported)
            priors[name] = read_prior(text)
    _check_calendar(file, used)
    needed = {key: names(*formulas) - TERMS - {*constants, *terms} for key, formulas in used.items()}
    unused = [name for name in priors if not any(name in found for found in needed.values())]
    missing = {name: key for key, found in reversed(needed.items()) for name in sorted(found - set(priors))}
    for name, key in missing.items():
        problem = _no_value(file, name, reported) or _no_prior(name, unused, (scopes or {}).get(key, SCALAR))
        report([f"{key}: {problem}"])
    priors |= dict.fromkeys(missing, ANY_PRIOR)
    derived = _read_derived(file, [*priors, *reported], constants, terms)
    idle = [
        name for name in unused if name not in names(*derived.values()) and not missing and not _mentioned(file, name)
    ]
    report(f"{file.place('priors', name)}: no formula uses this prior. Use it, or remove it." for name in idle)
    if faultless() and (improper := [name for name in unused if priors[name].family == Family.FLAT]):
        raise InputError(f"{file.place('priors', improper[0])}: the data say nothing of it. Give it a proper prior.")
    return Parameters(priors, derived)


def _check_calendar(file: ModelFile, used: Mapping[str, Sequence[Expr]]) -> None:
    fix = 'Add calendar = "FILE" under [data].'
    if f'"{file.study}"' not in OWNERS[CALENDAR]:
        fix = f"Only study = {OWNERS[CALENDAR]} has one. Remove it."
    for place, formulas in {} if CALENDAR in file.data else used.items():
        for node in (node for formula in formulas for node in walk(formula)):
            if isinstance(node, Column) and node.side == CALENDAR:
                raise InputError(f"{place}: `calendar.{node.name}` needs a calendar. {fix}")


def _mentioned(file: ModelFile, name: str) -> bool:
    """Whether a formula that could not be read may use this name."""
    written = " ".join([file.formula_text, *file.derived.values()])
    return not faultless() and name in re.findall(r"\w+", written)


def _no_value(file: ModelFile, name: str, reported: Sequence[str] = ()) -> str | None:
    """What to do about a name that a formula uses, if a prior is not the answer."""
    if name == "N":
        return f"`N` is the size of a population, which a `{file.study}` study lacks. Write a number, or remove it."
    if name in ("source", "target", *DIMENSIONS):
        return f"the name `{name}` is reserved, so it cannot be a parameter. Choose another."
    if name in reported:
        return f"`{name}` is a result of the fit, so only [derived] can use it. Remove it."
    if name in file.derived:
        return f"`{name}` is derived, so only later lines of [derived] can use it. Write its formula here."
    return None


def _no_prior(name: str, unused: Sequence[str], scope: Scope) -> str:
    text = f'`{name}` has no prior. Add one under [priors], such as {name} = "Gamma(shape=1, rate=1)".'
    if scope.sides:
        text += f" If it is a column, write {' or '.join(f'{side}.{name}' for side in sorted(scope.sides))}."
    if unused:
        text += f" [priors] has {listing(unused, len(unused))}, which no formula uses."
    return text


def _check_name(name: str, taken: Sequence[str]) -> None:
    if not name.isidentifier():
        raise InputError("a name has only letters, digits and `_`, and does not start with a digit. Rename it.")
    if name in RESERVED or name in DIMENSIONS or name in taken:
        raise InputError(f"the name `{name}` already has a meaning. Choose another, here and wherever it is used.")


def _not_derivable(file: ModelFile, name: str, known: Sequence[str], terms: Sequence[str]) -> str:
    if name in terms:
        return f"`{name}` changes over time, and a derived quantity is one number. Write a number in its place."
    if name not in file.derived and (problem := _no_value(file, name)):
        return problem
    return f"`{name}` has no prior, and is not derived above this line. {choices(name, known)}"


def _read_derived(
    file: ModelFile, known: list[str], constants: Mapping[str, Expr], terms: Sequence[str]
) -> dict[str, Expr]:
    derived: dict[str, Expr] = {}
    for name, text in file.derived.items():
        formula: Expr = ONE
        with carrying_on(), located(file.place("derived", name)):
            _check_name(name, known)
            formula = substitute(read_formula(text, SCALAR), constants)
            if missing := sorted(names(formula) - {*known, *derived}):
                raise InputError(_not_derivable(file, missing[0], [*known, *derived], terms))
        derived[name] = formula
    return derived
