"""The probability (density) of all entries and results, with the histories summed out by the forward algorithm.

Groups whose members have the same chains and rates form a cohort, and share their matrices. Those that also have the
same data are filtered once.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import NamedTuple

import numpy as np

from epinfer.arrays import Floats, Ints
from epinfer.engine.markov.motion import Motion, jointly, motion_of
from epinfer.engine.markov.phases import Member, Weights, member_of, phases_of
from epinfer.engine.markov.schedule import STEP, Individual, Round, Sights, individuals_of, schedule_of
from epinfer.model.outbreak import Model
from epinfer.model.unrolling import unrolled
from epinfer.observations.observations import Observations
from epinfer.spec.expression import Expr, evaluate, names

MOST_STATES, MOST_MEMBERS, MOST_SIDE_BY_SIDE = 2200, 30, 256
Value = Callable[[Expr], float]  # of a formula, for one individual


class Evaluated(NamedTuple):
    """One member at some values of the parameters."""

    chain: Weights
    positive: Floats  # by test and state
    shares: list[float]  # by stage, at the start
    background: list[float]  # by epoch


@dataclass(frozen=True)
class Cohort:
    members: list[Member]
    features: Floats  # by feature and member
    contacts: Floats  # by source and target
    rounds: list[Round]
    sights: list[Sights]  # by member
    copies: Ints  # by group: how many have its data

    @cached_property
    def own(self) -> Ints:
        """Each member's state, by joint state."""
        return np.indices([len(member.states) for member in self.members]).reshape(len(self.members), -1)

    @cached_property
    def stage(self) -> Ints:
        return np.array([member.stage[own] for member, own in zip(self.members, self.own, strict=True)])


@dataclass(frozen=True)
class Filter:
    model: Model
    observations: Observations
    cohorts: list[Cohort]

    def log_likelihood(self, values: Mapping[str, float]) -> float:
        @cache
        def evaluated(member: Member, features: tuple[float, ...]) -> Evaluated | None:
            value = cache(lambda formula: float(evaluate(formula, values, {"target": np.array(features)})))
            return self._evaluated(member, value) if self._is_allowed(value) else None

        total = 0.0
        for cohort in self.cohorts:
            found = map(evaluated, cohort.members, map(tuple, cohort.features.T.tolist()))
            if len(members := list(filter(None, found))) < len(cohort.members):
                return -math.inf
            total += self._of_cohort(cohort, values, members)
        return total if total > -math.inf else -math.inf

    def _of_cohort(self, cohort: Cohort, values: Mapping[str, float], members: Sequence[Evaluated]) -> float:
        model, chains = self.model, [member.chain for member in members]
        epochs = range(len(model.transmission.background))
        hazards = [self._hazards(cohort, values, members, epoch) for epoch in epochs]
        if not all(np.isfinite(rates).all() for rates in hazards):
            return -math.inf
        motions = [motion_of(cohort.own, chains, rates, model.discrete, model.has_index) for rates in hazards]
        factors = [
            sights.weights(member.positive).T[:, sights.pattern]
            for member, sights in zip(members, cohort.sights, strict=True)
        ]
        first = motions[0].since_ever() if model.has_index else self._start(members)[:, None]
        return float(cohort.copies @ _forward(first, motions, cohort.rounds, factors))

    def _evaluated(self, member: Member, value: Value) -> Evaluated:
        stages, tests = self.model.progression.stages, self.observations.tests
        positive = np.array([[value(chance) for chance in test.positive] for test in tests]).reshape(-1, len(stages))
        return Evaluated(
            member.weights(value),
            positive[:, member.stage],
            [value(stage.initial_share) for stage in stages[:-1]],
            [value(formula) for formula in self.model.transmission.background],
        )

    def _is_allowed(self, value: Value) -> bool:
        stages, seen = self.model.progression.stages, self.observations
        shares = [value(stage.initial_share) for stage in stages]
        chances = [value(chance) for stage in stages for _, chance in stage.next]
        chances += [value(entries.share) for entries in seen.entries]
        chances += [value(chance) for test in seen.tests for chance in test.positive]
        arguments = [value(part) for stage in stages if stage.period for part in stage.period.arguments]
        rates = [value(stage.period.b) for stage in stages if stage.period]
        return (
            all(0 <= chance <= 1 for chance in [*chances, *shares])
            and sum(shares) <= 1 + 1e-12
            and all(0 <= argument < math.inf for argument in arguments)
            and all(rate > 0 for rate in rates)
        )

    def _hazards(self, cohort: Cohort, values: Mapping[str, float], members: Sequence[Evaluated], epoch: int) -> Floats:
        """By member and joint state. All are NaN if some rate is negative."""
        progression, transmission, size = self.model.progression, self.model.transmission, len(cohort.members)
        sides = {"source": cohort.features[:, :, None], "target": cohort.features[:, None, :]}
        rates = np.zeros((size, size, len(progression.stages)))
        for stage, formulas in zip(progression.infectious, transmission.rates, strict=True):
            rates[:, :, stage] = evaluate(formulas[epoch], {**values, "contact": cohort.contacts}, sides)
        rates[np.arange(size), np.arange(size)] = 0.0
        background = np.array([member.background[epoch] for member in members])
        if not (rates.min() >= 0 and background.min() >= 0):
            return np.full(cohort.own.shape, np.nan)
        hazards = background[:, None] + sum(row[:, stage] for row, stage in zip(rates, cohort.stage, strict=True))
        return np.where(cohort.stage == progression.susceptible, hazards, 0.0)

    def _start(self, members: Sequence[Evaluated]) -> Floats:
        """The weights at `observed_from`. Each member in turn takes its fair chance of the counts that are left."""
        stages = self.model.progression.stages[:-1]
        counted = any(stage.initial_count for stage in stages)
        by_left = {tuple(stage.initial_count for stage in stages): np.ones(1)}
        for at, member in enumerate(members):
            following: dict[tuple[int, ...], Floats] = {}
            for left, weights in by_left.items():
                shares = [count / (len(members) - at) for count in left] if counted else member.shares
                options = [(left, max(1 - sum(shares), 0.0) * np.eye(len(member.chain.exits))[0])]
                for stage in np.flatnonzero(shares):
                    fewer = tuple(count - (counted and other == stage) for other, count in enumerate(left))
                    options.append((fewer, shares[stage] * member.chain.begun[stage]))
                for key, chances in options:
                    following[key] = following.get(key, 0.0) + np.outer(weights, chances).ravel()
            by_left = following
        return by_left[(0,) * len(stages)]


def _forward(first: Floats, motions: Sequence[Motion], rounds: Sequence[Round], factors: Sequence[Floats]) -> Floats:
    """The log likelihood of each group. Each member has factors by state, round and group."""
    weights = np.repeat(first, factors[0].shape[2], axis=1)
    logs = np.zeros(weights.shape[1])
    for at, (epoch, waits, steps) in enumerate(rounds):
        weights = motions[epoch].after(weights, waits)
        if steps.any():
            weights = np.where(steps, motions[epoch].stepped(weights), weights)
        weights = weights * jointly([factor[:, at] for factor in factors])
        totals = weights.sum(axis=0)
        if not (totals > 0).all():
            return np.full(len(logs), -np.inf)
        weights /= totals
        logs += np.log(totals)
    return logs


def exact_filter(model: Model, observations: Observations) -> Filter | None:
    """None unless the stages are Markov and every group has few enough joint states. Beside the parameters, it is
    given the value of each walk in each stretch, under the walk's `names`."""
    population, stages = model.population, model.progression.stages
    phases = [found for stage in stages if (found := phases_of(stage.period, model.discrete))]
    if len(phases) < len(stages) or not _is_markov(model, observations) or not _is_steady(model, observations):
        return None
    model = unrolled(model)
    if np.bincount(population.group, population.counts).max() > MOST_MEMBERS:
        return None
    individuals = individuals_of(model, observations)
    member = cache(partial(member_of, model, phases, observations.entries))
    alike: dict[object, Counter[tuple[Individual, ...]]] = defaultdict(Counter)
    examples = {}
    for first, last in zip(population.group_starts, population.group_starts[1:], strict=False):
        own = np.repeat(np.arange(first, last), population.counts[first:last]).tolist()
        kinds = np.array(sorted(own, key=lambda kind: (population.features[:, kind].tobytes(), individuals[kind])))
        group = tuple(individuals[kind] for kind in kinds)
        members = [member(individual.known) for individual in group]
        if math.prod(len(one.states) for one in members) > MOST_STATES or not _has_plain_times(model, group):
            return None
        features, contacts = population.features[:, kinds], population.contacts.weight(kinds[:, None], kinds)
        key = (features.tobytes(), contacts.tobytes(), tuple(individual.known for individual in group))
        examples[key] = members, features, contacts
        alike[key][group] += 1
    cohorts = []
    for key, (members, features, contacts) in examples.items():
        distinct = list(alike[key])
        for at in range(0, len(distinct), MOST_SIDE_BY_SIDE):
            groups = distinct[at : at + MOST_SIDE_BY_SIDE]
            rounds, sights = schedule_of(model, len(observations.tests), members, groups)
            copies = np.array([alike[key][group] for group in groups])
            cohorts.append(Cohort(members, features, contacts, rounds, sights, copies))
    return Filter(model, observations, cohorts)


def _is_markov(model: Model, observations: Observations) -> bool:
    """A stretch with no beginning or no end is summed only for outbreaks that cannot come back to an earlier state."""
    progression = model.progression
    if any(stage.profile for stage in progression.stages):
        return False
    if model.end < math.inf and any(entries.delay for entries in observations.entries):
        return False
    return math.isfinite(model.end - model.start) or not (progression.reinfects or progression.relapsing.any())


def _is_steady(model: Model, observations: Observations) -> bool:
    """Whether each individual is always present and the same, with no effect, and only the rates change with time."""
    population, stages = model.population, model.progression.stages
    formulas = [chance for stage in stages for _, chance in stage.next] + [stage.initial_share for stage in stages]
    formulas += [part for stage in stages if stage.period for part in stage.period.arguments]
    formulas += [entries.share for entries in observations.entries]
    formulas += [chance for tests in observations.tests for chance in tests.positive]
    reads_calendar = not names(*formulas).isdisjoint(model.transmission.calendar.values)
    return not (model.effects or len(population.segments.owner) or len(population.dated.source) or reads_calendar)


def _has_plain_times(model: Model, group: Sequence[Individual]) -> bool:
    """Whether no two exact entries are at one time, and an index case is tied down by a record with both bounds."""
    exact = [sight.time for individual in group for sight in individual.sights if sight.order == STEP]
    return len(set(exact)) == len(exact) and (not model.has_index or any(one.is_dated for one in group))
