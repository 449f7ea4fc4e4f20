"""Fits of `study = "counts"`: beside particle MCMC, and as the population and the days grow.

python benchmarks/counts.py [plain] [pomp] [growth] [ebola]     by default, all. Each takes some minutes.
python benchmarks/counts.py --tune plain pomp                   the baselines, with other particles and steps

A rate is the least effective sample size among the parameters, for each CPU second on one thread. epinfer's is that of
a whole fit to an ESS of 4,000. A baseline is given its start and its steps from the posterior, pays for no warm-up, and
runs to a smaller ESS.
"""

import argparse
import multiprocessing
import subprocess
import sys
import tempfile
import tomllib
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import CASES, case, efficiency, machine, peak_megabytes, timed
from counts_plain import BASELINES, Baseline
from peers import installed

import epinfer
from epinfer.arrays import Floats
from epinfer.engine.counts.filtering import Filter
from epinfer.engine.counts.simulating import simulate
from epinfer.inference.diagnostics import diagnose
from epinfer.observations.counts import Counted
from epinfer.studies import open_study
from epinfer.studies.counts.study import Counts

TARGETS = {"boarding-school": 10, "city": 10, "weekly-reports": 2}
ONSETS = CASES.parent / "data/as-saved/ebola_sierraleone_2014_suspected.csv"
EBOLA = {
    "study": "counts",
    "data": {"population": 7_000_000, "observed_from": "2014-05-18"},
    "model": {"time": "discrete", "rate": "beta * exp(drift) / N"},
    "stages": {
        "latent": {"period": "1 + Geometric(p=1 / 10)", "next": "ill", "initial_count": 10},
        "ill": {"period": "1 + Geometric(p=1 / 6)", "infectiousness": 1, "initial_count": 6},
    },
    "effects": {"drift": {"law": "Normal(mean=0, sd=step)", "every": 7}},
    "counts": {
        "onsets": {
            "file": str(ONSETS),
            "time": "Date of symptom onset",
            "line_list": True,
            "weeks": "iso",
            "entering": "ill",
            "law": "NegativeBinomial(mean=count, size=k)",
        }
    },
    "priors": {
        "beta": "Gamma(shape=4, mean=0.25)",
        "step": "Gamma(shape=2, mean=0.15)",
        "k": "Gamma(shape=2, mean=20)",
    },
}


@dataclass(frozen=True)
class Pomp(Baseline):
    def run(self, posterior: pd.DataFrame, seed: int) -> tuple[pd.DataFrame, float]:
        start, covariance = self.start_and_covariance(posterior)
        script, data = Path(__file__).with_suffix(".R"), case(self.name).with_name("data.csv")
        with tempfile.TemporaryDirectory() as scratch:
            out = Path(scratch, "draws.csv")
            line = ["Rscript", script, data, out, seed, self.iterations, self.particles, *start, *covariance.ravel()]
            subprocess.run(list(map(str, line)), check=True, stdout=subprocess.DEVNULL)
            found = pd.read_csv(out)
        return found.drop(columns="seconds"), float(found["seconds"].iloc[0])


POMP = replace(Pomp(**vars(BASELINES[0])), particles=60, iterations=6000)


@cache
def our_rate(name: str) -> float:
    return efficiency(case(name), label=f"{name}, epinfer", min_ess=4000)


@cache
def posterior_of(name: str) -> pd.DataFrame:
    result = epinfer.fit(case(name), seed=1, min_ess=1000, workers=1, quiet=True)
    return result.posterior["posterior"].to_dataset().to_dataframe()


def their_rate(baseline: Baseline) -> float:
    """Its means must be the case's expected ones."""
    draws, cpu = baseline.run(posterior_of(baseline.name), 1)
    expected = tomllib.loads(case(baseline.name).with_name("expected.toml").read_text())["posterior"]
    sizes = {name: diagnose(draws[name].to_numpy()[None]).ess for name in baseline.priors}
    label = f"{baseline.name}, {type(baseline).__name__}, {baseline.particles} particles, steps x {baseline.scale}"
    for name, (mean, sd) in expected.items():
        if abs(draws[name].mean() - mean) > sd * (0.05 + 4 / sizes[name] ** 0.5):
            sys.exit(f"{label}: the mean of {name} is {draws[name].mean():.4g}, and should be {mean}.")
    least = min(sizes.values())
    print(f"{label:58}{least / cpu:9,.1f}   (ESS {least:,.0f} in {cpu:.0f} CPU s)", flush=True)
    return least / cpu


def compare(baseline: Baseline, target: int, tuning: bool) -> None:
    if not (CASES / baseline.name).is_dir():
        print(f"{baseline.name} is skipped: the acceptance case is not in {CASES}.")
    elif tuning:
        for factor, scale in ((0.5, 1), (1, 1), (2, 1), (1, 0.75), (1, 1.25)):
            particles, iterations = round(baseline.particles * factor), round(baseline.iterations / factor)
            their_rate(replace(baseline, particles=particles, iterations=iterations, scale=scale))
    else:
        print(f"The ratio is {our_rate(baseline.name) / their_rate(baseline):.1f}, and the target {target}.\n")


def endemic(population: int, days: int) -> tuple[Counted, Floats]:
    """Simulated daily cases, and the true point. Immunity wanes, so about 3% are ill on every day, however many."""
    truth = {"beta": 0.5, "rho": 0.4, "k": 12.0}
    model: dict[str, Any] = {
        "study": "counts",
        "data": {"population": population, "observed_from": 0},
        "model": {"time": "discrete", "rate": "beta / N"},
        "stages": {
            "latent": {"period": "1 + Geometric(p=1 / 3)", "next": "ill", "initial_count": population // 50},
            "ill": {"period": "1 + Geometric(p=1 / 4)", "next": "immune", "infectiousness": 1},
            "immune": {"period": "1 + Geometric(p=1 / 60)", "next": "susceptible", "initial_count": population // 2},
        },
        "counts": {
            "cases": {"time": "day", "value": "cases", "entering": "ill"}
            | {"law": "NegativeBinomial(mean=rho * count, size=k)"}
        },
        "priors": {"beta": "Gamma(shape=4, mean=0.5)", "rho": "Beta(3, 7)", "k": "Gamma(shape=2, mean=20)"},
    }
    study = open_study(model, {"counts.cases": pd.DataFrame({"day": range(1, days + 1), "cases": 0})}, None)[1]
    assert isinstance(study, Counts)
    rng = np.random.default_rng(1)
    onsets = simulate(study.counted, {name: np.full(1, value) for name, value in truth.items()}, rng).counts[0, 1:, 0]
    cases = rng.negative_binomial(truth["k"], truth["k"] / (truth["k"] + truth["rho"] * onsets))
    series = replace(study.counted.series[0], value=cases.astype(float))
    return replace(study.counted, series=(series,)), study.parameters.unconstrain(truth.values())


def growth() -> None:
    """Each is timed in turn, five times over, and its least time is kept."""
    sizes = [(10**4, 100), (10**6, 100), (10**8, 100), (10**6, 1000)]
    works = {}
    for population, days in sizes:
        counted, point = endemic(population, days)
        for guided in (False, True):
            points = np.tile(point, (6400 // days + 2, 1))
            work = partial(Filter(counted, guided).log_likelihoods, points, 128, np.random.default_rng(1))
            assert np.isfinite(work()).all()
            works[population, days, guided] = work, len(points)
    costs = pd.DataFrame(
        [{key: timed(work)[1] / count for key, (work, count) in works.items()} for _ in range(5)]
    ).min()
    print("One filter of 128 particles, in discrete time: CPU ms, and beside a million people for 100 days")
    for population, days in sizes:
        shown = [
            f"{label} {1000 * costs[population, days, guided]:6.2f} "
            f"({costs[population, days, guided] / costs[10**6, 100, guided]:.2f})"
            for label, guided in (("blind", False), ("guided", True))
        ]
        print(f"{population:12,} people {days:5,} days  ", *shown, sep="  ", flush=True)


def ebola() -> str:
    """In a process of its own, so that the peak is this fit's. It includes the run folder and the report."""
    with tempfile.TemporaryDirectory() as scratch:
        result, cpu, _ = timed(partial(epinfer.fit, EBOLA, out=Path(scratch, "run"), seed=1, workers=1, quiet=True))
    return (
        f"Sierra Leone: {'converged' if result.converged else 'NOT converged'}, with a least ESS of "
        f"{result.summary['ess'].min():.0f}, in {cpu:.0f} CPU s and {peak_megabytes():.0f} MB"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", default=["plain", "pomp", "growth", "ebola"])
    parser.add_argument("--tune", action="store_true")
    given = parser.parse_args()
    print(machine())
    if "plain" in given.parts:
        for baseline in BASELINES:
            compare(baseline, TARGETS[baseline.name], given.tune)
    if "pomp" in given.parts and installed("pomp"):
        compare(POMP, 30, given.tune)
    elif "pomp" in given.parts:
        print("pomp is skipped: that package of R is not installed.")
    if "growth" in given.parts:
        growth()
    if "ebola" in given.parts and ONSETS.is_file():
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            print(process.submit(ebola).result())
    elif "ebola" in given.parts:
        print(f"Sierra Leone is skipped: its line list is not at {ONSETS}.")


if __name__ == "__main__":
    main()
