"""Moves that change a history's times and keep its stages. Each delays a run of entries alike."""

import math

import numpy as np

from epinfer._jit import laws
from epinfer._jit.jit import inner
from epinfer._jit.random import step, uniform
from epinfer.arrays import Floats
from epinfer.engine.histories.drafts import submit, weigh
from epinfer.engine.histories.infection_times import draw_infection, draw_lag, lag_density, log_infection
from epinfer.engine.histories.people import can_slide, class_of, class_then, episode_stop, open_draft, start_of
from epinfer.engine.histories.records import freedom
from epinfer.engine.state import State

REDRAWN = 0.7  # the share of a period's moves that draw it from its law, where one side of it is free
STRETCHED = 0.35  # and the share of those that reach out to a positive test instead, if one lies far off


@inner
def retime(s: State, person: int) -> bool:
    """One move for each infection and each period. Returns whether any was accepted."""
    first, accepted = 0, False
    while first < s.stages.people.length[person]:
        stop = episode_stop(s, person, first)
        accepted |= _move_infection(s, person, first, stop)
        for entry in range(first, stop - 1):
            accepted |= _move_period(s, person, first, entry, stop)
        first = stop
    return accepted


@inner
def delayed(s: State, draft: int, person: int, first: int, stop: int, delay: float) -> float:
    """Draft the person's history with the entries from `first` up to `stop` made later, and `weigh` it."""
    people = s.stages.people
    open_draft(s, draft, person, people.length[person])
    for entry in range(first, stop):
        people.time[draft, entry] += delay
    if delay == 0 or (first == 0 and not people.time[draft, 0] > start_of(s, person)):
        return -math.inf
    return weigh(s, draft, person)


@inner
def draw_delay(s: State, scale: float) -> float:
    """A symmetric step, of a size that ranges widely below `scale`, and while a start is looked for, above it too."""
    log_size = 0.7 - 2.5 * uniform(s.stream)
    if s.totals.stray[0]:
        log_size += 4 * uniform(s.stream) ** 2
    delay = scale * math.exp(log_size) * step(s.stream)
    return math.copysign(np.ceil(abs(delay)), delay) if s.design.discrete else delay


@inner
def _block_stop(s: State, person: int, first: int, stop: int) -> int:
    """One past the last of the entries that must move with `first`, as the periods between them cannot slide."""
    while first + 1 < stop and not can_slide(s, person, first):
        first += 1
    return first + 1


@inner
def _walk(s: State, person: int, first: int, stop: int, scale: float) -> bool:
    """A random walk of the entries from `first` up to `stop`."""
    room = freedom(s, person, first, stop)
    if room == 0:
        return False
    return submit(s, person, delayed(s, 0, person, first, stop, draw_delay(s, min(scale, 0.5 * room))))


@inner
def _move_infection(s: State, person: int, first: int, stop: int) -> bool:
    """Walk the whole episode, or walk its infection, or draw that afresh."""
    head, span = _block_stop(s, person, first, stop), s.stages.formulas.spans[class_of(s, person)]
    pick = uniform(s.stream)
    if pick < 0.3 and freedom(s, person, first, stop) == math.inf:
        return _walk(s, person, first, stop, 0.5 * span)
    if pick < 0.7 or freedom(s, person, first, head) < math.inf:
        return _walk(s, person, first, head, 0.4 * span)
    old, new = s.stages.people.time[person, first], draw_infection(s, person)
    log_ratio = delayed(s, 0, person, first, head, new - old) if not math.isnan(new) else -math.inf
    if log_ratio > -math.inf:
        log_ratio += log_infection(s, person, old) - log_infection(s, person, new)
    return submit(s, person, log_ratio)


@inner
def _move_period(s: State, person: int, first: int, entry: int, stop: int) -> bool:
    """Draw the period that begins at `entry` from its law, which moves all the episode before it or all after it. Or
    walk the entry that ends it."""
    people, stage = s.stages.people, s.stages.people.stage[person, entry]
    law = s.point.laws[class_of(s, person), stage]
    if law[laws.FAMILY] == laws.FIXED or (s.stages.graph.is_silent[stage] and s.stages.cuts.redrawn[0]):
        return False
    slides = can_slide(s, person, entry)
    head_is_free = freedom(s, person, first, entry + 1) == math.inf
    tail_is_free = freedom(s, person, entry + 1, stop) == math.inf
    if slides and not ((head_is_free or tail_is_free) and uniform(s.stream) < REDRAWN):
        return _walk(s, person, entry + 1, _block_stop(s, person, entry + 1, stop), laws.width(law))
    moves_head = head_is_free and (not tail_is_free or uniform(s.stream) < 0.5)
    if not moves_head:  # the time of entry then stays, and with it the law
        law = s.point.laws[class_then(s, person, people.time[person, entry]), stage]
    reach = _reach(s, person, first, entry, stop, moves_head) if slides else 0.0
    stretches = reach > 0 and reach > laws.typical(law) and laws.width(law) > 0
    old = people.time[person, entry + 1] - people.time[person, entry]
    new = (
        reach + draw_lag(s, laws.width(law))
        if stretches and uniform(s.stream) < STRETCHED
        else laws.draw(law, s.stream)
    )
    if moves_head:
        log_ratio = delayed(s, 0, person, first, entry + 1, old - new)
    else:
        log_ratio = delayed(s, 0, person, entry + 1, stop, new - old)
    if log_ratio > -math.inf and stretches:
        log_ratio += math.log(_mixed_density(s, law, reach, old) / _mixed_density(s, law, reach, new))
    elif log_ratio > -math.inf and s.design.classes.change:
        log_ratio += laws.log_density(law, old) - laws.log_density(law, new)
    elif log_ratio > -math.inf:
        log_ratio += people.log_periods[person, entry] - people.log_periods[0, entry]
    accepted = submit(s, person, log_ratio)
    if s.stages.graph.varies[stage] and not accepted:
        s.resistance[people.kind[person]] += 1
    return accepted


@inner
def _reach(s: State, person: int, first: int, entry: int, stop: int, backwards: bool) -> float:
    """How long the period at `entry` must be to take in the furthest clue, short of the neighbouring episode."""
    seen, times, kind = s.stages.seen, s.stages.people.time[person], s.stages.people.kind[person]
    if not seen.detectable[s.stages.people.stage[person, entry]]:
        return 0.0
    low = times[first - 1] if first else -math.inf
    high = times[stop] if stop < s.stages.people.length[person] else math.inf
    reach = 0.0
    for clue in seen.clues[seen.clue_starts[kind] : seen.clue_starts[kind + 1]]:
        if low < clue < high:
            reach = max(reach, times[entry + 1] - clue if backwards else clue - times[entry] + s.design.discrete)
    return reach


@inner
def _mixed_density(s: State, law: Floats, reach: float, period: float) -> float:
    stretched = lag_density(s, laws.width(law), period - reach)
    return (1 - STRETCHED) * math.exp(laws.log_density(law, period)) + STRETCHED * stretched
