"""Simulated spread through the same plants, seen at the same surveys."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from epinfer.arrays import Floats
from epinfer.errors import InputError
from epinfer.simulation.futures import Futures, RateError
from epinfer.simulation.starts import beginning, index_cases
from epinfer.studies.surveys.data import Field
from epinfer.studies.surveys.model import FieldModel
from epinfer.studies.surveys.spread import process_of
from epinfer.tables.roles import columns_of, header_of


def infection_times(
    model: FieldModel, values: Mapping[str, float], introduced: float | None, rng: np.random.Generator
) -> Floats:
    """By plant, with infinity for those that escape. Each plot starts from its first survey, or from one plant."""
    field, process = model.field, process_of(model, {})
    first, last = np.full(len(field.surveys), np.inf), np.full(len(field.surveys), -np.inf)
    np.minimum.at(first, field.plot[field.records.plant], field.records.time)
    np.maximum.at(last, field.plot[field.records.plant], field.records.time)
    if introduced is None:
        who = np.flatnonzero(field.windows[1] == first[field.plot])
    else:
        who, first = index_cases(process, np.arange(len(first)), rng), np.full(len(first), introduced)
    course = beginning(values, who, 0, first[field.plot[who]], entered=True)
    try:
        outcome = Futures(process, first, max(last.max(), first.max()), chosen=values).simulate(course, rng)[0]
    except RateError:
        raise InputError(
            "--set: at these values a rate is negative or infinite. Change them, or the formula."
        ) from None
    times = np.full(len(field.plot), np.inf)
    times[outcome.who] = outcome.exposed
    return np.where(times <= np.maximum(first, last)[field.plot], times, np.inf)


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
