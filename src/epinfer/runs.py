"""Running a fit or an update, and storing it."""

import os
import time
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

from epinfer.errors import InputError
from epinfer.inference.estimate import Estimate
from epinfer.inference.progress import Monitor, monitoring
from epinfer.inference.settings import OF_THE_MACHINE, Settings
from epinfer.results import storage
from epinfer.results.result import Result
from epinfer.spec.model_file import ModelFile, read_model_file
from epinfer.studies import find_study, open_study
from epinfer.studies.request import Request
from epinfer.studies.study import Earlier, Study
from epinfer.tables.reader import DataSource, TableSource, by_key
from epinfer.version import __version__


@dataclass(frozen=True)
class Job:
    file: ModelFile
    study: Study
    settings: Settings
    folder: Path | None
    until: object
    began: float

    def run(self, overwrite: bool, quiet: bool, past: Result | None = None, earlier: Earlier | None = None) -> Result:
        """`past` and `earlier` are the run that this one continues, as the folder and as the study see it."""
        study, settings, folder = self.study, self.settings, self.folder
        if folder:
            storage.check_free(folder, overwrite)
        updates = past.run["updates"] + 1 if past else 0
        if settings.evidence:
            study.check_evidence(settings.evidence)
            settings.refuse(*["evidence"] * (settings.method == "ml"))
        with monitoring(quiet) as monitor:
            estimate = study.fit(replace(settings, seed=settings.seed + (updates << 64)), monitor, earlier)
            if settings.evidence:
                _add_evidence(estimate, study, settings, monitor)
        estimate.notes += [note for table in study.tables.values() for note in table.notes]
        facts = {"version": __version__, "study": self.file.study, "headline": study.headline(), **settings.lasting}
        facts |= {"until": None if self.until is None else str(self.until), "updates": updates}
        facts |= {"sources": self._sources(bool(past)), "seconds": round(time.perf_counter() - self.began, 3)}
        result = storage.assemble(estimate, facts, folder, past.history if past else None)
        if folder:
            storage.store(result, folder, self.file, study.tables, estimate.kept, overwrite)
        return result

    def _sources(self, updating: bool) -> dict[str, str]:
        """Where the tables were read, unless from the run's own copies."""
        copies = Path(self.folder or "", "inputs").resolve()
        paths = {key: table.path.resolve() for key, table in self.study.tables.items() if table.path}
        return {
            key: _path_from(self.folder, path)
            for key, path in paths.items()
            if not (updating and path.parent == copies)
        }


def _add_evidence(estimate: Estimate, study: Study, settings: Settings, monitor: Monitor) -> None:
    if not estimate.converged:
        estimate.warnings.append("The evidence was not computed. `epinfer compare` will compute it.")
        return
    found = study.evidence(estimate.draws, settings, monitor)
    estimate.facts, estimate.warnings = estimate.facts | found.facts, estimate.warnings + found.warnings
    estimate.notes.append(f"Log evidence {found.log:.3f} +/- {found.error:.2g}, by {found.method}.")
    for row in estimate.history[-len(estimate.rows) :]:
        row |= {"log_evidence": found.log, "log_evidence_se": found.error}


def _path_from(folder: Path | None, path: Path) -> str:
    """Relative where it can be, so that a project can be moved whole."""
    try:
        return Path(os.path.relpath(path, (folder or Path()).resolve())).as_posix()
    except ValueError:  # another drive
        return str(path)


def stored_settings(run: Mapping[str, Any], of_the_machine: Mapping[str, Any]) -> Settings:
    """A setting that is newer than the run has its default."""
    names = [field.name for field in fields(Settings) if field.name not in OF_THE_MACHINE and field.name in run]
    return Settings(**{name: run[name] for name in names}, **of_the_machine)


def continue_run(
    folder: Path, data: DataSource, until: object, of_the_machine: Mapping[str, Any], quiet: bool
) -> Result:
    began, past = time.perf_counter(), storage.read_result(folder)
    settings, file = stored_settings(past.run, of_the_machine), read_model_file(folder / "inputs" / "model.toml")
    find_study(file.study)
    tables = _tables_at_hand(folder, past) | by_key(data)
    if data is None and "file" not in tables and until is None:
        raise InputError(
            f"{folder}: the table that this run was made from is not at hand. Name the new one with --data."
        )
    _, study = open_study(file, tables, until)
    if until is None and (until := study.latest()) is not None:
        _, study = open_study(file, study.tables, until)
    earlier = Earlier(Request(file), storage.draws_of(past), storage.read_particles(folder))
    return Job(file, study, settings, folder, until, began).run(True, quiet, past, earlier)


def _tables_at_hand(folder: Path, past: Result) -> dict[str, TableSource]:
    """For a table that has gone, the run's own copy serves."""
    paths = {key: Path(os.path.normpath(folder.resolve() / path)) for key, path in past.run["sources"].items()}
    return {key: path for key, path in paths.items() if path.exists()}
