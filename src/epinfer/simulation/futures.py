"""Running the compiled simulator on from a draw of the posterior."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from epinfer._jit.formulas import compile_formulas, pad, padded
from epinfer._jit.jit import announced
from epinfer.arrays import Floats, Ints
from epinfer.errors import InputError
from epinfer.inference.progress import Monitor
from epinfer.model.terms import Terms, feature_ranges, separate, split
from epinfer.simulation import events
from epinfer.simulation.events import Future, Policy, World
from epinfer.simulation.process import Course, Process, in_order
from epinfer.simulation.scenario import BASELINE, Scenario
from epinfer.spec.expression import ZERO, Expr, Name, evaluate

MOST_INDIVIDUALS = 20_000_000
NO_CONTROL = Scenario(BASELINE, {}, {})


class Outcome(NamedTuple):
    """For each individual that a simulation touched, its times. One that never comes is infinite."""

    who: Ints
    exposed: Floats
    infectious: Floats
    detected: Floats
    removed: Floats
    culled: Floats
    vaccinated: Floats


@dataclass(frozen=True)
class Futures:
    process: Process
    since: Floats  # by group: the time up to which a course is kept
    end: float
    scenarios: Sequence[Scenario] = (NO_CONTROL,)
    ranking: Ints | None = None  # the rows to visit, in order

    @cached_property
    def terms(self) -> Terms:
        """Of the rate in each epoch, before detection and then after it."""
        process = self.process
        ranges = process.parameters.supports | {Name("contact"): (0.0, np.inf)}
        formulas = [formula for epoch in zip(process.rate, process.reduced, strict=True) for formula in epoch]
        return split(formulas, ranges | feature_ranges(process.population.features))

    @cached_property
    def parts(self) -> list[tuple[Expr, Expr, Expr]]:
        return [separate(kernel) for kernel in self.terms.kernels]

    @cached_property
    def world(self) -> World:
        process, population = self.process, self.process.population
        if process.size > MOST_INDIVIDUALS:
            raise InputError(f"a forecast holds at most {MOST_INDIVIDUALS:,} individuals. Lower `population`.")
        features = population.features if len(population.features) else np.zeros((1, len(population.counts)))
        return World(
            code=compile_formulas([part[0] for part in self.parts], list(process.parameters.free)),
            features=np.ascontiguousarray(features.T),
            everyone=pad(features),
            counts=population.counts.astype(np.float64),
            contacts=population.contacts,
            kind_of=population.kind_of,
            member_rows=process.members.rows,
            member_starts=process.members.starts,
            points=np.zeros((3, 0)) if process.places is None else process.places.points,
            group=process.group,
            gone=process.gone,
            since=self.since[process.group[population.first_row]],
            now=float(self.since.max()),
            end=float(self.end),
            span=float(self.end - self.since.min()),
            discrete=process.discrete,
        )

    def load(self, course: Course, monitor: Monitor) -> None:
        announced(monitor, "the forecast", events.run, self._start(course, np.random.default_rng(0))[0])

    def simulate(self, course: Course, rng: np.random.Generator) -> list[Outcome]:
        """One future, under each scenario."""
        future, first, weights = self._start(course, rng)
        outcomes: list[Outcome] = []
        while len(outcomes) < len(self.scenarios):
            times = np.full((len(future.who), events.DONE + 2), np.inf)
            times[: future.initial, : events.SHIELDED] = first
            future = future._replace(policy=self._policy(self.scenarios[len(outcomes)], weights), times=times)
            future.sizes[1:] = 0
            if events.run(future):
                used = times[: future.sizes[events.SLOTS]].T
                outcomes.append(Outcome(future.who[: used.shape[1]], *used[: events.SHIELDED], *used[events.DONE :]))
            elif future.sizes[events.SLOTS] == len(future.who):
                future = self._with_slots(future, len(future.who), course, rng)
            else:
                future = future._replace(heap=np.empty((4 * len(future.heap), 5)))
        return outcomes

    def _start(self, course: Course, rng: np.random.Generator) -> tuple[Future, Floats, Floats]:
        """Also the times of those already infected, and the weights without control."""
        process, world, values = self.process, self.world, course.values
        kinds, sides = len(world.counts), {"target": process.population.features}
        who, first = self._infected(course, rng)
        weights = np.array([[evaluate(weight, values) for weight in row] for row in self.terms.weights], np.float64)
        weights = weights.reshape(len(process.rate), 2, len(self.parts))

        def by_kind(formulas: Sequence[Expr]) -> Floats:
            rows = [np.broadcast_to(evaluate(formula, values, sides), kinds) for formula in formulas]
            return np.array(rows).reshape(-1, kinds)

        with np.errstate(invalid="ignore"):
            lots = np.column_stack([np.zeros(len(who)), *np.diff(first[:, 1:]).T, rng.random((len(who), 3))])
        lots[np.isinf(first[:, events.DETECTED]), events.DELAY] = np.inf  # culled before it could be detected
        future = Future(
            world=world,
            policy=self._policy(NO_CONTROL, weights),
            theta=in_order(values, process.parameters),
            factors=np.array([by_kind([part[side] for part in self.parts]) for side in (1, 2)]),
            most=weights[process.edges[1:] > self.since.min()].max(axis=0),
            background=by_kind(process.background if set(process.background) != {ZERO} else []),
            slot_of=np.zeros(process.size, np.int32),
            who=who,
            times=np.empty((0, 0)),
            lots=lots,
            streams=rng.integers(1, 2**64, size=(len(who) + 1, 4), dtype=np.uint64),
            initial=len(who),
            sizes=np.array([len(who), 0, 0]),
            heap=np.empty((4096, 5)),
            rows=np.zeros((max(len(self.parts), len(process.background)), padded(kinds))),
            bounds=np.zeros(kinds),
            contact=np.zeros(padded(kinds)),
            gaps=np.zeros(world.points.shape[1]),
            stream=np.zeros(4, np.uint64),
        )
        return self._with_slots(future, min(process.size - len(who) + 1, 4096), course, rng), first, weights

    def _infected(self, course: Course, rng: np.random.Generator) -> tuple[Ints, Floats]:
        """Those infected by `since`, and their four times, with any that the course leaves open drawn."""
        process, now = self.process, self.process.now
        kept = (course.exposed <= self.since[process.group[process.rows(course.who)]]) | ~course.explained
        times = np.column_stack(course[2:6])[kept]
        for column, lengths in ((events.DETECTED, process.period), (events.REMOVED, process.delay)):
            unknown, before = np.isnan(times[:, column]), times[:, column - 1]
            running, times[unknown, column] = unknown & (before <= now), before[unknown]
            if lengths is not None:
                times[running, column] += lengths.beyond(course.values, now - before[running], rng)
                times[unknown & ~running, column] += lengths.draw(course.values, int(np.sum(unknown & ~running)), rng)
        return course.who[kept], times

    def _with_slots(self, future: Future, more: int, course: Course, rng: np.random.Generator) -> Future:
        """The lots already drawn stay as they are: drawing them again would favour small outbreaks."""
        laws = (self.process.latent, self.process.period, self.process.delay)
        lengths = [np.zeros(more) if law is None else law.draw(course.values, more, rng) for law in laws]
        streams = rng.integers(1, 2**64, size=(more, 4), dtype=np.uint64)
        return future._replace(
            who=np.append(future.who, np.zeros(more, np.int64)),
            lots=np.vstack([future.lots, np.column_stack([*lengths, rng.random((more, 3))])]),
            streams=np.vstack([future.streams[:-1], streams, future.streams[-1:]]),
        )

    def _policy(self, scenario: Scenario, weights: Floats) -> Policy:
        process, given, now = self.process, scenario.measures, self.process.now

        def setting(key: str, name: str, usual: float) -> Floats:
            return np.array(
                [max(given[key].begins, now), getattr(given[key], name)] if key in given else [np.inf, usual]
            )

        begins, cut = setting("transmission", "cut", 0.0)
        edges = np.unique(np.append(process.edges, begins))
        epochs = np.searchsorted(process.edges, edges[1:]) - 1
        measures = np.zeros((3, events.BOOKED + 1))
        measures[:, events.BEGINS] = np.inf
        rows = len(process.ids) * bool(given.keys() & {"cull", "vaccinate", "visit"})
        queues, dues = np.empty((3, rows), np.int64), np.empty((3, rows))
        for at, key in enumerate(("cull", "vaccinate", "visit")):
            if measure := given.get(key):
                radius = process.places.straight(measure.radius) if process.places and key != "visit" else 0.0
                limits = measure.efficacy, measure.capacity or np.inf, getattr(measure, "immune_after", 0.0)
                measures[at, : events.HEAD] = measure.begins, radius**2 * (1 + 1e-12), measure.delay, *limits
        if (visit := given.get("visit")) and self.ranking is not None:
            measures[events.VISIT, events.TAIL] = count = min(visit.count, len(self.ranking))
            queues[events.VISIT, :count], dues[events.VISIT] = (
                self.ranking[:count],
                max(visit.begins, now) + visit.delay,
            )
        return Policy(
            edges=edges,
            weights=weights[epochs] * np.where(edges[:-1] >= begins, 1 - cut, 1.0)[:, None, None],
            outside=np.repeat(np.eye(len(weights))[epochs, None], 2, axis=1),
            faster=setting("detection", "faster", 1.0),
            within=setting("removal", "within", np.inf),
            measures=measures,
            queues=queues,
            dues=dues,
        )
