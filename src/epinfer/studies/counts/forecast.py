"""The forecast of a counted outbreak, and its scenarios."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from epinfer.arrays import Floats, Ints
from epinfer.engine.counts.paths import Paths
from epinfer.errors import InputError, gathering, listing
from epinfer.findings import series_label, summary_of
from epinfer.inference.team import Team
from epinfer.model.calendar_table import CalendarTable
from epinfer.observations.counts import Counted, Series
from epinfer.reports.display import about
from epinfer.simulation.forecast import BY_DAY, RISKS, index_of, tables_of_totals
from epinfer.simulation.scenario import BASELINE, Measure, Proposal, check_names, read_proposal
from epinfer.spec.families import Family
from epinfer.spec.model_file import ModelSource
from epinfer.studies.counts.futures import (
    assumed,
    continued,
    go_on,
    in_batches,
    next_rows,
    uncounted,
    walks_as_values,
    with_cut,
    with_given_walks,
)
from epinfer.studies.counts.reading import read_counts
from epinfer.studies.counts.study import Counts
from epinfer.studies.counts.times import Present, in_words, row_times, spacing_of, unit_of
from epinfer.studies.scenario_calendar import replaced_calendar
from epinfer.studies.scenario_tables import ScenarioReader

ROUNDING = 1e-9
MOST_ROWS, MOST_STATED = 100_000, 4
NO_INDIVIDUALS = (
    "this needs individuals, and a `counts` study has only their numbers. Use [transmission] or [calendar]."
)
OWN_LUCK = (
    "The scenarios share their draws from the fit and any random walk, but not the luck of each infection, which "
    "widens the interval of those averted."
)


class Tally(NamedTuple):
    """Each is by simulation and scenario first."""

    by_day: Ints  # as in simulation/forecast.py
    totals: Ints
    rows: Ints  # the rows of each series in turn


class Outlook:
    """So many `days` after the last count, with no new measures and under each scenario."""

    def __init__(self, study: Counts, days: int, scenarios: Sequence[ModelSource], leap: float = 0.0) -> None:
        self.leap = leap
        self.study, self.model, self.past = study, study.model, study.counted
        self.present = Present.of(study.model)
        self.days = self.present.now + np.arange(days + 1.0)
        self.proposals = [read_proposal(one, self.present, at, _check) for at, one in enumerate(scenarios, 1)]
        self.names = [BASELINE, *(proposal.name for proposal in self.proposals)]
        check_names(self.names)
        self.detecting = next((one.name for one in self.past.series if one.entering), None)
        self.series = [replace(one, time=self._row_times(one), value=np.zeros(0)) for one in self.past.series]
        self.shown = [one.time <= self.days[-1] + ROUNDING for one in self.series]
        self.notes: list[str] = []
        self.futures = [self._future(self.past), *map(self._scenario, self.proposals)]

    def _row_times(self, series: Series) -> Floats:
        """At its usual spacing. Those that give the detections go on until they cover the last day."""
        spacing, now = spacing_of(series, self.past.model.start), self.days[0]
        last = series.time[-1] if self._goes_on(series) else now
        rows = (self.days[-1] - last) / spacing
        if rows > MOST_ROWS:
            raise InputError(f"--days: that is over {MOST_ROWS:,} rows of [counts.{series.name}]. Lower it.")
        count = math.ceil(rows - ROUNDING) if series.name == self.detecting else math.floor(rows + ROUNDING)
        times = last + spacing * np.arange(1.0, count + 1)
        whole = now + np.round(times - now)
        return np.asarray(np.where(np.abs(times - whole) < ROUNDING, whole, times))

    def _goes_on(self, series: Series) -> bool:
        """One that has missed a row starts again from now."""
        spacing = spacing_of(series, self.past.model.start)
        return bool(series.time[-1] + spacing > self.days[0] + ROUNDING)

    def _future(self, past: Counted) -> Counted:
        """After the series come the true entries by day, for each that gives detections, and last one for the days."""
        daily = [replace(one, law=None, time=np.union1d(self.days[1:], one.time)) for one in self._detected.values()]
        clock = replace(self.series[0], entering=False, law=None, time=self.days[1:])
        series = [replace(one, value=np.full(len(one.time), np.nan)) for one in (*self.series, *daily, clock)]
        return continued(past, series)

    @cached_property
    def _detected(self) -> dict[int, Series]:
        return {at: one for at, one in enumerate(self.series) if one.name == self.detecting}

    def _scenario(self, proposal: Proposal) -> Counted:
        past = self.past
        for table in proposal.replacements.keys() - {"calendar"}:
            raise InputError(f"{proposal.replacements[table][0].place}: {NO_INDIVIDUALS}")
        if proposal.replacements:
            reader = ScenarioReader(self.model.file, self.present)
            calendar = replaced_calendar(reader, self.model.calendar, proposal.replacements["calendar"])
            past = _with_calendar(self.study, calendar)
            self.notes += reader.notes + proposal.notes
        if measure := proposal.measures.get("transmission"):
            past = with_cut(past, max(measure.begins, self.days[0]), measure.cut)
            if measure.begins >= self.days[-1]:
                self.notes.append(f"The cut of {proposal.name!r} begins after the forecast, so it changes nothing.")
        return with_given_walks(self._future(past))

    @property
    def cells(self) -> int:
        """How many numbers are kept of each simulation."""
        return len(self.names) * (len(self.days) + sum(int(shown.sum()) for shown in self.shown))

    def simulate(self, paths: Paths, simulations: int, seed: int, team: Team) -> Tally:
        found = in_batches(self._tally, self.futures[0], paths, simulations, np.random.SeedSequence([seed, 8]), team)
        return Tally._make(map(np.concatenate, zip(*found, strict=True)))

    def _tally(self, past: Paths, seed: np.random.SeedSequence) -> Tally:
        rng, found = np.random.default_rng(seed), []
        baseline = go_on(self.futures[0], past, self.leap, rng)
        found.append(self._count(self.futures[0], past, baseline, rng))
        past = past._replace(values=past.values | walks_as_values(self.futures[0], baseline))
        for future in self.futures[1:]:
            rng = np.random.default_rng(seed)
            found.append(self._count(future, past, go_on(future, past, self.leap, rng), rng))
        return Tally._make(np.stack(part, axis=1) for part in zip(*found, strict=True))

    def _count(self, future: Counted, past: Paths, paths: Paths, rng: np.random.Generator) -> tuple[Ints, Ints, Ints]:
        """The parts of a Tally, for one scenario."""
        progression = future.model.progression
        earlier = [uncounted(self.past, past, at) * self._goes_on(one) for at, one in enumerate(self.past.series)]
        rows = [next_rows(future, paths, at, own, rng) for at, own in enumerate(earlier)]
        detected = np.zeros((len(paths.counts), len(self.days)))
        for daily, (at, series) in enumerate(self._detected.items(), len(self.series)):
            times = future.series[daily].time
            entries = paths.counts[:, np.searchsorted(paths.times, times), daily]
            entries[:, 0] += earlier[at]
            so_far = np.cumsum(shared_out(series, rows[at], times, entries, rng), axis=1)
            detected[:, 1:] += so_far[:, np.searchsorted(times, self.days[1:])]
        known = sum(np.nansum(self.past.series[at].value) for at in self._detected)
        places = np.searchsorted(paths.times, self.days)
        occupants, infections = paths.occupants[:, places].sum(axis=2), paths.infections[:, places].sum(axis=2)
        by_day = [
            np.diff(detected, axis=1, prepend=0),
            known + detected,
            occupants[..., progression.infectious].sum(axis=2),
            np.diff(infections, axis=1, prepend=0),
            *np.moveaxis(occupants[..., :-1], 2, 0),
            occupants[..., progression.active].sum(axis=2),
        ]
        nobody = np.zeros(len(detected))
        totals = np.column_stack([infections[:, -1] - infections[:, 0], detected[:, -1], nobody, nobody])
        shown = np.hstack([own[:, kept] for own, kept in zip(rows, self.shown, strict=True)])
        return np.rint(np.stack(by_day, axis=1)).astype(np.int64), np.rint(totals).astype(np.int64), shown

    def tables(self, tally: Tally) -> list[pd.DataFrame]:
        """Those of a Forecast. Nobody has a risk of their own."""
        names, stages = np.array(self.names, dtype=object), self.past.model.progression.names[:-1]
        quantities = [*BY_DAY, "new_infections", *(f"n_{name}" for name in stages)]
        times = row_times(self.model, self.days)
        daily, outcomes, over = map(pd.DataFrame, tables_of_totals(names, times, quantities, *tally[:2]))
        kept = list(zip(self.series, self.shown, strict=True))
        times = np.concatenate([row_times(self.model, one.time[shown]) for one, shown in kept])
        labels = [series_label(one.name, one.level) for one, shown in kept for _ in range(shown.sum())]
        if labels:
            rows = index_of(scenario=names, time=times) | {"quantity": labels * len(names)} | summary_of(tally.rows)
            daily = pd.concat([daily, pd.DataFrame(rows)], ignore_index=True)
        return [daily, outcomes, over, pd.DataFrame(columns=["scenario", "id", *RISKS])]

    def settings(self, table: pd.DataFrame) -> dict[str, Any]:
        """Those of a Forecast that come from the study. `table` is the first of `tables`."""
        model, outbreak = self.model, self.past.model
        taken = assumed(model, self.days[-1])
        notes = [f"The forecast starts from the last count, for {in_words(model, self.days[0])}.", *taken, *self.notes]
        notes += [f"Like the fit, it is approximate: time was cut into steps of {self.leap:.3g}."] * bool(self.leap)
        notes += [OWN_LUCK] * bool(self.proposals)
        if self.detecting:
            notes.append(f"The cases detected are those that [counts.{self.detecting}] would record.")
        pairs = zip(self.series, self.shown, strict=True)
        if missed := list(dict.fromkeys(one.name for one, shown in pairs if not shown.any())):
            notes.append(f"The next row of {listing(missed)} comes after the forecast ends. For it, raise --days.")
        stages = outbreak.progression.stages
        return {
            "scenarios": [proposal.written for proposal in self.proposals],
            "unit": unit_of(model),
            "can_end": all(stages[at].period is not None for at in outbreak.progression.infectious),
            "can_detect": self.detecting is not None,
            "same_luck": False,
            "averted": "infection",
            "sentences": self._sentences(table),
            "notes": notes,
            "assumed": taken,
        }

    def _sentences(self, table: pd.DataFrame) -> list[str]:
        """On the first and last rows of each series, unless the series are many."""
        found = []
        for series, shown in zip(self.series, self.shown, strict=True):
            rows = table[
                (table["scenario"] == BASELINE) & (table["quantity"] == series_label(series.name, series.level))
            ]
            times = series.time[shown]
            ends = sorted({0, len(times) - 1}) if len(times) else []
            parts = [f"{about(rows.iloc[at], '')} for {in_words(self.model, times[at])}" for at in ends]
            where = f" in {series.level}" * bool(series.level)
            found += [f"The count of {series.name}{where} should be {', and '.join(parts)}."] * bool(parts)
        return found if len(found) <= MOST_STATED else []


def _with_calendar(study: Counts, calendar: CalendarTable | None) -> Counted:
    """The formulas are bound again, as they may ask for a value that only the new rows have."""
    model, window = study.model, study.model.window
    until = window.clock.show(window.until, exactly=True) if window.is_open else None
    with gathering():
        return read_counts(model.file, model.keys, study.tables, until, False, calendar).counted


def _check(key: str, _: Measure) -> None:
    if key != "transmission":
        raise InputError(NO_INDIVIDUALS)


def shared_out(series: Series, rows: Ints, times: Floats, entries: Floats, rng: np.random.Generator) -> Ints:
    """By draw and time: what each row records, dealt among the true entries up to each of its `times`.

    With an exact or a Binomial count, each entry is taken at most once. That is then the exact law of the days given
    their row, as dealing with replacement is for a Poisson count. A row with no entries is dealt evenly.
    """
    once = series.law is None or series.law.family == Family.BINOMIAL
    dealt, row_of = np.zeros(entries.shape, np.int64), np.searchsorted(series.time, times)
    for row in range(len(series.time)):
        own = np.flatnonzero(row_of == row)
        weights = np.rint(entries[:, own]).astype(np.int64)
        weights[~weights.any(axis=1)] = 1
        left, rest = np.rint(np.maximum(rows[:, row], 0)).astype(np.int64), weights.sum(axis=1)
        distinct = once & (left <= rest) & (rest < 10**9)  # NumPy's limit
        for at, weight in zip(own, weights.T, strict=True):
            taken = rng.binomial(left, weight / np.maximum(rest, 1))
            taken[distinct] = rng.hypergeometric(weight[distinct], (rest - weight)[distinct], left[distinct])
            dealt[:, at] = taken
            left -= taken
            rest -= weight
    return dealt
