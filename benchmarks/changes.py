"""Dated movements, random walks and effects, on simulated data. Each figure but the memory is a ratio within one run.

python benchmarks/changes.py [memory] [sweeps] [walks] [effects]      by default, all four
"""

import os
import statistics
import subprocess
import sys
import tempfile
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import SEEDS, machine, peak_megabytes, timed

import epinfer
from epinfer.engine.histories.chain import NEVER, Chain, Target
from epinfer.inference.diagnostics import diagnose
from epinfer.studies import open_study
from epinfer.studies.cases.staged.fitting import started

Model = dict[str, Any]
FARMS, MOVEMENTS, CASES, DAYS, MEMORY_SECONDS = 20_000, 1_000_000, 500, 100, 120
MIXING_SWEEPS = 500
FARM_MODEL = """study = "cases"

[data]
file = "farms.csv"
contacts = "movements.csv"
directed = true
observed_from = 0

[model]
rate = "beta * exp(-decay * distance) + moved * contact"
background = "outside"

[stages.latent]
period = "Gamma(shape=4, mean=2)"
next = "shedding"

[stages.shedding]
period = "Gamma(shape=4, mean=5)"
infectiousness = 1

[seen.recovered]
time = "detected"

[priors]
beta = "Exponential(mean=0.01)"
decay = "Gamma(shape=4, mean=0.6)"
moved = "Exponential(mean=0.2)"
outside = "Exponential(mean=0.0001)"
"""
FARM_TRUTH = {"beta": 0.006, "decay": 0.6, "moved": 0.15, "outside": 0.0001}


def movements(count: int, dates: int) -> pd.DataFrame:
    """Each lasts a day, and begins at one of so many evenly spaced dates. A smaller count gives the first of them."""
    rng = np.random.default_rng(0)
    source, ahead = rng.integers(FARMS, size=MOVEMENTS), rng.integers(1, FARMS, MOVEMENTS)
    begins = np.floor(rng.random(MOVEMENTS) * dates) * DAYS / dates
    table = pd.DataFrame({"source": source, "target": (source + ahead) % FARMS, "from": begins, "to": begins + 1})
    return table[:count].round(6)


def written(folder: str, farms: pd.DataFrame, edges: pd.DataFrame) -> Path:
    farms.to_csv(Path(folder, "farms.csv"), index=False)
    edges.to_csv(Path(folder, "movements.csv"), index=False)
    Path(folder, "model.toml").write_text(FARM_MODEL)
    return Path(folder, "model.toml")


@cache
def farm_outbreak() -> tuple[pd.DataFrame, float]:
    """With one farm to a unit of area, and the time of the last detection."""
    places = np.random.default_rng(1).uniform(0, FARMS**0.5, (FARMS, 2)).round(3)
    farms = pd.DataFrame(places, columns=["x", "y"]).assign(id=range(FARMS), detected=np.nan)
    with tempfile.TemporaryDirectory() as folder:
        model = written(folder, farms, movements(MOVEMENTS, DAYS))
        detected = epinfer.simulate(model, values=FARM_TRUTH, until=DAYS, seed=1, quiet=True)["detected"]
    until = float(detected.nsmallest(CASES).iloc[CASES - 1])
    return farms.assign(detected=detected.where(detected <= until)), until


def memory() -> None:
    """A whole command in a process of its own, from reading the files to writing the report."""
    farms, until = farm_outbreak()
    with tempfile.TemporaryDirectory() as folder:
        model = written(folder, farms, movements(MOVEMENTS, DAYS))
        options = f"--until {until} --seed 1 --workers 1 --max-time {MEMORY_SECONDS}".split()
        command = [sys.executable, "-m", "epinfer", "fit", str(model), "--out", str(Path(folder, "run")), *options]
        with subprocess.Popen(command) as fit:
            usage = os.wait4(fit.pid, 0)[2]
    print(f"{MOVEMENTS:,} movements: a fit peaks at {peak_megabytes(usage):,.0f} MB; the target is 2,000", flush=True)


def warmed(study: Any) -> Chain:
    staged = study.model
    chain = started(staged, Target(staged.model, staged.observations), np.random.default_rng(1))
    for length in (25, 50, 100):
        chain.advance(length, NEVER)
        chain.tune(last=length == 100)
    return chain


def sweep_cost(count: int, dates: int) -> float:
    farms, until = farm_outbreak()
    with tempfile.TemporaryDirectory() as folder:
        chain = warmed(open_study(written(folder, farms, movements(count, dates)), None, until)[1])
    cost = timed(partial(chain.advance, 100, NEVER))[1] / 100
    print(f"{count:,} movements on {dates:,} dates: {1000 * cost:.1f} ms a sweep", flush=True)
    return cost


def sweeps() -> None:
    """The same cases each time."""
    fewer, usual = sweep_cost(MOVEMENTS // 10, DAYS), sweep_cost(MOVEMENTS, DAYS)
    print(f"Ten times the movements cost {usual / fewer:.2f} times as much; the target is at most 12")
    print(f"Ten times the dates cost {sweep_cost(MOVEMENTS, 10 * DAYS) / usual:.2f} times as much", flush=True)


def draw_cost(label: str, model: Model, table: pd.DataFrame) -> float:
    """CPU seconds of a whole fit for each effective draw of its slowest quantity: the median over the seeds."""
    epinfer.fit(model, table, max_time=0.1, quiet=True)  # so that no timing includes loading or compiling
    costs, notes = [], []
    for seed in SEEDS:
        result, cpu, _ = timed(partial(epinfer.fit, model, table, seed=seed, workers=1, max_time=300, quiet=True))
        costs.append(cpu / result.summary["ess"].min())
        notes.append(f"{1000 * costs[-1]:.1f} {result.summary['ess'].idxmin()}{' (stopped)' * (not result.converged)}")
    print(f"{label:44}{1000 * statistics.median(costs):8.1f} ms   ({', '.join(notes)})", flush=True)
    return float(statistics.median(costs))


def varied(model: Model, factor: str, effect: dict[str, Any]) -> Model:
    """With the rate times a factor that reads one effect, `extra`, whose law has the parameter `spread`."""
    return model | {
        "model": model["model"] | {"rate": f"{model['model']['rate']} * {factor}"},
        "effects": {"extra": effect},
        "priors": model["priors"] | {"spread": "Exponential(mean=0.5)"},
    }


NORMAL = {"law": "Normal(mean=0, sd=spread)"}
PERIODS = {"latent": "Gamma(shape=4, mean=2)", "ill": "Gamma(shape=4, mean=5)"}
STAGES: Model = {
    "latent": {"period": PERIODS["latent"], "next": "ill"},
    "ill": {"period": PERIODS["ill"], "infectiousness": 1},
}


def walks() -> None:
    """Twenty weeks in a town of 5,000, in which only the removals are seen."""
    town: Model = {
        "study": "cases",
        "data": {"population": 5000, "observed_from": 0, "observed_until": 140},
        "model": {"rate": "beta / N", "background": 0.0001},
        "priors": {"beta": "Exponential(mean=0.2)"},
    }
    periods = {"latent_period": PERIODS["latent"], "infectious_period": PERIODS["ill"]}
    forms = {
        "stages": town | {"stages": STAGES, "seen": {"recovered": {"time": "removed"}}},
        "shorthand": town | {"model": town["model"] | periods},
    }
    weekly = partial(varied, factor="exp(extra)", effect=NORMAL | {"every": 7})
    for spread in (0.15, 0.001):
        values = {"beta": 0.21, "spread": spread}
        tables = (epinfer.simulate(weekly(forms["shorthand"]), values=values, seed=at, quiet=True) for at in range(999))
        table = next(one for one in tables if 400 <= one["removed"].count() <= 600)[["id", "removed"]].dropna()
        for name, model in forms.items():
            label = f"{len(table)} cases, steps of {spread}, {name}"
            ratio = draw_cost(f"{label}, walk", weekly(model), table) / draw_cost(label, model, table)
            print(f"The walk costs {ratio:.1f} times as much; the target is at most 3", flush=True)


def mixing(label: str, model: Model, table: pd.DataFrame) -> None:
    """Of one chain, after a short warm-up."""
    chain = warmed(open_study(model, table, None)[1])
    draws, cpu, _ = timed(partial(chain.advance, MIXING_SWEEPS, NEVER))
    found = [
        f"{name} {values.mean():.2f}, {MIXING_SWEEPS / diagnose(values[None]).ess:.1f} sweeps an effective draw"
        for name, values in chain.target.model.parameters.named(draws).items()
    ]
    print(f"{label}: {1000 * cpu / MIXING_SWEEPS:.0f} ms a sweep", *found, sep="; ", flush=True)


def effects() -> None:
    """600 pens of five, each with one ill animal at the start. The onsets are seen."""
    animals = pd.DataFrame({"id": range(3000), "pen": np.arange(3000) // 5, "onset": np.nan})
    animals["seeder"] = (animals["id"] % 5 == 0).astype(int)
    plain: Model = {
        "study": "cases",
        "data": {"group": "pen", "observed_from": 0},
        "model": {"rate": "beta / N"},
        "stages": STAGES | {"ill": STAGES["ill"] | {"initial_share": "target.seeder"}},
        "seen": {"ill": {"time": "onset"}},
        "priors": {"beta": "Exponential(mean=0.5)"},
    }
    models = {
        "sources": varied(plain, "source.extra", {"law": "Gamma(shape=1 / spread**2, mean=1)"}),
        "targets": varied(plain, "exp(target.extra)", NORMAL),
    }
    for name, model in models.items():
        for spread in (0.001, 1.0):
            table = epinfer.simulate(model, animals, values={"beta": 0.3, "spread": spread}, seed=1, quiet=True)
            label, table = f"{table['onset'].count()} onsets, spread {spread}", table[list(animals)]
            mixing(f"{label}, effects of {name}", model, table)
            if name == "sources" and spread < 1:
                mixing(f"{label}, no effects", plain, table)


if __name__ == "__main__":
    print(machine())
    for part in (memory, sweeps, walks, effects):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
