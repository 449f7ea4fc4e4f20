"""The steps that lead from each time at which something is counted or noted to the next."""

from dataclasses import replace

import numpy as np

from epinfer._jit.formulas import compile_formulas
from epinfer.arrays import Floats, Ints
from epinfer.engine.counts.state import EXACT, Schedule
from epinfer.model.channels import Rates
from epinfer.observations.counts import COUNT, Counted, Series
from epinfer.spec.expression import Expr, Feature, rewrite, substitute

GUIDED_STEPS = np.arange(1, 6) / 6  # the shares of an interval after which a guide looks again
NEAR_EXACT = 1 - 0.5 ** np.arange(1, 7) / 6  # and those that it adds before an exact count, which it must hit
STRETCHES_AHEAD, MOST_AHEAD = 3, 24  # of a walk, and of the counts in them


def rates_of(counted: Counted) -> Rates:
    """A walk is part of each particle, so it has one name throughout, and makes no epochs."""
    model = counted.model
    walks = tuple(replace(walk, origin=model.start - 2, every=1.0, stretches=2) for walk in model.transmission.walks)
    return Rates.of(replace(model, transmission=replace(model.transmission, walks=walks)))


def schedule_of(counted: Counted, rates: Rates, step: float, is_guided: bool) -> Schedule:
    """With a `step`, each time is rounded to a whole number of them."""
    model, times, series, walks = counted.model, counted.times, counted.series, counted.model.transmission.walks
    values, resets = np.full((len(times), len(series)), np.nan), np.zeros((len(times), len(series)), np.bool_)
    for at, one in enumerate(series):
        values[np.searchsorted(times, one.time), at] = one.value
        resets[np.searchsorted(times, one.time), at] = True
    if step:
        stops = np.round((times - model.start) / step).astype(np.int64)
        ends = model.start + step * np.arange(1, stops[-1] + 1)
    else:
        is_seen, is_exact = ~np.isnan(values[1:]), np.array([one.law is None for one in series], np.bool_)
        cuts = [
            _within(times, is_seen.any(axis=1), GUIDED_STEPS),
            _within(times, (is_seen & is_exact).any(axis=1), NEAR_EXACT),
        ]
        edges = rates.edges[(model.start < rates.edges) & (rates.edges < model.end)]
        edges = edges[~np.isin(np.nextafter(edges, np.inf), times)]
        ends = np.unique(np.concatenate([times[1:], edges, *(cuts if is_guided else [])]))
        stops = np.searchsorted(ends, times, "right")
    lengths = np.diff(ends, prepend=model.start)

    free, width = list(model.parameters.free), len(rates.weights) // (len(rates.edges) - 1)
    as_rows: dict[str, Expr] = {f"{walk.name}[1]": Feature("target", at) for at, walk in enumerate(walks)}
    epochs, epoch_of = np.unique(np.searchsorted(rates.edges, ends - lengths / 2) - 1, return_inverse=True)
    codes = [
        compile_formulas([substitute(weight, as_rows) for weight in rates.weights[epoch * width :][:width]], free)
        for epoch in epochs
    ]
    features = [model.population.features[:, np.argmax(one.kinds)] for one in series]
    return Schedule(
        start=float(model.start),
        step_starts=np.append(0, stops),
        ends=ends,
        lengths=lengths,
        codes=np.array(codes, np.int64)[epoch_of],
        values=values,
        resets=resets,
        walk_steps=np.array([np.isin(times, walk.starts[1:]) for walk in walks], np.bool_)
        .reshape(-1, len(times))
        .T.copy(),
        horizons=_horizons(counted, values),
        families=np.array([one.law.family if one.law else EXACT for one in series], np.int64),
        law_codes=np.array([_law_code(one, free) for one in series], np.int64),
        features=np.array(features).reshape(len(series), len(model.population.features)),
    )


def _horizons(counted: Counted, values: Floats) -> Ints:
    """The next count, and with a walk those of a few stretches, as its steps show only after the latent period.
    No guide looks past an exact series' blank: its plan can then drop whole courses that would have met the count."""
    times, walks = counted.times, counted.model.transmission.walks
    before = np.append(0, np.cumsum((~np.isnan(values)).sum(axis=1)))
    next_count = np.minimum(np.searchsorted(before, before[:-1], "right") - 1, len(times) - 1)
    for series in (one for one in counted.series if one.law is None):
        blanks = np.searchsorted(times, series.time[np.isnan(series.value)])
        next_count[blanks] = blanks
    reach = STRETCHES_AHEAD * max((walk.every for walk in walks), default=0.0)
    furthest = np.searchsorted(times, np.append(times[0], times[:-1]) + reach, "right") - 1
    affordable = np.searchsorted(before, before[:-1] + MOST_AHEAD, "right") - 2
    return np.asarray(np.maximum(next_count, np.minimum(furthest, affordable)))


def _within(times: Floats, chosen: np.ndarray, shares: Floats) -> Floats:
    return (times[:-1][chosen, None] + np.diff(times)[chosen, None] * shares).ravel()


def _law_code(series: Series, free: list[str]) -> int:
    """Its kind's features are those of the one `source`, and the true numbers of the particles those of the targets."""

    def as_source(node: Expr) -> Expr | None:
        return Feature("source", node.index) if isinstance(node, Feature) else None

    if series.law is None:
        return 0
    count: dict[str, Expr] = {COUNT: Feature("target", 0)}
    return compile_formulas([substitute(rewrite(part, as_source), count) for part in series.law.arguments], free)
