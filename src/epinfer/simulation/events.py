"""The one forward simulator: any progression, in continuous or discrete time, under measures of control.

An infection's whole course is drawn when it begins, and its contacts are then queued. Every random number follows from
the simulation's key and from whom it is for, so the scenarios of one simulation differ only by what their measures do.
"""

import math

from epinfer._jit.intrinsics import by_reference
from epinfer._jit.jit import entry, inner
from epinfer.simulation import state as s
from epinfer.simulation.contacts import queue_contacts, queue_reinfection
from epinfer.simulation.episodes import enter, hasten_detection, open_episode, run_course, settle
from epinfer.simulation.heap import DETECTION, WORK, pop
from epinfer.simulation.measures import book, ring, work
from epinfer.simulation.state import OUTSIDE, Future, row_of, slot_for


@entry
def run(future: Future) -> bool:
    """False if a table ran out of room, or a rate was at fault."""
    f = by_reference(future)
    _take_given(f)
    for episode in range(f.sizes[s.EPISODES]):
        queue_contacts(f, episode, -math.inf)
    queue_contacts(f, OUTSIDE, -math.inf)
    book(f, s.VISIT)
    while f.sizes[s.EVENTS] and not f.sizes[s.FULL]:
        time, event, one, episode, version = pop(f)
        if event == WORK:
            work(f, one, time)
        elif event == DETECTION:
            if f.episodes[episode, s.DETECTED] == time:
                ring(f, s.CULL, one, time)
                ring(f, s.VACCINATE, one, time)
        elif episode == OUTSIDE or (
            f.episodes[episode, s.VERSION] == version and time <= f.episodes[episode, s.REMOVED]
        ):
            _contact(f, episode, one, time)
    return not f.sizes[s.FULL]


@inner
def _take_given(f: Future) -> None:
    given, episode = f.given, 0
    for at in range(len(given.who)):
        if given.opens[at]:
            episode = open_episode(f, given.who[at], given.time[at], OUTSIDE)
            for effect in range(given.effects.shape[1]):
                if not math.isnan(given.effects[at, effect]):
                    f.slots[slot_for(f, given.who[at]), s.PERSONAL + effect] = given.effects[at, effect]
        enter(f, episode, given.stage[at], given.time[at], given.reported[at])
        if at + 1 == len(given.who) or given.opens[at + 1]:
            if given.time[at] < math.inf:
                run_course(f, episode)
            _begin(f, episode)


@inner
def _begin(f: Future, episode: int) -> None:
    if f.policy.faster[0] < math.inf:
        hasten_detection(f, episode)
    settle(f, episode, math.inf)


@inner
def _contact(f: Future, source: int, one: int, time: float) -> None:
    world, row = f.world, row_of(f.world, one)
    slot = f.slots[slot_for(f, one)]
    if time > min(world.gone[row], slot[s.SHIELDED], f.stops[world.group_of[world.kind_of[row]]]):
        return
    if time > slot[s.SUSCEPTIBLE]:
        episode = open_episode(f, one, time, source)
        enter(f, episode, 0, time, math.nan)
        run_course(f, episode)
        if f.sizes[s.FULL]:
            return
        _begin(f, episode)
        queue_contacts(f, episode, -math.inf)
    if slot[s.SUSCEPTIBLE] < world.end:
        queue_reinfection(f, source, one)
