"""From the true numbers of an outbreak to the counts that would be recorded, through the law of each series."""

from collections.abc import Mapping

import numpy as np

from epinfer.arrays import Bools, Floats
from epinfer.engine.counts.paths import Paths
from epinfer.errors import InputError
from epinfer.model.effects import Walk
from epinfer.model.outbreak import Model
from epinfer.observations.counts import COUNT, Counted, Series
from epinfer.spec.expression import evaluate
from epinfer.spec.families import Family, Law

LARGEST = 1e18  # of a count, so that it fits in 64 bits


def true_counts(counted: Counted, paths: Paths, at: int) -> Floats:
    """By draw and row, for the series at this position."""
    return paths.counts[:, np.searchsorted(paths.times, counted.series[at].time), at]


def recorded(
    counted: Counted, series: Series, true: Floats, values: Mapping[str, Floats], rng: np.random.Generator
) -> np.ndarray:
    """By draw and row, as `true` is. `values` are by draw. They are integers unless the law has a density."""
    if series.law is None:
        return np.rint(true).astype(np.int64)
    model, family = counted.model, series.law.family
    terms = model.parameters.fixed | {name: own[:, None] for name, own in values.items()} | {COUNT: true}
    features = {"target": model.population.features[:, series.kinds.argmax()]}
    a, b, shift = (np.broadcast_to(evaluate(part, terms, features), true.shape) for part in series.law.arguments)
    live = ~_has_mean_zero(family, a, b)
    drawn = shift.copy()
    drawn[live] += _draw(series, a[live], b[live], rng)
    return drawn if (drawn % 1).any() else np.minimum(drawn, LARGEST).astype(np.int64)


def _has_mean_zero(family: Family, a: Floats, b: Floats) -> Bools:
    """Such a law gives 0, though its arguments may make no law of its family. A Normal keeps any spread that it has,
    as it does in the filter."""
    match family:
        case Family.POISSON | Family.NEGATIVE_BINOMIAL:
            return np.asarray(a == 0)
        case Family.GAMMA:
            return np.asarray((a == 0) | (b == np.inf))
        case Family.LOG_NORMAL:
            return np.asarray(a == -np.inf)
        case Family.WEIBULL:
            return np.asarray(b == 0)
    return np.asarray((a == 0) & (b == 0))


def _draw(series: Series, a: Floats, b: Floats, rng: np.random.Generator) -> Floats:
    assert series.law is not None
    family = series.law.family
    if family in (Family.POISSON, Family.NEGATIVE_BINOMIAL) and np.all((a > 0) & (b > 0) & np.isfinite(a + b)):
        means = a if family == Family.POISSON else rng.standard_gamma(b) * a / b
        return rng.poisson(np.minimum(means, LARGEST)).astype(np.float64)
    if family == Family.BINOMIAL and np.all((a >= 0) & (a % 1 == 0) & (b >= 0) & (b <= 1)):
        return rng.binomial(a.astype(np.int64), b).astype(np.float64)
    laws = [Law(family, *pair) for pair in zip(a.tolist(), b.tolist(), strict=True)]
    for law in (law for law in laws if law.fault):
        raise InputError(f"[counts.{series.name}] law: {law.fault}. Change the formula or the values that were set.")
    return np.array([law.draw(rng, 1)[0] for law in laws])


def walk_values(counted: Counted, paths: Paths, at: int) -> Floats:
    """By draw and stretch, for the walk at this position."""
    starts = stretch_starts(counted.model, counted.model.transmission.walks[at])
    return paths.walks[:, np.searchsorted(paths.times, starts, "right"), at]


def stretch_starts(model: Model, walk: Walk) -> Floats:
    """Those from the model's start to its end."""
    return np.append(model.start, walk.starts[(model.start < walk.starts) & (walk.starts < model.end)])
