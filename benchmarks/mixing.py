"""Effective draws per CPU second of each method, on the slides' hardest example: Gamma periods of shape 5.

The measure is the least effective sample size among the parameters, over the CPU time of a whole fit on one thread,
warm-up included. `centred` shares all its code with `auto`, and gets the better of two shares.
"""

from functools import partial

import numpy as np
import pandas as pd
from common import CASES, SEEDS, efficiency, machine

import epinfer

MODEL = {
    "study": "cases",
    "model": {"rate": "beta * exp(-distance)", "infectious_period": "Gamma(shape=5, rate=gamma)"},
    "priors": {"beta": "Gamma(shape=1, rate=1)", "gamma": "Gamma(shape=1, rate=0.1)"},
}


def outbreak() -> pd.DataFrame:
    """The acceptance case where it lies beside the checkout, or else one simulated alike."""
    if (path := CASES / "period-shape-5" / "data.csv").exists():
        print("Data: the case period-shape-5")
        return pd.read_csv(path)
    print("Data: simulated like the case period-shape-5, which is not here")
    places = pd.DataFrame(np.random.default_rng(0).random((501, 2)), columns=["x", "y"])
    truth = {"beta": 0.0025, "gamma": 2.5}
    tables = (epinfer.simulate(MODEL, places, values=truth, seed=seed, quiet=True) for seed in range(1000))
    return next(table for table in tables if 260 <= table["removed"].count() <= 290)


def main() -> None:
    measure = partial(efficiency, MODEL, outbreak(), min_ess=800)
    print(f"Effective draws per CPU second: median and range over {len(SEEDS)} seeds; {machine()}")
    centred = max(measure(method="centred", share=share) for share in (1.0, 0.5))
    for method in ("collapsed", "non-centred", "partially-non-centred"):
        measure(method=method)
    print(f"auto gives {measure(method='auto') / centred:.1f} times the best centred; the target is 5")


if __name__ == "__main__":
    main()
