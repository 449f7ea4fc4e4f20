"""Whether the formulas of a model with stages can have usable values, tried at draws from the priors.

The sampler gives posterior zero to values that make a probability leave [0, 1], or a law invalid. Here a formula is
refused if, for some individual, every draw does so. Branches must sum to 1 at every draw.
"""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from epinfer.arrays import Floats, Ints
from epinfer.errors import faultless, report
from epinfer.model.outbreak import Model
from epinfer.model.roll import Roll
from epinfer.spec.distributions import Distribution, period_fault
from epinfer.spec.expression import Expr, Feature, Name, combine, evaluate, names, rewrite, walk
from epinfer.spec.families import Family, Law
from epinfer.spec.model_file import ModelFile

DRAWS, DRAWS_FOR_SUMS = 200, 20
MOST_TRIED = 20  # kinds of individual, after the first draw
MOST_CASES = 200_000  # at the first draw
ROUNDING = 1e-6

Fault = Callable[..., str | None]  # what is wrong with these values of some formulas, if anything


def check_stage_ranges(file: ModelFile, trial: "Trial") -> bool:
    """Whether other formulas can be tried too, as they cannot if the law of an effect is at fault."""
    model = trial.model
    stages = model.progression.stages
    laws = {effect.name: effect.law for effect in model.effects}
    for name, law in (laws | {own.name: own.law for own in model.transmission.walks}).items():
        trial.law(file.place(f"effects.{name}", "law"), law, _effect_fault)
    if not faultless():
        return False
    for stage in stages:
        place = partial(file.place, f"stages.{stage.name}")
        trial.law(place("period"), stage.period, partial(_period_fault, model.discrete))
        trial.steady_length(place("period"), stage.period)
        trial.law(place("profile"), stage.profile, partial(_profile_fault, model.discrete))
        trial.some_draw(place("infectiousness"), [stage.infectiousness], size_fault)
        for following, chance in stage.next:
            trial.some_draw(place(f"next.{stages[following].name}"), [chance], chance_fault)
        if stage.next:
            trial.sums_to_one(place("next"), combine("+", [chance for _, chance in stage.next]))
    trial.some_draw(f"{file.name}, [stages] initial_share", [stage.initial_share for stage in stages], _shares_fault)
    for background in model.transmission.background:
        trial.some_draw(file.place("model", "background"), [background], size_fault)
    return True


def chance_fault(value: float) -> str | None:
    return None if 0 <= value <= 1 else f"it is {value:.4g}, and a probability lies between 0 and 1"


def size_fault(value: float) -> str | None:
    return None if 0 <= value < np.inf else f"it is {value:.4g}, and must be finite, and 0 or more"


def _shares_fault(*shares: float) -> str | None:
    too_many = f"the shares sum to {sum(shares):.4g}, which is over 1" if sum(shares) > 1 + ROUNDING else None
    return next(filter(None, map(chance_fault, shares)), too_many)


def _is_in_whole_days(law: Law) -> bool:
    return (law.whole or law.family == Family.FIXED) and law.support[0] % 1 == 0


def _period_fault(discrete: bool, law: Law) -> str | None:
    if (fault := period_fault(law)) or not discrete or _is_in_whole_days(law):
        return fault
    return "in discrete time it must be in whole days, such as `1 + Poisson(mean=5)` or `Fixed(3)`"


def _profile_fault(discrete: bool, law: Law) -> str | None:
    if not discrete and (law.whole or law.family == Family.FIXED):
        return "in continuous time it must have a density, as `Gamma(shape=3, mean=5)` has"
    return _period_fault(discrete, law)


def _effect_fault(law: Law) -> str | None:
    return law.fault


def _features_in(formulas: list[Expr]) -> list[int]:
    return sorted({node.index for formula in formulas for node in walk(formula) if isinstance(node, Feature)})


def _distinct(values: Floats) -> Ints:
    """The first of each set of equal columns."""
    return np.sort(np.unique(values, axis=1, return_index=True)[1]) if len(values) else np.zeros(1, np.int64)


class Trial:
    """A *case* is a kind, or a segment of one, with a row of the calendar: `states * row + state`."""

    def __init__(self, model: Model, roll: Roll) -> None:
        self.model, self.roll, self.population = model, roll, model.population
        self.calendar, segments = model.transmission.calendar, self.population.segments
        self.kinds = np.append(np.arange(len(self.population.counts)), segments.owner)  # by state
        self.features = self.population.features
        if len(segments.owner):
            self.features = np.hstack([self.features, segments.features])
        self.rng = np.random.default_rng(0)
        self.draws: list[dict[str, float]] = []

    def draw(self, number: int) -> dict[str, float]:
        """With one value for each effect, and with each walk at its start."""
        model = self.model
        while len(self.draws) <= number:
            values = model.parameters.guess(self.rng) | {own.name: 0.0 for own in model.transmission.walks}
            for effect in model.effects:
                law = effect.law.at(values)
                values[effect.name] = np.nan if law.fault else float(law.draw(self.rng, 1)[0])
            self.draws.append(values)
        return self.draws[number]

    def with_effects_named(self, formula: Expr) -> Expr:
        named: dict[int, Expr] = {effect.feature: Name(effect.name) for effect in self.model.effects}
        return rewrite(formula, lambda node: named.get(node.index) if isinstance(node, Feature) else None)

    def cases(self, formulas: list[Expr]) -> Ints:
        """One of each set of cases that the formulas do not tell apart."""
        dates = [self.calendar.values[name] for name in sorted(names(*formulas) & self.calendar.values.keys())]
        states, rows = _distinct(self.features[_features_in(formulas)]), _distinct(np.array(dates))
        rows = rows[:: -(-len(rows) * len(states) // MOST_CASES)]
        return (len(self.kinds) * rows[:, None] + states).ravel()

    def values(self, formula: Expr, draw: Mapping[str, float], cases: Ints) -> Floats:
        rows, states = np.divmod(cases, len(self.kinds))
        dates = {name: values[rows] for name, values in self.calendar.values.items()}
        return np.broadcast_to(evaluate(formula, {**draw, **dates}, {"target": self.features[:, states]}), len(cases))

    def name(self, row: int) -> str:
        return self.roll.describe(row)

    def whose(self, formulas: list[Expr], case: int) -> str:
        roll, words = self.roll, ""
        row, state = divmod(case, len(self.kinds))
        if _features_in(formulas):
            words += f"for {self.name(int(self.population.first_row[self.kinds[state]]))}, "
            if (segment := state - len(self.population.counts)) >= 0:
                words += f"from {roll.clock.show(self.population.segments.low[segment])}, "
        if names(*formulas) & self.calendar.values.keys():
            words += f"with the calendar of {roll.clock.show(self.calendar.times[row])}, "
        return words

    def some_draw(self, place: str, formulas: list[Expr], fault: Fault) -> None:
        formulas = [self.with_effects_named(formula) for formula in formulas]
        cases, varies = self.cases(formulas), bool(names(*formulas) - self.calendar.values.keys())
        for number in range(DRAWS if varies else 1):
            rows = np.array([self.values(formula, self.draw(number), cases) for formula in formulas]).T.tolist()
            faults = {int(case): text for case, row in zip(cases, rows, strict=True) if (text := fault(*row))}
            if not faults:
                return
            cases = np.array(list(faults)[:MOST_TRIED])
        fix = "No draw from the priors does better. Correct it, or them." if varies else "Correct it."
        report([f"{place}: {self.whose(formulas, cases[0])}{faults[cases[0]]}. {fix}"])

    def steady_length(self, place: str, period: Distribution | None) -> None:
        """What is fixed of a period must not depend on when its stage was entered."""
        if period is None:
            return
        fixed = [period.shift, *[period.a] * (period.family == Family.FIXED)]
        own = np.nan_to_num(self.features[_features_in(fixed)])
        if names(*fixed) & self.calendar.values.keys() or (own != own[:, self.kinds]).any():
            report(
                [
                    f"{place}: a `Fixed` length, or the `k` of `k +`, cannot change with spells or the calendar. "
                    "Put what changes in the mean of a law that varies, such as `Gamma(shape=20, mean=...)`."
                ]
            )

    def law(self, place: str, distribution: Distribution | None, fault: Callable[[Law], str | None]) -> None:
        if distribution is not None:
            self.some_draw(place, list(distribution.arguments), lambda *row: fault(Law(distribution.family, *row)))

    def sums_to_one(self, place: str, total: Expr) -> None:
        cases, used = self.cases([total]), sorted(names(total) - self.calendar.values.keys())
        for number in range(DRAWS_FOR_SUMS if used else 1):
            draw = self.draw(number)
            sums = self.values(total, draw, cases)
            allowed = ROUNDING * max([1.0, *(abs(draw[name]) * ROUNDING for name in used)])
            for at in np.flatnonzero(np.isfinite(sums) & (np.abs(sums - 1) > allowed))[:1]:
                where = ", ".join(f"{name} = {draw[name]:.4g}" for name in used)
                report(
                    [
                        f"{place}: {self.whose([total], cases[at])}the probabilities sum to {sums[at]:.7g}"
                        f"{f' where {where}' if used else ''}, and must sum to 1. Write one as what the others leave, "
                        'as in { mild = "1 - p", severe = "p" }.'
                    ]
                )
                return
