"""Histories for a group from the reference, with a weight whose mean is the reference's integral.

Members are independent there but for `initial_count`. Importance sampling estimates each mass and picks a history by
weight, and the members are then shared among the origins by those estimates.
"""

import math

import numpy as np

from epinfer._jit.jit import inner
from epinfer._jit.loops import clear
from epinfer._jit.random import Stream, uniform
from epinfer.engine.annealing.proposals import propose
from epinfer.engine.annealing.state import Estimates, Reference
from epinfer.engine.histories.people import copy_entries, uninfected_member
from epinfer.engine.histories.scores import log_course
from epinfer.engine.histories.sums import as_uninfected
from epinfer.engine.histories.tilt import bin_of
from epinfer.engine.state import State

LOG_NEGLIGIBLE = -25.0  # of a share that stands in for 0, where a choice must stay possible


@inner
def draw_group(s: State, reference: Reference, found: Estimates, group: int) -> float:
    """Give the group new histories, and return their log weight."""
    graph, first, stop = s.stages.graph, s.design.group_starts[group], s.design.group_starts[group + 1]
    size, total = 0.0, 0.0
    for kind in range(first, stop):
        _forget(s, kind)
        _measure(s, reference, found, kind)
        found.left[kind] = s.design.counts[kind]
        if s.design.has_index or s.stages.stays.since[kind] < math.inf:
            size += s.design.counts[kind]
    if s.design.has_index:  # it is chosen uniformly, and no pressure caused its infection
        total -= math.log(size) + reference.log_infection
    for stage in range(graph.susceptible):
        for _ in range(graph.initial_count[stage]):
            total += _choose_initial(s, reference, found, group, stage, size) - math.log(size)
            size -= 1
    for kind in range(first, stop):
        total += _draw_others(s, reference, found, kind)
    return total if total > -math.inf else -math.inf


@inner
def _forget(s: State, kind: int) -> None:
    people = s.stages.people
    for person in range(people.first[kind], people.first[kind] + people.infected[kind]):
        people.length[person] = 0
        people.held[person] = 0
        people.scored[person] = -1
    people.infected[kind] = 0


@inner
def _measure(s: State, reference: Reference, found: Estimates, kind: int) -> None:
    as_uninfected(s, kind)
    found.log_empty[kind] = log_course(s, 0)
    for origin in range(reference.draws.shape[1]):
        if reference.draws[kind, origin]:
            found.log_mass[kind, origin] = _estimate_mass(s, reference, found, kind, origin)
    # The members of a pool get estimates of their own. This one only steers, and must rule nothing out.
    for origin in range(reference.draws.shape[1] if s.design.counts[kind] > 1 else 0):
        if reference.draws[kind, origin]:
            found.log_mass[kind, origin] = max(found.log_mass[kind, origin], found.log_empty[kind] + LOG_NEGLIGIBLE)


@inner
def _copy_stream(source: Stream, target: Stream) -> None:
    for at in range(len(source)):
        target[at] = source[at]


@inner
def _estimate_mass(s: State, reference: Reference, found: Estimates, kind: int, origin: int) -> float:
    """The log of the mean weight of fresh proposals. One of them is left `chosen`."""
    draws, by_bin = reference.draws[kind, origin], found.by_bin[kind]
    log_total, squares = -math.inf, 0.0  # the second is the sum of the squares of the weights' shares
    clear(by_bin, len(by_bin))
    for _ in range(draws):
        _copy_stream(s.stream, found.aside[0])
        log_weight = propose(s, reference, kind, origin)
        if log_weight == -math.inf:
            continue
        log_total = np.logaddexp(log_total, log_weight)
        share = math.exp(log_weight - log_total)
        squares = squares * (1 - share) ** 2 + share**2
        if uniform(s.stream) < share:
            _copy_stream(found.aside[0], found.chosen[kind, origin])
        for at in range(len(by_bin)):
            by_bin[at] *= 1 - share
        for entry in range(s.stages.people.length[0]):
            at = bin_of(s, 0, entry)
            if at >= 0:
                by_bin[at] += share
    found.variance[kind, origin] = draws * squares - 1 if squares else draws
    return float(log_total - math.log(draws))


@inner
def _give_history(s: State, reference: Reference, found: Estimates, kind: int, origin: int) -> float:
    """To one more member of a kind. Returns the log of the mass that goes with it, over `log_mass`."""
    people, log_mass = s.stages.people, found.log_mass[kind, origin]
    if s.design.counts[kind] > 1:
        log_mass = _estimate_mass(s, reference, found, kind, origin)
    person = uninfected_member(s, kind)
    if person < 0 or log_mass == -math.inf:
        return -math.inf
    _copy_stream(s.stream, found.aside[1])
    _copy_stream(found.chosen[kind, origin], s.stream)
    propose(s, reference, kind, origin)
    _copy_stream(found.aside[1], s.stream)
    copy_entries(s, 0, person, people.length[0])
    people.slot[person, 0] = -1
    people.infected[kind] += 1
    return float(log_mass - found.log_mass[kind, origin])


@inner
def _log_otherwise(s: State, found: Estimates, kind: int) -> float:
    """The mass of one member whom `initial_count` passes over, the empty history included."""
    return float(np.logaddexp(found.log_empty[kind], found.log_mass[kind, s.stages.graph.susceptible]))


@inner
def _choose_initial(s: State, reference: Reference, found: Estimates, group: int, stage: int, size: float) -> float:
    """One of the `size` members who are left begins in this stage. Returns the log of its mass over the probability
    that it was chosen."""
    graph, first, stop = s.stages.graph, s.design.group_starts[group], s.design.group_starts[group + 1]
    log_total, chosen = -math.inf, -1
    for kind in range(first, stop):
        log_mass = found.log_mass[kind, stage]
        if found.left[kind] == 0 or log_mass == -math.inf:
            continue
        log_rival = max(_log_otherwise(s, found, kind), log_mass + LOG_NEGLIGIBLE)
        for later in range(stage + 1, graph.susceptible):
            if graph.initial_count[later]:
                log_later = found.log_mass[kind, later] + math.log(graph.initial_count[later] / size)
                log_rival = np.logaddexp(log_rival, log_later)
        found.log_odds[kind] = log_mass - log_rival
        log_odds = found.log_odds[kind] + math.log(found.left[kind])
        log_total = np.logaddexp(log_total, log_odds)
        if uniform(s.stream) < math.exp(log_odds - log_total):
            chosen = kind
    if chosen < 0:
        return -math.inf
    found.left[chosen] -= 1
    log_weight = found.log_mass[chosen, stage] - (found.log_odds[chosen] - log_total)
    return float(log_weight + _give_history(s, reference, found, chosen, stage))


@inner
def _draw_others(s: State, reference: Reference, found: Estimates, kind: int) -> float:
    """Each member who is left has a history or none, by their masses. Returns the log weight of them all."""
    origin, left, log_each = s.stages.graph.susceptible, found.left[kind], _log_otherwise(s, found, kind)
    if left == 0 or log_each == -math.inf:
        return -math.inf if left else 0.0
    total, log_spared = left * log_each, found.log_empty[kind] - log_each
    while log_spared < 0:
        left -= 1 + np.floor(math.log(uniform(s.stream)) / log_spared)
        if left < 0 or total == -math.inf:
            break
        total += _give_history(s, reference, found, kind, origin)
    return float(total)
