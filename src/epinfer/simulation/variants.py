"""Entries whose courses have one law are one *variant*: they agree in the columns and calendar values that it reads."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from epinfer.arrays import Floats, Ints
from epinfer.errors import InputError
from epinfer.model.outbreak import Model
from epinfer.model.population import Population
from epinfer.model.timetable import Segments
from epinfer.simulation.state import Timetable
from epinfer.spec.expression import Expr, Feature, names, walk

MOST_VARIANTS = 5_000_000


@dataclass(frozen=True)
class Variants:
    features: Floats  # by feature and variant
    calendar: dict[str, Floats]  # by name and variant
    timetable: Timetable
    segments: Segments  # of every kind

    @classmethod
    def of(cls, model: Model, formulas: Sequence[Expr]) -> "Variants":
        segments, calendar = all_segments(model.population), model.transmission.calendar
        used = {node.index for formula in formulas for node in walk(formula) if isinstance(node, Feature)}
        used -= {effect.feature for effect in model.effects}
        examples, of_segment = _distinct(segments.features[sorted(used)])
        read = sorted(names(*formulas) & calendar.values.keys())
        dates = calendar.times if read else calendar.times[:1]
        rows, of_date = _distinct(np.array([calendar.values[name] for name in read]).reshape(len(read), len(dates)))
        if len(rows) > 1 and len(examples) * len(rows) > MOST_VARIANTS:
            raise InputError(
                f"the stages read {len(examples):,} combinations of columns and {len(rows):,} of the calendar's "
                "values, which together are too many to simulate. Round some of them."
            )
        starts = np.searchsorted(segments.owner, np.arange(len(model.population.counts) + 1))
        return cls(
            features=np.repeat(segments.features[:, examples], len(rows), axis=1),
            calendar={name: np.tile(calendar.values[name][rows], len(examples)) for name in read},
            timetable=Timetable(starts, segments.low, of_segment * len(rows), np.array(dates, np.float64), of_date),
            segments=segments,
        )

    @property
    def change(self) -> bool:
        """Whether the law of a course may depend on its dates."""
        table = self.timetable
        return bool(self.calendar) or bool(
            (table.of_segment != table.of_segment[table.starts[self.segments.owner]]).any()
        )

    def terms(self, values: Mapping[str, float]) -> dict[str, Any]:
        """With which to evaluate a formula for every variant."""
        return {**values, **self.calendar}

    def shares(self, counts: Ints, start: float, end: float) -> Floats:
        """By variant, of the time that individuals spend between these two. Columns and calendar are taken apart."""
        table, segments = self.timetable, self.segments
        present = np.clip(segments.high, start, end) - np.clip(segments.low, start, end)
        weights = counts[segments.owner] * (present if present.any() else 1.0)
        by_date = np.bincount(table.of_date, np.diff(np.clip([start, *table.dates[1:], end], start, end)))
        shares = np.outer(np.bincount(table.of_segment // len(by_date), weights), by_date).ravel()
        return np.asarray(shares / shares.sum())


def all_segments(population: Population) -> Segments:
    """With one for each kind that has none, which lasts for ever."""
    given, kinds = population.segments, len(population.counts)
    if not len(given.owner):
        return Segments(np.arange(kinds), np.full(kinds, -np.inf), np.full(kinds, np.inf), population.features)
    rest = np.setdiff1d(np.arange(kinds), given.owner)
    owner = np.append(given.owner, rest)
    order = np.argsort(owner, kind="stable")
    return Segments(
        owner[order],
        np.append(given.low, np.full(len(rest), -np.inf))[order],
        np.append(given.high, np.full(len(rest), np.inf))[order],
        np.hstack([given.features, population.features[:, rest]])[:, order],
    )


def _distinct(table: Floats) -> tuple[Ints, Ints]:
    """One of each set of equal columns, and the set of each column."""
    if not len(table):
        return np.zeros(1, np.int64), np.zeros(table.shape[1], np.int64)
    _, examples, set_of = np.unique(np.nan_to_num(table, nan=np.inf), axis=1, return_index=True, return_inverse=True)
    return examples, set_of.ravel()
