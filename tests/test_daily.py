"""Discrete time and SMC, against rejection sampling, exact filtering, and the Markov chains."""

from functools import cache

import markov_sir
import numpy as np
import pandas as pd
import pytest
from plain_shorthand import Outbreak
from scenarios import PEOPLE, SCENARIOS
from scipy import stats
from support import SMALL, assert_posterior, cases, slow

import epinfer
from epinfer.inference.genealogy import Genealogy
from epinfer.studies.cases.simulation import outbreak_table

pytestmark = pytest.mark.usefixtures("bare_reports")
PLACES = np.array([0, 0.4, 1, 2])
DAYS = pd.DataFrame(
    {"id": list("abcd"), "x": PLACES, "y": 0, "notified": [0, 2, None, None], "removed": [2, None, None, None]}
)
MODEL = cases(
    {
        "time": "discrete",
        "rate": None,
        "probability": "p * exp(-distance)",
        "infectious_period": "1 + Poisson(mean=1.5)",
        "after_notification": 0.5,
    },
    {"p": "Uniform(0, 1)"},
)


@cache
def rejection():
    """Day by day from the definition, in plain NumPy. Returns p, and the days of infection and notification, counted
    from the first notification. Removal follows notification by two days."""
    rng, size = np.random.default_rng(0), 600_000
    p, periods = rng.random(size), 1 + rng.poisson(1.5, (size, 4))
    infected = np.where(np.arange(4) == rng.integers(4, size=size)[:, None], 0.0, np.inf)
    kernel = np.exp(-np.abs(np.subtract.outer(PLACES, PLACES)))
    for day in range(14):
        notified = infected + periods
        level = p[:, None] * (infected <= day) * np.where(day < notified, 1, 0.5 * (day < notified + 2))
        escape = np.prod([1 - np.outer(level[:, source], kernel[source]) for source in range(4)], axis=0)
        infected[np.isinf(infected) & (rng.random((size, 4)) > escape)] = day + 1
    first = (infected + periods).min(axis=1, keepdims=True)
    return p, infected - first, infected + periods - first


def matching(until):
    notified, seen = rejection()[2], np.nan_to_num(DAYS["notified"].to_numpy(float), nan=np.inf)
    return np.where(seen <= until, notified == seen, notified > until).all(axis=1)


def assert_as_rejected(result, until):
    (p, infected, notified), kept = rejection(), matching(until)
    hidden = (infected[kept] <= until) & (notified[kept] > until)
    for name, draws in {"p": p[kept], "n_occult": hidden.sum(axis=1)}.items():
        row = result.summary.loc[name]
        error = draws.std() * np.sqrt(1 / row["ess"] + 1 / len(draws))
        assert [row["mean"], row["sd"]] == pytest.approx([draws.mean(), draws.std()], abs=4 * error), name
    assert result.individuals.set_index("id")["p_occult"].sort_index().to_numpy() == pytest.approx(
        hidden.mean(axis=0), abs=0.025
    )


@pytest.mark.parametrize("method", ["mcmc", "smc"])
def test_discrete_time_agrees_with_rejection_sampling(method):
    assert_as_rejected(epinfer.fit(MODEL, DAYS, until=3, method=method, seed=1, min_ess=10_000), 3)


def test_each_day_s_predictive_probability_and_posterior_in_discrete_time():
    history = epinfer.fit(MODEL, DAYS, until=3, method="smc", particles=8000, seed=1).history.query("name == 'p'")
    counts = np.array([matching(day).sum() for day in range(4)])
    assert history["time"].to_list() == [0, 1, 2, 3]
    assert history["detected"].to_list() == [1, 1, 2, 2]
    assert history["log_predictive"].to_numpy()[1:] == pytest.approx(np.diff(np.log(counts)), abs=0.06)
    assert history["mean"].to_numpy() == pytest.approx(
        [rejection()[0][matching(day)].mean() for day in range(4)], abs=0.02
    )


def test_each_day_s_predictive_density_in_continuous_time():
    model = cases({"rate": "1.5 / N", "infectious_period": "Exponential(rate=0.8)"}, {}, population=15)
    history = epinfer.fit(model, SMALL, until=5, method="smc", particles=6000, seed=1).history

    def log_density(day):
        seen = [time for time in SMALL["removed"] if time <= day]
        labellings = np.sum(np.log(15 - np.arange(len(seen))))
        return np.log(markov_sir.filtered(seen, 15, day, [1.5], [0.8]).sum()) - labellings

    assert history["log_predictive"].to_numpy()[1:] == pytest.approx(
        np.diff([log_density(day) for day in range(6)]), abs=0.1
    )


QUICK = ("homogeneous", "seinr", "whole days", "culls and a change of rate", "daily probability", "daily background")


@pytest.mark.parametrize("name", [name if name in QUICK else slow(name) for name in SCENARIOS if name != "onsets seen"])
def test_smc_agrees_with_the_chains_before_any_final_moves(name):
    """The history holds the weighted particles as the day left them, so moves cannot hide a wrong weight."""
    scenario, rng = SCENARIOS[name], np.random.default_rng(3)
    while True:
        outbreak = Outbreak(scenario.template, scenario.draw(rng)[0], rng)
        outbreak.run()
        table = pd.DataFrame(outbreak_table(scenario.template, outbreak))
        days = np.ceil(table.get("notified", table["removed"]).dropna())
        in_order = "infectious" not in table or days.get(0) == days.min()  # a known occult would bypass SMC
        if days.nunique() >= 2 and 3 <= len(days) < len(PEOPLE) and in_order:
            break
    if "infectious" in table:  # SMC carries particles only past cases whose onsets are unseen
        table.loc[1:, "infectious"] = np.nan
    chains = epinfer.fit(scenario.file, scenario.tables(table), seed=1, min_ess=1500).summary
    history = epinfer.fit(
        scenario.file, scenario.tables(table), method="smc", particles=2000, min_ess=1, seed=1
    ).history
    last = history.tail(len(chains)).set_index("name")
    assert history["note"].str.contains("afresh").any() == (name == "whole days")
    error = chains["sd"] * np.sqrt(1 / chains["ess"] + 1 / last["ess"])
    assert ((last["mean"] - chains["mean"]).abs() <= 4 * error).all(), pd.concat([last["mean"], chains["mean"]], axis=1)


HOMOGENEOUS = cases({"time": "discrete", "infectious_period": "1 + Poisson(mean=2)"}, population=40, observed_until=6)
SERIES = pd.DataFrame({"removed": [0, 1, 3, 3, 4, 6, 6]})


@pytest.mark.parametrize("options", [slow({}), {"duplicates": 4}])
def test_the_thesis_s_uniform_weights_are_exact_in_a_homogeneous_population(options):
    """As it proves in section 3.4.5. With one move a day, a wrong weight would show."""
    chains = epinfer.fit(HOMOGENEOUS, SERIES, seed=1, min_ess=4000).summary
    result = epinfer.fit(HOMOGENEOUS, SERIES, method="smc-uniform", particles=6000, moves=1, seed=1, **options)
    last = result.history.tail(2).set_index("name")
    assert "approximate" in str(result)
    assert (
        (last["mean"] - chains["mean"]).abs() < 4 * chains["sd"] * np.sqrt(1 / chains["ess"] + 1 / last["ess"])
    ).all()


@pytest.mark.long
def test_the_thesis_s_hazard_weights_are_near_in_a_large_population():
    model = HOMOGENEOUS | {"data": {"population": 2000, "observed_until": 6}}
    chains = epinfer.fit(model, SERIES, seed=1, min_ess=2000).summary
    result = epinfer.fit(model, SERIES, method="smc-hazard", particles=3000, seed=1)
    assert "approximate" in str(result)
    assert ((result.history.tail(2).set_index("name")["mean"] - chains["mean"]).abs() < 0.2 * chains["sd"]).all()


def test_the_thesis_s_hazard_weights_run_and_say_that_they_are_approximate():
    result = epinfer.fit(HOMOGENEOUS, SERIES, method="smc-hazard", particles=300, seed=1, min_ess=100)
    assert result.converged
    assert "approximate" in str(result)


def test_a_far_case_is_a_surprise_and_an_ordinary_one_is_not():
    people = pd.DataFrame({"id": list("abcde"), "x": [0, 0.5, 1, 1.5, 14], "y": 0})
    model = cases(
        {"time": "discrete", "rate": "beta * exp(-distance)", "infectious_period": "1 + Poisson(mean=2)"},
        index_case="a",
    )
    usual, far = (
        epinfer.fit(model, people.assign(removed=removed), until=3, method="smc", seed=1)
        for removed in ([0, 2, 3, None, None], [0, 2, None, None, 3])
    )
    assert not any("surprise" in warning for warning in usual.run["warnings"])
    assert "3 was a surprise under the model: id 'e' was very unlikely" in far.run["warnings"][-1]


@pytest.mark.parametrize("time", ["discrete", "continuous"])
def test_a_burst_of_cases_is_a_surprise(time):
    model = cases(
        {
            "time": time,
            "rate": "0.3 / N",
            "infectious_period": "1 + Poisson(mean=2)" if time == "discrete" else "Gamma(shape=3, mean=3)",
        },
        {},
        population=200,
    )
    result = epinfer.fit(model, pd.DataFrame({"removed": [0, 1] + [4] * 7}), until=4, method="smc", seed=1)
    assert "4 was a surprise" in result.run["warnings"][-1]


def test_a_day_that_no_particle_explains_is_fitted_afresh():
    model = cases({"time": "discrete", "infectious_period": "1 + Poisson(mean=0.3)"}, population=10)
    people = pd.DataFrame({"removed": [0, 1, 12]})
    result = epinfer.fit(model, people, until=12, method="smc", seed=1, min_ess=2000)
    assert any("fitted afresh" in warning for warning in result.run["warnings"])
    chains = epinfer.fit(model, people, until=12, seed=1, min_ess=20_000).summary
    assert_posterior(result, {"beta": tuple(chains.loc["beta", ["mean", "sd"]])})


def test_chains_are_not_trapped_where_infection_is_certain():
    """With huge rates the likelihood is flat, and its sums cancel. The prior must bring the chains back."""
    people = PEOPLE.assign(removed=[0] + [None] * 8)
    priors = {"beta": "Gamma(shape=3, mean=0.5)", "a": "Exponential(mean=0.5)"}
    model = cases(HOMOGENEOUS["model"] | {"rate": "beta * (source.herd * target.herd)**a"}, priors, observed_until=0)
    for seed in range(5):
        assert epinfer.fit(model, people, seed=seed, min_ess=300, max_time=20).summary.loc["a", "q97.5"] < 3


def test_copies_do_not_add_to_the_effective_size():
    rng = np.random.default_rng(0)
    draws, family = rng.normal(size=(4000, 1)), Genealogy.of(np.arange(4000)[None])
    assert family.effective_size(draws) == pytest.approx(4000, 0.01)
    copied, parents = family.reweighted(np.where(np.arange(4000) < 200, 0, -np.inf))[0].resampled(4000, rng)
    assert copied.effective_size(draws[parents]) == pytest.approx(200, 0.02)
    assert copied.effective_size(rng.normal(size=(4000, 1))) > stats.chi2.ppf(0.001, 200) / 200 * 4000
