"""What is worked out from a run once it is made: its findings, its forecast and its report."""

import hashlib
import numbers
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from epinfer.errors import InputError, counted, located
from epinfer.findings import Findings
from epinfer.inference.progress import Monitor, Silent
from epinfer.inference.settings import Settings, stored_settings
from epinfer.inference.team import assembled
from epinfer.results import storage
from epinfer.results.forecast import Forecast
from epinfer.results.page import page
from epinfer.results.result import Result
from epinfer.results.risks import geojson
from epinfer.spec.distributions import read_prior
from epinfer.spec.model_file import ModelSource, read_model_file
from epinfer.spec.parameters import Parameters
from epinfer.studies import open_study
from epinfer.studies.custom.simulator import STUDY
from epinfer.studies.study import Study

MOST_DAYS, MOST_SIMULATIONS, MOST_CELLS = 3650, 1_000_000, 2e8  # the last is days times simulations times scenarios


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
        study, kept = open_study(self.inputs / "model.toml", None, None)[1], storage.read_particles(folder)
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

    def forecast(
        self,
        days: int,
        scenarios: Sequence[ModelSource],
        simulations: int,
        removal_delay: object,
        seed: int | None,
        workers: int | None = None,
    ) -> Forecast:
        run, folder = self.result.run, self.inputs.parent
        _check_sizes(days, simulations, len(scenarios))
        if run["study"] not in ("cases", "surveys"):
            raise InputError(
                f"{folder} holds a `{run['study']}` study. Only `cases` and `surveys` have a future to forecast."
            )
        from epinfer.spread.forecast import simulate_many, tables
        from epinfer.spread.futures import NO_CONTROL, Futures
        from epinfer.spread.scenario import read_scenario

        (study, kept), settings = self.fitted, Settings(run["seed"] if seed is None else seed, workers=workers)
        if (process := study.process()) is None or not process.open_ended:
            raise InputError(
                f"{folder} is of a finished outbreak, so there is nothing to forecast. If it is still going on, set "
                "observed_until under [data], or fit it with --until."
            )
        if kept is None:
            raise InputError(f"{folder} was stopped before it had draws to forecast from. Finish it with --resume.")
        plans = [NO_CONTROL, *(read_scenario(source, process, at + 1) for at, source in enumerate(scenarios))]
        for name in {plan.name for plan in plans if [other.name for other in plans].count(plan.name) > 1}:
            raise InputError(f'two scenarios are named {name!r}. Give each its own, as in name = "Wider ring".')
        with located("--removal-delay"):
            process = process if removal_delay is None else process.with_delay(str(removal_delay))
        people = self.result.individuals
        assert people is not None
        ranking = pd.Index(process.ids).get_indexer(
            pd.Index(people["id"][~people["status"].isin(["detected", "culled"])])
        )
        futures = Futures(process, process.seen_until, process.now + days, plans, ranking)
        courses = study.courses(process, kept, simulations, np.random.default_rng([settings.seed, 8]))
        with assembled(settings, self.monitor) as team:
            found = tables(futures, simulate_many(futures, courses, settings.seed, team))
        notes = [f"The forecast rests on {counted(simulations, 'simulation')}, with seed {settings.seed}."]
        notes += ["Future delays from notification to removal are like those seen."] * bool(
            process.delay and not process.delay.law
        )
        notes += ["It takes the maximum as certain, so its bands are too narrow."] * ("maximum" in run)
        notes += ["The run did not converge, so do not rely on it."] * (not run["converged"])
        made: dict[str, Any] = {"days": int(days), "simulations": int(simulations), "seed": settings.seed}
        made |= {
            "removal_delay": None if removal_delay is None else str(removal_delay),
            "scenarios": [plan.written for plan in plans[1:]],
        }
        made |= {"unit": process.unit, "can_end": process.period is not None, "notes": notes}
        table, outcomes, over, risks = (pd.DataFrame(columns) for columns in found)
        return Forecast(table, outcomes, over, risks, made)

    def forecast_again(self, made: Mapping[str, Any], workers: int | None) -> Forecast:
        """With the settings of an earlier one."""
        settings = {key: made[key] for key in ("days", "scenarios", "simulations", "removal_delay", "seed")}
        return self.forecast(**settings, workers=workers)


def _check_sizes(days: int, simulations: int, scenarios: int) -> None:
    for flag, value, most in (("days", days, MOST_DAYS), ("simulations", simulations, MOST_SIMULATIONS)):
        if not (isinstance(value, numbers.Integral) and 1 <= value <= most):
            raise InputError(f"--{flag} is {value!r}. It must be a whole number from 1 to {most:,}.")
    if days * simulations * (scenarios + 1) > MOST_CELLS:
        raise InputError(f"days times simulations times scenarios must be below {MOST_CELLS:,.0f}. Lower one of them.")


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
