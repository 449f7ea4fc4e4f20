"""The samplers of `surveys`, `ward` and the shorthand, each beside the same model and data written with stages.

Stages have no admissions or discharges. So the ward, which has the model and about the size of `ward-linear`, fills and
empties its four beds all at once, and each such cohort is a group. The two posteriors are checked to agree.
"""

import argparse
import sys
import tomllib
from typing import Any

import numpy as np
import pandas as pd
from common import SEEDS, case, efficiency, machine

import epinfer

Fit = tuple[Any, Any]  # a model and its data
BEDS, COHORTS, STAY, SWAB_DAYS = 4, 15, 9.0, [0.0, 3.0, 6.0]
TRUTH = {"beta0": 0.02, "beta1": 0.07, "beta2": 0.03, "phi": 0.15, "z": 0.8}


def read(name: str) -> dict[str, Any]:
    return tomllib.loads(case(name).read_text())


def pepper() -> tuple[Fit, Fit]:
    model = read("pepper")
    plants, surveys = pd.read_csv(case("pepper").parent / model["data"]["file"]), model["data"]["surveys"]
    first = plants.pop(model["data"]["first_positive"])
    tests = pd.concat(plants[["id"]].assign(time=time, result=(first <= time) * 1) for time in surveys)
    staged = model | {
        "study": "cases",
        "data": {"observed_from": surveys[0], "observed_until": surveys[-1]},
        "stages": {"diseased": {"infectiousness": 1, "initial_count": int((first <= surveys[0]).sum())}},
        "tests": {"survey": {"positive": {"diseased": 1}}},
    }
    return (case("pepper"), None), (staged, {"file": plants, "tests.survey": tests})


def plot() -> tuple[Fit, Fit]:
    return (case("plot"), None), (case("plot-as-stages"), None)


def shorthand() -> tuple[Fit, Fit]:
    return (case("abakaliki"), None), (case("abakaliki-as-stages"), None)


def ward() -> tuple[Fit, Fit]:
    """The patient in the first bed is isolated throughout."""
    model: dict[str, Any] = read("ward-linear") | {"data": {}}
    number = np.arange(BEDS * COHORTS)
    people = pd.DataFrame({"id": number, "cohort": number // BEDS, "apart": (number % BEDS == 0) * 1})
    admitted = people["cohort"] * (STAY + 1)
    isolated = admitted.where(people["apart"] == 1)
    stays = pd.DataFrame({"patient": number, "admitted": admitted, "discharged": admitted + STAY, "isolated": isolated})
    swabs = pd.concat(pd.DataFrame({"patient": number, "time": admitted + day, "positive": 0}) for day in SWAB_DAYS)
    swabs = epinfer.simulate(model, {"file": stays, "swabs": swabs}, values=TRUTH, seed=1, quiet=True)
    swabs = swabs[["patient", "time", "positive"]].apply(pd.to_numeric)
    tests = pd.DataFrame({"id": swabs["patient"], "time": swabs["time"] % (STAY + 1), "result": swabs["positive"]})
    staged = {
        "study": "cases",
        "data": {"group": "cohort", "observed_from": 0, "observed_until": STAY},
        "model": {"rate": "beta1 * (1 - source.apart) + beta2 * source.apart", "background": "beta0"},
        "stages": {"colonised": {"infectiousness": 1, "initial_share": "phi"}},
        "tests": {"swabs": {"positive": {"colonised": "z"}}},
        "priors": model["priors"],
    }
    return (model, {"file": stays, "swabs": swabs}), (staged, {"file": people, "tests.swabs": tests})


def check_agreement(name: str, fits: tuple[Fit, Fit]) -> None:
    own, staged = (epinfer.fit(*fit, seed=1, workers=1, quiet=True) for fit in fits)
    shared = [quantity for quantity in own.summary.index if not quantity.startswith("n_")]
    one, other = own.summary.loc[shared], staged.summary.loc[shared]
    if (abs(one["mean"] - other["mean"]) > 4.5 * one["sd"] * np.sqrt(1 / one["ess"] + 1 / other["ess"])).any():
        sys.exit(f"{name}: the two posteriors differ.\n{one}\n{other}")


def main() -> None:
    works = {"pepper": pepper, "plot": plot, "ward": ward, "shorthand": shorthand}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=works, default=list(works))
    parser.add_argument("--min-ess", type=int, default=4000)
    parser.add_argument("--seeds", type=int, default=len(SEEDS), choices=range(1, len(SEEDS) + 1))
    options = parser.parse_args()
    print(f"Effective draws per CPU second: median and range over {options.seeds} seeds; {machine()}")
    for name in options.only:
        fits = works[name]()
        check_agreement(name, fits)
        own, staged = (
            efficiency(*fit, f"{name}, {label}", SEEDS[: options.seeds], min_ess=options.min_ess)
            for fit, label in zip(fits, ["by its own study", "with stages"], strict=True)
        )
        print(f"{name}: stages give {staged / own:.2f} of the study's own sampler; to replace it they need 0.8")


if __name__ == "__main__":
    main()
