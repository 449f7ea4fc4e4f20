"""How often the checks of fit warn of counts: from the model that is fitted, and from wrong ones.

python benchmarks/misfit_of_counts.py [OUTBREAKS]
"""

import itertools
import sys
from typing import Any

import numpy as np
import pandas as pd

import epinfer

CHANGING = "beta * (1 - 0.4 * (time >= 30)) / N"
SPREAD, POISSON = "NegativeBinomial(mean=count / 2, size=k)", "Poisson(mean=count / 2)"
TRUTH = {"beta": 0.45, "k": 8.0}


def model(law: str | None, rate: str = "beta / N", size: int = 20_000) -> dict[str, Any]:
    """Twenty counts, three days apart."""
    priors = {"beta": "Gamma(shape=4, mean=0.5)"} | ({"k": "Gamma(shape=2, mean=10)"} if law == SPREAD else {})
    return {
        "study": "counts",
        "data": {"population": size, "observed_from": 0},
        "model": {"time": "discrete", "rate": rate},
        "stages": {"ill": {"period": "1 + Geometric(p=0.25)", "infectiousness": 1, "initial_count": 10}},
        "counts": {"cases": {"entering": "ill"} | ({"law": law} if law else {})},
        "priors": priors,
    }


# For each, the model of the data, the model that is fitted, and a factor for the eighth count.
TRIALS = {
    "right, NegativeBinomial": (model(SPREAD), model(SPREAD), 1),
    "right, Poisson": (model(POISSON), model(POISSON), 1),
    "right, exact": (model(None, size=1000), model(None, size=1000), 1),
    "Poisson for NegativeBinomial": (model(SPREAD, size=1000), model(POISSON, size=1000), 1),
    "a missed fall in the rate": (model(SPREAD, CHANGING), model(SPREAD), 1),
    "one count five times too high": (model(SPREAD), model(SPREAD), 5),
}


def warns(source: dict[str, Any], fitted: dict[str, Any], factor: int, seed: int) -> bool | None:
    """None if the fit failed or did not converge."""
    values = {name: TRUTH[name] for name in source["priors"]}
    table = epinfer.simulate(source, pd.DataFrame({"time": np.arange(3, 61, 3)}), values=values, seed=seed, quiet=True)
    table["value"] *= np.where(table.index == 7, factor, 1)
    try:
        result = epinfer.fit(fitted, table, seed=seed, min_ess=100, max_time=20, workers=1, quiet=True)
    except epinfer.InputError:
        return None
    return any("does not fit the data" in text for text in result.warnings) if result.converged else None


def main(outbreaks: int) -> None:
    seeds = itertools.count(1000)
    for name, trial in TRIALS.items():
        found = [warns(*trial, next(seeds)) for _ in range(outbreaks)]
        print(f"{name}: {found.count(True)} of {outbreaks} warn, and {found.count(None)} gave no fit", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 20)
