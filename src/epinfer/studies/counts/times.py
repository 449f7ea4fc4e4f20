"""The times of a counted outbreak, as its results show them."""

from typing import NamedTuple

import numpy as np

from epinfer.arrays import Floats
from epinfer.observations.counts import Series
from epinfer.studies.counts.model import CountsModel
from epinfer.tables.times import Clock


class Present(NamedTuple):
    """That of the last count. It meets the protocol `Timing`."""

    clock: Clock
    now: float
    discrete: bool
    resolution: float

    @classmethod
    def of(cls, model: CountsModel) -> "Present":
        outbreak = model.counted.model
        return cls(model.window.clock, outbreak.end, outbreak.discrete, model.window.resolution)


def unit_of(model: CountsModel) -> str:
    return "day" if model.window.clock.origin or model.counted.model.discrete else "unit of time"


def in_words(model: CountsModel, taken: float) -> str:
    """The time of a row that is taken then, for a sentence."""
    word = "" if model.window.clock.origin else "day " if model.counted.model.discrete else "time "
    return word + model.show(taken)


def row_times(model: CountsModel, taken: Floats) -> np.ndarray:
    """As a table has them, for rows that are taken at these times."""
    return model.window.clock.column(np.round(taken - model.window.resolution, 9))


def spacing_of(series: Series, start: float) -> float:
    """The usual time from one of its rows to the next."""
    gaps = np.diff(series.time) if len(series.time) > 1 else series.time - start
    return float(np.round(np.quantile(gaps, 0.5, method="higher"), 9)) if gaps.any() else 1.0
