"""Making a stored run's forecast."""

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from epinfer.errors import InputError, counted, located
from epinfer.inference.settings import Settings
from epinfer.inference.team import assembled
from epinfer.inference.weights import evenness
from epinfer.reports.forecast import Forecast
from epinfer.spec.model_file import ModelSource
from epinfer.workflows.report import Reporter

NO_DRAWS = "was stopped before it had draws to forecast from. Finish it with --resume."
MOST_DAYS, MOST_SIMULATIONS, MOST_CELLS = 3650, 1_000_000, 2e8  # the last is days times simulations times scenarios
FEWEST_STATES = 40  # with fewer, the ends of a 95% band rest on less than one each
DESERTED = (
    "Nobody is present during the forecast, so nothing can happen in it. Leave `left` blank for those who are still "
    "there, and list the arrivals that are planned."
)


def make_forecast(
    reporter: Reporter,
    days: int,
    scenarios: Sequence[ModelSource],
    simulations: int,
    removal_delay: object,
    seed: int | None,
    workers: int | None = None,
) -> Forecast:
    run, folder = reporter.result.run, reporter.inputs.parent
    check_sizes(days, simulations, len(scenarios))
    if run["study"] == "counts":
        return _of_counts(reporter, days, scenarios, simulations, removal_delay, seed, workers)
    if run["study"] not in ("cases", "surveys"):
        raise InputError(
            f"{folder} holds a `{run['study']}` study. Only `cases`, `surveys` and `counts` have a future to forecast."
        )
    from epinfer.simulation.assumptions import assumptions, is_deserted
    from epinfer.simulation.forecast import simulate_many, tables
    from epinfer.simulation.futures import NO_CONTROL, Futures
    from epinfer.simulation.labels import BAD_RATE, naming_rates
    from epinfer.simulation.scenario import check_names, read_scenario

    (study, kept), settings = reporter.fitted, Settings(run["seed"] if seed is None else seed, workers=workers)
    if (process := study.process()) is None or not process.open_ended:
        raise InputError(
            f"{folder} is of a finished outbreak, so there is nothing to forecast. If it is still going on, set "
            "observed_until under [data], or fit it with --until."
        )
    if kept is None:
        raise InputError(f"{folder} {NO_DRAWS}")
    plans = [NO_CONTROL, *(read_scenario(source, process, at + 1, study) for at, source in enumerate(scenarios))]
    check_names([plan.name for plan in plans])
    if removal_delay is not None:
        with located("--removal-delay"):
            process = process.with_delay(str(removal_delay))
        plans = [replace(plan, process=plan.process and plan.process.with_delay(str(removal_delay))) for plan in plans]
    people = reporter.result.individuals
    assert people is not None
    waiting = people[~people["status"].isin(["detected", "culled"])].sort_values(
        "p_occult", ascending=False, kind="stable"
    )
    ranking = pd.Index(process.ids).get_indexer(pd.Index(waiting["id"]))
    futures = Futures(process, process.seen_until, process.now + days, plans, ranking, unreported_until=process.now)
    courses = study.courses(process, kept, simulations, np.random.default_rng([settings.seed, 8]))
    with assembled(settings, reporter.monitor) as team, naming_rates(study.file, process.roll, BAD_RATE):
        found = tables(futures, simulate_many(futures, courses, settings.seed, team))
    assumed = assumptions(process, futures.end, bool(study.file.data.get("hide_later_rows")))
    notes = [f"The forecast rests on {counted(simulations, 'simulation')}, with seed {settings.seed}.", *assumed]
    notes += [note for plan in plans for note in plan.notes]
    delays = None if process.notified is None else process.periods[process.notified]
    notes += ["Future delays from notification to removal are like those seen."] * bool(delays and not delays.law)
    notes += ["It takes the maximum as certain, so its bands are too narrow."] * ("maximum" in run)
    made: dict[str, Any] = {"days": int(days), "simulations": int(simulations), "seed": settings.seed}
    made |= {
        "removal_delay": None if removal_delay is None else str(removal_delay),
        "scenarios": [plan.written for plan in plans[1:]],
    }
    made |= {"unit": process.unit, "can_end": process.can_end, "can_detect": bool(process.reporting), "notes": notes}
    made |= {"assumed": assumed, "warnings": _warnings(run, kept) + [DESERTED] * is_deserted(process, futures.end)}
    table, outcomes, over, risks = (pd.DataFrame(columns) for columns in found)
    return Forecast(table, outcomes, over, risks, made)


def _of_counts(
    reporter: Reporter,
    days: int,
    scenarios: Sequence[ModelSource],
    simulations: int,
    removal_delay: object,
    seed: int | None,
    workers: int | None,
) -> Forecast:
    from epinfer.studies.counts.forecast import Outlook
    from epinfer.studies.counts.futures import leap_of, refuse_delay
    from epinfer.studies.counts.particles import paths_of
    from epinfer.studies.counts.study import Counts

    run, (study, kept) = reporter.result.run, reporter.fitted
    assert isinstance(study, Counts)
    refuse_delay(removal_delay)
    if kept is None:
        raise InputError(f"{reporter.inputs.parent} {NO_DRAWS}")
    outlook, paths = Outlook(study, days, scenarios, leap_of(kept)), paths_of(study.counted, kept)
    if outlook.cells * simulations > MOST_CELLS:
        raise InputError(f"rows times simulations times scenarios must be below {MOST_CELLS:,.0f}. Lower one of them.")
    settings = Settings(run["seed"] if seed is None else seed, workers=workers)
    with assembled(settings, reporter.monitor) as team:
        table, outcomes, over, risks = outlook.tables(outlook.simulate(paths, simulations, settings.seed, team))
    made = {"days": int(days), "simulations": int(simulations), "seed": settings.seed, "removal_delay": None}
    own = outlook.settings(table)
    own["notes"].insert(0, f"The forecast rests on {counted(simulations, 'simulation')}, with seed {settings.seed}.")
    own["warnings"] = _warnings_of_states(run, len(np.unique(kept["value"], axis=0)), "--min-ess")
    return Forecast(table, outcomes, over, risks, made | own)


def _warnings(run: Mapping[str, Any], kept: Mapping[str, Any]) -> list[str]:
    states = round(evenness(kept.get("log_weight", np.zeros(len(kept["value"])))))
    return _warnings_of_states(run, states, "--particles" if "log_weight" in kept else "--min-ess")


def _warnings_of_states(run: Mapping[str, Any], states: int, setting: str) -> list[str]:
    """Simulations share the run's stored states, so more of them cannot make up for few of those."""
    scant = f"only {counted(states, 'draw')} of the parameters and the unseen infections"
    is_scant = states < FEWEST_STATES and "maximum" not in run
    if not run["converged"]:
        basis = f", and on {scant}" if is_scant else ""
        return [
            f"Do not rely on the forecast: it rests on a run that did not converge{basis}. Finish the run with "
            "--resume, and forecast again."
        ]
    if is_scant:
        return [f"The forecast rests on {scant}, so its bands are unsure. Fit again with a larger {setting}."]
    return []


def forecast_again(reporter: Reporter, made: Mapping[str, Any], workers: int | None) -> Forecast:
    """With the settings of an earlier one."""
    settings = {key: made[key] for key in ("days", "scenarios", "simulations", "removal_delay", "seed")}
    return make_forecast(reporter, **settings, workers=workers)


def check_sizes(days: int, simulations: int, scenarios: int) -> None:
    for flag, value, most in (("days", days, MOST_DAYS), ("simulations", simulations, MOST_SIMULATIONS)):
        if not (isinstance(value, numbers.Integral) and 1 <= value <= most):
            raise InputError(f"--{flag} is {value!r}. It must be a whole number from 1 to {most:,}.")
    if days * simulations * (scenarios + 1) > MOST_CELLS:
        raise InputError(f"days times simulations times scenarios must be below {MOST_CELLS:,.0f}. Lower one of them.")
