"""The simulator against exact laws. tests/test_invariance.py also holds it to the likelihood, feature by feature."""

import csv

import numpy as np
import pandas as pd
import pytest
from plain_shorthand import Outbreak
from scenarios import PEOPLE, SCENARIOS
from scipy import stats
from support import EXAMPLES, bound, cases, large_outbreak, opened

import epinfer
from epinfer.studies.cases.simulation import run_outbreak


def outbreaks(model, data, values, count):
    rng, template = np.random.default_rng(0), bound(model, data, simulating=True)
    for _ in range(count):
        yield run_outbreak(template, values, rng)


def test_final_sizes_follow_reed_and_frost():
    model = cases({"infectious_period": "Fixed(1)", "latent_period": "Exponential(mean=1)"}, population=3)
    sizes = [np.isfinite(outbreak.removed).sum() for outbreak in outbreaks(model, None, {"beta": 1.8}, 1000)]
    escape = np.exp(-0.6)
    chances = [escape**2, 2 * (1 - escape) * escape**2]
    assert stats.chisquare(np.bincount(sizes)[1:], 1000 * np.array([*chances, 1 - sum(chances)])).pvalue > 0.001


def summary_of(outbreak):
    times = np.array([outbreak.exposed, outbreak.infectious, outbreak.detected, outbreak.removed])
    seen = np.isfinite(times) & (times <= outbreak.until)
    from_others = seen[0] & (outbreak.source >= 0)
    links = np.sin(outbreak.source + 2 * np.arange(len(from_others))) @ from_others
    return [*seen.sum(axis=1), *np.where(seen, np.tanh(times), 0).sum(axis=1), links]


@pytest.mark.parametrize("name", SCENARIOS)
def test_the_shorthand_has_the_law_of_the_plain_simulator(name):
    scenario, rng = SCENARIOS[name], np.random.default_rng(2)
    values, ours, plain = scenario.draw(rng)[0], [], []
    for _ in range(250):
        ours.append(summary_of(run_outbreak(scenario.template, values, rng)))
        (outbreak := Outbreak(scenario.template, values, rng)).run()
        plain.append(summary_of(outbreak))
    error = np.sqrt((np.var(ours, axis=0) + np.var(plain, axis=0)) / len(ours))
    assert (np.abs(np.mean(ours, axis=0) - np.mean(plain, axis=0)) <= 4.5 * error + 1e-9).all()


def test_a_background_rate_that_changes_gives_its_waiting_times():
    model = cases({"rate": 0, "background": "beta * (1 + 3 * (time > 2))"}, population=4000, observed_from=1)
    times = next(outbreaks(model, None, {"beta": 0.3}, 1)).exposed
    assert stats.kstest(0.3 * (times - 1 + 3 * np.maximum(times - 2, 0)), "expon").pvalue > 0.001


@pytest.mark.parametrize("name", SCENARIOS)
def test_a_simulated_table_is_fitted_by_the_same_model(name, tmp_path):
    scenario = SCENARIOS[name]
    values = scenario.draw(np.random.default_rng(1))[0]
    tables = scenario.tables(PEOPLE.assign(**scenario.columns))
    table = epinfer.simulate(scenario.file, tables, values=values, out=tmp_path / "new.csv", seed=3)
    pd.testing.assert_frame_equal(table, epinfer.simulate(scenario.file, tables, values=values, seed=3))
    assert epinfer.fit(scenario.file, scenario.tables(tmp_path / "new.csv"), seed=1, min_ess=100).converged


def test_the_truth_is_recovered_from_a_large_outbreak():
    people = pd.DataFrame(np.random.default_rng(0).uniform(0, 14, (250, 2)), columns=["x", "y"])
    model = cases(
        {"rate": "beta * exp(-decay * distance)", "infectious_period": "Gamma(shape=3, mean=days)"},
        dict.fromkeys(["beta", "decay", "days"], "Exponential(mean=100)"),
    )
    truth = {"beta": 0.2, "decay": 1.1, "days": 3}
    table = large_outbreak(125, model, people, values=truth)
    summary = epinfer.fit(model, table, seed=1, min_ess=100).summary
    for name, value in truth.items():
        assert abs(summary.loc[name, "mean"] - value) < 3.5 * summary.loc[name, "sd"]
        assert summary.loc[name, "sd"] < value / 2  # from a prior sd of 100


@pytest.mark.parametrize(
    ("model", "values", "message"),
    [
        ({}, {}, "--set beta=VALUE"),
        ({}, {"beta": 1, "bta": 2}, "Did you mean 'beta'"),
        ({}, {"beta": -1}, "the rate from id '.*' on id '.*' is -0.2"),
        ({"infectious_period": "Gamma(shape=beta, mean=1)"}, {"beta": 0}, "infectious_period: its arguments"),
        ({"infectious_period": None}, {"beta": 1}, "infectious_period: a simulation needs this"),
    ],
)
def test_refusals(model, values, message):
    with pytest.raises(epinfer.InputError, match=message):
        epinfer.simulate(cases(model, population=5), values=values, seed=1)


def cells_of(path):
    return {cell for row in csv.reader(path.read_text().splitlines()) for cell in row}


def test_text_is_written_as_no_formula_and_reads_back(tmp_path):
    ids, out = ["=1+1", "@SUM(A1)", "+a", "-3", "'=q", "'a", "007"], tmp_path / "new.csv"
    people = pd.DataFrame({"id": ids, "=club": "-b", "x": "-1e-05", "removed": [0, *[None] * 6]})
    model = cases({"rate": "beta * (same(`=club`) + target.x)"}, index_case="=1+1")
    returned = epinfer.simulate(model, people, values={"beta": 50}, seed=1, out=out)
    assert not any(cell.startswith(("=", "@", "+", "-b")) for cell in cells_of(out))
    assert {"'=1+1", "'=club", "''=q", "'a", "'-b", "-3", "-1e-05"} < cells_of(out)
    for source in out, returned:
        lines = bound(model, source).lines
        assert list(lines.ids) == ids
        assert list(lines.table.texts("true_source")) == list(returned["true_source"])
    assert "guard against formulas" in epinfer.check(model, out)


def test_guarded_swabs_find_their_unguarded_stays(tmp_path):
    model = EXAMPLES / "ward/model.toml"
    tables = {key: pd.read_csv(table.path, dtype=str) for key, table in opened(model, None).tables.items()}
    tables = {key: table.assign(patient="=" + table["patient"]) for key, table in tables.items()}
    values = dict.fromkeys(opened(model, None).parameters.free, 0.1)
    epinfer.simulate(model, tables, values=values, seed=1, out=tmp_path / "swabs.csv")
    assert not any(cell.startswith("=") for cell in cells_of(tmp_path / "swabs.csv"))
    again = opened(model, tables | {"swabs": tmp_path / "swabs.csv"})
    np.testing.assert_array_equal(again.records.stay, opened(model, tables).records.stay)


@pytest.mark.parametrize(
    ("text", "keys", "herds"),
    [
        ("id;herd;removed\na;1.200;0\nb;2.500,5;\n", {}, [1200, 2500.5]),
        ("id;herd;removed\na;1,200;0\nb;2,500.5;\n", {}, [1200, 2500.5]),
        ("id\therd\tremoved\na\t1,234\t0,5\nb\t2,345\t\n", {}, [1.234, 2.345]),
        ("id;herd;removed\na;1,234;0\nb;2,345;\n", {"decimal": ","}, [1.234, 2.345]),
        ("id;herd;removed\na;1.234;0\nb;2;\n", {"decimal": ","}, [1234, 2]),
    ],
)
def test_a_simulated_table_keeps_the_values_of_its_covariates(text, keys, herds, tmp_path):
    (tmp_path / "data.csv").write_text(text)
    model, out = cases({"rate": "beta * target.herd"}, **keys), tmp_path / "new.csv"
    returned = epinfer.simulate(model, tmp_path / "data.csv", values={"beta": 1}, seed=1, out=out)
    for source in tmp_path / "data.csv", out, returned:
        assert bound(model, source).lines.table.numbers("herd").tolist() == herds


def test_the_unlisted_who_are_infected_pass_the_model_s_selection_of_rows():
    people = pd.DataFrame({"id": list("abc"), "county": list("BAA"), "removed": [0, 0, 1]})
    model = cases(where="county == 'A'", population=30)
    outbreak = epinfer.simulate(model, people, values={"beta": 9}, seed=1)
    assert bound(model, outbreak).lines.infected.sum() == outbreak["removed"].notna().sum() > 20


def test_a_selection_that_would_drop_simulated_rows_is_noted(capsys):
    people = pd.DataFrame({"club": list("BAA"), "removed": [0, 0, 1]})
    model = cases({"rate": "beta * (1 + same(club))"}, where="club == 'A'", population=30)
    assert set(epinfer.simulate(model, people, values={"beta": 1}, seed=1)["club"]) == {"A", ""}
    assert "`where` uses 'club'" in capsys.readouterr().err


def test_a_value_that_is_no_number_is_refused():
    with pytest.raises(epinfer.InputError, match="--set beta: '1' is not a finite number"):
        epinfer.simulate(cases(population=3), values={"beta": "1"})
