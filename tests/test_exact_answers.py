"""Whole fits against answers that are computed without the package."""

from functools import cache

import markov_sir
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import ABAKALIKI, SMALL, assert_posterior, cases, large_outbreak, slow

import epinfer

METHODS = ["auto", "centred", "collapsed", "non-centred", "partially-non-centred", "smc"]
MARKOV = {"infectious_period": "Exponential(rate=gamma)"}
PRIORS = {"beta": "Gamma(shape=3, rate=2)", "gamma": "Gamma(shape=4, rate=4)"}


@cache
def markov_answer(until):
    removals = [time for time in SMALL["removed"] if time <= (until or np.inf)]
    return markov_sir.posterior(
        removals, 15, until, stats.gamma(3, scale=1 / 2), stats.gamma(4, scale=1 / 4), [(0.01, 15)] * 2
    )


@pytest.mark.parametrize("until", [None, 2.5])
@pytest.mark.parametrize("method", METHODS)
def test_each_method_gives_the_posterior_of_the_markov_model(method, until):
    def fit(seed):
        return epinfer.fit(
            cases(MARKOV, PRIORS, population=15), SMALL, until=until, method=method, seed=seed, min_ess=8000
        )

    assert_posterior(fit(1), markov_answer(until), fit)


def test_pooling_more_runs_does_not_hide_a_bias():
    def fit(seed):
        return epinfer.fit(cases(MARKOV, PRIORS, population=15), SMALL, seed=seed, min_ess=8000)

    mean, sd = markov_answer(None)["beta"]
    for wrong, words in (((mean + 0.1 * sd, sd), "mean of beta"), ((mean, 1.1 * sd), "sd of beta")):
        with pytest.raises(AssertionError, match=words):
            assert_posterior(fit(1), {"beta": wrong}, fit)


def test_a_scan_of_a_share_of_the_times_gives_it_too():
    result = epinfer.fit(cases(MARKOV, PRIORS, population=15), SMALL, method="centred", share=0.2, seed=1, min_ess=4000)
    assert_posterior(result, markov_answer(None))


@pytest.mark.parametrize("method", METHODS)
def test_priors_that_are_not_conjugate(method):
    model = cases(MARKOV, {"beta": "Uniform(0.2, 3)", "gamma": "LogNormal(mu=0, sigma=0.5)"}, population=15)
    limits = [(0.2 * 15 ** (1 / 160), 3 / 15 ** (1 / 160)), (0.05, 15)]  # midpoints of 80 cells
    exact = markov_sir.posterior([0, 0.7, 1.5], 15, 2.5, stats.uniform(0.2, 2.8), stats.lognorm(0.5), limits, 80)
    assert_posterior(epinfer.fit(model, SMALL, until=2.5, method=method, seed=2, min_ess=4000), exact)


def test_priors_of_wildly_different_scales():
    rescaled = {"rate": "1e13 * beta / N", "infectious_period": "Exponential(rate=gamma / 1e9)"}
    priors = {"beta": "Gamma(shape=3, rate=2e13)", "gamma": "Gamma(shape=4, rate=4e-9)"}
    exact = markov_answer(None)
    model = cases(rescaled, priors, {"b": "beta * 1e13", "g": "gamma / 1e9"}, population=15)
    result = epinfer.fit(model, SMALL, seed=3, min_ess=4000)
    assert_posterior(result, {"b": exact["beta"], "g": exact["gamma"]})
    assert result.summary.loc["beta", "sd"] * 1e13 == pytest.approx(result.summary.loc["b", "sd"])


@pytest.mark.parametrize("min_ess", [200, slow(2000)])
def test_occults_that_outgrow_their_slots(min_ess):
    """More than the 32 spare slots of a new chain, in a population that lists nobody but the cases."""
    model = cases(MARKOV, {"beta": "Gamma(shape=60, rate=30)", "gamma": "Gamma(shape=10, rate=100)"}, population=90)
    priors = stats.gamma(60, scale=1 / 30), stats.gamma(10, scale=1 / 100)
    exact = markov_sir.posterior([0, 0.7, 1.5], 90, 2.0, *priors, [(0.9, 4), (0.01, 0.4)], 25)
    assert exact["n_occult"][0] > 45
    assert_posterior(epinfer.fit(model, SMALL, until=2.0, seed=4, min_ess=min_ess), exact)


def test_abakaliki():
    removals = pd.read_csv(ABAKALIKI.with_name("data.csv"))["removed"].to_list()
    exact = markov_sir.posterior(removals, 120, None, stats.expon(), stats.expon(), [(0.02, 0.5)] * 2, 24)
    assert_posterior(epinfer.fit(ABAKALIKI, seed=1, min_ess=2000), exact)


def test_each_individual_s_risk_agrees_with_rejection_sampling():
    """Three individuals in a line, one removed at time 0 and seen until 0.6, with exponential periods."""
    rng, size = np.random.default_rng(0), 400_000
    rates = 1.5 * np.exp(-np.abs(np.subtract.outer([0, 0.5, 2], [0, 0.5, 2])))
    periods, waits = rng.exponential(1, (size, 3)), rng.exponential(1 / rates, (size, 3, 3))
    waits[waits > periods[:, :, None]] = np.inf
    index = rng.integers(3, size=size)
    onset = np.where(np.arange(3) == index[:, None], 0, np.inf)
    for _ in range(2):
        onset = np.minimum(onset, (onset[:, :, None] + waits).min(axis=1))
    with np.errstate(invalid="ignore"):
        onset = onset - (onset + periods)[:, :1]
    kept = np.isfinite(onset[:, 0]) & ((onset + periods)[:, 1:] > 0.6).all(axis=1)

    people = pd.DataFrame({"id": list("abc"), "x": [0, 0.5, 2], "y": 0, "removed": [0, None, None]})
    model = cases({"rate": "1.5 * exp(-distance)", "infectious_period": "Exponential(mean=1)"}, {}, observed_until=0.6)
    found = epinfer.fit(model, people, seed=1, min_ess=40_000).individuals.set_index("id").loc[list("abc")]
    assert found["p_occult"].to_list() == pytest.approx([0, *(onset[kept, 1:] < 0.6).mean(axis=0)], abs=0.012)
    assert found["p_index"].to_numpy() == pytest.approx(np.bincount(index[kept]) / kept.sum(), abs=0.012)
    assert found.loc["a", "infectious_mean"] == pytest.approx(onset[kept, 0].mean(), abs=0.03)
    assert found.loc["a", "infectious_sd"] == pytest.approx(onset[kept, 0].std(), abs=0.04)


KNOWN = pd.DataFrame({"infectious": [0, 1, 1.5, 4], "removed": [2, 3, 5, 4.5]})
# With 10 individuals: 3 infections, at pressures of 1, 2 and 1 times beta / 10, and 8 days of infectiousness.
PAIR_DAYS = 6 * 8 + 1 + (1.5 + 0.5) + (2 + 2 + 2.5)


def test_known_times_give_the_conjugate_posterior():
    result = epinfer.fit(cases(MARKOV, PRIORS, population=10), KNOWN, seed=1, min_ess=8000)
    exact = {"beta": stats.gamma(3 + 3, scale=1 / (2 + PAIR_DAYS / 10)), "gamma": stats.gamma(4 + 4, scale=1 / (4 + 8))}
    assert_posterior(result, {name: (law.mean(), law.std()) for name, law in exact.items()})


def test_maximum_likelihood_and_its_errors():
    result = epinfer.fit(cases(MARKOV, PRIORS, {"R0": "beta / gamma"}, population=10), KNOWN, method="ml", seed=1)
    beta, gamma = 3 / (PAIR_DAYS / 10), 4 / 8
    assert result.converged
    assert result.run["maximum"] == pytest.approx(
        {"beta": beta, "gamma": gamma, "R0": beta / gamma, "n_occult": 0}, 1e-5
    )
    errors = [beta / np.sqrt(3), gamma / np.sqrt(4), beta / gamma * np.sqrt(1 / 3 + 1 / 4), 0]
    assert result.summary["sd"].to_list() == pytest.approx(errors, 1e-3)
    assert result.summary.loc["gamma", "q97.5"] == pytest.approx(gamma * np.exp(1.96 / 2), 1e-3)
    assert result.run["log_likelihood"] == pytest.approx(np.log(2 * (beta / 10) ** 3 * gamma**4) - 3 - 4)


def test_maximum_likelihood_warns_of_parameters_that_the_data_cannot_tell_apart():
    model = cases(
        {"rate": "a * b / N", "infectious_period": None}, {"a": "Flat()", "b": "Flat()"}, {"ab": "a * b"}, population=10
    )
    result = epinfer.fit(model, KNOWN, method="ml", seed=1)
    assert "No standard error for 'a', 'b'" in result.run["warnings"][0]
    assert result.summary.loc["ab", "mean"] == pytest.approx(3 / (PAIR_DAYS / 10), 1e-4)


def test_a_negative_rate_has_posterior_zero_even_for_one_who_never_infects():
    people = pd.concat([KNOWN.assign(size=0), pd.DataFrame({"size": [2] + [0] * 5})])
    model = cases({"rate": "0.1 * (1 + a * source.size)", "infectious_period": None}, {"a": "Normal(mean=0, sd=1)"})
    law = stats.truncnorm(-0.5, np.inf)
    assert_posterior(epinfer.fit(model, people, seed=1, min_ess=4000), {"a": (law.mean(), law.std())})


@pytest.mark.parametrize(
    ("until", "options"), [(None, {}), slow(2.5, {}), slow(2.5, {"method": "smc", "particles": 400, "min_ess": 100})]
)
def test_the_reported_ess_is_the_spread_over_seeds(until, options):
    model, exact = cases(MARKOV, PRIORS, population=15), dict(markov_answer(until))
    if until is None:
        del exact["n_occult"]
    fits = [epinfer.fit(model, SMALL, until=until, seed=seed, workers=1, **options).summary for seed in range(40)]
    for name, (mean, _) in exact.items():
        scores = [(fit.loc[name, "mean"] - mean) / fit.loc[name, "sd"] * np.sqrt(fit.loc[name, "ess"]) for fit in fits]
        assert stats.chi2.ppf(0.0005, 40) < np.sum(np.square(scores)) < stats.chi2.ppf(0.9995, 40), name


@pytest.mark.long
def test_occults_are_found_in_a_large_population_after_all_spread_has_stopped():
    keys = {"rate": "beta * exp(-distance) * (time <= 12)", "infectious_period": "Gamma(shape=4, mean=5)"}
    farms = pd.DataFrame(np.random.default_rng(0).random((30_000, 2)) * 170, columns=["x", "y"]).assign(removed=np.nan)
    outbreak = large_outbreak(50, cases(keys), farms, values={"beta": 0.11}, until=16)
    hidden = outbreak["true_exposed"].count() - outbreak["removed"].count()
    result = epinfer.fit(cases(keys), outbreak, until=16, seed=1, min_ess=100)
    assert result.converged
    mean, sd, fewest = result.summary.loc["n_occult", ["mean", "sd", "q2.5"]]
    assert fewest > 0
    assert abs(hidden - mean) < 4 * sd
