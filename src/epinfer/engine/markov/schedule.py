"""What was seen of each group, as a row of checkpoints: times at which the filter weighs the states of the members."""

import itertools
import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from epinfer.arrays import Bools, Floats, Ints
from epinfer.engine.markov.phases import Known, Member
from epinfer.model.outbreak import Model
from epinfer.observations.entries import SOME
from epinfer.observations.observations import Observations

# The order of checkpoints at one time. An exact entry is a step of the chain, between a check that it had not yet been
# recorded and one that it has.
BEFORE, STEP, AFTER = range(3)
# The kinds of sight: the results of a test, and bounds on the number of recorded entries.
NEGATIVE, POSITIVE, FEWER_THAN, AT_LEAST = range(4)


class Sight(NamedTuple):
    time: float
    order: int
    kind: int
    which: int  # the position of the [tests] or the [seen]
    number: int = 0  # of recorded entries


class Individual(NamedTuple):
    known: tuple[Known, ...]
    sights: tuple[Sight, ...]

    @property
    def is_dated(self) -> bool:
        """Whether some record of it has both bounds."""
        bounded = [
            {(sight.which, sight.number) for sight in self.sights if sight.kind == kind and sight.time < math.inf}
            for kind in (FEWER_THAN, AT_LEAST)
        ]
        return bool(bounded[0] & bounded[1])


def individuals_of(model: Model, observations: Observations) -> list[Individual]:
    """One of each kind."""
    rows = model.population.first_row.tolist()
    known: dict[int, list[Known]] = {row: [] for row in rows}
    sights: dict[int, list[Sight]] = defaultdict(list)
    for which, tests in enumerate(observations.tests):
        for row, time, result in zip(tests.row.tolist(), tests.time.tolist(), tests.result.tolist(), strict=True):
            sights[row].append(Sight(time, AFTER, POSITIVE if result else NEGATIVE, which))
    for which, entries in enumerate(observations.entries):
        for row in rows:
            own = slice(*np.searchsorted(entries.row, [row, row + 1]))
            records = list(zip(entries.earliest[own].tolist(), entries.latest[own].tolist(), strict=True))
            known[row].append(Known(int(entries.knowledge[row]), len(records)))
            if entries.knowledge[row] == SOME:
                records = [(-math.inf, math.inf)]
            for count, (earliest, latest) in enumerate(records, 1):
                if earliest > model.start:
                    sights[row].append(Sight(earliest - model.discrete, BEFORE, FEWER_THAN, which, count))
                order = STEP if earliest == latest and not model.discrete else AFTER
                sights[row].append(Sight(min(latest, model.end), order, AT_LEAST, which, count))
    return [Individual(tuple(known[row]), tuple(sorted(sights[row]))) for row in rows]


class Round(NamedTuple):
    """The way of some groups to their next checkpoints, all within one epoch. Both arrays are by group."""

    epoch: int
    waits: Floats
    steps: Bools


@dataclass(frozen=True)
class Sights:
    """What is seen of one member in several groups, as a few patterns that recur."""

    pattern: Ints  # by round and group
    allowed: Bools  # by pattern and state
    results: Ints  # by pattern, test and result: how many there are

    def weights(self, positive: Floats) -> Floats:
        """By pattern and state, given the probability of a positive result by test and state."""
        chances = np.stack([1 - positive, positive], axis=1)
        return np.asarray(self.allowed * (chances ** self.results[..., None]).prod(axis=(1, 2)))


def schedule_of(
    model: Model, tests: int, members: Sequence[Member], groups: Sequence[Sequence[Individual]]
) -> tuple[list[Round], list[Sights]]:
    """For groups whose members have the same chains, which are filtered side by side."""
    edges = [edge for edge in model.transmission.edges.tolist() if model.start < edge < model.end]
    checkpoints = []
    for group in groups:
        own = {sight[:2] for individual in group for sight in individual.sights}
        checkpoints.append(sorted(own | {(time, BEFORE) for time in [*edges, model.end]}))
    now = [own[0][0] if model.has_index else model.start for own in checkpoints]
    rounds: list[Round] = []
    round_of: list[dict[tuple[float, int], int]] = [{} for _ in groups]
    # An endless wait has rounds of its own, as if it were a further epoch.
    spans = [*itertools.pairwise(np.minimum(model.transmission.edges, np.finfo(np.float64).max).tolist())]
    for epoch, (low, high) in [*enumerate(spans), (len(spans) - 1, (spans[-1][1], math.inf))]:
        within = [[point for point in own if low < point[0] <= high] for own in checkpoints]
        for points in itertools.zip_longest(*within):
            waits, steps = np.zeros(len(groups)), np.zeros(len(groups), np.bool_)
            for at, point in enumerate(points):
                if point is not None:
                    waits[at] = point[0] - now[at] if point[0] > now[at] else 0.0
                    steps[at] = point[1] == STEP
                    now[at] = point[0]
                    round_of[at][point] = len(rounds)
            rounds.append(Round(epoch, waits, steps))
    sights = [
        _sights(member, tests, [group[at] for group in groups], round_of, len(rounds))
        for at, member in enumerate(members)
    ]
    return rounds, sights


def _sights(
    member: Member,
    tests: int,
    individuals: Sequence[Individual],
    round_of: Sequence[dict[tuple[float, int], int]],
    rounds: int,
) -> Sights:
    numbers: dict[tuple[tuple[int, int, int], ...], int] = {(): 0}
    pattern = np.zeros((rounds, len(individuals)), np.int64)
    for at, individual in enumerate(individuals):
        for point, together in itertools.groupby(individual.sights, lambda sight: sight[:2]):
            key = tuple(sight[2:] for sight in together)
            pattern[round_of[at][point], at] = numbers.setdefault(key, len(numbers))
    allowed = np.ones((len(numbers), len(member.states)), np.bool_)
    results = np.zeros((len(numbers), tests, 2), np.int64)
    for key, number in numbers.items():
        for kind, which, count in key:
            if kind in (NEGATIVE, POSITIVE):
                results[number, which, kind] += 1
            else:
                allowed[number] &= (member.recorded[:, which] >= count) == (kind == AT_LEAST)
    return Sights(pattern, allowed, results)
