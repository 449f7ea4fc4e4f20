"""What a backtest of `counts` scores: each row that was counted."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from epinfer.arrays import Floats, Ints
from epinfer.engine.counts.paths import Paths
from epinfer.inference.scores import same_as_last
from epinfer.inference.team import Team
from epinfer.observations.counts import Series
from epinfer.studies.counts.futures import (
    assumed,
    continued,
    go_on,
    in_batches,
    leap_of,
    next_rows,
    refuse_delay,
    uncounted,
)
from epinfer.studies.counts.particles import paths_of
from epinfer.studies.counts.study import Counts
from epinfer.studies.counts.times import spacing_of, unit_of
from epinfer.studies.series import Foreseen
from epinfer.studies.study import Study

ROUNDING = 1e-9


class CountSeries:
    """It meets the protocol in `studies/series.py`."""

    by_row = True

    def __init__(self, study: Study, removal_delay: object = None, whole: "CountSeries | None" = None) -> None:
        assert isinstance(study, Counts)
        refuse_delay(removal_delay)
        self._counted, self._whole, window = study.counted, whole or self, study.model.window
        self._series = {_target(one): one for one in study.counted.series}
        self._resolution, self.clock, self.unit = window.resolution, window.clock, unit_of(study.model)
        self.targets = list(self._series)
        self.first = window.start
        self.last = window.until if whole else study.counted.model.end - window.resolution
        self.notes = assumed(study.model, np.inf) if whole else []

    def happened(self, period: int) -> dict[str, tuple[Floats, Ints]]:
        found = {}
        for target, series in self._series.items():
            if (seen := ~np.isnan(series.value)).any():
                found[target] = series.time[seen] - self._resolution, _whole_if_it_is(series.value[seen])
        return found

    def foresee(
        self, kept: Mapping[str, Any], ahead: Floats, simulations: int, seed: np.random.SeedSequence, team: Team
    ) -> list[Foreseen]:
        """A series is scored once it has a count, without which there is no baseline."""
        past, date = self._counted, self.last + self._resolution
        coming, places = [], []
        for at, (target, known) in enumerate(self._series.items()):
            series = self._whole._series[target]
            own = (series.time > past.model.end) & (series.time <= date + ahead[-1] + ROUNDING)
            if np.isfinite(known.value).any() and np.isfinite(series.value[own & (series.time > date)]).any():
                coming.append(replace(known, time=series.time[own], value=series.value[own]))
                places.append(at)
        if not coming:
            return []
        future = continued(past, coming)

        def record(draws: Paths, own_seed: np.random.SeedSequence) -> list[Ints]:
            rng = np.random.default_rng(own_seed)
            paths = go_on(future, draws, leap_of(kept), rng)
            return [next_rows(future, paths, at, uncounted(past, draws, old), rng) for at, old in enumerate(places)]

        batches = in_batches(record, future, paths_of(past, kept), simulations, seed, team)
        return [
            self._foreseen(past.series[at], series, np.concatenate(draws), date)
            for at, series, draws in zip(places, coming, zip(*batches, strict=True), strict=True)
        ]

    def _foreseen(self, known: Series, coming: Series, draws: Ints, date: float) -> Foreseen:
        """For the baseline, entries are scaled to the usual length of a row."""
        start, counted = self._counted.model.start, ~np.isnan(known.value)
        lengths = np.diff(np.concatenate([[start], known.time, coming.time]))
        shares = lengths / spacing_of(known, start) if known.entering else np.ones(len(lengths))
        before, after = np.split(shares, [len(known.time)])
        past = known.value[counted] / np.where(before[counted] > 0, before[counted], 1)
        scored = ~np.isnan(coming.value) & (coming.time > date)
        return Foreseen(
            _target(known),
            coming.time[scored] - date,
            lengths[len(known.time) :][scored],
            _whole_if_it_is(coming.value[scored]),
            draws[:, scored],
            same_as_last(np.rint(past).astype(np.int64), after, known.entering)[:, scored],
        )


def _target(series: Series) -> str:
    return f"{series.name}[{series.level}]" if series.level else series.name


def _whole_if_it_is(values: Floats) -> Any:
    return values if (values % 1).any() else values.astype(np.int64)
