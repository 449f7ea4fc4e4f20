"""`surveys` on a simulation of Neal and Xiang's sugarcane trial, at their estimates, and on a field of 20,000 plants.

python benchmarks/sugarcane.py [speed] [memory]      by default, both
"""

import sys
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd
from common import efficiency, machine, peak_megabytes, timed

import epinfer
from epinfer.studies.surveys import chain
from epinfer.studies.surveys.layout import Recipe
from epinfer.studies.surveys.state import COSTLY

TRUTH = {"beta": 0.115, "width": 1.19, "epsilon": 0.0025}
MODEL = {
    "study": "surveys",
    "data": {"surveys": [0, 6, 11, 15, 19, 23, 30], "x_spacing": 1.5, "y_spacing": 0.5},
    "model": {"rate": "beta / (2 * pi * width**2) * exp(-distance**2 / (2 * width**2))", "background": "epsilon"},
    "priors": dict.fromkeys(TRUTH, "Flat()"),
}


def field(rows: int, plants: int) -> pd.DataFrame:
    places = pd.DataFrame({"x": np.arange(plants) % rows, "y": np.arange(plants) // rows, "first_positive": np.nan})
    return epinfer.simulate(MODEL, places, values=TRUTH, seed=1, quiet=True)


class PlainChain(chain.FieldChain):
    """The same compiled code, tuning and moves of the times, with random walks alone. Every proposal sums the kernel
    afresh."""

    def advance(self, sweeps: int, halt: Any) -> Any:
        walker = self.state.walker
        walker = walker._replace(
            block=np.full_like(walker.block, COSTLY), leap=walker.leap._replace(parameters=np.empty(0, np.int64))
        )
        self.state = self.state._replace(walker=walker)
        return super().advance(sweeps, halt)


def speed() -> None:
    data = field(17, 1742)
    result, cpu, wall = timed(lambda: epinfer.fit(MODEL, data, seed=1))
    result, cpu, wall = timed(lambda: epinfer.fit(MODEL, data, seed=1))
    print(f"{result}\nA default fit takes {cpu:.1f} CPU s and {wall:.1f} s.")
    auto = efficiency(MODEL, data, method="auto", min_ess=4000)
    efficiency(MODEL, data, method="collapsed", min_ess=1000)
    with patch.object(Recipe, "by_distance", None):
        efficiency(MODEL, data, label="auto, without the classes of distance", min_ess=600)
        with (
            patch.object(chain, "FieldChain", PlainChain),
            patch.object(Recipe, "conjugate_scales", np.empty(0, np.int64)),
        ):
            plain = efficiency(MODEL, data, label="plain", min_ess=400)
    print(f"auto gives {auto / plain:.0f} times plain; the target is 20")


def memory() -> None:
    result, cpu, _ = timed(lambda: epinfer.fit(MODEL, field(80, 20_000), seed=1))
    print(f"{result}\n{cpu:.0f} CPU s with the simulation. Peak memory: {peak_megabytes():.0f} MB; the target is 1,000")


if __name__ == "__main__":
    print(f"Effective draws per CPU second are medians and ranges over three seeds; {machine()}")
    for part in (speed, memory):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
