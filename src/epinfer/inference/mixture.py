"""A mixture of Student t laws, fitted to draws, from which to propose."""

import math
from typing import NamedTuple

import numpy as np

from epinfer.arrays import Floats

FREEDOM = 7.0
MOST_PARTS = 8
ROUNDS = 20  # of expectation-maximisation
GUARD, GUARD_WIDTH = 0.04, 2.0  # the weight of a last part that covers all the draws, and how much wider it is


class Mixture(NamedTuple):
    """Each array is by part."""

    shares: Floats
    centres: Floats
    factors: Floats  # lower triangular: times its transpose, the scale matrix
    inverses: Floats
    log_heights: Floats  # the share times the density at the centre


def fit_mixture(points: Floats, weights: Floats, effective: float, rng: np.random.Generator) -> Mixture:
    """`weights` sum to 1. It has as many parts as an `effective` number of independent points can support."""
    size = points.shape[1]
    count = int(np.clip(effective // (4 * (size + 1) * (size + 2)), 1, MOST_PARTS))
    centre = weights @ points
    whole = (points - centre).T * weights @ (points - centre)
    whole += np.diag(np.diag(whole) * (1e-9 + size / max(effective, 1) ** 2) + 1e-12)
    seeds = points[rng.choice(len(points), count, p=weights)]
    mixture = _mixture(np.full(count, 1 / count), seeds, np.tile(whole, (count, 1, 1)))
    for _ in range(ROUNDS if count > 1 else 1):
        parts = _log_parts(mixture, points)
        belonging = np.exp(parts - parts.max(axis=0))
        belonging *= weights / belonging.sum(axis=0)
        shares = belonging.sum(axis=1) + 1e-300
        centres = belonging @ points / shares[:, None]
        errors = points - centres[:, None]
        scatter = errors.transpose(0, 2, 1) * belonging[:, None] @ errors
        # A part with few points leans on the spread of them all, shrunk to its share.
        spreads = (effective * scatter + 2 * whole / count) / (effective * shares + 2)[:, None, None]
        mixture = _mixture(shares, centres, 0.9 * spreads)
    spreads = np.concatenate([0.9 * spreads, [GUARD_WIDTH**2 * whole]])
    return _mixture(np.append((1 - GUARD) * shares, GUARD), np.vstack([centres, centre]), spreads)


def _mixture(shares: Floats, centres: Floats, spreads: Floats) -> Mixture:
    factors, size = np.linalg.cholesky(spreads), centres.shape[1]
    constant = math.lgamma((FREEDOM + size) / 2) - math.lgamma(FREEDOM / 2) - size / 2 * math.log(FREEDOM * math.pi)
    log_heights = constant + np.log(shares) - np.log(np.diagonal(factors, axis1=1, axis2=2)).sum(axis=1)
    arrays = shares / shares.sum(), centres, factors, np.linalg.inv(factors), log_heights
    return Mixture._make(map(np.ascontiguousarray, arrays))


def with_guard(mixture: Mixture, share: float) -> Mixture:
    """With another weight on its last, wide part."""
    shares = np.append(mixture.shares[:-1] * (1 - share) / (1 - mixture.shares[-1]), share)
    return mixture._replace(shares=shares, log_heights=mixture.log_heights + np.log(shares / mixture.shares))


def _log_parts(mixture: Mixture, points: Floats) -> Floats:
    scores = (points - mixture.centres[:, None]) @ mixture.inverses.transpose(0, 2, 1)
    squares = np.einsum("kij,kij->ki", scores, scores)
    return np.asarray(mixture.log_heights[:, None] - (FREEDOM + points.shape[1]) / 2 * np.log1p(squares / FREEDOM))


def log_density(mixture: Mixture, points: Floats) -> Floats:
    parts = _log_parts(mixture, points)
    return np.asarray(parts.max(axis=0) + np.log(np.exp(parts - parts.max(axis=0)).sum(axis=0)))


def draw(mixture: Mixture, count: int, rng: np.random.Generator) -> Floats:
    part = rng.choice(len(mixture.shares), count, p=mixture.shares)
    scores = rng.standard_normal((count, mixture.centres.shape[1]))
    scores *= np.sqrt(FREEDOM / rng.chisquare(FREEDOM, (count, 1)))
    return np.asarray(mixture.centres[part] + np.einsum("nij,nj->ni", mixture.factors[part], scores))


def covariance(mixture: Mixture) -> Floats:
    """Of the draws to which it was fitted."""
    return np.asarray(mixture.factors[-1] @ mixture.factors[-1].T / GUARD_WIDTH**2)
