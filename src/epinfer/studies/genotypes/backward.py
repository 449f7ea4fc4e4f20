"""An unbiased estimate of the likelihood that follows only the sample's ancestors, backwards in time.

Seen backwards from its first arrival at K, the population is a random walk that never returns to K. A birth that
brought it to N joins any given two of the sample's k lineages with probability 2 / (N (N - 1)), and a mutation strikes
a given one with probability 1 / N. The data allow only lineages of one cluster to join, and only a cluster's last
lineage to mutate, which ends it. The walk is simulated with only those events, and weighted, until one lineage is
left.

The events are steered by a guess h at the weight that each cluster has still to gather (`steering.py`). Most of the
cost is at the top of the walk, and most of the variance at the bottom. So each time that the population has halved, the
histories are resampled into more of them, by their weights times h. That leaves the mean as it is.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from epinfer._jit.jit import inner
from epinfer.arrays import Floats, Ints
from epinfer.samplers.forward import register
from epinfer.samplers.inputs import GOLDEN, Inputs, mix, next_uniform
from epinfer.samplers.numbers import Formulas, Numbers
from epinfer.samplers.simulators import Simulator
from epinfer.studies.genotypes.events import event_chances, most_events
from epinfer.studies.genotypes.model import ClusterModel
from epinfer.studies.genotypes.steering import (
    LEVELS,
    Steering,
    cell_of,
    fill_log_h,
    geometric_sum,
    new_steering,
    steer,
)

STRETCH = 100  # steps, few enough that their weight cannot overflow
LEAST_QUIET = 0.3  # of the true probability of no event, that a step keeps
MOST_HISTORIES, BRANCHING = 48, 0.6  # their number grows as this power of the fall in the population
LONE_LEVEL, LAST_LEVEL = 4000, 10  # below the first there is more than one history, and below the second no resampling
ALIVE, STEPS = range(2)


class Ancestry(NamedTuple):
    clusters: Ints  # by size
    sample: int
    most: int
    log_arrangements: float
    falls: Floats  # by how far it is below K: the probability that the population was smaller before
    steering: Steering
    left: Ints  # by side and history: the clusters by their number of lineages
    walks: Ints  # likewise: the population, and the steps taken
    log_weights: Floats  # by side and history
    promise: Floats


def simulator(model: ClusterModel) -> Simulator:
    formulas = Formulas(model.formulas, list(model.parameters.free))
    return Simulator(model.parameters, formulas, partial(_ancestry, model), __name__)


def _ancestry(model: ClusterModel) -> Ancestry:
    return Ancestry(
        model.clusters,
        model.sample,
        model.most_population,
        model.log_arrangements,
        falls=np.zeros(model.most_population + 1),
        steering=new_steering(len(model.clusters)),
        left=np.zeros((2, MOST_HISTORIES, len(model.clusters)), np.int64),
        walks=np.zeros((2, MOST_HISTORIES, 2), np.int64),
        log_weights=np.zeros((2, MOST_HISTORIES)),
        promise=np.zeros(MOST_HISTORIES),
    )


@inner
def _joining(left: Ints, ratios: Floats) -> float:
    total = 0.0
    for size in range(2, len(left)):
        total += left[size] * size * (size - 1) * ratios[size]
    return total


@inner
def _join(left: Ints, ratios: Floats, point: float) -> float:
    """Join two lineages, of the cluster on which this point of `_joining` falls. Returns its steering."""
    chosen = 0
    for size in range(2, len(left)):
        if left[size]:
            point, chosen = point - left[size] * size * (size - 1) * ratios[size], size
            if point < 0:
                break
    left[chosen], left[chosen - 1] = left[chosen] - 1, left[chosen - 1] + 1
    return float(ratios[chosen])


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
) -> tuple[int, int, float, float]:
    """The steps of `_trace` in which nothing befalls a lineage, quickly. They go on while events are unlikely.

    Returns the population, the steps, the factor on the weight, and a number: uniform if an event is now due, -1 if the
    population has left its range, and otherwise NaN.
    """
    word, factor, busy = np.uint64(next_uniform(inputs) * 2.0**52), 1.0, lineages * (lineages - 1.0)
    for steps in range(STRETCH):
        whole, events = (alive + odds) * (alive - 1), mutating * (alive - 1) + fall * joining * alive
        if 2 * events > whole:
            return alive, steps, factor, math.nan
        word += GOLDEN
        point = (np.int64(mix(word) >> np.uint64(12)) + 0.5) * 2.0**-52 * whole - events
        if point < 0:
            return alive, steps, factor, -point / events
        if point < fall * (whole - events):
            factor, alive = factor * ((alive * (alive - 1.0) - busy) / (whole - events)), alive - 1
        else:
            factor, alive = factor * (alive * (alive - 1.0) / (whole - events)), alive + 1
        if not (floor <= alive < ceiling and alive > 2 * lineages):
            break
    return alive, steps, factor, -1.0


@inner
def _trace(
    s: Ancestry, walk: Ints, left: Ints, mutation: float, population: int, settled: int, goal: int, inputs: Inputs
) -> float:
    """Go on with the history until the population is below `goal`, and return the log of the factor on its weight.

    `mutation` is its odds, and `falls` is constant from `settled` on.
    """
    alive, lineages, weight, log_weight, ratios = walk[ALIVE], 0, 1.0, 0.0, s.steering.ratios
    for size in range(len(left)):
        lineages += size * left[size]
    cell, shrink = cell_of(alive, population), math.exp(-math.log(population) / LEVELS)
    floor, joining = population * shrink ** (cell + 1), _joining(left, ratios[cell])
    while walk[STEPS] < most_events(population):
        if alive < goal or lineages == 1:
            walk[ALIVE] = alive
            return log_weight + math.log(weight)
        walk[STEPS] += 1
        while (alive < floor and cell < LEVELS - 1) or (alive * shrink * shrink > floor and cell):
            cell, floor = (cell + 1, floor * shrink) if alive < floor else (cell - 1, floor / shrink)
            joining = _joining(left, ratios[cell])
        if not 1e-100 < weight < 1e100:
            weight, log_weight = 1.0, log_weight + math.log(weight)
        point = math.nan
        if 2 * lineages < alive < population - settled:
            mutating = mutation * left[1] * ratios[cell, 1]
            alive, steps, factor, point = _coast(
                s.falls[settled],
                mutation * lineages,
                lineages,
                mutating,
                joining,
                alive,
                max(floor, goal),
                min(population - settled, floor / (shrink * shrink)),
                inputs,
            )
            weight, walk[STEPS] = weight * factor, walk[STEPS] + steps
            if point < 0:
                continue
        odds = mutation if alive < population else 0.0
        per_level = 1 / ((alive + odds * lineages) * (alive - 1))
        fall, mutating = (
            s.falls[min(population - alive, settled)],
            odds * left[1] * ratios[cell, 1] * (alive - 1) * per_level,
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
            weight, left[1], lineages = weight * total / ratios[cell, 1], left[1] - 1, lineages - 1
        elif joins > 0:
            weight *= total / (alive * _join(left, ratios[cell], joining * (point - steered - mutating) / joins))
            alive, lineages, joining = alive - 1, lineages - 1, _joining(left, ratios[cell])
        else:
            break
    return -math.inf


@inner
def _resample(s: Ancestry, side: int, count: int, wanted: int, log_h: Floats, inputs: Inputs) -> bool:
    """Fill the other side with `wanted` histories, evenly through the weights times h. False if none is possible."""
    left, log_weights, promise, best, total, last = s.left[side], s.log_weights[side], s.promise, -math.inf, 0.0, 0
    for one in range(count):
        promise[one] = log_weights[one]
        for size in range(1, len(log_h)):
            promise[one] += left[one, size] * log_h[size]
        best = max(best, promise[one])
    if not -math.inf < best < math.inf:
        return False
    for one in range(count):
        promise[one] = math.exp(promise[one] - best)
        total, last = total + promise[one], one if promise[one] else last
    one, point = 0, next_uniform(inputs) * total / wanted
    for child in range(wanted):
        while point > promise[one] and one < last:
            point, one = point - promise[one], one + 1
        _copy(left[one], s.left[1 - side, child])
        _copy(s.walks[side, one], s.walks[1 - side, child])
        s.log_weights[1 - side, child] = log_weights[one] + math.log(total / wanted / promise[one])
        point += total / wanted
    return True


@inner
def _copy(source: Ints, target: Ints) -> None:
    for at in range(len(source)):
        target[at] = source[at]


@inner
def _log_estimate(s: Ancestry, mutation: float, population: int, settled: int, inputs: Inputs) -> float:
    side, count, level = 0, 1, population
    s.walks[0, 0, ALIVE], s.walks[0, 0, STEPS], s.log_weights[0, 0] = population, 0, 0.0
    _copy(s.clusters, s.left[0, 0])
    while level:
        wanted = min(round((max(population, LONE_LEVEL) / level) ** BRANCHING), MOST_HISTORIES)
        fill_log_h(s.steering, level, population)
        if not _resample(s, side, count, wanted, s.steering.log_h, inputs):
            return -math.inf
        side, count, level = 1 - side, wanted, level // 2 if level > 2 * LAST_LEVEL else 0
        for one in range(count):
            walk, left = s.walks[side, one], s.left[side, one]
            s.log_weights[side, one] += _trace(s, walk, left, mutation, population, settled, level, inputs)
    log_total = -math.inf
    for log_weight in s.log_weights[side, :count]:
        if log_weight > -math.inf:
            log_total = max(log_total, log_weight) + math.log1p(math.exp(-abs(log_total - log_weight)))
    return log_total


@inner
def _simulate(s: Ancestry, numbers: Numbers, theta: Floats, inputs: Inputs, out: Floats) -> float:
    birth, death, population = event_chances(numbers, theta, s.sample, s.most)
    if not population:
        return -math.inf
    s.falls[0], s.falls[1], settled = 1.0, 1.0, 1
    while settled < population and (settled == 1 or s.falls[settled] < s.falls[settled - 1]):
        s.falls[settled + 1], settled = 1 - birth * death / (birth + death) ** 2 / s.falls[settled], settled + 1
    steer(s.steering, birth, death, population, s.sample)
    log_total = _log_estimate(s, max(1 - birth - death, 0.0) / (birth + death), population, settled, inputs)
    log_ratio = math.log(max(death, 1e-300) / birth)
    log_arrival = -math.log(geometric_sum(-abs(log_ratio), population)) - max(log_ratio, 0.0) * (population - 1)
    return log_total + log_arrival + s.log_arrangements


register(Ancestry, _simulate)
