"""Independence proposals from a Student t fitted to earlier draws. One changes many parameters at the cost of one."""

import math
from typing import NamedTuple

import numpy as np

from epinfer.arrays import Bools, Floats, Ints
from epinfer.native.jit import inner
from epinfer.native.random import Stream, gamma, normal

FREEDOM = 7.0


class Leap(NamedTuple):
    parameters: Ints
    centre: Floats
    factor: Floats  # lower triangular: times its transpose, the scale matrix
    inverse: Floats


def fit_leap(chosen: Bools, draws: Floats) -> Leap:
    """For the `chosen` columns of draws on the scale without limits."""
    centre = draws[:, chosen].mean(axis=0)
    errors = draws[:, chosen] - centre
    factor = np.linalg.cholesky(0.9 * errors.T @ errors / len(draws) + 1e-12 * np.eye(len(centre)))
    return Leap(np.flatnonzero(chosen), centre, factor, np.ascontiguousarray(np.linalg.inv(factor)))


@inner
def _log_density(leap: Leap, free: Floats) -> float:
    square = 0.0
    for row in range(len(leap.centre)):
        score = 0.0
        for column in range(row + 1):
            score += leap.inverse[row, column] * (free[leap.parameters[column]] - leap.centre[column])
        square += score * score
    return -(FREEDOM + len(leap.centre)) / 2 * math.log1p(square / FREEDOM)


@inner
def take_leap(leap: Leap, free: Floats, stream: Stream) -> float:
    """Put a proposal in `free`, and return the log ratio of proposal densities."""
    before, spread = _log_density(leap, free), math.sqrt(FREEDOM / (2 * gamma(stream, FREEDOM / 2)))
    for row in range(len(leap.centre)):
        free[leap.parameters[row]] = leap.centre[row]
    for column in range(len(leap.centre)):
        score = spread * normal(stream)
        for row in range(column, len(leap.centre)):
            free[leap.parameters[row]] += leap.factor[row, column] * score
    return before - _log_density(leap, free)
