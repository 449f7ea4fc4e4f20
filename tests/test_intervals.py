"""`intervals`: the integrals against simulation and closed forms, the samplers against them, and the paper's tables."""

import tomllib

import numpy as np
import pandas as pd
import pytest
from geweke import LIMIT, drift, frozen, prior_values
from scipy import stats
from support import EXAMPLES, assert_agree, opened, refused

import epinfer
from epinfer.samplers.walker import NEVER
from epinfer.studies.intervals import gibbs
from epinfer.studies.intervals.simulation import log_ratio, simulate_intervals

pytestmark = pytest.mark.xdist_group("intervals")

CIRENCESTER = pd.read_csv(EXAMPLES / "intervals" / "data.csv")
FEW = pd.DataFrame({"days": [0, 1, 3, 4, 5, 7, 9], "households": [2, 1, 2, 4, 3, 2, 1]})
PRIORS = {"m": "Gamma(shape=8, mean=4)", "d": "Gamma(shape=8, mean=2)", "q": "Beta(2, 3)", "share": "Beta(2, 6)"}


def model(keys=None, priors=PRIORS, **data):
    usual = {"latent_period": "Gamma(shape=5, mean=m)", "infectious_period": "Gamma(shape=2, mean=d)"}
    keys = usual | {"escape": "q", "coprimary": "share"} | (keys or {})
    used = {
        name: prior
        for name, prior in priors.items()
        if any(f"={name})" in f"={text})" or f"{name}," in str(text) for text in keys.values())
    }
    return {"study": "intervals", "data": {"single_case_households": 5} | data, "model": keys, "priors": used}


VALUES = {"m": 4.0, "d": 2.0, "q": 0.3, "share": 0.2}


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"infectious_period": "Fixed(3)", "escape": None, "rate": "q"},
        {"latent_period": "1 + LogNormal(mu=1, sigma=0.5)", "infectious_period": "Weibull(shape=0.8, scale=d)"},
        {"latent_period": "Poisson(mean=m)", "infectious_period": "Uniform(0.5, 3)"},
        {"latent_period": None, "infectious_period": "Gamma(shape=0.5, mean=d)"},
        {"latent_period": "Fixed(3.2)", "infectious_period": "Fixed(2)"},
    ],
)
def test_the_integrals_agree_with_simulation(keys):
    bound, count = opened(model(keys, classes=[0, 1, 2, 3, 4, 6, 9]), FEW), 400_000
    (intervals,) = simulate_intervals(bound.model, VALUES, np.array([count]), np.random.default_rng(0))
    drawn = np.append(np.histogram(intervals[intervals >= 0], bound.model.edges)[0], np.isnan(intervals).sum())
    expected = count * bound.counts.chances({name: np.array([value]) for name, value in VALUES.items()})[0]
    assert expected.sum() == pytest.approx(count, rel=1e-5)
    assert (np.abs(drawn - expected) < 4 * np.sqrt(expected) + 1).all()


def test_the_integrals_agree_with_a_closed_form():
    """With no latent period and an exponential one, both kinds of interval are differences of two exponentials."""
    bound = opened(model({"latent_period": None, "infectious_period": "Exponential(mean=d)"}), FEW)
    found = bound.counts.chances({name: np.array([value]) for name, value in VALUES.items()})[0]
    exact = np.diff(stats.expon(scale=2).cdf(bound.model.edges)) * (0.2 + 0.8 * 0.7)
    assert found == pytest.approx([*exact, 0.8 * 0.3], rel=1e-6)


@pytest.mark.parametrize("keys", [{}, {"coprimary": None, "coprimary_below": 2, "escape": None, "rate": "q"}])
def test_gibbs_agrees_with_exact(keys):
    exact, augmented = (
        epinfer.fit(model(keys), FEW, method=method, seed=1, min_ess=3000) for method in ("exact", "gibbs")
    )
    assert_agree(exact, augmented)


def test_mcwm_is_near_exact_and_says_that_it_is_approximate():
    file = model(classes=[0, 2, 4, 6])
    noisy = epinfer.fit(file, FEW, method="mcwm", particles=1000, seed=1, min_ess=150)
    assert_agree(epinfer.fit(file, FEW, seed=1), noisy)
    assert "approximate" in str(noisy)


def test_the_correction_removes_most_of_the_bias_of_the_ratio():
    rng, observed, p, q = (
        np.random.default_rng(0),
        np.array([30, 50, 20]),
        np.array([0.3, 0.5, 0.2]),
        np.array([0.36, 0.42, 0.22]),
    )
    pairs = [(rng.multinomial(600, p) / 600, rng.multinomial(600, q) / 600) for _ in range(4000)]
    plain, corrected = np.mean(
        [(np.prod((a / b) ** observed), np.exp(log_ratio(observed, a, b, 600))) for a, b in pairs], axis=0
    )
    exact = np.prod((p / q) ** observed)
    assert abs(corrected - exact) < abs(plain - exact) / 2


def test_gibbs_keeps_the_joint_law():
    file = model(classes=[0, 2, 5])
    template = opened(file, FEW).model

    def replicate(rng):
        values = prior_values(template.parameters, rng)
        (intervals,) = simulate_intervals(template, values, np.array([6]), rng)
        observed = np.append(np.histogram(intervals[intervals >= 0], template.edges)[0], np.isnan(intervals).sum())
        bound = type(template)(
            **{key: getattr(template, key) for key in template.__dataclass_fields__} | {"observed": observed}
        )
        chain = frozen(gibbs.chain_at(bound, template.parameters.unconstrain(values.values()), rng))

        def summaries(sweeps):
            chain.advance(sweeps, NEVER)
            return [
                *chain.state.walker.point[0],
                *chain.state.walker.point[0] ** 2,
                *np.nansum(chain.state.times, axis=0),
            ]

        return summaries(0), summaries(4)

    assert drift(replicate, 1200) < LIMIT


def test_table_6_is_reproduced():
    """Model (a): the medians and 90% intervals of the latent mean, the infectious period and the rate.

    The rate's upper end is not compared: it is 1.63 over the period's lower end, which the table gives to one digit.
    """
    draws = epinfer.fit(EXAMPLES / "intervals" / "model.toml", seed=1, min_ess=3000).posterior["posterior"]
    quantiles = draws.dataset.assign(rate=-np.log(draws["q"]) / draws["infectious_days"]).quantile([0.05, 0.5, 0.95])
    assert quantiles["latent_mean"].to_numpy() == pytest.approx([8.8, 9.9, 10.9], abs=0.12)
    assert quantiles["infectious_days"].to_numpy() == pytest.approx([0.5, 3.2, 6.0], abs=0.25)
    assert quantiles["rate"].to_numpy()[:2] == pytest.approx([0.3, 0.51], abs=0.06)


def test_a_simulation_is_fitted_by_its_own_model():
    file = tomllib.loads((EXAMPLES / "intervals" / "model.toml").read_text())
    values = {"latent_mean": 8.0, "latent_cv2": 0.05, "infectious_days": 3.0, "q": 0.4, "share": 0.2}
    drawn = epinfer.simulate(file, CIRENCESTER, values=values, seed=1, quiet=True)
    result = epinfer.fit(file, drawn, seed=1)
    summary = result.summary.loc[list(values)]
    assert drawn["households"].sum() == 264
    assert (abs(summary["mean"] - list(values.values())) < 3.5 * summary["sd"]).all()
    assert "take the place of single_case_households" in str(result)


@pytest.mark.parametrize(
    ("file", "changes", "words"),
    [
        (model(), {"days": [0, 1, -3, 4, 5, 7, 9]}, "row 2, column 'days'"),
        (model(), {"households": [2, 1.5, 2, 4, 3, 2, 1]}, "row 1, column 'households'"),
        (model(), {"households": 0}, "no row has a household with two cases"),
        (model(), {"days": [0, 1, 3, 4, 5, 7, 20210]}, "row 6, column 'days': 20,210"),
        (model(classes=[1, 3]), {}, "from 0"),
        (model(single_case_households=None), {}, "single_case_households: this key is needed"),
        (model({"rate": "q"}), {}, "either this or `rate`"),
        (model({"coprimary": None}), {}, "coprimary_below"),
    ],
)
def test_bad_input_is_refused(file, changes, words):
    refused(words, file, FEW.assign(**changes))
