"""Running the compiled filter for many values of the parameters."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from epinfer._jit.formulas import padded
from epinfer._jit.jit import announced
from epinfer.arrays import Bools, Floats, Ints
from epinfer.engine.counts.allocation import allocate
from epinfer.engine.counts.network import Form, Layout
from epinfer.engine.counts.numbers import Batch
from epinfer.engine.counts.paths import Occupants, Paths
from epinfer.engine.counts.running import run_filters
from epinfer.engine.counts.schedule import rates_of, schedule_of
from epinfer.engine.counts.state import ENTRY, ROW, TIMED, Effort, Numbers, Results, Schedule, State
from epinfer.errors import InputError
from epinfer.inference.progress import Monitor
from epinfer.model.channels import Rates
from epinfer.observations.counts import Counted

NEVER = np.zeros(1, np.bool_)
BATCH = 128  # draws
FIRST_ROOM, MOST_TIMED = 64, 2 * 10**7  # in one heap, and in those of all the particles: about 1 GB


class Filtered(NamedTuple):
    """By draw, as in `Results`."""

    log_likelihood: Floats
    so_far: Floats
    failure: Ints
    kinship: Floats
    costs: Floats  # by report alone, for all the draws
    totals: Floats  # of the chosen particle: its infections, and the occupants of each stage at the end
    paths: Paths | None

    @classmethod
    def joined(cls, parts: "list[Filtered]") -> "Filtered":
        log_likelihood, so_far, failure, kinship = (np.concatenate([part[at] for part in parts]) for at in range(4))
        costs, totals = np.sum([part.costs for part in parts], axis=0), np.concatenate([part.totals for part in parts])
        paths = [part.paths for part in parts if part.paths]
        return cls(log_likelihood, so_far, failure, kinship, costs, totals, Paths.joined(paths) if paths else None)


@dataclass(frozen=True)
class Filter:
    counted: Counted
    guided: bool = False
    leap: float = 0.0  # the length of a step, if continuous time is to be approximated by them
    softened: bool = False

    def __getstate__(self) -> dict[str, Any]:
        """The addresses of compiled formulas mean nothing to another process, which compiles its own."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @property
    def step(self) -> float:
        return 1.0 if self.counted.model.discrete else self.leap

    @cached_property
    def rates(self) -> Rates:
        return rates_of(self.counted)

    @cached_property
    def schedule(self) -> Schedule:
        return schedule_of(self.counted, self.rates, self.step, self.guided)

    @cached_property
    def _layouts(self) -> dict[tuple[int, ...], Layout]:
        return {}

    def effort(self, particles: int | Ints, floors: Floats | None = None) -> Effort:
        reports = len(self.schedule.values)
        floors = np.full(reports, -np.inf) if floors is None else floors
        return Effort(np.broadcast_to(particles, reports).astype(np.int64), self.guided, self.softened, floors)

    def compile(self, monitor: Monitor) -> None:
        values = {name: np.ones(1) for name in self.counted.model.parameters.free}
        layout, numbers = self._numbers(values, 1, 0)
        state = allocate(layout.network, self.schedule, numbers, self.effort(1), 0, False, 0)
        announced(monitor, "the particle filter", run_filters, state, NEVER)

    def log_likelihoods(self, points: Floats, particles: int, rng: np.random.Generator) -> Floats:
        """The log of an unbiased estimate at each point on the scale without limits."""
        return self.at_points(self.effort(padded(particles)), False, NEVER, points, rng).log_likelihood

    def at_points(
        self, effort: Effort, with_paths: bool, halt: Bools, points: Floats, rng: np.random.Generator
    ) -> Filtered:
        """Once `halt` is set, the rest are given no likelihood."""
        parameters = self.counted.model.parameters
        batches = np.array_split(parameters.constrain(points), -(-len(points) // BATCH))
        return Filtered.joined(
            [self.run(parameters.named(own), len(own), effort, with_paths, halt, rng) for own in batches]
        )

    def run(
        self,
        values: Mapping[str, Floats],
        draws: int,
        effort: Effort,
        with_paths: bool,
        halt: Bools,
        rng: np.random.Generator,
        oldest: float = 0.0,
        start: Callable[[Layout, Numbers], Numbers] = lambda _, numbers: numbers,
    ) -> Filtered:
        """One batch. `start` may change how it starts, with nobody in a stage for longer than `oldest`."""
        layout, numbers = self._numbers(values, draws, int(np.ceil(oldest / self.step)) if self.step else 0)
        numbers, seed = start(layout, numbers), int(rng.integers(2**63))
        room = FIRST_ROOM * (Form.TIMED in layout.forms)
        while True:
            state = allocate(layout.network, self.schedule, numbers, effort, room, with_paths, seed)
            run_filters(state, halt)
            if not state.cloud.lacking[0]:
                return self._filtered(values, layout, state, with_paths)
            room *= 4
            if room * max(int(effort.particles.max()), draws) > 4 * MOST_TIMED:
                raise InputError(
                    "too many are in a stage whose period is not Erlang for each to be followed exactly. Give it a "
                    'Gamma period with a whole shape, or use time = "discrete", or --method leap, which is approximate.'
                )

    def _numbers(self, values: Mapping[str, Floats], draws: int, earlier_steps: int) -> tuple[Layout, Numbers]:
        with np.errstate(all="ignore"):
            batch = Batch(self.counted, values, draws, self.step, len(self.schedule.ends) + earlier_steps)
            if batch.sizes not in self._layouts:
                self._layouts[batch.sizes] = Layout(self.counted, self.rates, bool(self.step), batch.sizes)
            layout = self._layouts[batch.sizes]
            return layout, batch.numbers(layout)

    def _filtered(self, values: Mapping[str, Floats], layout: Layout, state: State, with_paths: bool) -> Filtered:
        results, network, kinds = state.results, state.network, layout.kinds
        infections = results.last[:, network.first_counter - kinds : network.first_counter].sum(axis=1)
        in_stage = [results.last[:, layout.rows(stage).ravel()].sum(axis=1) for stage in range(network.stages)]
        paths = None
        if with_paths:
            ends = np.cumsum([kinds * network.stages, kinds, len(self.counted.series)])
            occupants, infected, counts, walks = np.split(results.path, ends, axis=2)
            occupants = occupants.reshape(*occupants.shape[:2], kinds, network.stages)
            last = self._occupants(layout, results)
            paths = Paths(dict(values), self.counted.times, occupants, infected, counts, walks, last)
        return Filtered(*results[:3], results.kinship, results.costs, np.column_stack([infections, *in_stage]), paths)

    def _occupants(self, layout: Layout, results: Results) -> Occupants:
        network, ages = layout.network, np.zeros(layout.size)
        for at, form in enumerate(layout.forms):
            ages[layout.rows(at)] = np.arange(layout.sizes[at]) * (self.step if form == Form.AGES else 1)
        draw, row = np.nonzero(results.last * ((network.cell_of >= 0) & (network.law_of < 0)))
        timed_draw, place = np.nonzero(np.arange(results.last_heap.shape[1]) < results.last[:, [network.walks + TIMED]])
        timed = results.last_heap[timed_draw, place]
        kind, stage = np.divmod(network.cell_of[np.append(row, timed[:, ROW].astype(np.int64))], network.stages)
        age = np.append(ages[row], self.counted.model.end - timed[:, ENTRY])
        found = Occupants(
            np.append(draw, timed_draw), kind, stage, age, np.append(results.last[draw, row], np.ones(len(timed)))
        )
        return Occupants._make(part[np.argsort(found.draw, kind="stable")] for part in found)
