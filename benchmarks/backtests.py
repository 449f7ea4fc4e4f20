"""Backtests of simulated outbreaks whose rate drifts: do the bands cover as they claim?

    python benchmarks/backtests.py [OUTBREAKS] [walk|constant]

Each outbreak's parameters are drawn from the priors, and it is simulated here, not by epinfer. None is left out,
however it went. So under the model `walk` the rank of each count among its forecast's simulations is uniform, once
ties are broken at random. `constant` is the wrong model, and shows that the check can fail.
"""

import heapq
import math
import sys
from typing import Any

import numpy as np
import pandas as pd
from common import machine, timed

import epinfer

SIZE, WEEKS, SIMULATIONS = 500, 8, 400
PRIORS = {"beta": (10, 0.25), "outside": (5, 0.4), "drift": (4, 0.3)}  # the shape and mean of each Gamma
PERIOD = (3, 4)


def model_of(kind: str) -> dict[str, Any]:
    model: dict[str, Any] = {
        "study": "cases",
        "data": {"population": SIZE, "observed_from": 0, "observed_until": 7 * WEEKS},
        "model": {
            "rate": "beta * exp(walk) / N",
            "background": "outside / N",
            "infectious_period": "Gamma(shape={}, mean={})".format(*PERIOD),
        },
        "effects": {"walk": {"law": "Normal(mean=0, sd=drift)", "every": 7}},
        "priors": {name: f"Gamma(shape={shape}, mean={mean})" for name, (shape, mean) in PRIORS.items()},
    }
    if kind == "constant":
        model["model"]["rate"] = "beta / N"
        del model["effects"], model["priors"]["drift"]
    return model


def outbreak(rng: np.random.Generator) -> pd.DataFrame:
    """The removals by the end, from Gillespie's method."""
    beta, outside, drift = (rng.gamma(shape, mean / shape) for shape, mean in PRIORS.values())
    rates = beta * np.exp(np.append(0, np.cumsum(rng.normal(0, drift, WEEKS - 1))))
    now, removals, due = 0.0, list[float](), list[float]()
    while now < 7 * WEEKS:
        week = int(now // 7)
        change = min([7.0 * (week + 1), *due[:1]])
        rate = (rates[week] * len(due) + outside) * (SIZE - len(removals)) / SIZE
        now = min(change, now + rng.exponential(1 / rate) if rate else math.inf)
        if now < change:
            removals.append(now + rng.gamma(PERIOD[0], PERIOD[1] / PERIOD[0]))
            heapq.heappush(due, removals[-1])
        elif due[:1] == [now]:
            heapq.heappop(due)
    return pd.DataFrame({"removed": sorted(time for time in removals if time <= 7 * WEEKS)})


def scored(kind: str, seed: int) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    cases = outbreak(rng)
    options: dict[str, Any] = {"simulations": SIMULATIONS, "min_ess": 100, "workers": 1, "quiet": True}
    scores = epinfer.backtest(model_of(kind), cases, start=28, every=14, days=14, seed=seed, **options).scores
    below, above = (np.round(SIMULATIONS * scores[name]) for name in ("p_below", "p_above"))
    ranks = (below + rng.random(len(scores)) * (SIMULATIONS - below - above + 1)) / (SIMULATIONS + 1)
    return scores.assign(
        outbreak=seed,
        cases=len(cases),
        rank=ranks,
        exact_50=ranks.between(0.25, 0.75),
        exact_95=ranks.between(0.025, 0.975),
    )


def show(label: str, scores: pd.DataFrame) -> None:
    """Outbreaks are independent, and the forecasts of one are not, so the errors are between outbreaks."""
    means = scores.groupby("outbreak")[["in_50", "in_95", "exact_50", "exact_95", "rank"]].mean()
    found = zip(means.columns, means.mean().tolist(), means.sem().tolist(), strict=True)
    shares = "  ".join(f"{name} {mean:.3f} +/- {error:.3f}" for name, mean, error in found)
    print(f"{label:8}{shares}  score {scores['wis'].mean():.2f}  baseline {scores['baseline_wis'].mean():.2f}")


def main(count: str = "100", kind: str = "walk") -> None:
    scores, cpu, _ = timed(lambda: pd.concat(scored(kind, seed) for seed in range(int(count))))
    fits = scores.drop_duplicates(["outbreak", "reference_date"])
    sizes = np.quantile(scores["cases"], [0, 0.5, 1])
    print(f"{kind}: {count} outbreaks of {sizes[0]:.0f} to {sizes[2]:.0f} cases, median {sizes[1]:.0f}.")
    print(f"{fits['converged'].sum()} of {len(fits)} fits converged. {cpu:.0f} CPU seconds on {machine()}.")
    for horizon, own in scores.groupby("horizon"):
        show(f"week {horizon!s}", own)
    show("all", scores)
    print("Ranks by tenths:", np.histogram(scores["rank"], 10, (0, 1))[0])


if __name__ == "__main__":
    main(*sys.argv[1:])
