"""Simulated spread through the same plants, seen at the same surveys."""

from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import numpy as np

from epinfer.arrays import Floats, Ints
from epinfer.errors import InputError
from epinfer.studies.surveys.data import Field
from epinfer.studies.surveys.model import FieldModel
from epinfer.tables.roles import columns_of, header_of


def infection_times(
    model: FieldModel, values: Mapping[str, float], introduced: float | None, rng: np.random.Generator
) -> Floats:
    """By plant, with infinity for those that escape. Each plot starts from its first survey, or from one plant."""
    field, times = model.field, np.full(len(model.field.plot), np.inf)
    for plot in range(len(field.surveys)):
        plants = np.flatnonzero(field.plot == plot)
        surveys = np.unique(field.records.time[np.isin(field.records.plant, plants)])
        if introduced is None:
            times[plants[field.windows[1][plants] == surveys[0]]] = start = surveys[0]
        else:
            times[rng.choice(plants)] = start = introduced
        edges = np.unique(np.clip(model.edges, start, max(surveys[-1], start)))
        for begin, end in pairwise(edges):
            _spread(model, values, plants, times, begin, end, rng)
    return times


def _spread(
    model: FieldModel,
    values: Mapping[str, float],
    plants: Ints,
    times: Floats,
    time: float,
    end: float,
    rng: np.random.Generator,
) -> None:
    """Gillespie's method, within one epoch."""
    epoch, healthy = model.epoch_after(time), plants[np.isinf(times[plants])]

    def rates(source: int | None) -> Floats:
        found = model.rates(values, epoch, source, healthy)
        if not ((found >= 0) & (found < np.inf)).all():
            raise InputError("--set: at these values a rate is negative or infinite. Change them, or the formula.")
        return found

    pressure = sum(map(rates, plants[np.isfinite(times[plants])]), start=rates(None))
    while (total := pressure.sum()) > 0 and (time := time + rng.standard_exponential() / total) < end:
        chosen = int(rng.choice(len(healthy), p=pressure / total))
        source, healthy = healthy[chosen], np.delete(healthy, chosen)
        times[source], pressure = time, np.delete(pressure, chosen) + rates(source)


def survey_table(field: Field, times: Floats) -> dict[str, Any]:
    """In the layout of the data, with the same inspections missed."""
    records, columns = field.records, dict[str, Any](columns_of(field.whole))
    status = np.where(np.isnan(records.status), "", np.where(times[records.plant] <= records.time, "1", "0"))
    if field.status_columns:
        by_survey = status.reshape(len(times), -1).T
        columns |= {
            header_of(field.whole, name): cells for name, cells in zip(field.status_columns, by_survey, strict=True)
        }
    elif "status" in field.roles:
        columns[header_of(field.whole, field.roles["status"])] = status
    else:
        surveys = np.unique(records.time)
        shown = np.array([*(field.clock.show(time, exactly=True) for time in surveys), ""], dtype=object)
        columns[header_of(field.whole, field.roles["first_positive"])] = shown[np.searchsorted(surveys, times)]
    return columns | {"true_infected": field.clock.column(np.where(np.isfinite(times), times, np.nan))[field.plant_of]}
