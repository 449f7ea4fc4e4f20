"""Whether the formulas of a model with stages can have usable values, tried at draws from the priors.

The sampler gives posterior zero to values that make a probability leave [0, 1], or a law invalid. Here a formula is
refused if, for some individual, every draw does so. Branches must sum to 1 at every draw.
"""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from epinfer.arrays import Floats, Ints
from epinfer.errors import report
from epinfer.spec.distributions import Distribution, period_fault
from epinfer.spec.expression import Expr, Feature, combine, evaluate, names, walk
from epinfer.spec.families import Family, Law
from epinfer.studies.cases.staged.model import StagedModel

DRAWS, DRAWS_FOR_SUMS = 200, 20
MOST_TRIED = 20  # kinds of individual, after the first draw
ROUNDING = 1e-6
MOST_PLACES = 200  # at which several individuals are, that are looked at

Fault = Callable[..., str | None]  # what is wrong with these values of some formulas, if anything


def check_ranges(staged: StagedModel) -> None:
    trial, file, model = _Trial(staged), staged.file, staged.model
    stages = model.progression.stages
    for stage in stages:
        place = partial(file.place, f"stages.{stage.name}")
        trial.law(place("period"), stage.period, partial(_period_fault, model.discrete))
        trial.law(place("profile"), stage.profile, partial(_profile_fault, model.discrete))
        trial.some_draw(place("infectiousness"), [stage.infectiousness], _size_fault)
        for following, chance in stage.next:
            trial.some_draw(place(f"next.{stages[following].name}"), [chance], _chance_fault)
        if stage.next:
            trial.sums_to_one(place("next"), combine("+", [chance for _, chance in stage.next]))
    trial.some_draw(f"{file.name}, [stages] initial_share", [stage.initial_share for stage in stages], _shares_fault)
    for background in model.transmission.background:
        trial.some_draw(file.place("model", "background"), [background], _size_fault)
    for seen in staged.observations.entries:
        place = partial(file.place, f"seen.{stages[seen.stage].name}")
        trial.some_draw(place("share"), [seen.share], _chance_fault)
        trial.law(place("delay"), seen.delay, period_fault)
    for tests in staged.observations.tests:
        for stage, chance in zip(stages, tests.positive, strict=True):
            key = f"positive.{stage.name}" if stage.name in file.tests[tests.name]["positive"] else "otherwise"
            trial.some_draw(file.place(f"tests.{tests.name}", key), [chance], _chance_fault)
    trial.shared_places()


def _chance_fault(value: float) -> str | None:
    return None if 0 <= value <= 1 else f"it is {value:.4g}, and a probability lies between 0 and 1"


def _size_fault(value: float) -> str | None:
    return None if 0 <= value < np.inf else f"it is {value:.4g}, and must be finite, and 0 or more"


def _shares_fault(*shares: float) -> str | None:
    too_many = f"the shares sum to {sum(shares):.4g}, which is over 1" if sum(shares) > 1 + ROUNDING else None
    return next(filter(None, map(_chance_fault, shares)), too_many)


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


class _Trial:
    def __init__(self, staged: StagedModel) -> None:
        self.staged, self.population = staged, staged.model.population
        self.rng = np.random.default_rng(0)
        self.draws: list[dict[str, float]] = []

    def draw(self, number: int) -> dict[str, float]:
        while len(self.draws) <= number:
            self.draws.append(self.staged.model.parameters.guess(self.rng))
        return self.draws[number]

    def kinds(self, formulas: list[Expr]) -> Ints:
        """One of each set of kinds that the formulas do not tell apart."""
        used = sorted({node.index for formula in formulas for node in walk(formula) if isinstance(node, Feature)})
        if not used:
            return np.zeros(1, np.int64)
        return np.sort(np.unique(self.population.features[used], axis=1, return_index=True)[1])

    def values(self, formula: Expr, draw: Mapping[str, float], kinds: Ints) -> Floats:
        return np.broadcast_to(evaluate(formula, draw, {"target": self.population.features[:, kinds]}), len(kinds))

    def whose(self, formulas: list[Expr], kind: int) -> str:
        if not any(isinstance(node, Feature) for formula in formulas for node in walk(formula)):
            return ""
        return f"for {self.staged.roll.describe(int(self.population.first_row[kind]))}, "

    def some_draw(self, place: str, formulas: list[Expr], fault: Fault) -> None:
        kinds, varies = self.kinds(formulas), bool(names(*formulas))
        for number in range(DRAWS if varies else 1):
            rows = np.array([self.values(formula, self.draw(number), kinds) for formula in formulas]).T.tolist()
            faults = {int(kind): text for kind, row in zip(kinds, rows, strict=True) if (text := fault(*row))}
            if not faults:
                return
            kinds = np.array(list(faults)[:MOST_TRIED])
        fix = "No draw from the priors does better. Correct it, or them." if varies else "Correct it."
        report([f"{place}: {self.whose(formulas, kinds[0])}{faults[kinds[0]]}. {fix}"])

    def law(self, place: str, distribution: Distribution | None, fault: Callable[[Law], str | None]) -> None:
        if distribution is not None:
            self.some_draw(place, list(distribution.arguments), lambda *row: fault(Law(distribution.family, *row)))

    def sums_to_one(self, place: str, total: Expr) -> None:
        kinds, used = self.kinds([total]), sorted(names(total))
        for number in range(DRAWS_FOR_SUMS if used else 1):
            draw = self.draw(number)
            sums = self.values(total, draw, kinds)
            allowed = ROUNDING * max([1.0, *(abs(draw[name]) * ROUNDING for name in used)])
            for at in np.flatnonzero(np.isfinite(sums) & (np.abs(sums - 1) > allowed))[:1]:
                where = ", ".join(f"{name} = {draw[name]:.4g}" for name in used)
                report(
                    [
                        f"{place}: {self.whose([total], kinds[at])}the probabilities sum to {sums[at]:.7g}"
                        f"{f' where {where}' if used else ''}, and must sum to 1. Write one as what the others leave, "
                        'as in { mild = "1 - p", severe = "p" }.'
                    ]
                )
                return

    def shared_places(self) -> None:
        """Two individuals at one point get an infinite rate from a kernel such as `distance**-2`."""
        staged, roll, population = self.staged, self.staged.roll, self.population
        axes = [
            roll.roles[role] for role in ("x", "y", "longitude", "latitude") if roll.roles.get(role) in staged.read_as
        ]
        if not axes:
            return
        rows = np.flatnonzero(roll.sizes)
        points = [staged.group_of[rows], *(roll.table.numbers(axis)[rows] for axis in axes)]
        place = np.unique(points, axis=1, return_inverse=True)[1].ravel()
        rates = [rate for epochs in staged.model.transmission.rates for rate in epochs]
        key = "rate" if "rate" in staged.file.model else "probability"
        for crowded in np.flatnonzero(np.bincount(place, roll.sizes[rows]) > 1)[:MOST_PLACES]:
            first, *others = rows[place == crowded]
            pair = [int(first), int(others[0] if others else first)]
            source, target = population.kind_of[pair]
            found = [
                [population.evaluate(rate, self.draw(n), source, target[None]) for rate in rates] for n in range(5)
            ]
            if (~np.isfinite(found)).any(axis=1).all():
                report(
                    [
                        f"{' and '.join(map(roll.describe, pair))} are at the same place, where "
                        f"{staged.file.place('model', key)} is not finite. Move one of them, or use a kernel that is "
                        "finite at distance 0, such as `(1 + distance)**-power`."
                    ]
                )
                return
