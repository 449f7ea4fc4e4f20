"""A fit to counts, by importance sampling with the particle filter's unbiased estimate of each likelihood.

A rough filter first finds the posterior: it has few particles, takes steps in continuous time, and finds no count
impossible. It only shapes the proposal. The weights then come from the exact filter, or under `leap` from fine steps.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from epinfer.arrays import Bools, Floats
from epinfer.engine.counts.effort import Trial, best_trial, effort_of, filtered
from epinfer.engine.counts.filtering import Filter
from epinfer.engine.counts.leaping import FINE, ROUGH, leap_length
from epinfer.engine.counts.network import can_be_skipped
from epinfer.engine.counts.paths import Paths
from epinfer.engine.counts.schedule import rates_of
from epinfer.engine.counts.state import Effort
from epinfer.engine.tuning import earlier_rows
from epinfer.errors import InputError, listing
from epinfer.inference.adaptation import Fit, approach, proposed, refine
from epinfer.inference.estimate import Estimate, history_at
from epinfer.inference.evidence import Evidence, by_importance, check_evidence, points_of
from epinfer.inference.exact import first_points
from epinfer.inference.importance import Advice, Weighted, run_importance
from epinfer.inference.interruption import Halt
from epinfer.inference.mixture import Mixture
from epinfer.inference.posterior import log_prior
from epinfer.inference.progress import Monitor, duration
from epinfer.inference.settings import Settings
from epinfer.inference.team import Team, assembled
from epinfer.inference.weights import normalised, resample
from epinfer.observations.counts import Counted
from epinfer.spec.expression import names
from epinfer.studies.counts.particles import as_arrays, paths_of, walks_table
from epinfer.tables.times import Clock

__all__ = ["METHODS", "Unexplained", "check_counts", "evidence", "paths_of", "sample"]

METHODS = ["auto", "filter", "leap"]
ROUGH_PARTICLES, TRIAL_POINTS = 16, 16
FIRST_VARIANCE, VARIANCE = 2.5, 0.7  # of the log of one estimate: while the proposal is found, and then
PATHS, PATH_NUMBERS = 400, 2e7  # the draws that are kept with their paths, and the most numbers among which to choose
SLOW = 600.0  # seconds of work, above which `leap` is suggested
APPROXIMATE = "This fit is approximate: continuous time was cut into steps of {step:.3g}. --method auto is exact."
ADVICE = Advice(
    delay="Each value of the parameters needs many particles, or the posterior is hard to propose from.",
    hopeless="the weights are too uneven",
    unconverged="Try narrower priors, a longer --max-time, or a law for the counts with more spread.",
    uneven="Raise --min-ess, or give the counts a law with more spread, such as NegativeBinomial.",
)


class Unexplained(InputError):
    """No particle came to this row of this series, by their positions."""

    def __init__(self, series: int, row: int) -> None:
        super().__init__(f"no simulation of the model produced the count in row {row + 1} of series {series + 1}.")
        self.series, self.row = series, row


class Sampler(NamedTuple):
    """Weighted draws, each of the free parameters, the infections, and the occupants of each stage at the end."""

    filter: Filter
    effort: Effort
    proposal: Mixture

    def __call__(self, count: int, halt: Bools, rng: np.random.Generator) -> Weighted:
        return self.with_paths(False, count, halt, rng)[0]

    def with_paths(
        self, wanted: bool, count: int, halt: Bools, rng: np.random.Generator
    ) -> tuple[Weighted, Paths | None]:
        parameters = self.filter.counted.model.parameters
        points, log_weights = proposed(parameters, self.proposal, count, rng)
        found = self.filter.at_points(self.effort, wanted, halt, points, rng)
        kept = np.flatnonzero(found.log_likelihood > -np.inf)
        draws = np.hstack([parameters.constrain(points), found.totals])
        weighted = Weighted(draws[kept], (log_weights + found.log_likelihood)[kept], count)
        return weighted, found.paths.select(kept) if found.paths else None


def check_counts(counted: Counted) -> None:
    """Raise InputError for a model that the filter cannot take."""
    model, progression, rates = counted.model, counted.model.progression, rates_of(counted)
    skipping = progression.follows * np.array([can_be_skipped(counted, stage) for stage in progression.stages])[:, None]
    if (cycle := np.linalg.matrix_power(skipping * 1.0, len(skipping)).any(axis=1)).any():
        raise InputError(
            f"the stages {listing([progression.names[at] for at in np.flatnonzero(cycle)])} can follow each other for "
            'ever with periods of 0. Make one last at least a day, as in period = "1 + Poisson(mean=2)".'
        )
    for stage in progression.stages:
        if stage.profile and not model.discrete:
            raise InputError(
                f"[stages.{stage.name}], profile: counts in continuous time do not take one. Split the stage into "
                'stages with their own `infectiousness`, or use time = "discrete".'
            )
    bound = names(*rates.pair.kernels, *rates.background.kernels)
    for walk in model.transmission.walks:
        if f"{walk.name}[1]" in bound:
            raise InputError(
                f"[effects.{walk.name}]: with counts, a walk must multiply a term of the rate as a whole, as in "
                f"`beta * exp({walk.name}) * same(region)`. Take it out of the part that tells kinds apart."
            )


def _estimates(filter: Filter, effort: Effort, team: Team, rng: np.random.Generator, points: Floats) -> Floats:
    return filtered(filter, effort, points, team, rng).log_likelihood if len(points) else np.zeros(0)


def _rough_fit(counted: Counted, earlier: Floats | None, team: Team, rng: np.random.Generator) -> Fit:
    parameters, size = counted.model.parameters, 40 * (len(counted.model.parameters.free) + 1)
    guesses = np.array([parameters.unconstrain(parameters.guess(rng).values()) for _ in range(50)])

    def estimator(points: Floats) -> partial[Floats]:
        rough = Filter(counted, leap=leap_length(counted, points, ROUGH), softened=True)
        particles = ROUGH_PARTICLES * (4 if counted.model.transmission.walks else 1)
        return partial(_estimates, rough, rough.effort(particles), replace(team, halt=Halt()), rng)

    if earlier is None:
        estimate = estimator(guesses)
        with np.errstate(all="ignore"):
            points, heights = first_points(
                parameters, lambda own: log_prior(parameters, own) + estimate(own), 2 * size, rng
            )
        earlier = points[np.argsort(-heights)[: size // 3]]
    earlier = np.vstack([earlier, earlier])
    fit = Fit.to(earlier + rng.normal(0, 0.1, earlier.shape), np.zeros(len(earlier)), rng)
    for rounds in (6, 60):  # the steps are chosen again, once the periods are roughly known
        fit, has_come = approach(parameters, fit, estimator(fit.examples(50, rng)), size, rounds, team, rng)
        if has_come:
            break
    return fit


def _base_filter(counted: Counted, points: Floats, settings: Settings) -> Filter:
    return Filter(counted, leap=leap_length(counted, points, FINE) if settings.method == "leap" else 0.0)


def _tuned(filter: Filter, points: Floats, first: int, variance: float, team: Team, rng: np.random.Generator) -> Trial:
    trial = best_trial(replace(filter, guided=False), points, first, variance, team, rng)
    if not (np.isfinite(trial.found.log_likelihood).any() or team.halt):
        report, series = max(trial.found.failure.tolist())
        if report < 0:
            raise InputError(
                "no value of the parameters that was tried gives rates and probabilities that can be used. "
                "Check the formulas and the priors."
            )
        raise Unexplained(
            series, int(np.searchsorted(filter.counted.series[series].time, filter.counted.times[report]))
        )
    return trial


def _sampler(counted: Counted, earlier: Floats | None, settings: Settings, team: Team) -> tuple[Sampler, float]:
    """It also returns about the share of its draws that their weights are worth."""
    parameters, rng = counted.model.parameters, np.random.default_rng([settings.seed, 2])
    size = len(parameters.free) + 1
    team.monitor.show("finding the posterior", None)
    fit = _rough_fit(counted, earlier, team, rng)
    filter, particles = _base_filter(counted, fit.examples(50, rng), settings), 2 * ROUGH_PARTICLES
    for turn in range(4):
        trial = _tuned(filter, fit.examples(TRIAL_POINTS // 2, rng), particles, 2 * FIRST_VARIANCE, team, rng)
        if turn == 0:
            _say_if_slow(trial, settings, team)
        team.monitor.show("finding the posterior", None)
        estimate = partial(_estimates, trial.filter, effort_of(trial, FIRST_VARIANCE, False), team, rng)
        fit, has_come = approach(parameters, fit, estimate, 30 * size, 6, team, rng)
        particles = max(trial.particles // 2, ROUGH_PARTICLES)
        if has_come or team.halt:
            break
    examples = fit.examples(int(np.clip(settings.min_ess / 40, TRIAL_POINTS, 6 * TRIAL_POINTS)), rng)
    trial = _tuned(filter, examples, 2 * particles, FIRST_VARIANCE, team, rng)
    effort = effort_of(trial, VARIANCE, True)
    if settings.particles:
        effort = trial.filter.effort(settings.particles, effort.floors)
    wanted = float(np.clip(settings.min_ess / 6, 12 * size, 150 * size))
    estimate = partial(_estimates, trial.filter, effort, team, rng)
    fit, share = refine(parameters, fit, estimate, wanted, team, rng)
    return Sampler(trial.filter, effort, fit.proposal), share


def _say_if_slow(trial: Trial, settings: Settings, team: Team) -> None:
    seconds = trial.work / VARIANCE / 1e9 * 6 * settings.min_ess
    if seconds > SLOW and not trial.filter.step:
        team.monitor.say(
            f"Following every event exactly may take about {duration(seconds)} of work. --method leap is approximate, "
            "and its cost does not grow with the number of cases."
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
        sampler, share = _sampler(counted, points, settings, team)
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
    for halt, each in ((team.halt.flag, -(-count // pieces)), (Halt().flag, 4), (Halt().flag, 40)):
        parts = team.map(partial(sampler.with_paths, True, each, halt), rng.spawn(pieces))
        first = Weighted(*(np.concatenate([part[0][at] for part in parts]) for at in range(2)), each * pieces)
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
    filter = _base_filter(counted, points[:: max(len(points) // 50, 1)], settings)
    filter.compile(monitor)
    with assembled(settings, monitor, resumable=False) as team:
        trial = _tuned(filter, rng.choice(points, TRIAL_POINTS), 4 * ROUGH_PARTICLES, 1.5, team, rng)
        weigh = partial(_log_likelihoods, trial.filter, effort_of(trial, VARIANCE, True), team.halt.flag)
        found = by_importance(parameters, points, weigh, settings.seed, team)
    return found._replace(method=f"{found.method}, approximate") if filter.leap else found
