"""A fit of a model with stages, by Markov chains."""

from collections.abc import Mapping
from functools import partial

import numpy as np

from epinfer.arrays import Floats
from epinfer.engine.histories.chain import Chain, Target
from epinfer.engine.histories.starting import find_start
from epinfer.engine.methods import FOR_STAGES
from epinfer.engine.tuning import earlier_rows, informed
from epinfer.inference.estimate import Estimate, from_run, history_at
from epinfer.inference.progress import Monitor
from epinfer.inference.runner import pictures_wanted, run_chains
from epinfer.inference.settings import Settings
from epinfer.inference.team import assembled
from epinfer.studies.cases.effects import effects_table
from epinfer.studies.cases.staged.faults import unexplained
from epinfer.studies.cases.staged.individuals import draw_of, individuals
from epinfer.studies.cases.staged.model import StagedModel
from epinfer.studies.cases.staged.particles import as_arrays

FEWEST_PICTURES = 32  # fewer than usual, so that a very large study's histories fit in memory
LEAST_WORK, WORK_FOR_EACH = 1e6, 8  # in moves: about a CPU second, and those of a sweep for each infection


def methods(staged: StagedModel) -> list[str]:
    return ["auto", "mcmc"]


def check_histories(staged: StagedModel) -> None:
    """Raise InputError if no history is found that explains the data."""
    started(staged, Target(staged.model, staged.observations), np.random.default_rng(0))


def started(staged: StagedModel, target: Target, rng: np.random.Generator, earlier: Floats | None = None) -> Chain:
    """`earlier` has the draws of the free parameters in a run on earlier data. They give a start and shape moves."""
    chain, parameters, first = Chain(target, rng), staged.model.parameters, None
    if earlier is not None:
        first = dict(zip(parameters.free, earlier[rng.integers(len(earlier))], strict=True))
    if failure := find_start(chain, first):
        raise unexplained(staged, chain, failure.faults)
    if earlier is not None:
        points = np.array([parameters.unconstrain(row) for row in earlier])
        plan, chain.covariance = informed(target.compiled.structure, FOR_STAGES, chain.state.plan, points)
        chain.follow(plan, chain.state.stages.effort.repeats)
    return chain


def named(staged: StagedModel, draws: Floats) -> dict[str, Floats]:
    """Every reported quantity, from draws whose last axis is that of `Chain.advance`."""
    model = staged.model
    counts = ["n_infections", "n_occult", *(f"n_{name}" for name in model.progression.names[:-1])]
    columns = dict(zip([*model.parameters.free, *counts], np.moveaxis(draws, -1, 0), strict=True))
    shown = [f"n_{model.progression.names[at]}" for at in staged.counted_stages if staged.until is not None]
    wanted = [*model.parameters.free, "n_infections", "n_occult", *shown]
    return model.parameters.quantities({name: columns[name] for name in wanted})


def sample(
    staged: StagedModel, settings: Settings, monitor: Monitor, earlier: Mapping[str, Floats] | None = None
) -> Estimate:
    """`earlier` has the draws of a run on earlier data, from which to start."""
    model, target = staged.model, Target(staged.model, staged.observations)
    rows = earlier_rows(model.parameters, earlier)
    Chain(target, np.random.default_rng(0)).compile(monitor)
    detected = int(target.compiled.seen.detected.sum())
    entries = detected * len(model.progression.stages) + int(target.compiled.design.effects.starts[-1])
    has_effects = bool(model.effects or model.transmission.walks)
    pictures = pictures_wanted(entries, staged.until is not None or has_effects, FEWEST_PICTURES)
    with assembled(settings, monitor) as team:
        start = partial(started, staged, target, earlier=rows)
        fewest = partial(_fewest_sweeps, staged, settings.min_ess)
        run = run_chains(start, partial(named, staged), settings, team, False, pictures, fewest)
    estimate, rng = from_run(run, settings.min_ess), np.random.default_rng(settings.seed)
    tallies, sweeps = zip(*(chain.tally for chain in run.chains), strict=True)
    estimate.individuals = individuals(staged, np.sum(tallies, axis=0), sum(sweeps))
    estimate.kept = as_arrays(model, [draw_of(staged, picture, rng) for picture in run.pictures])
    estimate.effects = effects_table(model, staged.roll.clock, estimate.kept, rng)
    time = staged.roll.clock.column(np.array([_last_time(staged) if staged.until is None else staged.until]))[0]
    estimate.history = history_at(time, estimate.rows, detected, note="not converged" * bool(run.stopped))
    return estimate


def _fewest_sweeps(staged: StagedModel, min_ess: int, warm_up: Floats) -> float:
    """A few cases may hide a large outbreak. Chains visit that state seldom and stay long, so a short run can miss it
    and overstate its ESS. Such sweeps are cheap, so make many, unless a rough answer was asked for."""
    if min_ess < Settings.min_ess:
        return 0
    infections = float(warm_up[..., len(staged.model.parameters.free)].mean())
    return LEAST_WORK / (len(staged.model.population.counts) + WORK_FOR_EACH * (infections + 2))


def _last_time(staged: StagedModel) -> float:
    """That of the last observation."""
    observations = staged.observations
    times = np.concatenate(
        [[], *(one.earliest for one in observations.entries), *(one.time for one in observations.tests)]
    )
    return float(times[np.isfinite(times)].max()) if np.isfinite(times).any() else staged.model.start
