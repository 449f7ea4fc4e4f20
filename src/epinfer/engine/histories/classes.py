"""Kinds that have the same laws and probabilities are one *class*, for which those are worked out once."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from epinfer.arrays import Floats, Ints
from epinfer.engine.timetable.design import STEADY_CLASSES
from epinfer.engine.timetable.state import Classes
from epinfer.model.outbreak import Model
from epinfer.spec.expression import Expr, Feature, names, substitute, walk


class Classified(NamedTuple):
    formulas: list[Expr]  # with the calendar's values as further features
    features: Floats  # by feature and class
    class_of: Ints  # by kind
    classes: Classes


def classify(model: Model, formulas: Sequence[Expr], typical: Floats) -> Classified:
    """Where classes change with time, that of a kind at its `typical` time is the one that guides proposals."""
    population, calendar = model.population, model.transmission.calendar
    kinds, segments, own = len(population.counts), population.segments, len(population.features)
    dated = sorted(names(*formulas) & calendar.values.keys())
    by_date = np.array([calendar.values[name] for name in dated]).reshape(len(dated), len(calendar.times))
    dates, of_date = _distinct(by_date, range(len(dated)))
    read = sorted({node.index for formula in formulas for node in walk(formula) if isinstance(node, Feature)})

    steady = np.setdiff1d(np.arange(kinds), segments.owner)
    kind = np.append(steady, segments.owner)
    order = np.argsort(kind, kind="stable")
    since = np.append(np.full(len(steady), -np.inf), segments.low)[order]
    columns = np.hstack([population.features[:, steady], segments.features.reshape(own, len(segments.owner))])
    examples, of_segment = _distinct(columns[:, order], read)
    starts = np.searchsorted(kind[order], np.arange(kinds + 1))
    changes = dates.shape[1] > 1 or bool((of_segment != of_segment[starts[kind[order]]]).any())

    features = np.vstack([np.repeat(examples, dates.shape[1], axis=1), np.tile(dates, examples.shape[1])])
    of_segment = of_segment * dates.shape[1]
    passed = np.add.reduceat((since <= typical[kind[order]]).astype(np.int64), starts[:-1])
    class_of = of_segment[starts[:-1] + np.maximum(passed - 1, 0)]
    classes = Classes(True, starts, since, of_segment, calendar.times, of_date) if changes else STEADY_CLASSES
    as_features: dict[str, Expr] = {name: Feature("target", own + at) for at, name in enumerate(dated)}
    return Classified(
        [substitute(formula, as_features) for formula in formulas],
        features,
        class_of + of_date[calendar.rows_at(typical)],
        classes,
    )


def _distinct(columns: Floats, read: Sequence[int]) -> tuple[Floats, Ints]:
    """An example of each set of columns that agree in the rows that are `read`, and the set of each column."""
    if not read:
        return columns[:, :1], np.zeros(columns.shape[1], np.int64)
    keys = np.nan_to_num(columns[list(read)], nan=np.inf)
    _, first, which = np.unique(keys, axis=1, return_index=True, return_inverse=True)
    return columns[:, first], which.ravel().astype(np.int64)
