"""Replaying an outbreak: at each date a fit to what was known by then, a forecast, and its scores."""

import hashlib
import json
import numbers
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from epinfer.arrays import Floats
from epinfer.errors import InputError, counted, located
from epinfer.findings import LEVELS, QUANTILES
from epinfer.inference.cluster import ClusterError
from epinfer.inference.estimate import COLUMNS, Estimate
from epinfer.inference.interruption import INTERRUPTED
from epinfer.inference.progress import Monitor
from epinfer.inference.scores import HUB_LEVELS, hub_quantiles, weighted_interval_score
from epinfer.inference.settings import Settings
from epinfer.inference.team import assembled
from epinfer.reports.backtest import Backtest, wording_of
from epinfer.reports.display import printable
from epinfer.spec.model_file import ModelFile
from epinfer.storage.run_folder import model_text
from epinfer.studies import open_study
from epinfer.studies.request import Request
from epinfer.studies.series import WEEK, Foreseen, Series, series_of
from epinfer.studies.study import Earlier, Study
from epinfer.tables.reader import DataSource, distinct
from epinfer.version import __version__
from epinfer.workflows.fit import OTHERWISE
from epinfer.workflows.forecast import MOST_DAYS, check_sizes

MOST_DATES = 1000
CHECKPOINT = "checkpoint.json"
Row = dict[Any, Any]


@dataclass(frozen=True)
class Plan:
    """`epinfer.backtest` describes each."""

    start: object
    every: int
    days: int
    simulations: int
    removal_delay: object

    def __post_init__(self) -> None:
        check_sizes(self.days, self.simulations, 0)
        if not (isinstance(self.every, numbers.Integral) and 1 <= self.every <= MOST_DAYS):
            raise InputError(f"--every is {self.every!r}. It must be a whole number from 1 to {MOST_DAYS:,}.")

    @property
    def period(self) -> int:
        """The length of the periods that are counted, but for a shorter one at the end."""
        return int(min(WEEK, self.days))

    @property
    def ahead(self) -> Floats:
        """The edges of those periods, from the date of a forecast."""
        return np.append(np.arange(0.0, self.days, self.period), self.days)

    def dates(self, whole: Series) -> Floats:
        """All from which the data cover at least one period."""
        show = whole.clock.show
        with located("--from"):
            first = whole.clock.read(self.start)
        if (count := int((whole.last - self.period - first) // self.every) + 1) < 1:
            raise InputError(
                f"--from: the data end at {show(whole.last)}, so they do not cover the first period of a forecast "
                f"from {show(first)}. Start by {show(whole.last - self.period)}."
            )
        if count > MOST_DATES:
            raise InputError(
                f"--every gives {count:,} dates, and the most is {MOST_DATES:,}. Raise it, or move --from later."
            )
        return first + self.every * np.arange(count, dtype=np.float64)


class Round(NamedTuple):
    """The rows that one date adds to the tables of a Backtest. Their times are numbers on the data's clock."""

    fit: Row
    scores: list[Row]
    quantiles: list[Row]
    notes: list[str]


class Replay:
    def __init__(self, file: ModelFile, data: DataSource, until: object, plan: Plan, settings: Settings) -> None:
        self.file, self.plan, self.settings = file, plan, settings
        self.name = Path(file.name).stem if file.name.lower().endswith(".toml") else "model"
        self.series = series_of(file)
        self.study = open_study(file, data, until)[1]
        self.whole = self.series(self.study, plan.removal_delay)
        self.dates = plan.dates(self.whole)
        self.warnings = [warning for table in distinct(self.study.tables).values() for warning in table.warnings]
        self.rounds: list[Round] = []
        self.earlier: Earlier | None = None

    @cached_property
    def fingerprint(self) -> str:
        """Of all that decides the result, but for the seed."""
        tables = {key: hashlib.sha256(table.raw).hexdigest() for key, table in self.study.tables.items()}
        plan = [self.dates.tolist(), self.whole.last, self.plan.days, self.plan.simulations, self.plan.removal_delay]
        facts = [__version__, self.name, model_text(self.file, tables, None), plan, self.settings.lasting | {"seed": 0}]
        return hashlib.sha256(json.dumps(facts, default=str).encode()).hexdigest()

    def checkpoint(self) -> bytes:
        return json.dumps({"fingerprint": self.fingerprint, "seed": self.settings.seed, "rounds": self.rounds}).encode()

    def resume(self, path: Path, seeded: bool) -> None:
        """Take up the dates in a checkpoint. Unless the user `seeded` the backtest, it keeps its own seed."""
        try:
            saved = json.loads(path.read_bytes())
            rounds, seed, fingerprint = [Round(*one) for one in saved["rounds"]], saved["seed"], saved["fingerprint"]
        except (OSError, ValueError, KeyError, TypeError):
            raise InputError(f"--resume: {path} cannot be read. Start again, with --overwrite in its place.") from None
        if fingerprint != self.fingerprint or (seeded and seed != self.settings.seed):
            raise InputError(f"--resume: {path.parent} holds a backtest of {OTHERWISE} Or use --overwrite instead.")
        self.rounds, self.settings = rounds, replace(self.settings, seed=seed)

    def run(self, store: Callable[[Backtest], None], monitor: Monitor) -> Backtest:
        """Do each date that has no fit that converged. `store` is given all that there is so far, after each."""
        for warning in self.warnings:
            monitor.say(printable(f"Warning: {warning}"))
        for at, date in enumerate(self.dates):
            if at < len(self.rounds) and self.rounds[at].fit["converged"]:
                continue
            shown = self.whole.clock.show(date)
            monitor.say(f"Forecast {at + 1} of {len(self.dates)}: from the data up to {shown}.")
            try:
                self.rounds[at : at + 1] = [self._round(at, date, monitor)]
                if self._has_scores and at + 1 < len(self.dates):
                    store(self._result())
            except (KeyboardInterrupt, ClusterError) as error:
                if not self._has_scores:
                    raise
                self.warnings += [str(error)] * isinstance(error, ClusterError)
                break
            except InputError as error:
                kept = f"\nThe backtest stopped at {shown}, after {counted(at, 'forecast')}." * bool(at)
                raise InputError(f"{error}{kept}") from None
        if not self._has_scores and all(one.fit["converged"] for one in self.rounds):
            raise InputError("no forecast had a count to be scored on. Raise --days, or move --from.")
        if not self._has_scores:
            raise InputError("--max-time stopped every fit before it had draws to forecast from. Allow more time.")
        store(result := self._result())
        return result

    @property
    def _has_scores(self) -> bool:
        return any(one.scores for one in self.rounds)

    def _known(self, at: int, until: str) -> Study:
        try:
            return open_study(self.file, self.study.tables, until)[1]
        except InputError as error:
            advice = " The data as a whole can be fitted, so try another --from." * (at == 0)
            raise InputError(
                f"with the data up to {until}: {str(error).replace('--until', '--from')}{advice}"
            ) from None

    def _round(self, at: int, date: float, monitor: Monitor) -> Round:
        began, plan = time.perf_counter(), self.plan
        until = self.whole.clock.show(date, exactly=True)
        study = self._known(at, until)
        known = self.series(study, plan.removal_delay, self.whole)
        estimate = study.fit(replace(self.settings, seed=self.settings.seed + (at << 64)), monitor, self.earlier)
        if not estimate.converged and any(INTERRUPTED in warning for warning in estimate.warnings):
            raise KeyboardInterrupt
        kept = estimate.kept and {name: values for name, (_, values) in estimate.kept.items()}
        request = Request(self.file, self.study.tables, until)
        self.earlier = Earlier(request, estimate.draws, kept) if estimate.converged else None
        fit = {"reference_date": float(date), **_diagnosis(estimate, time.perf_counter() - began)}
        if not kept or "until" in estimate.facts:  # SMC that was stopped is of an earlier day
            return Round(fit, [], [], known.notes)
        seed = np.random.SeedSequence([self.settings.seed, at, 8])
        monitor.show("forecasting", None)
        with (
            located(f"the forecast from {until}"),
            assembled(Settings(0, workers=self.settings.workers), monitor) as team,
        ):
            foreseen = known.foresee(kept, plan.ahead, plan.simulations, seed, team)
        if not foreseen:
            return Round(fit, [], [], known.notes)
        tables = [self._tables(date, one, estimate.converged) for one in foreseen]
        scores, quantiles = (pd.concat(parts).to_dict("records") for parts in zip(*tables, strict=True))
        return Round(fit, scores, quantiles, known.notes)

    def _tables(self, date: float, foreseen: Foreseen, converged: bool) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The scores and the quantiles of one target, from one date."""
        draws, observed, lengths = foreseen.draws, foreseen.observed, np.round(foreseen.lengths, 9)
        ours, baseline = hub_quantiles(draws), hub_quantiles(foreseen.baseline)
        bands = dict(zip(QUANTILES, ours[np.searchsorted(HUB_LEVELS, LEVELS)], strict=True))
        task = pd.DataFrame(
            {
                "reference_date": date,
                "target": foreseen.target,
                "horizon": np.searchsorted(self.plan.ahead, foreseen.ahead - 1e-9),
                "target_end_date": date + foreseen.ahead,
            }
        )
        scores = task.assign(
            days=lengths if (lengths % 1).any() else lengths.astype(np.int64),
            observed=observed,
            **bands,
            in_50=(bands["q25"] <= observed) & (observed <= bands["q75"]),
            in_95=(bands["q2.5"] <= observed) & (observed <= bands["q97.5"]),
            p_below=np.mean(draws < observed, axis=0),
            p_above=np.mean(draws > observed, axis=0),
            wis=weighted_interval_score(ours, observed),
            baseline=baseline[len(HUB_LEVELS) // 2],
            baseline_wis=weighted_interval_score(baseline, observed),
            converged=converged,
        )
        rows = task.assign(observed=observed).loc[task.index.repeat(len(HUB_LEVELS))]
        rows["quantile_level"] = np.tile(HUB_LEVELS, len(task))
        quantiles = [
            rows.assign(predicted=values.T.ravel(), model=name)
            for name, values in ((self.name, ours), (wording_of(self.whole.by_row).model, baseline))
        ]
        return scores, pd.concat(quantiles)[["model", *rows.columns, "predicted"]]

    def _result(self) -> Backtest:
        fits = self._table([one.fit for one in self.rounds])
        scores = self._table([row for one in self.rounds for row in one.scores])
        quantiles = self._table([row for one in self.rounds for row in one.quantiles])
        warnings = self._shortfalls() + self.warnings
        return Backtest(scores, quantiles, fits, self._facts(), warnings, self._happened())

    def _table(self, rows: list[Row]) -> pd.DataFrame:
        """With its times in the user's terms."""
        table = pd.DataFrame(rows)
        for name in table.columns.intersection(["reference_date", "target_end_date"]):
            table[name] = self.whole.clock.column(table[name].to_numpy())
        return table

    def _happened(self) -> "dict[str, pd.Series[int]]":
        return {
            target: pd.Series(counts, self.whole.clock.column(times), name=target)
            for target, (times, counts) in self.whole.happened(self.plan.period).items()
        }

    def _shortfalls(self) -> list[str]:
        shown = [self.whole.clock.show(date) for date in self.dates]
        warnings = []
        if (done := len(self.rounds)) < len(self.dates):
            warnings.append(f"This holds only {done} of the {len(self.dates)} dates. Add --resume for the rest.")
        by_date = list(zip(shown, self.rounds, strict=False))
        if rough := [date for date, one in by_date if one.scores and not one.fit["converged"]]:
            warnings.append(
                f"{counted(len(rough), 'fit')} did not converge: to the data up to {', '.join(rough)}. The scores "
                "include those forecasts, which may not be what the model implies. --resume fits them again."
            )
        if blank := [date for date, one in by_date if not one.scores and one.fit["converged"]]:
            warnings.append(f"No count falls within the forecast from {', '.join(blank)}, so it has no score.")
        if missing := [date for date, one in by_date if not one.scores and not one.fit["converged"]]:
            warnings.append(
                f"There is no forecast from {', '.join(missing)}, as the fit was stopped before it had draws to "
                "forecast from."
            )
        return warnings

    def _first_notes(self) -> list[str]:
        """Those of the other dates would say much the same."""
        for date, one in zip(self.dates, self.rounds, strict=False):
            if one.notes:
                return [f"On the forecast from {self.whole.clock.show(date)}: {' '.join(one.notes)}"]
        return []

    def _facts(self) -> Mapping[str, Any]:
        plan, tables = self.plan, {key: table.name for key, table in self.study.tables.items()}
        return {
            "version": __version__,
            "model": self.name,
            "model_text": model_text(self.file, tables, None),
            "headline": self.study.headline(),
            "dates": len(self.dates),
            "every": int(plan.every),
            "days": int(plan.days),
            "period": plan.period,
            "by_row": self.whole.by_row,
            "unit": self.whole.unit,
            "simulations": int(plan.simulations),
            **{key: getattr(self.settings, key) for key in ("seed", "method", "min_ess", "max_time")},
            "notes": self.whole.notes + self._first_notes(),
        }


def _diagnosis(estimate: Estimate, seconds: float) -> dict[str, Any]:
    summary = pd.DataFrame(estimate.rows.values(), columns=COLUMNS)
    varying = summary[summary["sd"] > 0]
    return {
        "converged": bool(estimate.converged),
        "ess": float(varying["ess"].min()),
        "r_hat": float(varying["r_hat"].max()),
        "seconds": round(seconds, 3),
        "warnings": " ".join(estimate.warnings),
    }
