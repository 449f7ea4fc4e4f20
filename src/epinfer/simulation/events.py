"""The compiled simulator of what comes next, under measures of control.

Source i infects j when their rate, summed over time, passes a threshold that belongs to the pair. Thresholds, periods
and the luck of each measure are drawn once for each individual, and shared by all the scenarios of a simulation, so
those differ only by what the measures do. Measures only shorten or weaken an infection, which bounds each summed rate.
The few thresholds below that bound are the first points of a Poisson process along all the bounds laid end to end.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from epinfer._jit.intrinsics import by_reference, fill
from epinfer._jit.jit import entry, inner, vectorised
from epinfer._jit.loops import clear, sort_by
from epinfer._jit.random import Stream, uniform
from epinfer.arrays import Floats, Ints
from epinfer.model.contacts import Network

EXPOSED, INFECTIOUS, DETECTED, REMOVED, SHIELDED, VERSION, QUEUED, DONE = 0, 1, 2, 3, 4, 5, 6, 8  # columns of `times`
LATENT, PERIOD, DELAY, LUCK = range(4)  # columns of `lots`. QUEUED, DONE and LUCK have one for each measure.
CULL, VACCINATE, VISIT = range(3)
BEGINS, REACH, WAIT, EFFICACY, CAPACITY, IMMUNE_AFTER, HEAD, TAIL, DAY, USED, BOOKED = range(11)  # of `measures`
CONTACT, DETECTION, WORK = range(3)  # the order of events at one time
SLOTS, EVENTS, FULL = range(3)
OUTSIDE, BLOCK = -1, 32


class World(NamedTuple):
    """What all simulations share."""

    code: int  # of the kernels, without their factors of the source and of the target
    features: Floats  # by kind and feature
    everyone: Floats  # by feature and kind
    counts: Floats
    contacts: Network
    kind_of: Ints  # by row, and last for the unlisted
    member_rows: Ints
    member_starts: Ints
    points: Floats  # by axis and row
    group: Ints
    gone: Floats  # by row
    since: Floats  # by kind: when the simulation takes over from the data
    now: float
    end: float
    span: float
    discrete: bool


class Policy(NamedTuple):
    edges: Floats
    weights: Floats  # by epoch, before or after detection, and kernel
    outside: Floats  # the same for the background, whose kernels are its rates in each of the model's epochs
    faster: Floats  # from when, and by what factor
    within: Floats  # from when, and the longest delay to removal
    measures: Floats  # by measure
    queues: Ints  # by measure: the individuals who are due for it, in order
    dues: Floats


class Future(NamedTuple):
    """One simulation. Each individual that any of its scenarios touches has a slot."""

    world: World
    policy: Policy
    theta: Floats
    factors: Floats  # by source or target, kernel and kind
    most: Floats  # the greatest weights without control, before or after detection and by kernel
    background: Floats  # by epoch and kind
    slot_of: NDArray[np.int32]  # by individual: 1 more than its slot, or 0
    who: Ints
    times: Floats
    lots: Floats
    streams: Stream  # by slot, and last for the background
    initial: int
    sizes: Ints
    heap: Floats  # by event: time, kind, individual or measure, source, and the source's version
    rows: Floats
    bounds: Floats
    contact: Floats
    gaps: Floats
    stream: Stream


@entry
def run(future: Future) -> bool:
    """False if it needs more slots or events than there is room for."""
    f = by_reference(future)
    for slot in range(f.initial):
        f.slot_of[f.who[slot]] = slot + 1
        _begin(f, slot)
    if len(f.background):
        _contacts(f, OUTSIDE, -math.inf)
    _book(f, VISIT)
    while f.sizes[EVENTS] and not f.sizes[FULL]:
        time, kind, one, source, version = _pop(f)
        if kind == WORK:
            _work(f, one, time)
        elif kind == DETECTION:
            if f.times[source, DETECTED] == time:
                for measure in range(VISIT):
                    _ring(f, measure, one, time)
        elif source == OUTSIDE or (f.times[source, VERSION] == version and time <= f.times[source, REMOVED]):
            _infect(f, one, time)
    return not f.sizes[FULL]


@inner
def _row(f: Future, one: int) -> int:
    return min(one, len(f.world.kind_of) - 1)


@inner
def _slot(f: Future, one: int) -> int:
    if not f.slot_of[one]:
        if f.sizes[SLOTS] == len(f.who):
            f.sizes[FULL] = 1
            return 0
        f.who[f.sizes[SLOTS]] = one
        f.slot_of[one] = f.sizes[SLOTS] = f.sizes[SLOTS] + 1
    return int(f.slot_of[one] - 1)


@inner
def _infect(f: Future, one: int, time: float) -> None:
    if time > f.world.gone[_row(f, one)]:
        return
    slot = _slot(f, one)
    times, lots = f.times[slot], f.lots[slot]
    if times[EXPOSED] == math.inf and time <= times[SHIELDED]:
        times[EXPOSED], times[INFECTIOUS] = time, time + lots[LATENT]
        times[DETECTED] = times[INFECTIOUS] + lots[PERIOD]
        _begin(f, slot)


@inner
def _begin(f: Future, slot: int) -> None:
    """Settle an infection's detection and removal, and queue its contacts."""
    world, times, faster = f.world, f.times[slot], f.policy.faster
    since, gone = max(times[INFECTIOUS], faster[0]), world.gone[_row(f, f.who[slot])]
    if times[DETECTED] > since:
        rest = (times[DETECTED] - since) / faster[1]
        times[DETECTED] = since + (np.ceil(rest) if world.discrete else rest)
    if times[DETECTED] > gone:
        times[DETECTED], times[REMOVED] = math.inf, gone
    _detect(f, slot, times[DETECTED], -math.inf)


@inner
def _detect(f: Future, slot: int, time: float, since: float) -> None:
    times, within, measures = f.times[slot], f.policy.within, f.policy.measures
    removed = min(time + f.lots[slot, DELAY], max(time + within[1], within[0]))
    times[DETECTED], times[REMOVED], times[VERSION] = time, min(times[REMOVED], removed), since
    if time >= min(measures[CULL, BEGINS], measures[VACCINATE, BEGINS]):
        _push(f, time, DETECTION, f.who[slot], slot, 0.0)
    if times[INFECTIOUS] < f.world.end and times[REMOVED] > f.world.end - f.world.span:
        _contacts(f, slot, since)


@inner
def _contacts(f: Future, slot: int, after: float) -> None:
    """Queue a source's contacts that come `after` a time. The same call gives the same thresholds in every scenario."""
    world, bounds, kinds = f.world, f.bounds, len(f.world.counts)
    _fill_bounds(f, slot)
    for word in range(4):
        f.stream[word] = f.streams[slot, word]
    gap = -math.log(uniform(f.stream))
    for first in range(0, kinds, BLOCK):
        last = min(first + BLOCK, kinds)
        total = _total(bounds[first:last], world.counts[first:last])
        if total < gap:
            gap -= total
        else:
            for kind in range(first, last):
                gap = _walk_kind(f, slot, kind, gap, after)


@inner
def _walk_kind(f: Future, slot: int, kind: int, gap: float, after: float) -> float:
    """`gap` is the length to the next point of the process. Returns what is left of it after this kind's members."""
    bound, count, member = min(f.bounds[kind], 1e290), f.world.counts[kind], 0.0
    if not bound > 0:
        return gap
    while gap < (count - member) * bound and not f.sizes[FULL]:
        skipped = min(np.floor(gap / bound), count - member - 1)
        _contact(f, slot, kind, int(member + skipped), gap - skipped * bound, after)
        member += skipped + 1
        gap = -math.log(uniform(f.stream))
    return float(gap - (count - member) * bound)


@vectorised
def _total(bounds: Floats, counts: Floats) -> float:
    total = 0.0
    for at in range(len(bounds)):
        total += bounds[at] * counts[at]
    return total


@vectorised
def _add_rates(row: Floats, own: float, factors: Floats, weight: float, bounds: Floats) -> None:
    for kind in range(len(factors)):
        row[kind] *= own * factors[kind]
        bounds[kind] += weight * row[kind]


@inner
def _fill_bounds(f: Future, slot: int) -> None:
    """The source's kernels in `rows`, and in `bounds` the most that its rate to each kind can sum to."""
    world, kinds = f.world, len(f.world.counts)
    clear(f.bounds, kinds)
    if slot == OUTSIDE:
        for epoch in range(len(f.background)):
            for kind in range(kinds):
                f.rows[epoch, kind] = f.background[epoch, kind]
                f.bounds[kind] = max(f.bounds[kind], f.background[epoch, kind] * world.span)
        return
    own, network, lots = world.kind_of[_row(f, f.who[slot])], world.contacts, f.lots[slot]
    for edge in range(network.starts[own], network.starts[own + 1]):
        f.contact[network.ends[edge]] = network.weights[edge]
    fill(world.code, f.theta, world.features[own], world.everyone, f.contact, kinds, f.rows)
    for edge in range(network.starts[own], network.starts[own + 1]):
        f.contact[network.ends[edge]] = 0.0
    for kernel in range(f.most.shape[1]):
        if world.counts[own] == 1:
            f.rows[kernel, own] = 0.0
        weight = f.most[0, kernel] * min(lots[PERIOD], world.span) + f.most[1, kernel] * min(lots[DELAY], world.span)
        _add_rates(f.rows[kernel], f.factors[0, kernel, own], f.factors[1, kernel], weight, f.bounds)


@inner
def _contact(f: Future, slot: int, kind: int, member: int, threshold: float, after: float) -> None:
    """Queue the time, if any, at which the summed rate to one member of a kind passes its threshold."""
    world, policy, starts = f.world, f.policy, f.world.member_starts
    beyond = starts[kind] + member - starts[kind + 1]
    one = world.member_rows[starts[kind] + member] if beyond < 0 else len(world.member_rows) + beyond
    if f.slot_of[one] and f.times[f.slot_of[one] - 1, EXPOSED] < math.inf:
        return
    weights, begins, detected, removed = policy.outside, world.since[kind], math.inf, math.inf
    if slot != OUTSIDE:
        times = f.times[slot]
        weights, begins, detected, removed = (
            policy.weights,
            max(begins, times[INFECTIOUS]),
            times[DETECTED],
            times[REMOVED],
        )
    for epoch in range(len(policy.edges) - 1):
        for stage in range(2):
            low = max(begins, policy.edges[epoch], detected if stage else begins)
            high = min(removed, policy.edges[epoch + 1], world.end, removed if stage else detected)
            rate = 0.0
            for kernel in range(weights.shape[2]):
                rate += weights[epoch, stage, kernel] * f.rows[kernel, kind] if weights[epoch, stage, kernel] else 0.0
            if low < high and rate * (high - low) > threshold:
                time = low + (max(np.ceil(threshold / rate), 1.0) if world.discrete else threshold / rate)
                if time > after:
                    _push(f, time, CONTACT, one, slot, after)
                return
            threshold -= rate * (high - low) if low < high else 0.0


@inner
def _ring(f: Future, measure: int, centre: int, time: float) -> None:
    """Put those near a detection in the queue for a measure, the nearest first."""
    world, settings, queue = f.world, f.policy.measures[measure], f.policy.queues[measure]
    if time < settings[BEGINS]:
        return
    first = tail = int(settings[TAIL])
    x, y, z = world.points[0], world.points[1], world.points[2]
    for row in range(len(queue)):
        f.gaps[row] = (x[row] - x[centre]) ** 2 + (y[row] - y[centre]) ** 2 + (z[row] - z[centre]) ** 2
    for row in range(len(queue)):
        if f.gaps[row] <= settings[REACH] and world.group[row] == world.group[centre]:
            times = f.times[_slot(f, row)]
            if times[QUEUED + measure] == math.inf and not f.sizes[FULL]:
                times[QUEUED + measure], queue[tail] = time, row
                f.policy.dues[measure, tail] = max(time + settings[WAIT], world.now)
                tail += 1
    settings[TAIL] = tail
    sort_by(queue[first:tail], f.gaps)
    _book(f, measure)


@inner
def _book(f: Future, measure: int) -> None:
    """Make sure that there is an event for the next in a measure's queue."""
    settings = f.policy.measures[measure]
    if settings[HEAD] < settings[TAIL] and not settings[BOOKED]:
        free = f.world.now + settings[DAY] + (settings[USED] >= settings[CAPACITY])
        settings[BOOKED] = 1.0
        _push(f, max(f.policy.dues[measure, int(settings[HEAD])], free), WORK, measure, 0, 0.0)


@inner
def _work(f: Future, measure: int, time: float) -> None:
    """Take the next in a queue. One who has been dealt with meanwhile uses no capacity."""
    settings = f.policy.measures[measure]
    one = f.policy.queues[measure, int(settings[HEAD])]
    slot = _slot(f, one)
    times, lucky = f.times[slot], f.lots[slot, LUCK + measure] < settings[EFFICACY]
    standing = times[DETECTED] > time or (measure == CULL and times[REMOVED] == math.inf)
    if standing and min(times[REMOVED], f.world.gone[one]) > time and (lucky or measure != CULL):
        day = np.floor(time - f.world.now + 1e-9)
        settings[DAY], settings[USED] = day, 1 + settings[USED] * (day == settings[DAY])
        if measure != VISIT:
            times[DONE + measure] = time
        if measure == CULL:
            times[REMOVED] = times[SHIELDED] = time
            times[DETECTED] = times[DETECTED] if times[DETECTED] <= time else math.inf
        elif measure == VACCINATE and lucky:
            times[SHIELDED] = min(times[SHIELDED], time + settings[IMMUNE_AFTER])
        elif lucky and measure == VISIT and times[INFECTIOUS] <= time:
            _detect(f, slot, time, time)
    settings[HEAD], settings[BOOKED] = settings[HEAD] + 1, 0.0
    _book(f, measure)


@inner
def _sooner(heap: Floats, one: int, other: int) -> bool:
    return bool(heap[one, 0] < heap[other, 0] or (heap[one, 0] == heap[other, 0] and heap[one, 1] < heap[other, 1]))


@inner
def _swap(heap: Floats, one: int, other: int) -> None:
    for column in range(5):
        heap[one, column], heap[other, column] = heap[other, column], heap[one, column]


@inner
def _push(f: Future, time: float, kind: int, one: int, source: int, version: float) -> None:
    heap, at = f.heap, f.sizes[EVENTS]
    if at == len(heap):
        f.sizes[FULL] = 1
    elif time <= f.world.end:
        heap[at, 0], heap[at, 1], heap[at, 2], heap[at, 3], heap[at, 4] = time, kind, one, source, version
        f.sizes[EVENTS] += 1
        while at and _sooner(heap, at, (at - 1) // 2):
            _swap(heap, at, (at - 1) // 2)
            at = (at - 1) // 2


@inner
def _pop(f: Future) -> tuple[float, int, int, int, float]:
    heap, at = f.heap, 0
    last = f.sizes[EVENTS] = f.sizes[EVENTS] - 1
    _swap(heap, 0, last)
    while 2 * at + 1 < last:
        child = 2 * at + 1
        child += child + 1 < last and _sooner(heap, child + 1, child)
        if not _sooner(heap, child, at):
            break
        _swap(heap, child, at)
        at = child
    return heap[last, 0], int(heap[last, 1]), int(heap[last, 2]), int(heap[last, 3]), heap[last, 4]
