"""Drawing the course of one infection, and the reports of its entries, in compiled code."""

import math

import numpy as np

from epinfer._jit import laws
from epinfer._jit.jit import inner
from epinfer._jit.random import uniform
from epinfer.arrays import Floats
from epinfer.simulation import state as s
from epinfer.simulation.heap import DETECTION, push
from epinfer.simulation.state import Future, row_of, slot_for, start_stream, take_room, variant_at

REPORT_TRIES = 10_000


@inner
def open_episode(f: Future, one: int, time: float, source: int) -> int:
    """It has no spell yet. The stream is left ready to draw its course."""
    slot = f.slots[slot_for(f, one)]
    episode = take_room(f, s.EPISODES, len(f.episodes))
    own = f.episodes[episode]
    own[s.WHO] = one
    own[s.KIND] = f.world.kind_of[row_of(f.world, one)]
    own[s.NUMBER] = slot[s.INFECTIONS]
    own[s.SOURCE] = source
    own[s.FIRST] = own[s.LAST] = f.sizes[s.SPELLS]
    own[s.EXPOSED] = time
    own[s.DETECTED] = own[s.REMOVED] = math.inf
    own[s.VERSION] = -math.inf
    slot[s.LATEST] = episode
    slot[s.INFECTIONS] += 1
    if not own[s.NUMBER]:
        _draw_effects(f, one, slot)
    start_stream(f, s.FOR_COURSE, one, int(own[s.NUMBER]), 0, 0)
    return episode


@inner
def _draw_effects(f: Future, one: int, slot: Floats) -> None:
    """An individual's personal effects, which last through any reinfection."""
    for effect in range(len(f.stages.effects)):
        start_stream(f, s.FOR_EFFECTS, one, effect, 0, 0)
        slot[s.PERSONAL + effect] = laws.draw(f.stages.effects[effect], f.stream)


@inner
def enter(f: Future, episode: int, stage: int, time: float, reported: float) -> None:
    """End an episode's last spell, and add one that lasts for ever. A report that is NaN is drawn."""
    own = f.episodes[episode]
    if own[s.LAST] > own[s.FIRST]:
        before = f.spells[int(own[s.LAST]) - 1]
        before[s.LEAVES] = time
        before[s.LENGTH] = time - before[s.ENTERS]
    if time == math.inf:
        return
    at = take_room(f, s.SPELLS, len(f.spells))
    own[s.LAST] = at + 1
    spell = f.spells[at]
    spell[s.EPISODE] = episode
    spell[s.STAGE] = stage
    spell[s.ENTERS] = time
    spell[s.LEAVES] = spell[s.LENGTH] = math.inf
    spell[s.VARIANT] = variant_at(f.world, int(own[s.KIND]), time)
    spell[s.REPORTED] = _report(f, stage, int(spell[s.VARIANT]), time) if math.isnan(reported) else reported


@inner
def _report(f: Future, stage: int, variant: int, time: float) -> float:
    """When an entry is reported, or infinity, given that it was not by `unreported_until`."""
    share, delay = f.stages.shares[stage, variant], f.stages.delays[stage, variant]
    for _ in range(REPORT_TRIES):
        if not uniform(f.stream) < share:
            break
        reported = time if delay[laws.FAMILY] == s.NO_LAW else time + laws.draw(delay, f.stream)
        if reported > f.world.unreported_until:
            return reported
    return math.inf


@inner
def run_course(f: Future, episode: int) -> None:
    """Draw the rest of an episode. One that relapses is cut short once its relapses have outlasted the simulation."""
    world, own = f.world, f.episodes[episode]
    since = world.since[world.group_of[int(own[s.KIND])]]
    relapsed = 0.0
    while not f.sizes[s.FULL]:
        spell = f.spells[int(own[s.LAST]) - 1]
        stage, variant = int(spell[s.STAGE]), int(spell[s.VARIANT])
        if f.stages.periods[stage, variant, laws.FAMILY] == s.NO_LAW or (
            world.relapsing[stage] and relapsed > world.span
        ):
            return
        leaves = spell[s.ENTERS] + _period(f, stage, variant)
        if leaves == math.inf:
            return
        if world.relapsing[stage]:
            relapsed += max(leaves - max(spell[s.ENTERS], since), 0.0)
        chance, following = uniform(f.stream), 0
        while following < len(world.active) - 1 and f.stages.branches[stage, variant, following] < chance:
            following += 1
        enter(f, episode, following, leaves, math.nan)


@inner
def _period(f: Future, stage: int, variant: int) -> float:
    law = f.stages.periods[stage, variant]
    if law[laws.FAMILY] != s.AS_SEEN:
        return laws.draw(law, f.stream)
    shares, chance = f.world.seen_shares[stage], uniform(f.stream)
    low, high = 0, len(shares) - 1
    while low < high:
        middle = (low + high) // 2
        if shares[middle] < chance:
            low = middle + 1
        else:
            high = middle
    return float(f.world.seen_lengths[stage, low])


@inner
def leave_early(f: Future, episode: int, at: int, time: float) -> None:
    """End the spell `at` at this time, and bring all that follows it forward by as much."""
    f.spells[at, s.LEAVES] = time
    for later in range(at + 1, int(f.episodes[episode, s.LAST])):
        spell, enters = f.spells[later], f.spells[later - 1, s.LEAVES]
        spell[s.LEAVES] = enters + (spell[s.LEAVES] - spell[s.ENTERS])
        spell[s.REPORTED] = enters + (spell[s.REPORTED] - spell[s.ENTERS])
        spell[s.ENTERS] = enters


@inner
def _hastened(f: Future, begins: float, ends: float) -> float:
    """The end of a wait, when what is left of it passes faster."""
    since = max(begins, f.policy.faster[0])
    if not since < ends < math.inf:
        return ends
    rest = (ends - since) / f.policy.faster[1]
    return float(since + (np.ceil(rest) if f.world.discrete else rest))


@inner
def hasten_detection(f: Future, episode: int) -> None:
    first, last = int(f.episodes[episode, s.FIRST]), int(f.episodes[episode, s.LAST])
    detected = math.inf
    for at in range(first, last):
        spell = f.spells[at]
        spell[s.REPORTED] = _hastened(f, spell[s.ENTERS], spell[s.REPORTED])
        detected = min(detected, spell[s.REPORTED])
        ends_in_report = at + 1 < last and f.spells[at + 1, s.REPORTED] < math.inf
        if f.policy.hastened[int(spell[s.STAGE])] and ends_in_report and detected > spell[s.LEAVES]:
            leave_early(f, episode, at, _hastened(f, spell[s.ENTERS], spell[s.LEAVES]))


@inner
def settle(f: Future, episode: int, found: float) -> None:
    """Work out from its spells when an episode is detected and removed, and when its host is susceptible again.
    `found` is the time of any detection by a visit."""
    world, policy, own = f.world, f.policy, f.episodes[episode]
    one = int(own[s.WHO])
    detected, removed, again = found, own[s.REMOVED], math.inf
    for at in range(int(own[s.FIRST]), int(own[s.LAST])):
        spell = f.spells[at]
        if spell[s.ENTERS] <= world.last_seen[int(own[s.KIND])]:
            detected = min(detected, spell[s.REPORTED])
        if not world.active[int(spell[s.STAGE])]:
            removed = min(removed, spell[s.ENTERS])
        if spell[s.STAGE] == len(world.active) - 1:
            again = spell[s.ENTERS]
    gone = world.gone[row_of(world, one)]
    if detected > gone:
        detected, removed = math.inf, min(removed, gone)
    if policy.within[0] < math.inf:
        removed = min(removed, max(detected + policy.within[1], policy.within[0]))
    own[s.DETECTED] = detected
    own[s.REMOVED] = removed
    f.slots[slot_for(f, one), s.SUSCEPTIBLE] = again
    if world.stops_at_detection:
        group = world.group_of[int(own[s.KIND])]
        f.stops[group] = min(f.stops[group], detected)
    if detected >= min(policy.measures[s.CULL, s.BEGINS], policy.measures[s.VACCINATE, s.BEGINS]):
        push(f, detected, DETECTION, one, episode, 0.0)
