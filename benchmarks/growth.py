"""Time and memory of a default fit of each study, at a usual size and at ten times it; and the time to start.

python benchmarks/growth.py [STUDY ...] [start-up]      by default, all
"""

import multiprocessing
import os
import resource
import subprocess
import sys
import tempfile
import tomllib
from concurrent.futures import ProcessPoolExecutor
from importlib import resources
from typing import Any

import pandas as pd
import sugarcane
import ward
from common import machine, peak_megabytes, timed

import epinfer
from epinfer.studies import STUDIES

EXAMPLES = resources.files("epinfer") / "examples"


def work(study: str, times: int) -> tuple[Any, Any]:
    """A model and its data."""
    folder = EXAMPLES / ("abakaliki" if study == "cases" else study)
    model = tomllib.loads((folder / "model.toml").read_text())
    if study == "surveys":
        return sugarcane.MODEL, sugarcane.field(round(17 * times**0.5), 1742 * times)
    if study == "ward":
        return ward.MODEL, ward.ward(30, 500 * times, ward.TRUTH)
    table = pd.read_csv(str(folder / "data.csv"))
    if study == "cases":
        model["data"]["population"] = 120 * times
        truth = {"beta": 0.15, "gamma": 0.1}
        tables = (epinfer.simulate(model, table, values=truth, seed=seed, quiet=True) for seed in range(99))
        return model, next(found for found in tables if found["removed"].count() > 50 * times)
    if study == "genotypes":
        model["model"]["population"], sample = (
            1000 * times,
            pd.DataFrame({"cluster_size": [1], "clusters": [47 * times]}),
        )
        return model, epinfer.simulate(model, sample, values={"a": 0.7, "d": 0.08}, seed=1, quiet=True)
    if study == "intervals":
        model["data"]["single_case_households"] *= times
    counts = ["size", "infected"] if study == "final-size" else ["households"]
    return model, table.assign(**{name: table[name] * times for name in counts})


def measure(study: str, times: int) -> str:
    """In a process of its own, so that the peak is this fit's."""
    epinfer.fit(*work(study, 1), max_time=0.01, quiet=True)  # so that no timing includes loading or compiling
    model, data = work(study, times)
    result, cpu, _ = timed(lambda: epinfer.fit(model, data, seed=1, quiet=True))
    run = result.run
    sweeps = run["chains"] * (run["warm_up"] + run["draws"] * run["thinning"])
    return (
        f"{sweeps:8,} sweeps {cpu:6.1f} CPU s {peak_megabytes():5.0f} MB  {result.run['headline']}"
        + " NOT converged" * (not result.converged)
    )


def start_up() -> None:
    model = str(EXAMPLES / "abakaliki" / "model.toml")
    with tempfile.TemporaryDirectory() as scratch:
        fit = ["fit", model, "--out", f"{scratch}/run", "--overwrite", "--seed", "1"]
        for name, line in (("--help", ["--help"]), ("check", ["check", model]), ("first fit", fit), ("later fit", fit)):
            before, environment = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]), {"EPINFER_CACHE": scratch}
            subprocess.run(
                [sys.executable, "-m", "epinfer", *line], check=True, capture_output=True, env=os.environ | environment
            )
            print(f"{name:12}{sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before:6.1f} CPU s", flush=True)


if __name__ == "__main__":
    print(machine())
    for name in sys.argv[1:] or [*STUDIES, "start-up"]:
        if name == "start-up":
            start_up()
            continue
        # The first of these only compiles, which would raise the peak.
        for shown, times in ((False, 1), (True, 1), (True, 10))[name in ("households", "intervals") :]:
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
                found = process.submit(measure, name, times).result()
            print(f"{name:12}{found}\n" * shown, end="", flush=True)
