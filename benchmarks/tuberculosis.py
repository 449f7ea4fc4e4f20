"""`genotypes` on the tuberculosis data of Neal and Huang (2015).

python benchmarks/tuberculosis.py [speed] [table]      by default, both
"""

import sys
import tomllib
from functools import partial
from importlib import resources
from typing import Any

import numpy as np
from common import machine, timed

import epinfer
from epinfer.inference.diagnostics import diagnose
from epinfer.samplers.inputs import LANES
from epinfer.samplers.simulators import new_keys
from epinfer.samplers.walker import NEVER
from epinfer.studies import open_study
from epinfer.studies.genotypes import forward
from epinfer.studies.genotypes.study import Genotypes

EXAMPLE = resources.files("epinfer") / "examples" / "genotypes"
MODEL, DATA = tomllib.loads((EXAMPLE / "model.toml").read_text()), str(EXAMPLE / "data.csv")
ITERATIONS, BURN_IN = 60_000, 5000


def at_the_papers_settings() -> float:
    """Effective draws per CPU second: steps of sd 0.025, and 2% of the inputs renewed, from the paper's start.

    The loop is in Python, which adds about a tenth to the compiled simulations. Only the simulations are timed.
    """
    study, rng = open_study(MODEL, DATA, None)[1], np.random.default_rng(1)
    assert isinstance(study, Genotypes)
    simulator = forward.simulator(study.model, forward.MATCH)
    theta, keys, draws, now = np.array([[0.65, 0.2]]), new_keys(rng, 1, LANES), [], -np.inf
    simulator.run(theta, keys, NEVER)
    for _ in range(ITERATIONS):
        for part in range(2):
            trial = theta + 0.025 * rng.standard_normal(2) * (part == 0)
            renewed = np.where(rng.random(LANES) < 0.02 * part, new_keys(rng, 1, LANES), keys)
            if trial[0, 0] > 0.5 and (found := simulator.run(trial, renewed, NEVER)[0][0]) - np.log(rng.random()) > now:
                theta, keys, now = trial, renewed, found
        draws.append(theta[0])
    kept = np.array(draws[BURN_IN:])
    cpu = timed(partial(simulator.run, kept[::50], new_keys(rng, len(kept[::50]), 1), NEVER))[1] * 50
    simulations = 1 + np.mean(kept[:, 1] + 0.025 * rng.standard_normal(len(kept)) > 0)  # a negative rate needs none
    return float(min(diagnose(column[None]).ess for column in kept.T) / (cpu * simulations))


def speed() -> None:
    epinfer.fit(MODEL, DATA, max_time=0.1)
    result, cpu, _ = timed(partial(epinfer.fit, MODEL, DATA, seed=1, workers=1))
    auto, paper = result.summary.loc[["a", "d"], "ess"].min() / cpu, at_the_papers_settings()
    print(
        f"Effective draws per CPU second: auto {auto:.1f}, fsmcmc {paper:.2f}: {auto / paper:.0f} times; "
        "the target is 10"
    )


def table() -> None:
    tanaka: dict[str, Any] = {
        "model": {"birth": "delta + growth", "death": "delta", "mutation": "mu", "population": 10_000},
        "priors": {"delta": "Flat()", "growth": "Flat()", "mu": "Normal(mean=0.198, sd=0.06735)"},
        "derived": {
            "a": "(delta + growth) / (2 * delta + growth + mu)",
            "d": "a * delta / (delta + growth)",
            "q": "1 - a - d",
        },
    }
    for prior, model in (("Tanaka", MODEL | tanaka), ("uniform", MODEL)):
        unknown = {
            "model": model["model"] | {"population": "exp(k)"},
            "priors": model["priors"] | {"k": "Uniform(log(5000), log(20000))"},
            "derived": model["derived"] | {"K": "exp(k)"},
        }
        for chosen in (model, model | unknown):
            result = epinfer.fit(chosen, DATA, seed=1)
            rows = result.summary.reindex(["a", "d", "q", "K"]).dropna()
            print(
                prior,
                *(f"{name} {row['mean']:.3f} ({row['sd']:.3f})" for name, row in rows.iterrows()),
                result.converged,
                flush=True,
            )


if __name__ == "__main__":
    print(machine())
    for part in (speed, table):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
