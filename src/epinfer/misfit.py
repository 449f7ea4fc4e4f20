"""Whether data could have come from a model, judged by simulations from it."""

from collections.abc import Sequence

import numpy as np

from epinfer.arrays import Floats, mid_ranks

LEVEL = 0.05  # of the test. The model was fitted to the same data, so false alarms are rarer than this.
FEWEST_REPLICATES = 20  # with fewer, no p-value could be below the level


def p_value(observed: Floats, replicates: Floats) -> float:
    """The share of the replicates, and of the data themselves, that lie as far from the rest as the data do.

    The counts of a curve are correlated, so the number outside a band has no simple law. Each replicate is therefore
    scored just as the data are, which makes this an exact Monte Carlo test (Barnard, 1963). There are two scores: the
    sum of squared normal scores of the ranks finds a drift of many counts, and the greatest standardised deviation
    finds one that is far out. The rarer of the two decides.
    """
    pooled = np.vstack([observed, replicates]).astype(np.float64)
    pooled = pooled[:, np.ptp(pooled, axis=0) > 1e-9 * np.abs(pooled).max(axis=0)]
    if not pooled.size:
        return 1.0
    pooled /= np.abs(pooled).max(axis=0)
    drift = np.sum(normal_scores(pooled) ** 2, axis=1)
    farthest = np.max(np.abs(pooled - pooled.mean(axis=0)) / pooled.std(axis=0), axis=1)
    return rarest([drift, farthest])[0]


def normal_scores(pooled: Floats) -> Floats:
    """Those of the ranks within each column."""
    from scipy.special import ndtri

    return np.asarray(ndtri(np.column_stack([mid_ranks(counts) for counts in pooled.T]) / len(pooled)))


def rarest(scores: Sequence[Floats]) -> tuple[float, int]:
    """The p-value of two or more scores together, and the position of that on which the data stand out most.

    Each is for the data and then for each replicate. None is negative, and a higher one is worse.
    """
    as_great = np.array([_as_great(own) for own in scores])
    rarer, other = np.sort(as_great, axis=0)[:2]
    order = rarer * (len(rarer) + 1) + other
    return float(np.mean(order <= order[0])), int(as_great[:, 0].argmin())


def _as_great(scores: Floats) -> Floats:
    """For each score, how many are at least as great, to within rounding."""
    return len(scores) - np.searchsorted(np.sort(scores), scores * (1 - 1e-9)).astype(np.float64)
