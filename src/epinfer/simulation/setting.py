"""A process over the time that is simulated, laid out for the compiled simulator."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from epinfer._jit.formulas import compile_formulas, pad, padded
from epinfer.arrays import Floats, Ints
from epinfer.model.channels import Rates
from epinfer.model.effects import Drawn, Effect
from epinfer.model.outbreak import Model
from epinfer.model.terms import separate
from epinfer.model.timetable import Segments
from epinfer.simulation import state as s
from epinfer.simulation.effects import with_effects
from epinfer.simulation.process import Process
from epinfer.simulation.state import Links, Mixing, Pieces, Stages
from epinfer.spec.distributions import Distribution
from epinfer.spec.expression import (
    ZERO,
    Expr,
    Feature,
    call,
    evaluate,
    factors,
    rewrite,
    simplify,
    substitute,
)
from epinfer.spec.families import Family, Law


class Channels(NamedTuple):
    """The rates in the epochs that are simulated."""

    edges: Floats  # the ends are infinite
    of_pairs: list[Expr]  # the kernels of pairs, without their factors of the target
    of_targets: list[Expr]  # those factors, and then the kernels of the background
    weights: list[Expr]  # the distinct ones
    weight_of: Ints  # by epoch, stage or OUTSIDE, and kernel
    doubtful: bool  # whether a kernel may be negative


@dataclass(frozen=True)
class Setting:
    process: Process
    since: float
    end: float
    chosen: Mapping[str, float] | None  # as in Futures

    @cached_property
    def model(self) -> Model:
        """Its walks reach the end, if there is one."""
        model = self.process.model
        walks = tuple(walk.through(self.end) if self.end < np.inf else walk for walk in model.transmission.walks)
        return replace(model, start=self.since, end=self.end, transmission=replace(model.transmission, walks=walks))

    @cached_property
    def personal(self) -> list[Effect]:
        return [effect for effect in self.model.effects if effect.personal]

    @cached_property
    def channels(self) -> Channels:
        model, infectious = self.model, self.model.progression.infectious
        pinned = {name: Law(Family.FIXED, value, 0.0) for name, value in (self.chosen or {}).items()}
        rates = Rates.of(replace(model, parameters=replace(model.parameters, priors=model.parameters.priors | pinned)))
        first = min(int(np.searchsorted(rates.edges, self.since, "right")), len(rates.edges) - 1) - 1
        stop = max(int(np.searchsorted(rates.edges, self.end)), first + 1)
        pairs, places = len(rates.pair.kernels), dict[Expr, int]({ZERO: 0})
        shape = stop - first, len(model.progression.stages) + 1, pairs + len(rates.background.kernels)
        weight_of = np.zeros(shape, np.int64)
        for epoch, table in enumerate(weight_of, first):
            for row, stage in enumerate(infectious, epoch * len(infectious)):
                table[stage, :pairs] = [places.setdefault(weight, len(places)) for weight in rates.pair.weights[row]]
            table[-1, pairs:] = [places.setdefault(weight, len(places)) for weight in rates.background.weights[epoch]]
        used = np.asarray(weight_of.any(axis=(0, 1)))
        parts = [separate(kernel) for kernel, wanted in zip(rates.pair.kernels, used, strict=False) if wanted]
        outside = [kernel for kernel, wanted in zip(rates.background.kernels, used[pairs:], strict=True) if wanted]
        return Channels(
            edges=np.concatenate([[-np.inf], rates.edges[first + 1 : stop], [np.inf]]),
            of_pairs=[simplify(call("gate", _as_source(of_source), of_pair)) for of_pair, of_source, _ in parts],
            of_targets=[*(of_target for _, _, of_target in parts), *outside],
            weights=list(places),
            weight_of=np.ascontiguousarray(weight_of[..., used]),
            doubtful=bool(rates.pair.doubts or rates.background.doubts),
        )

    @cached_property
    def _segments(self) -> Segments:
        """Those of the pieces."""
        owner, low, high, features = self.process.variants.segments
        features = features if len(features) else np.zeros((1, len(owner)))
        if not len(self.model.population.segments.owner):
            return Segments(owner, low, high, features)
        low, high = np.maximum(low, self.since), np.minimum(high, self.end)
        kept = low < high
        return Segments(owner[kept], low[kept], high[kept], features[:, kept])

    @cached_property
    def _links(self) -> Links:
        population = self.model.population
        if len(population.dated.source):
            source, target, low, high, weight = population.dated
        else:
            source, target, weight = population.contacts.sources, population.contacts.ends, population.contacts.weights
            low, high = np.full(len(source), -np.inf), np.full(len(source), np.inf)
        low, high = np.maximum(low, self.since), np.minimum(high, self.end)
        kept = low < high
        starts = np.searchsorted(source[kept], np.arange(len(population.counts) + 1))
        return Links(starts, target[kept].astype(np.int64), low[kept], high[kept], weight[kept])

    @cached_property
    def _shared(self) -> Mixing:
        """What no draw changes. The rest is empty."""
        process, population, segments = self.process, self.model.population, self._segments
        kernels, empty = self.channels.of_pairs, np.zeros(0)
        steady = not len(population.segments.owner)
        starts = np.searchsorted(segments.owner, np.arange(len(population.counts) + 1))
        dense = any(ZERO not in factors(simplify(substitute(kernel, {"contact": ZERO}))) for kernel in kernels)
        unforeseen = self.model.effects or process.changes_from < np.inf
        return Mixing(
            code=compile_formulas(kernels, self.model.unknowns),
            kind_of=population.kind_of,
            counts=population.counts.astype(np.float64),
            group_starts=population.group_starts,
            members=process.members,
            pieces=Pieces(starts, segments.owner, segments.low, segments.high),
            links=self._links,
            steady=steady,
            dense=dense,
            lasting=steady and dense and not len(population.dated.source),
            personal=np.array([effect.feature for effect in self.personal], np.int64),
            checks_rates=self.chosen is not None or bool(self.channels.doubtful and unforeseen),
            weights_at_fault=False,
            features=np.ascontiguousarray(segments.features.T),
            everyone=pad(segments.features),
            **dict.fromkeys(
                ("theta", "factors", "most", "source", "contact", "rows", "totals", "peaks", "bounds"), empty
            ),
        )

    def mixing(self, values: Mapping[str, float], effects: Mapping[str, Drawn]) -> tuple[Mixing, Floats]:
        """For one draw, whose effects have been completed. Also its weights, by epoch, stage or OUTSIDE, and kernel."""
        shared, channels, terms = self._shared, self.channels, dict(values)
        for walk in self.model.transmission.walks:
            terms |= zip(walk.names, effects[walk.name].value[1:].tolist(), strict=True)
        weights = np.array([evaluate(weight, terms) for weight in channels.weights])
        at_fault = not ((weights >= 0) & (weights < np.inf)).all()
        weights = weights[channels.weight_of]
        features = with_effects(self._segments.features, self.model, effects)
        if features is not self._segments.features:
            shared = shared._replace(features=np.ascontiguousarray(features.T), everyone=pad(features))
        kernels, pieces = len(channels.of_targets), features.shape[1]
        of_targets = np.empty((kernels, pieces))
        for row, formula in zip(of_targets, channels.of_targets, strict=True):
            row[:] = evaluate(formula, terms, {"target": features})
        mixing = shared._replace(
            checks_rates=shared.checks_rates or at_fault,
            weights_at_fault=at_fault,
            theta=np.array([terms[name] for name in self.model.unknowns] or [0.0], np.float64),
            factors=of_targets,
            most=weights.max(axis=0),
            source=np.zeros(len(features)),
            contact=np.zeros(padded(pieces)),
            rows=np.ones((kernels, padded(pieces))),
            totals=np.zeros(kernels),
            peaks=np.zeros(kernels),
            bounds=np.zeros(len(shared.counts)),
        )
        return mixing, weights

    def stages(self, values: Mapping[str, float]) -> Stages:
        process, stages = self.process, self.model.progression.stages
        terms, features = process.variants.terms(values), {"target": process.variants.features}
        shape = len(stages), process.variants.features.shape[1]
        periods, profiles, delays = (np.full((*shape, 4), float(s.NO_LAW)) for _ in range(3))
        shares, branches = np.zeros(shape), np.zeros((*shape, len(stages)))
        effects = np.zeros((len(self.personal), 4))

        def put(laws: Floats, law: Distribution | None) -> None:
            if law is not None:
                laws[..., 0] = law.family
                for at, argument in enumerate(law.arguments):
                    laws[..., at + 1] = evaluate(argument, terms, features)

        for at, (stage, lengths) in enumerate(zip(stages, process.periods, strict=True)):
            if lengths is not None:
                periods[at, :, 0] = s.AS_SEEN
                put(periods[at], lengths.law)
            put(profiles[at], stage.profile)
            for following, chance in stage.next:
                branches[at, :, following] += evaluate(chance, terms, features)
        for at, (share, delay) in process.reporting.items():
            shares[at] = evaluate(share, terms, features)
            put(delays[at], delay)
        for law, effect in zip(effects, self.personal, strict=True):
            put(law, effect.law)
        branches = np.cumsum(branches, axis=2)
        return Stages(periods, profiles, delays, shares, branches / np.maximum(branches[..., -1:], 1e-300), effects)


def _as_source(formula: Expr) -> Expr:
    return rewrite(formula, lambda node: Feature("source", node.index) if isinstance(node, Feature) else None)
