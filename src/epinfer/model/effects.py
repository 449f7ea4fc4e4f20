"""Unknown variation: between individuals, between the values of a column, and through time."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from epinfer.arrays import Floats, Ints, Texts
from epinfer.spec.bounds import Interval, bounds
from epinfer.spec.distributions import Distribution
from epinfer.spec.expression import Expr
from epinfer.spec.families import Family

STATISTICS = ("mean", "sd", "q2.5", "q50", "q97.5")  # the columns of effects.csv


def statistics(table: Floats) -> Floats:
    """By statistic and level, from a table by draw and level."""
    spread = table.std(axis=0, ddof=int(len(table) > 1))
    return np.vstack([table.mean(axis=0), spread, np.quantile(table, [0.025, 0.5, 0.975], axis=0)])


class Drawn(NamedTuple):
    """One draw of an effect or a walk. Each level that it lacks is independent of the data, and follows the law."""

    level: Ints  # in order. For an effect by individual these are numbers in the Roll, and for a walk its stretches.
    value: Floats


@dataclass(frozen=True)
class Effect:
    """An independent draw from `law` for each level. Formulas read it as a Feature.

    In the population that feature holds the number of the level, so the draws must be put in its place before use.

    An effect by individual has the row as its level, unless it is `personal`. It is so if only sources use it. Only the
    infected then need a value, so its feature is 0 for all, and individuals can still be pooled.
    """

    name: str
    law: Distribution
    feature: int
    by: str | None  # the column, or None for each individual
    levels: Texts  # the values of that column, or the ids
    personal: bool = False

    def support(self, known: Mapping[Expr, Interval]) -> Interval:
        """Given the ranges of the parameters."""
        a, b, shift = (bounds(argument, known) for argument in self.law.arguments)
        low, high = {
            Family.FIXED: a,
            Family.NORMAL: (-math.inf, math.inf),
            Family.UNIFORM: (a[0], b[1]),
            Family.DISCRETE_UNIFORM: (a[0], b[1]),
            Family.BETA: (0.0, 1.0),
        }.get(self.law.family, (0.0, math.inf))
        return low + shift[0], high + shift[1]


@dataclass(frozen=True)
class Walk:
    """A random walk, which formulas read as a Name. It is 0 until `origin + every`, and then takes a step from `law`
    at the start of each stretch. The last of its `stretches` lasts for ever."""

    name: str
    law: Distribution
    origin: float
    every: float
    stretches: int

    @property
    def starts(self) -> Floats:
        return self.origin + self.every * np.arange(self.stretches)

    @property
    def names(self) -> list[str]:
        """Those that stand for its value in each stretch but the first."""
        return [f"{self.name}[{stretch}]" for stretch in range(1, self.stretches)]

    def through(self, time: float) -> "Walk":
        """With stretches enough to reach this time."""
        return replace(self, stretches=max(self.stretches, math.ceil((time - self.origin) / self.every)))

    def path(self, known: Floats, values: Mapping[str, float], rng: np.random.Generator) -> Floats:
        """Its value in every stretch: those that are `known`, and then new steps at these values of the parameters."""
        known = known[: self.stretches] if len(known) else np.zeros(1)
        steps = self.law.at(values).draw(rng, self.stretches - len(known))
        return np.append(known, known[-1] + np.cumsum(steps))
