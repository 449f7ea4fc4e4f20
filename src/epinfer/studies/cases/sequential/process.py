"""The entry through which Python has a task done to a batch of particles."""

import math

from epinfer._jit.intrinsics import by_reference
from epinfer._jit.jit import entry, inner
from epinfer._jit.loops import copy
from epinfer.engine.likelihood import renew_point
from epinfer.engine.shorthand.sweep import add_to_tally, rebuild, sweep
from epinfer.engine.state import State
from epinfer.studies.cases.sequential.adjust import adjust
from epinfer.studies.cases.sequential.reveal import reveal, tighten
from epinfer.studies.cases.sequential.spread import out_of_room, spread
from epinfer.studies.cases.sequential.state import MOVE, REVEAL, SPREAD, Cloud, Outcome, Task


@entry
def process(state: State, particles: Cloud, task: Task, outcome: Outcome, first: int) -> int:
    """From particle `first` on. Returns the first that needs more slots, or else how many there are."""
    s, cloud = by_reference(state), by_reference(particles)
    for particle in range(first, len(cloud.size)):
        if outcome.log_weight[particle] == -math.inf:
            continue
        for word in range(len(s.stream)):
            s.stream[word] = outcome.streams[particle, word]
        copy(cloud.free[particle], s.point.free, len(s.point.free))
        renew_point(s)
        if task.action == SPREAD:
            log_weight = spread(s, cloud, particle, task.since)
        elif task.action == MOVE or task.action == REVEAL:
            log_weight = _in_slots(s, cloud, particle, task, outcome)
        else:
            log_weight = adjust(s, cloud, particle, task)
        if s.outbreak.size[0] < 0:
            return particle
        outcome.log_weight[particle] = log_weight
    return len(cloud.size)


@inner
def _in_slots(s: State, cloud: Cloud, particle: int, task: Task, outcome: Outcome) -> float:
    design, outbreak, log_weight = s.design, s.outbreak, 0.0
    if not _load(s, cloud, particle, task.leniency[0]):
        return -math.inf
    for _ in range(task.sweeps):
        if min(outbreak.size[0] + s.plan.jumps, design.most_slots) > len(outbreak.kind):
            return out_of_room(s)
        sweep(s)
    for step in range(len(task.cases)):
        if task.cases[step] >= 0 and log_weight > -math.inf:
            outcome.log_chances[particle, step] = reveal(s, task.cases[step], task.onsets[step])
            log_weight += outcome.log_chances[particle, step]
        log_weight += tighten(s, task.leniency[step + 1])
    for kind in task.cases:
        if kind >= 0:
            design.closed[kind], design.onset[kind] = False, math.nan
    add_to_tally(s)
    _save(s, cloud, particle)
    return log_weight


@inner
def _load(s: State, cloud: Cloud, particle: int, leniency: float) -> bool:
    """Returns whether the particle is possible."""
    design, outbreak, size = s.design, s.outbreak, s.design.known
    for slot in range(design.first_case):
        outbreak.kind[slot] = slot
    for at in range(cloud.size[particle]):
        slot = kind = cloud.kind[particle, at]
        if not design.first_case <= kind < design.known:
            slot, size = size, size + 1
        outbreak.kind[slot], outbreak.exposed[slot] = kind, cloud.exposed[particle, at]
        outbreak.latent[slot], outbreak.period[slot] = cloud.latent[particle, at], cloud.period[particle, at]
    outbreak.size[0], outbreak.leniency[0] = size, leniency > 0
    rebuild(s)
    outbreak.leniency[0] = leniency
    copy(s.totals.pressure, s.totals.trial, size)
    return bool(s.totals.log_transmission[0] > -math.inf)


@inner
def _save(s: State, cloud: Cloud, particle: int) -> None:
    outbreak, first = s.outbreak, s.design.first_case
    cloud.size[particle] = size = outbreak.size[0] - first
    copy(s.point.free, cloud.free[particle], len(s.point.free))
    copy(s.point.theta, cloud.theta[particle], len(s.point.free))
    copy(outbreak.exposed[first:], cloud.exposed[particle], size)
    copy(outbreak.latent[first:], cloud.latent[particle], size)
    copy(outbreak.period[first:], cloud.period[particle], size)
    for slot in range(size):
        cloud.kind[particle, slot] = outbreak.kind[first + slot]
