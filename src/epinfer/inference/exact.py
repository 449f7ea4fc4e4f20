"""Sampling a posterior whose likelihood can be computed.

A mixture is first brought to the posterior by tempered importance sampling. Chains then propose from it, which lets
the likelihood be computed in batches, and take an occasional random walk in case it fits a corner badly.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from epinfer.arrays import Bools, Floats
from epinfer.errors import InputError
from epinfer.inference import mixture as mixtures
from epinfer.inference.estimate import Estimate, from_maximum
from epinfer.inference.maximum import maximise
from epinfer.inference.mixture import Mixture
from epinfer.inference.posterior import Posterior
from epinfer.inference.runner import FIRST_WINDOW
from epinfer.inference.stragglers import Height
from epinfer.inference.team import Team
from epinfer.inference.weights import evenness, normalised
from epinfer.spec.parameters import Parameters

MOST_ROUNDS = 60
EVEN_ENOUGH, TEMPERED_TO = 0.6, 0.15  # shares of a round's points that its weights are worth
EXPLORING = 0.25  # the share of a round that is drawn from the widest part, to find the tails
MOST_TRIES = 8
PIECES = 4  # of a round, for the team to share


def first_points(
    parameters: Parameters, log_density: Callable[[Floats], Floats], count: int, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Guesses on the scale without limits under which the data can happen, and their log densities."""
    points, heights = np.empty((0, len(parameters.free))), np.empty(0)
    for _ in range(20):
        guesses = np.array([parameters.unconstrain(parameters.guess(rng).values()) for _ in range(count)])
        found = log_density(guesses)
        points, heights = np.vstack([points, guesses[found > -np.inf]]), np.append(heights, found[found > -np.inf])
        if len(points) >= count / 10:
            break
    if not len(points):
        raise InputError(
            f"the data cannot happen under any of {20 * count:,} values of the parameters. Check that rates are not "
            "negative, that probabilities lie from 0 to 1, and that the priors allow what the data need."
        )
    return points, heights


def approximate(
    posterior: Posterior, team: Team, rng: np.random.Generator, tops: Floats | None = None
) -> tuple[Mixture, float]:
    """A mixture close to the posterior, and the share of its draws that their weights are worth.

    It starts from the points `tops`, or else from the best of some guesses.
    """
    team.monitor.show("finding the posterior", None)
    count = 120 * (len(posterior.parameters.free) + 1)
    if tops is None:
        points, heights = first_points(posterior.parameters, posterior.log_density, count, rng)
        tops = points[np.argsort(-heights)[: max(count // 4, 1)]]
    tops = np.vstack([tops, tops]) + rng.normal(0, 0.3, (2 * len(tops), tops.shape[1]))
    mixture = mixtures.fit_mixture(tops, np.full(len(tops), 1 / len(tops)), 1, rng)
    best, worth, settled, idle = 0.0, 0.0, 0, 0
    for turn in range(MOST_ROUNDS):
        exploring = mixtures.with_guard(mixture, EXPLORING)
        points = mixtures.draw(exploring, count * min(2 ** (settled // 2 + turn // 20), 8), rng)
        heights = np.concatenate(team.map(posterior.log_density, np.array_split(points, PIECES)))
        log_weights = heights - mixtures.log_density(exploring, points)
        if worth := evenness(log_weights) / len(points):
            log_weights *= (power := temperature(log_weights))
            mixture = mixtures.fit_mixture(points, normalised(log_weights), evenness(log_weights), rng)
            settled, idle = settled + (power > 0.6), idle + 1 if settled > 2 and worth < 1.1 * best else 0
            best = max(best, worth)
        stalled = idle == 8 or (
            idle >= (1 if posterior.NOISY else 3) and worth > (best / 2 if posterior.NOISY else 0.25)
        )
        if worth > EVEN_ENOUGH or stalled or team.halt:
            break
    return mixture, worth


def temperature(log_weights: Floats, least: float = TEMPERED_TO) -> float:
    """The highest power, up to 1, that leaves the weights worth at least this share of their number."""
    wanted, power = least * np.isfinite(log_weights).sum(), 1.0
    while evenness(power * log_weights) < wanted and power > 1e-200:
        power *= 0.8
    return power


class ExactChain:
    """Sweeps are made in blocks, so the draws do not depend on how many are asked for at a time."""

    def __init__(self, posterior: Posterior, mixture: Mixture, worth: float, rng: np.random.Generator) -> None:
        self.posterior, self.mixture, self.rng = posterior, mixture, rng
        self.tries = min(math.ceil(1.2 / max(worth, 1e-9)), MOST_TRIES)  # in a sweep
        self.walk_every = 2 if worth < TEMPERED_TO else 12
        self.step, self.factor, self.tuning = 1.0, np.linalg.cholesky(mixtures.covariance(mixture)), True
        self.point, self.log_weight = mixture.centres[-1], -math.inf
        self.ready = np.empty((0, len(self.point)))

    def advance(self, sweeps: int, halt: Bools) -> Floats:
        return self.posterior.parameters.constrain(self.points(sweeps, halt))

    def points(self, sweeps: int, halt: Bools) -> Floats:
        while len(self.ready) < sweeps and not halt[0]:
            self.ready = np.vstack([self.ready, self.block()])
        points, self.ready = self.ready[:sweeps], self.ready[sweeps:]
        return points

    def tune(self, last: bool) -> None:
        self.tuning = not last

    def height(self) -> Height:
        log_density = self.log_weight + mixtures.log_density(self.mixture, self.point[None])[0]
        return Height(float(log_density), len(self.point))

    def weigh(self, points: Floats) -> Floats:
        return self.posterior.log_density(points) - mixtures.log_density(self.mixture, points)

    def block(self) -> Floats:
        proposals = mixtures.draw(self.mixture, FIRST_WINDOW * self.tries, self.rng)
        log_weights, slack = self.weigh(proposals).tolist(), self.rng.standard_exponential(len(proposals)).tolist()
        points = np.empty((FIRST_WINDOW, len(self.point)))
        for sweep in range(FIRST_WINDOW):
            for at in range(sweep * self.tries, (sweep + 1) * self.tries):
                if log_weights[at] + slack[at] > self.log_weight:
                    self.point, self.log_weight = proposals[at], log_weights[at]
            if sweep % self.walk_every == 1:
                self.walk()
            points[sweep] = self.point
        return points

    def walk(self) -> None:
        proposal = self.point + self.step * self.factor @ self.rng.standard_normal(len(self.point))
        there, here = mixtures.log_density(self.mixture, np.array([proposal, self.point]))
        height = float(self.posterior.log_density(proposal[None])[0])
        if accepted := height + self.rng.standard_exponential() > self.log_weight + here:
            self.point, self.log_weight = proposal, height - there
        self.step *= math.exp(0.5 * (accepted - 0.3) * self.tuning)


def exact_start(posterior: Posterior, team: Team, seed: int) -> Callable[[np.random.Generator], ExactChain]:
    return partial(ExactChain, posterior, *approximate(posterior, team, np.random.default_rng([seed, 1])))


def maximum_likelihood(posterior: Posterior, report: Callable[[Floats], dict[str, Floats]], seed: int) -> Estimate:
    """`report` names the quantities in draws of the free parameters."""
    parameters = posterior.parameters
    if whole := [name for name, law in parameters.free.items() if law.whole]:
        raise InputError(f"--method ml cannot search over `{whole[0]}`, which is a whole number. Use --method auto.")

    def quantities(free: Floats) -> dict[str, float]:
        return {name: float(value[0, 0]) for name, value in report(parameters.constrain(free[None, None])).items()}

    points, heights = first_points(parameters, posterior.log_likelihood, 300, np.random.default_rng(seed))
    starts = points[np.argsort(-heights)[:3]]
    return from_maximum(maximise(lambda free: float(posterior.log_likelihood(free[None])[0]), quantities, starts))
