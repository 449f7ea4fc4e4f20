"""A counted outbreak carried on from the end of its data, for forecasts and backtests."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from epinfer.arrays import Floats
from epinfer.engine.counts.paths import Paths
from epinfer.engine.counts.simulating import simulate
from epinfer.errors import InputError
from epinfer.inference.team import Team
from epinfer.model.outbreak import Transmission
from epinfer.observations.counts import Counted, Series
from epinfer.simulation.assumptions import calendar_notes, walk_notes
from epinfer.spec.expression import Expr, Name, Number, call, simplify, substitute
from epinfer.spec.families import Family, Law
from epinfer.studies.counts.model import CountsModel
from epinfer.studies.counts.recording import recorded, stretch_starts, true_counts, walk_values
from epinfer.studies.counts.times import Present, unit_of

LARGEST_BATCH, BATCH_CELLS = 100, 4e6  # simulations, and the numbers that they report
ANY_VALUE = Law(Family.NORMAL, 0.0, 1.0)  # as a prior, it says only that a parameter has no limits
Found = TypeVar("Found")


def refuse_delay(removal_delay: object) -> None:
    if removal_delay is not None:
        raise InputError("--removal-delay: in a `counts` study each period is in the model. Remove it.")


def assumed(model: CountsModel, end: float) -> list[str]:
    """What a forecast up to `end` takes for the calendar and the walks."""
    outbreak = model.counted.model
    notes = calendar_notes(model.calendar, outbreak, Present.of(model), end)
    if model.calendar and (model.calendar.times > model.calendar.known_until).any():
        notes.insert(0, "The fit used --until, so the calendar's later rows are hidden from the forecast too.")
    return notes + walk_notes(outbreak, unit_of(model))


def continued(past: Counted, series: Sequence[Series]) -> Counted:
    """From the end of the `past` to the last row of these series."""
    model, end = past.model, max(float(one.time.max(initial=past.model.end)) for one in series)
    walks = tuple(walk.through(end) for walk in model.transmission.walks)
    model = replace(model, start=model.end, end=end, transmission=replace(model.transmission, walks=walks))
    return replace(past, model=model, series=tuple(series))


def with_cut(counted: Counted, begins: float, cut: float) -> Counted:
    """With the rates between individuals lower by this share from a time on. The background stays."""
    usual = _divided(counted.model.transmission, np.array([begins]))
    factors = [Number(1 - cut if edge >= begins else 1.0) for edge in usual.edges[:-1]]
    rates = tuple(
        tuple(simplify(call("*", rate, factor)) for rate, factor in zip(own, factors, strict=True))
        for own in usual.rates
    )
    return replace(counted, model=replace(counted.model, transmission=replace(usual, rates=rates)))


def with_given_walks(future: Counted) -> Counted:
    """With a parameter in the place of each stretch of each walk, so that a scenario can follow the baseline's."""
    model = future.model
    starts = {walk.name: stretch_starts(model, walk) for walk in model.transmission.walks}
    divided = _divided(model.transmission, np.concatenate([[], *starts.values()]))
    meanings: list[dict[str, Expr]] = [
        {name: Name(f"{name}[{np.searchsorted(own[1:], edge, 'right')}]") for name, own in starts.items()}
        for edge in divided.edges[:-1]
    ]

    def given(formulas: tuple[Expr, ...]) -> tuple[Expr, ...]:
        return tuple(map(substitute, formulas, meanings))

    transmission = replace(
        divided, rates=tuple(map(given, divided.rates)), background=given(divided.background), walks=()
    )
    priors = {f"{name}[{at}]": ANY_VALUE for name, own in starts.items() for at in range(len(own))}
    parameters = replace(model.parameters, priors=model.parameters.priors | priors)
    return replace(future, model=replace(model, parameters=parameters, transmission=transmission))


def walks_as_values(future: Counted, paths: Paths) -> dict[str, Floats]:
    """Those of the parameters that `with_given_walks` adds."""
    return {
        f"{walk.name}[{stretch}]": values
        for at, walk in enumerate(future.model.transmission.walks)
        for stretch, values in enumerate(walk_values(future, paths, at).T)
    }


def _divided(usual: Transmission, times: Floats) -> Transmission:
    """The same, with an epoch beginning at each of these times."""
    edges = np.union1d(usual.edges, times)
    epochs = np.searchsorted(usual.edges, edges[1:]) - 1
    rates = tuple(tuple(own[epoch] for epoch in epochs) for own in usual.rates)
    return replace(usual, edges=edges, rates=rates, background=tuple(usual.background[epoch] for epoch in epochs))


def leap_of(kept: Mapping[str, Any]) -> float:
    """A fit that took steps goes on in steps, which are no longer and divide a day. Any other has 0, and is exact."""
    return 1 / math.ceil(1 / float(kept["leap"]) - 1e-9) if "leap" in kept else 0.0


def go_on(future: Counted, past: Paths, leap: float, rng: np.random.Generator) -> Paths:
    walks = {walk.name: past.walks[:, -1, at] for at, walk in enumerate(future.model.transmission.walks)}
    return simulate(future, past.values, rng, past.last, walks, leap)


def uncounted(counted: Counted, paths: Paths, at: int) -> Floats:
    """By draw, the entries since the last row of the series at this position, which its next row will count."""
    series = counted.series[at]
    if series.entering and not (series.time >= counted.model.end).any():
        return paths.counts[:, -1, at]
    return np.zeros(len(paths.counts))


def next_rows(future: Counted, paths: Paths, at: int, earlier: Floats, rng: np.random.Generator) -> np.ndarray:
    """By draw and row, what a series of the future records. Its first row also counts the `earlier` entries."""
    true = true_counts(future, paths, at)
    true[:, :1] += earlier[:, None]
    return recorded(future, future.series[at], true, paths.values, rng)


def in_batches(
    task: Callable[[Paths, np.random.SeedSequence], Found],
    future: Counted,
    past: Paths,
    simulations: int,
    seed: np.random.SeedSequence,
    team: Team,
) -> list[Found]:
    """Each draw of the past is used as often as any other, to within one. The batches do not depend on the team."""
    draws = np.resize(np.random.default_rng(seed).permutation(len(past.occupants)), simulations)
    cells = len(future.times) * (past.occupants[0, 0].size + len(future.series))
    size = int(np.clip(BATCH_CELLS / cells, 1, LARGEST_BATCH))
    batches = [draws[first : first + size] for first in range(0, simulations, size)]
    tasks, found = list(zip(batches, seed.spawn(len(batches)), strict=True)), list[Found]()
    for first in range(0, len(tasks), 8):
        team.monitor.show(f"forecasting: {first * size:,} of {simulations:,} simulations", first / len(tasks))
        found += team.map(lambda batch: task(past.select(batch[0]), batch[1]), tasks[first : first + 8])
        if team.halt:
            raise KeyboardInterrupt
    return found
