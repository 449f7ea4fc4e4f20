"""Moves that change which stages a history has: they add, delete, replace, regrow, split or merge episodes.

Each ratio is that of the likelihoods, times the density of the proposal that would undo the move, over its own.
"""

import math

from epinfer._jit.jit import inner
from epinfer._jit.random import below, uniform
from epinfer.engine.histories.drafts import submit, weigh
from epinfer.engine.histories.episodes import anchoring, draw_episode, draw_initial, log_episode
from epinfer.engine.histories.growth import draw_within, grow, log_branch, log_growth, log_within
from epinfer.engine.histories.infection_times import draw_infection, draw_lag, lag_density
from epinfer.engine.histories.people import (
    append,
    append_rest,
    can_slide,
    class_of,
    class_then,
    count_episodes,
    episode_start,
    episode_stop,
    find_episode,
    is_last,
    open_draft,
    start_of,
    uninfected_member,
)
from epinfer.engine.state import State

GAP = 0.3  # the mean time for which a split leaves one susceptible, as a share of the length of an episode
RELINKED = 0.3  # the chance of each toss in `regrow`


@inner
def infect(s: State, kind: int) -> bool:
    """Give an episode to one of the f members of a kind who have none. If k then have one, the choices of a member in
    this move and in `spare` add the factor f / k."""
    person, infected = uninfected_member(s, kind), s.stages.people.infected[kind]
    if person < 0:
        return False
    anchored = anchoring(s, person)
    open_draft(s, 0, person, 0)
    log_ratio = weigh(s, 0, person) if draw_episode(s, 0, person, anchored) else -math.inf
    if log_ratio > -math.inf:
        log_ratio += math.log((s.design.counts[kind] - infected) / (infected + 1))
        log_ratio -= log_episode(s, 0, 0, person, anchored)
    return submit(s, person, log_ratio)


@inner
def spare(s: State, kind: int) -> bool:
    """The reverse of `infect`."""
    people, infected = s.stages.people, s.stages.people.infected[kind]
    person = people.first[kind] + below(s.stream, infected)
    if infected == 0 or episode_stop(s, person, 0) < people.length[person]:
        return False
    open_draft(s, 0, person, 0)
    log_ratio = weigh(s, 0, person)
    if log_ratio > -math.inf:
        log_ratio -= math.log((s.design.counts[kind] - infected + 1) / infected)
        log_ratio += log_episode(s, person, 0, person, anchoring(s, person))
    return submit(s, person, log_ratio)


@inner
def replace(s: State, person: int) -> bool:
    """Draw one of the episodes afresh."""
    first = find_episode(s, person, below(s.stream, count_episodes(s, person)))
    anchored = anchoring(s, person)
    open_draft(s, 0, person, first)
    if not (draw_episode(s, 0, person, anchored) and append_rest(s, 0, person, episode_stop(s, person, first))):
        return False
    log_ratio = weigh(s, 0, person)
    if log_ratio > -math.inf:
        log_ratio += log_episode(s, person, first, person, anchored) - log_episode(s, 0, first, person, anchored)
    return submit(s, person, log_ratio)


@inner
def regrow(s: State, person: int) -> bool:
    """Keep an episode up to one of its entries, and draw the rest afresh.

    With reinfection, a later record may belong to this episode or to the next. So the next is dropped by one toss, and
    a new one follows by another. The reverse move has the two tosses exchanged.
    """
    graph, people = s.stages.graph, s.stages.people
    root = below(s.stream, people.length[person])
    if is_last(s, people.stage[person, root], people.time[person, root]):
        return False
    first, stop = episode_start(s, person, root), episode_stop(s, person, root)
    anchored = anchoring(s, person)
    relinks = graph.reinfects and s.stages.seen.has_entry[people.kind[person]]
    drops, adds = relinks and uniform(s.stream) < RELINKED, relinks and uniform(s.stream) < RELINKED
    open_draft(s, 0, person, root + 1)
    if (drops and stop == people.length[person]) or not grow(s, 0, first):
        return False
    new_stop = people.length[0]
    if adds and not (people.stage[0, new_stop - 1] == graph.susceptible and draw_episode(s, 0, person, anchored)):
        return False
    if not append_rest(s, 0, person, episode_stop(s, person, stop) if drops else stop):
        return False
    log_ratio = weigh(s, 0, person)
    if log_ratio > -math.inf:
        log_ratio += log_growth(s, person, first, root, stop) - log_growth(s, 0, first, root, new_stop)
        log_ratio += log_episode(s, person, stop, person, anchored) if drops else 0.0
        log_ratio -= log_episode(s, 0, new_stop, person, anchored) if adds else 0.0
        log_ratio += math.log(people.length[person] / people.length[0])
    return submit(s, person, log_ratio)


@inner
def add_episode(s: State, person: int) -> bool:
    """Infect once more one who has a history. The reverse picks one of the episodes to delete."""
    graph, people, initial = s.stages.graph, s.stages.people, draw_initial(s)
    time = start_of(s, person) if initial >= 0 else draw_infection(s, person)
    first = 0
    while first < people.length[person] and people.time[person, first] < time:
        first += 1
    if (first and people.stage[person, first - 1] != graph.susceptible) or not (
        initial >= 0 or time > start_of(s, person)
    ):
        return False
    open_draft(s, 0, person, first)
    if not (append(s, 0, max(initial, 0), time) and grow(s, 0, first) and append_rest(s, 0, person, first)):
        return False
    log_ratio = weigh(s, 0, person)
    if log_ratio > -math.inf:
        log_ratio -= log_episode(s, 0, first, person, 0.0) + math.log(count_episodes(s, 0))
    return submit(s, person, log_ratio)


@inner
def delete_episode(s: State, person: int) -> bool:
    count = count_episodes(s, person)
    if count < 2:
        return False
    first = find_episode(s, person, below(s.stream, count))
    open_draft(s, 0, person, first)
    append_rest(s, 0, person, episode_stop(s, person, first))
    log_ratio = weigh(s, 0, person)
    if log_ratio > -math.inf:
        log_ratio += log_episode(s, person, first, person, 0.0) + math.log(count)
    return submit(s, person, log_ratio)


@inner
def _can_stretch(s: State, person: int, stop: int) -> bool:
    """Whether the episode that stops there ends in a return to `susceptible` that can be moved."""
    return bool(
        s.stages.people.stage[person, stop - 1] == s.stages.graph.susceptible and can_slide(s, person, stop - 2)
    )


@inner
def _log_split(s: State, row: int, cut: int, stop: int) -> float:
    """The log density with which `split` gives the return at the entry `cut`, and the episode from there to `stop`."""
    times, mean = s.stages.people.time[row], GAP * s.stages.formulas.spans[class_of(s, row)]
    gap = times[cut + 1] - times[cut] - (1 if s.design.discrete else 0)
    total = log_within(s, times[cut], times[cut - 1], times[stop - 1]) + math.log(lag_density(s, mean, gap))
    total += log_branch(s, row, class_then(s, row, times[stop - 2]), stop - 2)
    return total + log_growth(s, row, cut + 1, cut + 1, stop - 1)


@inner
def split(s: State, person: int) -> bool:
    """End an episode early, and add another that ends when it did. Tests that are all positive then stay so."""
    people, count = s.stages.people, count_episodes(s, person)
    stop = episode_stop(s, person, find_episode(s, person, below(s.stream, count)))
    if not _can_stretch(s, person, stop):
        return False
    open_draft(s, 0, person, stop)
    cut = draw_within(s, people.time[person, stop - 2], people.time[person, stop - 1])
    gap = draw_lag(s, GAP * s.stages.formulas.spans[class_of(s, person)]) + (1 if s.design.discrete else 0)
    people.time[0, stop - 1] = cut
    if not (append(s, 0, 0, cut + gap) and grow(s, 0, stop) and _can_stretch(s, 0, people.length[0])):
        return False
    new_stop = people.length[0]
    people.time[0, new_stop - 1] = people.time[person, stop - 1]
    log_ratio = weigh(s, 0, person) if append_rest(s, 0, person, stop) else -math.inf
    if log_ratio > -math.inf:
        log_ratio += math.log(count / (count + 1)) - _log_split(s, 0, stop - 1, new_stop)
    return submit(s, person, log_ratio)


@inner
def merge(s: State, person: int) -> bool:
    """The reverse of `split`: an episode lasts until the next would have ended, and that is deleted."""
    people, count = s.stages.people, count_episodes(s, person)
    stop = episode_stop(s, person, find_episode(s, person, below(s.stream, count)))
    next_stop = episode_stop(s, person, stop)
    if stop == next_stop or not (_can_stretch(s, person, stop) and _can_stretch(s, person, next_stop)):
        return False
    open_draft(s, 0, person, stop)
    people.time[0, stop - 1] = people.time[person, next_stop - 1]
    append_rest(s, 0, person, next_stop)
    log_ratio = weigh(s, 0, person)
    if log_ratio > -math.inf:
        log_ratio += _log_split(s, person, stop - 1, next_stop) - math.log((count - 1) / count)
    return submit(s, person, log_ratio)
