"""The speed of `final-size` and `intervals`, and the comparison of Neal and Huang's five simulator-based methods.

python benchmarks/final_sizes.py [honkajoki] [cirencester] [simulators] [large] [tables]      by default, all
"""

import sys
from functools import partial
from unittest.mock import patch

import numpy as np
import pandas as pd
from common import case, efficiency, machine, timed

import epinfer
from epinfer.spec.model_file import read_model_file
from epinfer.studies.final_size import chain
from epinfer.studies.final_size.sellke import STEPS


def honkajoki() -> None:
    """`non-collapsed` tunes its own steps and shares. It is also tried with the paper's share, 5 of the 35."""
    measure = partial(efficiency, case("honkajoki-fixed"))
    usual = chain.chain_at

    def papers(*arguments: object) -> object:
        made = usual(*arguments)  # type: ignore[arg-type]
        made.state.shares[:, STEPS] = 5 / 35, np.inf  # as if tried for ever, so that it does not adapt
        return made

    baseline = measure(method="non-collapsed", min_ess=2000)
    with patch.object(chain, "chain_at", papers):
        baseline = max(
            baseline, measure(label="non-collapsed, the paper's share", method="non-collapsed", min_ess=2000)
        )
    collapsed, auto = measure(method="collapsed", min_ess=20_000), measure(method="auto", min_ess=20_000)
    print(f"collapsed gives {collapsed / baseline:.0f} times that, and auto {auto / baseline:.0f}; the target is 30")


def cirencester() -> None:
    """`mcwm` proposes from a mixture that is fitted by `exact`. The paper's had random walks alone."""
    measure = partial(efficiency, case("cirencester-gamma"))
    mcwm, auto = measure(method="mcwm", min_ess=1000), measure(method="auto", min_ess=1000)
    longer = measure(method="auto", min_ess=20_000)
    print(f"auto gives {auto / mcwm:.0f} times mcwm at an ESS of 1,000, and {longer / mcwm:.0f} times in a longer run")
    with patch("epinfer.studies.intervals.simulation.LEAPS", 0.0):
        result, cpu, _ = timed(
            partial(epinfer.fit, case("cirencester-gamma"), method="mcwm", seed=1, workers=1, max_time=120)
        )
    walks = result.summary["ess"].min() / cpu
    print(f"with random walks alone mcwm gives {walks:.2f}, and auto {auto / walks:,.0f} times that; the target is 20")


def simulators() -> None:
    """The Monte Carlo error of E[R0] and P(R0 > 1), scaled to 100,000 simulations, or iterations of `fsmcmc`."""
    for method in ("ebc", "cebc", "isebc", "fsmcmc", "cisebc"):
        result = epinfer.fit(case("final-size-fixed"), method=method, seed=1, min_ess=10_000)
        run, rows = result.run, result.summary.loc[["R0", "P(R0>1)"]]
        effort = run.get("simulations") or run["chains"] * run["draws"] * run["thinning"]
        errors = rows["sd"] / np.sqrt(rows["ess"] * 1e5 / effort)
        print(
            f"{method:8}", *(f"{mean:.3f} +/- {error:.4f}  " for mean, error in zip(rows["mean"], errors, strict=True))
        )


def large() -> None:
    table = pd.DataFrame({"doses": [0, 1, 2], "size": [20_000, 45_000, 35_000], "infected": [2600, 1500, 900]})
    result, cpu, _ = timed(partial(epinfer.fit, case("honkajoki-gamma"), table, seed=1))
    print(f"5,000 cases among 100,000: {cpu:.1f} CPU s, converged: {result.converged}")


def tables() -> None:
    """Tables 3 (strong priors) and 6 of O'Neill and others: means or medians, with 90% intervals."""
    strong = {
        "study": "intervals",
        "data": {"single_case_households": 45},
        "model": {"latent_period": "Gamma(shape=a, rate=b)", "infectious_period": "Gamma(shape=c, rate=d)"}
        | {"rate": "beta", "coprimary_below": 6},
        "priors": {"beta": "Gamma(shape=2, rate=8)"}
        | dict.fromkeys("ac", "Gamma(shape=20, rate=1)")
        | dict.fromkeys("bd", "Gamma(shape=2, rate=1)"),
        "derived": {"mean_L": "a / b", "sd_L": "sqrt(a) / b", "mean_I": "c / d", "sd_I": "sqrt(c) / d"},
    }
    for method in ("exact", "gibbs"):
        result = epinfer.fit(strong, case("cirencester-fixed").with_name("data.csv"), method=method, seed=1)
        draws = result.posterior["posterior"].to_dataset().to_dataframe()[["beta", "mean_L", "sd_L", "mean_I", "sd_I"]]
        print(
            f"table 3 by {method}, {result.run['seconds']:.0f} s",
            draws.describe([0.05, 0.95]).loc[["mean", "5%", "95%"]].round(2),
            sep="\n",
        )
    for name in ("cirencester-fixed", "cirencester-gamma"):
        draws = epinfer.fit(case(name), seed=1, min_ess=10_000).posterior["posterior"].to_dataset().to_dataframe()
        cv2 = draws["infectious_cv2"] if "infectious_cv2" in read_model_file(case(name)).priors else 1e-9
        draws = draws.assign(beta=np.expm1(-np.log(draws["q"]) * cv2) / cv2 / draws["infectious_mean"])
        draws = draws.assign(latent_shape=1 / draws["latent_cv2"], infectious_shape=1 / cv2)
        print(f"table 6, {name}", draws.quantile([0.5, 0.05, 0.95]).round(2).T, sep="\n")


if __name__ == "__main__":
    print(f"Effective draws per CPU second are medians and ranges over three seeds; {machine()}")
    for part in (honkajoki, cirencester, simulators, large, tables):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
