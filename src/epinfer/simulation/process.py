"""The spread between individuals, as `cases` and `surveys` both describe it.

Individuals are numbered by their rows, and the unlisted after those.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from epinfer.arrays import Bools, Floats, Ints, Texts
from epinfer.errors import InputError
from epinfer.model.distance import Places
from epinfer.model.population import Population
from epinfer.simulation.lengths import Lengths
from epinfer.simulation.routes import Routes
from epinfer.spec.distributions import read_period
from epinfer.spec.expression import Expr
from epinfer.spec.parameters import Parameters
from epinfer.tables.numerals import as_number
from epinfer.tables.times import Clock


class Course(NamedTuple):
    """One draw from the posterior: the parameters, and the times of all who have been infected.

    An occult's times run on into the future. One that never comes is infinite, and one still to be drawn is NaN.
    """

    values: dict[str, float]
    who: Ints
    exposed: Floats
    infectious: Floats
    detected: Floats
    removed: Floats
    explained: Bools  # false for an index case, and for those infected before observation began


@dataclass(frozen=True)
class Process:
    parameters: Parameters
    ids: Texts
    unlisted: int
    clock: Clock
    discrete: bool
    population: Population
    edges: Floats  # of the epochs
    rate: tuple[Expr, ...]  # for each epoch, over the features of `population`
    reduced: tuple[Expr, ...]  # after detection
    background: tuple[Expr, ...]
    after_detection: Expr
    routes: Routes
    places: Places | None
    group: Ints  # by row, and last for the unlisted: infection stays within each
    found: Floats  # the same: when it was seen to be infected, or infinity
    gone: Floats  # the same: when it was culled undetected, or infinity
    seen_until: Floats  # by group
    open_ended: bool
    latent: Lengths
    period: Lengths | None  # to detection; None if an infection shows at once
    delay: Lengths | None  # from detection to removal; None if the two are one

    @property
    def now(self) -> float:
        return float(self.seen_until.max())

    @property
    def size(self) -> int:
        return len(self.ids) + self.unlisted

    @property
    def unit(self) -> str:
        return "day" if self.clock.origin or self.discrete else "unit of time"

    def with_delay(self, text: str) -> "Process":
        """With future delays to removal from a distribution, or all of one length."""
        if self.delay is None or self.period is None:
            raise InputError("the data have no `notified` times, so there is no delay to set. Remove it.")
        law = read_period(text if as_number(text) is None else f"Fixed({text})")
        whole = " in whole days" * self.discrete
        if law.parameters or (self.discrete and (law.at({}).draw(np.random.default_rng(0), 20) % 1).any()):
            raise InputError(f"{text} cannot be used. Give a number or a distribution{whole}, with no parameters.")
        return replace(self, delay=Lengths.of(law))

    def rows(self, who: Ints) -> Ints:
        return np.minimum(who, len(self.ids))

    @cached_property
    def members(self) -> "Members":
        return Members.of(self.population)


class Members(NamedTuple):
    """The rows of each kind: `rows[starts[kind] : starts[kind + 1]]`. Any further members are the unlisted."""

    rows: Ints
    starts: Ints

    @classmethod
    def of(cls, population: Population) -> "Members":
        kinds = population.kind_of[:-1]
        rows = np.argsort(kinds, kind="stable")
        return cls(rows, np.searchsorted(kinds[rows], np.arange(len(population.counts) + 1)))

    def dealt(self, kinds: Ints, counts: Ints, rng: np.random.Generator) -> Ints:
        """A different individual for each entry, at random among those of its kind."""
        places = np.zeros(len(kinds), np.int64)
        for kind in np.unique(kinds[counts[kinds] > 1]):
            places[kinds == kind] = rng.choice(counts[kind], np.count_nonzero(kinds == kind), replace=False)
        beyond = places - (self.starts[kinds + 1] - self.starts[kinds])
        listed = np.append(self.rows, 0)[np.minimum(self.starts[kinds] + places, len(self.rows))]
        return np.where(beyond < 0, listed, len(self.rows) + beyond)


def in_order(values: Mapping[str, float], parameters: Parameters) -> Floats:
    """As compiled formulas take them."""
    return np.array([values[name] for name in parameters.free] or [0.0])
