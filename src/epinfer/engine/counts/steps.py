"""One step of time for all the particles: a binomial draw for each flow, whatever the size of the population.

A guide multiplies the odds of a flow by a tilt. Before an exact count, one flow for each series is its *closer*: that
is drawn last, and is given the one value that meets the count. The particle's weight undoes both.
"""

import math

from epinfer._jit.binomials import binomial, log_binomial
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
    taken, infection, tilts = s.scratch.taken[source], s.scratch.forces[max(kind, 0)], cloud.tilts[flow * is_tilted]
    s.scratch.taken[source] += chance
    if chance == 0 or dot(left, left, size) == 0:
        return
    if series >= 0:
        sum_members(s, new, series)
    p = _among_the_rest(chance, taken)
    for particle in range(size):
        if kind >= 0:
            p = _among_the_rest(chance * infection[particle], taken * infection[particle])
        if series >= 0:
            moved[particle] = (value - s.scratch.counts[0, particle]) / flows.change[flow, series]
            log_chance = log_binomial(left[particle], p, moved[particle])
            cloud.log_weights[particle] += log_chance
            moved[particle] = moved[particle] if log_chance > -math.inf else 0.0
        elif is_tilted and left[particle]:
            tilt = tilts[particle]
            moved[particle] = binomial(s.stream, left[particle], p * tilt / (1 - p + p * tilt))
            cloud.log_weights[particle] += left[particle] * math.log1p(p * (tilt - 1)) - moved[particle] * math.log(
                tilt
            )
        else:
            moved[particle] = binomial(s.stream, left[particle], p)
    add_multiple(moved, -1.0, left, size)
    add_multiple(moved, -1.0, new[s.network.older[source] if ageing else source], size)
    for row in flows.gains[flows.gain_starts[flow] : flows.gain_starts[flow + 1]]:
        add_multiple(moved, 1.0, new[row], size)
    cloud.cost[0] += DRAW_COST * size * (1 + is_tilted)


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
