"""What is worked out from a run once it is made: its findings and its report."""

import hashlib
import shlex
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from epinfer.errors import InputError, briefly, listing
from epinfer.findings import Findings
from epinfer.inference.progress import Monitor, Silent
from epinfer.inference.settings import OF_THE_MACHINE, Settings, stored_settings
from epinfer.reports.forecast import Forecast
from epinfer.reports.page import page, pictures_of
from epinfer.reports.result import Result
from epinfer.reports.risks import geojson
from epinfer.spec.distributions import read_prior
from epinfer.spec.model_file import read_model_file
from epinfer.spec.parameters import Parameters
from epinfer.storage import run_folder
from epinfer.studies import open_stored
from epinfer.studies.custom.simulator import STUDY
from epinfer.studies.study import Study


@dataclass(frozen=True)
class Reporter:
    """A run with its study and particles. Those that are not given are read from its folder when they are needed."""

    result: Result
    monitor: Monitor = field(default_factory=Silent)
    given: tuple[Study, Mapping[str, Any] | None] | None = None

    @property
    def inputs(self) -> Path:
        return Path(self.result.folder or "", "inputs")

    @cached_property
    def fitted(self) -> tuple[Study, Mapping[str, Any] | None]:
        if self.given:
            return self.given
        run, folder = self.result.run, self.inputs.parent
        if any(run_folder.read_run(folder).get(key) != run.get(key) for key in ("seed", "updates", "fingerprint")):
            raise InputError(f"{folder} has changed since it was opened. Load it again.")
        study, kept = open_stored(self.inputs / "model.toml", run), run_folder.read_particles(folder)
        if kept is None and run["converged"] and study.process() is not None:
            self.monitor.say("This run holds no draws of the unseen times, so they are drawn again.")
            again = study.fit(Settings(run["seed"], "ml" if "maximum" in run else "auto"), self.monitor).kept
            kept = {name: values for name, (_, values) in (again or {}).items()}
        return study, kept

    @property
    def _can_simulate(self) -> bool:
        """A simulator's function is not stored."""
        return self.result.run["study"] != STUDY or bool(self.given)

    def findings(self) -> Findings:
        if not self._can_simulate:
            priors = read_model_file(self.inputs / "model.toml").priors
            free = Parameters({name: read_prior(text) for name, text in priors.items()}, {}).free
            reason = "The plot of the data against the model cannot be made again, as the simulator is not stored."
            return Findings(priors=free, left_out={"fit": reason})
        study, kept = self.fitted
        findings = self._of_the_study(study, kept)
        if not self.result.converged:
            findings.warnings = [
                f"{text} The cause may be that the run did not converge." for text in findings.warnings
            ]
        meanings = {text: key.replace("_", " ") for key, text in study.file.model.items() if isinstance(text, str)}
        return replace(findings, priors=study.parameters.free, meanings=meanings)

    def _of_the_study(self, study: Study, kept: Mapping[str, Any] | None) -> Findings:
        draws, rng = run_folder.draws_of(self.result), np.random.default_rng([self.result.run["seed"], 7])
        if broken := [name for name in study.parameters.free if not np.isfinite(draws[name]).all()]:
            reason = f"some draws of {listing(broken)} are not finite"
        elif kept is None and study.process() is not None:
            reason = "the run was stopped before it had draws of the unseen times"
        else:
            try:
                with np.errstate(all="ignore"):
                    return study.findings(draws, kept, rng, self.monitor)
            except Exception as error:  # whatever the draws hold, the estimates can still be shown
                reason = f"it could not be simulated from these draws ({briefly(error)})"
        findings = Findings()
        findings.add_check(reason)
        return findings

    def attached(self) -> Result:
        """The result, able to work out its findings when it is first asked for them."""
        return replace(self.result, _look=replace(self, monitor=Silent()).findings)

    def report(self, forecast: Forecast | None = None) -> Result:
        """Write the report, and with it any new forecast. If the page cannot be made, the rest is still written, and
        a warning says why."""
        self.monitor.show("writing the report", None)
        findings = self.findings()
        result = replace(self.result, _look=partial(replace, findings))
        if forecast is not None:
            run = {key: value for key, value in result.run.items() if key != "forecast_due"}
            result = replace(result, forecast=forecast, run=run | {"forecast": forecast.settings})
        checks = self._checks(findings, result.forecast)
        try:
            pictures, notes = pictures_of(result, findings)
            result = _with_checks(result, checks | {"notes": checks["notes"] + notes})
            model = (self.inputs / "model.toml").read_text("utf-8")
            text = page(result, findings, pictures, model, self._checksums(), _command(result))
        except Exception as error:
            warning = f"The report was left out, as it could not be made from these draws ({briefly(error)})."
            result = _with_checks(result, checks | {"warnings": [*checks["warnings"], warning], "report": False})
            text = None
        sheets = {name: pd.DataFrame(columns) for name, columns in findings.tables.items()}
        run_folder.store_report(result, text, sheets, geojson(result, findings))
        return result

    def _checks(self, findings: Findings, forecast: Forecast | None) -> dict[str, Any]:
        """What the report adds to run.json."""
        if not self._can_simulate and "checks" in self.result.run:
            return dict(self.result.run["checks"]) | {"report": True}
        fit = findings.bands.get("fit")
        return {
            "p_value": None if fit is None else fit.p_value,
            "warnings": findings.warnings + (forecast.settings.get("warnings", []) if forecast else []),
            "notes": [findings.left_out["fit"]] if fit is None else [],
            "report": True,
        }

    def _checksums(self) -> dict[str, str]:
        tables = sorted(path for path in self.inputs.iterdir() if path.name != "model.toml")
        return {path.name: hashlib.sha256(path.read_bytes()).hexdigest() for path in tables}


def _with_checks(result: Result, checks: dict[str, Any]) -> Result:
    """Their warnings and notes join the run's own, in place of those of any earlier report."""
    run = result.run | {"checks": checks}
    for kind in ("warnings", "notes"):
        earlier = result.run.get("checks", {}).get(kind, [])
        run[kind] = [text for text in run[kind] if text not in earlier] + list(dict.fromkeys(checks[kind]))
    return replace(result, run=run)


def _command(result: Result) -> str:
    run, usual = result.run, Settings(0)
    given = {name: value for name, value in vars(stored_settings(run, {})).items() if name not in OF_THE_MACHINE}
    given = {name: value for name, value in given.items() if value != getattr(usual, name) or name == "seed"}
    if run["study"] == STUDY:
        arguments = ", ".join(f"{name}{'_method' * (name == 'evidence')}={value!r}" for name, value in given.items())
        return f"epinfer.fit(simulator, {arguments})"
    flags = [f"--{name.replace('_', '-')}{'-method' * (name == 'evidence')} {value}" for name, value in given.items()]
    lines = [" ".join(["epinfer fit inputs/model.toml --out again", *flags])]
    lines += ["# This run was reached by updates, so a fresh fit agrees with it to within Monte Carlo error."] * bool(
        run["updates"]
    )
    if result.forecast is not None:
        made = result.forecast.settings
        sizes = " ".join(f"--{name} {made[name]}" for name in ("days", "simulations", "seed"))
        delay = f" --removal-delay {shlex.quote(made['removal_delay'])}" if made["removal_delay"] else ""
        lines.append(f"epinfer forecast again {sizes}{delay}")
        lines += ["# Add --scenario FILE for each scenario, with the settings listed above."] * bool(made["scenarios"])
    return "\n".join(lines)
