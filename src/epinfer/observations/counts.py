"""Totals over time, of those in a stage or entering it: `[counts.NAME]`."""

from dataclasses import dataclass

import numpy as np

from epinfer.arrays import Bools, Floats
from epinfer.model.outbreak import Model
from epinfer.model.progression import Stage
from epinfer.spec.bounds import bounds
from epinfer.spec.distributions import Distribution
from epinfer.spec.expression import ZERO, Expr, call
from epinfer.spec.families import Family

COUNT = "count"  # the name by which a law reads the true number


@dataclass(frozen=True)
class Series:
    """One section's counts for one value of its `by` column, or for everyone.

    The true number at a row's time is that of the occupants of the `stages`, or if `entering`, of the entries into them
    since the row before, or since the start. To begin in a stage is not to enter it.
    """

    name: str  # of the section
    level: str  # the value of `by`, or ''
    kinds: Bools  # those whom it counts
    stages: tuple[int, ...]
    entering: bool
    law: Distribution | None  # None if exact. It may read parameters, COUNT, and the features of the first of `kinds`.
    time: Floats  # rising, with any resolution in it, from the model's `start` up to its `end`
    value: Floats  # NaN where it was not counted


@dataclass(frozen=True)
class Counted:
    """An outbreak among people who are only counted. Each kind of the population is a row of its table, and all are
    in one group. There are no contacts, segments or effects, and `model.start` and `model.end` are finite."""

    model: Model
    initial_counts: tuple[Expr, ...]  # by stage, over the features of the target. `Stage.initial_count` is not used.
    series: tuple[Series, ...]

    def can_be_skipped(self, stage: Stage) -> bool:
        """Whether a period in whole days can be 0."""
        if not self.model.discrete or (law := stage.period) is None:
            return False
        lowest = call("+", law.shift, law.a if law.family in (Family.FIXED, Family.DISCRETE_UNIFORM) else ZERO)
        return bounds(lowest, self.model.ranges)[0] < 1

    @property
    def times(self) -> Floats:
        """Those at which the hidden state is reported: the two ends, each row, and each step of a walk."""
        model = self.model
        steps = [walk.starts[1:] for walk in model.transmission.walks]
        times = np.unique(np.concatenate([[model.start, model.end], *(one.time for one in self.series), *steps]))
        return times[(model.start <= times) & (times <= model.end)]
