"""Running the compiled simulator on from a draw of the posterior, or from the start of an outbreak."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from epinfer._jit.formulas import compile_formulas, pad, padded
from epinfer._jit.jit import announced
from epinfer.arrays import Floats, Ints
from epinfer.errors import InputError
from epinfer.inference.progress import Monitor
from epinfer.model.terms import Terms, separate, split
from epinfer.simulation import events
from epinfer.simulation import state as s
from epinfer.simulation.course import Course
from epinfer.simulation.heap import EVENT_WIDTH
from epinfer.simulation.process import Process
from epinfer.simulation.scenario import BASELINE, Scenario
from epinfer.simulation.state import Future, Given, Policy, Stages, World
from epinfer.spec.distributions import Distribution
from epinfer.spec.expression import ZERO, Expr, Name, evaluate

MOST_INDIVIDUALS = 20_000_000
MOST_ROWS = 120_000_000  # of any table of one simulation
FIRST_ROOM = 2**14
NO_CONTROL = Scenario(BASELINE, {}, {})
TABLES = ("slots", "episodes", "spells", "heap")  # in the order of `sizes`


class RateError(InputError):
    """A rate that is negative, infinite or not a number. The source is OUTSIDE for the background."""

    def __init__(self, source: int, target: int, rate: float) -> None:
        super().__init__(f"a rate is {rate}. Change the formula or the values that were set.")
        self.source, self.target, self.rate = source, target, rate


class Outcome(NamedTuple):
    """One simulation under one scenario. A time that never comes is infinite."""

    who: Ints  # by episode. Those that were given come first, and the rest in order of time.
    exposed: Floats
    detected: Floats
    removed: Floats  # when it stopped infecting for good
    source: Ints  # the episode that infected it, or OUTSIDE
    episode: Ints  # by entry
    stage: Ints
    enters: Floats
    leaves: Floats
    reported: Floats
    touched: Ints  # the individuals that any infection or measure reached
    culled: Floats  # by those
    vaccinated: Floats

    def course(self, values: dict[str, float]) -> Course:
        """From which a simulation can go on. None of its episodes is dropped for lying in the future."""
        order = np.argsort(self.who[self.episode], kind="stable")
        opens = np.diff(self.episode, prepend=-1) > 0
        entries = self.who[self.episode], self.stage, self.enters, self.reported, opens, np.zeros_like(opens)
        return Course(values, *entries).select(order)


@dataclass(frozen=True)
class Futures:
    process: Process
    since: Floats  # by group: the episodes of a course that begin by then are kept
    end: float
    scenarios: Sequence[Scenario] = (NO_CONTROL,)
    ranking: Ints | None = None  # the rows to visit, in order
    unreported_until: float = -np.inf  # the reports that a course leaves open are known not to have come by then
    chosen: Mapping[str, float] | None = None  # values that a user set. They may defy the priors, so rates are checked.
    stops_at_detection: bool = False  # whether to infect nobody after the first detection in their group

    @cached_property
    def terms(self) -> Terms:
        """Of the rate in each epoch, from each stage."""
        model = self.process.model
        rates = dict(zip(model.progression.infectious, model.transmission.rates, strict=True))
        epochs, stages = range(len(model.transmission.edges) - 1), range(len(model.progression.stages))
        formulas = [rates[stage][epoch] if stage in rates else ZERO for epoch in epochs for stage in stages]
        return split(
            formulas, model.ranges | {Name(name): (value, value) for name, value in (self.chosen or {}).items()}
        )

    @cached_property
    def parts(self) -> list[tuple[Expr, Expr, Expr]]:
        return [separate(kernel) for kernel in self.terms.kernels]

    @cached_property
    def world(self) -> World:
        process, population, progression = self.process, self.process.population, self.process.model.progression
        if process.size > MOST_INDIVIDUALS:
            what = "forecast" if self.chosen is None else "simulation"
            raise InputError(f"a {what} holds at most {MOST_INDIVIDUALS:,} individuals. Lower `population`.")
        features = population.features if len(population.features) else np.zeros((1, len(population.counts)))
        points = np.zeros((3, 0)) if process.places is None else process.places.points[:, process.members.rows]
        seen_lengths, seen_shares = _seen_periods(process)
        return World(
            code=compile_formulas([part[0] for part in self.parts], list(process.model.parameters.free)),
            features=np.ascontiguousarray(features.T),
            everyone=pad(features),
            counts=population.counts.astype(np.float64),
            contacts=population.contacts,
            group_of=population.group,
            group_starts=population.group_starts,
            variant_of=process.variants[1],
            kind_of=population.kind_of,
            first_numbers=process.roll.first_numbers,
            listed=len(process.ids),
            members=process.members,
            points=np.ascontiguousarray(points),
            gone=process.gone,
            edges=process.model.transmission.edges,
            since=np.array(self.since, np.float64),
            now=float(self.since.max()),
            end=float(self.end),
            span=float(self.end - self.since.min()),
            discrete=process.discrete,
            reinfects=progression.reinfects,
            infectious=process.infectious,
            active=process.active,
            relapsing=progression.relapsing,
            ends_on_visit=np.isin(np.arange(len(process.active)), process.waiting) & (not progression.reinfects),
            seen_lengths=seen_lengths,
            seen_shares=seen_shares,
            unreported_until=float(self.unreported_until),
            checks_rates=self.chosen is not None,
            stops_at_detection=self.stops_at_detection,
        )

    def load(self, course: Course, monitor: Monitor) -> None:
        announced(monitor, "the simulator", events.run, self._start(course, 0)[0])

    def simulate(self, course: Course, rng: np.random.Generator) -> list[Outcome]:
        """One future, under each scenario."""
        future, weights = self._start(course, int(rng.integers(2**62)))
        outcomes: list[Outcome] = []
        while len(outcomes) < len(self.scenarios):
            if events.run(future):
                outcomes.append(_outcome(future))
            else:
                future = _with_more_room(future)
            if len(outcomes) < len(self.scenarios):
                future = future._replace(policy=self._policy(self.scenarios[len(outcomes)], weights), **self._blank())
        return outcomes

    def _blank(self) -> dict[str, Any]:
        return {
            "slot_of": np.zeros(self.process.size, np.int32),
            "sizes": np.zeros(s.FULL + 1, np.int64),
            "stops": np.full(len(self.since), np.inf),
        }

    def _start(self, course: Course, key: int) -> tuple[Future, Floats]:
        """Also the weights without control."""
        model, world, values = self.process.model, self.world, course.values
        kinds, stages, background = len(world.counts), len(world.active), model.transmission.background
        weights = np.array([[evaluate(weight, values) for weight in row] for row in self.terms.weights], np.float64)
        weights = weights.reshape(len(background), stages, len(self.parts))
        firsts = course.firsts
        begun = course.time[firsts] <= self.since[self.process.groups(course.who[firsts])]
        course = course.select((begun | ~course.explained[firsts])[course.episode])
        room = len(firsts) + min(self.process.size * (1 + 7 * world.reinfects), FIRST_ROOM) + 1

        def by_kind(formulas: Sequence[Expr]) -> Floats:
            table = np.empty((len(formulas), kinds))
            for row, formula in zip(table, formulas, strict=True):
                row[:] = evaluate(formula, values, {"target": model.population.features})
            return table

        future = Future(
            world=world,
            stages=self._stages(values),
            given=Given(
                course.who.astype(np.int64), course.stage.astype(np.int64), course.time, course.reported, course.opens
            ),
            policy=self._policy(self.scenarios[0], weights),
            key=key,
            theta=np.array([values[name] for name in model.parameters.free] or [0.0], np.float64),
            factors=np.array([by_kind([part[side] for part in self.parts]) for side in (1, 2)]),
            most=weights[world.edges[1:] > self.since.min()].max(axis=0),
            background=by_kind(background if set(background) != {ZERO} else []),
            slots=np.empty((room, s.SLOT_WIDTH)),
            episodes=np.empty((room, s.EPISODE_WIDTH)),
            spells=np.empty((len(course.who) + room * stages, s.SPELL_WIDTH)),
            heap=np.empty((4 * room, EVENT_WIDTH)),
            fault=np.zeros(3),
            rows=np.zeros((len(self.parts), padded(kinds))),
            bounds=np.zeros(kinds),
            contact=np.zeros(padded(kinds)),
            gaps=np.zeros(world.points.shape[1]),
            stream=np.zeros(4, np.uint64),
            **self._blank(),
        )
        return future, weights

    def _stages(self, values: Mapping[str, float]) -> Stages:
        process, stages = self.process, self.process.model.progression.stages
        features = {"target": process.variants[0]}
        shape = len(stages), process.variants[0].shape[1]
        periods, profiles, delays = (np.full((*shape, 4), float(s.NO_LAW)) for _ in range(3))
        shares, branches = np.zeros(shape), np.zeros((*shape, len(stages)))

        def put(laws: Floats, law: Distribution | None) -> None:
            if law is not None:
                laws[:, 0] = law.family
                for at, argument in enumerate(law.arguments):
                    laws[:, at + 1] = evaluate(argument, values, features)

        for at, (stage, lengths) in enumerate(zip(stages, process.periods, strict=True)):
            if lengths is not None:
                periods[at, :, 0] = s.AS_SEEN
                put(periods[at], lengths.law)
            put(profiles[at], stage.profile)
            for following, chance in stage.next:
                branches[at, :, following] += evaluate(chance, values, features)
        for at, (share, delay) in process.reporting.items():
            shares[at] = evaluate(share, values, features)
            put(delays[at], delay)
        branches = np.cumsum(branches, axis=2)
        return Stages(periods, profiles, delays, shares, branches / np.maximum(branches[..., -1:], 1e-300))

    def _policy(self, scenario: Scenario, weights: Floats) -> Policy:
        process, given, now = self.process, scenario.measures, self.process.now

        def setting(key: str, name: str, usual: float) -> Floats:
            return np.array(
                [max(given[key].begins, now), getattr(given[key], name)] if key in given else [np.inf, usual]
            )

        begins, cut = setting("transmission", "cut", 0.0)
        edges = np.unique(np.append(self.world.edges, begins))
        epochs = np.searchsorted(self.world.edges, edges[1:]) - 1
        measures = np.zeros((3, s.BOOKED + 1))
        measures[:, s.BEGINS] = np.inf
        rows = len(process.ids) * bool(given.keys() & {"cull", "vaccinate", "visit"})
        queues, dues = np.empty((3, rows), np.int64), np.empty((3, rows))
        for at, key in enumerate(("cull", "vaccinate", "visit")):
            if measure := given.get(key):
                radius = process.places.straight(measure.radius) if process.places and key != "visit" else 0.0
                limits = measure.efficacy, measure.capacity or np.inf, getattr(measure, "immune_after", 0.0)
                measures[at, : s.HEAD] = measure.begins, radius**2 * (1 + 1e-12), measure.delay, *limits
        if (visit := given.get("visit")) and self.ranking is not None:
            measures[s.VISIT, s.TAIL] = count = min(visit.count, len(self.ranking))
            queues[s.VISIT, :count] = self.ranking[:count]
            dues[s.VISIT] = max(visit.begins, now) + visit.delay
        hastened = np.zeros(weights.shape[1], np.bool_)
        if detection := given.get("detection"):
            names = process.model.progression.names
            hastened[[names.index(detection.stage)] if detection.stage else list(process.waiting)] = True
        return Policy(
            edges=edges,
            weights=weights[epochs] * np.where(edges[:-1] >= begins, 1 - cut, 1.0)[:, None, None],
            faster=setting("detection", "faster", 1.0),
            hastened=hastened,
            within=setting("removal", "within", np.inf),
            measures=measures,
            queues=queues,
            dues=dues,
            contacts_stand=not given.keys() & {"cull", "visit"},
        )


def _seen_periods(process: Process) -> tuple[Floats, Floats]:
    """By stage, the lengths that the data show, and their cumulative probabilities."""
    seen = {at: lengths for at, lengths in enumerate(process.periods) if lengths and not lengths.law}
    shape = len(process.periods), max((len(lengths.seen) for lengths in seen.values()), default=1)
    values, shares = np.zeros(shape), np.ones(shape)
    for at, lengths in seen.items():
        if not lengths.known:
            raise InputError(lengths.lacking)
        values[at, : len(lengths.seen)] = lengths.seen
        shares[at, : len(lengths.seen) - 1] = np.cumsum(lengths.chances)[:-1]
    return values, shares


def _with_more_room(future: Future) -> Future:
    """The simulation is then run again with the same key: a new one would favour small outbreaks."""
    source, target, rate = future.fault
    if rate != 0:
        raise RateError(int(source), int(target), float(rate))
    larger: dict[str, Any] = {}
    for name, used in zip(TABLES, future.sizes, strict=False):
        room, width = getattr(future, name).shape
        if used == room >= MOST_ROWS:
            raise InputError(
                f"a simulation holds at most {MOST_ROWS:,} events. Simulate a shorter time, or check for stages that "
                "follow each other without end."
            )
        if used > room // 2:
            larger[name] = np.empty((min(8 * room, MOST_ROWS), width))
    return future._replace(**larger)


def _outcome(future: Future) -> Outcome:
    """A copy, as the next scenario uses the same tables."""
    slots, episodes, spells = (
        getattr(future, name)[:used].T.copy() for name, used in zip(TABLES[:3], future.sizes, strict=False)
    )
    return Outcome(
        who=episodes[s.WHO].astype(np.int64),
        exposed=episodes[s.EXPOSED],
        detected=episodes[s.DETECTED],
        removed=episodes[s.REMOVED],
        source=episodes[s.SOURCE].astype(np.int64),
        episode=spells[s.EPISODE].astype(np.int64),
        stage=spells[s.STAGE].astype(np.int64),
        enters=spells[s.ENTERS],
        leaves=spells[s.LEAVES],
        reported=spells[s.REPORTED],
        touched=slots[s.INDIVIDUAL].astype(np.int64),
        culled=slots[s.DONE + s.CULL],
        vaccinated=slots[s.DONE + s.VACCINATE],
    )
