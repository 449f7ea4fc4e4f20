"""The test of invariance that every sampler gets (after Geweke, 2004).

Parameters from the prior, and data and unseen states from the model, are an exact draw from the posterior. A valid move
keeps that law, so any summary of the state has the same mean after it as before.
"""

import numpy as np

LIMIT = 4.2  # standard errors: about one in 40,000 for each summary


def scores_of(changes):
    """From changes by replicate and summary: each one's drift in standard errors, and the share that moved."""
    change = np.where(np.abs(changes) > 1e-9, changes, 0)
    return change.sum(axis=0) / np.sqrt((change**2).sum(axis=0) + 1e-300), change.any(axis=1).mean()


def drift(replicate, count, seed=1):
    """`replicate(rng)` returns the summaries before and after a move. Returns the worst drift, in standard errors."""
    rng = np.random.default_rng(seed)
    scores, moved = scores_of(np.array([np.diff(replicate(rng), axis=0)[0] for _ in range(count)]))
    assert moved > 0.3
    return np.abs(scores).max()


def prior_values(parameters, rng):
    return {name: float(law.draw(rng, 1)[0]) for name, law in parameters.free.items()}


def frozen(chain):
    """Without adaptation, as after warm-up."""
    chain.state.walker.gain[:] = 0
    return chain
