"""`households`: the law of the final size, the published fits, and the layouts of the table."""

import math
from decimal import Decimal, localcontext

import numpy as np
import pandas as pd
import pytest
from geweke import LIMIT, drift, prior_values
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from support import EXAMPLES, SHARED, assert_posterior, moments, needs_shared, opened, refused

import epinfer
from epinfer.inference import mixture
from epinfer.inference.exact import ExactChain
from epinfer.inference.posterior import ExactPosterior, log_prior
from epinfer.spec.batches import Laws
from epinfer.spec.distributions import read_period
from epinfer.spec.parameters import Parameters, read_prior
from epinfer.studies.households.sizes import final_sizes

TECUMSEH = pd.read_csv(EXAMPLES / "households" / "data.csv")
FEW = pd.DataFrame({"household_size": [2, 2, 2, 3, 3], "infected": [0, 1, 2, 1, 3], "households": [6, 3, 2, 1, 1]})


def model(keys=None, priors=("qh", "qc"), **data):
    keys = {"household_escape": "qh", "community_escape": "qc"} | (keys or {})
    return {"study": "households", "data": data, "model": keys, "priors": dict.fromkeys(priors, "Uniform(0, 1)")}


def sizes(period, qh, qc, v=0.0, largest=30, given=False):
    return final_sizes(Laws.at(read_period(period), {}), *np.reshape([qh, qc, v], (3, 1, 1)), largest, given)[0]


@settings(max_examples=12)
@given(qh=st.floats(0.02, 0.999), qc=st.floats(0.02, 0.999), shape=st.sampled_from([0.5, 1, 7]))
def test_households_of_thirty_agree_with_exact_arithmetic(qh, qc, shape):
    with localcontext(prec=200):
        found, rate = [], Decimal(qh) ** (-1 / Decimal(shape)) - 1
        for k in range(31):
            escape = (1 + rate * (30 - k)) ** -Decimal(shape)
            spent = sum(math.comb(30 - j, k - j) * p / escape**j for j, p in enumerate(found))
            found.append((math.comb(30, k) * Decimal(qc) ** (30 - k) - spent) * escape**k)
    exact = np.array(found, dtype=float)
    assert sizes(f"Gamma(shape={shape}, mean=3)", qh, qc)[30] == pytest.approx(exact, rel=1e-5, abs=1e-30)


@pytest.mark.parametrize(
    "period", ["Fixed(2)", "Weibull(shape=0.7, scale=2)", "1 + Geometric(p=0.4)", "Normal(mean=1, sd=2)"]
)
def test_sizes_agree_with_a_plain_simulation(period):
    rng, law, count = np.random.default_rng(0), read_period(period), 40_000
    rate = Laws.at(law, {}).rate_for(np.array([[0.6]]))[0, 0]
    hit = rng.random((count, 4, 4)) > np.exp(-rate * law.at({}).draw(rng, count * 4).reshape(count, 4, 1))
    exposed = rng.random((count, 4)) > 0.25
    ill = exposed & (rng.random((count, 4)) > 0.8)
    for _ in range(3):
        ill |= exposed & (ill[:, :, None] & hit).any(axis=1)
    assert hit.mean() == pytest.approx(0.4, abs=0.004)
    assert stats.chisquare(np.bincount(ill.sum(axis=1)), count * sizes(period, 0.6, 0.8, 0.25, 4)[4]).pvalue > 0.001


def test_one_primary_case_is_the_limit_of_a_safe_community():
    limit = sizes("Exponential(mean=1)", 0.7, 1.0, 0.2, 5, given=True)
    assert limit == pytest.approx(sizes("Exponential(mean=1)", 0.7, 1 - 1e-9, 0.2, 5, given=True), abs=1e-7)
    assert sizes("Fixed(1)", 0.7, 1.0, 0.0, 2, given=True)[2] == pytest.approx([0, 0.7, 0.3])


def test_the_maximum_and_its_chi_squared_are_those_published():
    result = epinfer.fit(model(), TECUMSEH, method="ml", seed=1)
    assert result.run["maximum"] == pytest.approx({"qh": 0.8406, "qc": 0.8678}, abs=1e-4)
    assert (round(result.run["chi_squared"], 2), result.run["degrees_of_freedom"]) == (14.79, 13)
    assert result.expected.groupby("household_size")["expected"].sum().tolist() == pytest.approx(
        [133, 189, 108, 106, 31]
    )


def test_the_posterior_agrees_with_quadrature_of_a_closed_form():
    qh, qc = np.meshgrid(*[(np.arange(300) + 0.5) / 300] * 2)
    of_two = [qc**2, 2 * (1 - qc) * qc * qh, 1 - qc**2 - 2 * (1 - qc) * qc * qh]
    likelihood = of_two[0] ** 6 * of_two[1] ** 3 * of_two[2] ** 2
    assert_posterior(epinfer.fit(model(), FEW[:3], seed=1, min_ess=8000), moments(likelihood, {"qh": qh, "qc": qc}))


def test_the_chain_keeps_the_joint_law():
    study, points = opened(model(), FEW), np.random.default_rng(0).normal(0.5, 1, (50, 2))
    proposal = mixture.fit_mixture(points, np.full(50, 0.02), 100, np.random.default_rng(0))

    def replicate(rng, doubled=1):
        values = prior_values(study.parameters, rng)
        chances = study.model.chances({name: np.array([value]) for name, value in values.items()})[0]
        observed = np.concatenate([rng.multinomial(4, chances[study.counts.group == group]) for group in range(2)])
        posterior = ExactPosterior(
            study.parameters, lambda values: np.log(study.model.chances(values)) @ observed * doubled
        )
        chain, free = ExactChain(posterior, proposal, 0.1, rng), study.parameters.unconstrain(values.values())
        chain.point, chain.log_weight, chain.tuning, chain.walk_every = free, chain.weigh(free[None])[0], False, 12
        return [[*point, *point**2, *posterior.log_likelihood(point[None])] for point in (free, chain.block()[1])]

    assert drift(replicate, 400) < LIMIT < drift(lambda rng: replicate(rng, 3), 300)


@pytest.mark.parametrize(
    "prior",
    [
        *[
            "1 + Gamma(shape=3, rate=2)",
            "Normal(mean=1, sd=3)",
            "LogNormal(mu=0, sigma=1)",
            "Weibull(shape=2, scale=3)",
        ],
        *[
            "Uniform(2, 7)",
            "Beta(2, 0.7)",
            "DiscreteUniform(2, 5)",
            "Poisson(mean=3)",
            "NegativeBinomial(mean=2, size=3)",
        ],
    ],
)
def test_priors_on_the_scale_without_limits_integrate_to_one(prior):
    law, points = read_prior(prior), np.arange(-60, 60, 0.01)[:, None] + 0.005
    with np.errstate(all="ignore"):
        mass = np.exp(log_prior(Parameters({"x": law}, {}), points)) * 0.01
    assert mass.sum() == pytest.approx(1, abs=1e-6)
    assert Laws.of(law).cdf(law.constrain(np.array([2.5 - 1e-9])))[0, 0] == pytest.approx(
        mass[points[:, 0] < 2.5].sum(), abs=1e-4
    )


def people_of(table):
    homes = table.loc[table.index.repeat(table["households"])].reset_index()
    rows = [
        (f"h{at}", int(member < home.infected))
        for at, home in homes.iterrows()
        for member in range(home.household_size)
    ]
    return pd.DataFrame(rows, columns=["household", "infected"]), homes[["household_size", "infected"]]


def test_every_layout_gives_the_same_result():
    fits = [epinfer.fit(model(), table, seed=1).summary for table in (FEW, *people_of(FEW))]
    for other in fits[1:]:
        pd.testing.assert_frame_equal(fits[0], other)


def test_unknown_outcomes_are_summed_over():
    people = pd.DataFrame({"household": [1, 1, 1, 2, 2], "household_size": 3, "infected": [1, 0, None, 0, 1]})
    found = opened(model(), people).counts.log_likelihood({"qh": np.array([0.6]), "qc": np.array([0.8])})
    whole = sizes("Fixed(1)", 0.6, 0.8, largest=3)[3]
    assert found[0] == pytest.approx(2 * math.log(2 / 3 * whole[1] + 2 / 3 * whole[2]))


@pytest.mark.parametrize("layout", range(3))
def test_a_simulation_is_fitted_by_its_own_model(layout):
    table = (TECUMSEH, *people_of(TECUMSEH))[layout]
    drawn = epinfer.simulate(model(), table, values={"qh": 0.6, "qc": 0.7}, seed=1, quiet=True)
    summary = epinfer.fit(model(), drawn, method="ml", seed=1).summary
    assert (abs(summary["mean"] - [0.6, 0.7]) < 3.5 * summary["sd"]).all()


def test_recruitment_through_a_case_is_allowed_for():
    many = TECUMSEH.assign(households=TECUMSEH["households"] * 50)
    drawn = epinfer.simulate(model(), many, values={"qh": 0.7, "qc": 0.8}, seed=1, quiet=True).query("infected > 0")
    summary = epinfer.fit(model(at_least_one_case=True), drawn, method="ml", seed=1).summary
    assert (abs(summary["mean"] - [0.7, 0.8]) < 3.5 * summary["sd"]).all()
    assert "at_least_one_case" in epinfer.fit(model(), drawn, method="ml", seed=1).run["warnings"][-1]


def test_unidentified_parameters_are_named():
    alone = epinfer.fit(model(), TECUMSEH[:2], seed=1)
    assert "'qh': not identified" in alone.run["warnings"][0]
    pairs = epinfer.fit(model({"protected": "v"}, ["qh", "qc", "v"]), TECUMSEH[:5], seed=1)
    assert "'qh', 'qc', 'v': not identified" in pairs.run["warnings"][0]


@needs_shared
@pytest.mark.parametrize(
    ("name", "keys"),
    [
        ("influenza_households", {"where": "study == 'seattle_1975_76_b'"}),
        ("covid_uk_households", {"at_least_one_case": True}),
    ],
)
def test_public_data_fit(name, keys):
    assert epinfer.fit(model(**keys), SHARED / "data" / f"{name}.csv", seed=1).converged


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"infected": [0, 1, 3, 1, 3]}, "row 2: 3 infected in a household of 2"),
        ({"households": [6, 3, -2, 1, 1]}, "row 2, column 'households'"),
        ({"household_size": [2, 2.5, 2, 3, 3]}, "row 1, column 'household_size'"),
        ({"infected": 0}, "rows 0 to 4, column 'infected': nobody is infected"),
        ({"household_size": [2, 2, 2, 3, 3000]}, "row 4: a household of 3,000"),
    ],
)
def test_bad_counts_are_refused(changes, words):
    refused(words, model(), FEW.assign(**changes))


def test_bad_households_are_refused():
    refused("row 0: this household has no case", model(at_least_one_case=True), FEW)
    refused(
        "row 1, column 'infected': '2' is neither", model(), pd.DataFrame({"household": [1, 1], "infected": [1, 2]})
    )
    people = pd.DataFrame({"household": [1, 1], "household_size": [2, 3], "infected": [1, 0]})
    refused("row 1, column 'household_size'", model(), people)
