"""Finding the filter, its particles and the proposal with which to sample.

A rough filter first finds the posterior: it has few particles, takes steps in continuous time, and finds no count
impossible. It only shapes the proposal. The weights then come from the exact filter, or under `leap` from fine steps.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from epinfer.arrays import Bools, Floats
from epinfer.engine.counts.effort import Trial, best_trial, effort_of, filtered
from epinfer.engine.counts.filtering import Filter
from epinfer.engine.counts.leaping import FINE, ROUGH, leap_length
from epinfer.engine.counts.paths import Paths
from epinfer.engine.counts.state import Effort
from epinfer.errors import InputError
from epinfer.inference.adaptation import Fit, approach, proposed, refine
from epinfer.inference.exact import first_points
from epinfer.inference.importance import Weighted
from epinfer.inference.interruption import Halt
from epinfer.inference.mixture import Mixture
from epinfer.inference.posterior import log_prior
from epinfer.inference.progress import duration
from epinfer.inference.settings import Settings
from epinfer.inference.team import Team
from epinfer.observations.counts import Counted

ROUGH_PARTICLES, TRIAL_POINTS = 16, 16
FIRST_VARIANCE, VARIANCE = 2.5, 0.7  # of the log of one estimate: while the proposal is found, and then
SLOW = 600.0  # seconds of work, above which `leap` is suggested


class Unexplained(InputError):
    """No particle came to this row of this series, by their positions."""

    def __init__(self, series: int, row: int) -> None:
        super().__init__(f"no simulation of the model produced the count in row {row + 1} of series {series + 1}.")
        self.series, self.row = series, row


@dataclass(frozen=True)
class Sampler:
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


def filter_for(counted: Counted, points: Floats, settings: Settings) -> Filter:
    return Filter(counted, leap=leap_length(counted, points, FINE) if settings.method == "leap" else 0.0)


def tuned_filter(
    filter: Filter, examples: Callable[[], Floats], first: int, variance: float, team: Team, rng: np.random.Generator
) -> Trial:
    trial = best_trial(replace(filter, guided=False), examples, first, variance, team, rng)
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


def find_sampler(counted: Counted, earlier: Floats | None, settings: Settings, team: Team) -> tuple[Sampler, float]:
    """It also returns about the share of its draws that their weights are worth."""
    parameters, rng = counted.model.parameters, np.random.default_rng([settings.seed, 2])
    size = len(parameters.free) + 1
    team.monitor.show("finding the posterior", None)
    fit = _rough_fit(counted, earlier, team, rng)
    filter, particles = filter_for(counted, fit.examples(50, rng), settings), 2 * ROUGH_PARTICLES
    for turn in range(4):
        examples = partial(fit.examples, TRIAL_POINTS // 2, rng)
        trial = tuned_filter(filter, examples, particles, 2 * FIRST_VARIANCE, team, rng)
        if turn == 0:
            _say_if_slow(trial, settings, team)
        team.monitor.show("finding the posterior", None)
        estimate = partial(_estimates, trial.filter, effort_of(trial, FIRST_VARIANCE, False), team, rng)
        fit, has_come = approach(parameters, fit, estimate, 30 * size, 6, team, rng)
        particles = max(trial.particles // 2, ROUGH_PARTICLES)
        if has_come or team.halt:
            break
    examples = partial(fit.examples, int(np.clip(settings.min_ess / 40, TRIAL_POINTS, 6 * TRIAL_POINTS)), rng)
    trial = tuned_filter(filter, examples, 2 * particles, FIRST_VARIANCE, team, rng)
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
