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

from epinfer.errors import InputError
from epinfer.findings import Findings
from epinfer.inference.progress import Monitor, Silent
from epinfer.inference.settings import Settings, stored_settings
from epinfer.results import storage
from epinfer.results.forecast import Forecast
from epinfer.results.page import page
from epinfer.results.result import Result
from epinfer.results.risks import geojson
from epinfer.spec.distributions import read_prior
from epinfer.spec.model_file import read_model_file
from epinfer.spec.parameters import Parameters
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
        if any(storage.read_run(folder).get(key) != run.get(key) for key in ("seed", "updates", "fingerprint")):
            raise InputError(f"{folder} has changed since it was opened. Load it again.")
        study, kept = open_stored(self.inputs / "model.toml", run), storage.read_particles(folder)
        if kept is None and run["converged"] and study.process() is not None:
            self.monitor.say("This run holds no draws of the unseen times, so they are drawn again.")
            again = study.fit(Settings(run["seed"], "ml" if "maximum" in run else "auto"), self.monitor).kept
            kept = {name: values for name, (_, values) in (again or {}).items()}
        return study, kept

    def findings(self) -> Findings:
        if self.result.run["study"] == STUDY and not self.given:  # a simulator's function is not stored
            priors = read_model_file(self.inputs / "model.toml").priors
            return Findings(priors=Parameters({name: read_prior(text) for name, text in priors.items()}, {}).free)
        (study, kept), rng = self.fitted, np.random.default_rng([self.result.run["seed"], 7])
        with np.errstate(all="ignore"):
            findings = study.findings(storage.draws_of(self.result), kept, rng, self.monitor)
        meanings = {text: key.replace("_", " ") for key, text in study.file.model.items() if isinstance(text, str)}
        return replace(findings, priors=study.parameters.free, meanings=meanings)

    def attached(self) -> Result:
        """The result, able to work out its findings when it is first asked for them."""
        return replace(self.result, _look=replace(self, monitor=Silent()).findings)

    def report(self, forecast: Forecast | None = None) -> Result:
        """Write the report, and with it any new forecast."""
        self.monitor.show("writing the report", None)
        result, findings = self.result, self.findings()
        if forecast is not None:
            run = {key: value for key, value in result.run.items() if key != "forecast_due"}
            result = replace(result, forecast=forecast, run=run | {"forecast": forecast.settings})
        result = replace(result, _look=partial(replace, findings))
        tables = sorted(path for path in self.inputs.iterdir() if path.name != "model.toml")
        checksums = {path.name: hashlib.sha256(path.read_bytes()).hexdigest() for path in tables}
        text = page(result, findings, (self.inputs / "model.toml").read_text("utf-8"), checksums, _command(result))
        sheets = {name: pd.DataFrame(columns) for name, columns in findings.tables.items()}
        storage.store_report(result, text, sheets, geojson(result, findings))
        return result


def _command(result: Result) -> str:
    run, usual = result.run, Settings(0).lasting
    if run["study"] == STUDY:
        return f"epinfer.fit(simulator, method={run['method']!r}, seed={run['seed']}, min_ess={run['min_ess']})"
    given = {
        name: value
        for name, value in stored_settings(run, {}).lasting.items()
        if value != usual[name] or name == "seed"
    }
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
