"""epinfer against its peers, in effective draws per CPU second on one thread.

python benchmarks/peers.py [power-law-100] [power-law-500] [pepper] [period-shape-5]      by default, all

The R packages EpiILMCT and EpiILM are used where they are installed. Every peer starts at the posterior mean, with
proposals scaled from the posterior, and the first fifth of its run is dropped with its cost. So it pays nothing for
tuning or warm-up, while epinfer's time includes both. EpiILMCT takes half an hour on power-law-500.
"""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import plain
from common import CASES, case, efficiency, machine, timed

import epinfer
from epinfer.inference.diagnostics import diagnose

SCRIPT = Path(__file__).with_suffix(".R")
# The effective sample sizes at which epinfer is timed, and its seeds: enough to outlast a slow spell of the machine.
LENGTHS = {400: range(1, 26), 4000: range(1, 6)}
PEPPER = {
    "study": "cases",
    "data": {"observed_until": 7},
    "model": {"time": "discrete", "rate": "beta * distance**-power"},
    "priors": dict.fromkeys(("beta", "power"), "Gamma(shape=1, rate=0.01)"),
}


def installed(package: str) -> bool:
    line = ["Rscript", "-e", f"library({package})"]
    return bool(shutil.which("Rscript")) and not subprocess.run(line, capture_output=True, check=False).returncode


def in_r(
    package: str, people: pd.DataFrame, ours: epinfer.Result, iterations: int, block: int
) -> tuple[pd.DataFrame, float]:
    """The peer's draws and CPU seconds. EpiILMCT moves one parameter at a time, so it gets conditional variances."""
    draws = ours.posterior["posterior"].to_dataset().to_dataframe()[["beta", "power"]]
    variances = 2.4**2 / np.diag(np.linalg.inv(draws.cov()))
    numbers = [1, iterations, block, *draws.mean(), ours.summary["mean"].get("gamma", 1), *variances]
    with tempfile.TemporaryDirectory() as scratch:
        people.to_csv(data := Path(scratch, "data.csv"), index=False)
        line = ["Rscript", SCRIPT, package, data, out := Path(scratch, "draws.csv"), *numbers]
        subprocess.run(list(map(str, line)), check=True, stdout=subprocess.DEVNULL)
        found = pd.read_csv(out)
    return found.drop(columns="seconds"), float(found["seconds"].iloc[0])


def single_site(people: pd.DataFrame, ours: epinfer.Result, sweeps: int) -> tuple[pd.DataFrame, float]:
    cases, places = people["removed"].notna().to_numpy(), people[["x", "y"]].to_numpy()
    kernel = np.exp(-np.linalg.norm(places[cases, None] - places, axis=2))
    among, removed = (
        np.ascontiguousarray(kernel[:, cases] * (1 - np.eye(cases.sum()))),
        people["removed"].dropna().to_numpy(),
    )
    assert ours.individuals is not None
    onset = ours.individuals.set_index("id")["infectious_mean"][people["id"][cases].astype(str)].to_numpy()
    given = among, kernel[:, ~cases].sum(axis=1), removed.copy(), onset.copy()
    plain.sample(*given, 1, rng := np.random.default_rng(1))
    draws, cpu, _ = timed(lambda: plain.sample(*given, sweeps, rng))
    return pd.DataFrame(draws, columns=["beta", "gamma"]), cpu


def compare(name: str, model: Any, people: pd.DataFrame, peer: str, iterations: int, block: int, target: int) -> None:
    print(f"\n{name}")
    lengths = {400: range(1, 4)} if name == "power-law-500" else LENGTHS  # there, starting up is a small part
    rates = [
        efficiency(model, people, f"epinfer, to an ESS of {size:,}, {len(seeds)} seeds", seeds, min_ess=size)
        for size, seeds in lengths.items()
    ]
    if peer != "plain" and not installed(peer):
        print(f"{peer} is not installed, so there is no ratio.")
        return
    ours = epinfer.fit(model, people, seed=1, min_ess=1000)
    draws, cpu = (
        single_site(people, ours, iterations) if peer == "plain" else in_r(peer, people, ours, iterations, block)
    )
    kept = draws[len(draws) // 5 :]
    ess = min(diagnose(column[None]).ess for column in kept.to_numpy().T)
    gaps = ((kept.mean() - ours.summary["mean"]) / ours.summary["sd"]).dropna()
    theirs = ess / cpu * len(draws) / len(kept)
    print(
        f"{peer}: ESS {ess:.0f} in {cpu:.0f} CPU s, so {theirs:.3g}. Its means are within {gaps.abs().max():.2f} "
        "sd of ours."
    )
    print(
        f"epinfer gives {' and '.join(f'{rate / theirs:,.0f}' for rate in rates)} times that; the target is {target:,}"
    )


def main() -> None:
    print(f"Medians and ranges over the seeds; {machine()}")
    for name in sys.argv[1:] or ("power-law-100", "power-law-500", "pepper", "period-shape-5"):
        if name == "pepper":
            plants = pd.read_csv(case("pepper").parents[2] / "data/tswv_pepper.csv")
            days = plants.pop("first_positive_survey")
            compare(name, PEPPER, plants.assign(infectious=days, removed=days + 3), "EpiILM", 10_000, 0, 100)
        else:
            peers = {"power-law-100": ("EpiILMCT", 40_000, 2, 200), "power-law-500": ("EpiILMCT", 5000, 4, 1000)}
            compare(
                name, case(name), pd.read_csv(CASES / name / "data.csv"), *peers.get(name, ("plain", 200_000, 0, 20))
            )


if __name__ == "__main__":
    main()
