"""Comparing stored runs by their evidence, and deriving one ward model's priors from another's."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from epinfer.arrays import Floats
from epinfer.errors import InputError, located, suggestion
from epinfer.inference.evidence import Evidence, points_of
from epinfer.inference.progress import Monitor
from epinfer.inference.settings import Settings, stored_settings
from epinfer.inference.team import assembled
from epinfer.inference.weights import evenness
from epinfer.reports.comparison import Comparison
from epinfer.reports.result import Result
from epinfer.spec.batches import Laws
from epinfer.spec.model_file import ModelSource
from epinfer.storage import run_folder
from epinfer.studies import open_stored, open_study
from epinfer.studies.custom.simulator import STUDY
from epinfer.studies.study import Study
from epinfer.studies.ward.study import Ward
from epinfer.tables.reader import DataSource

METHODS = ("evidence", "reversible-jump")
WIDTHS = (0.5, 1.0, 10.0, 100.0)
FEWEST_REWEIGHTED = 50


@dataclass(frozen=True)
class _Rival:
    name: str
    result: Result
    settings: Settings
    monitor: Monitor

    @property
    def model(self) -> Path:
        return Path(self.result.folder or "", "inputs", "model.toml")

    @cached_property
    def study(self) -> Study:
        return open_stored(self.model, self.result.run)

    @property
    def draws(self) -> dict[str, Floats]:
        return run_folder.draws_of(self.result)

    @cached_property
    def evidence(self) -> Evidence:
        """A missing one is computed, and added to the run."""
        run = self.result.run
        if run.get("log_evidence") is not None:
            return Evidence(
                run["log_evidence"], run["log_evidence_se"], run["evidence_method"], run["evidence_trusted"]
            )
        self.monitor.say(f"Computing the evidence of {self.name}.")
        with located(self.name):
            found = self.study.evidence(self.draws, self.settings, self.monitor)
        run_folder.amend(self.result, found.facts)
        return found

    @property
    def days(self) -> pd.DataFrame:
        history = self.result.history
        return pd.DataFrame() if history is None else history.drop_duplicates("time", keep="last").set_index("time")

    def evidence_on(self, times: list[Any]) -> list[Evidence]:
        """On each day: as it was stored, or worked back by SMC's predictive probabilities, or else from a new fit."""
        days, history = self.days, self.result.history
        assert history is not None
        rows, known = history[history["name"] == history["name"].iloc[0]], days.index[-1]
        found = {known: self.evidence}
        for time in (time for time in reversed(times) if time < days.index[-1]):
            later, stored = rows[rows["time"] > time], days.loc[time].get("log_evidence", math.nan)
            between, revised = later[later["time"] <= known], later["note"].str.contains("revised").any()
            if not (revised or math.isnan(stored)):
                found[time] = Evidence(stored, days.loc[time]["log_evidence_se"], "stored")
            elif not revised and between["log_predictive"].notna().all():
                found[time] = found[known].plus(-between["log_predictive"].sum(), math.nan)
            else:
                found[time] = self._refitted(time)
            known = time
        return [found[time] for time in times]

    def _refitted(self, time: Any) -> Evidence:
        self.monitor.say(f"Computing the evidence of {self.name} at {time}.")
        study, settings = (
            open_stored(self.model, self.result.run, time),
            replace(self.settings, method="auto", share=None, particles=None, moves=None, duplicates=None),
        )
        return study.evidence(study.fit(settings, self.monitor).draws, settings, self.monitor)

    def change_if_widened(self, names: list[str], width: float) -> float:
        """In the log evidence, by reweighting the draws. NaN where too few of them carry the weight."""
        log_ratios = np.zeros(next(iter(self.draws.values())).size)
        for name in set(names) & self.study.parameters.free.keys():
            law, values = self.study.parameters.free[name], self.draws[name].ravel()
            with np.errstate(all="ignore"):
                log_ratios += np.nan_to_num(
                    Laws.of(law.widened(width)).log_density(values) - Laws.of(law).log_density(values)
                )[0]
        enough = evenness(log_ratios) >= min(FEWEST_REWEIGHTED, len(log_ratios) / 2)
        return float(np.logaddexp.reduce(log_ratios)) - math.log(len(log_ratios)) if enough else math.nan


def compare_runs(folders: Sequence[Path], method: str, of_the_machine: dict[str, Any], monitor: Monitor) -> Comparison:
    if method not in METHODS:
        raise InputError(f"--method: {method!r} is not a way to compare. {suggestion(method, METHODS)}")
    if len({folder.resolve() for folder in folders}) < max(len(folders), 2):
        raise InputError("name two or more run folders to compare, each once.")
    rivals = []
    for folder in folders:
        result = run_folder.read_result(folder)
        if result.run["method"] == "ml":
            raise InputError(f"{folder} holds a maximum, which has no evidence. Fit it again without --method ml.")
        rivals.append(
            _Rival(str(folder), result, replace(stored_settings(result.run, of_the_machine), evidence="auto"), monitor)
        )
    notes = [f"{rival.name} did not converge." for rival in rivals if not rival.result.converged]
    if method == "evidence" and all(rival.result.run["study"] == STUDY for rival in rivals):
        return _of_simulators(rivals, notes)
    _check_same_data(rivals)
    if method == "reversible-jump":
        table = _by_jumps(rivals, notes)
    else:
        table = _table([rival.name for rival in rivals], [rival.evidence for rival in rivals])
        notes += [f"{rival.name}: {warning}" for rival in rivals for warning in rival.evidence.warnings]
    return Comparison(
        table, _by_day(rivals) if method == "evidence" else None, _sensitivity(rivals, table, notes), notes
    )


def _of_simulators(rivals: list[_Rival], notes: list[str]) -> Comparison:
    """Their functions are not stored, so each must have its evidence already."""
    for rival in rivals:
        if rival.result.run.get("log_evidence") is None:
            raise InputError(f"{rival.name} is of a simulator, and has no evidence. Fit it again with evidence=True.")
    notes += [f"{rival.name}: {warning}" for rival in rivals for warning in rival.evidence.warnings]
    notes.append("A simulator holds its own data, so it was not checked that these are of the same data.")
    return Comparison(_table([rival.name for rival in rivals], [rival.evidence for rival in rivals]), None, None, notes)


def _check_same_data(rivals: list[_Rival]) -> None:
    first = rivals[0]
    for rival in rivals[1:]:
        theirs, ours = ({"study": one.result.run["study"]} | one.study.observed() for one in (first, rival))
        for what in (what for what, value in theirs.items() if repr(ours.get(what)) != repr(value)):
            raise InputError(
                f"{first.name} and {rival.name} are not of the same data: they differ in the {what}. Evidence compares "
                "only models of the same data. Fit them to one table, up to one time."
            )


def _table(names: list[str], found: list[Evidence]) -> pd.DataFrame:
    """With equal prior probabilities. The errors are independent, and carried by the delta method."""
    logs, errors = np.array([(one.log, one.error) for one in found], dtype=np.float64).T
    best, chances = int(np.argmax(np.nan_to_num(logs, nan=-np.inf))), np.exp(logs - np.logaddexp.reduce(logs))
    slopes = chances[:, None] * (np.eye(len(logs)) - chances)
    columns = {
        "log_evidence": logs,
        "log_evidence_se": errors,
        "bayes_factor": np.exp(logs - logs[best]),
        "log_bayes_factor_se": np.hypot(errors, errors[best]) * (np.arange(len(logs)) != best),
        "probability": chances,
        "probability_se": np.sqrt(slopes**2 @ errors**2),
    }
    return pd.DataFrame(columns, index=pd.Index(names, name="model"))


def _by_jumps(rivals: list[_Rival], notes: list[str]) -> pd.DataFrame:
    wards, first = [rival.study for rival in rivals if isinstance(rival.study, Ward)], rivals[0]
    if not wards:
        raise InputError("--method reversible-jump is for `ward` studies. Leave it out.")
    for rival in rivals:
        rival.study.parameters.require_proper(f"{rival.name}: a comparison rests on the priors")
    with assembled(first.settings, first.monitor, resumable=False) as team:
        estimate = wards[0].jump(
            wards, [points_of(rival.study.parameters, rival.draws) for rival in rivals], first.settings, team
        )
    chances, spreads, *_, sizes, _ = np.array(list(estimate.rows.values())).T
    notes += estimate.warnings + [
        f"{rival.name} was never visited, so its probability is only known to be small."
        for rival, chance in zip(rivals, chances, strict=True)
        if not chance
    ]
    errors, best = spreads / np.sqrt(sizes), int(chances.argmax())
    with np.errstate(all="ignore"):
        ratio_errors = (errors / chances + errors[best] / chances[best]) * (np.arange(len(chances)) != best)  # at most
    columns = {"bayes_factor": chances / chances[best], "log_bayes_factor_se": ratio_errors}
    return pd.DataFrame(
        columns | {"probability": chances, "probability_se": errors},
        index=pd.Index([rival.name for rival in rivals], name="model"),
    )


def _by_day(rivals: list[_Rival]) -> pd.DataFrame | None:
    times = [time for time in rivals[0].days.index if all(time in rival.days.index for rival in rivals)]
    if len(times) < 2:
        return None
    names, series = [rival.name for rival in rivals], [rival.evidence_on(times) for rival in rivals]
    found: pd.DataFrame = pd.concat(
        {time: _table(names, day) for time, *day in zip(times, *series, strict=True)}, names=["time"]
    )
    return found.reset_index()


def _sensitivity(rivals: list[_Rival], table: pd.DataFrame, notes: list[str]) -> pd.DataFrame | None:
    """The probabilities if the priors of the parameters that some model lacks were wider or narrower."""
    frees = [rival.study.parameters.free for rival in rivals]
    names = sorted(
        {
            name
            for free in frees
            for name, law in free.items()
            if law.widened(2) != law and not all(name in other for other in frees)
        }
    )
    if not names:
        return None
    with np.errstate(all="ignore"):
        logs = np.log(table["probability"].to_numpy()) + [
            [rival.change_if_widened(names, width) for rival in rivals] for width in WIDTHS
        ]
        chances = np.exp(logs - np.logaddexp.reduce(logs, axis=1, keepdims=True))
    found, best = pd.DataFrame(chances, pd.Index(WIDTHS, name="width"), table.index), table["probability"].idxmax()
    found.attrs["parameters"] = names
    for width, row in found.dropna().iterrows():
        if float(str(width)) > 1 and row.idxmax() != best:
            notes.append(
                f"Lindley's paradox: with those priors {width:g} times as wide, {row.idxmax()} wins instead of {best}. "
                "The answer rests on the priors, so make sure that they say what you believe."
            )
            break
    return found


def match_priors(
    reference: ModelSource, target: ModelSource, data: DataSource, seed: int
) -> tuple[dict[str, str], str]:
    (_, first), (_, second) = open_study(reference, data, None), open_study(target, data, None)
    if not (isinstance(first, Ward) and isinstance(second, Ward)):
        raise InputError("priors can be matched only between two `ward` models.")
    if repr(first.observed()) != repr(second.observed()):
        raise InputError(
            f"{first.file.name} and {second.file.name} are not of the same data. Give both the same tables."
        )
    return first.match(second, seed)
