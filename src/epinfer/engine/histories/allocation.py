"""The arrays of one chain's histories, and those histories apart from the arrays."""

from typing import NamedTuple

import numpy as np

from epinfer._jit.formulas import padded
from epinfer._jit.random import Stream
from epinfer.arrays import Floats, Ints
from epinfer.engine import allocation
from epinfer.engine.histories import state as names
from epinfer.engine.histories.design import Compiled
from epinfer.engine.histories.state import DRAFTS, Cuts, Days, Effort, Formulas, People, Stages, Sums, Tilt, Work
from epinfer.engine.state import Plan, State

MOST_FENCES = 24  # more would leave an entry no room to move
FEW_SLOTS = 64  # for so few, keeping even a constant kernel's rows is faster than filling them
FEW_SEGMENTS = 4  # for each kind. With more, most slots are idle, and their rows are not worth keeping.


class Stored(NamedTuple):
    """The persons who have a history, in order of kind, with their entries end to end."""

    kind: Ints
    length: Ints
    stage: Ints
    time: Floats
    slot: Ints  # by entry and segment of each: its first ones are its slots. With -1 they are numbered afresh.
    personal: Floats = np.zeros((0, 0))  # by person and personal effect

    @classmethod
    def empty(cls) -> "Stored":
        none = np.zeros(0, np.int64)
        return cls(none, none, none, np.zeros(0), none)


class Capacity(NamedTuple):
    """How much the arrays hold. No draw depends on it, as a sweep that runs out of room is made again."""

    entries: int  # in one history
    slots: int  # of one group
    all_slots: int
    members: int  # of one kind

    @classmethod
    def first(cls, compiled: Compiled) -> "Capacity":
        design, graph, seen = compiled.design, compiled.graph, compiled.seen
        each = 4 if graph.repeats else 1
        segments = np.diff(design.timetable.first)
        detected = np.add.reduceat(seen.detected * segments, design.group_starts[:-1])
        slots = each * int(2 * detected.max()) + 16 + int(segments.max()) - 1
        all_slots = each * int(min(design.counts @ segments, 2 * detected.sum() + 4 * len(detected))) + 16
        return cls(each * each * (graph.susceptible + 1), slots, all_slots, int(32 + graph.initial_count.sum()))

    def enlarged(self, lacking: int) -> "Capacity":
        field = self._fields[lacking - names.ENTRIES]
        return self._replace(**{field: 2 * getattr(self, field)})

    def holding(self, stored: Stored) -> "Capacity":
        return self._replace(
            entries=max(self.entries, int(stored.length.max(initial=0))),
            members=max(self.members, int(np.bincount(stored.kind).max(initial=0))),
        )


def allocate(compiled: Compiled, plan: Plan, stream: Stream, effort: Effort, capacity: Capacity) -> State:
    """Its parameters and histories are still to be set."""
    design, stages = compiled.design, compiled.graph.susceptible + 1
    segments = np.diff(design.timetable.first)
    people, days = _people(design.counts, segments, capacity), _days(compiled, capacity)
    (classes, distributions, _), cells = compiled.families.shape, len(compiled.of_entries)
    formulas = Formulas(
        code=compiled.code,
        features=compiled.features,
        values=np.zeros((cells + 3 * distributions, padded(classes))),
        of_entries=compiled.of_entries,
        chances=np.full((classes, cells), np.nan),
        logs=np.zeros((classes, cells)),
        spans=np.ones(classes),
    )
    sums = Sums(
        turn=np.zeros(1, np.int64),
        counted=np.zeros(1, np.bool_),
        sound=np.zeros(1, np.bool_),
        counts=np.zeros((classes, cells)),
        log_periods=np.full(stages, np.nan),
        log_entries=np.full(1, np.nan),
        pending=np.zeros(stages, np.bool_),
    )
    work = Work(
        impossible=np.zeros(1),
        lacking=np.zeros(1, np.int64),
        faults=np.zeros(len(design.counts), np.int64),
        offered=np.zeros(DRAFTS, np.int64),
        offers=np.zeros(1, np.int64),
        first_new=np.zeros(1, np.int64),
        change=np.zeros(1),
        added=np.zeros(1, np.int64),
        infections=np.full(1, -1),
        stretches=np.zeros((people.slot.shape[1], design.movable)),
        ways=np.zeros(1 + np.diff(compiled.seen.record_starts).max(initial=0)),
        others=np.zeros(padded(capacity.slots)),
        fences=np.zeros((2, MOST_FENCES)),
        fence_count=np.zeros(2, np.int64),
    )
    needs = allocation.Needs(
        slots=capacity.slots,
        all_slots=capacity.all_slots,
        times=design.movable,
        tallies=names.NOW_IN + stages,
        keeps_rows=(compiled.depends_on_pair or capacity.slots <= FEW_SLOTS) and segments.mean() <= FEW_SEGMENTS,
        persons=len(people.kind),
    )
    tilt = Tilt(np.zeros(1), np.zeros((0, 0)), np.zeros((0, 0)))
    cuts = _cuts(compiled, len(people.kind))
    parts = Stages(
        compiled.graph, compiled.stays, formulas, compiled.seen, people, sums, effort, work, tilt, days, cuts
    )
    return allocation.allocate(design, plan, stream, compiled.families.copy(), parts, needs)


def _cuts(compiled: Compiled, persons: int) -> Cuts:
    persons *= bool(compiled.graph.is_silent.any())
    survivals = np.zeros((persons, np.diff(compiled.seen.test_starts).max()))
    redrawn, in_use = np.zeros((2, 1), np.bool_)
    person, first_test = np.zeros((2, persons), np.int64)
    return Cuts(redrawn, in_use, np.zeros(1, np.int64), person, first_test, survivals)


def _days(compiled: Compiled, capacity: Capacity) -> Days:
    graph, stages, infectious = compiled.graph, compiled.graph.susceptible + 1, compiled.design.stages
    days = int(graph.end - graph.start) + 1 if compiled.is_markov_chain else 0
    return Days(
        escapes=np.zeros(days + 1),
        factors=np.zeros((infectious + 1, days + 1)),
        pressed=np.zeros((infectious, padded(capacity.slots))),
        steps=np.zeros((stages, stages)),
        weights=np.zeros((days, stages)),
        odds=np.zeros(stages),
        path=np.zeros(days, np.int64),
    )


def _people(counts: Floats, segments: Ints, capacity: Capacity) -> People:
    members = np.minimum(counts, capacity.members).astype(np.int64)
    kind = np.concatenate([np.zeros(DRAFTS, np.int64), np.repeat(np.arange(len(counts)), members)])
    shape = len(kind), capacity.entries
    return People(
        first=DRAFTS + np.concatenate([[0], np.cumsum(members)]),
        infected=np.zeros(len(counts), np.int64),
        kind=kind,
        length=np.zeros(len(kind), np.int64),
        stage=np.zeros(shape, np.int64),
        time=np.zeros(shape),
        segments=segments,
        held=np.zeros(len(kind), np.int64),
        slot=np.full((len(kind), capacity.entries * segments.max()), -1),
        score=np.zeros(len(kind)),
        log_periods=np.zeros(shape),
        scored=np.full(len(kind), -1),
        spare_time=np.zeros(shape),
        is_carried=np.zeros(len(kind), np.bool_),
    )


def stored_of(state: State) -> Stored:
    people = state.stages.people
    persons = DRAFTS + np.flatnonzero(people.length[DRAFTS:])
    kind, length = people.kind[persons], people.length[persons]
    entries, slots = _cells(persons, length), _cells(persons, length * people.segments[kind])
    personal = state.effects.personal[persons]
    return Stored(kind, length, people.stage[entries], people.time[entries], people.slot[slots], personal)


def restore(state: State, stored: Stored) -> None:
    people = state.stages.people
    people.length[:], people.held[:], people.scored[:], people.slot[:] = 0, 0, -1, -1
    people.infected[:] = np.bincount(stored.kind, minlength=len(people.infected))
    persons = people.first[stored.kind] + np.arange(len(stored.kind)) - np.searchsorted(stored.kind, stored.kind)
    people.length[persons] = stored.length
    entries = _cells(persons, stored.length)
    people.stage[entries] = stored.stage
    people.time[entries] = stored.time
    if (stored.slot >= 0).any():
        people.slot[_cells(persons, stored.length * people.segments[stored.kind])] = stored.slot
    if stored.personal.size:
        state.effects.personal[persons] = stored.personal


def _cells(rows: Ints, lengths: Ints) -> tuple[Ints, Ints]:
    """An index of so many first cells in each of these rows."""
    return np.repeat(rows, lengths), np.arange(lengths.sum()) - np.repeat(np.cumsum(lengths) - lengths, lengths)
