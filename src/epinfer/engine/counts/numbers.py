"""The probabilities, rates and laws of a model of counts, for a batch of draws of the parameters at once."""

from collections.abc import Mapping
from functools import cache, cached_property
from itertools import pairwise

import numpy as np

from epinfer._jit import laws
from epinfer.arrays import Bools, Floats
from epinfer.engine.counts.network import Form, Layout, Route, form_of, phases_of
from epinfer.engine.counts.state import Numbers
from epinfer.model.progression import Stage
from epinfer.observations.counts import Counted
from epinfer.spec.batches import Laws
from epinfer.spec.distributions import Distribution
from epinfer.spec.expression import ONE, Expr, Number, evaluate, simplify
from epinfer.spec.families import Family

NEGLIGIBLE = 1e-12  # the share of a period's law that the oldest compartment may stand for
SLACK = 1e-12  # by which rounding may take a probability out of its range


class Batch:
    """`step` is the length of a step, or 0 if time goes from event to event. No age can exceed `most_steps`."""

    def __init__(
        self, counted: Counted, values: Mapping[str, Floats], draws: int, step: float, most_steps: int
    ) -> None:
        self.counted, self.model, self.step, self.most_steps = counted, counted.model, step, most_steps
        self.values, self.shape = values, (draws, len(counted.model.population.counts))
        self.is_valid: Bools = np.ones(draws, np.bool_)
        self.laws = cache(self._laws)

    def by_kind(self, formula: Expr) -> Floats:
        values = {name: own[:, None] for name, own in self.values.items()}
        return np.broadcast_to(evaluate(formula, values, {"target": self.model.population.features}), self.shape)

    def by_pair(self, formula: Expr) -> Floats:
        values, features = (
            {name: own[:, None, None] for name, own in self.values.items()},
            self.model.population.features,
        )
        found = evaluate(formula, values, {"source": features[:, :, None], "target": features})
        return np.broadcast_to(found, (*self.shape, self.shape[1]))

    def require(self, holds: Bools) -> None:
        self.is_valid &= holds.reshape(self.shape[0], -1).all(axis=1)

    def probability(self, formula: Expr) -> Floats:
        found = self.by_kind(formula)
        self.require((found >= -SLACK) & (found <= 1 + SLACK))
        return np.clip(found, 0, 1)

    def _laws(self, distribution: Distribution) -> Laws:
        """By draw and kind, as one index."""
        found = Laws(distribution.family, *(self.by_kind(part).reshape(-1, 1) for part in distribution.arguments))
        lowest = found.shift + found.a * (found.family in (Family.FIXED, Family.DISCRETE_UNIFORM))
        self.require(found.are_periods & ((lowest % 1 == 0) | (not self.model.discrete))[:, 0])
        return found

    def _survival(self, distribution: Distribution, ages: int | None) -> Floats:
        """By draw, kind and k: the probability of lasting over k steps, up to k = `ages`, or as far as matters."""
        own, count = self.laws(distribution), ages or min(32, self.most_steps + 1)
        while True:
            times = np.arange(count + 1.0) if self.model.discrete else np.append(-1, np.arange(count) + 1.5) * self.step
            survival: Floats = (1 - own.cdf(times[None])).reshape(*self.shape, -1)
            matters = np.asarray((survival[self.is_valid] > NEGLIGIBLE).any(axis=(0, 1)))
            if ages or not matters[-1] or count > self.most_steps:
                return survival if ages else survival[..., : max(int(matters[:-1].sum()), 1) + 1]
            count = min(4 * count, self.most_steps + 1)

    def _size(self, stage: Stage) -> int:
        form, period = form_of(stage, self.model.discrete, bool(self.step)), stage.period
        if form != Form.AGES:
            return phases_of(stage) if form == Form.PHASES else 1
        ages = self._survival(stage.profile, None).shape[2] + 1 if stage.profile else 1
        if period is None:
            return ages
        shift = simplify(period.shift)
        if (
            self.model.discrete
            and period.family == Family.NEGATIVE_BINOMIAL
            and period.b == ONE
            and isinstance(shift, Number)
        ):
            return max(ages, min(int(shift.value), self.most_steps + 1))
        return int(self._survival(period, None).shape[2]) - 1

    @cached_property
    def sizes(self) -> tuple[int, ...]:
        return tuple(map(self._size, self.model.progression.stages))

    def _leaving(self, stage: Stage, form: Form, size: int) -> tuple[Floats, Floats]:
        """The probability of a period of 0, and by age the chance or rate of leaving."""
        never = np.zeros(self.shape)
        if stage.period is None or form == Form.TIMED:
            return never, np.ones((*self.shape, size))
        if form == Form.PHASES:
            rate = self.laws(stage.period).b.reshape(*self.shape, 1) * np.ones(size)
            return never, np.minimum(rate * self.step, 1) if self.step else rate
        survival = self._survival(stage.period, size)
        hazard = np.where(survival[..., :-1] > 1e-15, 1 - survival[..., 1:] / survival[..., :-1], 1.0)
        return 1 - survival[..., 0], np.clip(hazard, 0, 1)

    def numbers(self, layout: Layout) -> Numbers:
        model, (draws, kinds), stages = self.model, self.shape, self.model.progression.stages
        skips, leaving = zip(*map(self._leaving, stages, layout.forms, layout.sizes), strict=True)
        branch = {(at, other): self.probability(chance) for at, one in enumerate(stages) for other, chance in one.next}
        shares = [self.probability(stage.initial_share) for stage in stages]
        self.require(np.sum(shares, axis=0) <= 1 + SLACK)

        def way(through: tuple[int, ...]) -> Floats:
            chance = 1 - skips[through[-1]] if through else np.ones(self.shape)
            for pair in pairwise(through):
                chance = chance * skips[pair[0]] * branch[pair]
            return np.asarray(chance)

        def running(route: Route) -> Floats:
            chance = way(route.through) * (branch.get((route.stage, route.through[0]), 1.0) if route.through else 1.0)
            return np.asarray(chance[..., None] * leaving[route.stage][..., route.ages])

        def opening(route: Route) -> Floats:
            return way(route.through) * (shares[route.through[0]] if route.stage == len(stages) - 1 else 1.0)

        loads = np.ones((draws, layout.size))
        for at, stage in enumerate(stages):
            if stage.profile:
                below = self.laws(stage.profile).cdf(np.arange(-1.0, layout.sizes[at])[None])
                loads[:, layout.rows(at)] = np.diff(below).reshape(draws, kinds, -1)
        timed = [stage.period for stage, form in zip(stages, layout.forms, strict=True) if form == Form.TIMED]
        for period in filter(None, timed):
            self.laws(period)
        return Numbers(
            is_valid=self.is_valid,
            theta=_joined(draws, [self.values[name] for name in model.parameters.free]),
            initial=self._initial(layout),
            opening=_joined(draws, list(map(opening, layout.opening_routes))),
            flows=_joined(draws, list(map(running, layout.routes))),
            loads=loads,
            mixing=self._mixing(layout),
            laws=self._packed(list(filter(None, timed)), kinds),
            walk_laws=self._packed([walk.law for walk in model.transmission.walks], 1),
            aged_starts=np.zeros(0, np.int64),
            aged=np.zeros((0, 3)),
        )

    def _initial(self, layout: Layout) -> Floats:
        initial, rest = np.zeros((self.shape[0], layout.size)), self.model.population.counts + np.zeros(self.shape)
        for stage in layout.counted_in:
            count = self.by_kind(self.counted.initial_counts[stage])
            self.require((count >= 0) & (np.abs(count - np.round(count)) < 1e-9))
            initial[:, layout.waiting_rows(stage)] = np.round(count)
            rest -= np.round(count)
        self.require(rest >= 0)
        initial[:, layout.rows(self.model.progression.susceptible)[:, 0]] = rest
        return initial

    def _mixing(self, layout: Layout) -> Floats:
        """A kind with one member does not meet itself, whatever its kernel is there."""
        pair, background = layout.rates.pair, layout.rates.background
        is_pair = ~np.diag(self.model.population.counts <= 1)
        kernels = [np.where(is_pair, self.by_pair(kernel), 0.0) for kernel in pair.kernels]
        kernels += map(self.by_pair, background.kernels)
        for kernel in kernels:
            self.require((kernel >= 0) & (kernel < np.inf))
        return _joined(self.shape[0], kernels)

    def _packed(self, distributions: list[Distribution], kinds: int) -> Floats:
        packed = np.zeros((self.shape[0], len(distributions), kinds, laws.LAW_SIZE))
        for at, distribution in enumerate(distributions):
            packed[:, at, :, laws.FAMILY] = distribution.family
            for place, argument in enumerate(distribution.arguments, laws.A):
                packed[:, at, :, place] = self.by_kind(argument)[:, :kinds]
        return packed.reshape(self.shape[0], -1, laws.LAW_SIZE)


def _joined(draws: int, parts: list[Floats]) -> Floats:
    return np.ascontiguousarray(np.hstack([np.zeros((draws, 0)), *(part.reshape(draws, -1) for part in parts)]))
