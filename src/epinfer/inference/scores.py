"""Scores of forecasts of counts, and the simple forecast that a model should beat."""

import numpy as np

from epinfer.arrays import Floats, Ints

HUB_LEVELS = np.array([0.01, 0.025, *np.round(np.arange(1, 20) / 20, 2), 0.975, 0.99])  # those that hubs ask for
BASELINE_PATHS = 20_000


def hub_quantiles(draws: Ints) -> Ints:
    """By HUB_LEVELS, and then the axes of `draws` after the first."""
    return np.asarray(np.quantile(draws, HUB_LEVELS, axis=0, method="inverted_cdf"))


def weighted_interval_score(quantiles: Ints | Floats, observed: Ints) -> Floats:
    """That of Bracher, Ray, Gneiting and Reich (2021), from the median and the 11 central intervals of HUB_LEVELS.

    It equals twice the mean pinball loss. It is in the unit of the counts, and is the absolute error if all the
    quantiles agree.
    """
    errors = observed - quantiles
    levels = HUB_LEVELS[:, None]
    return np.asarray(2 * np.maximum(levels * errors, (levels - 1) * errors).mean(axis=0))


def same_as_last(past: Ints, shares: Floats, from_zero: bool = True) -> Ints:
    """Draws, by path and period, of counts that go on from the last of those in the `past`.

    From each period to the next they change as they once did, up or down alike, so the median stays at the last count.
    `shares` are the lengths of the periods to come, as shares of one in the past. The draws depend on nothing else, so
    that all models of one outbreak meet the same baseline. Counts that rise `from_zero` have that rise as a change.
    """
    rng = np.random.default_rng(0)
    changes = np.diff(np.append(0, np.trim_zeros(past, "f")) if from_zero else past)
    changes = np.append(changes, -changes) if len(changes) else np.zeros(1)
    paths = np.cumsum(rng.choice(changes, (BASELINE_PATHS // 2, len(shares))), axis=1)
    paths = np.vstack([paths, -paths, np.zeros(len(shares))])
    return np.asarray(np.round(np.maximum(past[-1] + paths, 0) * shares), np.int64)
