"""The law of the final size in a household (O'Neill and others, 2000, section 2.2).

The paper's recursions subtract nearly equal numbers, and lose all their digits in large households. This one only adds:
it takes the infectives one at a time, and follows how many are still susceptible.
"""

import numpy as np
from scipy.special import comb

from epinfer.arrays import Floats
from epinfer.spec.batches import Laws


def final_sizes(
    period: Laws, household: Floats, community: Floats, protected: Floats, largest: int, given_a_case: bool
) -> Floats:
    """By set of values, household size and number infected. The three probabilities are columns of one length.

    If `given_a_case`, they are conditional on one. Where the community then infects nobody, the limit is taken, in
    which there is one primary case.
    """
    sizes = np.arange(largest + 1)
    remaining = _thinning(community, 1 - community, sizes)
    if given_a_case:
        remaining[community[:, 0] == 1] = np.diag(sizes[1:].astype(np.float64), -1)
    step, chances = _one_infective(period, household, sizes), np.zeros(remaining.shape)
    for done in sizes:
        spent = sizes[done:]  # the households whose cases, `done` in all, have each had their turn
        chances[:, spent, done] = remaining[:, spent, spent - done]
        remaining[:, spent, spent - done] = 0
        remaining = remaining @ step
    chances = _thinning(1 - protected, protected, sizes) @ chances
    if given_a_case:
        chances[:, :, 0] = 0
        chances[:, 1:] /= chances[:, 1:].sum(axis=2, keepdims=True)
    return np.asarray(chances)


def _thinning(stay: Floats, leave: Floats, sizes: np.ndarray) -> Floats:
    """The binomial probability of going from one number to another."""
    lost = np.maximum(sizes[:, None] - sizes, 0)
    return np.asarray(comb(sizes[:, None], sizes) * (stay**sizes)[:, None] * (leave**sizes)[:, lost])


def _one_infective(period: Laws, escape: Floats, sizes: np.ndarray) -> Floats:
    """The probability that one infective takes the susceptibles from one number to another."""
    lengths, weights = period.nodes(fine=len(sizes) > 12)
    exposure = (period.rate_for(escape) * lengths)[:, :, None]
    moments = (weights[:, :, None] * np.exp(-exposure) ** sizes).transpose(0, 2, 1) @ (-np.expm1(-exposure)) ** sizes
    return np.asarray(comb(sizes[:, None], sizes) * moments[:, sizes, np.maximum(sizes[:, None] - sizes, 0)])
