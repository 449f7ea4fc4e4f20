"""Peak memory of a default fit of 100,000 individuals with 500 cases.

Everyone has their own place, and the kernel has an unknown parameter, so no individuals can be pooled.
Control stops all spread at the 500th infection.
"""

from typing import Any

import numpy as np
import pandas as pd
from common import machine, peak_megabytes, timed

import epinfer

SIZE, CASES = 100_000, 500
TRUTH = {"beta": 0.015, "decay": 0.5}


def model(stop: float) -> dict[str, Any]:
    return {
        "study": "cases",
        "model": {
            "rate": f"beta * exp(-decay * distance) * (time <= {stop})",
            "infectious_period": "Gamma(shape=4, mean=5)",
        },
        "priors": {"beta": "Exponential(mean=1)", "decay": "Exponential(mean=1)"},
    }


def main() -> None:
    places = pd.DataFrame(np.random.default_rng(0).uniform(0, SIZE**0.5, (SIZE, 2)), columns=["x", "y"])
    tables = (epinfer.simulate(model(60), places, values=TRUTH, seed=seed, quiet=True) for seed in range(1000))
    table = next(table for table in tables if table["removed"].count() >= CASES)
    stop = float(np.sort(table["true_exposed"].dropna())[CASES - 1])
    table = places.assign(removed=table["removed"].where(table["true_exposed"] <= stop))
    result, cpu, wall = timed(lambda: epinfer.fit(model(stop), table, seed=1))
    print(result, f"\nSimulated with {TRUTH}; {machine()}", sep="\n")
    print(f"{wall:.0f} s, {cpu:.0f} CPU s. Peak memory, in all: {peak_megabytes():.0f} MB; the target is 1,000")


if __name__ == "__main__":
    main()
