"""Continuous time, exactly: each event in turn (Gillespie, 1977).

A Markov model runs as vector code across the particles. Otherwise each particle runs alone, and keeps a heap of the
individuals whose periods are not Erlang, with the times at which they will leave.
"""

import math

from epinfer._jit import laws
from epinfer._jit.intrinsics import fill
from epinfer._jit.jit import inner
from epinfer._jit.random import uniform
from epinfer._jit.reactions import LENGTH, TURNS
from epinfer._jit.tails import draw_beyond
from epinfer._jit.vector_math import LANES
from epinfer.arrays import Floats
from epinfer.engine.counts.forces import couple, forces_in
from epinfer.engine.counts.state import ENTRY, EXIT, ROW, TIMED, State


@inner
def run_events(s: State, step: int, is_tilted: bool) -> None:
    cloud, draw, code = s.cloud, s.cloud.draw[0], s.network.code[int(is_tilted)]
    if not code or cloud.size[0] % LANES:
        for particle in range(cloud.size[0]):
            end = s.schedule.ends[step]
            run_particle(s, particle, end - s.schedule.lengths[step], end, is_tilted)
        return
    cloud.control[LENGTH], cloud.control[TURNS] = s.schedule.lengths[step], 0.0
    rows = cloud.rows[cloud.side[0]]
    fill(code, s.numbers.flows[draw], s.numbers.mixing[draw], rows, cloud.control, cloud.size[0], cloud.work)
    cloud.cost[0] += cloud.control[TURNS] * LANES * (3 + (0.4 + 0.3 * is_tilted) * len(s.network.flows.source))


@inner
def run_particle(s: State, particle: int, time: float, end: float, is_tilted: bool) -> None:
    network, cloud, flows, state, rates = s.network, s.cloud, s.network.flows, s.scratch.column, s.scratch.rates
    rows, heap, forces = cloud.rows[cloud.side[0]], cloud.heaps[cloud.side[0], particle], s.guide.forces[0]
    chances, timed = s.numbers.flows[cloud.draw[0]], network.walks + TIMED
    for row in range(len(state)):
        state[row] = rows[row, particle]
    couple(s, cloud.weights, particle, s.scratch.coupling)
    while not cloud.lacking[0]:
        forces_in(s, state, s.scratch.coupling, forces)
        total, true_total = 0.0, 0.0
        for flow in range(len(chances)):
            rate = chances[flow] if flows.infects[flow] < 0 else forces[flows.infects[flow]]
            rate *= state[flows.source[flow]] if network.law_of[flows.source[flow]] < 0 else 0.0
            rates[flow] = rate * cloud.tilts[flow, particle] if is_tilted else rate
            total += rates[flow]
            true_total += rate
        leaves = heap[0, EXIT] if state[timed] else math.inf
        arrives = time - math.log(uniform(s.stream)) / total
        now = min(leaves, arrives, end)
        cloud.log_weights[particle] += (total - true_total) * (now - time)
        cloud.cost[0] += 60 + 5 * len(chances)
        if leaves > end and arrives >= end:
            break
        time = now
        if leaves <= arrives:
            source, total = int(heap[0, ROW]), 1.0
            _pop(heap, int(state[timed]))
            state[timed] -= 1
            for flow in range(len(chances)):
                rates[flow] = chances[flow] if flows.source[flow] == source else 0.0
        flow = _choose(rates[: len(chances)], total * uniform(s.stream))
        if is_tilted and leaves > arrives:
            cloud.log_weights[particle] -= math.log(cloud.tilts[flow, particle])
        state[flows.source[flow]] -= 1
        for row in flows.gains[flows.gain_starts[flow] : flows.gain_starts[flow + 1]]:
            state[row] += 1
        if network.law_of[flows.target[flow]] >= 0:
            state[timed] += add_timed(s, heap, int(state[timed]), flows.target[flow], time, time)
    for row in range(len(state)):
        rows[row, particle] = state[row]


@inner
def _choose(rates: Floats, rest: float) -> int:
    chosen = 0
    for at in range(len(rates)):
        if rates[at] > 0 and rest > 0:
            chosen = at
            rest -= rates[at]
    return chosen


@inner
def add_timed(s: State, heap: Floats, size: int, row: int, entered: float, now: float) -> bool:
    """Add one who entered a compartment at a time, and is there `now`. Returns whether there was room."""
    if size == len(heap):
        s.cloud.lacking[0] = True
        return False
    law = s.numbers.laws[s.cloud.draw[0], s.network.law_of[row]]
    period = draw_beyond(law, now - entered, s.stream) if now > entered else laws.draw(law, s.stream)
    leaves, place = max(entered + period, now), size
    while place and heap[(place - 1) // 2, EXIT] > leaves:
        _move(heap, (place - 1) // 2, place)
        place = (place - 1) // 2
    heap[place, EXIT], heap[place, ENTRY], heap[place, ROW] = leaves, entered, row
    return True


@inner
def _pop(heap: Floats, size: int) -> None:
    last, place = size - 1, 0
    while 2 * place + 1 < last:
        child = 2 * place + 1
        child += child + 1 < last and heap[child + 1, EXIT] < heap[child, EXIT]
        if heap[child, EXIT] >= heap[last, EXIT]:
            break
        _move(heap, child, place)
        place = child
    _move(heap, last, place)


@inner
def _move(heap: Floats, source: int, target: int) -> None:
    for column in range(heap.shape[1]):
        heap[target, column] = heap[source, column]
