"""Distributions in compiled code. A law is an array: its family, its arguments, and what `prepare` adds."""

import math

import numpy as np

from epinfer._jit.jit import inner
from epinfer._jit.random import Stream, gamma, normal, poisson, uniform
from epinfer.arrays import Floats
from epinfer.spec.families import Family, Law

# CENTRE and SPREAD are roughly the mean and sd, of the logarithm for the families in `is_logarithmic`.
FAMILY, A, B, SHIFT, LOG_CONSTANT, CENTRE, SPREAD, LAW_SIZE = range(8)
FIXED, GAMMA, NORMAL, POSITIVE_NORMAL, LOG_NORMAL, WEIBULL, UNIFORM, BETA, FLAT = map(int, list(Family)[:9])
DISCRETE_UNIFORM, POISSON, NEGATIVE_BINOMIAL = map(int, list(Family)[9:12])
LOG_ROOT_TAU = math.log(2 * math.pi) / 2
ROUNDING = 1e-9  # how far a value may be from one that has mass, as differences of times are not exact


def pack(law: Law) -> Floats:
    """A law as an array, for `prepare` to finish."""
    return np.array([law.family, law.a, law.b, law.shift, 0.0, 0.0, 0.0])


@inner
def is_whole(law: Floats) -> bool:
    return bool(law[FAMILY] >= DISCRETE_UNIFORM)


@inner
def has_density(law: Floats) -> bool:
    return bool(FIXED < law[FAMILY] < DISCRETE_UNIFORM)


@inner
def is_logarithmic(law: Floats) -> bool:
    return bool(law[FAMILY] == GAMMA or law[FAMILY] == LOG_NORMAL or law[FAMILY] == WEIBULL)


@inner
def prepare(law: Floats) -> bool:
    """Fill in what follows from the arguments, and return whether they are valid."""
    family, a, b = law[FAMILY], law[A], law[B]
    valid, constant, centre, spread = a > 0 and b > 0, 0.0, a, b
    if family == FIXED or family == FLAT:
        valid, spread = True, 0.0
    elif family == GAMMA:
        constant = a * math.log(b) - math.lgamma(a)
        centre, spread = math.log((a + 0.5) / b) - 1 / a, math.sqrt(1 / (a * a) + 1 / (a + 0.5))
    elif family == NORMAL or family == LOG_NORMAL:
        valid, constant = b > 0, -math.log(b) - LOG_ROOT_TAU
    elif family == POSITIVE_NORMAL:
        valid, constant = b > 0, -math.log(b * math.erfc(-a / (b * math.sqrt(2.0))) / 2) - LOG_ROOT_TAU
    elif family == WEIBULL:
        constant, centre, spread = math.log(a / b), math.log(b) - np.euler_gamma / a, math.pi / (a * math.sqrt(6.0))
    elif family == UNIFORM:
        valid, constant, centre, spread = a < b, -math.log(b - a), (a + b) / 2, (b - a) / math.sqrt(12.0)
    elif family == BETA:
        constant = math.lgamma(a + b) - math.lgamma(a) - math.lgamma(b)
        centre, spread = a / (a + b), math.sqrt(a * b / (a + b + 1)) / (a + b)
    elif family == DISCRETE_UNIFORM:
        valid = a <= b and a == np.floor(a) and b == np.floor(b)
        constant, centre, spread = -math.log(b - a + 1), (a + b) / 2, (b - a + 1) / math.sqrt(12.0)
    elif family == POISSON:
        valid, constant, spread = a >= 0, -a, math.sqrt(a)
    else:
        valid, constant, spread = a >= 0 and b > 0, -b * math.log1p(a / b) - math.lgamma(b), math.sqrt(a + a * a / b)
    law[LOG_CONSTANT], law[CENTRE], law[SPREAD] = constant, centre, spread
    return bool(valid and abs(constant + centre + spread + law[SHIFT]) < math.inf)


@inner
def same(law: Floats, other: Floats) -> bool:
    return bool(law[A] == other[A] and law[B] == other[B] and law[SHIFT] == other[SHIFT])


@inner
def lowest(law: Floats) -> float:
    family = law[FAMILY]
    bounded = family == FIXED or family == UNIFORM or family == DISCRETE_UNIFORM
    return float(law[SHIFT] + (law[A] if bounded else -math.inf if family == NORMAL else 0.0))


@inner
def typical(law: Floats) -> float:
    """A value near the middle."""
    return float(law[SHIFT] + (math.exp(law[CENTRE]) if is_logarithmic(law) else abs(law[CENTRE])))


@inner
def width(law: Floats) -> float:
    """A length of the order of the standard deviation."""
    if not is_logarithmic(law):
        return float(law[SPREAD])
    return float(math.sqrt(law[A]) / law[B] if law[FAMILY] == GAMMA else math.exp(law[CENTRE]) * law[SPREAD])


@inner
def _times_log(power: float, x: float) -> float:
    return power * math.log(x) if power else 0.0


@inner
def log_density(law: Floats, value: float) -> float:
    """The log density, or for a fixed or whole-number law the log probability."""
    family, a, b, x = law[FAMILY], law[A], law[B], value - law[SHIFT]
    if family == FIXED:
        return 0.0 if abs(x - a) <= ROUNDING * (1 + abs(a)) else -math.inf
    if is_whole(law):
        return _log_probability(law, x)
    if family == UNIFORM:
        return float(law[LOG_CONSTANT]) if a <= x <= b else -math.inf
    if x < 0 and family != NORMAL:
        return -math.inf
    kernel = 0.0
    if family == GAMMA:
        kernel = _times_log(a - 1, x) - b * x
    elif family == NORMAL or family == POSITIVE_NORMAL:
        kernel = -(x - a) * (x - a) / (2 * b * b)
    elif family == LOG_NORMAL:
        z = (math.log(x) - a) / b
        kernel = -z * z / 2 - math.log(x) if x > 0 else -math.inf
    elif family == WEIBULL:
        kernel = _times_log(a - 1, x / b) - math.exp(a * math.log(x / b))
    elif family == BETA:
        kernel = _times_log(a - 1, x) + _times_log(b - 1, 1 - x) if x <= 1 else -math.inf
    return float(law[LOG_CONSTANT] + kernel)


@inner
def _log_probability(law: Floats, x: float) -> float:
    family, a, b, count = law[FAMILY], law[A], law[B], np.floor(x + 0.5)
    if abs(x - count) > ROUNDING * (1 + abs(x)):
        return -math.inf
    if family == DISCRETE_UNIFORM:
        return float(law[LOG_CONSTANT]) if a <= count <= b else -math.inf
    if count < 0:
        return -math.inf
    kernel = _times_log(count, a) if family == POISSON else _times_log(count, a / (a + b)) + math.lgamma(count + b)
    return float(law[LOG_CONSTANT] + kernel - math.lgamma(count + 1))


@inner
def sum_of_logs(values: Floats, shift: float) -> float:
    """The sum of log(value - shift), with one logarithm for many values."""
    total, product = 0.0, 1.0
    for value in values:
        extended = product * (value - shift)
        if 1e-250 < extended < 1e250:
            product = extended
        else:
            total, product = total + math.log(product) + math.log(value - shift), 1.0
    return total + math.log(product)


@inner
def total_log_density(law: Floats, values: Floats) -> float:
    total = 0.0
    if law[FAMILY] == GAMMA and law[SHIFT] == 0:
        for value in values:
            total += value
        logs = (law[A] - 1) * sum_of_logs(values, 0.0) if law[A] != 1 else 0.0
        return float(len(values) * law[LOG_CONSTANT] + logs - law[B] * total)
    for value in values:
        total += log_density(law, value)
    return total


@inner
def draw(law: Floats, stream: Stream) -> float:
    family, a, b = law[FAMILY], law[A], law[B]
    x = a
    if family == GAMMA:
        x = gamma(stream, a) / b
    elif family == NORMAL:
        x = a + b * normal(stream)
    elif family == POSITIVE_NORMAL:
        x = b * _normal_excess(stream, -a / b)
    elif family == LOG_NORMAL:
        x = math.exp(a + b * normal(stream))
    elif family == WEIBULL:
        x = b * math.exp(math.log(-math.log(uniform(stream))) / a)
    elif family == UNIFORM:
        x = a + (b - a) * uniform(stream)
    elif family == BETA:
        x = 1 / (1 + gamma(stream, b) / gamma(stream, a))
    elif family == DISCRETE_UNIFORM:
        x = a + np.floor((b - a + 1) * uniform(stream))
    elif family != FIXED:
        x = poisson(stream, a if family == POISSON else gamma(stream, b) * a / b)
    return float(law[SHIFT] + x)


@inner
def _normal_excess(stream: Stream, limit: float) -> float:
    """How far a standard normal lies above `limit`, given that it does."""
    while True:
        if limit < 1:
            excess = normal(stream) - limit
            if excess > 0:
                return excess
        else:
            excess = -math.log(uniform(stream)) / limit
            if uniform(stream) < math.exp(-excess * excess / 2):
                return excess


@inner
def carry(old: Floats, new: Floats, value: float) -> tuple[float, float]:
    """The value that stands in the law `new` about where `value` stands in `old`, and the slope of that map.

    The map is a bijection, undone by swapping the laws. Between members of a scale family it keeps the quantile.
    """
    if old[FAMILY] == FIXED:
        return new[A] + new[SHIFT], 1.0
    x, stretch = value - old[SHIFT], new[SPREAD] / old[SPREAD]
    if not is_logarithmic(old):
        return new[SHIFT] + new[CENTRE] + stretch * (x - old[CENTRE]), stretch
    exponent = new[CENTRE] - old[CENTRE] if stretch == 1 else new[CENTRE] - math.log(x)
    factor = math.exp(exponent if stretch == 1 else exponent + stretch * (math.log(x) - old[CENTRE]))
    return new[SHIFT] + x * factor, stretch * factor
