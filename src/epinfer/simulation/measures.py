"""Culls, vaccinations and visits in compiled code. Each has a queue, which is worked at a daily capacity."""

import math

import numpy as np

from epinfer._jit.jit import inner
from epinfer._jit.loops import sort_by
from epinfer._jit.random import uniform
from epinfer.simulation import state as s
from epinfer.simulation.contacts import queue_contacts
from epinfer.simulation.episodes import leave_early, settle
from epinfer.simulation.heap import WORK, push
from epinfer.simulation.state import CULL, OUTSIDE, VACCINATE, VISIT, Future, is_present, slot_for, start_stream


@inner
def ring(f: Future, measure: int, centre: int, time: float) -> None:
    """Put those of its group who are near a detection in the queue for a measure, the nearest first."""
    world, settings, queue = f.world, f.policy.measures[measure], f.policy.queues[measure]
    if time < settings[s.BEGINS]:
        return
    members, kind = world.members, world.kind_of[centre]
    own = members.starts[kind]
    while members.rows[own] != centre:
        own += 1
    group = world.group_of[kind]
    first = tail = int(settings[s.TAIL])
    x, y, z = world.points[0], world.points[1], world.points[2]
    for at in range(members.starts[world.group_starts[group]], members.starts[world.group_starts[group + 1]]):
        gap = (x[at] - x[own]) ** 2 + (y[at] - y[own]) ** 2 + (z[at] - z[own]) ** 2
        if gap <= settings[s.REACH] and is_present(world, world.kind_of[members.rows[at]], time):
            row = members.rows[at]
            slot = f.slots[slot_for(f, row)]
            if slot[s.QUEUED + measure] == math.inf and not f.sizes[s.FULL]:
                slot[s.QUEUED + measure] = time
                f.gaps[row] = gap
                queue[tail] = row
                f.policy.dues[measure, tail] = max(time + settings[s.WAIT], world.now)
                tail += 1
    settings[s.TAIL] = tail
    sort_by(queue[first:tail], f.gaps)
    book(f, measure)


@inner
def book(f: Future, measure: int) -> None:
    """Make sure that there is an event for the next in a measure's queue."""
    settings = f.policy.measures[measure]
    if settings[s.HEAD] < settings[s.TAIL] and not settings[s.BOOKED]:
        free = f.world.now + settings[s.DAY] + (settings[s.USED] >= settings[s.CAPACITY])
        settings[s.BOOKED] = 1.0
        push(f, max(f.policy.dues[measure, int(settings[s.HEAD])], free), WORK, measure, 0, 0.0)


@inner
def work(f: Future, measure: int, time: float) -> None:
    """Take the next in a queue. One who has been dealt with meanwhile, or has left, uses no capacity."""
    settings = f.policy.measures[measure]
    one = f.policy.queues[measure, int(settings[s.HEAD])]
    slot = f.slots[slot_for(f, one)]
    episode = int(slot[s.LATEST]) if slot[s.SUSCEPTIBLE] > time else OUTSIDE
    start_stream(f, s.FOR_MEASURE, one, measure, 0, 0)
    lucky = uniform(f.stream) < settings[s.EFFICACY]
    standing = min(slot[s.DONE + CULL], f.world.gone[one]) > time and is_present(f.world, f.world.kind_of[one], time)
    if episode != OUTSIDE and f.episodes[episode, s.DETECTED] <= time:
        standing = standing and measure == CULL and f.episodes[episode, s.REMOVED] == math.inf
    if standing and (lucky or measure != CULL):
        day = np.floor(time - f.world.now + 1e-9)
        settings[s.USED] = 1 + settings[s.USED] * (day == settings[s.DAY])
        settings[s.DAY] = day
        if measure != VISIT:
            slot[s.DONE + measure] = time
        if measure == CULL:
            slot[s.SHIELDED] = min(slot[s.SHIELDED], time)
            if slot[s.LATEST] != OUTSIDE:
                _cull(f, int(slot[s.LATEST]), time)
        elif measure == VACCINATE and lucky:
            slot[s.SHIELDED] = min(slot[s.SHIELDED], time + settings[s.IMMUNE_AFTER])
        elif measure == VISIT and lucky and episode != OUTSIDE:
            _visit(f, episode, time)
    settings[s.HEAD] += 1
    settings[s.BOOKED] = 0.0
    book(f, measure)


@inner
def _cull(f: Future, episode: int, time: float) -> None:
    own = f.episodes[episode]
    own[s.REMOVED] = min(own[s.REMOVED], time)
    if own[s.DETECTED] > time:
        own[s.DETECTED] = math.inf
    for at in range(int(own[s.FIRST]), int(own[s.LAST])):
        f.spells[at, s.LEAVES] = min(f.spells[at, s.LEAVES], max(f.spells[at, s.ENTERS], time))


@inner
def _visit(f: Future, episode: int, time: float) -> None:
    """Detect an episode if it is infectious now. If that ends its stage, its contacts from now on are made afresh."""
    own = f.episodes[episode]
    for at in range(int(own[s.FIRST]), int(own[s.LAST])):
        spell = f.spells[at]
        stage = int(spell[s.STAGE])
        if spell[s.ENTERS] <= time < spell[s.LEAVES] and f.world.infectious[stage]:
            if f.world.ends_on_visit[stage]:
                leave_early(f, episode, at, time)
                own[s.VERSION] = time
            settle(f, episode, time)
            if f.world.ends_on_visit[stage]:
                queue_contacts(f, episode, time)
            return
