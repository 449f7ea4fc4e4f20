"""Running the compiled simulator on from a draw of the posterior, or from the start of an outbreak."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from epinfer._jit.jit import announced
from epinfer.arrays import Bools, Floats, Ints
from epinfer.errors import InputError
from epinfer.inference.progress import Monitor
from epinfer.model.effects import Drawn
from epinfer.simulation import events
from epinfer.simulation import state as s
from epinfer.simulation.course import Course
from epinfer.simulation.effects import completed, personal_values, translated
from epinfer.simulation.heap import EVENT_WIDTH
from epinfer.simulation.policy import policy_of
from epinfer.simulation.process import Process
from epinfer.simulation.profiles import longest_means
from epinfer.simulation.scenario import BASELINE, Scenario
from epinfer.simulation.setting import Setting
from epinfer.simulation.starts import arrivals, still_to_arrive
from epinfer.simulation.state import Future, Given, World

MOST_INDIVIDUALS = 20_000_000
MOST_ROWS = 120_000_000  # of any table of one simulation
FIRST_ROOM = 2**14
USUAL_LENGTH = 3  # in mean periods. Any is exact, and a longer one keeps more random numbers in common.
FOR_EFFECTS, FOR_NEW_LEVELS, FOR_ARRIVALS = range(3)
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
    began: Bools  # whether it was given as no infection, but as an index or initial case
    last_seen: Floats  # the last time at which its host is present
    episode: Ints  # by entry
    stage: Ints
    enters: Floats
    leaves: Floats
    reported: Floats
    touched: Ints  # the individuals that any infection or measure reached
    culled: Floats  # by those
    vaccinated: Floats
    effects: dict[str, Drawn]  # the walks too. A personal effect has the infected.

    def course(self, values: dict[str, float]) -> Course:
        """From which a simulation can go on. None of its episodes is dropped for lying in the future."""
        order = np.argsort(self.who[self.episode], kind="stable")
        opens = np.diff(self.episode, prepend=-1) > 0
        entries = self.who[self.episode], self.stage, self.enters, self.reported, opens, np.zeros_like(opens)
        return Course(values, *entries, self.effects).select(order)


class Ground(NamedTuple):
    """What all the simulations of a scenario share. Only one that replaces rows has its own."""

    setting: Setting
    world: World
    arriving: Ints  # the individuals whose initial stages are drawn afresh


class Start(NamedTuple):
    """One simulation on one ground, with no scenario's measures yet."""

    future: Future
    weights: Floats
    effects: dict[str, Drawn]
    began: Bools  # by given episode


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
    def usual(self) -> Ground:
        return self._ground(self.process)

    @cached_property
    def grounds(self) -> list[Ground]:
        """By scenario."""
        return [self._ground(plan.process) if plan.process else self.usual for plan in self.scenarios]

    def _ground(self, process: Process) -> Ground:
        setting = Setting(process, float(self.since.min()), float(self.end), self.chosen)
        return Ground(setting, self._world(process), still_to_arrive(process, self.since))

    def _world(self, process: Process) -> World:
        population, progression = process.population, process.model.progression
        if process.size > MOST_INDIVIDUALS:
            what = "forecast" if self.chosen is None else "simulation"
            raise InputError(f"a {what} holds at most {MOST_INDIVIDUALS:,} individuals. Lower `population`.")
        points = np.zeros((3, 0)) if process.places is None else process.places.points[:, process.members.rows]
        seen_lengths, seen_shares = _seen_periods(process)
        return World(
            group_of=population.group,
            group_starts=population.group_starts,
            timetable=process.variants.timetable,
            arrives=process.stays[0],
            last_seen=process.last_seen,
            kind_of=population.kind_of,
            first_numbers=process.roll.first_numbers,
            listed=len(process.ids),
            members=process.members,
            points=np.ascontiguousarray(points),
            gone=process.gone,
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
            stops_at_detection=self.stops_at_detection,
        )

    def load(self, course: Course, monitor: Monitor) -> None:
        start = self._start(self.usual, course, 0)
        announced(monitor, "the simulator", events.run, self._under(NO_CONTROL, self.usual, start))

    def simulate(self, course: Course, rng: np.random.Generator) -> list[Outcome]:
        """One future, under each scenario."""
        key = int(rng.integers(2**62))
        usual, outcomes = self._start(self.usual, course, key), []
        for scenario, ground in zip(self.scenarios, self.grounds, strict=True):
            start = usual if ground is self.usual else self._start(ground, course, key, usual)
            while not events.run(future := self._under(scenario, ground, start)):
                start = start._replace(future=_with_more_room(future))
            usual = start if ground is self.usual else usual
            outcomes.append(_outcome(future, start, ground.setting))
        return outcomes

    def _under(self, scenario: Scenario, ground: Ground, start: Start) -> Future:
        setting = ground.setting
        return start.future._replace(
            policy=policy_of(scenario, setting.process, setting.channels.edges, start.weights, self.ranking),
            slot_of=np.zeros(self.process.size, np.int32),
            sizes=np.zeros(s.FULL + 1, np.int64),
            stops=np.full(len(self.since), np.inf),
        )

    def _start(self, ground: Ground, course: Course, key: int, usual: Start | None = None) -> Start:
        """`usual` is that of the baseline, if this is on other ground."""
        setting, world, values = ground.setting, ground.world, course.values
        effects = self._effects(setting, course, key, usual)
        mixing, weights = setting.mixing(values, effects)
        course = self._given(ground, course, key)
        personal = np.empty((len(course.who), len(setting.personal)))
        for column, effect in zip(personal.T, setting.personal, strict=True):
            known = personal_values(effect, course.effects, course.who)
            column[:] = np.where(np.isin(course.who, ground.arriving), np.nan, known)
        lengths = usual.future.usual_lengths if usual else self._usual_lengths(values)
        tops_up = usual is not None or len(lengths) > 0
        searched = usual.future.mixing if usual else mixing
        room = len(course.firsts) + min(self.process.size * (1 + 7 * world.reinfects), FIRST_ROOM) + 1
        who, stage = course.who.astype(np.int64), course.stage.astype(np.int64)
        unset: dict[str, Any] = dict.fromkeys(("policy", "slot_of", "sizes", "stops"))
        future = Future(
            world=world,
            stages=setting.stages(values),
            given=Given(who, stage, course.time, course.reported, course.opens, personal),
            key=key,
            mixing=mixing,
            usual=searched._replace(checks_rates=False, bounds=searched.bounds.copy()) if tops_up else mixing,
            usual_lengths=lengths,
            tops_up=tops_up,
            slots=np.empty((room, s.PERSONAL + len(setting.personal))),
            episodes=np.empty((room, s.EPISODE_WIDTH)),
            spells=np.empty((len(course.who) + room * len(world.active), s.SPELL_WIDTH)),
            heap=np.empty((4 * room, EVENT_WIDTH)),
            fault=np.zeros(3),
            gaps=np.zeros(world.points.shape[1]),
            stream=np.zeros(4, np.uint64),
            **unset,
        )
        return Start(future, weights, effects, ~course.explained[course.firsts])

    def _effects(self, setting: Setting, course: Course, key: int, usual: Start | None) -> dict[str, Drawn]:
        model = setting.model
        if not (model.effects or model.transmission.walks):
            return dict(course.effects)
        if usual is None:
            return completed(model, course.values, course.effects, np.random.default_rng([key, FOR_EFFECTS]))
        rng = np.random.default_rng([key, FOR_NEW_LEVELS])
        return translated(self.usual.setting.model, model, course.values, usual.effects, rng)

    def _given(self, ground: Ground, course: Course, key: int) -> Course:
        """Without the infections and arrivals that come after `since`, and with new arrivals."""
        process, firsts = ground.setting.process, course.firsts
        who = course.who[firsts]
        kept = (course.time[firsts] <= self.since[process.groups(who)]) | ~course.explained[firsts]
        if not len(ground.arriving):
            return course.select(kept[course.episode])
        course = course.select((kept & ~np.isin(who, ground.arriving))[course.episode])
        new = arrivals(process, course.values, ground.arriving, self.end, np.random.default_rng([key, FOR_ARRIVALS]))
        return Course.joined([course, new])

    def _usual_lengths(self, values: Mapping[str, float]) -> Floats:
        """Where periods depend on the date, an episode's own differ between scenarios, and so would its bounds."""
        return USUAL_LENGTH * longest_means(self.process, values) if self.process.variants.change else np.zeros(0)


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


def _outcome(future: Future, start: Start, setting: Setting) -> Outcome:
    """A copy, as the next scenario uses the same tables. An entry after its host has left is never reported."""
    slots, episodes, spells = (
        getattr(future, name)[:used].T.copy() for name, used in zip(TABLES[:3], future.sizes, strict=False)
    )
    last_seen = future.world.last_seen[episodes[s.KIND].astype(np.int64)]
    episode, effects = spells[s.EPISODE].astype(np.int64), dict(start.effects)
    for column, effect in enumerate(setting.personal, s.PERSONAL):
        infected = np.flatnonzero(slots[s.INFECTIONS])
        infected = infected[np.argsort(slots[s.INDIVIDUAL, infected])]
        effects[effect.name] = Drawn(slots[s.INDIVIDUAL, infected].astype(np.int64), slots[column, infected])
    return Outcome(
        who=episodes[s.WHO].astype(np.int64),
        exposed=episodes[s.EXPOSED],
        detected=episodes[s.DETECTED],
        removed=episodes[s.REMOVED],
        source=episodes[s.SOURCE].astype(np.int64),
        began=np.append(start.began, np.zeros(len(last_seen) - len(start.began), np.bool_)),
        last_seen=last_seen,
        episode=episode,
        stage=spells[s.STAGE].astype(np.int64),
        enters=spells[s.ENTERS],
        leaves=spells[s.LEAVES],
        reported=np.where(spells[s.ENTERS] <= last_seen[episode], spells[s.REPORTED], np.inf),
        touched=slots[s.INDIVIDUAL].astype(np.int64),
        culled=slots[s.DONE + s.CULL],
        vaccinated=slots[s.DONE + s.VACCINATE],
        effects=effects,
    )
