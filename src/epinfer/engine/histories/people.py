"""Reading and writing the history in one row of `People`."""

import math

from epinfer._jit import laws
from epinfer._jit.jit import inner
from epinfer._jit.random import uniform
from epinfer.engine.histories.state import ENTRIES, MEMBERS, MOST_ENTRIES
from epinfer.engine.state import State
from epinfer.engine.timetable.times import class_at


@inner
def class_of(s: State, person: int) -> int:
    """If classes change with time, this one only guides proposals."""
    return int(s.design.class_of[s.stages.people.kind[person]])


@inner
def class_then(s: State, person: int, time: float) -> int:
    return class_at(s, s.stages.people.kind[person], time)


@inner
def start_of(s: State, person: int) -> float:
    """That of observation, or of the person's stay."""
    return float(s.stages.stays.since[s.stages.people.kind[person]])


@inner
def end_of(s: State, person: int) -> float:
    """The last time at which the person can be infected."""
    return float(s.stages.stays.until[s.stages.people.kind[person]])


@inner
def is_initial(s: State, person: int, entry: int) -> bool:
    """Whether this is no entry at all, but the stage in which the history begins. Infections come after the start."""
    return bool(entry == 0 and s.stages.people.time[person, 0] == start_of(s, person))


@inner
def is_last(s: State, stage: int, time: float) -> bool:
    """Whether an episode stops at this entry."""
    graph = s.stages.graph
    return bool(not graph.has_period[stage] or (graph.relapsing[stage] and time > graph.end))


@inner
def can_slide(s: State, person: int, entry: int) -> bool:
    """Whether the period that begins at this entry can change by any step that time takes."""
    law = s.point.laws[class_of(s, person), s.stages.people.stage[person, entry]]
    return laws.is_whole(law) if s.design.discrete else laws.has_density(law)


@inner
def episode_stop(s: State, person: int, first: int) -> int:
    """One past the last entry of the episode that holds the entry `first`."""
    people = s.stages.people
    for entry in range(first, people.length[person]):
        if people.stage[person, entry] == s.stages.graph.susceptible:
            return entry + 1
    return int(people.length[person])


@inner
def episode_start(s: State, person: int, entry: int) -> int:
    while entry > 0 and s.stages.people.stage[person, entry - 1] != s.stages.graph.susceptible:
        entry -= 1
    return entry


@inner
def count_episodes(s: State, person: int) -> int:
    count, first = 0, 0
    while first < s.stages.people.length[person]:
        first = episode_stop(s, person, first)
        count += 1
    return count


@inner
def find_episode(s: State, person: int, number: int) -> int:
    """Its first entry."""
    first = 0
    for _ in range(number):
        first = episode_stop(s, person, first)
    return first


@inner
def stage_at(s: State, person: int, time: float) -> int:
    people, stage = s.stages.people, s.stages.graph.susceptible
    for entry in range(people.length[person]):
        if people.time[person, entry] <= time:
            stage = people.stage[person, entry]
    return int(stage)


@inner
def append(s: State, person: int, stage: int, time: float) -> bool:
    """Add an entry, and return whether there was room for it."""
    people, length = s.stages.people, s.stages.people.length[person]
    if length == people.stage.shape[1]:
        if length < MOST_ENTRIES:
            s.stages.work.lacking[0] = ENTRIES
        return False
    people.stage[person, length] = stage
    people.time[person, length] = time
    people.length[person] = length + 1
    return bool(time < math.inf)


@inner
def append_rest(s: State, draft: int, person: int, first: int) -> bool:
    """Add a person's entries from `first` on to a draft."""
    people = s.stages.people
    for entry in range(first, people.length[person]):
        if not append(s, draft, people.stage[person, entry], people.time[person, entry]):
            return False
    return True


@inner
def copy_entries(s: State, source: int, target: int, count: int) -> None:
    """Give `target` the first entries of `source`, and no others."""
    people = s.stages.people
    people.length[target] = count
    for entry in range(count):
        people.stage[target, entry] = people.stage[source, entry]
        people.time[target, entry] = people.time[source, entry]


@inner
def open_draft(s: State, draft: int, person: int, count: int) -> None:
    """Begin a proposal for a person, with so many of its present entries."""
    s.stages.people.kind[draft] = s.stages.people.kind[person]
    copy_entries(s, person, draft, count)


@inner
def uninfected_member(s: State, kind: int) -> int:
    """The row that stands for any member of this kind who has no history, or -1 if there is none.

    It is given fresh personal effects, on which nothing depends until it is infected.
    """
    people = s.stages.people
    if people.infected[kind] >= s.design.counts[kind]:
        return -1
    person = people.first[kind] + people.infected[kind]
    if person == people.first[kind + 1]:
        s.stages.work.lacking[0] = MEMBERS
        return -1
    for column in range(s.effects.personal.shape[1]):
        law = s.effects.laws[s.design.effects.first_personal + column]
        s.effects.personal[person, column] = laws.draw(law, s.stream)
    return int(person)


@inner
def any_member(s: State, kind: int) -> int:
    """One of a kind, chosen uniformly. It is -1 if there is no room for that person."""
    people, member = s.stages.people, uniform(s.stream) * s.design.counts[kind]
    return int(people.first[kind] + int(member)) if member < people.infected[kind] else uninfected_member(s, kind)
