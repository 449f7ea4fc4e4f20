"""One step of time for all the particles: a binomial draw for each flow, whatever the size of the population.

A guide multiplies the odds of a flow by a tilt. Before an exact count, one flow for each series is its *closer*: that
is drawn last, and is given the one value that meets the count. The particle's weight undoes both.
"""

import math

from epinfer._jit.binomials import draw_binomials, log1p, log_binomial
from epinfer._jit.jit import inner
from epinfer._jit.loops import add_multiple, clear, dot
from epinfer.arrays import Floats
from epinfer.engine.counts.forces import renew_forces
from epinfer.engine.counts.state import EXACT, Flows, State
from epinfer.engine.counts.weighing import sum_members

DRAW_COST, ROW_COST = 22.0, 1.0


@inner
def take_step(s: State, step: int, is_tilted: bool, report: int) -> None:
    """`report` is the one whose exact counts are to be met, or -1."""
    renew_forces(s)
    for kind in range(s.network.kinds):
        forces = s.scratch.forces[kind]
        for particle in range(s.cloud.size[0]):
            forces[particle] = -math.expm1(-forces[particle] * s.schedule.lengths[step])
    draw_flows(s, s.network.flows, s.numbers.flows[s.cloud.draw[0]], True, is_tilted, report)


@inner
def draw_flows(s: State, flows: Flows, chances: Floats, ageing: bool, is_tilted: bool, report: int) -> None:
    """`scratch.forces` holds the probabilities of infection. The old side is left with those whom no flow took."""
    cloud, size, scratch = s.cloud, s.cloud.size[0], s.scratch
    old, new = cloud.rows[cloud.side[0]], cloud.rows[1 - cloud.side[0]]
    for row in range(len(old)):
        clear(new[row], size)
    for row in range(len(old)):
        add_multiple(old[row], 1.0, new[s.network.older[row] if ageing else row], size)
    clear(scratch.taken, len(scratch.taken))
    closed = _choose_closers(s, flows, chances, report) if report >= 0 else 0
    for flow in range(len(chances)):
        is_closer = False
        for series in scratch.closing[:closed]:
            is_closer |= scratch.closers[series] == flow
        if not is_closer:
            _draw_flow(s, flows, flow, chances[flow], ageing, is_tilted, -1, 0.0)
    for series in scratch.closing[:closed]:
        flow = scratch.closers[series]
        _draw_flow(s, flows, flow, chances[flow], ageing, False, series, s.schedule.values[report, series])
    cloud.side[0] = 1 - cloud.side[0]
    cloud.cost[0] += ROW_COST * len(old) * size


@inner
def _draw_flow(
    s: State, flows: Flows, flow: int, chance: float, ageing: bool, is_tilted: bool, series: int, value: float
) -> None:
    """Among those whom no earlier flow has taken from its source. If it closes a series, that is to have this value."""
    cloud, size, source, kind = s.cloud, s.cloud.size[0], flows.source[flow], flows.infects[flow]
    left, new, moved = cloud.rows[cloud.side[0], source], cloud.rows[1 - cloud.side[0]], s.scratch.shares
    taken, infection = s.scratch.taken[source], s.scratch.forces[max(kind, 0)]
    s.scratch.taken[source] += chance
    if chance == 0 or dot(left, left, size) == 0:
        return
    chances, steady = s.scratch.chances, _among_the_rest(chance, taken)
    for particle in range(size):
        chances[particle] = steady
    for particle in range(size if kind >= 0 else 0):
        chances[particle] = _among_the_rest(chance * infection[particle], taken * infection[particle])
    if series >= 0:
        _close(s, left, series, value, flows.change[flow, series])
    elif is_tilted:
        _draw_tilted(s, left, cloud.tilts[flow])
    else:
        draw_binomials(s.stream, left, chances, s.scratch.uniforms, moved, size)
    add_multiple(moved, -1.0, left, size)
    add_multiple(moved, -1.0, new[s.network.older[source] if ageing else source], size)
    for row in flows.gains[flows.gain_starts[flow] : flows.gain_starts[flow + 1]]:
        add_multiple(moved, 1.0, new[row], size)
    cloud.cost[0] += DRAW_COST * size * (1 + 0.7 * is_tilted)


@inner
def _close(s: State, left: Floats, series: int, value: float, change: float) -> None:
    """Leave in `scratch.shares` the numbers that give a series this value, if each adds `change` to it."""
    moved = s.scratch.shares
    sum_members(s, s.cloud.rows[1 - s.cloud.side[0]], series)
    for particle in range(s.cloud.size[0]):
        moved[particle] = (value - s.scratch.counts[0, particle]) / change
        log_chance = log_binomial(left[particle], s.scratch.chances[particle], moved[particle])
        s.cloud.log_weights[particle] += log_chance
        moved[particle] = moved[particle] if log_chance > -math.inf else 0.0


@inner
def _draw_tilted(s: State, left: Floats, tilts: Floats) -> None:
    """With p tilted to p * t / (1 - p + p * t), k successes in n have the weight (1 - p + p * t)**n / t**k."""
    chances, moved, log_weights, size = s.scratch.chances, s.scratch.shares, s.cloud.log_weights, s.cloud.size[0]
    for particle in range(size):
        excess = chances[particle] * (tilts[particle] - 1)
        log_weights[particle] += left[particle] * log1p(excess)
        chances[particle] = min(chances[particle] * tilts[particle] / (1 + excess), 1.0)
    draw_binomials(s.stream, left, chances, s.scratch.uniforms, moved, size)
    for particle in range(size):
        log_weights[particle] -= moved[particle] * math.log(tilts[particle]) if moved[particle] else 0.0


@inner
def _among_the_rest(chance: float, taken: float) -> float:
    """It is 1 for the last flow out of a compartment that all must leave, but for rounding."""
    return 1.0 if chance > 0 and chance >= 1 - taken - 1e-14 else chance / (1 - taken) if chance > 0 else 0.0


@inner
def _choose_closers(s: State, flows: Flows, chances: Floats, report: int) -> int:
    """Each is the most variable flow that changes its series and none that is closed before. So the series that fewest
    flows change go first. Returns how many have a closer."""
    closers, closing, closed = s.scratch.closers, s.scratch.closing, 0
    rows, size, variances = s.cloud.rows[s.cloud.side[0]], s.cloud.size[0], s.scratch.rates
    waiting = 0
    for series in range(len(closers)):
        is_exact = s.schedule.families[series] == EXACT and not math.isnan(s.schedule.values[report, series])
        closers[series] = -2 if is_exact else -1
        waiting += is_exact
    for flow in range(len(chances) if waiting else 0):
        variances[flow], kind = 0.0, flows.infects[flow]
        for particle in range(size):
            p = chances[flow] * (s.scratch.forces[kind, particle] if kind >= 0 else 1.0)
            variances[flow] += rows[flows.source[flow], particle] * p * (1 - p)
    for _ in range(waiting):
        series, fewest, best = -1, len(chances) + 1, -1
        for other in range(len(closers)):
            count = 0
            for flow in range(len(chances)):
                count += flows.change[flow, other] != 0
            if closers[other] == -2 and count < fewest:
                series, fewest = other, count
        for flow in range(len(chances)):
            is_free = flows.change[flow, series] != 0 and variances[flow] > (variances[best] if best >= 0 else 0.0)
            for earlier in closing[:closed]:
                is_free &= flows.change[flow, earlier] == 0
            best = flow if is_free else best
        closers[series], closing[closed] = best, series
        closed += best >= 0
    return closed
