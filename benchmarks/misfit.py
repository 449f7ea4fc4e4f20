"""How often the check of fit warns: falsely, on data from the fitted model, and rightly, on data from another.

python benchmarks/misfit.py [NAME ...]      by default, all. It takes about ten minutes.

The right models are the designs of calibration.py, whose parameters are drawn from the priors, and a larger outbreak.
"""

import sys
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
from calibration import DESIGNS, Design, fitted
from common import CASES

import epinfer

RIGHT_SETS, WRONG_SETS, FEWEST_CASES = 100, 30, 30
DATA = CASES.parent / "data"
PERIOD = {"infectious_period": "Gamma(shape=4, mean=3)"}
STAYS = pd.DataFrame({"patient": range(200), "admitted": np.arange(200) * 0.5, "discharged": np.arange(200) * 0.5 + 6})
SWABS = pd.concat(STAYS.assign(time=STAYS["admitted"] + days, positive=0) for days in (0, 3))
TOWN = Design(
    "cases",
    "auto",
    {"rate": "beta / N"} | PERIOD,
    {"beta": "Gamma(shape=20, mean=0.7)"},
    pd.DataFrame({"removed": [0]}),
    {"population": 150},
)
RIGHT = DESIGNS | {"town": TOWN}
HOMES = replace(
    DESIGNS["households"],
    model={"household_escape": "qh", "community_escape": "qc"},
    priors={"qh": "Beta(14, 6)", "qc": "Beta(16, 4)"},
    table=DESIGNS["households"].table.assign(households=100),
)
WARD = replace(DESIGNS["ward"], table={"file": STAYS, "swabs": SWABS[["patient", "time", "positive"]]})
PAIRS = replace(DESIGNS["intervals"], table=pd.DataFrame({"days": [7], "households": [200]}))
ORCHARD = replace(
    DESIGNS["surveys"],
    table=pd.DataFrame({"x": np.arange(144) % 12, "y": np.arange(144) // 12, "first_positive": [0] * 4 + [None] * 140}),
)


def changed(design: Design, **model: str) -> Design:
    return replace(design, model=design.model | model)


WRONG = {  # the model that gives the data, and the one that is fitted
    "a rate that falls to a fifth": (changed(TOWN, rate="2 * beta / N * (1 - 0.8 * (time >= 3))"), TOWN),
    "a latent period": (changed(TOWN, rate="4 * beta / N", latent_period="Gamma(shape=50, mean=12)"), TOWN),
    "a few who infect all": (changed(HOMES, infectious_period="Gamma(shape=0.05, mean=1)"), HOMES),
    "half are immune": (changed(HOMES, protected="0.5"), HOMES),
    "a variable latent period": (
        changed(PAIRS, latent_period="Gamma(shape=2, mean=m)"),
        changed(PAIRS, latent_period="Gamma(shape=20, mean=m)"),
    ),
    "spread only in spring": (changed(ORCHARD, rate="3 * beta * exp(-decay * distance) * (time < 1)"), ORCHARD),
    "a sensitivity that is set too low": (
        replace(WARD, priors=WARD.priors | {"phi": "Beta(60, 40)", "z": "Beta(90, 10)"}),
        replace(WARD, priors=WARD.priors | {"z": "Fixed(0.3)"}),
    ),
}


def data_sets(design: Design, label: str) -> Iterator[Any]:
    """In a large population, only outbreaks that take off."""
    for _, table in design.data_sets(np.random.default_rng(list(label.encode()))):
        if "population" not in design.data or table["removed"].count() >= FEWEST_CASES:
            yield table


def warnings_of(label: str, source: Design, design: Design, count: int) -> None:
    tables = islice(data_sets(source, label), count)
    results = [fitted(design, table, "auto", seed) for seed, table in enumerate(tables)]
    checked = sum("fit" in result._findings.bands for result in results)
    misfits = sum(any("does not fit the data" in text for text in result.warnings) for result in results)
    kernels = sum(any("do not fit the kernel" in text for text in result.warnings) for result in results)
    print(
        f"{label:36}{checked:4} of {count} checked, {misfits:3} warn of misfit, {kernels:3} of the kernel", flush=True
    )


def real() -> None:
    def mixing(file: str, removed: str, **data: Any) -> dict[str, Any]:
        return {
            "study": "cases",
            "data": {"file": str(DATA / file), "removed": removed, **data},
            "model": {"rate": "beta / N", "infectious_period": "Gamma(shape=4, mean=days)"},
            "priors": {"beta": "Exponential(mean=1)", "days": "Gamma(shape=10, mean=5)"},
        }

    models: dict[str, Any] = {
        "Cumbria, mixing evenly": mixing("fmd_cumbria.csv", "day"),
        "Hagelloch, with no latent period": mixing("hagelloch.csv", "rash_date", where="id != 141"),
        "norovirus, mixing evenly": mixing("norovirus_school.csv", "first_absent_day"),
        "Equateur, among a million": mixing(
            "as-saved/ebola_equateur_2020_raw_data.xlsx", "date_reported", population=10**6
        ),
    }
    names = "abakaliki cirencester-fixed cirencester-gamma hagelloch-known-times honkajoki-gamma tecumseh-fixed tomato"
    models |= {name: CASES / name / "model.toml" for name in names.split()}
    for label, model in models.items():
        result = epinfer.fit(model, seed=1, min_ess=100, chains=2, workers=1, quiet=True)
        band, warns = result._findings.bands["fit"], any("does not fit the data" in text for text in result.warnings)
        verdict = "WARNS" if warns else "passes"
        print(f"{label:36}{verdict:7}p {band.p_value:.3f}, {band.outside} of {len(band.x)} outside", flush=True)


def main() -> None:
    for name in sys.argv[1:] or [*RIGHT, *WRONG, "real"]:
        if name in RIGHT:
            warnings_of(name, RIGHT[name], RIGHT[name], RIGHT_SETS)
        elif name in WRONG:
            warnings_of(name, *WRONG[name], WRONG_SETS)
        elif DATA.is_dir():
            real()


if __name__ == "__main__":
    main()
