"""Proposals of a whole episode.

One begins in an initial stage, or at an infection, and grows from there. If it is *anchored*, the stages up to the
first that has a record are drawn with no regard to time, and then placed so that this entry falls within its record.
"""

import math

from epinfer._jit import laws
from epinfer._jit.jit import inner
from epinfer._jit.random import below, uniform
from epinfer.engine.histories.growth import draw_branch, draw_within, grow, log_branch, log_growth, log_within
from epinfer.engine.histories.infection_times import draw_infection, log_infection
from epinfer.engine.histories.people import append, class_of, end_of, episode_stop, is_initial, start_of
from epinfer.engine.histories.records import is_pinned, pending_record
from epinfer.engine.state import State

INITIAL = 0.25  # the share of proposals that begin in a stage with an `initial_share`, if there is one
LAPS = 3  # an anchor is looked for among this many entries for each stage


@inner
def anchoring(s: State, person: int) -> float:
    """The share of proposals that are anchored. Where stages repeat, a record need not be of the first entry."""
    if not s.stages.seen.has_bounded[s.stages.people.kind[person]]:
        return 0.0
    return 0.5 if s.stages.graph.repeats else 1.0


@inner
def draw_initial(s: State) -> int:
    """The stage in which a proposal begins at the start of observation, or -1 if it is to begin with an infection."""
    initial = s.stages.graph.initial
    return int(initial[below(s.stream, len(initial))]) if len(initial) and uniform(s.stream) < INITIAL else -1


@inner
def draw_episode(s: State, draft: int, person: int, share: float) -> bool:
    """Add an episode to a draft for this person, anchored with the probability `share`. Returns whether it could."""
    start, first, initial = start_of(s, draft), s.stages.people.length[draft], draw_initial(s)
    if initial >= 0:
        return append(s, draft, initial, start) and grow(s, draft, first)
    anchored = share == 1 or (share > 0 and uniform(s.stream) < share)
    if not (draw_anchored(s, draft) if anchored else append(s, draft, 0, draw_infection(s, person))):
        return False
    return bool(start < s.stages.people.time[draft, first] <= end_of(s, draft) and grow(s, draft, first))


@inner
def _free_since(s: State, person: int, first: int) -> float:
    return float(s.stages.people.time[person, first - 1] if first else start_of(s, person))


@inner
def draw_anchored(s: State, draft: int) -> bool:
    graph, seen, people = s.stages.graph, s.stages.seen, s.stages.people
    first, stage, age = people.length[draft], 0, 0.0
    for _ in range(LAPS * graph.susceptible):
        if not append(s, draft, stage, age):
            break
        record = pending_record(s, draft, first, first, stage, _free_since(s, draft, first))
        if record >= 0:
            time = draw_within(s, seen.earliest[record], seen.latest[record])
            for entry in range(first, people.length[draft]):
                people.time[draft, entry] = time - (age - people.time[draft, entry])
            return True
        if not graph.has_period[stage]:
            break
        age += laws.draw(s.point.laws[class_of(s, draft), stage], s.stream)
        stage = draw_branch(s, draft, class_of(s, draft), stage)
    return False


@inner
def log_episode(s: State, row: int, first: int, person: int, share: float) -> float:
    """The log density with which `draw_episode`, for this person, gives the episode that begins at `first` in a row."""
    graph, stop = s.stages.graph, episode_stop(s, row, first)
    if is_initial(s, row, first):
        return (
            math.log(INITIAL / len(graph.initial)) + log_growth(s, row, 0, 0, stop) if len(graph.initial) else -math.inf
        )
    total = math.log(1 - INITIAL) if len(graph.initial) else 0.0
    anchored = log_anchored(s, row, first, stop) if share else -math.inf
    free = -math.inf
    if share < 1 and not is_pinned(s, row, first):
        free = log_infection(s, person, s.stages.people.time[row, first]) + log_growth(s, row, first, first, stop)
    most = max(anchored, free)
    if share == 0 or share == 1 or most == -math.inf:
        return total + most
    return total + most + math.log(share * math.exp(anchored - most) + (1 - share) * math.exp(free - most))


@inner
def log_anchored(s: State, row: int, first: int, stop: int) -> float:
    seen, people, total = s.stages.seen, s.stages.people, 0.0
    for entry in range(first, min(stop, first + LAPS * s.stages.graph.susceptible)):
        record = pending_record(s, row, first, first, people.stage[row, entry], _free_since(s, row, first))
        if record >= 0:
            total += log_within(s, people.time[row, entry], seen.earliest[record], seen.latest[record])
            return total + log_growth(s, row, first, entry, stop)
        if entry + 1 < stop:
            law = s.point.laws[class_of(s, row), people.stage[row, entry]]
            total += log_branch(s, row, class_of(s, row), entry)
            total += laws.log_density(law, people.time[row, entry + 1] - people.time[row, entry])
    return -math.inf
