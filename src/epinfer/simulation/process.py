"""The spread between individuals, as `cases` and `surveys` describe it: a model, and how its cases come to light."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from epinfer.arrays import Bools, Floats, Ints, Texts
from epinfer.errors import InputError
from epinfer.model.distance import Places
from epinfer.model.outbreak import Model
from epinfer.model.population import Population
from epinfer.model.roll import Roll
from epinfer.simulation.lengths import Lengths
from epinfer.simulation.routes import Changing, Routes
from epinfer.simulation.state import Members
from epinfer.simulation.variants import Variants
from epinfer.spec.distributions import Distribution, read_period
from epinfer.spec.expression import ONE, Expr
from epinfer.tables.numerals import as_number
from epinfer.tables.times import Clock


class Reporting(NamedTuple):
    """How entries into a stage are recorded."""

    share: Expr = ONE
    delay: Distribution | None = None


@dataclass(frozen=True)
class Process:
    model: Model
    roll: Roll
    written: Mapping[str, Any]  # [model]
    sizes: float | Floats  # `N`: one for all, or by row
    places: Places | None
    reporting: Mapping[int, Reporting]  # by stage. An infection is *detected* at the first report of an entry of it.
    found: Floats  # by row: when it was seen to be infected. Infinity is never, and minus infinity an unknown time.
    gone: Floats  # by row: when it was culled undetected, or infinity
    seen_until: Floats  # by group
    open_ended: bool
    waiting: tuple[int, ...] = ()  # the stages that last until detection, and so end sooner if that does
    lengths: Mapping[int, Lengths] = field(default_factory=dict)  # by stage: periods in place of the model's
    notified: int | None = None  # the shorthand's stage between notification and removal
    resolution: float = 0.0
    staged: bool = False  # whether the model file names the stages
    surveyed: bool = False  # whether an infection shows at once, to anyone who looks
    changing: Changing | None = None

    @property
    def ids(self) -> Texts:
        return self.roll.ids

    @property
    def clock(self) -> Clock:
        return self.roll.clock

    @property
    def discrete(self) -> bool:
        return self.model.discrete

    @property
    def population(self) -> Population:
        return self.model.population

    @cached_property
    def now(self) -> float:
        return float(self.seen_until.max())

    @cached_property
    def size(self) -> int:
        return self.roll.size

    @property
    def unlisted(self) -> int:
        return self.size - len(self.ids)

    @property
    def unit(self) -> str:
        return "day" if self.clock.origin or self.discrete else "unit of time"

    @cached_property
    def routes(self) -> Routes:
        return Routes.of(self.written, self.model, self.roll, self.sizes, self.changing)

    @cached_property
    def periods(self) -> list[Lengths | None]:
        """By stage. None is for ever."""
        own = [Lengths.of(stage.period) if stage.period else None for stage in self.model.progression.stages]
        return [self.lengths.get(at, lengths) for at, lengths in enumerate(own)]

    @cached_property
    def infectious(self) -> Bools:
        """By stage. One who is notified counts until its removal, even if its rate is 0."""
        return np.array(
            [stage.infects or at == self.notified for at, stage in enumerate(self.model.progression.stages)]
        )

    @cached_property
    def active(self) -> Bools:
        return np.asarray(self.infectious | self.model.progression.leads_to[:, self.infectious].any(axis=1))

    @property
    def can_end(self) -> bool:
        """Whether an infection ever stops infecting by itself."""
        return all(self.periods[at] is not None for at in np.flatnonzero(self.infectious))

    def with_delay(self, text: str) -> "Process":
        """With future delays to removal from a distribution, or all of one length."""
        if self.staged and self.notified is None:
            raise InputError("with [stages], each period is in the model. Remove it, or use [removal] in a scenario.")
        if self.notified is None:
            raise InputError("the data have no `notified` times, so there is no delay to set. Remove it.")
        law = read_period(text if as_number(text) is None else f"Fixed({text})")
        whole = " in whole days" * self.discrete
        if law.parameters or (self.discrete and (law.at({}).draw(np.random.default_rng(0), 20) % 1).any()):
            raise InputError(f"{text} cannot be used. Give a number or a distribution{whole}, with no parameters.")
        return replace(self, lengths={**self.lengths, self.notified: Lengths.of(law)})

    def rows(self, who: Ints) -> Ints:
        if len(self.roll.sizes) == len(self.ids) + 1:
            return np.minimum(who, len(self.ids))
        return self.roll.rows(who)

    def kinds(self, who: Ints) -> Ints:
        return self.population.kind_of[self.rows(who)]

    def groups(self, who: Ints) -> Ints:
        return self.population.group[self.kinds(who)]

    @cached_property
    def group_sizes(self) -> Ints:
        return np.bincount(self.population.group, self.population.counts).astype(np.int64)

    @cached_property
    def members(self) -> Members:
        kinds = self.population.kind_of
        rows = np.flatnonzero(self.roll.sizes > 0)
        rows = rows[np.argsort(kinds[rows], kind="stable")]
        starts = np.searchsorted(kinds[rows], np.arange(len(self.population.counts) + 1))
        return Members(rows, starts, np.append(0, np.cumsum(self.roll.sizes[rows])))

    def at_places(self, places: Ints) -> Ints:
        """The individuals that have these places, when all are put in the order of their kinds, and so of groups."""
        at = np.searchsorted(self.members.before, places, "right") - 1
        return np.asarray(self.roll.first_numbers[self.members.rows[at]] + places - self.members.before[at])

    def dealt(self, kinds: Ints, rng: np.random.Generator) -> Ints:
        """A different individual for each of `kinds`, at random among those of its kind."""
        places, counts = self.members.before[self.members.starts[kinds]], self.population.counts
        for kind in np.unique(kinds[counts[kinds] > 1]):
            places[kinds == kind] += rng.choice(counts[kind], np.count_nonzero(kinds == kind), replace=False)
        return self.at_places(places)

    @cached_property
    def variants(self) -> Variants:
        formulas: list[Expr] = [own.share for own in self.reporting.values()]
        laws = [own.delay for own in self.reporting.values()]
        for stage in self.model.progression.stages:
            formulas += [stage.infectiousness, *(chance for _, chance in stage.next)]
            laws += [stage.period, stage.profile]
        return Variants.of(self.model, formulas + [argument for law in laws if law for argument in law.arguments])

    @cached_property
    def variant_shares(self) -> Floats:
        """Of the time for which individuals were observed. With an index case, that is from the first detection."""
        first = self.found.min(initial=self.now, where=self.found > -np.inf)
        start = first if self.model.has_index else self.model.start
        return self.variants.shares(self.population.counts, start, max(self.now, start + 1))

    @cached_property
    def changes_from(self) -> float:
        """The time until which nothing depends on the clock. Stays, spells and dated contacts always do."""
        population, transmission = self.population, self.model.transmission
        if len(population.segments.owner) or len(population.dated.source):
            return -np.inf
        steps = [walk.origin + walk.every for walk in transmission.walks]
        return float(min([transmission.edges[1], *transmission.calendar.times[1:2], *steps]))

    @cached_property
    def stays(self) -> tuple[Floats, Floats]:
        return self.population.stays

    @cached_property
    def starts(self) -> Floats:
        """By kind: its own start, at which it may begin in an initial stage."""
        return np.maximum(self.model.start, self.stays[0])

    @cached_property
    def last_seen(self) -> Floats:
        """By kind: the last time at which it is present."""
        return self.stays[1] - self.discrete

    @cached_property
    def observed(self) -> Bools:
        """By kind: whether its stay meets observation."""
        low, high = self.stays
        arrived = low < self.model.end if self.resolution else low <= self.model.end
        return arrived & (high > self.model.start)
