"""Directions for random walks, learnt from warm-up, so that correlated parameters move together."""

import numpy as np

from epinfer.arrays import Bools, Floats


def estimate_covariance(draws: Floats) -> Floats:
    """The covariance of autocorrelated draws, with correlations shrunk by how few are effectively independent."""
    centred = draws - draws.mean(axis=0)
    variance = np.mean(centred**2, axis=0) + 1e-300
    mobility = np.mean(np.diff(draws, axis=0) ** 2, axis=0) / (4 * variance)  # about 1 / autocorrelation time
    effective = len(draws) * np.minimum(np.maximum.outer(mobility, mobility), 1).min(initial=1.0)
    trust = effective / (effective + 1 + draws.shape[1] / 2)
    return np.asarray(trust * centred.T @ centred / len(draws) + (1 - trust) * np.diag(variance))


def directions(covariance: Floats, leaders: Bools, followers: Bools, held: Bools) -> list[Floats]:
    """One direction for each leader, along which a normal with this covariance has independent parts.

    Each moves its leader by 1, and the later leaders and the followers by their regression on it, given the `held`
    parameters and the earlier leaders. Parameters in none of the masks are integrated over, and do not move.
    """
    if not leaders.any():
        return []
    order = np.concatenate([np.flatnonzero(mask) for mask in (held, leaders, followers)])
    spread = np.sqrt(np.diag(covariance))[order]
    correlation = covariance[np.ix_(order, order)] / spread / spread[:, None]
    factor = np.linalg.cholesky(correlation + 1e-10 * np.eye(len(order))) * spread[:, None]
    found = np.zeros((int(leaders.sum()), len(covariance)))
    for row, column in enumerate(range(int(held.sum()), int(held.sum() + leaders.sum()))):
        found[row, order] = factor[:, column] / factor[column, column]
    return list(found)
