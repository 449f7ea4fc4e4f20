"""A `cases` study with stages, as the commands see it."""

import os
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from epinfer.arrays import Floats
from epinfer.errors import InputError, faultless, suggestion
from epinfer.findings import Findings
from epinfer.inference.settings import Settings
from epinfer.spec.parameters import Parameters
from epinfer.studies.cases.channel_checks import check_channels
from epinfer.studies.cases.staged import description
from epinfer.studies.cases.staged.checks import check_model, check_observations, idle_warnings
from epinfer.studies.cases.staged.keys import read_keys, table_paths
from epinfer.studies.cases.staged.ranges import check_ranges
from epinfer.studies.cases.staged.reading import read_staged
from epinfer.studies.cases.staged.revisions import observed, revisions
from epinfer.studies.cases.staged.shorthand import as_stages, refuse_initial_cases, refuse_unnotified
from epinfer.studies.cases.staged.stays import check_stays
from epinfer.studies.cases.staged.ties import check_ties, waiting_groups
from epinfer.studies.cases.study import SLIDES, THESIS
from epinfer.studies.request import Request
from epinfer.studies.revisions import note_revisions
from epinfer.studies.study import Earlier, Simulation
from epinfer.tables.table import Table, no_rows

if TYPE_CHECKING:
    from epinfer.inference.estimate import Estimate
    from epinfer.inference.evidence import Evidence
    from epinfer.inference.progress import Monitor
    from epinfer.simulation.course import Course
    from epinfer.simulation.process import Process
    from epinfer.simulation.replacements import Replaced, Replacements


OF_THE_SHORTHAND = (*SLIDES, *THESIS, "mcmc", "smc", "ml")


class Staged:
    def __init__(self, request: Request) -> None:
        file, simulating = request.file, request.simulating
        in_shorthand = not file.stages
        self._keys = read_keys(as_stages(file, None, simulating) if in_shorthand else file)
        self.tables = _read_tables(request)
        totals = self.tables.get("population")
        if "file" not in self.tables and not (simulating and (self._keys.data.population or totals)):
            raise InputError(f'{file.place("data", "file")}: the line list is needed. Add file = "NAME.csv".')
        tables = {"file": no_rows("the population", ["id", *(totals.headers if totals else ())])} | self.tables
        if in_shorthand:
            file = as_stages(file, tables["file"], simulating)
            self._keys = read_keys(file)
        self._read = partial(read_staged, file, self._keys, tables, request.until, simulating)
        self.model = self._of_all_groups = self._read()
        self.file = self.model.file
        if faultless():
            check_model(self.model, self._keys)
            check_ranges(self.model)
            check_channels(self.file, self.model.model)
        if faultless() and not simulating:
            if waiting := waiting_groups(self.model):
                self._read = partial(self._read, waiting)
                self.model = self._read()
            check_stays(self.model)
            check_observations(self.model)
            if faultless():
                check_ties(self.model)
            if in_shorthand:
                refuse_initial_cases(self.model)
                refuse_unnotified(request.file, self.model)

    @property
    def parameters(self) -> Parameters:
        return self.model.model.parameters

    @property
    def methods(self) -> list[str]:
        from epinfer.studies.cases.staged.fitting import methods

        return methods(self.model)

    def latest(self) -> str | None:
        layout = self._of_all_groups.layout
        if not layout.window.is_open:
            return None
        times = [np.array([layout.window.until, layout.window.recorded_until])]
        times.append(self._of_all_groups.changes.removals.last)
        times += [layout.times[key] for seen in layout.entries for key in seen.times.values()]
        for tests, later in zip(layout.tests, layout.later_results, strict=True):
            times += [layout.times[key][later.table_row[later.column == at]] for at, key in enumerate(tests.times)]
        every = np.concatenate(times)
        return layout.window.clock.show(every[np.isfinite(every)].max(), exactly=True)

    def headline(self) -> str:
        return description.headline(self.model)

    def describe(self) -> dict[str, list[tuple[str, str]]]:
        from epinfer.studies.cases.staged.fitting import check_histories

        check_histories(self.model)
        sections = description.describe(self.model, self._keys)
        sections["Model"] += [("warning", warning) for warning in idle_warnings(self.model, self._keys)]
        return sections

    def fit(self, settings: Settings, monitor: "Monitor", earlier: Earlier | None = None) -> "Estimate":
        self._check_method(settings)
        changes = revisions(Staged(earlier.request).model, self.model) if earlier else []
        from epinfer.inference.identification import prior_warnings
        from epinfer.studies.cases.staged.fitting import sample

        estimate = sample(self.model, settings, monitor, earlier.draws if earlier else None)
        estimate.warnings += idle_warnings(self.model, self._keys)
        estimate.warnings += prior_warnings(self.parameters, estimate.draws, list(self.parameters.free))
        estimate.notes += description.replay_notes(self.model)
        note_revisions(estimate, changes)
        return estimate

    def _check_method(self, settings: Settings) -> None:
        method, methods = settings.method, self.methods
        if method not in methods and method in OF_THE_SHORTHAND:
            raise InputError(
                f"--method {method} is for models in the shorthand, with no [stages], groups, tests, stays, spells, "
                "dated contacts or effects by level. "
                "Use --method auto."
            )
        if method not in methods:
            raise InputError(f"--method: {method!r} is not a method for this model. {suggestion(method, methods)}")
        settings.refuse("tolerance", "share", "particles", "moves", "duplicates")

    def check_evidence(self, method: str) -> None:
        from epinfer.studies.cases.staged.evidence import check_evidence

        check_evidence(self.model, method)

    def evidence(self, draws: Mapping[str, Floats], settings: Settings, monitor: "Monitor") -> "Evidence":
        from epinfer.studies.cases.staged.evidence import evidence

        return evidence(self.model, draws, settings, monitor)

    def observed(self) -> dict[str, Any]:
        return observed(self.model)

    def simulate(self, values: Mapping[str, float], rng: np.random.Generator) -> Simulation:
        from epinfer.studies.cases.staged.spread import simulate

        return simulate(self.model, values, rng)

    def findings(
        self, draws: Mapping[str, Floats], kept: Mapping[str, Any] | None, rng: np.random.Generator, monitor: "Monitor"
    ) -> Findings:
        from epinfer.studies.cases.staged.spread import findings_of

        return findings_of(self.model, kept, rng, monitor) if kept else Findings()

    def process(self) -> "Process":
        from epinfer.studies.cases.staged.spread import process_of

        return process_of(self.model)

    def with_rows(self, replacements: "Replacements") -> "Replaced":
        from epinfer.studies.cases.staged.scenario_changes import with_rows

        return with_rows(self.model, self._read, replacements)

    def courses(
        self, process: "Process", kept: Mapping[str, Any], count: int, rng: np.random.Generator
    ) -> "list[Course]":
        from epinfer.studies.cases.staged.spread import courses_of

        return courses_of(self.model, process, kept, count, rng)


def _read_tables(request: Request) -> dict[str, Table]:
    """A simulation writes the tables of entries, so they need not exist yet."""
    file = request.file
    paths = table_paths(file)
    unwritten = {
        key: no_rows(path, [file.nested[key].get("id", "id")])
        for key, path in paths.items()
        if request.simulating and key.startswith("seen.") and path and not os.path.lexists(file.folder / path)
    }
    return replace(request, at_hand={**unwritten, **request.at_hand}).tables(paths)
