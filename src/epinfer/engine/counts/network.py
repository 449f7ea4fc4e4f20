"""From stages to compartments and flows.

In discrete time a stage has a compartment for each age, or only one if its period is geometric. In continuous time an
Erlang period has one for each phase, and the members of any other are timed one by one. The approximate method cuts
continuous time into steps, and then gives those other periods ages too.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import Enum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from epinfer._jit.reactions import Reactions, compile_reactions
from epinfer.arrays import Ints
from epinfer.engine.counts.state import NOTES, Flows, Network
from epinfer.model.channels import Rates
from epinfer.model.progression import Stage
from epinfer.observations.counts import Counted
from epinfer.spec.expression import ZERO, Number, simplify
from epinfer.spec.families import Family

MOST_PHASES = 24
MOST_VECTOR_KINDS = 40  # the code of the vector simulation grows with their square


class Form(Enum):
    LASTING, PHASES, AGES, TIMED = range(4)


class Route(NamedTuple):
    """The flows of every kind from some compartments of a stage."""

    stage: int
    ages: range
    through: tuple[int, ...]  # the stages entered, all but the last with a period of 0. None for the next phase.


def phases_of(stage: Stage) -> int:
    """The shape of an Erlang period, or 0 for any other."""
    law = stage.period
    if law is None or law.family != Family.GAMMA or simplify(law.shift) != ZERO:
        return 0
    shape = simplify(law.a)
    return int(shape.value) if isinstance(shape, Number) and shape.value in range(1, MOST_PHASES + 1) else 0


def form_of(stage: Stage, discrete: bool, is_stepped: bool) -> Form:
    if stage.period is None and stage.profile is None:
        return Form.LASTING
    if not discrete and phases_of(stage):
        return Form.PHASES
    return Form.AGES if is_stepped else Form.TIMED


@dataclass(frozen=True)
class Layout:
    counted: Counted
    rates: Rates
    is_stepped: bool
    sizes: tuple[int, ...]  # by stage: its compartments for each kind

    @property
    def kinds(self) -> int:
        return len(self.counted.model.population.counts)

    @cached_property
    def forms(self) -> list[Form]:
        model = self.counted.model
        return [form_of(stage, model.discrete, self.is_stepped) for stage in model.progression.stages]

    @cached_property
    def skippable(self) -> list[bool]:
        return [self.counted.can_be_skipped(stage) for stage in self.counted.model.progression.stages]

    @property
    def first_counter(self) -> int:
        return len(self.counted.model.transmission.walks) + NOTES + self.kinds

    @property
    def first_compartment(self) -> int:
        return self.first_counter + len(self.counted.series)

    def rows(self, stage: int) -> Ints:
        """By kind and age."""
        first = self.first_compartment + self.kinds * sum(self.sizes[:stage])
        return first + np.arange(self.kinds * self.sizes[stage]).reshape(self.kinds, -1)

    @cached_property
    def counted_in(self) -> list[int]:
        """The stages that have an `initial_count`."""
        return [at for at, count in enumerate(self.counted.initial_counts) if count != ZERO]

    def waiting_rows(self, stage: int) -> Ints:
        """By kind: where those who are counted into a stage wait for the start."""
        place = sum(self.sizes) + self.counted_in.index(stage)
        return self.first_compartment + self.kinds * place + np.arange(self.kinds)

    @property
    def size(self) -> int:
        return self.first_compartment + self.kinds * (sum(self.sizes) + len(self.counted_in))

    def ways_into(self, stage: int) -> Iterator[tuple[int, ...]]:
        yield (stage,)
        for following, _ in self.counted.model.progression.stages[stage].next if self.skippable[stage] else ():
            yield from ((stage, *way) for way in self.ways_into(following))

    @cached_property
    def routes(self) -> list[Route]:
        progression = self.counted.model.progression
        routes = [Route(progression.susceptible, range(1), way) for way in self.ways_into(0)]
        for at, (stage, size) in enumerate(zip(progression.stages, self.sizes, strict=True)):
            has_phases = self.forms[at] == Form.PHASES
            routes += [Route(at, range(size - 1), ())] * (has_phases and size > 1)
            ages = range(size - 1 if has_phases else 0, size)
            routes += [Route(at, ages, way) for following, _ in stage.next for way in self.ways_into(following)]
        return routes

    @cached_property
    def opening_routes(self) -> list[Route]:
        """From `susceptible` by a share, or from the stage itself, which stands for its waiting rows, by a count."""
        progression = self.counted.model.progression
        shared = [at for at, stage in enumerate(progression.stages) if stage.initial_share != ZERO]
        routes = [Route(progression.susceptible, range(1), way) for at in shared for way in self.ways_into(at)]
        return routes + [Route(at, range(1), way) for at in self.counted_in for way in self.ways_into(at)]

    @cached_property
    def network(self) -> Network:
        model, size, kinds = self.counted.model, self.size, np.arange(self.kinds)[:, None]
        older, (load_of, cell_of, law_of) = np.arange(size), np.full((3, size), -1)
        timed = [stage for stage, form in enumerate(self.forms) if form == Form.TIMED]
        for stage, form in enumerate(self.forms):
            rows = self.rows(stage)
            cell_of[rows] = kinds * len(self.sizes) + stage
            if form == Form.AGES:
                older[rows[:, :-1]] += 1
            if stage in timed:
                law_of[rows] = timed.index(stage) * self.kinds + kinds
            if stage in model.progression.infectious:
                load_of[rows] = model.progression.infectious.index(stage) * self.kinds + kinds
        members = [
            [self.first_counter + at]
            if one.entering
            else [row for stage in one.stages for row in self.rows(stage)[one.kinds].flat]
            for at, one in enumerate(self.counted.series)
        ]
        counts = np.zeros((size, len(members)))
        for at, rows_counted in enumerate(members):
            counts[rows_counted, at] = 1
        network = Network(
            walks=len(model.transmission.walks),
            kinds=self.kinds,
            stages=len(self.sizes),
            first_counter=self.first_counter,
            first_compartment=self.first_compartment,
            kernels=len(self.rates.pair.kernels),
            backgrounds=len(self.rates.background.kernels),
            loads=len(model.progression.infectious) * self.kinds,
            is_stepped=self.is_stepped,
            older=older,
            load_of=load_of,
            cell_of=cell_of,
            law_of=law_of,
            member_starts=np.cumsum([0, *map(len, members)]),
            members=np.array([row for own in members for row in own], np.int64),
            opening=self._flows(self.opening_routes, counts, True),
            flows=self._flows(self.routes, counts, False),
            code=np.zeros(2, np.int64),
        )
        if not (self.is_stepped or timed or self.kinds > MOST_VECTOR_KINDS):
            network.code[:] = [compile_reactions(_reactions(network), tilted) for tilted in (False, True)]
        return network

    def _flows(self, routes: list[Route], counts: np.ndarray, is_opening: bool) -> Flows:
        """By route, kind and age. `counts` is by row and series."""
        susceptible, series = self.counted.model.progression.susceptible, self.counted.series
        sources, infects, gains = [], [], []
        for stage, ages, through in routes:
            entered = through[1:] if is_opening else through
            own = self.waiting_rows(stage)[:, None] if is_opening and stage != susceptible else self.rows(stage)
            for kind in range(self.kinds):
                counters = [self.first_counter - self.kinds + kind] * entered.count(0)
                for at, one in enumerate(series):
                    if one.entering and one.kinds[kind]:
                        counters += [self.first_counter + at] * sum(passed in one.stages for passed in entered)
                for source in own[kind, ages].tolist():
                    sources.append(source)
                    infects.append(kind if stage == susceptible and not is_opening else -1)
                    gains.append([int(self.rows(through[-1])[kind, 0]) if through else source + 1, *counters])
        change = [counts[own].sum(axis=0) - counts[source] for source, own in zip(sources, gains, strict=True)]
        return Flows(
            source=np.array(sources, np.int64),
            target=np.array([own[0] for own in gains], np.int64),
            gain_starts=np.cumsum([0, *map(len, gains)]),
            gains=np.array([row for own in gains for row in own], np.int64),
            infects=np.array(infects, np.int64),
            change=np.array(change).reshape(len(sources), len(series)),
        )


def _reactions(network: Network) -> Reactions:
    flows = network.flows
    return Reactions(
        sources=tuple(flows.source.tolist()),
        gains=tuple(tuple(own.tolist()) for own in np.split(flows.gains, flows.gain_starts[1:-1])),
        infects=tuple(flows.infects.tolist()),
        loads=tuple(tuple(np.flatnonzero(network.load_of == load).tolist()) for load in range(network.loads)),
        kinds=network.kinds,
        kernels=network.kernels,
        backgrounds=network.backgrounds,
    )
