"""Importance weights, held as logarithms."""

import numpy as np

from epinfer.arrays import Floats, Ints


def normalised(log_weights: Floats) -> Floats:
    weights = np.exp(log_weights - log_weights.max())
    return np.asarray(weights / weights.sum())


def evenness(log_weights: Floats) -> float:
    """How many equal weights would be as even as these."""
    return float(1 / np.sum(normalised(log_weights) ** 2)) if np.isfinite(log_weights).any() else 0.0


def resample(weights: Floats, count: int, rng: np.random.Generator) -> Ints:
    """Systematic resampling. The chosen come in order."""
    cumulative = np.cumsum(weights)
    return np.searchsorted(cumulative / cumulative[-1], (np.arange(count) + rng.random()) / count, "right")


def tail_index(log_weights: Floats) -> float:
    """Hill's estimate, from the largest weights. Above 0.7, means converge very slowly (Vehtari and others, 2024)."""
    top = np.sort(log_weights)[-max(int(min(3 * len(log_weights) ** 0.5, len(log_weights) / 5)), 2) :]
    return float(np.mean(top - top[0]))
