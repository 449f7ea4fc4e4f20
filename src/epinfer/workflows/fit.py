"""Running a fit or an update, and storing it."""

import hashlib
import json
import os
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from epinfer.errors import InputError
from epinfer.inference.checkpoint import CHECKPOINT, Checkpoint
from epinfer.inference.cluster import ClusterError
from epinfer.inference.estimate import Estimate
from epinfer.inference.progress import Monitor
from epinfer.inference.settings import Settings, stored_settings
from epinfer.reports.display import printable
from epinfer.reports.result import Result
from epinfer.spec.model_file import ModelFile
from epinfer.storage import run_folder
from epinfer.studies import find_study, open_stored, open_study, read_stored_model
from epinfer.studies.request import Request
from epinfer.studies.study import Earlier, Study
from epinfer.tables.options import TABLE_RULES, has_old_rules
from epinfer.tables.reader import DataSource, distinct
from epinfer.tables.successors import check_same_columns
from epinfer.version import __version__
from epinfer.workflows.forecast import forecast_again
from epinfer.workflows.report import Reporter

OTHERWISE = "another model, table, setting or version of epinfer. Give the command as it was first given."


@dataclass(frozen=True)
class Job:
    file: ModelFile
    study: Study
    settings: Settings
    folder: Path | None
    until: object
    began: float

    @cached_property
    def fingerprint(self) -> str:
        """Of all that decides the result, but for the seed and any earlier run."""
        tables = {key: hashlib.sha256(table.raw).hexdigest() for key, table in self.study.tables.items()}
        model = run_folder.model_text(self.file, tables, None if self.until is None else str(self.until))
        return hashlib.sha256(
            json.dumps([__version__, model, self.settings.lasting | {"seed": 0}]).encode()
        ).hexdigest()

    def fit(self, seeded: bool, overwrite: bool, resume: bool, monitor: Monitor) -> Result:
        """Unless the user `seeded` it, a run that is taken up again keeps its own seed."""
        if self.folder is None:
            return self._run(Checkpoint(facts={"seed": self.settings.seed, "updates": 0, "history": 0}), monitor)
        with run_folder.claimed(self.folder, making=True):
            held = run_folder.held_run(self.folder)

            def is_this(facts: Mapping[str, Any]) -> bool:
                same = facts.get("fingerprint") == self.fingerprint and facts["updates"] == 0
                return same and (facts["seed"] == self.settings.seed or not seeded)

            if held and not (overwrite or resume):
                raise InputError(
                    f"{self.folder} already holds a run. Choose another folder for --out, or add --overwrite"
                    f"{'' if held['converged'] else ' or --resume'}."
                )
            saved = self._saved(is_this, resume, monitor) if resume or not overwrite else None
            if held and resume and not saved:
                if is_this(held) and held["converged"]:
                    return Reporter(run_folder.read_result(self.folder), monitor).report()
                if not (is_this(held) or overwrite):
                    raise InputError(f"--resume: {self.folder} holds a run of {OTHERWISE} Or add --overwrite.")
            seed = held["seed"] if held and resume and is_this(held) else self.settings.seed
            return self._run(saved or self._checkpoint(seed, 0, 0, None), monitor)

    def update(self, past: Result, earlier: Earlier, resume: bool, monitor: Monitor) -> Result:
        """`past` and `earlier` are the run that this one continues, as the folder and as the study see it."""
        updates, forecast = past.run["updates"], past.run.get("forecast") or past.run.get("forecast_due")

        def is_this(facts: Mapping[str, Any]) -> bool:
            return facts.get("fingerprint") == self.fingerprint and facts["updates"] in (
                updates + 1,
                updates if resume else -1,
            )

        saved = self._saved(is_this, resume, monitor)
        if resume and not saved and is_this(past.run) and past.converged:
            return _reported(Reporter(past, monitor), None if past.forecast else forecast, self.settings.workers)
        rows = 0 if past.history is None else len(past.history)
        return self._run(
            saved or self._checkpoint(self.settings.seed, updates + 1, rows, forecast), monitor, past, earlier
        )

    def _checkpoint(self, seed: int, updates: int, history: int, forecast: Any) -> Checkpoint:
        facts = {"fingerprint": self.fingerprint, "seed": seed, "updates": updates, "history": history}
        return Checkpoint(Path(self.folder or "", CHECKPOINT), facts | {"forecast": forecast})

    def _saved(self, is_this: Callable[[Mapping[str, Any]], bool], resume: bool, monitor: Monitor) -> Checkpoint | None:
        """The folder's checkpoint, if it is of this run. Unless the user asked to resume, any other is passed over."""
        if not (path := Path(self.folder or "", CHECKPOINT)).exists():
            return None
        with suppress(*[] if resume else [InputError]):
            if is_this((saved := Checkpoint.read(path)).facts):
                monitor.say(f"Going on from the checkpoint in {self.folder}.")
                return saved
            raise InputError(f"--resume: the checkpoint in {self.folder} is of {OTHERWISE} Or leave out --resume.")
        return None

    def _run(
        self, checkpoint: Checkpoint, monitor: Monitor, past: Result | None = None, earlier: Earlier | None = None
    ) -> Result:
        study, settings = self.study, replace(self.settings, seed=checkpoint.facts["seed"])
        updates = checkpoint.facts["updates"]
        if settings.evidence:
            study.check_evidence(settings.evidence)
            settings.refuse(*["evidence"] * (settings.method == "ml"))
        for table in distinct(study.tables).values():
            for warning in table.warnings:  # now as well, since such data can make a fit very long
                monitor.say(printable(f"Warning: {warning}"))
        estimate = study.fit(
            replace(settings, seed=settings.seed + (updates << 64), checkpoint=checkpoint), monitor, earlier
        )
        if settings.evidence:
            _add_evidence(estimate, study, settings, monitor)
        estimate.notes += [note for table in distinct(study.tables).values() for note in table.notes]
        estimate.warnings[:0] = [warning for table in distinct(study.tables).values() for warning in table.warnings]
        facts = {"version": __version__, "study": self.file.study, "headline": study.headline(), **settings.lasting}
        facts |= {"until": None if self.until is None else str(self.until), "updates": updates, **TABLE_RULES}
        facts |= {"sources": self._sources(bool(past)), "seconds": round(time.perf_counter() - self.began, 3)}
        facts |= {"fingerprint": self.fingerprint} if self.folder else {}
        facts |= {"forecast_due": due} if (due := checkpoint.facts.get("forecast")) else {}
        history = None if past is None or past.history is None else past.history[: checkpoint.facts["history"]]
        result = run_folder.assemble(estimate, facts, self.folder, history)
        kept = estimate.kept and {name: values for name, (_, values) in estimate.kept.items()}
        if self.folder is None:
            return Reporter(result, monitor, (study, kept)).attached()
        run_folder.store(result, self.file, study.tables, estimate.kept, checkpoint)
        # SMC that was stopped is of an earlier day than the study's.
        given = None if "until" in estimate.facts else (study, kept)
        return _reported(Reporter(result, monitor, given), due, settings.workers)

    def _sources(self, updating: bool) -> dict[str, str]:
        """Where the tables were read, unless from the run's own copies."""
        copies = Path(self.folder or "", "inputs").resolve()
        paths = {key: table.path.resolve() for key, table in self.study.tables.items() if table.path}
        return {
            key: _path_from(self.folder, path)
            for key, path in paths.items()
            if not (updating and path.parent == copies)
        }


def _reported(reporter: Reporter, due: Mapping[str, Any] | None, workers: int | None) -> Result:
    """An update makes its run's forecast again, with the settings `due`."""
    forecast = None
    try:
        forecast = forecast_again(reporter, due, workers) if due and reporter.result.converged else None
    except InputError as error:
        reporter.monitor.say(f"The forecast was not made again: {error}")
    return reporter.report(forecast)


def _add_evidence(estimate: Estimate, study: Study, settings: Settings, monitor: Monitor) -> None:
    if not estimate.converged:
        estimate.warnings.append("The evidence was not computed. `epinfer compare` will compute it.")
        return
    try:
        found = study.evidence(estimate.draws, settings, monitor)
    except ClusterError as error:
        estimate.warnings.append(
            f"The evidence was not computed, as {error.reason}. `epinfer compare` will compute it."
        )
        return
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


def continue_run(
    folder: Path, data: DataSource, until: object, of_the_machine: Mapping[str, Any], resume: bool, monitor: Monitor
) -> Result:
    with run_folder.claimed(folder):
        began, past = time.perf_counter(), run_folder.read_result(folder)
        settings = stored_settings(past.run, of_the_machine)
        file = read_stored_model(folder / "inputs" / "model.toml", past.run)
        find_study(file.study)
        paths = {key: Path(os.path.normpath(folder.resolve() / path)) for key, path in past.run["sources"].items()}
        at_hand = {key: path for key, path in paths.items() if os.path.lexists(path)}
        main = "counts." if file.counts else "file"
        if data is None and until is None and not any(key.startswith(main) for key in at_hand):
            raise InputError(
                f"{folder}: the table that this run was made from is not at hand. Name the new one with --data."
            )
        _, study = open_study(file, data, until, at_hand=at_hand)
        for key, table in study.tables.items():
            if key in paths and key not in at_hand and table.path and table.path.parent == file.folder:
                table.note(f"this old copy was read, as {paths[key]} has gone. Name any newer table with --data.")
        if until is None and (until := study.latest()) is not None:
            _, study = open_study(file, study.tables, until, hides_later_rows=False)
        check_same_columns(open_stored(folder / "inputs" / "model.toml", past.run).tables, study.tables)
        request = Request(file, old_rules=has_old_rules(past.run))
        earlier = Earlier(request, run_folder.draws_of(past), run_folder.read_particles(folder))
        return Job(study.file, study, settings, folder, until, began).update(past, earlier, resume, monitor)
