"""A cheap stand-in for the distribution function of a period, with its inverse: a logistic one with the law's centre
and spread, in the logarithm where those are, and otherwise cut at zero. It serves maps for which any would be valid."""

import math

from epinfer._jit import laws
from epinfer._jit.jit import inner
from epinfer.arrays import Floats

SCALE = 0.58  # of a logistic law whose standard deviation is about 1


@inner
def share_below(law: Floats, period: float) -> float:
    x = period - law[laws.SHIFT]
    if x <= 0 or x == math.inf:
        return 1.0 if x > 0 else 0.0
    if laws.is_logarithmic(law):
        return 1 / (1 + math.exp((law[laws.CENTRE] - math.log(x)) / (SCALE * law[laws.SPREAD])))
    at_zero = _logistic(law, 0.0)
    return (_logistic(law, x) - at_zero) / (1 - at_zero)


@inner
def _logistic(law: Floats, x: float) -> float:
    return 1 / (1 + math.exp((law[laws.CENTRE] - x) / (SCALE * law[laws.SPREAD])))


@inner
def quantile(law: Floats, share: float) -> float:
    if not laws.is_logarithmic(law):
        share += (1 - share) * _logistic(law, 0.0)
    x = law[laws.CENTRE] + SCALE * law[laws.SPREAD] * math.log(share / (1 - share))
    return float(law[laws.SHIFT] + (math.exp(x) if laws.is_logarithmic(law) else x))


@inner
def density(law: Floats, period: float, share: float) -> float:
    """The slope of `share_below`, at a period where it has this value."""
    x, scale = period - law[laws.SHIFT], SCALE * law[laws.SPREAD]
    if laws.is_logarithmic(law):
        return float(share * (1 - share) / (scale * x))
    return float(_logistic(law, x) * (1 - share) / scale)
