"""Parameters on a scale without limits: a logarithm where the prior has one end, and a logit where it has two."""

import math

from epinfer._jit.jit import inner
from epinfer._jit.laws import BETA, FAMILY, GAMMA, NORMAL, SHIFT, UNIFORM, A, B, is_whole, log_density
from epinfer.arrays import Floats


@inner
def constrain(prior: Floats, free: float) -> float:
    """The value of a parameter at the point `free`. `epinfer.spec.families.Law.unconstrain` is the inverse."""
    family = prior[FAMILY]
    if family == NORMAL:
        value = prior[A] + prior[B] * free
    elif is_whole(prior):
        value = (free + 0.5) // 1
    elif family == UNIFORM:
        value = prior[A] + (prior[B] - prior[A]) / (1 + math.exp(-free))
    elif family == BETA:
        value = 1 / (1 + math.exp(-free))
    else:
        value = math.exp(free)
    return float(prior[SHIFT] + value)


@inner
def log_prior(prior: Floats, free: float) -> float:
    """The log density of `free`, up to a constant. It stays accurate where the value rounds to an end of its range."""
    family = prior[FAMILY]
    if family == GAMMA:
        return float(prior[A] * free - prior[B] * math.exp(free))
    if family == UNIFORM or family == BETA:
        a, b = (1.0, 1.0) if family == UNIFORM else (prior[A], prior[B])
        return float((a * free if free < 0 else -b * free) - (a + b) * math.log1p(math.exp(-abs(free))))
    return log_density(prior, constrain(prior, free)) + (0.0 if family == NORMAL or is_whole(prior) else free)


@inner
def rescale(prior: Floats, free: float, log_factor: float) -> tuple[float, float]:
    """Multiply a positive parameter by a factor. Returns its new `free`, and the log slope of that map."""
    if prior[FAMILY] != UNIFORM and prior[FAMILY] != BETA:
        return free + log_factor, 0.0
    low, high = (prior[A], prior[B]) if prior[FAMILY] == UNIFORM else (0.0, 1.0)
    old = constrain(prior, free)
    new = old * math.exp(log_factor)
    if not (low < new < high and low < old < high):
        return free, -math.inf
    slope = (old - low) / (new - low) * (high - old) / (high - new)
    return math.log((new - low) / (high - new)), log_factor + math.log(slope)
