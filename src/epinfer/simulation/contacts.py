"""Whom a source reaches and when, in compiled code.

A source infects a target when their rate, summed over time, passes an exponential threshold that belongs to the pair.
Measures only shorten or weaken an infection, which bounds each summed rate. The few thresholds below that bound are the
first points of a Poisson process along the bounds of the source's group, laid end to end.
"""

import math

import numpy as np

from epinfer._jit import laws
from epinfer._jit.intrinsics import fill_part
from epinfer._jit.jit import inner, vectorised
from epinfer._jit.loops import clear, dot
from epinfer._jit.random import uniform
from epinfer._jit.tails import survival
from epinfer._jit.vector_math import LANES
from epinfer.arrays import Floats
from epinfer.simulation import state as s
from epinfer.simulation.heap import CONTACT, push
from epinfer.simulation.state import OUTSIDE, Future, member_of, row_of, slot_for, start_stream

BLOCK = 32  # kinds that are passed over at once, if none of them is reached
LONGEST, MOST_BOUND = 1e100, 1e290  # in place of infinity


@inner
def queue_contacts(f: Future, episode: int, after: float) -> None:
    """Queue a source's contacts that come `after` a time. The same call gives the same thresholds in every scenario."""
    world, bounds = f.world, f.bounds
    first, last = 0, len(world.counts)
    if episode == OUTSIDE:
        _bound_background(f)
        start_stream(f, s.FOR_CONTACTS, OUTSIDE, 0, 0, 0)
    else:
        own = f.episodes[episode]
        group = world.group_of[int(own[s.KIND])]
        first, last = world.group_starts[group], world.group_starts[group + 1]
        if not _can_infect(f, episode, max(after, world.since[group])):
            return
        _fill_kernels(f, episode, first, last)
        _bound_source(f, episode, first, last)
        start_stream(f, s.FOR_CONTACTS, int(own[s.WHO]), int(own[s.NUMBER]), 0, 0)
    if world.checks_rates:
        _check_rates(f, episode, first, last)
    gap = -math.log(uniform(f.stream))
    for low in range(first, last, BLOCK):
        high = min(low + BLOCK, last)
        total = dot(bounds[low:high], world.counts[low:high], high - low)
        if total < gap:
            gap -= total
        else:
            for kind in range(low, high):
                gap = _walk_kind(f, episode, kind, gap, after)


@inner
def queue_reinfection(f: Future, episode: int, one: int) -> None:
    """After a contact, the pair has a new threshold, from when the target is next susceptible."""
    kind = f.world.kind_of[row_of(f.world, one)]
    source, number, version = OUTSIDE, 0, -math.inf
    if episode != OUTSIDE:
        own = f.episodes[episode]
        source, number, version = int(own[s.WHO]), int(own[s.NUMBER]), own[s.VERSION]
        _fill_kernels(f, episode, kind, kind + 1)
    start_stream(f, s.FOR_REINFECTION, source, number, one, int(f.slots[slot_for(f, one), s.INFECTIONS]))
    _queue_contact(f, episode, kind, one, -math.log(uniform(f.stream)), version)


@inner
def _can_infect(f: Future, episode: int, since: float) -> bool:
    own = f.episodes[episode]
    until = min(own[s.REMOVED], f.world.end)
    for at in range(int(own[s.FIRST]), int(own[s.LAST])):
        spell = f.spells[at]
        if f.world.infectious[int(spell[s.STAGE])] and max(spell[s.ENTERS], since) < min(spell[s.LEAVES], until):
            return True
    return False


@inner
def _walk_kind(f: Future, episode: int, kind: int, gap: float, after: float) -> float:
    """`gap` is the length to the next point of the process. Returns what is left of it after this kind's members."""
    bound, count, member = min(f.bounds[kind], MOST_BOUND), f.world.counts[kind], 0.0
    if not bound > 0:
        return gap
    while gap < (count - member) * bound and not f.sizes[s.FULL]:
        skipped = min(np.floor(gap / bound), count - member - 1)
        _queue_contact(f, episode, kind, member_of(f.world, kind, int(member + skipped)), gap - skipped * bound, after)
        member += skipped + 1
        gap = -math.log(uniform(f.stream))
    return float(gap - (count - member) * bound)


@inner
def _fill_kernels(f: Future, episode: int, first: int, last: int) -> None:
    """Put in `rows` the source's kernels to these kinds, without their factors of the source and of the target."""
    world, network = f.world, f.world.contacts
    own = int(f.episodes[episode, s.KIND])
    for edge in range(network.starts[own], network.starts[own + 1]):
        f.contact[network.ends[edge]] = network.weights[edge]
    aligned = first - first % LANES
    fill_part(world.code, f.theta, world.features[own], world.everyone, f.contact, last - aligned, f.rows, aligned)
    for edge in range(network.starts[own], network.starts[own + 1]):
        f.contact[network.ends[edge]] = 0.0
    if world.counts[own] == 1:
        for kernel in range(f.most.shape[1]):
            f.rows[kernel, own] = 0.0


@vectorised
def _add_rates(row: Floats, factors: Floats, weight: float, bounds: Floats) -> None:
    for kind in range(len(bounds)):
        bounds[kind] += weight * (row[kind] * factors[kind])


@inner
def _bound_source(f: Future, episode: int, first: int, last: int) -> None:
    """Put in `bounds` the most that the source's rate to each of these kinds can sum to."""
    own = f.episodes[episode]
    kind = int(own[s.KIND])
    variant = f.world.variant_of[kind]
    clear(f.bounds[first:last], last - first)
    for kernel in range(f.most.shape[1]):
        weight = 0.0
        for at in range(int(own[s.FIRST]), int(own[s.LAST])):
            stage = int(f.spells[at, s.STAGE])
            has_profile = f.stages.profiles[stage, variant, laws.FAMILY] != s.NO_LAW
            most_time = 1.0 if has_profile else min(f.spells[at, s.LENGTH], f.world.span, LONGEST)
            weight += f.most[stage, kernel] * most_time
        weight *= f.factors[0, kernel, kind]
        if weight:
            _add_rates(f.rows[kernel, first:last], f.factors[1, kernel, first:last], weight, f.bounds[first:last])


@inner
def _bound_background(f: Future) -> None:
    span = min(f.world.span, LONGEST)
    clear(f.bounds, len(f.bounds))
    for epoch in range(len(f.background)):
        for kind in range(len(f.bounds)):
            f.bounds[kind] = max(f.bounds[kind], f.background[epoch, kind] * span)


@inner
def _pair_rate(f: Future, weights: Floats, own: int, kind: int) -> float:
    rate = 0.0
    for kernel in range(len(weights)):
        if weights[kernel] and f.rows[kernel, kind]:
            rate += weights[kernel] * f.factors[0, kernel, own] * f.factors[1, kernel, kind] * f.rows[kernel, kind]
    return rate


@inner
def _check_rates(f: Future, episode: int, first: int, last: int) -> None:
    """Stop the simulation at a rate that is negative, infinite or not a number."""
    if episode == OUTSIDE:
        for epoch in range(len(f.background)):
            for kind in range(first, last):
                _check_rate(f, OUTSIDE, kind, f.background[epoch, kind])
        return
    own = f.episodes[episode]
    for at in range(int(own[s.FIRST]), int(own[s.LAST])):
        stage = int(f.spells[at, s.STAGE])
        if f.world.infectious[stage]:
            for epoch in range(len(f.policy.weights)):
                weights = f.policy.weights[epoch, stage]
                for kind in range(first, last):
                    _check_rate(f, int(own[s.WHO]), kind, _pair_rate(f, weights, int(own[s.KIND]), kind))


@inner
def _check_rate(f: Future, source: int, kind: int, rate: float) -> None:
    if not 0 <= rate < math.inf and not f.sizes[s.FULL]:
        f.fault[0], f.fault[1], f.fault[2] = source, member_of(f.world, kind, 0), rate
        f.sizes[s.FULL] = 1


@inner
def _queue_contact(f: Future, episode: int, kind: int, one: int, threshold: float, after: float) -> None:
    """Queue the time, if any, at which the summed rate to one individual passes its threshold."""
    world = f.world
    begins = world.since[world.group_of[kind]]
    if f.slot_of[one]:
        begins = max(begins, f.slots[f.slot_of[one] - 1, s.SUSCEPTIBLE])
    if begins >= world.end:
        return
    if episode == OUTSIDE:
        time = _from_outside(f, kind, begins, threshold)
    else:
        time = _from_source(f, episode, kind, begins, threshold)
    if not after < time < math.inf:
        return
    if f.policy.contacts_stand and not world.reinfects:  # only the first can infect, so the heap is spared the rest
        slot = f.slots[slot_for(f, one)]
        if time >= slot[s.NEXT_CONTACT]:
            return
        slot[s.NEXT_CONTACT] = time
    push(f, time, CONTACT, one, episode, after)


@inner
def _from_outside(f: Future, kind: int, begins: float, threshold: float) -> float:
    edges = f.world.edges
    for epoch in range(len(edges) - 1):
        low, high = max(begins, edges[epoch]), min(f.world.end, edges[epoch + 1])
        rate = f.background[epoch, kind]
        if low < high and rate > 0:
            if rate * (high - low) > threshold:
                return _later(f, low, threshold / rate)
            threshold -= rate * (high - low)
    return math.inf


@inner
def _from_source(f: Future, episode: int, kind: int, begins: float, threshold: float) -> float:
    world, edges, own = f.world, f.policy.edges, f.episodes[episode]
    until = min(own[s.REMOVED], world.end)
    for at in range(int(own[s.FIRST]), int(own[s.LAST])):
        spell = f.spells[at]
        stage = int(spell[s.STAGE])
        if not world.infectious[stage]:
            continue
        profile = f.stages.profiles[stage, world.variant_of[int(own[s.KIND])]]
        for epoch in range(len(edges) - 1):
            low, high = max(begins, spell[s.ENTERS], edges[epoch]), min(until, spell[s.LEAVES], edges[epoch + 1])
            rate = _pair_rate(f, f.policy.weights[epoch, stage], int(own[s.KIND]), kind) if low < high else 0.0
            if not rate > 0:
                continue
            if profile[laws.FAMILY] == s.NO_LAW:
                exposure = rate * (high - low)
                if exposure > threshold:
                    return _later(f, low, threshold / rate)
            else:
                age = low - spell[s.ENTERS] - world.discrete  # the day t infects at t + 1
                left = survival(profile, age)
                exposure = rate * (left - survival(profile, age + min(high - low, LONGEST)))
                if exposure > threshold:
                    return _later(f, low, _wait(f, profile, age, high - low, left - threshold / rate))
            threshold -= exposure
    return math.inf


@inner
def _wait(f: Future, profile: Floats, age: float, longest: float, left: float) -> float:
    """How long after `age` the share of a profile that is still to come falls below `left`, by bisection."""
    low, high = 0.0, min(longest, 1.0)
    while high < longest and survival(profile, age + high) >= left:
        low, high = high, min(2 * high, longest)
    while high - low > (1.0 if f.world.discrete else 1e-10 * high + 1e-300):
        middle = np.floor((low + high) / 2) if f.world.discrete else (low + high) / 2
        if survival(profile, age + middle) >= left:
            low = middle
        else:
            high = middle
    return high


@inner
def _later(f: Future, time: float, wait: float) -> float:
    """Strictly after `time`, however short the wait. In discrete time a contact takes effect at the end of its day."""
    if f.world.discrete:
        return float(time + max(np.ceil(wait), 1.0))
    return time + max(wait, 2.3e-16 * abs(time), 1e-300)
