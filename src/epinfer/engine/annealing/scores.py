"""The random walks, and the levels of effects that span groups, as further dimensions of the importance sampler.

Each step or level is held as a *score*: the standard Normal value with its quantile in its law. Beforehand the scores
are independent of the parameters, so a spread near zero makes no funnel. Any other level touches one group at most, and
is left to annealing.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from epinfer.arrays import Bools, Floats, Ints
from epinfer.engine.effects.design import in_order
from epinfer.engine.histories.chain import Target
from epinfer.model.effects import Walk
from epinfer.model.outbreak import Model
from epinfer.spec.batches import Laws
from epinfer.spec.families import Family, Law
from epinfer.spec.parameters import Parameters

STANDARD = Law(Family.NORMAL, 0.0, 1.0)
WIDEST = 8.0  # a score beyond this has a quantile that rounds to 1


@dataclass(frozen=True)
class Scores:
    """A *point* has the free parameters on the scale without limits, and then the scores. Values are as in
    `Chain.effects`."""

    model: Model
    starts: Ints  # by law, and one more: where its values begin
    is_scored: Bools  # by value

    @classmethod
    def of(cls, target: Target) -> "Scores":
        design = target.compiled.design.effects
        shared = design.levels[design.group_starts[-2] :]
        is_scored = design.law_of < design.walks
        is_scored[shared] = np.diff(design.member_starts)[shared] > 0
        return cls(target.model, design.starts, is_scored)

    @cached_property
    def parameters(self) -> Parameters:
        """With a prior for each dimension of a point."""
        scores = {f"score {at}": STANDARD for at in np.flatnonzero(self.is_scored)}
        return Parameters(self.model.parameters.free | scores, {})

    def point_of(self, theta: Floats) -> Floats:
        """From the free parameters, followed by the values."""
        parameters, count = self.model.parameters, len(self.model.parameters.free)
        values, quantiles = theta[count:], np.zeros(len(self.is_scored))
        for law, own, is_walk in self._laws(theta[:count]):
            draws = np.diff(values[own], prepend=0.0) if is_walk else values[own]
            quantiles[own] = Laws.of(law).cdf(draws)[0]
        scores = special.ndtri(quantiles[self.is_scored]).clip(-WIDEST, WIDEST)
        return np.append(parameters.unconstrain(theta[:count]), scores)

    def values_at(self, point: Floats, rng: np.random.Generator) -> Floats:
        """Those with no score are drawn from their laws. All are NaN if some law is not allowed."""
        parameters, count = self.model.parameters, len(self.model.parameters.free)
        values, scores = np.zeros((2, len(self.is_scored)))
        scores[self.is_scored] = point[count:]
        for law, own, is_walk in self._laws(parameters.constrain(point[:count])):
            if law.fault:
                return np.full(len(values), np.nan)
            draws, is_scored = law.draw(rng, own.stop - own.start), self.is_scored[own]
            draws[is_scored] = _with_scores(law, scores[own][is_scored])
            values[own] = np.cumsum(draws) if is_walk else draws
        return values

    def _laws(self, theta: Floats) -> Iterator[tuple[Law, slice, bool]]:
        """Each at these parameters, with the place of its values, and whether it is a walk's."""
        named = dict(zip(self.model.parameters.free, theta.tolist(), strict=True))
        for one, first, stop in zip(in_order(self.model), self.starts[:-1], self.starts[1:], strict=True):
            yield one.law.at(named), slice(first, stop), isinstance(one, Walk)


def _with_scores(law: Law, scores: Floats) -> Floats:
    if law.family == Family.NORMAL:
        return law.constrain(scores)
    order, values = np.argsort(scores), np.empty(len(scores))
    values[order] = Laws.of(law).quantile(special.ndtr(scores[order]), special.ndtr(-scores[order]))[0]
    return values
