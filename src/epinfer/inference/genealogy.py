"""The weights and the family tree of a set of particles, and the effective sample size that follows from both.

After resampling, relatives are alike, so the number of particles overstates what is known. The variance of a mean is
estimated by summing over families (Chan and Lai, 2013), going back as many generations as gives the largest estimate
(Mastrototaro and Olsson, 2023).
"""

from dataclasses import dataclass, replace

import numpy as np

from epinfer.arrays import Floats, Ints
from epinfer.inference.weights import evenness, resample

GENERATIONS = 30
FEWEST_FAMILIES = 15  # fewer give too noisy an estimate


@dataclass(frozen=True)
class Genealogy:
    log_weights: Floats  # normalised
    ancestors: Ints  # by generation, the latest first, and by particle

    @classmethod
    def of(cls, ancestors: Ints) -> "Genealogy":
        """Equal weights."""
        return cls(np.full(ancestors.shape[1], -np.log(ancestors.shape[1])), ancestors)

    @property
    def weights(self) -> Floats:
        return np.exp(self.log_weights)

    @property
    def evenness(self) -> float:
        """How many equal weights would be as even as these."""
        return evenness(self.log_weights)

    def reweighted(self, log_factors: Floats) -> tuple["Genealogy", float]:
        """With the weights multiplied, and the log of the factors' mean. A factor of NaN counts as 0."""
        raised = self.log_weights + np.where(np.isnan(log_factors), -np.inf, log_factors)
        log_mean = float(np.logaddexp.reduce(raised))
        return replace(self, log_weights=raised - log_mean if log_mean > -np.inf else raised), log_mean

    def resampled(self, count: int, rng: np.random.Generator) -> tuple["Genealogy", Ints]:
        """Systematic resampling, which keeps relatives side by side. Also returns each particle's parent."""
        parents = resample(self.weights, count, rng)
        return self.of(np.vstack([parents, self.ancestors[:GENERATIONS, parents]])), parents

    def effective_size(self, draws: Floats) -> float:
        """For the weighted mean of draws by particle, with one or more columns from each."""
        weights, scale = self.weights, np.abs(draws).max() or 1.0
        errors = draws / scale - weights @ draws.mean(axis=1) / scale
        spread, parts = weights @ np.mean(errors**2, axis=1), weights * errors.mean(axis=1)
        variance = 0.0
        for at, families in enumerate([np.arange(len(weights)), *self.ancestors]):
            concentration = float(np.sum(np.bincount(families, weights) ** 2))
            if at > 1 and concentration > 1 / FEWEST_FAMILIES:
                break
            variance = max(variance, float(np.sum(np.bincount(families, parts) ** 2)) / max(1 - concentration, 1e-9))
        return float(min(spread / variance, draws.size)) if spread > 1e-28 and variance else float(draws.size)
