"""What a backtest needs of a study: counts through time, both as they were recorded and as a fit foresees them."""

from collections.abc import Mapping
from importlib import import_module
from typing import Any, NamedTuple, Protocol

import numpy as np

from epinfer.arrays import Floats, Ints
from epinfer.errors import InputError, listing
from epinfer.inference.team import Team
from epinfer.spec.model_file import ModelFile
from epinfer.studies.study import Study
from epinfer.tables.times import Clock

SERIES = {"cases": "epinfer.studies.cases.series:CaseSeries", "counts": "epinfer.studies.counts.series:CountSeries"}
WEEK = 7


class Foreseen(NamedTuple):
    """The counts of one target that a forecast is scored on. Each part is by count, on its last axis."""

    target: str
    ahead: Floats  # when it ends, from the date of the forecast
    lengths: Floats
    observed: Ints
    draws: Ints
    baseline: Ints  # the draws of the simple forecast


class Series(Protocol):
    """Times are as the user writes them. A period runs from after one edge up to the next, as --until divides time."""

    targets: list[str]  # the names of what is counted
    by_row: bool  # whether those are the rows of a table of counts, and not cases that are counted by the week
    clock: Clock
    unit: str  # of time
    first: float  # the time of the first record
    last: float  # the end of observation, or for a finished outbreak the time of the last record
    notes: list[str]  # on what the counts leave out, or for an earlier time on what its forecast knows and assumes

    def __init__(self, study: Study, removal_delay: object = None, whole: Any = None) -> None:
        """A study that ends at an earlier time is given the series of the `whole` of its data. Raise InputError if
        there is nothing to count."""

    def happened(self, period: int) -> dict[str, tuple[Floats, Ints]]:
        """By target, the times and counts to plot: its rows, or else the cases in the period that ends on each day."""

    def foresee(
        self, kept: Mapping[str, Any], ahead: Floats, simulations: int, seed: np.random.SeedSequence, team: Team
    ) -> list[Foreseen]:
        """What `whole` has in the periods whose edges are `ahead` of this study's date, in this study's population,
        and what a fit's particles foresee of it."""


def series_of(file: ModelFile) -> type[Series]:
    if file.study not in SERIES:
        raise InputError(
            f"{file.name} is of a `{file.study}` study, which has no counts through time to forecast. A backtest is "
            f"for the studies {listing(SERIES)}."
        )
    module, _, attribute = SERIES[file.study].partition(":")
    series: type[Series] = getattr(import_module(module), attribute)
    return series
