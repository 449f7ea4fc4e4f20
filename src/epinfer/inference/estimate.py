"""What any method hands back, and how a run of chains or a maximum becomes that."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from epinfer.arrays import Floats, Kept
from epinfer.errors import counted, listing
from epinfer.inference.advice import advice
from epinfer.inference.genealogy import Genealogy
from epinfer.inference.maximum import Maximum
from epinfer.inference.runner import R_HAT, Run
from epinfer.inference.weights import evenness, normalised, resample
from epinfer.rounding import percent

COLUMNS = ("mean", "sd", "q2.5", "q50", "q97.5", "ess", "r_hat")
FEWEST_RESAMPLED = 1000


@dataclass
class Estimate:
    rows: Mapping[str, tuple[float, ...]]  # the COLUMNS of each quantity
    draws: dict[str, Floats]  # by chain and draw
    converged: bool
    facts: dict[str, Any]  # for run.json
    warnings: list[str]
    notes: list[str] = field(default_factory=list)
    individuals: dict[str, Any] | None = None  # the columns of individuals.csv
    history: list[dict[str, Any]] = field(default_factory=list)  # the rows that it adds to history.csv
    kept: Kept | None = None  # particles: draws of what was not seen
    expected: dict[str, Any] | None = None  # the columns of expected.csv
    effects: dict[str, Any] | None = None  # and of effects.csv


def from_run(run: Run[Any], min_ess: int) -> Estimate:
    with np.errstate(all="ignore"):
        rows = {
            name: (
                draws.mean(),
                _sd(draws),
                *np.quantile(draws, [0.025, 0.5, 0.975]),
                run.diagnoses[name].ess,
                run.diagnoses[name].r_hat,
            )
            for name, draws in run.draws.items()
        }
    warnings = [
        f"{name} is not finite in {percent(float(np.mean(~np.isfinite(draws))))} of the draws, so its "
        "convergence is unknown."
        for name, draws in run.draws.items()
        if not np.isfinite(draws).all()
    ]
    if run.stopped:
        short = [name for name, one in run.diagnoses.items() if one.least_ess < min_ess or one.r_hat >= R_HAT]
        short = [name for name in short if np.ptp(run.draws[name])]  # a constant has nothing to converge
        missed = f" {listing(short)} did not reach R-hat below {R_HAT} and an ESS of {min_ess:,}." if short else ""
        warnings.insert(0, f"The run stopped before convergence: {run.stopped}.{missed} Do not rely on these results.")
        warnings[1:1] = [advice(run.draws, run.diagnoses, short, min_ess)] if short else []
    chains, length = next(iter(run.draws.values())).shape
    facts = {"chains": chains, "draws": length, "warm_up": run.warm_up, "thinning": run.thinning}
    notes = []
    if run.restarts:
        notes.append(
            f"Warm-up made {counted(run.restarts, 'fresh start')}, where a chain stayed far below the others' density."
        )
    return Estimate(rows, run.draws, not run.stopped, facts, warnings, notes)


def weighted_rows(draws: Mapping[str, Floats], genealogy: Genealogy) -> dict[str, tuple[float, ...]]:
    """The COLUMNS for one draw from each of a set of weighted particles."""
    rows, weights, alive = {}, genealogy.weights, genealogy.weights > 0
    for name, column in draws.items():
        with np.errstate(all="ignore"):
            values = np.where(alive, column[:, 0], column[weights.argmax(), 0])
            mean = values[0] + weights @ (values - values[0])
            quantiles = np.quantile(values, [0.025, 0.5, 0.975], weights=weights, method="inverted_cdf")
            sd = np.sqrt(weights @ (values - mean) ** 2)
            rows[name] = (mean, sd, *quantiles, genealogy.effective_size(values[:, None]), math.nan)
    return rows


def from_weighted(draws: Mapping[str, Floats], log_weights: Floats, rng: np.random.Generator) -> Estimate:
    """For independent draws, each a row. The summary uses the weights, and the stored draws are resampled by them."""
    weights = normalised(log_weights)
    with np.errstate(divide="ignore"):
        rows = weighted_rows(draws, Genealogy(np.log(weights), np.empty((0, len(weights)), np.int64)))
    chosen = rng.permutation(resample(weights, max(FEWEST_RESAMPLED, int(2 * evenness(log_weights))), rng))
    return Estimate(rows, {name: column[chosen].T for name, column in draws.items()}, True, {}, [])


def history_at(
    time: Any, rows: Mapping[str, tuple[float, ...]], detected: int, log_predictive: float = math.nan, note: str = ""
) -> list[dict[str, Any]]:
    """The rows of history.csv for one time."""
    of_the_day = {"detected": detected, "log_predictive": log_predictive, "note": note}
    return [
        {"time": time, "name": name, **dict(zip(COLUMNS[:-1], row, strict=False)), **of_the_day}
        for name, row in rows.items()
    ]


def mean_and_sd(count: Floats, total: Floats, squares: Floats) -> tuple[Floats, Floats]:
    """From sums over draws. Both are NaN where the count is 0."""
    with np.errstate(invalid="ignore"):
        return total / count, np.sqrt(np.maximum(squares / count - (total / count) ** 2, 0))


def _sd(draws: Floats) -> float:
    """Scaled first, so that tiny values do not vanish when squared and a constant gives exactly 0."""
    width = np.ptp(draws)
    return float(width * np.std(draws / width, ddof=1)) if width else 0.0


def from_maximum(maximum: Maximum) -> Estimate:
    rows = {
        name: (
            value,
            maximum.errors[name],
            maximum.intervals[name][0],
            value,
            maximum.intervals[name][1],
            math.nan,
            math.nan,
        )
        for name, value in maximum.values.items()
    }
    warnings = [] if maximum.converged else ["The search stopped before it reached a maximum. Do not rely on it."]
    if maximum.unfixed:
        warnings.append(
            f"No standard error for {listing(maximum.unfixed)}: the maximum is at the edge of the range, "
            "or the data do not tell parameters apart."
        )
    notes = ["These are maximum likelihood estimates, with approximate (Wald) errors. The priors only set the ranges."]
    draws = {name: np.full((1, 1), value) for name, value in maximum.values.items()}
    facts = {"maximum": maximum.values, "log_likelihood": maximum.log_likelihood}
    return Estimate(rows, draws, maximum.converged, facts, warnings, notes)
