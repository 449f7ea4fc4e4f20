"""A fit to counts, by importance sampling with the particle filter's unbiased estimate of each likelihood."""

from collections.abc import Mapping
from functools import partial

import numpy as np

from epinfer.arrays import Bools, Floats
from epinfer.engine.counts.effort import effort_of
from epinfer.engine.counts.filtering import Filter
from epinfer.engine.counts.paths import Paths
from epinfer.engine.counts.state import Effort
from epinfer.engine.tuning import earlier_rows
from epinfer.errors import InputError
from epinfer.inference.estimate import Estimate, history_at
from epinfer.inference.evidence import Evidence, by_importance, check_evidence, points_of
from epinfer.inference.importance import Advice, Weighted, joined, run_importance
from epinfer.inference.interruption import Halt
from epinfer.inference.progress import Monitor
from epinfer.inference.settings import Settings
from epinfer.inference.team import Team, assembled
from epinfer.inference.weights import normalised, resample
from epinfer.observations.counts import Counted
from epinfer.studies.counts.particles import as_arrays, walks_table
from epinfer.studies.counts.proposal import (
    ROUGH_PARTICLES,
    TRIAL_POINTS,
    VARIANCE,
    Sampler,
    filter_for,
    find_sampler,
    tuned_filter,
)
from epinfer.tables.times import Clock

METHODS = ["auto", "filter", "leap"]
PATHS, PATH_NUMBERS = 400, 2e7  # the draws that are kept with their paths, and the most numbers among which to choose
APPROXIMATE = "This fit is approximate: continuous time was cut into steps of {step:.3g}. --method auto is exact."
ADVICE = Advice(
    delay="Each value of the parameters needs many particles, or the posterior is hard to propose from.",
    hopeless="the weights are too uneven",
    unconverged="Try narrower priors, a longer --max-time, or a law for the counts with more spread.",
    uneven="Raise --min-ess, or give the counts a law with more spread, such as NegativeBinomial.",
)


def sample(
    counted: Counted, clock: Clock, settings: Settings, monitor: Monitor, earlier: Mapping[str, Floats] | None = None
) -> Estimate:
    """`earlier` has the draws of a run on earlier data, from which to start."""
    model, parameters, rng = counted.model, counted.model.parameters, np.random.default_rng([settings.seed, 3])
    rows = earlier_rows(parameters, earlier)
    Filter(counted).compile(monitor)

    def named(draws: Floats) -> dict[str, Floats]:
        reported = [*parameters.free, "n_infections", *(f"n_{name}" for name in model.progression.names[:-1])]
        return parameters.quantities(dict(zip(reported, np.moveaxis(draws, -1, 0), strict=False)))

    with assembled(settings, monitor) as team:
        points = None if rows is None else np.array([parameters.unconstrain(row) for row in rows])
        sampler, share = find_sampler(counted, points, settings, team)
        first, paths = _first_round(sampler, share, settings, team, rng)
        estimate = run_importance(sampler, named, settings, team, "", first, ADVICE)
    chosen = resample(normalised(first.log_weights), PATHS, rng)
    paths = paths.select(rng.permutation(chosen))
    estimate.kept, estimate.effects = as_arrays(counted, paths), walks_table(counted, clock, paths)
    estimate.facts |= {
        "filter": "guided" if sampler.filter.guided else "blind",
        "filter_particles": int(sampler.effort.particles.mean()),
    }
    if sampler.filter.leap:
        estimate.facts["leap"] = sampler.filter.leap
        estimate.kept |= {"leap": ((), np.array(sampler.filter.leap))}
        estimate.warnings.append(APPROXIMATE.format(step=sampler.filter.leap))
    counts = sum(np.nansum(one.value) for one in counted.series if one.entering and one.name == counted.series[0].name)
    time = clock.column(np.array([model.end]))[0]
    estimate.history = history_at(time, estimate.rows, int(counts), note="not converged" * (not estimate.converged))
    return estimate


def _first_round(
    sampler: Sampler, share: float, settings: Settings, team: Team, rng: np.random.Generator
) -> tuple[Weighted, Paths]:
    """Its draws keep their paths. If the run is stopped first, a few are still made, so that it has a result."""
    counted, pieces = sampler.filter.counted, 8
    numbers = len(counted.times) * (len(counted.model.population.counts) * len(counted.model.progression.stages) + 8)
    count = int(np.clip(min(settings.min_ess, 1.5 * PATHS) / max(share, 0.05), 64, max(PATH_NUMBERS / numbers, 200)))
    team.monitor.show("sampling", 0.0)
    for halt, each in ((team.halt.flag, -(-count // pieces)), (Halt().flag, 1), (Halt().flag, 8)):
        parts = team.map(partial(sampler.with_paths, True, each, halt), rng.spawn(pieces))
        first = joined([weighted for weighted, _ in parts])
        if len(first.draws):
            return first, Paths.joined([paths for _, paths in parts if paths])
    raise InputError(
        f"no simulation explained the counts{f', as {team.halt.reason}' * bool(team.halt)}. "
        "Allow more time, or give the counts a law with more spread."
    )


def _log_likelihoods(filter: Filter, effort: Effort, halt: Bools, points: Floats, rng: np.random.Generator) -> Floats:
    return filter.at_points(effort, False, halt, points, rng).log_likelihood


def evidence(counted: Counted, draws: Mapping[str, Floats], settings: Settings, monitor: Monitor) -> Evidence:
    """The probability of all the counted values, given draws from the posterior."""
    parameters, rng = counted.model.parameters, np.random.default_rng([settings.seed, 7])
    check_evidence(parameters, settings.evidence or "auto", False)
    points = points_of(parameters, draws)
    filter = filter_for(counted, points[:: max(len(points) // 50, 1)], settings)
    filter.compile(monitor)
    with assembled(settings, monitor, resumable=False) as team:
        trial = tuned_filter(filter, lambda: rng.choice(points, TRIAL_POINTS), 4 * ROUGH_PARTICLES, 1.5, team, rng)
        weigh = partial(_log_likelihoods, trial.filter, effort_of(trial, VARIANCE, True), team.halt.flag)
        found = by_importance(parameters, points, weigh, settings.seed, team)
        if team.halt:  # draws that were cut short would count as impossible
            return found._replace(log=np.nan, error=np.nan, trusted=False)
    return found._replace(method=f"{found.method}, approximate") if filter.leap else found
