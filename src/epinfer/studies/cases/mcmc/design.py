"""A model in the shorthand, compiled for the engine."""

from dataclasses import replace
from typing import cast

import numpy as np

from epinfer._jit import laws
from epinfer._jit.random import Stream
from epinfer.engine import allocation
from epinfer.engine.design import Structure, design_of, first_conjugate, mask_of, structure_of
from epinfer.engine.histories.state import Stages
from epinfer.engine.shorthand import changes as rows
from epinfer.engine.state import Design, Plan, State
from epinfer.model.channels import Rates
from epinfer.model.terms import is_factor, is_scalar
from epinfer.spec.expression import ZERO
from epinfer.spec.families import Family
from epinfer.studies.cases.model import CaseModel
from epinfer.studies.cases.shorthand import outbreak_of

TALLIES = 6


def compile_model(model: CaseModel) -> tuple[Design, Structure]:
    staged, roster, lines = replace(outbreak_of(model), end=model.lines.end), model.roster, model.lines
    rates, periods = Rates.of(staged), [model.latent, model.period]
    most_slots = roster.known + int(model.population.counts[model.hideouts].sum())
    numbers = [model.after_notification, *model.latent.arguments, *model.period.arguments]
    index_case = roster.first_case if lines.index_case is None else int(model.population.kind_of[lines.index_case])
    design = design_of(staged, rates, roster, most_slots, numbers)._replace(
        movable=rows.DETECTED,
        has_period="infectious_period" in model.periods,
        has_index=not model.has_background,
        index_is_given=lines.index_case is not None,
        index_case=-1 if model.has_background else index_case,
    )
    unseen = periods if has_unseen_onsets(model) else [model.latent]
    structure = structure_of(staged, rates, design.effects, periods, unseen, [])
    return design, replace(structure, conjugate_rate=_conjugate_rate(model, rates, structure))


def _conjugate_rate(model: CaseModel, rates: Rates, structure: Structure) -> int:
    """A parameter that is only a factor of the rate of a Gamma infectious period."""
    if model.period.family != Family.GAMMA or model.period.shift != ZERO:
        return -1
    others = [*rates.weights, model.after_notification, *model.latent.arguments, model.period.a]
    elsewhere, free = (
        structure.in_kernel | structure.in_laws() | mask_of(model.parameters, others),
        model.parameters.free,
    )
    return first_conjugate(
        free, [at for at, name in enumerate(free) if is_factor(name, model.period.b) and not elsewhere[at]]
    )


def has_unseen_onsets(model: CaseModel) -> bool:
    roster = model.roster
    return bool(np.isnan(roster.onset[roster.first_case : roster.known]).any() or len(model.hideouts))


def allocate(model: CaseModel, design: Design, plan: Plan, stream: Stream, slots: int) -> State:
    """A state with room for at least this many slots. Its parameters and outbreak are still to be set."""
    periods = np.zeros((1, 2, laws.LAW_SIZE))
    periods[0, :, laws.FAMILY] = model.latent.family, model.period.family
    # Where no time can move, a row is read once, and is best left in the cache.
    reused = has_unseen_onsets(model) or "latent_period" in model.periods
    needs = allocation.Needs(
        slots=slots,
        all_slots=0,
        times=rows.POOLED_UNTIL + 1,
        tallies=TALLIES,
        keeps_rows=reused and not all(map(is_scalar, model.rate)),
    )
    state = allocation.allocate(design, plan, stream, periods, cast(Stages, None), needs)
    times = state.outbreak.times
    outbreak = state.outbreak._replace(
        pooled_from=times[rows.EXPOSED],
        pooled_until=times[rows.POOLED_UNTIL],
        begins=times[rows.INFECTIOUS : rows.REMOVED],
        ends=times[rows.DETECTED : rows.POOLED_UNTIL],
        entered=times[rows.INFECTIOUS : rows.REMOVED],
        latent=times[rows.LATENT],
        period=times[rows.PERIOD],
        infectious=times[rows.INFECTIOUS],
        detected=times[rows.DETECTED],
        removed=times[rows.REMOVED],
    )
    return state._replace(outbreak=outbreak)
