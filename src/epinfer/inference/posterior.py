"""A posterior whose likelihood can be computed, for many values of the parameters at once."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from epinfer.arrays import Floats
from epinfer.spec.batches import Laws
from epinfer.spec.families import Family
from epinfer.spec.parameters import Parameters

Values = Mapping[str, Floats]
BATCH = 256
WIDEST_FLAT = 50.0  # in logarithms: far past any real value, and it keeps an improper posterior within reach


def log_prior(parameters: Parameters, points: Floats) -> Floats:
    """The density of points on the scale without limits. It is normalised if every prior is proper."""
    total, values = np.zeros(len(points)), parameters.constrain(points)
    for free, value, law in zip(points.T, values.T, parameters.free.values(), strict=True):
        laws, (low, high) = Laws.of(law), law.support
        if law.family in (Family.UNIFORM, Family.BETA):  # in a form that stays accurate at the ends
            a, b = (law.a, law.b) if law.family == Family.BETA else (1.0, 1.0)
            middle = laws.log_density(np.array([(low + high) / 2]))[0] + np.log((high - low) / 4)
            total += middle - a * np.logaddexp(0, -free) - b * np.logaddexp(0, free) + (a + b) * np.log(2)
        elif law.family == Family.GAMMA:
            total += laws.log_density(np.array([low + 1]))[0] + law.b + law.a * free - law.b * np.exp(free)
        else:
            slope = np.log(law.b) if law.family == Family.NORMAL else 0.0 if law.whole else free
            inside = (value >= low) & ((np.abs(free) < WIDEST_FLAT) | (law.family != Family.FLAT))
            total += np.where(inside, laws.log_density(value)[0] + slope, -np.inf)
    return np.where(total < np.inf, total, -np.inf)


@dataclass(frozen=True)
class Posterior(ABC):
    """It must survive pickling, to run on a cluster. Its points are on the scale without limits."""

    NOISY: ClassVar[bool] = False  # whether the likelihood is only an unbiased estimate
    parameters: Parameters

    @abstractmethod
    def log_likelihood(self, points: Floats) -> Floats: ...

    def log_density(self, points: Floats) -> Floats:
        with np.errstate(all="ignore"):
            total = log_prior(self.parameters, points)
        total[total > -np.inf] += self.log_likelihood(points[total > -np.inf])
        return total


@dataclass(frozen=True)
class ExactPosterior(Posterior):
    likelihood: Callable[[Values], Floats]  # its logarithm. NaN counts as impossible.

    def log_likelihood(self, points: Floats) -> Floats:
        batches = (
            self.parameters.named(self.parameters.constrain(points[at : at + BATCH]))
            for at in range(0, len(points), BATCH)
        )
        with np.errstate(all="ignore"):
            found = np.concatenate([np.empty(0), *map(self.likelihood, batches)])
        return np.where(found < np.inf, found, -np.inf)


def each(values: Values) -> list[dict[str, float]]:
    """The sets of values, one by one."""
    return [dict(zip(values, map(float, row), strict=True)) for row in zip(*values.values(), strict=True)]
