"""A failed check of fit, and a forecast with little behind it, are warnings wherever the user looks."""

import html
import json
import pickle

import numpy as np
import pandas as pd
import pytest
from support import SHARED, SMALL, cases, needs_shared

import epinfer
from epinfer import misfit
from epinfer.cli import app

MISFIT = "The model does not fit the data"
# Either nobody or everybody is infected, which a fixed chance of escape cannot give.
ALL_OR_NONE = pd.DataFrame({"household_size": 4, "infected": [0, 4], "households": [60, 40]})
HOMES = {
    "study": "households",
    "model": {"household_escape": 0.9, "community_escape": "qc"},
    "priors": {"qc": "Uniform(0, 1)"},
}


def top_of_the_report(folder):
    return html.unescape((folder / "report.html").read_text().partition("<h2>Findings")[0])


def stored(folder, key):
    return json.loads((folder / "run.json").read_text())[key]


def curves(rng, count, rate=1.0):
    """Cumulative counts, which are strongly correlated."""
    return rng.poisson(rate * rng.gamma(20, 0.1, (count, 1)), (count, 30)).cumsum(axis=1)


def test_the_p_value_is_uniform_for_correlated_counts_and_small_for_a_drift_or_one_outlier():
    rng = np.random.default_rng(1)
    right = np.array([misfit.p_value(curves(rng, 1)[0], curves(rng, 59)) for _ in range(500)])
    assert np.mean(right <= 0.05) < 0.09
    assert 0.4 < np.mean(right <= 0.5) < 0.6
    assert misfit.p_value(60 * np.arange(1, 31) / 10, curves(rng, 200)) < misfit.LEVEL
    assert misfit.p_value(np.append(np.full(29, 5), 40), rng.poisson(5, (200, 30))) < misfit.LEVEL
    assert misfit.p_value(np.ones(3), np.ones((200, 3))) == 1


def test_a_misfit_is_on_screen_in_run_json_and_at_the_top_of_the_report(tmp_path, capsys):
    result = epinfer.fit(HOMES, ALL_OR_NONE, out=tmp_path, seed=1, min_ess=50)
    assert f"Warning: {MISFIT}" in str(result)
    assert MISFIT in top_of_the_report(tmp_path)
    assert stored(tmp_path, "checks")["p_value"] < 0.01
    app(["report", str(tmp_path)], standalone_mode=False)
    assert MISFIT in capsys.readouterr().err
    assert stored(tmp_path, "warnings") == result.warnings == epinfer.load(tmp_path).warnings
    assert sum(MISFIT in warning for warning in result.warnings) == 1


def test_a_run_that_is_not_stored_warns_too():
    result = epinfer.fit(HOMES, ALL_OR_NONE, seed=1, min_ess=50)
    assert MISFIT in str(pickle.loads(pickle.dumps(result)))
    assert MISFIT in result._repr_html_()


STAYS = pd.DataFrame({"patient": range(60), "admitted": np.arange(60.0), "discharged": np.arange(60.0) + 2})
PLANTS = pd.DataFrame({"x": np.arange(60), "y": 0, "first_positive": [0] + [1] * 40 + [None] * 19})
ONE = {"a": "Uniform(0, 1)"}
WRONG = {
    "cases": (
        {"rate": "0.001 * a", "infectious_period": "Gamma(shape=20, mean=1)"},
        {"population": 100},
        pd.DataFrame({"removed": np.linspace(0, 10, 40)}),
    ),
    "final-size": (
        {"rate": "3 * a / N * by(target.doses, {0: 1, 1: 1.01})"},
        {},
        pd.DataFrame({"doses": [0, 1], "size": 1000, "infected": [950, 30]}),
    ),
    "intervals": (
        {"latent_period": "Exponential(mean=9)", "infectious_period": "Fixed(2)", "escape": "a", "coprimary": 0},
        {"single_case_households": 10, "classes": [0, 3, 6, 9]},
        pd.DataFrame({"days": [4], "households": [80]}),
    ),
    "surveys": ({"rate": "0.001 * a", "background": "a"}, {"surveys": [0, 1, 2, 3, 4, 5]}, PLANTS),
    "genotypes": (
        {"birth": 1, "death": 0, "mutation": "0.1 + a", "population": 60},
        {},
        pd.DataFrame({"cluster_size": [2], "clusters": [20]}),
    ),
    "ward": (
        {"pressure": 0.01, "imported": "a", "sensitivity": 0.95},
        {},
        {"file": STAYS, "swabs": STAYS.assign(time=STAYS["admitted"], positive=(STAYS["patient"] < 30) * 1)},
    ),
}


@pytest.mark.parametrize("study", WRONG)
def test_each_study_warns_of_a_wrong_model(study):
    model, data, table = WRONG[study]
    result = epinfer.fit({"study": study, "data": data, "model": model, "priors": ONE}, table, seed=1, min_ess=20)
    assert any(MISFIT in warning for warning in result.warnings)


def test_a_simulator_s_warning_outlives_its_function(tmp_path):
    model = epinfer.Simulator(lambda theta, u: [theta[0] + u.next(), theta[0] + u.next()], ONE, observed=[0, 3])
    epinfer.fit(model, out=tmp_path, seed=1, min_ess=50, tolerance=10)
    epinfer.report(tmp_path)
    assert MISFIT in top_of_the_report(tmp_path)
    assert "the simulator is not stored" in (tmp_path / "report.html").read_text()


@needs_shared
@pytest.mark.parametrize(("case", "warns"), [("hagelloch-known-times", True), ("tecumseh-fixed", False)])
def test_real_data(case, warns):
    """Measles has a latent period, which that model of Hagelloch lacks."""
    result = epinfer.fit(SHARED / "cases" / case / "model.toml", seed=1, min_ess=50)
    assert any(MISFIT in warning for warning in result.warnings) == warns


def test_the_check_is_made_with_population_and_same():
    """Listing the uninfected, each in a home of their own, is the same model."""
    people, model = SMALL.assign(home=list("aabbc")), {"rate": "beta * (0.05 + same(home))"}
    others = pd.DataFrame({"id": list("vwxyz"), "home": list("vwxyz")})
    lines = [
        epinfer.fit(file, table, seed=1, min_ess=200).plot_fit().axes[0].lines[0].get_ydata()
        for file, table in ((cases(model, population=10), people), (cases(model), pd.concat([people, others])))
    ]
    assert np.abs(lines[0] - lines[1]).max() <= 2


@pytest.mark.parametrize(
    ("model", "table", "reason"),
    [
        (cases(population=10**10), SMALL, "at most 20,000,000 individuals"),
        (cases(population=20), SMALL.assign(removed=3), "no time has passed"),
        (cases({"rate": "beta * source.herd / N"}, population=9), SMALL.assign(herd=2), "a `source.` column"),
        (epinfer.Simulator(lambda theta, u: -theta[0], ONE), None, "not summaries"),
    ],
)
def test_a_check_that_is_left_out_says_why(model, table, reason):
    result = epinfer.fit(model, table, seed=1, min_ess=20)
    with pytest.raises(epinfer.InputError, match=f"not checked against the model, as .*{reason}"):
        result.plot_fit()


def test_a_forecast_from_warm_up_warns_until_the_run_is_finished(tmp_path):
    model, options = cases(population=9, observed_until=2), {"out": tmp_path, "seed": 1, "min_ess": 50}
    result = epinfer.fit(model, SMALL, max_time=1e-9, **options)
    shown = str(epinfer.forecast(tmp_path, 3, simulations=50))
    for text in (shown, top_of_the_report(tmp_path), " ".join(stored(tmp_path, "warnings"))):
        assert "Do not rely on the forecast: it rests on a run that did not converge, and on only 4 draws" in text
    assert epinfer.fit(model, SMALL, resume=True, **options).converged != result.converged
    assert "Warning" not in str(epinfer.forecast(tmp_path, 3, simulations=50))


def test_a_forecast_from_a_few_heavy_particles_warns():
    from epinfer.workflows.forecast import _warnings

    kept = {"value": np.zeros((1000, 1)), "log_weight": np.where(np.arange(1000) < 5, 0.0, -50.0)}
    assert "only 5 draws" in _warnings({"converged": True}, kept)[0]


def test_a_stopped_run_does_not_warn_of_a_constant():
    priors = {"beta": "Gamma(shape=2, rate=2)", "days": "Fixed(2)"}
    model = cases({"infectious_period": "Gamma(shape=2, mean=days)"}, priors, population=9)
    warnings = " ".join(epinfer.fit(model, SMALL, seed=1, max_time=1e-9).run["warnings"])
    assert "'beta' did not reach" in warnings
    assert "n_occult" not in warnings
    assert "'days'" not in warnings
