"""Helpers that many tests share."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import epinfer
from epinfer.findings import Findings
from epinfer.studies import open_study
from epinfer.workflows import report as reporting

ROOT = Path(__file__).parents[1]
SHARED = ROOT.parent / "shared"
EXAMPLES = ROOT / "src/epinfer/examples"
ABAKALIKI = EXAMPLES / "abakaliki/model.toml"
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="the acceptance cases are not beside the checkout")

SMALL = pd.DataFrame({"id": list("abcde"), "removed": [0, 0.7, 1.5, 3.1, 3.2]})


def slow(*values):
    """One case of a parametrised test, that runs only with `-m long`."""
    return pytest.param(*values, marks=pytest.mark.long)


def leave_reports_bare(patch=setattr):
    """Reports are still written, but with no findings or plots, which are most of the cost of a small stored fit."""
    patch(reporting.Reporter, "findings", lambda _: Findings(left_out={"fit": "Left out by a test."}))
    patch(reporting, "pictures_of", lambda *_: ({}, []))


def cases(model=None, priors=None, derived=None, **data):
    """A model as a mapping. By default it is a homogeneous SIR model with one parameter."""
    return {
        "study": "cases",
        "data": data,
        "model": {"rate": "beta / N", "infectious_period": "Gamma(shape=2, mean=2)"} | (model or {}),
        "priors": {"beta": "Gamma(shape=2, rate=2)"} if priors is None else priors,
        "derived": derived or {},
    }


def bound(model, data, **options):
    return opened(model, data, **options).model


def command(*arguments, **options):
    line = [sys.executable, "-m", "epinfer", *map(str, arguments)]
    return subprocess.run(line, capture_output=True, text=True, check=False, **options)


def error_of_mean(draws):
    """For draws by chain. Summed autocorrelations miss a weak memory that lasts long, as of a rare visit to a tail.
    The spread of the means of long batches has that, but is noisy, so the larger is taken."""
    from epinfer.inference.diagnostics import diagnose

    batches = [batch.mean() for batch in np.array_split(draws.ravel(), 32)]
    return max(draws.std() / np.sqrt(diagnose(draws).ess), np.std(batches, ddof=1) / np.sqrt(32))


def misses(results, exact):
    """The means and sds in `exact` that these fits, taken together, do not meet within four Monte Carlo errors."""
    assert all(result.converged for result in results)
    for name, (mean, sd) in exact.items():
        rows = pd.DataFrame([result.summary.loc[name] for result in results])
        if (
            not abs(rows["mean"].mean() - mean)
            <= 4 * sd * np.sqrt(np.sum(1 / rows["ess"].to_numpy())) / len(rows) + 1e-9
        ):
            yield f"mean of {name}: {rows['mean'].tolist()}, {mean}"
        variances, errors = [], []
        for result, ess in zip(results, rows["ess"], strict=True):
            squares = (result.posterior["posterior"][name].to_numpy() - mean) ** 2
            resampled = "simulations" in result.run  # such draws repeat, in no order
            variances.append(squares.mean())
            errors.append(squares.std() / np.sqrt(ess) if resampled else error_of_mean(squares))
        if not abs(np.mean(variances) - sd**2) <= 4 * np.linalg.norm(errors) / len(rows) + 1e-9:
            yield f"sd of {name}: {rows['sd'].tolist()}, {sd}"


def assert_posterior(result, exact, refit=None):
    """Where the posterior has a long tail, a run that sees little of it understates both its sd and the error of that.
    So after a miss, any `refit(seed)` adds three more runs. Pooling them halves the error, and a real bias stays."""
    missed = list(misses([result], exact))
    if missed and refit:
        missed = list(misses([result, *map(refit, (2, 3, 4))], exact))
    assert not missed, missed


def opened(model, data, **options):
    return open_study(model, data, options.pop("until", None), **options)[1]


def refused(words, model, data=None, **options):
    with pytest.raises(epinfer.InputError, match=re.escape(words)):
        epinfer.fit(model, data, **options)


def moments(weights, quantities):
    """The mean and sd of each quantity on a grid."""
    weights = weights / weights.sum()
    means = {name: np.sum(weights * values) for name, values in quantities.items()}
    return {
        name: (means[name], np.sqrt(np.sum(weights * (values - means[name]) ** 2)))
        for name, values in quantities.items()
    }


def assert_agree(one, other, names=slice(None)):
    """Two fits have the same means within four Monte Carlo errors, and the same spreads within five."""
    assert one.converged
    assert other.converged
    one, other = one.summary.loc[names], other.summary.loc[names]
    error = one["sd"] * np.sqrt(1 / one["ess"] + 1 / other["ess"])
    assert ((one["mean"] - other["mean"]).abs() <= 4 * error).all(), (one, other)
    assert ((one["sd"] - other["sd"]).abs() <= 5 * error).all(), (one, other)


def large_outbreak(least, model, population, **options):
    """The first simulated outbreak with from `least` to twice as many cases, whatever the random numbers are."""
    outbreaks = (epinfer.simulate(model, population, seed=seed, quiet=True, **options) for seed in range(500))
    return next(outbreak for outbreak in outbreaks if least <= outbreak["removed"].count() <= 2 * least)
