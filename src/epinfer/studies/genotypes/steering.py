"""How the backward simulation is steered. It affects only the variance.

A cluster of c lineages is given the weight that it would have if the population shrank smoothly and the clusters were
independent. With b and m the births and mutations for each unit of the population N, and S(u) the probability that a
lineage has no event from the present level down to u, that weight is

    h(c) = c! * integral of (m / u) S(u) X(u)**(c - 1) du,    where X(u) is the integral of b S(v) / v**2 from u up.
"""

import math
from typing import NamedTuple

import numpy as np

from epinfer._jit.jit import inner, vectorised
from epinfer.arrays import Floats

LEVELS = 48  # of the population, evenly spaced in its logarithm, at which h is worked out
BIRTHS, MUTATIONS, LINEAGES, MASS, SPAN = range(5)  # the rows of `cells`


class Steering(NamedTuple):
    cells: Floats  # between the levels, from the top down
    ratios: Floats  # by cell and c: h(c - 1) / h(c), over the level if c > 1
    log_h: Floats  # by c, in one cell


def new_steering(sizes: int) -> Steering:
    return Steering(np.zeros((5, LEVELS + 1)), np.zeros((LEVELS, sizes)), np.zeros(sizes))


@inner
def _middle(cell: int, population: int) -> float:
    return population * math.exp(-(cell + 0.5) * math.log(population) / LEVELS)


@inner
def geometric_sum(log_ratio: float, terms: float) -> float:
    return math.expm1(terms * log_ratio) / math.expm1(log_ratio) if log_ratio else terms


@inner
def _fill_cells(cells: Floats, birth: float, death: float, population: int, sample: int) -> None:
    """The expected events in each cell, for a pair and for a lineage, and the lineages expected there."""
    step, lineages = math.log(population) / LEVELS, float(sample)
    log_ratio = -abs(math.log(max(death, 1e-300) / birth))
    for cell in range(LEVELS):
        level = _middle(cell, population)
        visits = geometric_sum(log_ratio, level) * geometric_sum(log_ratio, population - level + 0.5)
        visits /= geometric_sum(log_ratio, population)
        births, mutations = visits * step / level, visits * step * max(1 - birth - death, 1e-9) / max(birth, death)
        after = max(lineages * math.exp(-mutations) / (1 + (lineages - 1) * births), 1.0)
        cells[BIRTHS, cell], cells[MUTATIONS, cell] = births, mutations
        cells[LINEAGES, cell], lineages = (lineages + after) / 2, after


@inner
def _origins(cells: Floats, top: int) -> float:
    """From a cell down: the weight of a cluster's origin in each, and X over its greatest value, which is returned."""
    quiet, span = 1.0, 0.0
    for cell in range(top, LEVELS):
        hazard = (2 * cells[LINEAGES, cell] - 1) * cells[BIRTHS, cell] + cells[MUTATIONS, cell]
        share = 0.5 if cell == top else 1.0
        stay = quiet * share / (1 + share * hazard * (0.5 + share * hazard / 12))  # about (1 - exp(-x)) / x
        cells[MASS, cell], cells[SPAN, cell] = stay * cells[MUTATIONS, cell], span + stay * cells[BIRTHS, cell] / 2
        quiet, span = max(quiet - stay * hazard, 1e-3 * quiet), span + stay * cells[BIRTHS, cell]
    cells[MASS, LEVELS], cells[SPAN, LEVELS] = max(quiet, 1e-100), span
    for cell in range(top, LEVELS + 1):
        cells[SPAN, cell] *= 1 / span
    return span


@vectorised
def _sum_and_scale(values: Floats, factors: Floats) -> float:
    total = 0.0
    for at in range(len(values)):
        total, values[at] = total + values[at], values[at] * factors[at]
    return total


@inner
def steer(s: Steering, birth: float, death: float, population: int, sample: int) -> None:
    cells = s.cells
    _fill_cells(cells, birth, death, population, sample)
    for top in range(LEVELS):
        span, before, level = _origins(cells, top), 1.0, _middle(top, population)
        for size in range(1, len(s.log_h)):
            total = _sum_and_scale(cells[MASS][top:], cells[SPAN][top:])
            s.ratios[top, size], before = before / total / (size * span * level if size > 1 else 1.0), total


@inner
def cell_of(alive: int, population: int) -> int:
    return min(int(LEVELS * (1 - math.log(alive) / math.log(population))), LEVELS - 1)


@inner
def fill_log_h(s: Steering, alive: int, population: int) -> None:
    cell = cell_of(alive, population)
    level = _middle(cell, population)
    for size in range(1, len(s.log_h)):
        s.log_h[size] = s.log_h[size - 1] - math.log(s.ratios[cell, size] * (level if size > 1 else 1.0))
