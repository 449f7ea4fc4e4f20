"""The binomial law, in compiled code. A draw costs the same for any number of trials."""

import math

import numpy as np

from epinfer._jit.jit import inner, vectorised
from epinfer._jit.laws import LOG_ROOT_TAU
from epinfer._jit.random import Stream, uniform
from epinfer.arrays import Floats

LOG_FACTORIALS = np.array([math.lgamma(n + 1) for n in range(512)])
FEW = 12.0  # a smaller mean is drawn by inversion


@inner
def log1p(x: float) -> float:
    """Twice as fast as the library's, with a relative error below 1e-12."""
    return x * (1 - x * (1 / 2 - x * (1 / 3 - x * (1 / 4 - x / 5)))) if abs(x) < 1e-3 else math.log(1 + x)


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
    return total + (k * math.log(p) if k else 0.0) + ((n - k) * log1p(-p) if k < n else 0.0)


@inner
def draw_binomials(stream: Stream, trials: Floats, chances: Floats, uniforms: Floats, out: Floats, count: int) -> None:
    """Vector code settles about four in five of the draws with a large mean, and the rest are finished one by one.
    `uniforms` is two rows of working space."""
    us, vs = uniforms[0], uniforms[1]
    for at in range(count):
        us[at], vs[at] = uniform(stream), uniform(stream)
    _squeeze(trials, chances, us, vs, out, count)
    for at in range(count):
        if out[at] < 0:
            n, p = trials[at], min(chances[at], 1 - chances[at])
            successes = _by_inversion(n, p, us[at]) if n * p < FEW else _by_rejection(stream, n, p, us[at], vs[at])
            out[at] = n - successes if chances[at] > 0.5 else successes


@vectorised
def _hat(n: float, p: float, u: float) -> tuple[float, float, float, float]:
    """Transformed rejection (Hoermann, 1993), for p of at most 1/2 and a mean of 10 or more: the candidate that a
    uniform number gives, that number's distance from its ends, and the constants a and b."""
    b = 1.15 + 2.53 * math.sqrt(n * p * (1 - p))
    a = -0.0873 + 0.0248 * b + 0.01 * p
    margin = 0.5 - abs(u - 0.5)
    return np.floor((2 * a / margin + b) * (u - 0.5) + n * p + 0.5), margin, a, b


@vectorised
def _squeeze(trials: Floats, chances: Floats, us: Floats, vs: Floats, out: Floats, count: int) -> None:
    """It writes -1 where that does not settle the draw."""
    for at in range(count):
        n, p = trials[at], chances[at] if chances[at] < 0.5 else 1 - chances[at]
        k, margin, _, b = _hat(n, p, us[at])
        is_settled = (n * p >= FEW) & (margin >= 0.07) & (vs[at] * b <= 0.92 * b - 4.2)
        out[at] = (n - k if chances[at] > 0.5 else k) if is_settled else -1.0


@inner
def _by_inversion(n: float, p: float, rest: float) -> float:
    if not rest >= 1 - n * p:  # which is below the probability of none
        return 0.0
    odds, term, k = p / (1 - p), math.exp(n * log1p(-p)), 0.0
    while rest > term > 0 and k < n:
        rest -= term
        k += 1
        term *= odds * ((n + 1 - k) / k)
    return k


@inner
def _by_rejection(stream: Stream, n: float, p: float, u: float, v: float) -> float:
    while True:
        k, margin, a, b = _hat(n, p, u)
        if margin >= 0.07 and v * b <= 0.92 * b - 4.2:
            return float(k)
        height = v * (2.83 + 5.1 / b) * (b - 1.15) / (2.53 * (a / (margin * margin) + b))
        if 0 <= k <= n and _is_under(n, p, k, height):
            return float(k)
        u, v = uniform(stream), uniform(stream)


@inner
def _is_under(n: float, p: float, k: float, height: float) -> bool:
    """Whether `height` is at most the probability of k over that of the mode. The normal curve and a bound on its
    error nearly always tell (Kachitvichyanukul and Schmeiser, 1988)."""
    mode, variance, odds = np.floor((n + 1) * p), n * p * (1 - p), p / (1 - p)
    gap = abs(k - mode)
    if gap <= 15:
        above, below = 1.0, 1.0
        for between in range(int(min(k, mode)) + 1, int(max(k, mode)) + 1):
            above *= (n + 1 - between) * odds
            below *= between
        return height * below <= above if k > mode else height * above <= below
    excess = math.log(height) + gap * gap / (2 * variance)
    if gap < variance / 2 - 1 and abs(excess) > gap / variance * ((gap * (gap / 3 + 0.625) + 1 / 6) / variance + 0.5):
        return bool(excess < 0)
    log_ratio = _log_falling(mode, k) + _log_falling(n - mode, n - k) + (k - mode) * math.log(odds)
    return bool(math.log(height) <= log_ratio)


@inner
def _log_falling(one: float, other: float) -> float:
    """log(one! / other!), in a form that keeps its digits when both are huge."""
    if min(one, other) < len(LOG_FACTORIALS):
        return log_factorial(one) - log_factorial(other)
    gap = one - other
    return (other + 0.5) * log1p(gap / other) + gap * (math.log(one) - 1) - gap / (12 * one * other)
