"""The `cases` study, as the commands see it."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from epinfer.arrays import Floats
from epinfer.errors import InputError, faultless, located, suggestion
from epinfer.findings import Findings
from epinfer.inference.settings import Settings
from epinfer.spec.families import Family
from epinfer.spec.parameters import Parameters
from epinfer.studies.cases import description
from epinfer.studies.cases.channel_checks import check_channels
from epinfer.studies.cases.checks import check_for_fit, check_model, gap_warnings, replay_notes, scant_warnings
from epinfer.studies.cases.keys import DataKeys, ModelKeys, stay_columns
from epinfer.studies.cases.linelist import EVENTS, LineList, read_line_list
from epinfer.studies.cases.model import CaseModel, read_model
from epinfer.studies.cases.revisions import revisions
from epinfer.studies.cases.shorthand import outbreak_of
from epinfer.studies.cases.start import starts
from epinfer.studies.request import Request
from epinfer.studies.revisions import note_revisions, refuse_going_back
from epinfer.studies.study import Earlier, Simulation
from epinfer.tables.table import Table

if TYPE_CHECKING:
    from epinfer.inference.estimate import Estimate
    from epinfer.inference.evidence import Evidence
    from epinfer.inference.progress import Monitor
    from epinfer.simulation.course import Course
    from epinfer.simulation.process import Process
    from epinfer.simulation.replacements import Replaced, Replacements

SLIDES = ["centred", "collapsed", "non-centred", "partially-non-centred"]
THESIS = ["smc-uniform", "smc-hazard"]
NO_ROWS = Table("the population", ("id", "removed"), np.empty((0, 2), object), np.empty(0, np.int64), b"")


class Cases:
    def __init__(self, request: Request) -> None:
        self.file = file = request.file
        data, keys = file.keys(DataKeys, ModelKeys)
        self.tables = request.tables({"file": data.file, "contacts": data.contacts, "calendar": data.calendar})
        if "file" not in self.tables and not (request.simulating and data.population):
            raise InputError(f'{file.place("data", "file")}: the line list is needed. Add file = "NAME.csv".')
        lines = read_line_list(file, data, self.tables.get("file", NO_ROWS), request.until, self.tables.get("calendar"))
        self._read = partial(
            read_model, file, data, keys, edges=self.tables.get("contacts"), anyone_infects=request.simulating
        )
        self.model = self._read(lines)
        stay_columns(file, lines.table)  # for its notes on columns that go unused
        check_model(self.model)
        if faultless():
            check_channels(file, outbreak_of(self.model))
        if not request.simulating:
            check_for_fit(self.model)

    @property
    def parameters(self) -> Parameters:
        return self.model.parameters

    @property
    def methods(self) -> list[str]:
        model = self.model
        samplers = ["auto", "mcmc"] if model.discrete else ["auto", *SLIDES]
        sequential = (
            ["smc", *THESIS * model.discrete] if "infectious_period" in model.periods and not model.walks else []
        )
        return [*samplers, *sequential, *["ml"] * (not self._against_ml())]

    def latest(self) -> str | None:
        lines = self.model.lines
        return (
            None
            if lines.until is None
            else lines.clock.show(np.nanmax([lines.until, *np.ravel(list(lines.recorded.values()))]), exactly=True)
        )

    def headline(self) -> str:
        return description.headline(self.model)

    def describe(self) -> dict[str, list[tuple[str, str]]]:
        next(starts(self.model, np.random.default_rng(0)))
        return description.describe(self.model)

    def fit(self, settings: Settings, monitor: "Monitor", earlier: Earlier | None = None) -> "Estimate":
        self._check_method(settings)
        old = Cases(earlier.request).model if earlier else None
        changes = self._revisions(old) if old else []
        next(starts(self.model, np.random.default_rng(0)))  # refuse impossible data before compiling anything
        from epinfer.inference.identification import prior_warnings
        from epinfer.studies.cases.mcmc import fitting

        if settings.method == "ml":
            estimate = fitting.maximum_likelihood(self.model, settings, monitor)
        elif settings.method.startswith("smc"):
            kept = (earlier and earlier.kept) or {}
            estimate = self._follow(settings, monitor, old, kept if "ancestor" in kept and not changes else None)
        else:
            estimate = fitting.sample(self.model, settings, monitor, earlier.draws if earlier else None)
        if settings.method != "ml" and self.parameters.free:
            weak = prior_warnings(self.parameters, estimate.draws, list(self.parameters.free))
            estimate.warnings += scant_warnings(self.model) or weak
        estimate.warnings += gap_warnings(self.model)
        estimate.notes += replay_notes(self.model)
        note_revisions(estimate, changes)
        return estimate

    def _check_method(self, settings: Settings) -> None:
        method = settings.method
        if method == "ml" and (reason := self._against_ml()):
            raise InputError(f"--method ml needs a likelihood with no unknown times, but {reason}. Use --method auto.")
        if method in ("smc", *THESIS) and self.model.walks:
            raise InputError(
                f"--method {method} cannot follow the random walk [effects.{self.model.walks[0].name}]. "
                "Use --method auto, with which `epinfer update` works too."
            )
        if method not in self.methods:
            raise InputError(f"--method: {method!r} is not a method for this model. {suggestion(method, self.methods)}")
        settings.refuse("tolerance")
        settings.refuse(*["share"] if method.startswith(("smc", "ml")) else [])
        settings.refuse(
            *[] if method.startswith("smc") else ["particles"], *[] if method in THESIS else ["moves", "duplicates"]
        )

    def _until(self, time: float | None, lines: LineList | None = None) -> CaseModel:
        return self._read(replace(lines or self.model.lines, until=time))

    def _as_of(self, time: float) -> CaseModel:
        """For SMC, to which an onset becomes known when its case is detected."""
        lines = self.model.lines
        onsets = np.where(lines.recorded[lines.detection] <= time, lines.recorded["infectious"], np.nan)
        onsets = np.where(lines.recorded["infectious"] <= lines.start, lines.recorded["infectious"], onsets)
        return self._until(time, replace(lines, recorded=lines.recorded | {"infectious": onsets}))

    def _end_of(self, old: CaseModel) -> float:
        """When an earlier run's data end, on this one's clock."""
        with located("the new data"):
            return self.model.lines.clock.read(old.lines.clock.show(old.lines.end, exactly=True))

    def _revisions(self, old: CaseModel) -> list[str]:
        lines, end = self.model.lines, self._end_of(old)
        if lines.until is not None and lines.until < end:
            refuse_going_back(lines.clock.show(end))
        return revisions(old, self._until(None if old.lines.until is None else end))

    def _follow(
        self, settings: Settings, monitor: "Monitor", old: CaseModel | None, kept: Mapping[str, Any] | None
    ) -> "Estimate":
        from epinfer.studies.cases.sequential.following import follow

        if old is None:
            return follow(self.model, self._as_of, settings, monitor)
        if old.lines.until is None:
            return follow(self.model, self._as_of, settings, monitor, self.model)
        before = self._until(self._end_of(old))
        if kept and old.lines.clock.origin == before.lines.clock.origin:
            return follow(self.model, self._as_of, settings, monitor, before, kept)
        usable = not np.isnan(before.lines.detected).all() and before.lines.end < self.model.lines.end
        return follow(
            self.model, self._as_of, settings, monitor, self._as_of(before.lines.end) if usable else self.model
        )

    def check_evidence(self, method: str) -> None:
        from epinfer.inference.evidence import check_evidence
        from epinfer.studies.cases.steps import standard_form

        check_evidence(self.parameters, method, is_exact=not self._against_ml())
        for walk in self.model.walks:
            standard_form(walk)

    def evidence(self, draws: Mapping[str, Floats], settings: Settings, monitor: "Monitor") -> "Evidence":
        from epinfer.inference.team import assembled
        from epinfer.studies.cases.evidence import evidence

        self.check_evidence(settings.evidence or "auto")
        with assembled(settings, monitor, resumable=False) as team:
            return evidence(self.model, self._as_of, draws, not self._against_ml(), settings, team)

    def observed(self) -> dict[str, Any]:
        model, lines = self.model, self.model.lines
        times = np.column_stack([lines.seen(event) for event in EVENTS])
        seen = np.flatnonzero(~np.isnan(times).all(axis=1))
        return {
            "size of the population": lines.size,
            "times": sorted((lines.ids[row], repr(times[row].tolist())) for row in seen),
            "end of observation": lines.until,
            "kind of time, as probabilities do not compare with densities": model.discrete,
            "start, as without a background the first detection is not explained": lines.start,
            "index case that is given": None if lines.index_case is None else lines.ids[lines.index_case],
            "removals, which only an `infectious_period` explains": "infectious_period" in model.periods,
        }

    def simulate(self, values: Mapping[str, float], rng: np.random.Generator) -> Simulation:
        from epinfer.studies.cases.simulation import simulate

        return simulate(self.model, values, rng)

    def findings(
        self, draws: Mapping[str, Floats], kept: Mapping[str, Any] | None, rng: np.random.Generator, monitor: "Monitor"
    ) -> Findings:
        from epinfer.studies.cases.spread import findings_of

        return findings_of(self.model, kept, rng, monitor) if kept else Findings()

    def process(self) -> "Process":
        from epinfer.studies.cases.spread import process_of

        return process_of(self.model)

    def with_rows(self, replacements: "Replacements") -> "Replaced":
        from epinfer.studies.cases.spread import with_rows

        return with_rows(self.model, self._read, replacements)

    def courses(
        self, process: "Process", kept: Mapping[str, Any], count: int, rng: np.random.Generator
    ) -> "list[Course]":
        from epinfer.studies.cases.spread import courses_of

        return courses_of(self.model, process, kept, count, rng)

    def _against_ml(self) -> str | None:
        model, roster = self.model, self.model.roster
        cases = slice(roster.first_case, roster.known)
        constant = [law.family == Family.FIXED and not law.parameters for law in (model.latent, model.period)]
        if model.walks:
            return f"the steps of the random walk `{model.walks[0].name}` are unknown too"
        if not constant[0]:
            return "with a latent period the times of exposure are unknown"
        if len(model.hideouts) or not roster.closed[cases].all():
            return "there may be undetected infections (without `infectious_period`, every onset counts as seen)"
        if np.isnan(roster.onset[cases]).any() and not constant[1]:
            return "some cases have no `infectious` time"
        if whole := [name for name, law in self.parameters.free.items() if law.whole]:
            return f"`{whole[0]}` is a whole number, which it cannot search over"
        return None if self.parameters.free else "this model has nothing to estimate"
