"""Forecasts, sources, quoted figures and checks of fit for models with stages. Known histories stand in for draws."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats
from support import bound
from test_staged_simulation import ONSET, households, staged

import epinfer
from epinfer.inference.progress import Silent
from epinfer.inference.settings import Settings
from epinfer.inference.team import assembled
from epinfer.model.histories import Draw, Histories
from epinfer.reports import stages as drawing
from epinfer.simulation.forecast import simulate_many, tables
from epinfer.simulation.futures import NO_CONTROL, Futures
from epinfer.simulation.scenario import read_scenario
from epinfer.simulation.typical import typical
from epinfer.studies.cases.staged.particles import as_arrays
from epinfer.studies.cases.staged.simulated_tables import simulated_tables
from epinfer.studies.cases.staged.simulation import observed_outbreak
from epinfer.studies.cases.staged.spread import courses_of, findings_of, process_of


def kept_of(model, *draws):
    """Each draw has, by id, a list of stages and times."""
    names, ids, found = model.model.progression.names, list(model.roll.ids), []
    for draw in draws:
        if isinstance(draw, dict):
            entries = [(ids.index(one), names.index(stage), float(time)) for one in draw for stage, time in draw[one]]
            draw = Histories(*map(np.array, zip(*entries, strict=True)))
        found.append(Draw({}, draw))
    return {name: values for name, (_, values) in as_arrays(model.model, found).items()}


def findings(model, *draws):
    return findings_of(model, kept_of(model, *draws), np.random.default_rng(1), Silent())


def forecast(model, draw, days, *scenarios, simulations=1500):
    """By day, outcomes, the chance that it is over, and risks."""
    process = process_of(model)
    plans = [NO_CONTROL, *(read_scenario(one | {"name": "plan"}, process, 1) for one in scenarios)]
    futures = Futures(process, process.seen_until, process.now + days, plans, np.arange(1), process.now)
    courses = courses_of(model, process, kept_of(model, draw), simulations, np.random.default_rng(1))
    with assembled(Settings(1, workers=1), Silent()) as team:
        return [pd.DataFrame(table) for table in tables(futures, simulate_many(futures, courses, 1, team))]


def assert_shares(found, exact, count=1500):
    exact = np.asarray(exact)
    assert (np.abs(found - exact) <= 4.5 * np.sqrt(exact * (1 - exact) / count) + 1e-9).all(), (found, exact)


# What the parameters imply


SILENT = {
    "latent": {"period": "Gamma(shape=2, mean=3)", "next": {"early": 0.6, "silent": 0.4}},
    "early": {"period": "Fixed(2)", "infectiousness": 1, "next": "ill"},
    "ill": {"period": "Exponential(mean=4)", "infectiousness": 0.5},
    "silent": {"period": "Uniform(0, 6)", "infectiousness": 0.25},
}


def typical_of(stages, model=None, people=None, **sections):
    file = staged(stages, model, {"population": 5} if people is None else {}, **sections)
    return typical(process_of(bound(file, people, simulating=True)), {})


def test_the_figures_of_a_branching_course():
    """By stage, the weights are 0.6 * 2, 0.6 * 2 and 0.4 * 0.75, and their mean times after infection 4, 9 and 5."""
    found = typical_of(SILENT, seen={"ill": {"time": "onset", "share": 0.5}})
    exact = {
        "infectiousness": 2.7,
        "generation_time": (1.2 * 4 + 1.2 * 9 + 0.3 * 5) / 2.7,
        "serial_interval": (-1 + 4) / 2 + 5,
        "before_entry": 1 - 0.6 / 2.7,
        "before_entry_of_recorded": 0.5,
        "never_recorded": 0.7,
    }
    assert found._asdict() == pytest.approx(exact, rel=1e-6)


def test_the_figures_of_a_profile_a_relapse_whole_days_and_covariates():
    ill = {"period": "Exponential(mean=5)", "infectiousness": 1, "profile": "Gamma(shape=3, mean=4)"}
    moments = [
        integrate.quad(lambda t, k=k: t**k * stats.gamma(3, scale=4 / 3).pdf(t) * np.exp(-t / 5), 0, 99)[0]
        for k in (0, 1)
    ]
    found = typical_of({"ill": ill}, seen={"recovered": {"time": "over"}})
    assert (found.infectiousness, found.generation_time) == pytest.approx((moments[0], moments[1] / moments[0]), 1e-3)
    assert found.serial_interval == pytest.approx(-5 + 5, abs=0.01)  # the rest of an exponential period has its mean
    bouts = {"ill": {"period": "Exponential(mean=1)", "infectiousness": 1, "next": {"ill": 0.75, "recovered": 0.25}}}
    assert typical_of(bouts, **ONSET)[:2] == pytest.approx((4, 4))
    assert typical_of({"ill": {"period": "Fixed(3)", "infectiousness": 1}}, {"time": "discrete"}, **ONSET)[:2] == (3, 2)
    aged = {"ill": {"period": "Fixed(target.age)", "infectiousness": 1}}
    assert typical_of(aged, people=pd.DataFrame({"age": [2, 2, 2, 6]}), **ONSET)[:2] == pytest.approx((3, 2))


# What happened in an outbreak


def simulated(file, people, seed=1):
    """The model bound to simulated data, and the true histories, which are one draw from its posterior."""
    template = bound(file, people, simulating=True)
    observed = observed_outbreak(template, process := process_of(template), {}, np.random.default_rng(seed))
    return pd.DataFrame(simulated_tables(template, process, observed).columns), observed.course.histories


def test_in_pairs_that_seldom_infect_the_outbreak_has_the_figures_of_the_model():
    stages = SILENT | {"primary": {"period": "Fixed(1)", "next": "latent", "initial_count": 1}}
    file = staged(stages, {"rate": 0.06}, {"group": "home", "observed_from": 0}, **ONSET)
    table, truth = simulated(file, households(2500, 2))
    found = pd.DataFrame(findings(bound(file, table), truth).tables["quantities"]).set_index(["basis", "name"])["q50"]
    escape = 0.6 * np.exp(-0.12) / 1.12 + 0.4 * -np.expm1(-0.09) / 0.09
    assert_shares(found["outbreak", "secondary_attack_rate"], 1 - escape, 2500)
    assert_shares(found["outbreak", "undetected"], found["model", "never_recorded"], 2500)
    assert found["outbreak", "before_entry"] == pytest.approx(found["model", "before_entry"], abs=0.14)
    assert found["outbreak", "serial_interval"] == pytest.approx(found["model", "serial_interval"], abs=1.4)


def test_sources_follow_stages_and_profiles_and_allow_for_false_positives():
    stages = {
        "ill": {"period": "Uniform(0, 9)", "infectiousness": 1, "profile": "Uniform(0, 4)", "next": "mild"},
        "mild": {"period": "Uniform(0, 9)", "infectiousness": 0.5},
    }
    tests = {"pcr": {"time": 5, "positive": {"ill": 0.9}, "otherwise": 0.1}}
    file = staged(stages, {"rate": 1, "background": 0.25}, {"observed_from": 0, "observed_until": 5}, tests=tests)
    people = pd.DataFrame({"id": list("abcde"), "result": [1, 0, 1, 1, 1], "home": 1})
    draw = {
        "a": [("ill", 0.5), ("mild", 2), ("recovered", 9)],
        "b": [("ill", 1), ("mild", 8), ("recovered", 9)],
        "c": [("ill", 3), ("mild", 8), ("recovered", 9)],
    }
    other = draw | {"d": [("ill", 4), ("mild", 8), ("recovered", 9)]}
    sources = pd.DataFrame(findings(bound(file, people), draw, other).tables["sources"]).set_index(["id", "source"])
    chances = sources["probability"]
    assert chances["c"].to_dict() == pytest.approx({"a": 0.5, "(undetected)": 0.25, "(background)": 0.25})
    assert chances["d"].to_dict() == pytest.approx(
        {"(not infected)": 0.5, "a": 0.2, "c": 0.1, "(undetected)": 0.1, "(background)": 0.1}
    )
    assert chances["e"].to_dict() == {"(not infected)": 1}
    assert sources.loc[("d", "a"), "infected_q50"] == 4


CARRIER = {
    "carrier": {"period": "Exponential(mean=2)", "infectiousness": 1, "next": "susceptible", "initial_share": 0.3}
}
SWAB = {"tests": {"swab": {"time": "day", "positive": {"carrier": 0.8}}}}


def test_with_reinfection_the_source_is_that_of_the_infection_that_was_found():
    file = staged(CARRIER, {"rate": 1}, {"group": "pen", "observed_from": 0, "observed_until": 9}, **SWAB)
    people = pd.DataFrame({"id": list("abcd"), "pen": [1, 1, 1, 2], "day": [0, 2, 6, 1], "result": 1})
    draw = {
        "a": [("carrier", 0), ("susceptible", 3)],
        "b": [("carrier", 1), ("susceptible", 10)],
        "c": [("carrier", 0.5), ("susceptible", 0.7), ("carrier", 5), ("susceptible", 7)],
        "d": [("carrier", 0), ("susceptible", 10)],
    }
    found = findings(bound(file, people), draw)
    sources = pd.DataFrame(found.tables["sources"])
    assert dict(zip(sources["id"], sources["source"], strict=True)) == {
        "a": "(index case)",
        "d": "(index case)",
        "b": "a",
        "c": "b",
    }
    quantities = pd.DataFrame(found.tables["quantities"]).set_index(["basis", "name"])["mean"]
    assert quantities["outbreak"].to_dict() == pytest.approx(
        {"generation_time": 4, "undetected": 0.2, "secondary_attack_rate": 1}
    )
    shown = found.occupancy
    assert shown.totals[0, 2, np.searchsorted(shown.times, [0.6, 2, 4, 6, 8])].tolist() == [3, 3, 2, 3, 2]
    row = {label: at for at, label in shown.labels.items()}["c"]
    assert shown.shares[row, np.searchsorted(shown.times, [0.6, 2, 6]), 0].tolist() == [1, 0, 1]


@pytest.mark.parametrize(
    ("truth", "words"),
    [
        ({}, []),
        ({"rate": 0.02}, ["entries recorded so far", "groups"]),
        ({"sensitivity": 0.3}, ["positive tests so far"]),
    ],
)
def test_checks_of_fit_pass_the_true_model_and_name_what_is_wrong(truth, words):
    def file(rate=0.4, sensitivity=0.9):
        stages = {"ill": {"period": "Gamma(shape=2, mean=3)", "infectiousness": 1, "initial_count": 1}}
        tests = {"pcr": {"time": [1, 3], "result": ["first", "second"], "positive": {"ill": sensitivity}}}
        return staged(stages, {"rate": rate}, {"group": "home", "observed_from": 0}, tests=tests, **ONSET)

    table, histories = simulated(file(**truth), households(100, 4))
    found = findings(bound(file(), table), histories)
    assert all(f"({what})" in " ".join(found.warnings) for what in words)
    assert words or min(band.p_value for name, band in found.bands.items() if "fit" in name) > 0.005


def test_the_reproduction_number_weighs_stages_by_their_infectiousness():
    stages = SILENT | {"latent": SILENT["latent"] | {"initial_count": 150}}
    data = {"population": 10**6, "observed_from": 0, "observed_until": 25}
    file = staged(stages, {"rate": "0.5 / N"}, data, **ONSET)
    table, histories = simulated(file, None)
    histories = histories._replace(who=np.unique(histories.who, return_inverse=True)[1])  # the table's rows
    found = findings(bound(file, table), histories)
    assert np.median(found.tables["reproduction"]["q50"]) == pytest.approx(0.5 * 2.7, rel=0.2)
    assert len(found.occupancy.shares) == 200


def test_the_diagram_says_what_each_stage_does():
    seen = {"ill": {"time": "onset", "share": 0.5, "delay": "Exponential(mean=2)"}}
    tests = {"pcr": {"time": 3, "positive": {"ill": 0.8}, "otherwise": 0.02}}
    file = staged(SILENT, seen=seen, tests=tests)
    table, histories = simulated(file, households(1, 6))
    boxes = findings(bound(file, table), histories).diagram
    by_name = {box.name: box for box in boxes}
    assert by_name["latent"].arrows == {"early": "60%", "silent": "40%"}
    assert by_name["ill"].lines == [
        "Mean period 4",
        "Infects, at 0.5 times the rate",
        "Entry is recorded for 50%",
        "Mean reporting delay 2",
        "Tests positive: pcr 80%",
    ]
    texts = [text.get_text() for text in drawing.diagram(boxes).axes[0].texts]
    assert [text for text in texts if text in by_name] == [
        "susceptible",
        "latent",
        "early",
        "ill",
        "silent",
        "recovered",
    ]


# Forecasts


def test_a_case_that_is_not_yet_on_record_may_still_be_reported():
    seen = {"ill": {"time": "onset", "share": 0.8, "delay": "Exponential(mean=2)"}}
    data = {"observed_from": 0, "observed_until": 3}
    file = staged(
        {"ill": {"period": "Fixed(4)", "infectiousness": 1}}, {"rate": 0, "background": 1e-12}, data, seen=seen
    )
    model = bound(file, pd.DataFrame({"id": list("ab"), "onset": [None, 2.5]}))
    draw = {"a": [("ill", 1), ("recovered", 5)], "b": [("ill", 2.5), ("recovered", 6.5)]}
    by_day, _, over, _ = forecast(model, draw, 4)
    means = by_day.pivot(index="time", columns="quantity", values="mean")
    late = 0.8 * np.exp(-1)
    assert_shares(means["total_detected"] - 1, late / (late + 0.2) * -np.expm1(-np.arange(1, 5) / 2))
    assert means["n_ill"].tolist() == means["infectious"].tolist() == [2, 1, 1, 0]
    assert over["p_over"].tolist() == [0, 0, 0, 0, 1]


def test_carriage_goes_on_to_its_equilibrium():
    file = staged(CARRIER, {"rate": 0, "background": 0.25}, {"observed_from": 0, "observed_until": 1}, **SWAB)
    model = bound(file, pd.DataFrame({"id": ["a"], "day": 0.1, "result": 1}))
    by_day, _, _, risks = forecast(model, {"a": [("carrier", 0), ("susceptible", 0.5)]}, 6)
    assert_shares(by_day.query("quantity == 'n_carrier'")["mean"], -np.expm1(-0.75 * np.arange(1, 7)) / 3)
    assert_shares(risks["p_infected"], -np.expm1(-1.5))


# The source is early from 0 to 2, and ill until 6. Its onset is reported at 4. Its neighbour infects nobody.
PAIR = pd.DataFrame({"id": list("sa"), "x": [0, 1], "y": 0, "w": [1, 0], "onset": None})
COURSE = {"s": [("early", 0), ("ill", 2), ("recovered", 6)]}


def pair(delay="Fixed(2)", seen="ill"):
    stages = {
        "early": {"period": "Fixed(2)", "infectiousness": 1, "next": "ill", "initial_count": 1},
        "ill": {"period": "Fixed(4)", "infectiousness": 0.5},
    }
    keys = {"time": "onset"} | ({"delay": delay} if delay else {})
    return bound(
        staged(stages, {"rate": "0.3 * source.w"}, {"observed_from": 0, "observed_until": 1e-9}, seen={seen: keys}),
        PAIR,
    )


@pytest.mark.parametrize(
    ("keys", "scenario", "exposure"),
    [
        ({}, {"transmission": {"cut": 0.5, "from": 1}}, 2.5),
        ({}, {"removal": {"within": 1}}, 3.5),
        ({}, {"removal": {"within": 0}, "detection": {"faster": 4}}, 2.25),
        ({}, {"removal": {"within": 0}, "visit": {"count": 1, "delay": 1}}, 1),
        ({}, {"cull": {"radius": 1, "delay": 0.5}}, 3.25),
        ({}, {"vaccinate": {"radius": 1, "immune_after": 1}}, 3.5),
        ({"delay": None}, {"detection": {"faster": 2, "stage": "early"}}, 3),
        ({"delay": None, "seen": "recovered"}, {"detection": {"faster": 2}}, 3),
        ({"delay": None, "seen": "recovered"}, {"visit": {"count": 1, "delay": 3}}, 2.5),
    ],
)
def test_each_measure_has_its_exact_effect(keys, scenario, exposure):
    _, outcomes, _, risks = forecast(pair(**keys), COURSE, 7, scenario, simulations=600)
    assert_shares(risks.query("id == 'a'")["p_infected"], -np.expm1(-0.3 * np.array([4, exposure])), 600)
    averted = outcomes.iloc[-1]
    assert averted["q2.5"] >= 0
    assert_shares(averted["mean"], np.exp(-0.3 * exposure) - np.exp(-1.2), 600)


@pytest.mark.parametrize(
    ("measure", "words"),
    [
        ({"faster": 2}, 'as in stage = "early"'),
        ({"faster": 2, "stage": "erly"}, "Did you mean 'early'"),
    ],
)
def test_faster_detection_needs_a_wait_to_shorten(measure, words):
    with pytest.raises(epinfer.InputError, match=words):
        read_scenario({"detection": measure}, process_of(pair(delay=None)), 1)


@pytest.mark.drawn
def test_a_fitted_run_is_reported_and_forecast(tmp_path):
    """The stage's name is one that a ward's results have."""
    people = pd.DataFrame(
        {"id": list("abcdef"), "home": list("AAABBB"), "onset": ["2024-03-03", "2024-03-06", *[""] * 4]}
    )
    stages = {
        "latent": {"period": "Gamma(shape=2, mean=2)", "next": "imported", "initial_count": 1},
        "imported": {"period": "Gamma(shape=2, mean=3)", "infectiousness": 1},
    }
    data = {"group": "home", "observed_from": "2024-03-01", "observed_until": "2024-03-07"}
    seen = {"imported": {"time": "onset", "share": "share"}}
    file = staged(
        stages, {"rate": "beta"}, data, seen=seen, priors={"beta": "Exponential(mean=0.3)", "share": "Beta(4, 2)"}
    )
    result = epinfer.fit(file, people, out=tmp_path, seed=1, min_ess=100, workers=1)
    found = epinfer.forecast(tmp_path, 40, {"removal": {"within": 0}}, simulations=500, workers=1)
    first = found.table[:7].set_index("quantity")
    assert (first["time"] == pd.Timestamp("2024-03-08")).all()
    assert first.loc["total_detected", "mean"] == pytest.approx(2 + first.loc["new_detected", "mean"])
    ever = first.loc[["n_latent", "n_imported", "n_recovered"], "mean"].sum() - first.loc["new_infections", "mean"]
    assert ever == pytest.approx(2 + result.summary.loc["n_infections", "mean"], abs=0.4)
    quantities = pd.read_csv(tmp_path / "quantities.csv").set_index(["basis", "name"])["mean"]
    assert quantities["model", "generation_time"] == pytest.approx(2 + 2.25)
    assert quantities["model", "never_recorded"] == pytest.approx(1 - result.summary.loc["share", "mean"], abs=0.08)
    page = (tmp_path / "report.html").read_text()
    assert all(f'<figure id="{name}">' in page for name in ("stages", "individuals", "totals", "fit", "fit_2"))
    assert "Secondary attack rate" in page
    assert "colonised" not in page
    assert result.plot_fit(2).axes[0].get_ylabel() == "Members detected"
    assert all(plot().axes for plot in (result.plot_stages, result.plot_individuals, result.plot_totals))
    assert list(result.quantities["mean"]) == pytest.approx(list(quantities), nan_ok=True)
    with pytest.raises(epinfer.InputError, match="each period is in the model"):
        epinfer.forecast(tmp_path, 3, removal_delay=1)
