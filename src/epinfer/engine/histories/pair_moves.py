"""Moves of two members of the group that is in the slots, for where neither can change alone."""

import math

from epinfer._jit.jit import inner
from epinfer._jit.random import below, uniform
from epinfer.engine.histories.drafts import decide, offer, weigh
from epinfer.engine.histories.episodes import anchoring, draw_episode, log_episode
from epinfer.engine.histories.growth import grow, log_growth
from epinfer.engine.histories.people import (
    any_member,
    append,
    append_rest,
    class_of,
    episode_stop,
    is_initial,
    open_draft,
    start_of,
)
from epinfer.engine.histories.records import freedom
from epinfer.engine.histories.time_moves import delayed, draw_delay
from epinfer.engine.state import State


@inner
def _submit_both(s: State, one: int, other: int, log_ratio: float) -> bool:
    if not log_ratio > -math.inf:
        return False
    offer(s, 0, one)
    offer(s, 1, other)
    return decide(s, log_ratio)


@inner
def _free_head(s: State, person: int) -> int:
    """How many entries of the first episode come before any that a record holds."""
    stop, count = episode_stop(s, person, 0), 0
    while count < stop and freedom(s, person, 0, count + 1) == math.inf:
        count += 1
    return count


@inner
def walk_together(s: State) -> bool:
    """Delay two histories alike, as far as no record holds them. One may have infected the other almost at once."""
    size = s.outbreak.size[0]
    one, other = s.outbreak.owner[below(s.stream, size)], s.outbreak.owner[below(s.stream, size)]
    if size < 2 or one == other or _free_head(s, one) == 0 or _free_head(s, other) == 0:
        return False
    delay = draw_delay(s, 0.4 * s.stages.formulas.spans[class_of(s, one)])
    log_ratio = delayed(s, 0, one, 0, _free_head(s, one), delay)
    if log_ratio > -math.inf:
        log_ratio += delayed(s, 1, other, 0, _free_head(s, other), delay)
    return _submit_both(s, one, other, log_ratio)


@inner
def _anyone(s: State) -> int:
    """A member of a kind of the group, each chosen uniformly."""
    starts, group = s.design.group_starts, s.outbreak.group[0]
    return any_member(s, starts[group] + below(s.stream, starts[group + 1] - starts[group]))


@inner
def _is_at_a_start(s: State, person: int, other: int) -> bool:
    """Whether a person's history begins at its own start or at the other's, and so is initial for only one of them."""
    people = s.stages.people
    return bool(people.length[person] and (is_initial(s, person, 0) or people.time[person, 0] == start_of(s, other)))


@inner
def swap(s: State) -> bool:
    """Two individuals exchange their histories."""
    people, one, other = s.stages.people, _anyone(s), _anyone(s)
    if min(one, other) < 0 or people.kind[one] == people.kind[other] or people.length[one] + people.length[other] == 0:
        return False
    if start_of(s, one) != start_of(s, other) and (_is_at_a_start(s, one, other) or _is_at_a_start(s, other, one)):
        return False
    open_draft(s, 0, one, 0)
    append_rest(s, 0, other, 0)
    log_ratio = weigh(s, 0, one)
    if log_ratio > -math.inf:
        open_draft(s, 1, other, 0)
        append_rest(s, 1, one, 0)
        log_ratio += weigh(s, 1, other)
    return _submit_both(s, one, other, log_ratio)


@inner
def _an_initial_case(s: State) -> int:
    outbreak, chosen, count = s.outbreak, -1, 0
    for slot in range(outbreak.size[0]):
        if outbreak.exposed[slot] == s.stages.graph.start:
            count += 1
            chosen = outbreak.owner[slot] if uniform(s.stream) * count < 1 else chosen
    return int(chosen)


@inner
def _trade_starts(s: State, one: int, other: int) -> bool:
    """Each of two initial cases begins in the other's stage, and its first episode is grown afresh."""
    people, log_ratio = s.stages.people, 0.0
    for draft in range(2):
        person, stage = (other, people.stage[one, 0]) if draft else (one, people.stage[other, 0])
        stop = episode_stop(s, person, 0)
        open_draft(s, draft, person, 0)
        if not (append(s, draft, stage, start_of(s, person)) and grow(s, draft, 0)):
            return False
        log_ratio += log_growth(s, person, 0, 0, stop) - log_growth(s, draft, 0, 0, people.length[draft])
        log_ratio += weigh(s, draft, person) if append_rest(s, draft, person, stop) else -math.inf
    return _submit_both(s, one, other, log_ratio)


@inner
def exchange(s: State) -> bool:
    """Under `initial_count`, one individual takes another's place among those who begin in a stage.

    By the toss of a coin the old initial case is infected later instead. By another, the new one loses its first
    episode. The reverse move has the two tosses exchanged.
    """
    people, old, new = s.stages.people, _an_initial_case(s), _anyone(s)
    infects_old, spares_new = uniform(s.stream) < 0.5, uniform(s.stream) < 0.5
    if min(old, new) < 0 or old == new or (spares_new and people.length[new] == 0):
        return False
    if people.length[new] and is_initial(s, new, 0):
        return _trade_starts(s, old, new)
    old_anchored, new_anchored = anchoring(s, old), anchoring(s, new)
    old_stop, new_stop = episode_stop(s, old, 0), episode_stop(s, new, 0) if spares_new else 0
    open_draft(s, 0, old, 0)
    open_draft(s, 1, new, 0)
    if not (append(s, 1, people.stage[old, 0], start_of(s, new)) and grow(s, 1, 0)):
        return False
    if infects_old and not draw_episode(s, 0, old, old_anchored):
        return False
    if not (append_rest(s, 0, old, old_stop) and append_rest(s, 1, new, new_stop)):
        return False
    log_ratio = weigh(s, 0, old) + weigh(s, 1, new)
    if not log_ratio > -math.inf:
        return False
    log_ratio += math.log(s.design.counts[people.kind[new]] / s.design.counts[people.kind[old]])
    log_ratio += log_growth(s, old, 0, 0, old_stop) - log_growth(s, 1, 0, 0, episode_stop(s, 1, 0))
    if infects_old:
        log_ratio -= log_episode(s, 0, 0, old, old_anchored)
    offer(s, 0, old)
    offer(s, 1, new)
    if spares_new:  # as the reverse move would see the others
        log_ratio += log_episode(s, new, 0, new, new_anchored)
    return decide(s, log_ratio)
