"""Backtests: what each forecast may know, what is counted, the scores, and the files."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import EXAMPLES, cases

import epinfer
from epinfer.cli import app
from epinfer.inference.interruption import INTERRUPTED
from epinfer.inference.scores import HUB_LEVELS, hub_quantiles, same_as_last, weighted_interval_score
from epinfer.studies.cases.study import Cases

# Cases come only from outside, are seen at once, and hardly use up the susceptibles: a Poisson process.
TIMES = np.array([0.5, 2, 3, 6.5, 7, 8, 10, 10.25, 11, 13, 14, 16, 17, 17.5, 20, 22, 24, 24.5, 27])
STEADY = cases(
    {"rate": "0", "background": "mu / N", "infectious_period": "Fixed(0.001)"},
    {"mu": "Gamma(shape=2, rate=1)"},
    population=100_000,
    observed_from=0,
    observed_until=28,
)
PLAN = {"start": 10, "every": 7, "days": 10, "seed": 1, "min_ess": 50, "simulations": 100, "workers": 1, "quiet": True}
ORIGIN = pd.Timestamp("2024-03-01")


def steady(times=TIMES, model=STEADY, **options):
    return epinfer.backtest(model, pd.DataFrame({"removed": times}), **PLAN | options)


def staged(seen=None, **data):
    return {
        "study": "cases",
        "data": {"population": 100_000, "observed_from": "2024-03-01", "observed_until": "2024-03-29"} | data,
        "model": {"rate": "0", "background": "mu / N"},
        "stages": {"ill": {"period": "Exponential(mean=1)", "infectiousness": 1}},
        "seen": {"ill": {"time": "onset"} | (seen or {})},
        "priors": {"mu": "Gamma(shape=2, rate=1)"},
    }


def assert_negative_binomial(scores, seen, exposure):
    """Under the prior Gamma(2, 1). The error is that of about 500 independent draws."""
    law = stats.nbinom(2 + np.array(seen), (1 + np.array(exposure)) / (1 + np.array(exposure) + scores["days"]))
    assert scores["p_below"].to_numpy() == pytest.approx(law.cdf(scores["observed"] - 1), abs=0.09)
    assert scores["p_above"].to_numpy() == pytest.approx(law.sf(scores["observed"]), abs=0.09)


def test_the_score_is_the_weighted_sum_of_interval_scores():
    quantiles, observed = np.sort(np.random.default_rng(1).integers(0, 50, (23, 4)), axis=0), np.array([0, 20, 30, 90])
    total = np.abs(observed - quantiles[11]) / 2
    for at, level in enumerate(HUB_LEVELS[:11]):
        low, high, alpha = quantiles[at], quantiles[-1 - at], 2 * level
        outside = np.maximum(low - observed, 0) + np.maximum(observed - high, 0)
        total = total + alpha / 2 * (high - low + 2 / alpha * outside)
    assert weighted_interval_score(quantiles, observed) == pytest.approx(total / 11.5)


def test_the_baseline_stays_at_last_week_and_spreads_as_the_weeks_have_changed():
    quantiles = hub_quantiles(same_as_last(np.array([0, 0, 10, 20, 30]), np.array([1, 1, 0.5])))
    assert quantiles[[0, 11, -1]].T.tolist() == [[20, 30, 40], [10, 30, 50], [0, 15, 30]]
    assert not same_as_last(np.array([0, 0]), np.ones(2)).any()


def test_forecasts_equal_the_closed_form_and_only_covered_horizons_are_scored():
    made = steady(min_ess=1000, simulations=1000)
    scores = made.scores
    assert made.converged
    assert scores[["reference_date", "target_end_date", "days", "observed", "baseline"]].to_numpy().tolist() == [
        [10, 17, 7, 6, 4],
        [10, 20, 3, 2, 2],
        [17, 24, 7, 4, 6],
        [17, 27, 3, 2, 3],
    ]
    assert_negative_binomial(scores, [7, 7, 13, 13], [10, 10, 17, 17])
    assert steady(until=26).scores["target_end_date"].tolist() == [17, 20, 24]
    overall = made.summary.loc[("detected", "all")]
    assert overall["ratio"] == pytest.approx(scores["wis"].sum() / scores["baseline_wis"].sum())
    assert overall["in_50"] == scores["observed"].between(scores["q25"], scores["q75"]).mean()


def test_a_forecast_knows_nothing_of_what_came_later():
    one, other = steady().quantiles, steady(np.append(TIMES, np.linspace(17.1, 19, 40)), workers=2).quantiles
    assert one["predicted"].equals(other["predicted"])
    assert not one["observed"].equals(other["observed"])


def test_with_stages_and_dates_a_week_is_seven_whole_days():
    onsets = pd.DataFrame({"onset": ORIGIN + pd.to_timedelta(np.floor(TIMES), "D")})
    options = {"start": "2024-03-11", "days": 7, "min_ess": 399, "simulations": 1000}
    scores = epinfer.backtest(staged(), onsets, **PLAN | options).scores
    assert scores["target_end_date"].dt.day.tolist() == [18, 25]
    assert scores[["target", "observed", "baseline"]].to_numpy().tolist() == [["ill", 6, 5], ["ill", 4, 6]]
    assert_negative_binomial(scores, [8, 14], [11, 18])


def test_groups_that_were_not_yet_seen_are_not_counted():
    model = staged(population=None, observed_from=None, observed_until=30, group="home")
    model["model"] = {"rate": "mu"}
    people = pd.DataFrame({"home": list("aaabbb"), "onset": [9, 10.5, None, 12, 13, None]})
    assert epinfer.backtest(model, people, **PLAN | {"every": 100, "days": 7}).scores["observed"].tolist() == [1]


def test_later_arrivals_are_not_counted():
    model = staged(population=None, observed_from=0, observed_until=30, arrived="arrived")
    people = pd.DataFrame({"arrived": [0, 0, 11, 0], "onset": [9, 10.5, 12, None]})
    assert epinfer.backtest(model, people, **PLAN | {"every": 100, "days": 7}).scores["observed"].tolist() == [1]


@pytest.mark.drawn
def test_the_command_writes_the_tables_that_others_read_and_one_page(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    line = ["backtest", str(EXAMPLES / "cases/model.toml"), "--from", "2024-03-12", "--every", "5", "--days", "7"]
    line += ["--max-time", "0.01", "--simulations", "50", "--quiet"]
    assert app(line, standalone_mode=False) == 3
    assert "2 fits did not converge: to the data up to 2024-03-12, 2024-03-17." in capsys.readouterr().out
    scores, quantiles, hub = (pd.read_csv(f"backtest/{name}.csv") for name in ("scores", "quantiles", "hub"))
    task = ["reference_date", "target", "horizon", "target_end_date"]
    assert list(quantiles) == ["model", *task, "observed", "quantile_level", "predicted"]
    assert list(hub) == [*task, "output_type", "output_type_id", "value"]
    assert not scores["converged"].any()
    for name, column in (("model", "wis"), ("same-as-last-week", "baseline_wis")):
        own = quantiles[quantiles["model"] == name]["predicted"].to_numpy().reshape(2, 23).T
        assert weighted_interval_score(own, scores["observed"].to_numpy()) == pytest.approx(scores[column])
    assert hub.query("output_type_id == 0.975")["value"].tolist() == scores["q97.5"].tolist()
    page = (tmp_path / "backtest/backtest.html").read_text()
    assert page.count("data:image/svg+xml") == 2
    assert "http" not in page.replace("http-equiv", "")
    with pytest.raises(epinfer.InputError, match="already exists"):
        app([*line, "--out", "backtest"], standalone_mode=False)


@pytest.mark.parametrize("caught_by_the_fit", [False, True])
def test_an_interrupted_backtest_keeps_its_dates_and_resumes(tmp_path, monkeypatch, caught_by_the_fit):
    usual = Cases.fit

    def fit(study, settings, monitor, earlier=None):
        estimate = usual(study, settings, monitor, earlier)
        if earlier and not caught_by_the_fit:
            raise KeyboardInterrupt
        if earlier:
            estimate.converged, estimate.warnings = False, [f"The run stopped before convergence: {INTERRUPTED}."]
        return estimate

    monkeypatch.setattr(Cases, "fit", fit)
    made = steady(every=3, out=tmp_path)
    assert not made.converged
    assert made.warnings == ["This holds only 1 of the 4 dates. Add --resume for the rest."]
    assert pd.read_csv(tmp_path / "scores.csv")["reference_date"].tolist() == [10, 10]
    monkeypatch.setattr(Cases, "fit", usual)
    with pytest.raises(epinfer.InputError, match="holds a backtest of another model"):
        steady(TIMES[1:], every=3, out=tmp_path, resume=True)
    resumed = steady(every=3, out=tmp_path, resume=True, seed=None)
    assert resumed.converged
    assert resumed.settings["seed"] == 1
    assert resumed.fits[:1].equals(made.fits)
    assert resumed.scores[:2].equals(made.scores)
    assert pd.read_csv(tmp_path / "scores.csv")["reference_date"].tolist() == [10, 10, 13, 13, 16, 16, 19]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"start": 22}, "--from: the data end at 28, .* Start by 21"),
        ({"start": "2024-03-01"}, "--from: the times in the data are numbers"),
        ({"start": "soon"}, "--from: 'soon' is not a time"),
        ({"start": -3}, "--from: -3 is not after observed_from"),
        ({"start": -1e6}, "the most is 1,000"),
        ({"resume": True}, "--resume needs --out"),
        ({"every": 0}, "--every is 0"),
        ({"days": 2.5}, "--days is 2.5"),
        ({"method": "best"}, "--method: 'best' is not"),
        ({"removal_delay": 2}, "--removal-delay: the data have no `notified`"),
        ({"out": __file__}, "cannot write in"),
        ({"model": {"study": "households"}}, "`households` study, which has no counts through time"),
        ({"model": cases(population=100), "start": 0}, "with the data up to 0: .* no case by 0.* another --from"),
    ],
)
def test_bad_input_is_refused(options, words):
    with pytest.raises(epinfer.InputError, match=words):
        steady(**options)


def test_a_study_that_records_no_entries_is_refused():
    with pytest.raises(epinfer.InputError, match="records no entry into a stage"):
        epinfer.backtest(EXAMPLES / "carriage/model.toml", **PLAN)
