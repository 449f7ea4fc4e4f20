"""Outbreaks of counts, simulated forward by the filter's own code."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from epinfer.arrays import Floats
from epinfer.engine.counts.filtering import BATCH, NEVER, Filter
from epinfer.engine.counts.network import Form, Layout
from epinfer.engine.counts.paths import Occupants, Paths
from epinfer.engine.counts.state import ENTRY, ROW, Numbers
from epinfer.errors import InputError
from epinfer.observations.counts import Counted


def simulate(
    counted: Counted,
    values: Mapping[str, Floats],
    rng: np.random.Generator,
    start: Occupants | None = None,
    walks: Mapping[str, Floats] | None = None,
    leap: float = 0.0,
) -> Paths:
    """One outbreak for each set of values, from the initial stages or else from `start`. `walks` has their values at
    that time. It is exact, unless continuous time is cut into steps of the length `leap`."""
    uncounted = tuple(replace(one, value=np.full(len(one.time), np.nan)) for one in counted.series)
    simulator, parts = Filter(replace(counted, series=uncounted), leap=leap), []
    draws = len(next(iter(values.values()))) if values else 1 if start is None else int(start.draw.max()) + 1
    for first in range(0, draws, BATCH):
        own, count = slice(first, first + BATCH), min(BATCH, draws - first)
        rows = None if start is None else slice(*np.searchsorted(start.draw, [first, first + BATCH]))
        occupants = None if start is None else Occupants._make(part[rows] for part in start)
        begin = partial(_begun, simulator, occupants, first, {name: path[own] for name, path in (walks or {}).items()})
        chosen = {name: np.asarray(values[name], np.float64)[own] for name in counted.model.parameters.free}
        oldest = 0.0 if occupants is None else float(occupants.age.max(initial=0))
        found = simulator.run(chosen, count, simulator.effort(1), True, NEVER, rng, oldest, begin)
        if not np.isfinite(found.log_likelihood).all():
            at = int(np.argmin(found.log_likelihood))
            shown = counted.model.parameters.shown(np.array([column[at] for column in chosen.values()]))
            raise InputError(
                f"the model cannot be simulated with {shown or 'these values'}. Check that no rate is negative, that "
                "probabilities lie from 0 to 1, and that initial counts are whole and within the population."
            )
        assert found.paths is not None
        parts.append(found.paths)
    return Paths.joined(parts)


def _begun(
    simulator: Filter,
    start: Occupants | None,
    first: int,
    walks: Mapping[str, Floats],
    layout: Layout,
    numbers: Numbers,
) -> Numbers:
    """`first` is the number of the batch's first draw."""
    model, initial = simulator.counted.model, numbers.initial
    if start is not None:
        draw, rows = start.draw - first, np.zeros(len(start.draw), np.int64)
        for stage, form in enumerate(layout.forms):
            own = start.stage == stage
            age = start.age[own] / (simulator.step if form == Form.AGES else 1)
            rows[own] = layout.rows(stage)[
                start.kind[own], np.minimum(np.round(age), layout.sizes[stage] - 1).astype(int)
            ]
        initial = np.zeros_like(initial)
        np.add.at(initial, (draw, rows), start.people)
        copies = (start.people * (layout.network.law_of[rows] >= 0)).astype(np.int64)
        aged = np.zeros((copies.sum(), 3))
        aged[:, ENTRY], aged[:, ROW] = np.repeat(model.start - start.age, copies), np.repeat(rows, copies)
        aged_starts = np.searchsorted(np.repeat(draw, copies), np.arange(len(initial) + 1))
        numbers = numbers._replace(initial=initial, opening=0 * numbers.opening, aged_starts=aged_starts, aged=aged)
    for row, walk in enumerate(model.transmission.walks):
        initial[:, row] = walks.get(walk.name, 0.0)
    return numbers
