"""The log marginal likelihood, with its standard error: by importance sampling, or from power posteriors."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from epinfer.arrays import Bools, Floats
from epinfer.errors import InputError
from epinfer.inference import mixture as mixtures
from epinfer.inference.diagnostics import diagnose
from epinfer.inference.exact import ExactChain, approximate
from epinfer.inference.importance import HEAVY_TAIL, Weighted, joined, one_round
from epinfer.inference.mixture import Mixture
from epinfer.inference.posterior import Posterior, Values, log_prior
from epinfer.inference.team import Team
from epinfer.inference.weights import evenness, normalised, tail_index
from epinfer.spec.parameters import Parameters

ERROR, GOOD_ENOUGH = 0.025, 0.05  # that is aimed at, and above which there is a warning
FIRST_ROUND, FEWEST_EFFECTIVE = 1000, 100
MOST_DRAWS = 400_000
GUARD = 0.15
RUNG_DRAWS = 3000
Weigher = Callable[
    [Floats, np.random.Generator], Floats
]  # of points: the log of an unbiased estimate of the likelihood
UNEVEN = "The weights for the evidence are uneven, as they are where much is unseen."


class Evidence(NamedTuple):
    log: float
    error: float
    method: str
    trusted: bool = True  # whether the error itself can be believed

    def plus(self, log: float, error: float) -> "Evidence":
        """With a term that was estimated independently."""
        return self._replace(log=float(self.log + log), error=math.hypot(self.error, error))

    @property
    def facts(self) -> dict[str, Any]:
        return {
            "log_evidence": self.log,
            "log_evidence_se": self.error,
            "evidence_method": self.method,
            "evidence_trusted": self.trusted,
        }

    @property
    def warnings(self) -> list[str]:
        if math.isnan(self.log):
            return ["The evidence could not be estimated for these data."]
        if not self.trusted:
            return [
                "The evidence rests on a few dominant weights, or on chains that did not converge. It is probably "
                "too low, by more than its error."
            ]
        return [f"The evidence has an error of {self.error:.2g}, above {GOOD_ENOUGH}."] * (self.error > GOOD_ENOUGH)


def points_of(parameters: Parameters, draws: Values, most: int = 4000) -> Floats:
    """Some of a run's draws, on the scale without limits."""
    rows = np.column_stack([np.ravel(draws[name]) for name in parameters.free])
    return np.array([parameters.unconstrain(row) for row in rows[:: -(-len(rows) // most)]])


def proposal_from(points: Floats, rng: np.random.Generator) -> Mixture:
    """For points of a Markov chain. Whole numbers are spread over their cells."""
    points = points + rng.uniform(-0.5, 0.5, points.shape) * (points % 1 == 0).all(axis=0)
    return mixtures.with_guard(
        mixtures.fit_mixture(points, np.full(len(points), 1 / len(points)), len(points) / 5, rng), GUARD
    )


def _weighted(
    parameters: Parameters, proposal: Mixture, weigh: Weigher, count: int, halt: Bools, rng: np.random.Generator
) -> Weighted:
    points = mixtures.draw(proposal, count * (not halt[0]), rng)
    with np.errstate(all="ignore"):
        log_weights = log_prior(parameters, points) - mixtures.log_density(proposal, points)
        log_weights[log_weights > -np.inf] += weigh(points[log_weights > -np.inf], rng)
    return Weighted(np.empty((0, 0)), log_weights[log_weights > -np.inf], len(points))


def by_importance(
    parameters: Parameters, points: Floats, weigh: Weigher, seed: int, team: Team, most: int = MOST_DRAWS
) -> Evidence:
    """The mean weight of fresh draws from a mixture that is fitted to these points of the posterior."""
    seeds, began = np.random.SeedSequence([seed, 4]), time.perf_counter()
    sampler = partial(_weighted, parameters, proposal_from(points, np.random.default_rng([seed, 5])), weigh)
    kept = one_round(sampler, min(FIRST_ROUND, most), seeds, team)
    while True:
        effective = evenness(kept.log_weights)
        error = math.sqrt(max(1 / effective - 1 / kept.tried, 0)) if effective else math.inf
        if (error <= ERROR and effective >= FEWEST_EFFECTIVE) or kept.tried >= most or team.halt:
            break
        team.monitor.show(f"evidence: error {error:.3f}", (ERROR / error) ** 2)
        wanted = min(most, kept.tried * (error / ERROR) ** 2)
        team.monitor.expect((time.perf_counter() - began) * (wanted / kept.tried - 1), lambda: UNEVEN)
        more = kept.tried * np.clip(1.1 * (error / ERROR) ** 2 - 1, 0.2, 3)
        kept = joined([kept, one_round(sampler, int(min(more, most - kept.tried)), seeds, team)])
    if not effective:
        return Evidence(math.nan, math.nan, "importance sampling", False)
    heavy = tail_index(kept.log_weights) > HEAVY_TAIL and normalised(kept.log_weights).max() > 0.02
    log_mean = float(np.logaddexp.reduce(kept.log_weights)) - math.log(kept.tried)
    return Evidence(log_mean, error, "importance sampling", bool(effective >= FEWEST_EFFECTIVE / 4 and not heavy))


def _likelihood_of(posterior: Posterior, points: Floats, rng: np.random.Generator) -> Floats:
    return posterior.log_likelihood(points)


def of_posterior(
    posterior: Posterior, points: Floats, method: str, seed: int, team: Team, most: int = MOST_DRAWS
) -> Evidence:
    """Where the likelihood, or an unbiased estimate of it, is at hand."""
    if method == "auto":
        return by_importance(posterior.parameters, points, partial(_likelihood_of, posterior), seed, team, most)
    return _by_powers(posterior, seed, team)


def check_evidence(parameters: Parameters, method: str, is_exact: bool) -> None:
    parameters.require_proper("the evidence is an average over the priors")
    if not parameters.free:
        raise InputError("the evidence needs a parameter to average over. Give one a prior.")
    if method != "auto" and not is_exact:
        raise InputError(
            "--evidence-method power-posterior is not valid for this model, whose likelihood has unseen times or is "
            "only estimated. Powers of it do not lead back to the prior. Use `auto`."
        )


@dataclass(frozen=True)
class _Powered(Posterior):
    whole: Posterior
    power: float

    def log_likelihood(self, points: Floats) -> Floats:
        return self.power * self.whole.log_likelihood(points)


def _by_powers(posterior: Posterior, seed: int, team: Team) -> Evidence:
    """Power posteriors (Friel and Pettitt, 2008), joined by stepping stones (Xie and others, 2011), which leave no
    error of quadrature. The first stone is the prior itself, so the share of it that the data rule out is counted
    too."""
    parameters, rng, power = posterior.parameters, np.random.default_rng([seed, 6]), 0.0
    draws = np.column_stack([law.draw(rng, 4 * RUNG_DRAWS) for law in parameters.free.values()])
    total, points = Evidence(0.0, 0.0, "power posteriors"), np.array([parameters.unconstrain(row) for row in draws])
    while not team.halt:
        heights, step = np.concatenate(team.map(posterior.log_likelihood, np.array_split(points, 4))), 1 - power
        while evenness(step * heights) < 0.7 * np.isfinite(heights).sum():
            step *= 0.8
        ratios = np.exp(step * (heights - heights.max()))
        error = ratios.std() / ratios.mean() / math.sqrt(diagnose(ratios[None]).ess)
        total = total.plus(step * heights.max() + math.log(ratios.mean()), error)
        if step == 1 - power:
            return total
        powered = _Powered(parameters, posterior, power := power + step)
        chain = ExactChain(powered, *approximate(powered, team, rng, points[ratios > rng.random(len(ratios))]), rng)
        chain.advance(100, team.halt.flag)
        chain.tune(last=True)
        points = chain.points(RUNG_DRAWS, team.halt.flag)
    return total._replace(log=math.nan, trusted=False)
