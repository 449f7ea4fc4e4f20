"""How the joint state of a group changes between checkpoints. The last member's state varies fastest."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np
from scipy import linalg, sparse, special
from scipy.sparse.linalg import spsolve

from epinfer.arrays import Bools, Floats, Ints
from epinfer.engine.markov.phases import Weights

MOST_TERMS = 2000  # of a series, beyond which a matrix exponential is quicker
MOST_DENSE = 128  # states, up to which a dense product is quicker than a sparse one


def jointly(factors: Sequence[Floats]) -> Floats:
    """From a factor by each member's state, along the first axis, to their product by joint state."""
    return reduce(lambda later, own: (own[:, None] * later).reshape(-1, *own.shape[1:]), reversed(factors))


@dataclass(frozen=True)
class Motion:
    """`matrix @ weights` is one step. In discrete time that is a day. In continuous time steps come as a Poisson
    process of the rate `pace`, and some of them change nothing (uniformisation: Jensen, 1953)."""

    matrix: Any
    pace: float | None
    still: Bools  # the states that are never left
    depth: int  # the most events that the data could plausibly need in a short wait

    def after(self, weights: Floats, waits: Floats) -> Floats:
        """The weights are by state and group, and each group has its own wait."""
        longest = float(waits.max())
        if longest == 0:
            return weights
        if longest == math.inf:
            return np.where(self.still[:, None], weights + self.matrix @ self._visits(weights), 0.0)
        if self.pace is None:
            for day in range(int(longest)):
                weights = np.where(waits > day, self.matrix @ weights, weights)
            return weights
        # The Poisson tail beyond so many terms is about 1e-9, and they go past all the events that the data may need.
        terms = self.pace * longest + max(6 * math.sqrt(self.pace * longest) + 7, self.depth)
        if terms > MOST_TERMS:
            return self._by_exponentials(weights, self.pace * waits)
        counts, means = np.arange(int(terms))[:, None], self.pace * waits
        chances = np.exp(special.xlogy(counts, means) - means - special.gammaln(counts + 1))
        total = chances[-1] * weights
        for chance in chances[-2::-1]:
            total = self.matrix @ total
            total += chance * weights
        return np.asarray(total)

    def stepped(self, weights: Floats) -> Floats:
        """The density of one event now. It holds only for the states that had no weight before."""
        return np.asarray(self.pace * (self.matrix @ weights))

    def since_ever(self) -> Floats:
        """The weights after an index case has arisen from the first state, at a rate of 1, for ever. Outbreaks that are
        over would have infinite weight. They are given none, as a later record rules them out."""
        nobody = np.zeros((len(self.still), 1))
        nobody[0] = 1.0
        return nobody + self._visits(self.matrix @ nobody)

    def _by_exponentials(self, weights: Floats, means: Floats) -> Floats:
        generator, weights = sparse.csr_array(self.matrix).toarray() - np.eye(len(weights)), weights.copy()
        for mean in np.unique(means):
            weights[:, means == mean] = linalg.expm(mean * generator).clip(0) @ weights[:, means == mean]
        return weights

    def _visits(self, weights: Floats) -> Floats:
        """The expected number of steps spent in each state that is left in the end."""
        visits, moving = np.zeros(weights.shape), ~self.still
        if moving.any():
            visits[moving] = spsolve(self._leaving, weights[moving]).reshape(-1, weights.shape[1]).clip(0)
        return visits

    @cached_property
    def _leaving(self) -> Any:
        moving = np.flatnonzero(~self.still)
        return sparse.csc_array(sparse.eye_array(len(moving)) - sparse.csr_array(self.matrix)[moving][:, moving])


def motion_of(own: Ints, chains: Sequence[Weights], hazards: Floats, discrete: bool, has_index: bool) -> Motion:
    """`own` is each member's state and `hazards` its rate of infection, both by member and joint state."""
    size, depth = own.shape[1], 6 + sum(len(chain.exits) - 1 for chain in chains)
    exits = hazards.sum(axis=0) + sum(chain.exits[state] for chain, state in zip(chains, own, strict=True))
    pace = None if discrete else float(exits.max()) or 1.0
    if pace is None:
        matrix = jointly(
            [
                np.exp(-hazard) * chain.moves.T[:, state] - np.expm1(-hazard) * chain.infected.T[:, state]
                for chain, state, hazard in zip(chains, own, hazards, strict=True)
            ]
        )
    ends, origins, rates, stride = [], [], [], size
    for chain, state, hazard in zip(chains, own, hazards, strict=True):
        stride //= len(chain.exits)
        # An index case arises from the first state, and takes nothing from its weight.
        flows = np.outer(np.arange(size) == 0, chain.infected[0]) * has_index / len(chains)
        if pace is not None:
            flows += chain.moves[state] + hazard[:, None] * chain.infected[state]
        origin, following = np.nonzero(flows)
        origins.append(origin)
        ends.append(origin + (following - state[origin]) * stride)
        rates.append(flows[origin, following])
    if pace is None:
        matrix[np.concatenate(ends), np.concatenate(origins)] += np.concatenate(rates)
    else:
        places = np.concatenate([*ends, np.arange(size)]), np.concatenate([*origins, np.arange(size)])
        matrix = sparse.csr_array((np.concatenate([*rates, pace - exits]) / pace, places), shape=(size, size))
        matrix = matrix.toarray() if size <= MOST_DENSE else matrix
    return Motion(matrix, pace, exits == 0, depth)
