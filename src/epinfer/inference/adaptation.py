"""Bringing a mixture to a posterior whose likelihood is costly, and is only estimated.

Each round draws from the mixture, and fits it again to the draws with their importance weights. While those are too
uneven they are raised to a power below 1, which takes the mixture a part of the way (Korba and Portier, 2022).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from epinfer.arrays import Floats
from epinfer.inference import mixture as mixtures
from epinfer.inference.exact import temperature
from epinfer.inference.mixture import Mixture
from epinfer.inference.posterior import log_prior
from epinfer.inference.team import Team
from epinfer.inference.weights import evenness, normalised, resample
from epinfer.spec.parameters import Parameters

GUARD = 0.08  # the share of a round that is drawn from the widest part
STILL, PATIENCE = 0.35, 4  # a mixture has stalled if it moves by less, in its own spread, over so many rounds
Estimator = Callable[[Floats], Floats]  # of points: the log of an unbiased estimate of the likelihood


class Fit(NamedTuple):
    mixture: Mixture
    points: Floats  # those to which it was fitted
    log_weights: Floats

    @classmethod
    def to(cls, points: Floats, log_weights: Floats, rng: np.random.Generator) -> "Fit":
        return cls(
            mixtures.fit_mixture(points, normalised(log_weights), evenness(log_weights), rng), points, log_weights
        )

    @property
    def proposal(self) -> Mixture:
        return mixtures.with_guard(self.mixture, GUARD)

    def examples(self, count: int, rng: np.random.Generator) -> Floats:
        return self.points[resample(normalised(self.log_weights), count, rng)]


def proposed(parameters: Parameters, proposal: Mixture, count: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Those of so many draws that the priors allow, and their log weights before the likelihood."""
    points = mixtures.draw(proposal, count, rng)
    with np.errstate(all="ignore"):
        log_weights = log_prior(parameters, points) - mixtures.log_density(proposal, points)
    return points[log_weights > -np.inf], log_weights[log_weights > -np.inf]


def approach(
    parameters: Parameters,
    fit: Fit,
    estimate: Estimator,
    size: int,
    most_rounds: int,
    team: Team,
    rng: np.random.Generator,
) -> tuple[Fit, bool]:
    """Rounds of `size` draws, until the weights need little tempering or the mixture stalls. Also returns whether it
    has come so far."""
    centres, spreads = [], []
    for _ in range(most_rounds):
        points, log_weights = proposed(parameters, fit.proposal, size, rng)
        log_weights += estimate(points)
        if team.halt or np.count_nonzero(log_weights > -np.inf) < 2 * points.shape[1] + 4:
            break
        power = temperature(log_weights)
        fit = Fit.to(points, power * log_weights, rng)
        centres.append(fit.mixture.centres[-1])
        spreads.append(np.linalg.slogdet(fit.mixture.factors[-1])[1] / points.shape[1])
        if power > 0.6:
            return fit, True
        if len(centres) > PATIENCE:
            moved = mixtures.GUARD_WIDTH * fit.mixture.inverses[-1] @ (centres[-1] - centres[-1 - PATIENCE])
            if np.sqrt(np.mean(moved**2)) < STILL and spreads[-1] > spreads[-1 - PATIENCE] - 0.1:
                return fit, True
    return fit, False


def refine(
    parameters: Parameters,
    fit: Fit,
    estimate: Estimator,
    size: int,
    wanted: float,
    team: Team,
    rng: np.random.Generator,
) -> tuple[Fit, float]:
    """Pool rounds until they are worth `wanted` independent draws, or it is plain that they will not be. Also returns
    the share of the last round that it was worth."""
    pooled: list[tuple[Floats, Floats]] = []
    share = 0.0
    for _ in range(12):
        points, log_weights = proposed(parameters, fit.proposal, size, rng)
        log_weights += estimate(points)
        if team.halt or not np.isfinite(log_weights).any():
            break
        # Each round counts by its own worth, so that one heavy weight in an early round does not outlive it.
        power, worth = temperature(log_weights, least=0.06), evenness(log_weights)
        with np.errstate(divide="ignore"):
            pooled.append((points, np.log(normalised(power * log_weights) * worth)))
        fit, share = Fit.to(*map(np.concatenate, zip(*pooled, strict=True)), rng), worth / size
        if sum(np.exp(own).sum() for _, own in pooled) >= wanted:
            break
    return fit, share
