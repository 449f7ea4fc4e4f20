"""What a study has to show beyond its summary, as plain data that the report draws."""

from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np

from epinfer import misfit
from epinfer.arrays import Bools, Floats, Texts
from epinfer.errors import counted
from epinfer.rounding import chance
from epinfer.spec.families import Law

LEVELS = (0.025, 0.25, 0.5, 0.75, 0.975)
QUANTILES = ("q2.5", "q25", "q50", "q75", "q97.5")
CHECKS = ("fit", "fit_2", "fit_3", "fit_4")  # the names of the bands of checks of fit, in turn
EFFECT = "effect-"  # before the name of a walk or an effect, it makes that of its plot
COUNTS = "counts-"  # the same for a section [counts.NAME]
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
    style: Literal["line", "log", "cells", "close"] = "line"  # the axis of one that is `close` need not reach 0
    p_value: float | None = None  # of the test of the observed counts against the simulated ones

    @property
    def outside(self) -> int:
        """How many of the observed counts lie outside the 95% band."""
        assert self.observed is not None
        return int(np.sum((self.observed < self.quantiles[0]) | (self.observed > self.quantiles[-1])))


def quantiles_of(draws: Any) -> Floats:
    """Over the first axis. Counts keep whole values."""
    whole = np.issubdtype(np.asarray(draws).dtype, np.integer)
    return np.asarray(np.quantile(draws, LEVELS, axis=0, method="inverted_cdf" if whole else "linear"), np.float64)


def summary_of(draws: np.ndarray) -> dict[str, Any]:
    """The columns of a table: over the first axis, and flattened over the others."""
    draws = draws.reshape(len(draws), -1)
    return {"mean": draws.mean(axis=0), **dict(zip(QUANTILES, quantiles_of(draws), strict=True))}


def predictive(
    what: str, x: Any, x_label: str, observed: Any, replicates: Any, cells: bool = False, how: str = ""
) -> Band | str:
    """A posterior predictive check of the counts `observed`, against those simulated from the fitted model, or else
    why there can be none."""
    if len(replicates) < misfit.FEWEST_REPLICATES:
        return f"the fitted model gave only {counted(len(replicates), 'simulation')}{how}, too few to judge by"
    quantiles, observed = quantiles_of(replicates), np.asarray(observed, np.float64)
    style: Any = "cells" if cells else "line"
    band = Band("Data against the model", "", np.asarray(x), quantiles, x_label, what, observed, None, style)
    p_value = misfit.p_value(observed, np.asarray(replicates))
    caption = (
        f"The data against {len(replicates):,} simulations from the fitted model{how}. {_outside(band)}. Taking all "
        f"the counts together, {_as_far(p_value)}."
    )
    return band._replace(caption=caption, p_value=p_value)


def _outside(band: Band) -> str:
    if len(band.x) == 1:
        return f"The count lies {'outside' if band.outside else 'inside'} the 95% band"
    verb = "lies" if band.outside < 2 else "lie"
    return f"Of the {len(band.x):,} counts, {band.outside or 'none'} {verb} outside the 95% band"


def _as_far(p_value: float) -> str:
    return f"the chance of a simulation as unusual as the data is {chance(p_value)}"


def series_label(name: str, level: str) -> str:
    """That of the counts of one section and level, among the quantities of a forecast."""
    return f"counts.{name}[{level}]" if level else f"counts.{name}"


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


class StageBox(NamedTuple):
    """One stage, in the diagram of a progression."""

    name: str
    lines: list[str]
    infects: bool
    arrows: dict[str, str]  # the stages that may follow, each with its label


class Occupancy(NamedTuple):
    """Who was in which stage when."""

    times: np.ndarray
    x_label: str  # blank for the data's own clock
    stages: list[str]  # with `susceptible` last
    totals: Floats  # by stage but the last, LEVELS and time
    shares: Floats  # by individual shown, time and stage. They are all 0 outside its stay.
    labels: dict[int, str]  # of some of those individuals, by position
    caption: str  # who they are


@dataclass
class Findings:
    sentences: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    bands: dict[str, Band] = field(default_factory=dict)  # by the names of their plots
    counts: dict[str, dict[str, Band]] = field(default_factory=dict)  # by section and level. A blank count is NaN.
    variation: dict[str, Band] = field(default_factory=dict)  # by the name of each walk and effect
    curve: Curve | None = None
    chart: Chart | None = None
    diagram: list[StageBox] | None = None
    occupancy: Occupancy | None = None
    unit: str = ""  # of the times among the quantities
    tables: dict[str, dict[str, Any]] = field(default_factory=dict)  # each is stored as NAME.csv
    priors: dict[str, Law] = field(default_factory=dict)
    meanings: dict[str, str] = field(default_factory=dict)  # of the parameters that are a whole key of [model]
    open_ended: bool = False  # whether there is a future to forecast
    left_out: dict[str, str] = field(default_factory=dict)  # why the band `fit` or `residuals` is missing

    def add_check(self, check: Band | str, among: int = 1) -> None:
        """Take a check of fit, and warn if it fails at its share of the level, `among` so many. Text is the reason
        why there is none."""
        if isinstance(check, str):
            self.left_out["fit"] = f"The data were not checked against the model, as {check}."
            return
        self.bands[next(name for name in CHECKS if name not in self.bands)] = check
        if check.p_value is not None and check.p_value < misfit.LEVEL / among and check.outside:
            self.warnings.append(
                f"The model does not fit the data ({check.y_label.lower()}). {_outside(check)} of simulations from "
                f"it, and {_as_far(check.p_value)}. Estimates and forecasts may mislead. See where they differ in the "
                f'plot "{check.title}", then check the data or change the model.'
            )
