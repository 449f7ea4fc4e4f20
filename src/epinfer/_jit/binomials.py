"""The binomial law, in compiled code. A draw costs the same for any number of trials."""

import math

import numpy as np

from epinfer._jit.jit import inner
from epinfer._jit.laws import LOG_ROOT_TAU
from epinfer._jit.random import Stream, uniform

LOG_FACTORIALS = np.array([math.lgamma(n + 1) for n in range(512)])
FEW = 12.0  # a smaller mean is drawn by inversion


@inner
def log_factorial(n: float) -> float:
    """From a table, or by Stirling's series with an error below 1e-16."""
    if n < len(LOG_FACTORIALS):
        return float(LOG_FACTORIALS[int(n)])
    return (n + 0.5) * math.log(n) - n + LOG_ROOT_TAU + (1 / 12 - 1 / (360 * n * n)) / n


@inner
def log_binomial(n: float, p: float, k: float) -> float:
    """The log probability of k successes."""
    if not (0 <= k <= n and k == np.floor(k)):
        return -math.inf
    total = log_factorial(n) - log_factorial(k) - log_factorial(n - k)
    return total + (k * math.log(p) if k else 0.0) + ((n - k) * math.log1p(-p) if k < n else 0.0)


@inner
def binomial(stream: Stream, n: float, p: float) -> float:
    chance = min(p, 1 - p)
    if n == 0 or not chance > 0:
        successes = 0.0
    elif n * chance < FEW:
        successes = _by_inversion(stream, n, chance)
    else:
        successes = _by_rejection(stream, n, chance)
    return n - successes if p > 0.5 else successes


@inner
def _by_inversion(stream: Stream, n: float, p: float) -> float:
    rest = uniform(stream)
    if rest < 1 - n * p:  # which is below the probability of none
        return 0.0
    odds, term, k = p / (1 - p), math.exp(n * math.log1p(-p)), 0.0
    while rest > term > 0 and k < n:
        rest -= term
        k += 1
        term *= odds * ((n + 1 - k) / k)
    return k


@inner
def _by_rejection(stream: Stream, n: float, p: float) -> float:
    """Transformed rejection with a squeeze: BTRS (Hoermann, 1993). It needs p of at most 1/2, and a mean of 10."""
    sd = math.sqrt(n * p * (1 - p))
    b = 1.15 + 2.53 * sd
    a = -0.0873 + 0.0248 * b + 0.01 * p
    while True:
        u, v = uniform(stream) - 0.5, uniform(stream)
        margin = 0.5 - abs(u)
        k = np.floor((2 * a / margin + b) * u + n * p + 0.5)
        if margin >= 0.07 and v * b <= 0.92 * b - 4.2:
            return float(k)
        if 0 <= k <= n:
            mode = np.floor((n + 1) * p)
            log_ratio = log_factorial(mode) - log_factorial(k) + (k - mode) * math.log(p / (1 - p))
            if math.log(v * (2.83 + 5.1 / b) * sd / (a / (margin * margin) + b)) <= log_ratio + _log_falling(
                n - mode, n - k
            ):
                return float(k)


@inner
def _log_falling(one: float, other: float) -> float:
    """log(one! / other!), in a form that keeps its digits when both are huge."""
    if min(one, other) < len(LOG_FACTORIALS):
        return log_factorial(one) - log_factorial(other)
    gap = one - other
    return (other + 0.5) * math.log1p(gap / other) + gap * (math.log(one) - 1) - gap / (12 * one * other)
