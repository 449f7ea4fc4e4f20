"""What `counts` gives beyond the fit: simulated tables, forecasts, backtests and the report."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import epinfer
from epinfer.engine.counts.simulating import simulate
from epinfer.errors import InputError
from epinfer.findings import Findings
from epinfer.inference.progress import Silent
from epinfer.inference.settings import Settings
from epinfer.inference.team import assembled
from epinfer.studies import open_study
from epinfer.studies.counts.forecast import Outlook, shared_out
from epinfer.studies.counts.goodness import add_checks
from epinfer.studies.counts.recording import recorded, true_counts
from epinfer.studies.counts.reproduction import reproduction

ILL = {"period": "Exponential(mean=4)", "infectiousness": 1, "initial_count": 30}
TOWNS = pd.DataFrame({"town": ["Upton", "Downham"], "size": [600, 200]})
WEEKLY = pd.DataFrame({"time": [7, 14], "value": [5, 3]})


def model_of(counts=None, data=None, model=None, stages=None, **more):
    return {
        "study": "counts",
        "data": data or {"population": 1000, "observed_from": 0},
        "model": model or {"rate": "beta / N"},
        "stages": stages or {"ill": ILL},
        "counts": {"cases": {"entering": "ill"} | (counts or {})},
        "priors": {"beta": "Gamma(shape=4, mean=0.4)"},
    } | more


def paths_at(study, draws, beta, seed=1):
    return simulate(study.counted, {"beta": np.full(draws, beta)}, np.random.default_rng(seed))


def forecast_of(study, paths, days, scenarios=()):
    outlook = Outlook(study, days, scenarios)
    with assembled(Settings(1, workers=1), Silent()) as team:
        return outlook, outlook.simulate(paths, len(paths.counts), 1, team)


BY_TOWN = {"data": {"observed_from": 0}}
DATED = {"data": {"population": 1000, "observed_from": "2024-01-01"}}
LAYOUTS = {
    "long": ({"by": "town"}, BY_TOWN, {"time": [7, 7, 14, 14], "town": ["Upton", "Downham"] * 2}),
    "wide": ({"by": "town"}, BY_TOWN, {"time": [7, 14]}),
    "running totals": ({"cumulative": True}, {}, {"time": [5, 10, 15], "value": [1, None, 3]}),
    "gaps of 0": ({"gaps": "zero", "every": 2}, {}, {"time": [2, 10], "value": [1, 1]}),
    "weeks": ({}, DATED, {"time": ["2024-W01", "2024-W02"], "value": [0, 0]}),
    "a year and a week": (
        {"year": "year", "weeks": "iso", "gaps": "zero"},
        DATED,
        {"year": [2024, 2024], "time": [1, 4], "value": [0, 0]},
    ),
    "a line list": ({"line_list": True, "every": "week"}, DATED, {"time": ["2024-01-03", "2024-01-14"]}),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_simulated_table_reads_back_as_the_same_outbreak(layout):
    keys, changes, columns = LAYOUTS[layout]
    model, kinds = model_of(keys, **changes), {"file": TOWNS} if "by" in keys else {}
    data = kinds | {"counts.cases": pd.DataFrame(columns)}
    table = epinfer.simulate(model, data, values={"beta": 0.5}, seed=1, quiet=True)
    read = open_study(model, kinds | {"counts.cases": table}, None)[1].counted
    # The same seed gives the same outbreak.
    true = paths_at(open_study(model, data, None, simulating=True)[1], 1, 0.5).infections[0, -1]
    assert true.sum() > 20
    if "by" in keys:
        assert [series.value.sum() for series in read.series] == list(true)
    else:
        listed = len(table) if "line_list" in keys else table["true_value"].iloc[-1:].sum()
        assert np.nansum(read.series[0].value) == (listed if {"line_list", "cumulative"} & {*keys} else true.sum())


def test_a_simulation_keeps_a_blank_and_writes_a_model_for_several_tables(tmp_path):
    model = model_of({"file": "a.csv", "law": "Poisson(mean=count / 2)"})
    model["counts"]["beds"] = {"file": "b.csv", "in": "ill"}
    data = {"counts.cases": pd.DataFrame({"time": [3, 6, 9], "value": [1, None, 1]}), "counts.beds": WEEKLY}
    epinfer.simulate(model, data, values={"beta": 0.5}, out=tmp_path / "new.csv", seed=1, quiet=True)
    cases, beds = open_study(tmp_path / "new-model.toml", None, None)[1].counted.series
    assert list(np.isnan(cases.value)) == [False, True, False]
    assert list(beds.value) == list(pd.read_csv(tmp_path / "new-counts-beds.csv")["true_value"])


@pytest.mark.parametrize(
    ("law", "variance"),
    [
        ("Poisson(mean=count / 2)", 20),
        ("Binomial(n=count, p=0.5)", 10),
        ("NegativeBinomial(mean=count / 2, size=count / 4)", 60),
        ("Normal(mean=count / 2, sd=sqrt(count))", 40),
        ("Gamma(shape=4, mean=count / 2)", 100),
    ],
)
def test_each_law_has_its_moments_and_gives_0_at_a_mean_of_0(law, variance):
    counted = open_study(model_of({"law": law}), WEEKLY, None)[1].counted
    drawn = recorded(counted, counted.series[0], np.tile([0.0, 40.0], (4000, 1)), {}, np.random.default_rng(1))
    assert not drawn[:, 0].any()
    assert drawn[:, 1].mean() == pytest.approx(20, abs=4.5 * np.sqrt(variance / 4000))
    assert drawn[:, 1].var() == pytest.approx(variance, rel=0.14)


def test_the_reproduction_number_is_the_radius_of_the_next_generation_matrix():
    stages = {
        "latent": {"period": "Exponential(mean=2)", "next": {"ill": "0.75", "mild": "0.25"}},
        "ill": ILL | {"period": "Gamma(shape=2, mean=4)"},
        "mild": {"period": "Exponential(mean=6)", "infectiousness": 0.5},
    }
    model = model_of(
        data={"observed_from": 0},
        model={"rate": "beta * exp(walk) * calendar.open * (0.2 + same(town)) / target.size"},
        stages=stages,
        effects={"walk": {"law": "Normal(mean=0, sd=0.3)", "every": 7}},
    )
    calendar = pd.DataFrame({"time": [0, 10], "open": [1, 0.5]})
    study = open_study(model, {"file": TOWNS, "counts.cases": WEEKLY, "calendar": calendar}, None)[1]
    paths = paths_at(study, 3, 0.3)
    found, alone = reproduction(study.counted.model, paths), 0.3 * (0.75 * 4 + 0.25 * 0.5 * 6)
    assert list(found.edges) == [0, 7, 10, 14]
    assert found.basic == pytest.approx(alone * 1.4)
    one, other = (np.array([2 / 7, 5 / 7]) @ paths.occupants[:, 1:, :, -1] / [600, 200]).T  # at time 12
    radius = 0.6 * (one + other) + np.sqrt(0.36 * (one - other) ** 2 + 0.04 * one * other)
    assert found.effective[:, 2] == pytest.approx(alone * 0.5 * np.exp(paths.walks[:, -1, 0]) * radius)


def test_in_discrete_time_the_reproduction_number_follows_the_profile_and_the_day():
    stages = {"ill": ILL | {"period": "Fixed(2)", "profile": "Geometric(p=0.5)"}}
    model = model_of(model={"time": "discrete", "rate": "beta * (time < 1) / N"}, stages=stages)
    study = open_study(model, WEEKLY, None)[1]
    found = reproduction(study.counted.model, paths_at(study, 1, 2.0))
    assert found.effective[0] == pytest.approx([2 * 0.75 * 0.97, 0, 0])


def test_a_forecast_of_onsets_with_no_spread_has_its_closed_form():
    """The row at 12 counts from 6, which is before the last count of the other series."""
    stages = {
        "latent": {"period": "Exponential(mean=10)", "initial_count": 500, "next": "ill"},
        "ill": {"infectiousness": 1},
    }
    model = model_of({"law": "Binomial(n=count, p=0.4)"}, stages=stages)
    model["counts"]["waiting"] = {"in": "latent"}
    data = {"counts.cases": pd.DataFrame({"time": [6], "value": [90]})}
    data["counts.waiting"] = pd.DataFrame({"time": [4, 8], "value": [330, 220]})
    study = open_study(model, data, None)[1]
    outlook, tally = forecast_of(study, paths_at(study, 400, 0.0), 7)
    table = outlook.tables(tally)[0].set_index(["quantity", "time"])["mean"]

    def waiting(time):
        return 500 * np.exp(-np.asarray(time) / 10)

    assert table["counts.cases"].to_dict() == pytest.approx({12: 0.4 * (waiting(6) - waiting(12))}, abs=1.6)
    assert table["counts.waiting"].to_dict() == pytest.approx({12: waiting(12)}, abs=2.4)
    days = np.arange(9, 16)
    assert table["total_detected"].to_numpy() == pytest.approx(90 + 0.4 * (waiting(6) - waiting(days)), abs=1.8)
    assert table["total_detected"][12] == pytest.approx(90 + table["counts.cases"][12])
    assert table["infectious"].to_numpy() == pytest.approx(500 - waiting(days), abs=2.5)


def test_an_exact_row_is_dealt_to_the_days_of_its_entries():
    series = open_study(model_of(), WEEKLY, None)[1].counted.series[0]
    entries = np.array([[3.0, 0, 4, 9], [0, 0, 1, 0]])
    dealt = shared_out(series, np.array([[3, 13], [0, 1]]), np.array([2, 7, 9, 14]), entries, np.random.default_rng(1))
    assert (dealt == entries).all()


def test_scenarios_cut_from_their_date_and_follow_the_baseline_s_walk():
    model = model_of(
        data={"population": 10**9, "observed_from": 0},
        model={"time": "discrete", "rate": "beta * exp(walk) * calendar.open / N"},
        stages={"ill": ILL | {"period": "Fixed(1)", "initial_count": 10**5}},
        effects={"walk": {"law": "Normal(mean=0, sd=0.2)", "every": 2}},
    )
    data = {"counts.cases": pd.DataFrame({"time": [1, 2], "value": [1, 1]})}
    data["calendar"] = pd.DataFrame({"time": [0, 5], "open": [1, 2]})
    study = open_study(model, data, None)[1]
    scenarios = [{"transmission": {"cut": 0.5, "from": 3}}, {"calendar": {"open": 1}}]
    outlook, tally = forecast_of(study, paths_at(study, 200, 1.0), 4, scenarios)
    infections = tally.by_day[:, :, 3, 1:]  # on days 3 to 6, from exposure on the day before
    ratios = infections[:, 1:] / infections[:, :1]
    assert np.abs(ratios / [[1, 0.5, 0.25, 0.125], [1, 1, 1, 0.5]] - 1).max() < 0.1
    steps = np.log(infections[:, 0, 2] / infections[:, 0, 1])  # the walk has moved on days 2 and 4
    assert steps.std() == pytest.approx(0.2 * np.sqrt(2), rel=0.22)
    assert "future rows" in outlook.settings(outlook.tables(tally)[0])["assumed"][0]


@pytest.mark.parametrize("scenario", [{"cull": {"radius": 1}}, {"removal": {"within": 1}}, {"contacts": {"cut": 1}}])
def test_a_measure_that_needs_individuals_is_refused(scenario):
    with pytest.raises(InputError, match="needs individuals"):
        Outlook(open_study(model_of(), WEEKLY, None)[1], 7, [scenario])


@pytest.mark.parametrize("fault", ["run above", "scatter", "day 20 is far out"])
def test_the_check_of_fit_names_what_is_wrong(fault):
    """The counts are drawn through their law from a known outbreak, and then spoilt."""
    model = model_of(
        {"law": "Normal(mean=count, sd=10)"},
        data={"population": 10**6, "observed_from": 0},
        model={"time": "discrete", "rate": "beta * exp(walk) / N"},
        stages={"ill": ILL | {"period": "Fixed(1)", "initial_count": 1000}},
        effects={"walk": {"law": "Normal(mean=0, sd=0.01)", "every": 30}},
    )
    study, rng = open_study(model, pd.DataFrame({"time": range(1, 61), "value": 9}), None)[1], np.random.default_rng(1)
    paths, (series,) = paths_at(study, 1, 1.0).select(np.zeros(1000, np.int64)), study.counted.series
    true = true_counts(study.counted, paths, 0)
    errors = {
        "run above": 10 * np.sin(series.time / 5),
        "scatter": 17.0 * (-1) ** series.time,
        "day 20 is far out": 60.0 * (series.time == 20),
    }
    spoilt = replace(
        study.model, counted=replace(study.counted, series=(replace(series, value=true[0] + errors[fault]),))
    )
    add_checks(findings := Findings(), spoilt, paths, [recorded(study.counted, series, true, {}, rng)], rng)
    assert fault in findings.warnings[0]


DAILY = model_of(
    {"law": "Poisson(mean=count)"},
    model={"time": "discrete", "rate": "beta / N"},
    stages={"ill": ILL | {"period": "1 + Geometric(p=0.25)"}},
)
REPORTS = pd.DataFrame({"time": [3, 6, 9, 12, 15, 18], "value": [38, 52, 66, None, 81, 77]})


def test_a_stored_run_has_its_tables_its_plots_and_its_forecast(tmp_path):
    epinfer.fit(DAILY, REPORTS, out=tmp_path, seed=1, min_ess=100, workers=1, quiet=True)
    made = epinfer.forecast(tmp_path, 7, {"name": "stop", "transmission": {"cut": 1}}, simulations=100, quiet=True)
    result, outcomes = epinfer.load(tmp_path), made.outcomes.set_index(["scenario", "quantity"])["mean"]
    assert outcomes["stop", "averted"] == outcomes["baseline", "infected"] > 0
    assert list(result.forecast.table.query("quantity == 'counts.cases'")["time"]) == [21, 24] * 2
    fitted = pd.read_csv(tmp_path / "fitted.csv")
    assert fitted["observed"].equals(REPORTS["value"])
    assert 50 < fitted["q50"][3] < 100
    hidden = result.hidden.set_index(["quantity", "time"])["mean"]
    assert hidden["share_susceptible"].to_numpy() == pytest.approx(0.97 - hidden["n_infections"].to_numpy() / 1000)
    page = (tmp_path / "report.html").read_text()
    for name in ("counts-cases", "forecast", "infections", "susceptible", "reproduction", "totals", "fit", "fit_2"):
        assert f'<figure id="{name}">' in page


def test_a_backtest_scores_the_rows_that_were_counted(tmp_path):
    made = epinfer.backtest(
        DAILY, REPORTS, start=7, every=30, days=9, out=tmp_path, simulations=200, seed=1, min_ess=100, quiet=True
    )
    scores = made.scores[["target_end_date", "horizon", "days", "observed", "baseline"]]
    assert scores.to_numpy().tolist() == [[9, 1, 3, 66, 52], [15, 2, 3, 81, 52]]
    assert made.scores["q50"].between(45, 130).all()  # and so the row at 15 does not include the blank one's entries
    assert "same as last count" in (tmp_path / "backtest.html").read_text()
