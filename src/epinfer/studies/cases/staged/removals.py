"""The key `removal`: a stay that is cut short, as by a cull."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from epinfer.arrays import Floats
from epinfer.model.outbreak import Model, Transmission
from epinfer.model.spans import Spans
from epinfer.model.timetable import Segments
from epinfer.spec.expression import Feature, call, simplify


class Rows(NamedTuple):
    """Before they are pooled into kinds."""

    features: Floats
    segments: Segments
    transmission: Transmission


def with_removals_given(rows: Rows, removals: Spans, discrete: bool) -> Rows:
    """`removals` are by listed row."""
    last = np.append(removals.last, np.full(rows.features.shape[1] - len(removals.last), np.inf))
    rows = rows._replace(segments=cut_short(rows.features, rows.segments, last + removals.step))
    return _idle_on(last, *rows) if discrete and np.isfinite(last).any() else rows


def without_removals(model: Model, rows: Rows) -> Model:
    """With the same kinds, as they were before `with_removals_given`."""
    population, examples = model.population, model.population.first_row
    features = np.ascontiguousarray(rows.features[:, examples])
    population = replace(
        population, features=features, segments=rows.segments.of_examples(population.kind_of, examples)
    )
    return replace(model, population=population, transmission=rows.transmission)


def cut_short(features: Floats, segments: Segments, high: Floats) -> Segments:
    """With each owner's stay ending by its `high`. `features` are by owner."""
    added = np.setdiff1d(np.flatnonzero(high < np.inf), segments.owner)
    if not len(added) + len(segments.owner):
        return segments
    order = np.argsort(np.append(segments.owner, added), kind="stable")
    owner = np.append(segments.owner, added)[order]
    low = np.append(segments.low, np.full(len(added), -np.inf))[order]
    ends = np.minimum(np.append(segments.high, np.full(len(added), np.inf))[order], high[owner])
    own = np.hstack([segments.features.reshape(len(features), len(segments.owner)), features[:, added]])[:, order]
    kept = (low < ends) | (np.diff(owner, prepend=-1) > 0)
    return Segments(owner[kept], low[kept], np.maximum(ends, low)[kept], np.ascontiguousarray(own[:, kept]))


def _idle_on(days: Floats, features: Floats, segments: Segments, transmission: Transmission) -> Rows:
    """In discrete time one can be detected on the day of its removal, but it no longer infects or is infected.

    So the rates are multiplied by a new feature, which is 0 on that day. `days` are by owner.
    """
    day = days[segments.owner]
    is_cut = (segments.low < day) & (day < segments.high)
    old = np.repeat(np.arange(len(day)), 1 + is_cut)
    is_second = np.diff(old, prepend=-1) == 0
    low = np.where(is_second, day[old], segments.low[old])
    high = np.where(is_cut[old] & ~is_second, day[old], segments.high[old])
    active = (low < day[old]).astype(np.float64)
    segments = Segments(segments.owner[old], low, high, np.vstack([segments.features[:, old], active]))
    at_first = np.ones(features.shape[1])
    at_first[segments.owner[::-1]] = active[::-1]
    source, target = Feature("source", len(features)), Feature("target", len(features))
    both = call("*", source, target)
    rates = tuple(tuple(simplify(call("*", both, rate)) for rate in epochs) for epochs in transmission.rates)
    background = tuple(simplify(call("*", target, rate)) for rate in transmission.background)
    return Rows(np.vstack([features, at_first]), segments, replace(transmission, rates=rates, background=background))
