"""The non-centred birth-death-mutation procedure (Neal and Huang, 2015, section 4).

Individuals are lined up by genotype, in the order in which those arose, and each event takes one input to choose an
individual and one to choose what befalls it. So a small change of inputs or parameters makes a small change of outcome.
The genotypes are then sorted by size, and the sample is drawn so as to match the data, with the weight that this needs.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from epinfer._jit.jit import inner, vectorised
from epinfer._jit.loops import add_multiple
from epinfer._jit.tree import BITS, WIDTH, Tree, change, empty, find, new_tree
from epinfer.arrays import Floats, Ints
from epinfer.samplers.forward import register
from epinfer.samplers.inputs import Inputs, next_uniform
from epinfer.samplers.numbers import Formulas, Numbers
from epinfer.samplers.simulators import Simulator
from epinfer.studies.genotypes.events import event_chances, most_events
from epinfer.studies.genotypes.model import ClusterModel

MATCH, SUMMARISE, SAMPLE = range(3)  # what to do with the population: the last gives the clusters of a sample
SUMMARIES = 3
BALANCING = 8  # rounds. They affect only the variance.


class Process(NamedTuple):
    task: int
    sizes: Ints  # those that the observed clusters have, the largest first
    clusters: Ints  # how many have each
    sample: int
    most: int
    log_arrangements: float
    tree: Tree  # of `members`
    members: Ints  # by genotype
    by_size: Ints  # how many genotypes there are of each size
    distinct: Ints  # the sizes of which there are any, the largest first
    left: Floats  # by those: how many genotypes have given no cluster yet
    ways: Floats  # by both kinds of size: the ordered ways to draw the cluster, over those from the largest genotype
    demand: Floats
    rivalry: Floats
    shares: Floats
    choices: Floats  # the inputs for the sample, which are taken first so that they keep their places


def simulator(model: ClusterModel, task: int) -> Simulator:
    formulas, outputs = Formulas(model.formulas, list(model.parameters.free)), (0, SUMMARIES, model.sample + 1)[task]
    return Simulator(model.parameters, formulas, partial(_process, model, task), __name__, outputs)


def _process(model: ClusterModel, task: int) -> Process:
    most = model.most_population
    depth = math.ceil(math.log2(2 * most + 2) / BITS)
    sizes, most_sizes = np.flatnonzero(model.clusters)[::-1].copy(), math.isqrt(2 * most) + 1
    return Process(
        task=task,
        sizes=sizes,
        clusters=model.clusters[sizes],
        sample=model.sample,
        most=most,
        log_arrangements=model.log_arrangements,
        tree=new_tree(depth),
        members=np.zeros(WIDTH**depth, np.int64),
        by_size=np.zeros(most + 1, np.int64),
        distinct=np.zeros(most + 1, np.int64),
        left=np.zeros(most_sizes),
        ways=np.zeros((len(sizes), most_sizes)),
        demand=np.zeros(len(sizes)),
        rivalry=np.zeros(most_sizes),
        shares=np.zeros(most_sizes),
        choices=np.zeros(model.sample),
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
def _tabulate(s: Process, used: int, population: int) -> int:
    """Fill in `distinct`, `left` and `ways`, and return how many sizes of genotype there are."""
    for genotype in range(used):
        s.by_size[s.members[genotype]] += 1
    count = 0
    for size in range(population, 0, -1):
        if s.by_size[size]:
            s.distinct[count], s.left[count] = size, s.by_size[size]
            s.by_size[size], count = 0, count + 1
    s.by_size[0], largest = 0, s.distinct[0]
    for at in range(count):
        ways, taken = 1.0, 0
        for kind in range(len(s.sizes) - 1, -1, -1):
            while taken < s.sizes[kind] and ways:
                ways, taken = ways * (s.distinct[at] - taken) / max(largest - taken, 1), taken + 1
            s.ways[kind, at] = ways
    return count


@inner
def _balance(s: Process, count: int) -> None:
    """Set `demand` so that, were each genotype to give a cluster by its own lot, with odds of `demand * ways` against
    none, each size of cluster would be as common as in the data (Sinkhorn's iteration). `rivalry` is 1 plus those
    odds."""
    for at in range(count):
        s.rivalry[at] = 1.0
    for _ in range(BALANCING):
        for kind in range(len(s.sizes)):
            s.demand[kind] = s.clusters[kind] / max(
                _shares(s.left, s.ways[kind], s.rivalry, 0.0, s.shares, count), 1e-250
            )
        for at in range(count):
            s.rivalry[at] = 1.0
        for kind in range(len(s.sizes)):
            add_multiple(s.ways[kind], s.demand[kind], s.rivalry, count)


@vectorised
def _shares(left: Floats, ways: Floats, rivalry: Floats, own: float, shares: Floats, count: int) -> float:
    total = 0.0
    for at in range(count):
        shares[at] = left[at] * ways[at] / (rivalry[at] + own * ways[at])
        total += shares[at]
    return total


@inner
def _match(s: Process, used: int, population: int) -> float:
    """The log of an unbiased estimate of the probability that a sample has the observed clusters.

    The paper chooses each cluster's genotype in proportion to its size. Here it is in proportion to the ways of drawing
    the cluster from it, over the demand for it from the clusters still to come. That leaves little noise.
    """
    count, unsampled, log_chance, cluster = _tabulate(s, used, population), population, s.log_arrangements, 0
    if s.distinct[0] < s.sizes[0]:
        return -math.inf
    _balance(s, count)
    for kind in range(len(s.sizes)):
        for at in range(count):
            s.rivalry[at] = 1.0
        for later in range(kind + 1, len(s.sizes)):
            add_multiple(s.ways[later], s.demand[later], s.rivalry, count)
        for after in range(s.clusters[kind] - 1, -1, -1):
            own = s.demand[kind] * after / s.clusters[kind]
            total = _shares(s.left, s.ways[kind], s.rivalry, own, s.shares, count)
            if not total > 0:
                return -math.inf
            point, chosen = total * s.choices[cluster], 0
            for at in range(count):
                if s.shares[at] > 0 and point >= 0:
                    point, chosen = point - s.shares[at], at
            log_chance += math.log(total * (s.rivalry[chosen] + own * s.ways[kind, chosen]))
            s.left[chosen], cluster = s.left[chosen] - 1, cluster + 1
            for taken in range(s.sizes[kind]):
                log_chance, unsampled = log_chance + math.log((s.distinct[0] - taken) / unsampled), unsampled - 1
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
    for at in range(s.clusters.sum() if s.task == MATCH else s.sample):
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
