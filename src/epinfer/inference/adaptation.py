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

GUARD, EXPLORING = 0.1, 0.3  # the share that is drawn from the widest part: at last, and while the tails are sought
MOST_REFINEMENTS = 12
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
    parameters: Parameters, fit: Fit, estimate: Estimator, wanted: float, team: Team, rng: np.random.Generator
) -> tuple[Fit, float]:
    """Pool rounds until they are worth `wanted` independent draws, or it is plain that they will not be. Also returns
    the share of their number that they are worth.

    Each draw is weighed against all the proposals together (Cornuet and others, 2012). So one that found a part of the
    posterior which had been missed counts for less, once the mixture has come to cover that part.
    """
    proposals: list[Mixture] = []
    points, heights, share = fit.points[:0], np.zeros(0), 0.0
    size = int(max(0.8 * wanted, 30 * (len(parameters.free) + 1)))
    for turn in range(MOST_REFINEMENTS):
        proposals.append(mixtures.with_guard(fit.mixture, EXPLORING))
        more, log_weights = proposed(parameters, proposals[-1], size, rng)
        log_weights += estimate(more) + mixtures.log_density(proposals[-1], more)
        points, heights = (
            np.vstack([points, more[log_weights > -np.inf]]),
            np.append(heights, log_weights[log_weights > -np.inf]),
        )
        if team.halt or len(points) < 2 * points.shape[1] + 4:
            break
        log_weights = heights - np.logaddexp.reduce([mixtures.log_density(one, points) for one in proposals])
        worth = evenness(log_weights)
        fit, share = Fit.to(points, log_weights * temperature(log_weights, 0.04), rng), worth / (size * (turn + 1))
        if worth >= wanted and turn >= 1:
            break
    return fit, share
