"""A fit by Markov chains or by maximum likelihood."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from epinfer.arrays import Floats
from epinfer.engine.methods import METHODS
from epinfer.engine.tuning import earlier_rows
from epinfer.inference.estimate import Estimate, from_maximum, from_run, history_at
from epinfer.inference.maximum import maximise
from epinfer.inference.progress import Monitor
from epinfer.inference.runner import pictures_wanted, run_chains
from epinfer.inference.settings import Settings
from epinfer.inference.team import assembled
from epinfer.studies.cases.effects import effects_table
from epinfer.studies.cases.individuals import individuals
from epinfer.studies.cases.mcmc.births import jump_count
from epinfer.studies.cases.mcmc.chain import NEVER, Chain
from epinfer.studies.cases.mcmc.recipe import Recipe
from epinfer.studies.cases.mcmc.starting import find_start, started
from epinfer.studies.cases.model import CaseModel
from epinfer.studies.cases.particles import of_pictures
from epinfer.studies.cases.shorthand import outbreak_of

LEAST_WORK, MOVE_WORK = 1.4e8, 200  # in pairs: about half a CPU second, and what a move costs besides its pairs


def load_sampler(recipe: Recipe, monitor: Monitor) -> None:
    Chain(recipe, np.random.default_rng(0)).compile(monitor)


def named(model: CaseModel, draws: Floats) -> dict[str, Floats]:
    """Every reported quantity, from draws whose last axis holds the free parameters and `n_occult`."""
    sampled = zip([*model.parameters.free, "n_occult"], np.moveaxis(draws, -1, 0), strict=True)
    return model.parameters.quantities(dict(sampled))


def sample(
    model: CaseModel, settings: Settings, monitor: Monitor, earlier: Mapping[str, Floats] | None = None
) -> Estimate:
    """`earlier` has the draws of a run on earlier data, from which to start."""
    recipe = Recipe(model, METHODS[settings.method], settings.share or 1.0)
    rows = earlier_rows(model.parameters, earlier)
    load_sampler(recipe, monitor)
    with assembled(settings, monitor) as team:
        start = partial(started, recipe, earlier=rows)
        run = run_chains(
            start,
            partial(named, model),
            settings,
            team,
            rows is not None,
            pictures_wanted(model.roster.known, bool(len(model.hideouts) or model.walks)),
            partial(_fewest_sweeps, model, settings.min_ess),
        )
    estimate = with_individuals(from_run(run, settings.min_ess), run.chains)
    estimate.kept = of_pictures(model, run.pictures)
    rng = np.random.default_rng(settings.seed)
    estimate.effects = effects_table(outbreak_of(model), model.lines.clock, estimate.kept, rng)
    estimate.notes += _method_notes(recipe, settings.method)
    estimate.history = history_rows(model, estimate.rows, note="not converged" * bool(run.stopped))
    return estimate


def _fewest_sweeps(model: CaseModel, min_ess: int, warm_up: Floats) -> float:
    """A few cases may hide a large outbreak. Chains visit that state seldom and stay long, so a short run can miss it
    and overstate its ESS. Such sweeps are cheap, so make many, unless a rough answer was asked for."""
    if not len(model.hideouts) or min_ess < Settings.min_ess:
        return 0
    occults = warm_up[..., -1] - model.known_occults
    moves = model.roster.known - model.roster.first_case + jump_count(occults)
    return LEAST_WORK / moves / (MOVE_WORK + len(model.population.counts) + float(occults.mean()))


def with_individuals(estimate: Estimate, chains: list[Chain]) -> Estimate:
    tallies, sweeps = zip(*(chain.tally for chain in chains), strict=True)
    estimate.individuals = individuals(chains[0].model, np.sum(tallies, axis=0), sum(sweeps))
    return estimate


def history_rows(
    model: CaseModel, rows: Mapping[str, tuple[float, ...]], log_predictive: float = math.nan, note: str = ""
) -> list[dict[str, Any]]:
    time, detected = model.lines.clock.column(np.array([model.lines.end]))[0], np.sum(~np.isnan(model.lines.detected))
    return history_at(time, rows, int(detected), log_predictive, note)


def _method_notes(recipe: Recipe, method: str) -> list[str]:
    """Say where a named method has nothing to work on."""
    structure, names = recipe.structure, list(recipe.model.parameters.free)
    if method == "collapsed":
        integrated = " and ".join(names[at] for at in (structure.conjugate_scale, structure.conjugate_rate) if at >= 0)
        nothing = "No rate has a Gamma prior that can be integrated out, so this ran as `centred`."
        return [f"Integrated out of the moves of the times: {integrated}." if integrated else nothing]
    if method.endswith("non-centred") and not structure.in_unseen_period.any():
        return ["No unseen period has a parameter to non-centre, so this ran as `centred`."]
    return []


def maximum_likelihood(model: CaseModel, settings: Settings, monitor: Monitor) -> Estimate:
    recipe = Recipe(model, METHODS["centred"], 0.0)
    load_sampler(recipe, monitor)
    monitor.show("maximising the likelihood", None)
    chains = [Chain(recipe, rng) for rng in np.random.default_rng(settings.seed).spawn(settings.chains)]
    for chain in chains:
        find_start(chain)  # and no sweeps: under improper priors they could drift to where doubles lose their digits
    chain, history = chains[0], chains[0].history

    def quantities(free: Floats) -> dict[str, float]:
        chain.put(free, history)
        sampled = {name: np.array(value) for name, value in (chain.values | {"n_occult": model.known_occults}).items()}
        return {name: float(value) for name, value in model.parameters.quantities(sampled).items()}

    starts = [other.state.point.free.copy() for other in chains]
    estimate = from_maximum(maximise(lambda free: chain.put(free, history), quantities, starts))
    chain.put(chain.unconstrained(estimate.facts["maximum"]), history)
    best = chain.picture()
    chain.put(starts[0], history)
    chain.advance(1, NEVER)  # no time is free to move, so one sweep tallies them as they are
    estimate.individuals, estimate.kept = individuals(model, *chain.tally), of_pictures(model, [best])
    estimate.history = history_rows(model, estimate.rows)
    return estimate
