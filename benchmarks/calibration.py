"""Simulation-based calibration (Talts and others, 2018) of every study and exact method, and of forecasts.

python benchmarks/calibration.py [NAME ...]      by default, all. It takes about half an hour.

Parameters are drawn from the priors and data from the model. If a method is right, the truth's rank among its draws is
uniform. The exit status is 1 if any method fails, or if a deliberately biased sampler passes.
"""

import sys
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd
from scipy import stats

import epinfer
from epinfer.inference.exact import ExactChain
from epinfer.simulation.kernels import unevenness
from epinfer.studies import open_study

DATA_SETS, LEVEL = 200, 0.0005  # the level of each test, of which there are some two hundred
FARMS = pd.DataFrame(np.random.default_rng(1).random((25, 2)) * 4, columns=["x", "y"]).assign(
    notified=np.nan, removed=np.nan
)


@dataclass(frozen=True)
class Design:
    study: str
    methods: str
    model: dict[str, Any]
    priors: dict[str, str]
    table: Any
    data: dict[str, Any] = field(default_factory=dict)

    @property
    def file(self) -> dict[str, Any]:
        return {"study": self.study, "data": self.data, "model": self.model, "priors": self.priors}

    def data_sets(self, rng: np.random.Generator, until: float | None = None) -> Iterator[tuple[dict[str, float], Any]]:
        """The truth, and data to fit. For `genotypes`, whose simulator survives, the truth is weighted by that."""
        priors = open_study(self.file, self.table, None, simulating=True)[1].parameters.free
        while True:
            truth = {name: float(law.draw(rng, 1)[0]) for name, law in priors.items()}
            ratio = truth["death"] / truth["birth"] if self.study == "genotypes" else 0.0
            if rng.random() < (1 - ratio) / (1 - ratio ** self.model.get("population", 1)):
                seed = int(rng.integers(2**31))
                table = epinfer.simulate(self.file, self.table, values=truth, until=until, seed=seed, quiet=True)
                if self.study == "cases" and "observed_until" in self.data:
                    truth["n_occult"] = table["true_exposed"].count() - table["notified"].count()
                yield truth, self.table | {"swabs": table} if self.study == "ward" else table


SPREAD = {"rate": "beta * exp(-decay * distance)", "after_notification": 0.4, "removal_delay": "DiscreteUniform(1, 2)"}
RATES = {"beta": "Gamma(shape=4, mean=0.2)", "decay": "Gamma(shape=4, mean=1)"}
STAYS = pd.DataFrame({"patient": range(24), "admitted": np.arange(24) * 0.7, "discharged": np.arange(24) * 0.7 + 4.1})
SWABS = pd.concat(STAYS.assign(time=STAYS["admitted"] + days, positive=0) for days in (0, 2, 4))
DESIGNS = {
    "cases": Design(
        "cases",
        "auto centred collapsed non-centred partially-non-centred smc",
        SPREAD | {"infectious_period": "Gamma(shape=3, rate=gamma)"},
        RATES | {"gamma": "Gamma(shape=8, mean=1.5)"},
        FARMS,
        {"observed_until": 3},
    ),
    "finished": Design(
        "cases",
        "auto",
        SPREAD | {"latent_period": "Gamma(shape=2, mean=wait)", "infectious_period": "Weibull(shape=2, scale=days)"},
        RATES | {"wait": "Gamma(shape=4, mean=1)", "days": "Gamma(shape=6, mean=2)"},
        FARMS,
    ),
    "daily": Design(
        "cases",
        "auto mcmc smc",
        SPREAD | {"time": "discrete", "infectious_period": "1 + Poisson(mean=days)"},
        RATES | {"days": "Gamma(shape=6, mean=1.5)"},
        FARMS,
        {"observed_until": 3},
    ),
    "final-size": Design(
        "final-size",
        "auto exact collapsed non-collapsed fsmcmc ebc isebc cebc cisebc",
        {"rate": "R / N * by(target.doses, {0: 1, 1: q})", "infectious_period": "Gamma(shape=2, mean=1)"},
        {"R": "Gamma(shape=4, mean=2.5)", "q": "Uniform(0, 1)"},
        pd.DataFrame({"doses": [0, 1], "size": [14, 10], "infected": 1}),
    ),
    "households": Design(
        "households",
        "exact",
        {
            "household_escape": "qh",
            "community_escape": "qc",
            "protected": "v",
            "infectious_period": "Exponential(mean=1)",
        },
        {"qh": "Beta(4, 2)", "qc": "Beta(5, 2)", "v": "Beta(2, 6)"},
        pd.DataFrame({"household_size": [2, 3, 5], "infected": 1, "households": [30, 20, 15]}),
    ),
    "intervals": Design(
        "intervals",
        "exact gibbs",
        {
            "latent_period": "Gamma(shape=8, mean=m)",
            "infectious_period": "Gamma(shape=4, mean=3)",
            "rate": "beta",
            "coprimary": "share",
        },
        {"m": "Gamma(shape=10, mean=7)", "beta": "Gamma(shape=3, mean=0.4)", "share": "Beta(2, 8)"},
        pd.DataFrame({"days": [7], "households": [25]}),
        {"single_case_households": 5},
    ),
    "surveys": Design(
        "surveys",
        "auto collapsed times",
        {"rate": "beta * exp(-decay * distance)", "background": "epsilon"},
        RATES | {"epsilon": "Gamma(shape=2, mean=0.03)"},
        pd.DataFrame({"x": np.arange(36) % 6, "y": np.arange(36) // 6, "first_positive": [0] * 2 + [None] * 34}),
        {"surveys": [0, 1, 3, 4]},
    ),
    "genotypes": Design(
        "genotypes",
        "auto fsmcmc isebc",
        {"birth": "birth", "death": "death", "mutation": 0.25, "population": 25},
        {"birth": "Uniform(0.45, 1.5)", "death": "Uniform(0, 0.4)"},
        pd.DataFrame({"cluster_size": [1], "clusters": [10]}),
    ),
    "ward": Design(
        "ward",
        "auto mcmc",
        {"pressure": "beta0 + beta1 * n_open", "imported": "phi", "sensitivity": "z"},
        {"beta0": "Exponential(mean=0.05)", "beta1": "Exponential(mean=0.1)", "phi": "Beta(2, 6)", "z": "Beta(6, 2)"},
        {"file": STAYS, "swabs": SWABS[["patient", "time", "positive"]]},
    ),
}


def fitted(design: Design, data: Any, method: str, seed: int, **options: Any) -> epinfer.Result:
    options |= {"particles": 200} if method == "smc" else {}
    return epinfer.fit(
        design.file, data, method=method, seed=seed, min_ess=100, chains=2, workers=1, quiet=True, **options
    )


def calibrated(label: str, design: Design, method: str) -> bool:
    """Ties between the truth and the draws are broken at random. Each method gets other data."""
    rng, ranks, unconverged = np.random.default_rng(list(f"{label} {method}".encode())), [], 0
    for seed, (truth, data) in zip(range(DATA_SETS), design.data_sets(rng), strict=False):
        result = fitted(design, data, method, seed)
        draws, unconverged = result.posterior["posterior"], unconverged + (not result.converged)
        ranks.append(
            {
                name: float((draws[name] < value).mean() + rng.random() * (draws[name] == value).mean())
                for name, value in truth.items()
            }
        )
    chances = {
        str(name): min(stats.kstest(column, "uniform").pvalue, stats.chi2.sf(unevenness(column.to_numpy()), 2))
        for name, column in pd.DataFrame(ranks).items()
    }
    worst = min(chances, key=chances.__getitem__)
    verdict = "passes" if chances[worst] > LEVEL else "FAILS"
    print(
        f"{label:12}{method:23}{verdict}  least p {chances[worst]:.2g} ({worst}), {unconverged} unconverged", flush=True
    )
    return bool(chances[worst] > LEVEL)


def biased() -> bool:
    """An independence sampler that forgets the density of its proposals."""
    with (
        patch.object(ExactChain, "weigh", lambda chain, points: chain.posterior.log_density(points)),
        patch.object(ExactChain, "walk"),
    ):
        return not calibrated("biased", DESIGNS["households"], "exact")


def forecasts() -> bool:
    """How often the truth, 4 days on, lies within the bands. Counts are small, so a band holds at least its share with
    its ends, and at most its share without them."""
    sound = True
    for label in ("cases", "daily", "surveys"):
        design, rng, rows = DESIGNS[label], np.random.default_rng(list(label.encode())), []
        if label == "cases":
            design = replace(design, table=pd.concat([FARMS] * 3).assign(x=np.arange(75) / 6))
        now, column = (1, "first_positive") if label == "surveys" else (3, "notified")
        days = 3 if label == "surveys" else 4
        for seed, (_, table) in zip(
            range(DATA_SETS), design.data_sets(rng, None if label == "surveys" else now + days), strict=False
        ):
            with tempfile.TemporaryDirectory() as folder, patch("epinfer.workflows.report.Reporter.report"):
                fitted(design, table, "auto", seed, until=now, out=folder)
                found = epinfer.forecast(folder, days, simulations=200, workers=1, quiet=True).table
            last = found[found["quantity"] == "total_detected"].iloc[-1]
            truth = (pd.to_numeric(table[column]) <= now + days).sum()
            ends = (last["q25"], last["q75"]), (last["q2.5"], last["q97.5"])
            rows.append([(low < truth < high, low <= truth <= high) for low, high in ends])
        for share, (without, with_ends) in zip((0.5, 0.95), np.mean(rows, axis=0), strict=True):
            slack = 3 * np.sqrt(share * (1 - share) / DATA_SETS)
            sound &= bool(without - slack < share < with_ends + slack)
            print(
                f"{label:12}forecast, {share:.0%} band: covers {without:.1%} without its ends, and "
                f"{with_ends:.1%} with",
                flush=True,
            )
    return sound


def main() -> None:
    names = sys.argv[1:] or [*DESIGNS, "biased", "forecasts"]
    verdicts = [
        calibrated(name, DESIGNS[name], method)
        for name in names
        if name in DESIGNS
        for method in DESIGNS[name].methods.split()
    ]
    verdicts += [check() for check in (biased, forecasts) if check.__name__ in names]
    print(f"{sum(verdicts)} of {len(verdicts)} are as they should be, on {DATA_SETS} data sets each.")
    sys.exit(not all(verdicts))


if __name__ == "__main__":
    main()
