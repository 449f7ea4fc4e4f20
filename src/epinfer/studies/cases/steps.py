"""The shorthand with each step of its random walks as one more parameter, which every route to the evidence can take.

A step is `location + scale * z`, where z has a law with no parameter. So a spread near zero makes no funnel.
"""

from dataclasses import dataclass, replace
from functools import cached_property

from epinfer.errors import InputError
from epinfer.model.calendar import Calendar
from epinfer.model.effects import Walk
from epinfer.model.unrolling import Unrolling
from epinfer.spec.expression import ONE, ZERO, Expr, Name, Number, call, combine, names, simplify
from epinfer.spec.families import Family, Law
from epinfer.spec.parameters import Parameters
from epinfer.studies.cases.model import CaseModel
from epinfer.studies.cases.shorthand import outbreak_of


def standard_form(walk: Walk) -> tuple[Expr, Expr, Law]:
    """The location and scale of its steps, and the law of z."""
    a, b, shift = walk.law.arguments
    if walk.law.family == Family.NORMAL:
        return call("+", shift, a), b, Law(Family.NORMAL, 0.0, 1.0)
    if walk.law.family == Family.UNIFORM:
        return call("+", shift, a), call("-", b, a), Law(Family.UNIFORM, 0.0, 1.0)
    if walk.law.family == Family.GAMMA and isinstance(a, Number):
        return shift, call("/", ONE, b), Law(Family.GAMMA, a.value, 1.0)
    if not names(a, b):
        return shift, ONE, replace(walk.law, shift=ZERO).at({})
    raise InputError(
        f"the evidence of the shorthand cannot average over a walk whose steps have a parameter in their shape, as "
        f"those of `{walk.name}` do. Give it a Normal law, or write the model with [stages]."
    )


@dataclass(frozen=True)
class Steps:
    whole: CaseModel

    @cached_property
    def _written(self) -> tuple[Parameters, Unrolling]:
        priors, values = dict(self.whole.parameters.priors), dict[str, Expr]()
        for walk in self.whole.walks:
            location, scale, law = standard_form(walk)
            steps = [f"step {stretch} of {walk.name}" for stretch in range(1, walk.stretches)]
            priors |= dict.fromkeys(steps, law)
            for count, name in enumerate(walk.names, 1):
                total = combine("+", [Name(step) for step in steps[:count]])
                values[name] = call("+", call("*", Number(float(count)), location), call("*", scale, total))
        parameters = Parameters(priors, {})
        values = {name: simplify(parameters.pin(value)) for name, value in values.items()}
        return parameters, Unrolling.of(outbreak_of(self.whole)).giving(values)

    def as_parameters(self, model: CaseModel) -> CaseModel:
        """`model` is the whole one, or the same on an earlier day. All get the same parameters and epochs."""
        parameters, unrolling = self._written
        return replace(
            model,
            parameters=parameters,
            edges=unrolling.edges,
            rate=unrolling.by_epoch(model.rate),
            reduced=unrolling.by_epoch(model.reduced),
            background=unrolling.by_epoch(model.background),
            calendar=Calendar(),
            walks=(),
        )
