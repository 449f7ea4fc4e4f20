"""One individual as a Markov chain.

A period is a row of memoryless phases. A state is a phase together with the number of entries that have been recorded
so far in each `[seen]`, so that a record, like a test, only says something of the state at certain times. Steps that
would record more entries than the data hold are left out, and their probability is lost.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from epinfer.arrays import Floats, Ints
from epinfer.model.outbreak import Model
from epinfer.observations.entries import LISTED, SOME, UNKNOWN, Entries
from epinfer.spec.distributions import Distribution
from epinfer.spec.expression import ONE, ZERO, Expr, Number, call, simplify
from epinfer.spec.families import Family

MOST_PHASES = 50
ENTERING, BEGINNING, LEAVING = -1, -2, -3  # in the place of a phase: points that are passed in no time


class Phases(NamedTuple):
    exits: tuple[Expr, ...]  # of each phase: the rate of leaving it, or in discrete time the daily probability
    skip: Expr = ZERO  # the probability of a period of 0


class Point(NamedTuple):
    stage: int
    phase: int
    recorded: tuple[int, ...]


class Known(NamedTuple):
    """What the data hold of one individual's entries into one stage."""

    knowledge: int
    records: int


def phases_of(period: Distribution | None, discrete: bool) -> Phases | None:
    """None unless the period is Erlang or, in discrete time, a fixed number of days with or without a Geometric."""
    match period:
        case None:
            return Phases((ZERO,))
        case Distribution(Family.GAMMA, Number(shape), rate, Number(0)) if not discrete and _is_count(shape):
            return Phases((rate,) * int(shape))
        case Distribution(Family.FIXED, Number(days), _, Number(shift)) if discrete and _is_count(days + shift):
            return Phases((ONE,) * int(days + shift), ZERO if days + shift else ONE)
        case Distribution(Family.NEGATIVE_BINOMIAL, mean, Number(1), Number(days)) if discrete and _is_count(days):
            chance = call("/", ONE, call("+", ONE, mean))
            return Phases((*[ONE] * (int(days) - 1), chance), ZERO if days else chance)
    return None


def _is_count(value: float) -> bool:
    return 0 <= value <= MOST_PHASES and value % 1 == 0


class Weights(NamedTuple):
    """A chain at some values of the parameters. All are by state."""

    moves: Floats  # and by the next state: the rate, or the daily probability with that of staying
    exits: Floats  # the whole rate or probability of leaving the phase, with what is lost
    infected: Floats  # and by the state that an infection leads to: its probability
    begun: Floats  # by stage first: where one who begins in that stage is found


@dataclass(frozen=True, eq=False)
class Member:
    """The first state is that of one who has never been infected."""

    states: tuple[Point, ...]
    passed: tuple[Point, ...]
    steps: tuple[tuple[int, int, Expr], ...]  # between positions in the states followed by the passed points
    exits: tuple[Expr, ...]
    susceptible: int

    @cached_property
    def stage(self) -> Ints:
        return np.array([state.stage for state in self.states])

    @cached_property
    def recorded(self) -> Ints:
        """By state and `[seen]`."""
        return np.array([state.recorded for state in self.states], dtype=np.int64)

    @cached_property
    def _gates(self) -> tuple[Floats, Floats]:
        """The passed point to which an infection takes each state, and that at which each stage is begun."""
        infections = [Point(0, ENTERING, state.recorded) for state in self.states]
        beginnings = [Point(stage, BEGINNING, self.states[0].recorded) for stage in range(self.susceptible)]
        infection, beginning = (
            np.array([[point == gate for point in self.passed] for gate in gates], dtype=np.float64)
            for gates in (infections, beginnings)
        )
        return infection * (self.stage == self.susceptible)[:, None], beginning

    def weights(self, value: Callable[[Expr], float]) -> Weights:
        size = len(self.states)
        steps = np.zeros((size + len(self.passed),) * 2)
        for origin, end, formula in self.steps:
            steps[origin, end] += value(formula)
        # Where one comes to rest from each passed point, after any number of periods of 0.
        rest = np.linalg.solve(np.eye(len(self.passed)) - steps[size:, size:], steps[size:, :size]).clip(0)
        infection, beginning = self._gates
        moves = steps[:size, :size] + steps[:size, size:] @ rest
        return Weights(moves, np.array([value(formula) for formula in self.exits]), infection @ rest, beginning @ rest)


def member_of(model: Model, phases: Sequence[Phases], seen: Sequence[Entries], known: Sequence[Known]) -> Member:
    """The states that can be reached by one of whom this is known."""
    progression, nothing = model.progression, (0,) * len(seen)
    points = [Point(progression.susceptible, 0, nothing)]
    points += [Point(at, BEGINNING, nothing) for at, stage in enumerate(progression.stages) if stage.can_be_initial]
    found, steps = set(points), []
    for point in points:  # the list grows
        following = _entering(point, seen, known) if point.phase == ENTERING else _following(point, model, phases)
        for end, formula in following:
            if (formula := simplify(formula)) != ZERO:
                steps.append((point, end, formula))
                points += [end] * (end not in found)
                found.add(end)
        if point[:2] == (progression.susceptible, 0) and (infection := Point(0, ENTERING, point.recorded)) not in found:
            points.append(infection)
            found.add(infection)
    states = tuple(point for point in points if point.phase >= 0)
    passed = tuple(point for point in points if point.phase < 0)
    position = {point: at for at, point in enumerate(states + passed)}
    numbered = tuple((position[origin], position[end], formula) for origin, end, formula in steps)
    exits = tuple(phases[state.stage].exits[state.phase] for state in states)
    return Member(states, passed, numbered, exits, progression.susceptible)


def _entering(point: Point, seen: Sequence[Entries], known: Sequence[Known]) -> Iterator[tuple[Point, Expr]]:
    """An entry is recorded or missed."""
    begun = point._replace(phase=BEGINNING)
    at = next((at for at, entries in enumerate(seen) if entries.stage == point.stage), None)
    if at is None or known[at].knowledge == UNKNOWN or (known[at].knowledge == SOME and point.recorded[at]):
        yield begun, ONE
        return
    yield begun, call("-", ONE, seen[at].share)
    if known[at].knowledge != LISTED or point.recorded[at] < known[at].records:
        recorded = tuple(count + (other == at) for other, count in enumerate(point.recorded))
        yield begun._replace(recorded=recorded), seen[at].share


def _following(point: Point, model: Model, phases: Sequence[Phases]) -> Iterator[tuple[Point, Expr]]:
    exits, skip = phases[point.stage]
    if point.phase == BEGINNING:
        yield point._replace(phase=0), call("-", ONE, skip)
        yield point._replace(phase=LEAVING), skip
    elif point.phase == LEAVING:
        for stage, chance in model.progression.stages[point.stage].next:
            yield Point(stage, ENTERING, point.recorded), chance
    else:
        yield point._replace(phase=point.phase + 1 if point.phase + 1 < len(exits) else LEAVING), exits[point.phase]
        if model.discrete:
            yield point, call("-", ONE, exits[point.phase])
