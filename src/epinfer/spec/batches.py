"""A distribution at many values of its parameters at once, for likelihoods that are computed in NumPy."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import special

from epinfer.arrays import Bools, Floats, Ints
from epinfer.spec.distributions import Distribution, period_fault
from epinfer.spec.expression import evaluate
from epinfer.spec.families import Family, Law

# The tanh-sinh rule on the scale of quantiles (Takahasi and Mori, 1974), which reaches tails of 1e-37.
_STEPS = np.pi * np.sinh(np.linspace(-4, 4, 161))
_BELOW, _ABOVE = special.expit(_STEPS), special.expit(-_STEPS)
_WEIGHTS = 0.05 * np.hypot(np.pi, _STEPS) * _BELOW * _ABOVE
MOST_WHOLE_NODES = 2000


@dataclass(frozen=True)
class Laws:
    """Each argument is a column with a row for each law, or one row if it is the same in all."""

    family: Family
    a: Floats
    b: Floats
    shift: Floats

    @classmethod
    def at(cls, distribution: Distribution, values: Mapping[str, Floats]) -> "Laws":
        return cls(distribution.family, *(evaluate(part, values).reshape(-1, 1) for part in distribution.arguments))

    @classmethod
    def of(cls, law: Law) -> "Laws":
        return cls(law.family, *(np.full((1, 1), part) for part in (law.a, law.b, law.shift)))

    def __getitem__(self, rows: Bools | Ints) -> "Laws":
        return Laws(self.family, *(part if len(part) == 1 else part[rows] for part in (self.a, self.b, self.shift)))

    @property
    def are_periods(self) -> Bools:
        rows = np.hstack(np.broadcast_arrays(self.a, self.b, self.shift)).tolist()
        return np.array([not period_fault(Law(self.family, *row)) for row in rows], dtype=np.bool_)

    @property
    def mean(self) -> Floats:
        if self.family == Family.GAMMA:
            return (self.shift + self.a / self.b)[:, 0]
        nodes, weights = self.nodes()
        return np.asarray((nodes * weights).sum(axis=1))

    def nodes(self, fine: bool = False) -> tuple[Floats, Floats]:
        """Values and weights, by law and node, whose sums give expectations of smooth functions.

        `fine` gives twice as many, for functions with narrow peaks.
        """
        if self.family == Family.FIXED:
            return self.shift + self.a, np.ones((1, 1))
        if not self.family.whole:
            step = 1 if fine else 2
            return self.quantile(_BELOW[::step], _ABOVE[::step]), step * _WEIGHTS[None, ::step]
        values = self.shift + np.arange(min(float(np.max(self.reach() - self.shift)), MOST_WHOLE_NODES) + 1)
        return values, np.exp(self.log_density(values))

    def reach(self) -> Floats:
        """A column of values that draws exceed with a probability below 1e-8, and far below for whole numbers."""
        if self.family in (Family.FIXED, Family.DISCRETE_UNIFORM):
            return self.shift + (self.a if self.family == Family.FIXED else self.b)
        if not self.family.whole:
            return self.quantile(np.array([1 - 1e-8]), np.array([1e-8]))
        dispersion = 1 + self.a / self.b * (self.family == Family.NEGATIVE_BINOMIAL)
        return np.asarray(self.shift + np.ceil(self.a + 8 * np.sqrt(self.a * dispersion) + 30 * dispersion))

    def quantile(self, below: Floats, above: Floats) -> Floats:
        """For a law with a density. `below` rises, and `above` is 1 less it: either may be too small to subtract."""
        a, b, low = self.a, self.b, below < 0.5
        match self.family:
            case Family.GAMMA:
                x = np.hstack([special.gammaincinv(a, below[low]), special.gammainccinv(a, above[~low])]) / b
            case Family.POSITIVE_NORMAL:
                x = np.maximum(a - b * special.ndtri_exp(special.log_ndtr(a / b) + _log_rest(below, above)), 0)
            case Family.LOG_NORMAL:
                x = np.exp(a + b * np.where(low, special.ndtri(below), -special.ndtri(above)))
            case Family.WEIBULL:
                x = b * (-_log_rest(below, above)) ** (1 / a)
            case Family.BETA:
                x = np.hstack([special.betaincinv(a, b, below[low]), special.betainccinv(a, b, above[~low])])
            case _:
                x = a + (b - a) * below
        return np.asarray(self.shift + np.minimum(x, 1e300))

    def cdf(self, values: Floats) -> Floats:
        a, b, x = self.a, self.b, np.maximum(values - self.shift, 0)
        match self.family:
            case Family.NORMAL:
                return np.asarray(special.ndtr((values - self.shift - a) / b))
            case Family.POSITIVE_NORMAL:
                below = -np.expm1(special.log_ndtr((a - x) / b) - special.log_ndtr(a / b))
            case Family.GAMMA:
                below = special.gammainc(a, b * x)
            case Family.LOG_NORMAL:
                below = special.ndtr((np.log(x + 1e-300) - a) / b)
            case Family.WEIBULL:
                below = -np.expm1(-((x / b) ** a))
            case Family.BETA:
                below = special.betainc(a, b, np.minimum(x, 1))
            case Family.UNIFORM:
                return np.asarray(np.clip((values - self.shift - a) / (b - a), 0, 1))
            case Family.DISCRETE_UNIFORM:
                return np.asarray(np.clip((np.floor(values - self.shift) - a + 1) / (b - a + 1), 0, 1))
            case Family.POISSON:
                below = special.pdtr(np.floor(x), a)
            case Family.NEGATIVE_BINOMIAL:
                below = special.betainc(b, np.floor(x) + 1, b / (a + b))
            case _:
                return np.asarray(values >= self.shift + a, dtype=np.float64)
        return np.where(values < self.shift, 0.0, below)

    def log_density(self, values: Floats) -> Floats:
        """At values inside the support. For whole numbers it is the log probability. FLAT has a density of 1."""
        a, b, x, lgamma = self.a, self.b, values - self.shift, special.gammaln
        match self.family:
            case Family.GAMMA:
                found = a * np.log(b) - lgamma(a) + special.xlogy(a - 1, x) - b * x
            case Family.NORMAL | Family.POSITIVE_NORMAL:
                found = -(((x - a) / b) ** 2) / 2 - np.log(b * math.sqrt(2 * math.pi))
                found -= special.log_ndtr(a / b) * (self.family == Family.POSITIVE_NORMAL)
            case Family.LOG_NORMAL:
                found = -(((np.log(x) - a) / b) ** 2) / 2 - np.log(b * x * math.sqrt(2 * math.pi))
            case Family.WEIBULL:
                found = np.log(a / b) + special.xlogy(a - 1, x / b) - (x / b) ** a
            case Family.BETA:
                found = special.xlogy(a - 1, x) + special.xlog1py(b - 1, -x) - special.betaln(a, b)
            case Family.UNIFORM | Family.DISCRETE_UNIFORM:
                found = np.where((a <= x) & (x <= b), -np.log(b - a + self.family.whole), -np.inf)
            case Family.POISSON:
                found = special.xlogy(x, a) - a - lgamma(x + 1)
            case Family.NEGATIVE_BINOMIAL:
                found = special.xlogy(x, a / (a + b)) - b * np.log1p(a / b) + lgamma(x + b) - lgamma(b) - lgamma(x + 1)
            case Family.FLAT:
                found = np.zeros(x.shape)
            case _:
                raise NotImplementedError(f"{self.family.name} has no density")
        return np.asarray(found)

    def escape(self, rate: Floats) -> Floats:
        """E[exp(-rate * period)]: the probability of escaping a rate over the whole of a period. Both are columns."""
        if self.family == Family.GAMMA:
            return np.asarray(np.exp(-rate * self.shift - self.a * np.log1p(rate / self.b)))
        nodes, weights = self.nodes()
        return np.asarray((weights * np.exp(-rate * nodes)).sum(axis=1, keepdims=True))

    def rate_for(self, escape: Floats) -> Floats:
        """The inverse of `escape`, or NaN where periods of length 0 make it too small to reach."""
        wanted = -np.log(np.maximum(escape, 1e-300))
        if self.family == Family.GAMMA and not self.shift.any():
            return np.asarray(self.b * np.expm1(np.minimum(wanted / self.a, 600)))
        nodes, weights = self.nodes()
        rate, shortest = wanted / self.mean[:, None], nodes.min(axis=1, keepdims=True)
        for _ in range(200):  # the log is convex, so Newton's steps rise to the root
            terms = weights * np.exp(-rate * (nodes - shortest))
            total = terms.sum(axis=1, keepdims=True)
            miss = np.log(total) - rate * shortest + wanted
            if not (np.abs(miss) > 1e-13 * (1 + wanted)).any():
                break
            rate = np.maximum(rate + miss * total / (terms * nodes).sum(axis=1, keepdims=True), 0)
        return np.where(np.abs(miss) < 1e-9, rate, np.nan)


def _log_rest(below: Floats, above: Floats) -> Floats:
    return np.where(below < 0.5, np.log1p(-np.minimum(below, 0.5)), np.log(above))
