"""The non-centred birth-death-mutation procedure (Neal and Huang, 2015, section 4).

Individuals are lined up by genotype, in the order in which those arose, and each event takes one input to choose an
individual and one to choose what befalls it. So a small change of inputs or parameters makes a small change of outcome.
The genotypes are then sorted by size, and the sample is drawn so as to match the data, with the weight that this needs.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from epinfer.arrays import Floats, Ints
from epinfer.native.jit import inner
from epinfer.native.tree import BITS, WIDTH, Tree, change, empty, find, new_tree
from epinfer.samplers.forward import register
from epinfer.samplers.inputs import Inputs, next_uniform
from epinfer.samplers.numbers import Formulas, Numbers
from epinfer.samplers.simulators import Simulator
from epinfer.studies.genotypes.events import event_chances, most_events
from epinfer.studies.genotypes.model import ClusterModel

MATCH, SUMMARISE, SAMPLE = range(3)  # what to do with the population: the last gives the clusters of a sample
SUMMARIES = 3


class Process(NamedTuple):
    task: int
    sizes: Ints  # of the observed clusters, the largest first
    sample: int
    most: int
    log_arrangements: float
    tree: Tree  # of `members`
    members: Ints  # by genotype
    by_size: Ints  # how many genotypes there are of each size
    distinct: Ints  # the sizes of which there are any, the largest first
    choices: Floats  # the inputs for the sample, which are taken first so that they keep their places


def simulator(model: ClusterModel, task: int) -> Simulator:
    formulas, outputs = Formulas(model.formulas, list(model.parameters.free)), (0, SUMMARIES, model.sample + 1)[task]
    return Simulator(model.parameters, formulas, partial(_process, model, task), __name__, outputs)


def _process(model: ClusterModel, task: int) -> Process:
    most = model.most_population
    depth = math.ceil(math.log2(2 * most + 2) / BITS)
    arrays = (
        new_tree(depth),
        np.zeros(WIDTH**depth, np.int64),
        *np.zeros((2, most + 1), np.int64),
    )
    return Process._make(
        [task, model.sizes, model.sample, most, model.log_arrangements, *arrays, np.zeros(model.sample)]
    )


def summaries(model: ClusterModel) -> Floats:
    """The shares of distinct genotypes and of singletons, and the homozygosity."""
    sizes = model.sizes
    return np.array([len(sizes), np.sum(sizes == 1), np.sum(sizes**2) / model.sample], np.float64) / model.sample


@inner
def _change(s: Process, depth: int, genotype: int, by: int) -> None:
    s.members[genotype] += by
    change(s.tree, depth, genotype, by)


@inner
def _compact(s: Process, depth: int, used: int) -> int:
    """Drop the extinct genotypes, build the tree afresh, and return how many are left."""
    empty(s.tree, depth)
    left = 0
    for genotype in range(used):
        members, s.members[genotype] = s.members[genotype], 0
        if members:
            _change(s, depth, left, members)
            left += 1
    return left


@inner
def _grow(s: Process, birth: float, death: float, population: int, depth: int, inputs: Inputs) -> tuple[int, float]:
    """Returns how many genotypes have places, and the log probability of the births that were forced on a lone case."""
    s.members[0] = 1
    used, alive, log_chance = _compact(s, depth, 1), 1, 0.0
    for _ in range(most_events(population)):
        if alive == population:
            return used, log_chance
        genotype, event = find(s.tree, depth, int(next_uniform(inputs) * alive)), next_uniform(inputs)
        if alive == 1:
            event, log_chance = 0.0, log_chance + math.log(birth / (birth + death))
        if event <= birth + death:
            by = 1 if event <= birth else -1
            _change(s, depth, genotype, by)
            alive += by
        elif s.members[genotype] > 1:
            _change(s, depth, genotype, -1)
            used = _compact(s, depth, used) if used == 1 << (BITS * depth) else used
            _change(s, depth, used, 1)
            used += 1
    return used, -math.inf


@inner
def _weight(s: Process, size: int, wanted: int, largest: int) -> float:
    """The ordered ways to take `wanted` from the genotypes of this size, over those from one of the `largest`."""
    ways = s.by_size[size] * size * (1 / largest) if size >= wanted else 0.0
    for taken in range(1, wanted if ways else 0):
        ways *= (size - taken) / (largest - taken)
    return ways


@inner
def _choose(s: Process, count: int, wanted: int, point: float) -> int:
    """The size on which this point of the sum of the weights falls."""
    chosen = 0
    for size in s.distinct[:count]:
        weight = _weight(s, size, wanted, s.distinct[0])
        if weight > 0:
            point, chosen = point - weight, size
        if point < 0:
            break
    return chosen


@inner
def _match(s: Process, used: int, population: int) -> float:
    """The log of an unbiased estimate of the probability that a sample has the observed clusters.

    The paper chooses each cluster's genotype in proportion to its size. Here it is in proportion to the ways of drawing
    the cluster from it, which leaves less noise.
    """
    for genotype in range(used):
        s.by_size[s.members[genotype]] += 1
    count, left, log_chance = 0, population, s.log_arrangements
    for size in range(population, 0, -1):
        s.distinct[count] = size
        count += s.by_size[size] > 0
    for cluster in range(len(s.sizes)):
        wanted, total, largest = s.sizes[cluster], 0.0, s.distinct[0]
        for at in range(count):
            total += _weight(s, s.distinct[at], wanted, largest)
        log_chance += math.log(total)
        if not total > 0:
            break
        for taken in range(wanted):
            log_chance, left = log_chance + math.log((largest - taken) / left), left - 1
        s.by_size[_choose(s, count, wanted, total * s.choices[cluster])] -= 1
    for at in range(count):
        s.by_size[s.distinct[at]] = 0
    return float(log_chance)


@inner
def _observe(s: Process, depth: int, used: int, population: int, out: Floats) -> None:
    """Draw a sample, and write its summaries or how many clusters it has of each size."""
    for taken in range(s.sample):
        s.distinct[taken] = find(s.tree, depth, int(s.choices[taken] * (population - taken)))
        _change(s, depth, s.distinct[taken], -1)
    for genotype in range(used):
        s.members[genotype] = 0
    for genotype in s.distinct[: s.sample]:
        s.members[genotype] += 1
    for at in range(len(out)):
        out[at] = 0.0
    for size in s.members[:used]:
        if size and s.task == SAMPLE:
            out[size] += 1
        elif size:
            out[0], out[1], out[2] = out[0] + 1, out[1] + (size == 1), out[2] + size * size / s.sample
    for at in range(SUMMARIES if s.task == SUMMARISE else 0):
        out[at] /= s.sample


@inner
def _simulate(s: Process, numbers: Numbers, theta: Floats, inputs: Inputs, out: Floats) -> float:
    birth, death, population = event_chances(numbers, theta, s.sample, s.most)
    if not population:
        return -math.inf
    for at in range(len(s.sizes) if s.task == MATCH else s.sample):
        s.choices[at] = next_uniform(inputs)
    depth = math.ceil(math.log2(2 * population + 2) / BITS)
    used, log_chance = _grow(s, birth, death, population, depth, inputs)
    if log_chance > -math.inf and s.task == MATCH:
        log_chance += _match(s, used, population)
    elif log_chance > -math.inf:
        _observe(s, depth, used, population, out)
    for genotype in range(used):
        s.members[genotype] = 0
    return log_chance


register(Process, _simulate)
