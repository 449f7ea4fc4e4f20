"""The families of distributions, each in one standard form with two numbers `a` and `b`."""

import math
from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from epinfer.arrays import Floats


class Family(IntEnum):
    """The comment on each gives its `a` and `b`. Those from DISCRETE_UNIFORM on are in whole numbers."""

    FIXED = 0  # value
    GAMMA = 1  # shape, rate
    NORMAL = 2  # mean, sd
    POSITIVE_NORMAL = 3  # mean and sd before the cut at zero
    LOG_NORMAL = 4  # mu, sigma
    WEIBULL = 5  # shape, scale
    UNIFORM = 6  # low, high
    BETA = 7  # a, b
    FLAT = 8  # 1, 0: the limit of a Gamma
    DISCRETE_UNIFORM = 9  # low, high
    POISSON = 10  # mean
    NEGATIVE_BINOMIAL = 11  # mean, size
    BINOMIAL = 12  # n, p. Only the law of a count can be one.

    @property
    def whole(self) -> bool:
        return self >= Family.DISCRETE_UNIFORM


@dataclass(frozen=True)
class Law:
    """A distribution whose arguments are numbers: `shift` plus a draw from the family."""

    family: Family
    a: float
    b: float
    shift: float = 0.0

    @property
    def whole(self) -> bool:
        return self.family.whole

    @property
    def fault(self) -> str | None:
        """What is wrong with the arguments, if anything."""
        a, b = self.a, self.b
        if not all(map(math.isfinite, (a, b, self.shift))):
            return "its arguments must be finite, and a rate, scale, mean or probability above 0"
        match self.family:
            case Family.GAMMA | Family.WEIBULL | Family.BETA if min(a, b) <= 0:
                return "its arguments must be above 0"
            case Family.NORMAL | Family.POSITIVE_NORMAL | Family.LOG_NORMAL if b <= 0:
                return "its spread must be above 0"
            case Family.UNIFORM if a >= b:
                return "low must be below high"
            case Family.DISCRETE_UNIFORM if a > b or a % 1 or b % 1:
                return "low and high must be whole numbers, in order"
            case Family.POISSON | Family.NEGATIVE_BINOMIAL if a < 0 or b <= 0:
                return "its mean must not be negative, a size must be above 0, and p at most 1"
            case Family.BINOMIAL if a < 0 or a % 1 or not 0 <= b <= 1:
                return "n must be a whole number, and p must lie from 0 to 1"
        return None

    @property
    def support(self) -> tuple[float, float]:
        match self.family:
            case Family.FIXED:
                low, high = self.a, self.a
            case Family.NORMAL:
                low, high = -math.inf, math.inf
            case Family.UNIFORM | Family.DISCRETE_UNIFORM:
                low, high = self.a, self.b
            case Family.BETA:
                low, high = 0.0, 1.0
            case _:
                low, high = 0.0, math.inf
        return low + self.shift, high + self.shift

    def widened(self, factor: float) -> "Law":
        """Spread wider by this factor. A law with an upper limit, or in whole numbers, stays as it is."""
        if self.family == Family.LOG_NORMAL:
            return replace(self, a=self.a + math.log(factor))
        power = {Family.GAMMA: -1, Family.NORMAL: 1, Family.WEIBULL: 1}.get(self.family, 0)
        return replace(self, b=self.b * factor**power)

    def unconstrain(self, value: float) -> float:
        """Where a value inside the support lies on the scale without limits on which samplers move."""
        low, high = self.support
        if self.family == Family.NORMAL:
            return (value - self.shift - self.a) / self.b
        if self.whole:
            return value - self.shift
        above, below = (max(gap, 1e-300) for gap in (value - low, high - value))  # a draw may have rounded to an end
        return math.log(above) - (math.log(below) if high < math.inf else 0.0)

    def constrain(self, free: Floats) -> Floats:
        """The inverse of `unconstrain`."""
        low, high = self.support
        if self.family == Family.NORMAL:
            return self.shift + self.a + self.b * free
        if self.whole:
            return np.asarray(self.shift + np.floor(free + 0.5))
        with np.errstate(over="ignore"):
            return np.asarray(low + ((high - low) / (1 + np.exp(-free)) if high < math.inf else np.exp(free)))

    def draw(self, rng: np.random.Generator, size: int) -> Floats:
        """Independent draws. FLAT has none, and gives values spread over a few orders of magnitude round 1."""
        return self.shift + np.asarray(self._unshifted(rng, size), dtype=np.float64)

    def _unshifted(self, rng: np.random.Generator, size: int) -> object:
        a, b = self.a, self.b
        match self.family:
            case Family.FIXED:
                return np.full(size, a)
            case Family.GAMMA:
                return rng.standard_gamma(a, size) / b
            case Family.NORMAL:
                return rng.normal(a, b, size)
            case Family.POSITIVE_NORMAL:
                from scipy.special import log_ndtr, ndtri_exp

                return a - b * ndtri_exp(log_ndtr(a / b) - rng.standard_exponential(size))
            case Family.LOG_NORMAL:
                return rng.lognormal(a, b, size)
            case Family.WEIBULL:
                return b * rng.weibull(a, size)
            case Family.UNIFORM:
                return rng.uniform(a, b, size)
            case Family.BETA:
                return rng.beta(a, b, size)
            case Family.FLAT:
                return rng.lognormal(0.0, 2.0, size)
            case Family.DISCRETE_UNIFORM:
                return rng.integers(int(a), int(b), size, endpoint=True)
            case Family.POISSON:
                return rng.poisson(min(a, 1e18), size)
            case Family.BINOMIAL:
                return rng.binomial(int(a), b, size)
            case Family.NEGATIVE_BINOMIAL:
                return rng.poisson(np.minimum(rng.standard_gamma(b, size) * a / b, 1e18))
