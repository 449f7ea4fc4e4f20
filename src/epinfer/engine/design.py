"""From a model to its compiled form, and what each parameter touches there."""

import math
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np

from epinfer._jit import laws
from epinfer._jit.formulas import compile_formulas, pad
from epinfer._jit.vector_math import LANES
from epinfer.arrays import Bools, Floats
from epinfer.engine.geometry import keep_geometry
from epinfer.engine.state import Code, Design
from epinfer.model.locality import FALLS, boxes_of, trend
from epinfer.model.terms import Terms, find_scales, is_factor, is_symmetric, separate, split
from epinfer.spec.distributions import Distribution
from epinfer.spec.expression import ONE, ZERO, Expr, Feature, combine, names, walk
from epinfer.spec.families import Family, Law
from epinfer.studies.cases.model import CaseModel


@dataclass(frozen=True)
class Structure:
    """Masks over the free parameters, and which of them have special moves."""

    in_kernel: Bools
    in_pool: Bools  # in the sums over the pool, from which the factors of the source are taken out
    in_period: Bools
    in_doubt: Bools
    in_unseen_period: Bools  # of a law, not in whole numbers, from which some lengths are inferred
    in_fixed_period: Bools
    scales: dict[int, Bools]  # factors of channels, no two of the same channel, each with its channels
    conjugate_scale: int
    conjugate_rate: int

    @property
    def leapers(self) -> Bools:
        """The parameters that are costly to change, and are not tied to the unseen periods."""
        return self.in_kernel & ~self.in_period


def compile_model(model: CaseModel) -> tuple[Design, Structure]:
    stages = [model.rate, model.reduced] if "notified" in model.lines.roles else [model.rate]
    rate = split([formula for epoch in zip(*stages, strict=True) for formula in epoch], model.ranges)
    background, weights = split(model.background, model.ranges), list[Expr]()
    for epoch, outside in enumerate(background.weights):
        weights += [*chain(*rate.weights[epoch * len(stages) : (epoch + 1) * len(stages)]), *outside]
    return _design(model, rate, background, weights), _structure(model, rate, background, weights)


def _design(model: CaseModel, rate: Terms, background: Terms, weights: list[Expr]) -> Design:
    roster, population, lines, free = model.roster, model.population, model.lines, list(model.parameters.free)
    doubt = combine("min", [*rate.doubts, *background.doubts] or [ZERO])
    numbers = [*weights, model.after_notification, *model.latent.arguments, *model.period.arguments]
    of_pair, of_source, of_target = ([separate(kernel)[part] for kernel in rate.kernels] for part in range(3))
    of_pair, geometry = keep_geometry(model, of_pair)
    code = Code(
        whole=compile_formulas(rate.kernels, free, "source"),
        outward=compile_formulas(of_pair, free, "source"),
        inward=compile_formulas(of_pair, free, "target"),
        factors=compile_formulas(of_source + of_target, free),
        background=compile_formulas(background.kernels, free),
        numbers=compile_formulas(numbers, free),
        doubts=compile_formulas([doubt], free),
    )
    sides = {node.side for node in walk(doubt) if isinstance(node, Feature)}
    sides |= {"source", "target"} if "contact" in names(doubt) else set()
    read = [node.index for node in walk(doubt) if isinstance(node, Feature) and node.side == "source"]
    sources = np.flatnonzero(~np.isnan(population.features[read]).any(axis=0))  # blank only if it never infects
    index_case = roster.first_case if lines.index_case is None else int(population.kind_of[lines.index_case])
    local = all(trend(part, model.ranges) == FALLS for part in of_pair)
    is_case = np.arange(roster.known) >= roster.first_case
    return Design(
        code=code,
        edges=np.clip(model.edges, lines.start, lines.end),
        kernels=len(rate.kernels),
        background_kernels=len(background.kernels),
        notified="notified" in lines.roles,
        discrete=model.discrete,
        no_pressure=math.log(2) if model.discrete else 1.0,
        symmetric=population.contacts.is_two_way and all(map(is_symmetric, rate.kernels)),
        factored=any(factor != ONE for factor in of_source + of_target),
        has_period="infectious_period" in model.periods,
        has_index=not model.has_background,
        index_is_given=lines.index_case is not None,
        index_case=-1 if model.has_background else index_case,
        first_case=roster.first_case,
        first_period=roster.first_period,
        first_exposed=roster.first_exposed,
        known=roster.known,
        onset=roster.onset,
        horizon=roster.horizon,
        removed=roster.removed,
        closed=roster.closed,
        all_exposed=_latest_by_block(np.fmin(roster.onset, roster.horizon)[: roster.known]),
        all_removed=_latest_by_block(np.where(is_case, np.nextafter(roster.removed[: roster.known], np.inf), -np.inf)),
        counts=population.counts.astype(np.float64),
        features=np.ascontiguousarray(population.features.T),
        everyone=pad(population.features),
        geometry=geometry,
        local=local,
        **pool_from(population.features[:, roster.known :], local),
        contacts=population.contacts,
        contacts_back=population.contacts.reversed(),
        doubted_sources=sources if "source" in sides else np.zeros(int(doubt != ZERO), dtype=np.int64),
        doubted_targets=len(population.counts) if "target" in sides else 1,
        doubts_pairs=len(sides) == 2,
        priors=np.array([laws.pack(prior) for prior in model.parameters.free.values()]).reshape(-1, laws.LAW_SIZE),
        most_slots=roster.known + int(population.counts[model.hideouts].sum()),
    )


def _latest_by_block(times: Floats) -> Floats:
    return np.maximum.accumulate(times)[LANES - 1 :: LANES].copy()


def pool_from(features: Floats, local: bool) -> dict[str, Any]:
    """The fields of a Design whose pool has these features."""
    return {"pool": pad(features), "boxes": boxes_of(features[:, : features.shape[1] * local])}


def _structure(model: CaseModel, rate: Terms, background: Terms, weights: list[Expr]) -> Structure:
    free = model.parameters.free

    def mask(*formulas: Expr) -> Bools:
        return np.array([name in names(*formulas) for name in free], dtype=np.bool_)

    def of_laws(*periods: Distribution) -> Bools:
        return mask(*(argument for period in periods for argument in period.arguments))

    in_kernel, in_period = mask(*rate.kernels, *background.kernels), of_laws(model.latent, model.period)
    in_doubt = mask(*rate.doubts, *background.doubts)
    scales = find_scales(free, weights, ~(in_kernel | in_period | in_doubt))
    everywhere = np.array([weight != ZERO for weight in weights])
    whole_scales = [at for at, channels in scales.items() if (channels == everywhere).all()]
    elsewhere = in_kernel | mask(*weights, model.after_notification, *model.latent.arguments, model.period.a)
    rates = [at for at, name in enumerate(free) if is_factor(name, model.period.b) and not elsewhere[at]]
    is_gamma = model.period.family == Family.GAMMA and model.period.shift == ZERO
    unseen = [model.latent, model.period] if has_unseen_onsets(model) else [model.latent]
    return Structure(
        in_kernel=in_kernel,
        in_pool=mask(*(part for kernel in rate.kernels for part in separate(kernel)[::2])),
        in_period=in_period,
        in_doubt=in_doubt,
        in_unseen_period=of_laws(*(period for period in unseen if not period.family.whole)),
        in_fixed_period=of_laws(*(period for period in (model.latent, model.period) if period.family == Family.FIXED)),
        scales=scales,
        conjugate_scale=_conjugate(free, [] if model.discrete else whole_scales),
        conjugate_rate=_conjugate(free, rates if is_gamma else []),
    )


def has_unseen_onsets(model: CaseModel) -> bool:
    roster = model.roster
    return bool(np.isnan(roster.onset[roster.first_case : roster.known]).any() or len(model.hideouts))


def _conjugate(free: dict[str, Law], candidates: list[int]) -> int:
    priors = list(free.values())
    return next(
        (at for at in candidates if priors[at].family in (Family.GAMMA, Family.FLAT) and not priors[at].shift), -1
    )
