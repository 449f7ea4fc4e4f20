"""An unbiased estimate of the likelihood that follows only the sample's ancestors, backwards in time.

Seen backwards from its first arrival at K, the population is a random walk that never returns to K. A birth that
brought it to N joins any given two of the sample's k lineages with probability 2 / (N (N - 1)), and a mutation strikes
a given one with probability 1 / N. The data allow only lineages of one cluster to join, and only a cluster's last
lineage to mutate, which ends it. The walk is simulated with only those events, and weighted, until one lineage is
left.

The events are steered by the weight that a cluster of c lineages would have if the population shrank smoothly and the
clusters were independent. With b and m the births and mutations for each unit of N, and S(u) the probability that a
lineage has no event from the present level down to u, that weight is

    h(c) = c! * integral of (m / u) S(u) X(u)**(c - 1) du,    where X(u) is the integral of b S(v) / v**2 from u up.

The steering affects only the variance.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from epinfer.arrays import Floats, Ints
from epinfer.native.jit import inner, vectorised
from epinfer.samplers.forward import register
from epinfer.samplers.inputs import GOLDEN, Inputs, mix, next_uniform
from epinfer.samplers.numbers import Formulas, Numbers
from epinfer.samplers.simulators import Simulator
from epinfer.studies.genotypes.events import event_chances, most_events
from epinfer.studies.genotypes.model import ClusterModel

LEVELS = 48  # of the population, evenly spaced in its logarithm, at which the steering is worked out
STRETCH = 100  # steps, few enough that their weight cannot overflow
REPLICATES = 6
BIRTHS, MUTATIONS, LINEAGES, MASS, SPAN = range(5)  # the rows of `cells`
LEAST_QUIET = 0.3  # of the true probability of no event, that a step keeps


class Ancestry(NamedTuple):
    clusters: Ints  # by size
    sample: int
    most: int
    log_arrangements: float
    replicates: int
    left: Ints  # the clusters by their number of lineages
    falls: Floats  # by how far it is below K: the probability that the population was smaller before
    cells: Floats  # between the levels, from the top down
    steering: Floats  # by cell and c: h(c - 1) / h(c), over the level if c > 1


def simulator(model: ClusterModel, replicates: int = REPLICATES) -> Simulator:
    formulas = Formulas(model.formulas, list(model.parameters.free))
    return Simulator(model.parameters, formulas, partial(_ancestry, model, replicates), __name__)


def _ancestry(model: ClusterModel, replicates: int) -> Ancestry:
    scratch = (
        model.clusters.copy(),
        np.zeros(model.most_population + 1),
        np.zeros((5, LEVELS + 1)),
        np.zeros((LEVELS, len(model.clusters))),
    )
    return Ancestry(model.clusters, model.sample, model.most_population, model.log_arrangements, replicates, *scratch)


@inner
def _geometric_sum(log_ratio: float, terms: float) -> float:
    return math.expm1(terms * log_ratio) / math.expm1(log_ratio) if log_ratio else terms


@inner
def _fill_cells(s: Ancestry, birth: float, death: float, population: int) -> None:
    """The expected events in each cell, for a pair and for a lineage, and the lineages expected there."""
    step, lineages = math.log(population) / LEVELS, float(s.sample)
    log_ratio = -abs(math.log(max(death, 1e-300) / birth))
    for cell in range(LEVELS):
        level = population * math.exp(-(cell + 0.5) * step)
        visits = _geometric_sum(log_ratio, level) * _geometric_sum(log_ratio, population - level + 0.5)
        visits /= _geometric_sum(log_ratio, population)
        births, mutations = visits * step / level, visits * step * max(1 - birth - death, 1e-9) / max(birth, death)
        after = max(lineages * math.exp(-mutations) / (1 + (lineages - 1) * births), 1.0)
        s.cells[BIRTHS, cell], s.cells[MUTATIONS, cell] = births, mutations
        s.cells[LINEAGES, cell], lineages = (lineages + after) / 2, after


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
def _steer(s: Ancestry, population: int) -> None:
    cells, step = s.cells, math.log(population) / LEVELS
    for top in range(LEVELS):
        span, before, level = _origins(cells, top), 1.0, population * math.exp(-(top + 0.5) * step)
        for size in range(1, len(s.clusters)):
            total = _sum_and_scale(cells[MASS][top:], cells[SPAN][top:])
            s.steering[top, size], before = before / total / (size * span * level if size > 1 else 1.0), total


@inner
def _joining(s: Ancestry, cell: int) -> float:
    total = 0.0
    for size in range(2, len(s.left)):
        total += s.left[size] * size * (size - 1) * s.steering[cell, size]
    return total


@inner
def _join(s: Ancestry, cell: int, point: float) -> float:
    """Join two lineages, of the cluster on which this point of `_joining` falls. Returns its steering."""
    chosen = 0
    for size in range(2, len(s.left)):
        if s.left[size]:
            point, chosen = point - s.left[size] * size * (size - 1) * s.steering[cell, size], size
            if point < 0:
                break
    s.left[chosen], s.left[chosen - 1] = s.left[chosen] - 1, s.left[chosen - 1] + 1
    return float(s.steering[cell, chosen])


@inner
def _coast(
    fall: float,
    odds: float,
    lineages: int,
    mutating: float,
    joining: float,
    alive: int,
    floor: float,
    ceiling: float,
    inputs: Inputs,
) -> tuple[int, float, float]:
    """The steps of `_trace` in which nothing befalls a lineage, quickly. They go on while events are unlikely.

    Returns the population, the factor on the weight, and a number: uniform if an event is now due, -1 if the population
    has left its range, and otherwise NaN.
    """
    word, factor, busy = np.uint64(next_uniform(inputs) * 2.0**52), 1.0, lineages * (lineages - 1.0)
    for _ in range(STRETCH):
        whole, events = (alive + odds) * (alive - 1), mutating * (alive - 1) + fall * joining * alive
        if 2 * events > whole:
            return alive, factor, math.nan
        word += GOLDEN
        point = (np.int64(mix(word) >> np.uint64(12)) + 0.5) * 2.0**-52 * whole - events
        if point < 0:
            return alive, factor, -point / events
        if point < fall * (whole - events):
            factor, alive = factor * ((alive * (alive - 1.0) - busy) / (whole - events)), alive - 1
        else:
            factor, alive = factor * (alive * (alive - 1.0) / (whole - events)), alive + 1
        if not (floor <= alive < ceiling and alive > 2 * lineages):
            break
    return alive, factor, -1.0


@inner
def _trace(s: Ancestry, mutation: float, population: int, settled: int, inputs: Inputs) -> float:
    """The log weight of one history. `mutation` is its odds, and `falls` is constant from `settled` on."""
    for size in range(len(s.left)):
        s.left[size] = s.clusters[size]
    alive, lineages, weight, log_weight, cell = population, s.sample, 1.0, 0.0, 0
    shrink = math.exp(-math.log(population) / LEVELS)
    floor, joining = population * shrink, _joining(s, 0)
    for _ in range(most_events(population)):
        while (alive < floor and cell < LEVELS - 1) or (alive * shrink * shrink > floor and cell):
            cell, floor = (cell + 1, floor * shrink) if alive < floor else (cell - 1, floor / shrink)
            joining = _joining(s, cell)
        if not 1e-100 < weight < 1e100:
            weight, log_weight = 1.0, log_weight + math.log(weight)
        point = math.nan
        if 2 * lineages < alive < population - settled:
            mutating = mutation * s.left[1] * s.steering[cell, 1]
            alive, factor, point = _coast(
                s.falls[settled],
                mutation * lineages,
                lineages,
                mutating,
                joining,
                alive,
                floor,
                min(population - settled, floor / (shrink * shrink)),
                inputs,
            )
            weight *= factor
            if point < 0:
                continue
        odds = mutation if alive < population else 0.0
        per_level = 1 / ((alive + odds * lineages) * (alive - 1))
        fall, mutating = (
            s.falls[min(population - alive, settled)],
            odds * s.left[1] * s.steering[cell, 1] * (alive - 1) * per_level,
        )
        joins, pairs = fall * joining * alive * per_level, alive * (alive - 1.0)
        rise = (1 - fall) * pairs * per_level
        quiet = rise + fall * (pairs - lineages * (lineages - 1.0)) * per_level
        steered = max(1 - mutating - joins, LEAST_QUIET * quiet) if quiet > 0 else 0.0
        total = steered + mutating + joins
        point = next_uniform(inputs) * total if math.isnan(point) else steered + point * (total - steered)
        if point < steered:
            weight, alive = weight * total * quiet / steered, alive + (1 if point * quiet < rise * steered else -1)
        elif point < steered + mutating:
            weight, s.left[1], lineages = weight * total / s.steering[cell, 1], s.left[1] - 1, lineages - 1
        elif joins > 0:
            weight *= total / (alive * _join(s, cell, joining * (point - steered - mutating) / joins))
            alive, lineages, joining = alive - 1, lineages - 1, _joining(s, cell)
        else:
            break
        if lineages == 1:
            return log_weight + math.log(weight)
    return -math.inf


@inner
def _simulate(s: Ancestry, numbers: Numbers, theta: Floats, inputs: Inputs, out: Floats) -> float:
    birth, death, population = event_chances(numbers, theta, s.sample, s.most)
    if not population:
        return -math.inf
    s.falls[0], s.falls[1], settled = 1.0, 1.0, 1
    while settled < population and (settled == 1 or s.falls[settled] < s.falls[settled - 1]):
        s.falls[settled + 1], settled = 1 - birth * death / (birth + death) ** 2 / s.falls[settled], settled + 1
    _fill_cells(s, birth, death, population)
    _steer(s, population)
    log_total, odds = -math.inf, max(1 - birth - death, 0.0) / (birth + death)
    for _ in range(s.replicates):
        log_weight = _trace(s, odds, population, settled, inputs)
        if log_weight > -math.inf:
            log_total = max(log_total, log_weight) + math.log1p(math.exp(-abs(log_total - log_weight)))
    log_ratio = math.log(max(death, 1e-300) / birth)
    log_arrival = -math.log(_geometric_sum(-abs(log_ratio), population)) - max(log_ratio, 0.0) * (population - 1)
    return log_total - math.log(s.replicates) + log_arrival + s.log_arrangements


register(Ancestry, _simulate)
