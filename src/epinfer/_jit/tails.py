"""The upper tails of laws, in compiled code: how likely a period is to outlast a time, and draws that do."""

import math

import numpy as np

from epinfer._jit import laws
from epinfer._jit.jit import inner
from epinfer._jit.random import TINY, Stream, uniform
from epinfer.arrays import Floats

MOST_TERMS = 100_000
NEARLY_LOG_NORMAL = 30.0  # a Gamma's shape


@inner
def _gamma_tails(a: float, x: float) -> tuple[float, float]:
    """Both regularised incomplete gamma functions: by the series below the mode, and Legendre's fraction above."""
    if x <= 0:
        return 0.0, 1.0
    front = math.exp(a * math.log(x) - x - math.lgamma(a))
    if x < a + 1:
        term, total, n = 1 / a, 1 / a, a
        while term > 1e-16 * total:
            n += 1
            term *= x / n
            total += term
        return front * total, 1 - front * total
    fraction, upper, lower = x + 1 - a, x + 1 - a, 0.0
    for k in range(1, MOST_TERMS):
        upper, lower = _lentz(k * (a - k), x + 2 * k + 1 - a, upper, lower)
        fraction *= upper * lower
        if abs(upper * lower - 1) < 1e-15:
            break
    return 1 - front / fraction, front / fraction


@inner
def _erlang_tail(shape: int, x: float) -> float:
    """The upper tail for a whole shape: the probability that a Poisson count with mean x is less."""
    total = 1.0
    for power in range(shape - 1, 0, -1):
        total = 1 + total * x / power
    return total * math.exp(-x) if x < 1e4 else 0.0


@inner
def _lentz(numerator: float, denominator: float, upper: float, lower: float) -> tuple[float, float]:
    """One more term of a continued fraction, whose value is then multiplied by the product of the two results."""
    return (denominator + numerator / upper) or TINY, 1 / ((denominator + numerator * lower) or TINY)


@inner
def _beta_below(a: float, b: float, x: float) -> float:
    """The regularised incomplete beta function, by its continued fraction on the side where that converges fast."""
    if not 0 < x < 1:
        return 0.0 if x <= 0 else 1.0
    mirrored = x * (a + b + 2) > a + 1
    if mirrored:
        a, b, x = b, a, 1 - x
    fraction, upper, lower = 1.0, 1.0, 0.0
    for k in range(1, MOST_TERMS):
        m = k // 2
        top = -(a + m) * (a + b + m) if k % 2 else m * (b - m)
        upper, lower = _lentz(top * x / ((a + k - 1) * (a + k)), 1.0, upper, lower)
        fraction *= upper * lower
        if abs(upper * lower - 1) < 1e-15:
            break
    front = math.exp(a * math.log(x) + b * math.log1p(-x) + math.lgamma(a + b) - math.lgamma(a) - math.lgamma(b))
    return 1 - front / (a * fraction) if mirrored else front / (a * fraction)


@inner
def survival(law: Floats, value: float) -> float:
    """The probability of a draw above `value`."""
    family, a, b, x = law[laws.FAMILY], law[laws.A], law[laws.B], value - law[laws.SHIFT]
    if value < laws.lowest(law):
        return 1.0
    if value == math.inf:
        return 0.0
    if family == laws.GAMMA and a <= 8 and a % 1 == 0:
        return _erlang_tail(int(a), b * x)
    if family == laws.GAMMA:
        return _gamma_tails(a, b * x)[1]
    if family == laws.POISSON:
        return _gamma_tails(np.floor(x) + 1, a)[0]
    if family == laws.NEGATIVE_BINOMIAL:
        return _beta_below(np.floor(x) + 1, b, a / (a + b))
    if family == laws.BETA:
        return _beta_below(b, a, 1 - x)
    if family == laws.POSITIVE_NORMAL:
        return math.erfc((x - a) / (b * math.sqrt(2.0))) / math.erfc(-a / (b * math.sqrt(2.0)))
    if family == laws.LOG_NORMAL:
        return math.erfc((math.log(x) - a) / (b * math.sqrt(2.0))) / 2
    if family == laws.WEIBULL:
        return math.exp(-math.exp(a * math.log(x / b)))
    if family == laws.UNIFORM:
        return float(max(b - x, 0.0) / (b - a))
    return float(max(b - np.floor(x), 0.0) / (b - a + 1)) if family == laws.DISCRETE_UNIFORM else 0.0


@inner
def draw_beyond(law: Floats, limit: float, stream: Stream) -> float:
    return draw_between(law, limit, math.inf, stream)


@inner
def draw_between(law: Floats, limit: float, most: float, stream: Stream) -> float:
    """A draw given that it is above `limit` and at most `most`, which must be possible: by rejection, or if that is
    slow, by bisection."""
    for _ in range(20):
        value = laws.draw(law, stream)
        if limit < value <= most:
            return value
    beyond = survival(law, most) if most < math.inf else 0.0
    wanted = beyond + uniform(stream) * (survival(law, limit) - beyond)
    low, high = limit, min(most, limit + laws.width(law) + 1e-9)
    while survival(law, high) > wanted and high < most:
        low, high = high, min(most, 2 * high - limit)
    for _ in range(50):
        middle = (low + high) / 2
        low, high = (middle, high) if survival(law, middle) > wanted else (low, middle)
    return float(law[laws.SHIFT] + np.floor(high - law[laws.SHIFT] + 0.5)) if laws.is_whole(law) else high


@inner
def carry_exactly(old: Floats, new: Floats, value: float) -> tuple[float, float]:
    """As `laws.carry`, but a Gamma keeps its quantile when its shape changes too, by Newton's method on the logarithms
    of the value and of its smaller tail. Both results are NaN if that tail is too small for a double."""
    guess, slope = laws.carry(old, new, value)
    before, after = old[laws.A], new[laws.A]
    if old[laws.FAMILY] != laws.GAMMA or before == after or min(before, after) > NEARLY_LOG_NORMAL:
        return guess, slope
    lower, upper = _gamma_tails(before, old[laws.B] * (value - old[laws.SHIFT]))
    x, constant = new[laws.B] * (guess - new[laws.SHIFT]), math.lgamma(after)
    for _ in range(50):
        below, above = _gamma_tails(after, x)
        height = math.exp(after * math.log(x) - x - constant)  # the density of log(x)
        change = below * math.log(lower / below) if lower < upper else above * math.log(above / upper)
        x *= math.exp(change / height)
        if not abs(change / height) > 1e-7:  # the error is now about its square
            break
    found = new[laws.SHIFT] + x / new[laws.B]
    if not x > TINY:
        return math.nan, math.nan
    return found, math.exp(laws.log_density(old, value) - laws.log_density(new, found))
