"""Whether the values that a user sets for a simulation make a model."""

from collections.abc import Mapping

import numpy as np

from epinfer.arrays import Floats
from epinfer.errors import InputError
from epinfer.simulation.profiles import laws_of
from epinfer.simulation.variants import Variants
from epinfer.spec.distributions import Distribution, period_fault
from epinfer.spec.expression import ZERO, Expr, combine, evaluate
from epinfer.spec.families import Family, Law
from epinfer.studies.cases.staged.model import StagedModel


def check_values(staged: StagedModel, values: Mapping[str, float]) -> None:
    """That the laws are laws, and the probabilities probabilities, for everyone at all times. The simulator
    checks the rates."""
    model = staged.model
    stages, names = model.progression.stages, model.progression.names

    def refuse(section: str, key: str, fault: str) -> None:
        raise InputError(f"{staged.file.place(section, key)}: {fault}. Change the values that were set.")

    def every_value(formula: Expr) -> Floats:
        variants = Variants.of(model, [formula])
        return np.atleast_1d(evaluate(formula, variants.terms(values), {"target": variants.features}))

    def check_chance(section: str, key: str, formula: Expr, what: str = "a probability") -> None:
        chances = every_value(formula)
        for chance in chances[~((chances >= -1e-12) & (chances <= 1 + 1e-9))][:1]:
            refuse(section, key, f"{what} is {chance:g}, and must be from 0 to 1")

    def check_law(section: str, key: str, law: Distribution | None) -> None:
        if law is None:
            return
        variants = Variants.of(model, law.arguments)
        laws = laws_of(law, variants.terms(values), variants.features)
        for arguments in np.unique(np.hstack([laws.a, laws.b, laws.shift]), axis=0).tolist():
            own = Law(law.family, *arguments)
            if fault := period_fault(own):
                refuse(section, key, fault)
            if model.discrete and (own.support[0] % 1 or not (own.whole or own.family == Family.FIXED)):
                refuse(section, key, "in discrete time it must be in whole days")

    if staged.awaiting_removal and staged.removal_delay is None:
        fix = 'Add one such as removal_delay = "Fixed(2)".'
        raise InputError(
            f"{staged.file.place('model', 'removal_delay')}: a simulation needs the law of this wait. {fix}"
        )
    check_law("model", "removal_delay", staged.removal_delay)
    for stage in stages:
        section = f"stages.{stage.name}"
        check_law(section, "period", stage.period)
        check_law(section, "profile", stage.profile)
        check_chance(section, "initial_share", stage.initial_share)
        for _, chance in stage.next:
            check_chance(section, "next", chance)
        total = every_value(combine("+", [chance for _, chance in stage.next] or [ZERO]))
        if stage.next and (np.abs(total - 1) > 1e-6).any():
            refuse(section, "next", "the probabilities do not sum to 1")
    shared = [stage for stage in stages if stage.initial_share != ZERO]
    if shared:
        total_share = combine("+", [stage.initial_share for stage in shared])
        check_chance(f"stages.{shared[-1].name}", "initial_share", total_share, "the sum of the shares")
    for seen in staged.observations.entries:
        check_chance(f"seen.{names[seen.stage]}", "share", seen.share)
        check_law(f"seen.{names[seen.stage]}", "delay", seen.delay)
    for tests in staged.observations.tests:
        check_chance(f"tests.{tests.name}", "otherwise", tests.positive[-1])
        for chance in tests.positive:
            check_chance(f"tests.{tests.name}", "positive", chance)
