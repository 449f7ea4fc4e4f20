"""What a study has to show beyond its summary, as plain data that the report draws."""

from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np

from epinfer.arrays import Bools, Floats, Texts
from epinfer.spec.families import Law

LEVELS = (0.025, 0.25, 0.5, 0.75, 0.975)
QUANTILES = ("q2.5", "q25", "q50", "q75", "q97.5")
REPLICATES = 200  # simulated sets of data, in a check of fit


class Band(NamedTuple):
    """A median with its 50% and 95% bands, along numbers or dates, or for each of some named cells."""

    title: str
    caption: str
    x: np.ndarray
    quantiles: Floats  # by LEVELS and x
    x_label: str
    y_label: str
    observed: Floats | None = None
    level: float | None = None  # of a line to compare with
    style: Literal["line", "log", "cells"] = "line"


def quantiles_of(draws: Any) -> Floats:
    """Over the first axis. Counts keep whole values."""
    whole = np.issubdtype(np.asarray(draws).dtype, np.integer)
    return np.asarray(np.quantile(draws, LEVELS, axis=0, method="inverted_cdf" if whole else "linear"), np.float64)


def predictive(
    what: str, x: Any, x_label: str, observed: Any, replicates: Any, cells: bool = False, how: str = ""
) -> Band:
    """A posterior predictive check of the counts `observed`, against those simulated from the fitted model."""
    quantiles, observed = quantiles_of(replicates), np.asarray(observed, np.float64)
    outside = int(np.sum((observed < quantiles[0]) | (observed > quantiles[-1])))
    caption = (
        f"The data against {len(replicates):,} simulations from the fitted model{how}. Of the {len(observed):,} "
        f"counts, {outside or 'none'} {'lies' if outside < 2 else 'lie'} outside the 95% band."
    )
    style: Any = "cells" if cells else "line"
    return Band("Data against the model", caption, np.asarray(x), quantiles, x_label, what, observed, None, style)


class Curve(NamedTuple):
    """Counts in the bins between `edges`, as posterior means."""

    edges: np.ndarray
    unit: str
    detections: Floats
    surveyed: bool  # if so, the detections fall on a few days, and would dwarf the infections
    found: Floats  # infections of those who have been detected
    occult: Floats


class Chart(NamedTuple):
    """Where the listed individuals are."""

    x: Floats
    y: Floats
    on_globe: bool
    ids: Texts
    detected: Bools


@dataclass
class Findings:
    sentences: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    bands: dict[str, Band] = field(default_factory=dict)  # any of kernel, reproduction, fit and residuals
    curve: Curve | None = None
    chart: Chart | None = None
    tables: dict[str, dict[str, Any]] = field(default_factory=dict)  # the columns of sources, routes and reproduction
    priors: dict[str, Law] = field(default_factory=dict)
    meanings: dict[str, str] = field(default_factory=dict)  # of the parameters that are a whole key of [model]
    open_ended: bool = False  # whether there is a future to forecast
