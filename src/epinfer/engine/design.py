"""From a model to its compiled form, and what each parameter touches there."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from epinfer._jit import laws
from epinfer._jit.formulas import compile_formulas, pad
from epinfer._jit.vector_math import LANES
from epinfer.arrays import Bools, Floats
from epinfer.engine.effects.design import effect_laws, in_order
from epinfer.engine.effects.state import EffectLaws
from epinfer.engine.geometry import NO_GEOMETRY, keep_geometry
from epinfer.engine.roster import Roster
from epinfer.engine.state import Code, Design
from epinfer.engine.timetable.design import STEADY_CLASSES, lay_timetable
from epinfer.model.channels import Rates
from epinfer.model.locality import FALLS, boxes_of, trend
from epinfer.model.outbreak import Model
from epinfer.model.terms import find_scales, is_symmetric, separate
from epinfer.spec.distributions import Distribution
from epinfer.spec.expression import ONE, ZERO, Expr, Feature, combine, names, walk
from epinfer.spec.families import Family, Law
from epinfer.spec.parameters import Parameters


@dataclass(frozen=True)
class Structure:
    """Masks over the free parameters, and which of them have special moves."""

    in_kernel: Bools
    in_pool: Bools  # in the sums over the pool, from which the factors of the source are taken out
    in_period: Bools  # or in any other law or probability of progression and observation
    in_doubt: Bools
    in_unseen_period: Bools  # of a law, not in whole numbers, from which some lengths are inferred
    in_fixed_period: Bools
    in_effect: Bools  # by law of an effect or walk, and by parameter
    effects: EffectLaws
    scales: dict[int, Bools]  # factors of channels, no two of the same channel, each with its channels
    conjugate_scale: int
    conjugate_rate: int

    def in_laws(self, chosen: Bools | slice = slice(None)) -> Bools:
        """The parameters of these laws of effects and walks."""
        return np.asarray(self.in_effect[chosen].any(axis=0))

    @property
    def leapers(self) -> Bools:
        """The parameters that are costly to change, and are not tied to the unseen periods or to effects."""
        return self.in_kernel & ~self.in_period & ~self.in_laws()


def design_of(model: Model, rates: Rates, roster: Roster, most_slots: int, numbers: Sequence[Expr] = ()) -> Design:
    """With one class, no profile, and any individual as the index. `numbers` are computed along with the weights."""
    population, free = model.population, model.unknowns
    rate, background, kinds = rates.pair, rates.background, len(population.counts)
    stages, one_group = len(model.transmission.rates), len(population.group_starts) == 2
    doubt = combine("min", [*rate.doubts, *background.doubts] or [ZERO])
    timetable, features, contacts, kernels = lay_timetable(model, rate.kernels, doubt)
    effects = effect_laws(model, rates, features, population.group[timetable.kind])
    of_pair, of_source, of_target = ([separate(kernel)[part] for kernel in kernels] for part in range(3))
    place_of = {weight: len(numbers) + at for at, weight in enumerate(dict.fromkeys(rates.weights))}
    geometry = NO_GEOMETRY
    if most_slots == roster.known:
        of_pair, geometry = keep_geometry(population.features, roster.known, of_pair)
    code = Code(
        whole=compile_formulas(kernels, free, "source"),
        outward=compile_formulas(of_pair, free, "source"),
        inward=compile_formulas(of_pair, free, "target"),
        factors=compile_formulas(of_source + of_target, free),
        background=compile_formulas(background.kernels, free),
        numbers=compile_formulas([*numbers, *place_of], free),
        doubts=compile_formulas([doubt], free),
    )
    sides = {node.side for node in walk(doubt) if isinstance(node, Feature)}
    sides |= {"source", "target"} if "contact" in names(doubt) else set()
    read = [node.index for node in walk(doubt) if isinstance(node, Feature) and node.side == "source"]
    sources = np.flatnonzero(~np.isnan(features[read]).any(axis=0))  # blank only if it never infects
    ranges = model.ranges
    falls = all(part == ZERO or trend(part, ranges) == FALLS for part in of_pair)
    local = one_group and falls and not effects.in_pool.any()
    is_case = np.arange(roster.known) >= roster.first_case
    return Design(
        code=code,
        edges=np.clip(rates.edges, model.start, model.end),
        weight_of=np.array([place_of[weight] for weight in rates.weights], np.int64).reshape(len(rates.edges) - 1, -1),
        kernels=len(kernels),
        background_kernels=len(background.kernels),
        stages=stages,
        profiles=np.full(stages, -1),
        class_of=np.zeros(kinds, np.int64),
        classes=STEADY_CLASSES,
        group_starts=population.group_starts,
        shares_slots=timetable.has_segments,
        repeats=False,
        movable=3 + 3 * stages,
        discrete=model.discrete,
        no_pressure=math.log(2) if model.discrete else 1.0,
        symmetric=contacts.is_two_way and all(map(is_symmetric, kernels)),
        factored=any(factor != ONE for factor in of_source + of_target),
        has_period=False,
        has_index=model.has_index,
        index_is_given=False,
        index_case=roster.first_case if model.has_index else -1,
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
        features=np.ascontiguousarray(features.T),
        everyone=_padded(features),
        geometry=geometry,
        local=local,
        **pool_from(features[:, roster.known :], local * (kinds - roster.known)),
        contacts=contacts,
        contacts_back=contacts.reversed(),
        doubted_sources=sources if "source" in sides else np.zeros(int(doubt != ZERO), dtype=np.int64),
        doubts_targets="target" in sides,
        doubts_pairs=len(sides) == 2,
        priors=np.array([laws.pack(prior) for prior in model.parameters.free.values()]).reshape(-1, laws.LAW_SIZE),
        most_slots=most_slots,
        timetable=timetable,
        effects=effects,
    )


def _latest_by_block(times: Floats) -> Floats:
    return np.maximum.accumulate(times)[LANES - 1 :: LANES].copy()


def _padded(features: Floats) -> Floats:
    """So that a vector may begin at any kind."""
    return pad(np.pad(features, ((0, 0), (0, LANES))))


def pool_from(features: Floats, boxed: int) -> dict[str, Any]:
    """The fields of a Design whose pool has these features. The first so many are to be bounded by boxes."""
    return {"pool": _padded(features), "boxes": boxes_of(features[:, :boxed])}


def mask_of(parameters: Parameters, formulas: Iterable[Expr]) -> Bools:
    used = names(*formulas)
    return np.array([name in used for name in parameters.free], dtype=np.bool_)


def arguments_of(distributions: Iterable[Distribution]) -> list[Expr]:
    return [argument for distribution in distributions for argument in distribution.arguments]


def structure_of(
    model: Model,
    rates: Rates,
    effects: EffectLaws,
    periods: Sequence[Distribution],
    unseen: Sequence[Distribution],
    others: Sequence[Expr],
) -> Structure:
    """Some lengths of the `unseen` among the `periods` are inferred. `others` are the remaining formulas of progression
    and observation."""
    parameters, pair, background = model.parameters, rates.pair, rates.background
    profiles = arguments_of(stage.profile for stage in model.progression.stages if stage.profile)
    in_kernel = mask_of(parameters, [*pair.kernels, *background.kernels, *profiles])
    in_period = mask_of(parameters, [*arguments_of(periods), *others])
    in_doubt = mask_of(parameters, [*pair.doubts, *background.doubts])
    in_effect = np.array([mask_of(parameters, one.law.arguments) for one in in_order(model)], np.bool_)
    in_effect = in_effect.reshape(len(in_effect), len(parameters.free))
    scales = find_scales(parameters.free, rates.weights, ~(in_kernel | in_period | in_doubt | in_effect.any(axis=0)))
    everywhere = np.array([weight != ZERO for weight in rates.weights])
    whole_scales = [at for at, channels in scales.items() if (channels == everywhere).all()]
    return Structure(
        in_kernel=in_kernel,
        in_pool=mask_of(parameters, (part for kernel in pair.kernels for part in separate(kernel)[::2])),
        in_period=in_period,
        in_doubt=in_doubt,
        in_unseen_period=mask_of(parameters, arguments_of(law for law in unseen if not law.family.whole)),
        in_fixed_period=mask_of(parameters, arguments_of(law for law in periods if law.family == Family.FIXED)),
        in_effect=in_effect,
        effects=effects,
        scales=scales,
        conjugate_scale=first_conjugate(parameters.free, [] if model.discrete else whole_scales),
        conjugate_rate=-1,
    )


def first_conjugate(free: dict[str, Law], candidates: list[int]) -> int:
    """The first of these parameters whose prior is a Gamma, or -1."""
    priors = list(free.values())
    return next(
        (at for at in candidates if priors[at].family in (Family.GAMMA, Family.FLAT) and not priors[at].shift), -1
    )
