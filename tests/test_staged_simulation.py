"""The simulator on models with stages: against exact answers and the plain simulator, and the tables that it writes."""

import numpy as np
import pandas as pd
import plain_stages
import pytest
from scipy import linalg, stats
from support import bound, slow

import epinfer
from epinfer.model.histories import Histories
from epinfer.observations.entries import LISTED, SOME, UNKNOWN
from epinfer.simulation.futures import Futures
from epinfer.simulation.starts import beginning, index_cases, initial_stages
from epinfer.studies.cases.staged.spread import process_of

PEOPLE = pd.DataFrame(
    {
        "id": list("abcdefg"),
        "home": list("ABABABB"),
        "x": [0, 0.5, 1, 1, 2, 0, 1.5],
        "y": 0,
        "age": [1, 2, 1, 1, 2, 2, 1],
    }
)
EDGES = pd.DataFrame({"source": list("acbdf"), "target": list("cedfg"), "weight": [1, 2, 0.5, 1, 3]})


def staged(stages, model=None, data=None, **sections):
    file = {"study": "cases", "data": data or {}, "model": {"rate": "1.5 / N"} | (model or {}), "stages": stages}
    return file | sections


OPEN = {"group": "home", "observed_from": 0, "observed_until": 6}
ONSET = {"seen": {"ill": {"time": "onset"}}}
MODELS = {
    "branches and covariates": staged(
        {
            "latent": {
                "period": "Gamma(shape=2, mean=target.age)",
                "next": {"ill": "0.3 * target.age", "silent": "1 - 0.3 * target.age"},
            },
            "ill": {"period": "Weibull(shape=2, scale=2)", "infectiousness": "target.age"},
            "silent": {"period": "Uniform(0, 3)", "infectiousness": 0.4},
        },
        {"rate": "2 * exp(-distance) * target.age / N + 0.3 * contact"},
        {"group": "home"},
        **ONSET,
    ),
    "a profile and a change of rate": staged(
        {
            "ill": {
                "period": "Gamma(shape=3, mean=3)",
                "infectiousness": 1,
                "profile": "Gamma(shape=3, mean=1 + target.age)",
                "initial_count": 1,
            }
        },
        {"rate": "0.4 + 1.5 * (time > 2)"},
        OPEN,
        **ONSET,
    ),
    "reinfection": staged(
        {
            "ill": {"period": "Exponential(mean=1)", "infectiousness": 1, "next": "immune", "initial_share": 0.3},
            "immune": {
                "period": "Gamma(shape=2, mean=0.5)",
                "next": "susceptible",
                "initial_share": "0.1 * target.age",
            },
        },
        {"rate": "3 * exp(-distance) + 2 * contact", "background": "0.2 * target.age * (time < 4)"},
        OPEN,
        **ONSET,
    ),
    "relapse": staged(
        {
            "ill": {"period": "Exponential(mean=0.5)", "infectiousness": 1, "next": "dormant", "initial_count": 1},
            "dormant": {"period": "Exponential(mean=1)", "next": {"ill": 0.8, "susceptible": 0.2}},
        },
        data=OPEN,
        **ONSET,
    ),
    "days, with reinfection and a profile": staged(
        {
            "latent": {"period": "Poisson(mean=0.5)", "next": "ill", "initial_share": 0.3},
            "ill": {
                "period": "Poisson(mean=2)",
                "infectiousness": 2,
                "profile": "Poisson(mean=1)",
                "next": {"susceptible": 0.7, "chronic": 0.3},
            },
            "chronic": {"infectiousness": 0.1},
        },
        {"time": "discrete", "rate": "0.9 - 0.6 * (time >= 3)", "background": 0.1},
        OPEN,
        **ONSET,
    ),
}


def opened_for_simulation(file, people=PEOPLE):
    tables = {"file": people} | ({"contacts": EDGES} if "contact" in file["model"]["rate"] else {})
    return bound(file, tables, simulating=True)


def histories_from(model, rng, count):
    process, groups = process_of(model), np.arange(len(model.roll.group_names))
    futures = Futures(process, np.full(len(groups), max(model.model.start, 0.0)), model.model.end, chosen={})
    for _ in range(count):
        if model.model.has_index:
            start = beginning({}, index_cases(process, groups, rng), 0, 0.0, entered=True)
        else:
            start = initial_stages(process, {}, rng)
        yield futures.simulate(start, rng)[0].course({}).histories


def summary_of(model, histories):
    """By stage: how many entries, how late, and whose."""
    who, stage, time = Histories(*(part[histories.time <= model.model.end] for part in histories))
    stages = len(model.model.progression.stages)
    return np.ravel([np.bincount(stage, weights, stages) for weights in (None, np.tanh(time / 3), np.sin(who))])


@pytest.mark.parametrize("count", [600, slow(20_000)])
@pytest.mark.parametrize("name", MODELS)
def test_histories_have_the_law_of_the_plain_simulator(name, count):
    model, rng = opened_for_simulation(MODELS[name]), np.random.default_rng(1)
    ours = [summary_of(model, histories) for histories in histories_from(model, rng, count)]
    plain = [summary_of(model, plain_stages.simulate(model, {}, rng)) for _ in range(count)]
    error = np.sqrt((np.var(ours, axis=0) + np.var(plain, axis=0)) / count)
    assert (np.abs(np.mean(ours, axis=0) - np.mean(plain, axis=0)) <= 4.5 * error + 1e-9).all()


def households(count, size):
    return pd.DataFrame({"home": np.repeat(np.arange(count), size)})


def test_carriage_follows_its_markov_chain():
    carrier = {"period": "Exponential(mean=1)", "infectiousness": 1, "next": "susceptible", "initial_count": 1}
    tests = {"tests": {"swab": {"time": 6, "positive": {"carrier": 1}}}}
    file = staged({"carrier": carrier}, {"rate": "0.9", "background": 0.1}, OPEN, **tests)
    table = epinfer.simulate(file, households(4000, 3), seed=1, quiet=True)
    carriers = np.arange(4)
    rates = np.diag(((0.1 + 0.9 * carriers) * (3 - carriers))[:-1], 1) + np.diag(carriers[1:], -1)
    exact = linalg.expm(6 * (rates - np.diag(rates.sum(axis=1))))[1]
    counts = np.bincount((table["result"] == "1").groupby(table["home"]).sum())
    assert stats.chisquare(counts, 4000 * exact).pvalue > 0.001


@pytest.mark.parametrize(
    ("time", "profile", "law"),
    [("continuous", "Gamma(shape=3, mean=3)", stats.gamma(3)), ("discrete", "Poisson(mean=3)", stats.poisson(3, 1))],
)
def test_a_profile_is_cut_off_by_the_end_of_its_stage(time, profile, law):
    ill = {"period": "Fixed(4)", "infectiousness": 2, "profile": profile, "initial_count": 1}
    file = staged({"ill": ill}, {"rate": "0.7", "time": time}, OPEN, **ONSET)
    table = epinfer.simulate(file, households(5000, 2), seed=1, quiet=True)
    infected = table["true_ill"][table["true_source"] != ""].to_numpy()
    days = np.arange(1, 7)
    exact = -np.expm1(-1.4 * law.cdf(np.minimum(days, 4)))
    assert (np.abs(np.sum(infected[:, None] <= days, axis=0) / 5000 - exact) < 4.5 * np.sqrt(exact / 5000)).all()


SPORADIC = {"rate": "0", "background": 0.1}
ILL = {"ill": {"period": "Fixed(2)", "infectiousness": 1}}


def test_entries_are_recorded_by_their_share_and_delay_and_tests_by_their_stage():
    sections = {
        "seen": {"ill": {"time": "onset", "share": "0.4 * target.age", "delay": "Exponential(mean=3)"}},
        "tests": {"pcr": {"time": 4, "result": "pcr", "positive": {"ill": "0.45 * target.age"}, "otherwise": 0.1}},
    }
    file = staged(ILL, SPORADIC, {"observed_from": 0, "observed_until": 6}, **sections)
    table = epinfer.simulate(file, pd.DataFrame({"age": np.resize([1, 2], 8000)}), seed=1, quiet=True)
    age, truth = table["age"].astype(float), table["true_ill"]
    recorded = np.nan_to_num(0.4 * age * -np.expm1(-(6 - truth) / 3))
    positive = np.where((truth <= 4) & (truth > 2), 0.45 * age, 0.1)
    for seen, chances in (table["onset"].notna(), recorded), (table["pcr"] == "1", positive):
        for part in (age == 1, truth > 3, truth <= 3, truth.isna()):
            assert abs(np.sum((seen - chances)[part])) <= 4.5 * np.sqrt(np.sum(chances[part]))
    pd.testing.assert_series_equal(table["onset"].dropna(), truth[table["onset"].notna()], check_names=False)


def test_each_row_is_as_vague_as_in_the_data():
    rows = [("2024-03-02", "2024-03-04", "yes"), ("", "", "yes"), ("", "", ""), ("", "2024-03-03", "yes")]
    people = pd.DataFrame(rows * 60, columns=["from", "to", "ill"]).assign(id=np.arange(240))
    seen = {"seen": {"ill": {"earliest": "from", "latest": "to", "entered": "ill"}}}
    file = staged(ILL, SPORADIC, {"observed_from": "2024-03-01", "observed_until": "2024-03-20"}, **seen)
    table = epinfer.simulate(file, people, seed=1, quiet=True)
    again = bound(file, table)
    entries, truth = again.observations.entries[0], table["true_ill"]
    expected = np.resize([LISTED, SOME, UNKNOWN, LISTED], 240)
    assert entries.knowledge[:-1].tolist() == np.where((expected == SOME) & truth.isna(), LISTED, expected).tolist()
    assert entries.row.tolist() == np.flatnonzero((expected == LISTED) & truth.notna()).tolist()
    times = ((truth - again.roll.clock.origin) / pd.Timedelta(days=1)).to_numpy()[entries.row]
    assert ((entries.earliest <= times) & (times <= entries.latest)).all()
    widths = entries.latest - entries.earliest
    assert np.median(widths[entries.row % 4 == 0]) == 3
    assert np.isinf(widths[entries.row % 4 == 3]).all()


def test_other_tables_are_written_beside_it_with_a_model_that_reads_them(tmp_path):
    visits = pd.DataFrame({"id": np.repeat(PEOPLE["id"], 4), "time": np.resize([0, 2, 4, 9], 28), "swab": "0"})
    visits.assign(stool=["0", ""] * 14).to_csv(tmp_path / "visits.csv", index=False)
    (tmp_path / "onsets.csv").write_text("id,time\n")
    tests = {
        name: {"file": str(tmp_path / "visits.csv"), "result": name, "positive": {"ill": 1}}
        for name in ("swab", "stool")
    }
    file = MODELS["reinfection"] | {"tests": tests, "seen": {"ill": {"file": str(tmp_path / "onsets.csv")}}}
    table = epinfer.simulate(file, {"file": PEOPLE, "contacts": EDGES}, seed=1, out=tmp_path / "new.csv", quiet=True)
    names = ["new-contacts.csv", "new-model.toml", "new-seen-ill.csv", "new-tests-swab.csv", "new.csv"]
    assert sorted(path.name for path in tmp_path.glob("new*")) == names
    seen = bound(tmp_path / "new-model.toml", None).observations
    assert np.bincount(seen.entries[0].row, minlength=7).tolist() == table["true_infections"].tolist()
    swab, stool = seen.tests
    assert (len(swab.row), len(stool.row)) == (21, 14)
    assert swab.result[swab.time != 2].tolist() == stool.result.tolist()
    assert swab.result[swab.time == 0].tolist() == (table["true_ill"] == 0).tolist()


def test_a_formula_of_times_is_solved_for_a_column():
    people = pd.DataFrame({"prodrome": ["2024-03-05", *[""] * 19], "rash": "", "died": "", "id": range(20)})
    seen = {"ill": {"time": "prodrome - 1"}, "recovered": {"time": "min(rash + 3, died)"}}
    file = staged({"ill": {"period": "Gamma(shape=2, mean=4)", "infectiousness": 1}}, seen=seen)
    table = epinfer.simulate(file, people, seed=1, quiet=True)
    assert table["prodrome"].min() == pd.Timestamp("2024-03-05")
    for column, truth, days in ("prodrome", "true_ill", 1), ("rash", "true_recovered", -3):
        assert table[column].equals(table[truth].dt.floor("D") + pd.Timedelta(days=days))
    assert len(bound(file, table).observations.entries[1].row) == table["rash"].count()


def test_totals_gain_a_row_for_each_case():
    cases, totals = pd.DataFrame({"id": ["a"], "age": [1], "onset": [3.0]}), pd.DataFrame({"age": [1, 2], "size": 3000})
    file = staged(
        ILL, SPORADIC | {"background": "0.01 * target.age"}, {"observed_from": 0, "observed_until": 6}, **ONSET
    )
    table = epinfer.simulate(file, {"file": cases, "population": totals}, seed=1, quiet=True)
    counts, expected = table.groupby("age")["onset"].count(), -3000 * np.expm1(-0.06 * np.array([1, 2]))
    assert (np.abs(counts - expected) < 4.5 * np.sqrt(expected)).all()
    assert len(table) <= counts.sum() + 1
    assert bound(file, {"file": table, "population": totals}).roll.size == 6000


def test_each_group_with_an_index_case_is_tied_to_a_time():
    people = households(300, 3).assign(onset=np.where(np.arange(900) % 3, np.nan, np.arange(900)))
    stages = {"latent": {"period": "Fixed(1)", "next": {"ill": 0.5, "silent": 0.5}}} | {
        name: {"period": "Exponential(mean=1)", "infectiousness": 1} for name in ("ill", "silent")
    }
    table = epinfer.simulate(staged(stages, data={"group": "home"}, **ONSET), people, seed=1, quiet=True)
    by_home = table.groupby("home", sort=False)
    assert by_home["onset"].min().tolist() == list(range(0, 900, 3))
    assert (by_home["true_latent"].count() - by_home["true_source"].agg(lambda ids: (ids != "").sum()) == 1).all()
    assert 0 < np.mean(by_home["true_silent"].min() < by_home["onset"].min()) < 0.5


@pytest.mark.parametrize(("otherwise", "seen"), [(0, {}), (0.05, ONSET)])
def test_groups_that_only_swabs_may_have_found_can_be_fitted(otherwise, seen):
    stages = {"silent": {"period": "Fixed(3)", "infectiousness": 1, "next": {"ill": 0.3, "recovered": 0.7}}}
    tests = {"pcr": {"time": [0, 2], "result": ["a", "b"], "positive": {"silent": 0.9}, "otherwise": otherwise}}
    file = staged(stages | {"ill": {"period": "Fixed(1)"}}, data={"group": "home"}, tests=tests, **seen)
    table = epinfer.simulate(file, households(100, 2), seed=1, quiet=True)
    assert len(bound(file, table).roll.group_names) == 100


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"beta": -7}, r"rate: the rate from id '.' on id '.' is -1\.0"),
        ({"days": -1}, r"\[stages.ill\] period: its arguments"),
        ({"p": 1.5}, r"\[stages.ill\] next: a probability is"),
        ({"share": 2}, r"\[seen.ill\] share: a probability is 2"),
    ],
)
def test_values_that_make_no_model_are_refused(values, message):
    ill = {"period": "Gamma(shape=2, mean=days)", "infectiousness": 1, "next": {"recovered": "p", "dead": "1 - p"}}
    file = staged({"ill": ill, "dead": {}}, {"rate": "beta / N"}, seen={"ill": {"time": "onset", "share": "share"}})
    usual = {"beta": 1, "days": 2, "p": 0.5, "share": 0.5}
    file["priors"] = dict.fromkeys(usual, "Uniform(0, 1)")
    with pytest.raises(epinfer.InputError, match=message):
        epinfer.simulate(file, PEOPLE, values=usual | values, seed=1)
