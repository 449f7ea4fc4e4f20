"""Whom a source reaches and when, in compiled code.

A source infects a target when their rate, summed over time, passes an exponential threshold that belongs to the pair.
Each summed rate has a bound. The few thresholds below it are the first points of a Poisson process along the bounds of
the source's group, laid end to end.

Every scenario searches along the bounds of the baseline, and so finds the same thresholds. Where its own may be higher,
a second search along those tops them up: a threshold that is above a bound exceeds it by another exponential.
"""

import math

import numpy as np

from epinfer._jit.jit import inner
from epinfer._jit.loops import dot
from epinfer._jit.random import uniform
from epinfer.simulation import state as s
from epinfer.simulation.bounds import clear_bounds, fill_bounds, within_reach
from epinfer.simulation.exposure import time_of_contact
from epinfer.simulation.heap import CONTACT, push
from epinfer.simulation.state import OUTSIDE, Future, Mixing, member_of, row_of, slot_for, start_stream

BLOCK = 32  # kinds that are passed over at once, if none of them is reached
MOST_BOUND = 1e290  # in place of infinity


@inner
def queue_contacts(f: Future, episode: int, after: float) -> None:
    """Queue a source's contacts that come `after` a time. The same call gives the same thresholds in every scenario."""
    if episode != OUTSIDE and not _can_infect(f, episode, after):
        return
    f.sizes[s.SEARCHES] += 1
    fill_bounds(f, f.usual, episode, f.usual_lengths)
    _search(f, f.usual, s.FOR_CONTACTS, episode, after)
    if f.tops_up:
        fill_bounds(f, f.mixing, episode, f.usual_lengths[:0])
        _search(f, f.mixing, s.FOR_MORE, episode, after)
        clear_bounds(f, f.mixing, episode)
    clear_bounds(f, f.usual, episode)


@inner
def queue_reinfection(f: Future, episode: int, one: int) -> None:
    """After a contact, the pair has a new threshold, from when the target is next susceptible."""
    source, number, version = OUTSIDE, 0, -math.inf
    if episode != OUTSIDE:
        own = f.episodes[episode]
        source, number, version = int(own[s.WHO]), int(own[s.NUMBER]), own[s.VERSION]
    start_stream(f, s.FOR_REINFECTION, source, number, one, int(f.slots[slot_for(f, one), s.INFECTIONS]))
    _queue_contact(f, episode, one, -math.log(uniform(f.stream)), version)


@inner
def _can_infect(f: Future, episode: int, after: float) -> bool:
    world, own = f.world, f.episodes[episode]
    kind = int(own[s.KIND])
    since = max(after, world.since[world.group_of[kind]])
    until = min(own[s.REMOVED], world.end, world.last_seen[kind] + world.discrete)
    for at in range(int(own[s.FIRST]), int(own[s.LAST])):
        spell = f.spells[at]
        if world.infectious[int(spell[s.STAGE])] and max(spell[s.ENTERS], since) < min(spell[s.LEAVES], until):
            return True
    return False


@inner
def _search(f: Future, m: Mixing, purpose: int, episode: int, after: float) -> None:
    own, first, last = within_reach(f, m, episode)
    if episode == OUTSIDE:
        start_stream(f, purpose, OUTSIDE, 0, 0, 0)
    else:
        start_stream(f, purpose, int(f.episodes[episode, s.WHO]), int(f.episodes[episode, s.NUMBER]), 0, 0)
    gap = -math.log(uniform(f.stream))
    if not m.dense and episode != OUTSIDE:
        kind = -1
        for link in range(m.links.starts[own], m.links.starts[own + 1]):
            if m.links.target[link] != kind:
                kind = m.links.target[link]
                gap = _walk_kind(f, m, purpose, episode, kind, gap, after)
        return
    for low in range(first, last, BLOCK):
        high = min(low + BLOCK, last)
        total = dot(m.bounds[low:high], m.counts[low:high], high - low)
        if total < gap:
            gap -= total
        else:
            for kind in range(low, high):
                gap = _walk_kind(f, m, purpose, episode, kind, gap, after)


@inner
def _walk_kind(f: Future, m: Mixing, purpose: int, episode: int, kind: int, gap: float, after: float) -> float:
    """`gap` is the length to the next point of the process. Returns what is left of it after this kind's members."""
    bound, count, member = min(m.bounds[kind], MOST_BOUND), m.counts[kind], 0.0
    if not bound > 0:
        return gap
    while gap < (count - member) * bound and not f.sizes[s.FULL]:
        skipped = min(np.floor(gap / bound), count - member - 1)
        one = member_of(f.world, m.members, kind, int(member + skipped))
        _reach(f, purpose, episode, one, gap - skipped * bound, after)
        member += skipped + 1
        gap = -math.log(uniform(f.stream))
    return float(gap - (count - member) * bound)


@inner
def _reach(f: Future, purpose: int, episode: int, one: int, threshold: float, after: float) -> None:
    if f.tops_up:
        slot = f.slots[slot_for(f, one)]
        if slot[s.REACHED] == f.sizes[s.SEARCHES]:
            return
        slot[s.REACHED] = f.sizes[s.SEARCHES]
        searched = f.usual.bounds[f.usual.kind_of[row_of(f.world, one)]]
        if purpose == s.FOR_MORE and searched > 0:
            threshold += searched
    _queue_contact(f, episode, one, threshold, after)


@inner
def _queue_contact(f: Future, episode: int, one: int, threshold: float, after: float) -> None:
    """Queue the time, if any, at which the summed rate to one individual passes its threshold."""
    world = f.world
    kind = world.kind_of[row_of(world, one)]
    begins = world.since[world.group_of[kind]]
    if f.slot_of[one]:
        begins = max(begins, f.slots[f.slot_of[one] - 1, s.SUSCEPTIBLE])
    if begins >= world.end:
        return
    time = time_of_contact(f, episode, kind, begins, threshold)
    if not after < time < math.inf:
        return
    if f.policy.contacts_stand and not world.reinfects:  # only the first can infect, so the heap is spared the rest
        slot = f.slots[slot_for(f, one)]
        if time >= slot[s.NEXT_CONTACT]:
            return
        slot[s.NEXT_CONTACT] = time
    push(f, time, CONTACT, one, episode, after)
