"""`ward` on 30 beds: the cost of a default fit, and of a sweep, at 500 and at 5,000 admissions."""

import tomllib
from functools import partial
from importlib import resources

import numpy as np
import pandas as pd
from common import machine, timed

import epinfer

MODEL = tomllib.loads((resources.files("epinfer") / "examples" / "ward" / "model.toml").read_text())
TRUTH = {"beta0": 0.003, "beta1": 0.002, "beta2": 0.0005, "phi": 0.1, "z": 0.85}


def ward(beds: int, admissions: int, truth: dict[str, float]) -> dict[str, pd.DataFrame]:
    """Stays of about a week, a swab on arrival and every third day, and one patient in five isolated."""
    rng = np.random.default_rng(1)
    lengths = rng.gamma(2, 3.5, (beds, -(-admissions // beds)))
    discharged = (np.cumsum(lengths + 0.3, axis=1) + rng.random((beds, 1))).round(2)
    stays = pd.DataFrame({"admitted": (discharged - lengths).round(2).ravel(), "discharged": discharged.ravel()})
    stays = stays.sort_values("admitted", ignore_index=True)[:admissions].rename_axis("patient").reset_index()
    stays["isolated"] = ((stays["admitted"] + stays["discharged"]) / 2).round(2).where(rng.random(len(stays)) < 0.2)
    spans = zip(stays["admitted"], stays["discharged"], strict=True)
    rows = [
        (patient, round(time, 2), 0) for patient, (start, end) in enumerate(spans) for time in np.arange(start, end, 3)
    ]
    tables = {"file": stays, "swabs": pd.DataFrame(rows, columns=["patient", "time", "positive"])}
    return tables | {
        "swabs": epinfer.simulate(MODEL, tables, values=truth, seed=1, quiet=True).drop(columns="true_colonised")
    }


if __name__ == "__main__":
    print(machine())
    epinfer.fit(MODEL, ward(30, 60, TRUTH), max_time=0.1)
    for admissions in (500, 5000):
        result, cpu, _ = timed(partial(epinfer.fit, MODEL, ward(30, admissions, TRUTH), seed=1))
        sweeps = result.run["chains"] * (result.run["warm_up"] + result.run["draws"] * result.run["thinning"])
        print(f"{result}\n{cpu:.1f} CPU s, {1e6 * cpu / sweeps / admissions:.2f} microseconds a sweep and admission\n")
