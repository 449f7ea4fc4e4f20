"""The particle filter, from the start to the last count. With one particle and nothing counted it is the simulator."""

import math

from epinfer._jit import laws
from epinfer._jit.intrinsics import by_reference
from epinfer._jit.jit import entry, inner
from epinfer._jit.loops import add_multiple, clear
from epinfer._jit.random import uniform
from epinfer.arrays import Bools
from epinfer.engine.counts.events import add_timed, run_events, run_particle
from epinfer.engine.counts.forces import renew_weights
from epinfer.engine.counts.guide import aim, look_ahead, plan, steer
from epinfer.engine.counts.particles import is_due, normalise, note, resample, trace_back
from epinfer.engine.counts.state import ENTRY, OUTLOOK, ROW, TIMED, State
from epinfer.engine.counts.steps import draw_flows, take_step
from epinfer.engine.counts.weighing import weigh

HOPELESS = 25.0  # how much further below its floor a draw must fall to be put to the lot again
SPARED = 1 / 16  # the chance that a hopeless draw goes on, with its weight raised to make up for the others


@entry
def run_filters(state: State, halt: Bools) -> int:
    """Fill in the results, and return for how many draws: fewer than all if `halt` is set or a heap is `lacking`."""
    s = by_reference(state)
    for draw in range(len(s.numbers.is_valid)):
        if halt[0] or s.cloud.lacking[0]:
            return draw
        s.cloud.draw[0] = draw
        s.results.log_likelihood[draw] = _filter(s) if s.numbers.is_valid[draw] and _prepare_laws(s) else -math.inf
    return len(s.numbers.is_valid)


@inner
def _prepare_laws(s: State) -> bool:
    draw, valid = s.cloud.draw[0], True
    for law in range(s.numbers.laws.shape[1]):
        valid &= laws.prepare(s.numbers.laws[draw, law])
    for walk in range(s.network.walks):
        valid &= laws.prepare(s.numbers.walk_laws[draw, walk])
    return valid


@inner
def _filter(s: State) -> float:
    """The log of an unbiased estimate of the likelihood."""
    cloud, schedule, results, draw = s.cloud, s.schedule, s.results, s.cloud.draw[0]
    log_mean, lowered = 0.0, 0.0
    cloud.log_likelihood[0] = 0.0
    for report in range(len(schedule.values)):
        cloud.cost[0] = 0.0
        if report == 0:
            _open(s)
        else:
            _advance(s, report, log_mean)
        for series in range(schedule.values.shape[1]):
            if not math.isnan(schedule.values[report, series]):
                weigh(s, series, schedule.values[report, series])
                if results.failure[draw, 0] < 0 and _is_lost(s):
                    results.failure[draw, 0], results.failure[draw, 1] = report, series
        log_mean = normalise(s)
        results.costs[report] += cloud.cost[0]
        results.so_far[draw, report] = cloud.log_likelihood[0] + log_mean
        if log_mean == -math.inf or cloud.lacking[0]:
            return -math.inf
        if results.so_far[draw, report] < s.effort.floors[report] - lowered:
            if uniform(s.stream) > SPARED:
                return -math.inf
            cloud.log_likelihood[0] -= math.log(SPARED)
            lowered = s.effort.floors[report] - results.so_far[draw, report] + HOPELESS
        note(s, report)
        for series in range(schedule.values.shape[1]):
            if schedule.resets[report, series]:
                clear(cloud.rows[cloud.side[0], s.network.first_counter + series], cloud.size[0])
    trace_back(s)
    return float(cloud.log_likelihood[0] + log_mean)


@inner
def _is_lost(s: State) -> bool:
    for log_weight in s.cloud.log_weights[: s.cloud.size[0]]:  # noqa: SIM110 (compiled code has no generators)
        if log_weight > -math.inf:
            return False
    return True


@inner
def _open(s: State) -> None:
    """Put everyone in the stage in which they begin, and pass through any periods of 0."""
    cloud, network, numbers, draw, start = s.cloud, s.network, s.numbers, s.cloud.draw[0], s.schedule.start
    cloud.size[0] = s.effort.particles[0]
    for row in range(cloud.rows.shape[1]):
        own = cloud.rows[cloud.side[0], row]
        for particle in range(cloud.size[0]):
            own[particle] = numbers.initial[draw, row]
    clear(cloud.log_weights, cloud.size[0])
    draw_flows(s, network.opening, numbers.opening[draw], False, False, 0 if s.effort.is_guided else -1)
    rows = cloud.rows[cloud.side[0]]
    for particle in range(cloud.size[0] if cloud.heaps.shape[2] else 0):
        heap, size = cloud.heaps[cloud.side[0], particle], 0
        if len(numbers.aged_starts):
            for at in range(numbers.aged_starts[draw], numbers.aged_starts[draw + 1]):
                size += add_timed(s, heap, size, int(numbers.aged[at, ROW]), numbers.aged[at, ENTRY], start)
        else:
            for row in range(len(rows)):
                for _ in range(int(rows[row, particle]) if network.law_of[row] >= 0 else 0):
                    size += add_timed(s, heap, size, row, start, start)
        rows[network.walks + TIMED, particle] = size
        for channel in range(len(cloud.weights)):
            cloud.weights[channel, particle] = 0.0
        run_particle(s, particle, start, start, False)


@inner
def _advance(s: State, report: int, log_mean: float) -> None:
    """From the report before, whose weights have just been normalised."""
    cloud, schedule, count = s.cloud, s.schedule, s.effort.particles[report]
    first, stop = schedule.step_starts[report], schedule.step_starts[report + 1]
    is_guided = s.effort.is_guided and first < stop and aim(s, report)
    now = schedule.ends[first - 1] if first else schedule.start
    if not is_guided and is_due(s, count):
        resample(s, log_mean, count, now)
    for walk in range(s.network.walks):
        law, values = s.numbers.walk_laws[cloud.draw[0], walk], cloud.rows[cloud.side[0], walk]
        for particle in range(cloud.size[0] if schedule.walk_steps[report - 1, walk] else 0):
            values[particle] += laws.draw(law, s.stream)
    if is_guided:
        plan(s, report)
    for step in range(first, stop):
        if is_guided:
            look_ahead(s, step - first)
            log_mean = normalise(s)
            if log_mean == -math.inf:
                return
            if is_due(s, count):
                resample(s, log_mean, count, schedule.ends[step] - schedule.lengths[step])
                if step == first:  # the mean has moved
                    plan(s, report)
            steer(s, step - first)
        renew_weights(s, step)
        if s.network.is_stepped:
            take_step(s, step, is_guided, report if is_guided and step == stop - 1 else -1)
        else:
            run_events(s, step, is_guided)
    outlooks = cloud.rows[cloud.side[0], s.network.walks + OUTLOOK]
    add_multiple(outlooks, -1.0, cloud.log_weights, cloud.size[0])
    clear(outlooks, cloud.size[0])
