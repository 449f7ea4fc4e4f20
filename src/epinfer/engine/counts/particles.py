"""Resampling the particles, and following one of them back."""

import math

from epinfer._jit.jit import inner
from epinfer._jit.loops import add_multiple, clear, copy, dot
from epinfer._jit.random import uniform
from epinfer.engine.counts.events import add_timed
from epinfer.engine.counts.state import ENTRY, ORIGIN, ROW, TIMED, State
from epinfer.engine.counts.weighing import sum_members

EVEN_ENOUGH = 0.7  # the share of their number that the weights must be worth


@inner
def normalise(s: State) -> float:
    """Put the weights' shares in `scratch.shares`, and return the log of their mean."""
    log_weights, shares, size = s.cloud.log_weights, s.scratch.shares, s.cloud.size[0]
    greatest, total = -math.inf, 0.0
    for particle in range(size):
        greatest = log_weights[particle] if log_weights[particle] > greatest else greatest
    if not abs(greatest) < math.inf:
        return -math.inf
    for particle in range(size):
        gap = log_weights[particle] - greatest
        shares[particle] = math.exp(gap) if gap > -700 else 0.0
        total += shares[particle]
    for particle in range(size):
        shares[particle] *= 1 / total
    s.cloud.cost[0] += 8 * size
    return greatest + math.log(total / size)


@inner
def is_due(s: State, count: int) -> bool:
    """Whether to resample: if the shares are too uneven, or their number is far from the `count` that is wanted."""
    size = s.cloud.size[0]
    return dot(s.scratch.shares, s.scratch.shares, size) * size * EVEN_ENOUGH > 1 or not size / 1.4 < count < size * 1.4


@inner
def _choose_parents(s: State, count: int) -> None:
    """By systematic resampling."""
    shares, parents, parent, last = s.scratch.shares, s.scratch.parents, 0, s.cloud.size[0] - 1
    while shares[last] == 0:
        last -= 1
    rest = (uniform(s.stream) - 1) / count - shares[0]
    for particle in range(count):
        rest += 1 / count
        while rest > 0 and parent < last:
            parent += 1
            rest -= shares[parent]
        parents[particle] = parent


@inner
def resample(s: State, log_mean: float, count: int, now: float) -> None:
    """`log_mean` is what `normalise` has just given. Each further copy of a particle draws the exits of its timed
    individuals afresh, or all copies would share one future."""
    cloud, parents, side, timed = s.cloud, s.scratch.parents, s.cloud.side[0], s.network.walks + TIMED
    _choose_parents(s, count)
    for row in range(cloud.rows.shape[1]):
        old, new = cloud.rows[side, row], cloud.rows[1 - side, row]
        for particle in range(count):
            new[particle] = old[parents[particle]]
    for particle in range(count if cloud.heaps.shape[2] else 0):
        before, heap = cloud.heaps[side, parents[particle]], cloud.heaps[1 - side, particle]
        is_copy = particle > 0 and parents[particle] == parents[particle - 1]
        for place in range(int(cloud.rows[1 - side, timed, particle])):
            if is_copy:
                add_timed(s, heap, place, int(before[place, ROW]), before[place, ENTRY], now)
            else:
                copy(before[place], heap[place], heap.shape[1])
        cloud.cost[0] += cloud.rows[1 - side, timed, particle] * (150 if is_copy else 3)
    cloud.side[0], cloud.size[0] = 1 - side, count
    cloud.log_likelihood[0] += log_mean
    cloud.cost[0] += count * (5 + cloud.rows.shape[1])
    for particle in range(count):
        cloud.log_weights[particle], s.scratch.shares[particle] = 0.0, 1 / count


@inner
def note(s: State, report: int) -> None:
    """Keep each particle's ancestor at the report before, and its place in a path if those are wanted."""
    network, results, rows, size = s.network, s.results, s.cloud.rows[s.cloud.side[0]], s.cloud.size[0]
    for particle in range(size):
        results.origins[report, particle] = int(rows[network.walks + ORIGIN, particle])
        rows[network.walks + ORIGIN, particle] = particle
    results.sizes[report] = size
    if not len(results.history):
        return
    noted, cells, series = results.history[report], network.kinds * network.stages, len(network.member_starts) - 1
    for cell in range(cells):
        clear(noted[cell], size)
    for row in range(network.first_compartment, len(rows)):
        if network.cell_of[row] >= 0:
            add_multiple(rows[row], 1.0, noted[network.cell_of[row]], size)
    for kind in range(network.kinds):
        copy(rows[network.first_counter - network.kinds + kind], noted[cells + kind], size)
    for one in range(series):
        sum_members(s, rows, one)
        copy(s.scratch.counts[0], noted[cells + network.kinds + one], size)
    for walk in range(network.walks):
        copy(rows[walk], noted[cells + network.kinds + series + walk], size)


@inner
def trace_back(s: State) -> None:
    """At the end, with the shares at hand: choose the particle that stands for the draw, and find the kinship."""
    cloud, results, draw, shares, earlier = s.cloud, s.results, s.cloud.draw[0], s.scratch.shares, s.scratch.counts[0]
    _choose_parents(s, 1)
    chosen, size = s.scratch.parents[0], cloud.size[0]
    for row in range(cloud.rows.shape[1]):
        results.last[draw, row] = cloud.rows[cloud.side[0], row, chosen]
    for place in range(int(results.last[draw, s.network.walks + TIMED])):
        copy(cloud.heaps[cloud.side[0], chosen, place], results.last_heap[draw, place], cloud.heaps.shape[3])
    for report in range(len(results.origins) - 1, -1, -1):
        for place in range(results.path.shape[2] if len(results.history) else 0):
            results.path[draw, report, place] = results.history[report, place, chosen]
        chosen = results.origins[report, chosen]
        results.kinship[draw, report] = dot(shares, shares, size)
        before = results.sizes[max(report - 1, 0)]
        clear(earlier, before)
        for particle in range(size):
            earlier[results.origins[report, particle]] += shares[particle]
        copy(earlier, shares, before)
        size = before
