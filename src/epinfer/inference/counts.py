"""Data that are counts in cells, where the model gives each cell's probability within its group."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from epinfer.arrays import Floats, Ints
from epinfer.inference.estimate import Estimate
from epinfer.inference.posterior import BATCH, Values
from epinfer.spec.parameters import Parameters


@dataclass(frozen=True)
class Counts:
    labels: dict[str, Any]  # columns that name the cells
    observed: Ints
    group: Ints
    chances: Callable[[Values], Floats]  # by set of values and cell; NaN where the values are not allowed

    def log_likelihood(self, values: Values) -> Floats:
        """The product over units of the probability of each one's cell."""
        chances, seen = self.chances(values), self.observed > 0
        return np.asarray(np.log(chances[:, seen]) @ self.observed[seen])

    def signature(self, values: Values) -> Floats:
        return np.sqrt(self.chances(values))

    def replicates(self, values: Values, rng: np.random.Generator) -> Ints:
        """New counts, by set of values and cell, with the same total in each group."""
        chances = np.maximum(self.chances(values), 0)
        counts = np.zeros(chances.shape, np.int64)
        for group in np.unique(self.group):
            own = chances[:, cells := self.group == group]
            counts[:, cells] = rng.multinomial(self.observed[cells].sum(), own / own.sum(axis=1, keepdims=True))
        return counts

    def compare(self, estimate: Estimate, parameters: Parameters) -> None:
        """Add the expected counts and Pearson's statistic, at the maximum or on average over the posterior."""
        every = -(-next(iter(estimate.draws.values())).size // BATCH)
        with np.errstate(all="ignore"):
            chances = np.nanmean(
                self.chances({name: draws.ravel()[::every] for name, draws in estimate.draws.items()}), axis=0
            )
            chances /= np.bincount(self.group, chances)[self.group]
            expected = chances * np.bincount(self.group, self.observed)[self.group]
            statistic = float(np.nansum((self.observed - expected) ** 2 / expected))
        freedom = len(expected) - len(set(self.group.tolist())) - len(parameters.free)
        estimate.expected = self.labels | {"observed": self.observed, "expected": expected}
        estimate.facts |= {"chi_squared": statistic, "degrees_of_freedom": freedom}
        sparse = int(np.sum(expected < 1))
        caution = f" Take it as a guide only: {sparse} of the {len(expected)} cells expect fewer than 1." * bool(sparse)
        estimate.notes.append(
            f"Observed against expected: chi-squared {statistic:.2f} on {freedom} degrees of freedom.{caution}"
        )
