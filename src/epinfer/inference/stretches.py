"""Advancing a set of chains, a stretch of sweeps at a time, with a record from which a stopped run can go on.

The clock only decides into how many slices a stretch is cut. A resumed run is handed the recorded stretches again, so
it makes the same decisions, and its chains take over where the record ends.
"""

import math
import time
from collections.abc import Sequence
from functools import partial
from typing import Any, Generic, Protocol, TypeVar, cast

import numpy as np

from epinfer.arrays import Bools, Floats
from epinfer.inference.checkpoint import Checkpoint, restored, state_of
from epinfer.inference.diagnostics import FEWEST_DRAWS
from epinfer.inference.interruption import Halt
from epinfer.inference.stragglers import Height
from epinfer.inference.team import Team

SLICE, REMOTE_SLICE = 0.25, 3.0  # seconds
Picture = tuple[np.ndarray, ...]


class Chain(Protocol):
    """It must survive pickling unchanged, to run on a cluster, and hold all that it changes in arrays, numbers, random
    generators and tuples, lists or dicts of those, to be checkpointed. It may also have a method `picture`, which
    gives its unseen state as a Picture, and a method `height`, by which warm-up tells if it is a straggler."""

    def advance(self, sweeps: int, halt: Bools) -> Floats:
        """The sampled quantities by sweep. It may stop early only if `halt[0]` is set."""

    def tune(self, last: bool) -> None:
        """Adapt to the sweeps since the last call. After the `last`, the chain must be Markov."""


SomeChain = TypeVar("SomeChain", bound=Chain)


def _advance(
    sweeps: int, marks: dict[int, int], halt: Bools, task: tuple[Any, Floats | None]
) -> tuple[Any, Floats, dict[int, Picture]]:
    """`task` has a chain, and any of these sweeps that it has made. `marks` numbers the sweeps to picture."""
    chain, head = task
    parts, pictures, done = [] if head is None else [head], {}, 0 if head is None else len(head)
    for stop in sorted(stop for stop in {*marks, sweeps} if stop > done):
        parts.append(chain.advance(stop - done, halt))
        if (done := done + len(parts[-1])) < stop:
            break
        if stop in marks:
            pictures[marks[stop]] = chain.picture()
    return chain, np.concatenate(parts), pictures


def _tune(last: bool, chain: SomeChain) -> SomeChain:
    chain.tune(last)
    return chain


class Stretches(Generic[SomeChain]):
    def __init__(self, chains: list[SomeChain], team: Team, checkpoint: Checkpoint, stage: str) -> None:
        self.chains, self.team, self.stage = chains, team, stage
        self.checkpoint = Checkpoint() if team.halt else checkpoint  # a halt may have cut the starts short
        self.record: list[list[Floats]] = []  # by stretch and slice: draws by chain
        self.heads: list[Floats | None] = [None] * len(chains)  # the sweeps of a slice that was halted
        self.pictures: list[dict[int, Picture]] = [{} for _ in chains]  # by the number of the kept draw
        self.heights: dict[int, list[Height]] = {}  # by stretch and chain
        self.turn, self.slice = -1, FEWEST_DRAWS
        self.sweep_seconds = 0.0  # how long a sweep of all the chains has taken of late
        if saved := checkpoint.recall(stage):
            states, self.record, self.heads, self.pictures = saved[:4]
            self.heights = saved[4] if len(saved) > 4 else {}  # an older release kept none
            self.chains = list(map(restored, chains, states))

    @property
    def live(self) -> bool:
        """Whether the chains stand at the end of the latest stretch, rather than ahead of it."""
        return self.turn == len(self.record) - 1

    @property
    def halted(self) -> bool:
        return self.live and bool(self.team.halt)

    def save(self) -> None:
        record = [[np.concatenate(slices, axis=1)] if slices else [] for slices in self.record]
        states = list(map(state_of, self.chains))
        self.checkpoint.keep(self.stage, (states, record, self.heads, self.pictures, self.heights))

    def latest_heights(self) -> list[Height]:
        """At the end of the latest stretch. There are none for chains that cannot tell theirs."""
        if self.live and hasattr(self.chains[0], "height"):
            self.heights[self.turn] = [cast(Any, chain).height() for chain in self.chains]
        return [Height(*height) for height in self.heights.get(self.turn, [])]

    def tune(self, last: bool) -> None:
        if self.live:
            self.chains = self.team.map(partial(_tune, last), self.chains)

    def advance(
        self, draws: int, thinning: int, label: str, done: tuple[float, float] | None, pictured: range = range(0)
    ) -> Floats:
        """Up to `draws` more from each chain. `pictured` has the numbers of the kept draws, up to the last of these,
        that are to have pictures. A run's first slice is always finished, to have a result."""
        self.turn += 1
        self.record += [[]] * (self.turn == len(self.record))
        slices, ragged = self.record[self.turn], list[Floats]()
        if self.live:
            self.pictures = [{at: own[at] for at in own if at in pictured} for own in self.pictures]
        made = sum(part.shape[1] for part in slices)
        while made < draws and not ragged and not (slices and self.halted):
            self.team.monitor.show(label, done and done[0] + (done[1] - done[0]) * made / draws)
            begun = max((len(head) for head in self.heads if head is not None), default=0)
            count = min(draws - made, math.ceil(max(self.slice, begun) / thinning))
            before = pictured.stop - 1 - draws + made
            marks = {(at - before) * thinning: at for at in pictured if before < at <= before + count}
            sweeps = self._slice(count * thinning, marks)
            whole = min(map(len, sweeps)) == count * thinning
            self.heads = [None] * len(sweeps) if whole else list(sweeps)
            (slices if whole else ragged).append(_common([own[thinning - 1 :: thinning] for own in sweeps]))
            made += count
            if self.checkpoint.due:
                self.save()
        return np.concatenate(slices + ragged, axis=1)

    def _slice(self, sweeps: int, marks: dict[int, int]) -> list[Floats]:
        began, flag = time.perf_counter(), self.team.halt.flag if self.record[0] else Halt().flag
        found = self.team.map(partial(_advance, sweeps, marks, flag), zip(self.chains, self.heads, strict=True))
        pace = sweeps / (time.perf_counter() - began)
        self.sweep_seconds = 1 / pace if not self.sweep_seconds else 0.7 * self.sweep_seconds + 0.3 / pace
        self.slice = min(max(1, int(pace * (REMOTE_SLICE if self.team.remote else SLICE))), 100 * sweeps)
        self.chains = [chain for chain, _, _ in found]
        self.pictures = [old | new for old, (_, _, new) in zip(self.pictures, found, strict=True)]
        return [own for _, own, _ in found]


def _common(draws: Sequence[Floats]) -> Floats:
    """Chains that were halted have different lengths."""
    return np.stack([chain[: min(map(len, draws))] for chain in draws])
