"""Independence proposals from a mixture fitted to earlier draws. One changes many parameters at the cost of one."""

import math
from typing import NamedTuple

import numpy as np

from epinfer._jit.jit import inner
from epinfer._jit.random import Stream, gamma, normal, uniform
from epinfer.arrays import Bools, Floats, Ints
from epinfer.inference.mixture import FREEDOM, Mixture, fit_mixture


class Leap(NamedTuple):
    parameters: Ints
    mixture: Mixture


def fit_leap(chosen: Bools, draws: Floats, effective: float = 1.0) -> Leap:
    """For the `chosen` columns of draws on the scale without limits, which are worth `effective` independent ones."""
    weights = np.full(len(draws), 1 / len(draws))
    return Leap(np.flatnonzero(chosen), fit_mixture(draws[:, chosen], weights, effective, np.random.default_rng(0)))


@inner
def _density(leap: Leap, free: Floats) -> float:
    """Up to a constant factor."""
    mixture, size, total = leap.mixture, len(leap.parameters), 0.0
    for part in range(len(mixture.shares)):
        square, centre, inverse = 0.0, mixture.centres[part], mixture.inverses[part]
        for row in range(size):
            score = 0.0
            for column in range(row + 1):
                score += inverse[row, column] * (free[leap.parameters[column]] - centre[column])
            square += score * score
        log_height = mixture.log_heights[part] - mixture.log_heights[len(mixture.shares) - 1]
        total += math.exp(log_height - (FREEDOM + size) / 2 * math.log1p(square / FREEDOM))
    return total


@inner
def take_leap(leap: Leap, free: Floats, stream: Stream) -> float:
    """Put a proposal in `free`, and return the log ratio of proposal densities."""
    mixture, size, before = leap.mixture, len(leap.parameters), _density(leap, free)
    part, rest = 0, uniform(stream)
    while rest > mixture.shares[part] and part < len(mixture.shares) - 1:
        part, rest = part + 1, rest - mixture.shares[part]
    spread = math.sqrt(FREEDOM / (2 * gamma(stream, FREEDOM / 2)))
    for row in range(size):
        free[leap.parameters[row]] = mixture.centres[part, row]
    for column in range(size):
        score = spread * normal(stream)
        for row in range(column, size):
            free[leap.parameters[row]] += mixture.factors[part, row, column] * score
    return math.log(before / _density(leap, free))
