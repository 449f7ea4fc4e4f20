"""Forecasts with things that change with time: what they assume, and scenarios that replace rows. A known history
stands in for the draws, and only its one source infects, so each risk has a closed form."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import opened
from test_staged_findings import assert_shares, kept_of
from test_staged_simulation import staged

import epinfer
from epinfer.inference.progress import Silent
from epinfer.inference.settings import Settings
from epinfer.inference.team import assembled
from epinfer.model.effects import Drawn
from epinfer.simulation.assumptions import assumptions, is_deserted
from epinfer.simulation.forecast import simulate_many, tables
from epinfer.simulation.futures import NO_CONTROL, Futures
from epinfer.simulation.occupancy import occupancy
from epinfer.simulation.scenario import read_scenario
from epinfer.studies.cases.effects import effect_arrays

COUNT = 400
STAGES = {"reached": {}, "source": {"infectiousness": 1, "initial_share": "target.seed"}}
PEOPLE = pd.DataFrame({"id": list("sabcd"), "seed": [1, 0, 0, 0, 0], "present": 1, "room": list("AAAAB"), "onset": ""})
SEEN = {"reached": {"time": "onset"}}
OPEN = pd.DataFrame({"time": [0], "open": [1]})


def study_of(rate, data=None, people=PEOPLE, until=None, effects=None, **beside):
    """In discrete time, observed from day 0 to day 10."""
    keys = {"observed_from": 0, "observed_until": 10} | (data or {})
    file = staged(STAGES, {"rate": rate, "time": "discrete"}, keys, effects=effects or {}, seen=SEEN)
    return opened(file, {"file": people} | beside, until=until)


def forecast(study, *scenarios, days=10, effects=None):
    """By day, outcomes, the chance that it is over, and risks. The scenarios are named 1, 2 and so on."""
    process = study.process()
    plans = [read_scenario(one | {"name": str(at)}, process, at, study) for at, one in enumerate(scenarios, 1)]
    futures = Futures(process, process.seen_until, process.now + days, [NO_CONTROL, *plans], None, process.now)
    kept = kept_of(study.model, {"s": [("source", 0)]})
    kept |= {name: part for name, (_, part) in effect_arrays([effects or {}]).items()}
    courses = study.courses(process, kept, COUNT, np.random.default_rng(1))
    with assembled(Settings(1, workers=1), Silent()) as team:
        return [pd.DataFrame(table) for table in tables(futures, simulate_many(futures, courses, 1, team))]


def assert_exposures(risks, scenario, **exposures):
    found = risks[risks["scenario"] == scenario].set_index("id")["p_infected"][list(exposures)]
    assert_shares(found.to_numpy(), -np.expm1(-np.array(list(exposures.values()), float)), COUNT)


def written(folder, text, name="rows.csv"):
    (folder / name).write_text(text)
    return str(folder / name)


def test_a_scenario_sets_the_calendar_to_values_that_it_never_took(tmp_path):
    study = study_of("0.05 * calendar.open", calendar=OPEN)
    closed = {"calendar": {"open": 0, "from": 12, "to": 16}}
    crowded = {"calendar": {"file": written(tmp_path, "date,open\n3,0\n11,6\n14,\n")}}
    _, outcomes, _, risks = forecast(study, closed, crowded, {"calendar": [{"open": 0}, {"open": 1, "from": 19}]})
    for scenario, exposure in (("baseline", 0.5), ("1", 0.25), ("2", 0.9 + 0.3), ("3", 0.05)):
        assert_exposures(risks, scenario, a=exposure, d=exposure)
    averted = outcomes[outcomes["quantity"] == "averted"].set_index("scenario")
    assert averted.loc["1", "q2.5"] == 0 == averted.loc["2", "q97.5"]  # as each pair keeps its threshold
    assert forecast(study)[1].equals(outcomes[outcomes["scenario"] == "baseline"])


def test_spells_are_laid_over_those_of_the_run_or_replace_them(tmp_path):
    spells = pd.DataFrame({"id": ["a", "b"], "from": [8, 15], "to": [14, None], "present": 0})
    study = study_of("0.15 * target.present * same(room)", spells=spells)
    inline = {"spells": [{"where": "room == 'B'", "room": "A", "to": 11}, {"id": "a", "present": 1, "from": 13}]}
    rows = {"spells": {"file": written(tmp_path, "id,from,to,present\nc,2,17,0\n")}}
    risks = forecast(study, inline, rows)[3]
    assert_exposures(risks, "baseline", a=0.75, b=0.75, c=1.5, d=0)
    assert_exposures(risks, "1", a=1.05, b=0.75, c=1.5, d=0.3)
    assert_exposures(risks, "2", a=0.75, b=1.5, c=0.3, d=0)


def test_movements_are_cut_from_a_date_or_replaced(tmp_path):
    moves = pd.DataFrame(
        {"source": list("sssd"), "target": list("abbs"), "time": [9, 12, 16, 13], "weight": [9, 1, 2, 9]}
    )
    study = study_of("0.5 * contact", {"directed": True}, contacts=moves)
    rows = {"contacts": {"file": written(tmp_path, "source,target,from,to\ns,c,10,15\n"), "from": 14}}
    risks = forecast(study, {"contacts": {"cut": 1, "from": 16}}, rows, {"contacts": {"cut": 0.5}})[3]
    assert_exposures(risks, "baseline", a=0, b=1.5, c=0, d=0)
    assert_exposures(risks, "1", b=0.5)
    assert_exposures(risks, "2", b=0.5, c=1)
    assert_exposures(risks, "3", b=0.75)


def test_arrivals_begin_in_a_stage_and_only_those_present_count(tmp_path):
    people = PEOPLE.assign(seed=[1, 0, 0, 0.5, 0], arrived=[0, 0, 12, 17, 0], left=[14, None, 13, None, 5])
    study = study_of(0.2, {"arrived": "arrived", "left": "left"}, people)
    rows = {"stays": {"file": written(tmp_path, "id,arrived,left\ns,,11\nc,30,\n")}}
    by_day, outcomes, over, risks = forecast(study, {"stays": {"admit": False, "from": 15}}, rows)
    sources = by_day[(by_day["scenario"] == "baseline") & (by_day["quantity"] == "n_source")]["mean"]
    assert_shares(sources.to_numpy(), [1] * 4 + [0] * 2 + [0.5] * 4, COUNT)
    assert_shares(1 - over["p_over"].to_numpy()[:11], [1] * 5 + [0] * 2 + [0.5] * 4, COUNT)
    assert_exposures(risks, "baseline", a=1 - np.log((1 + np.exp(-0.6)) / 2), b=0.4)
    assert_exposures(risks, "1", a=1, b=0.4, c=0)
    assert_exposures(risks, "2", a=0.4, b=0, c=0)
    assert "d" not in set(risks["id"])
    infections = outcomes.set_index(["scenario", "quantity"])["mean"]["baseline", "infected"]
    assert infections == pytest.approx(
        risks[risks["scenario"] == "baseline"].set_index("id")["p_infected"][["a", "b"]].sum()
    )


def test_a_walk_goes_on_from_its_fitted_value():
    study = study_of("0.02 * exp(walk)", effects={"walk": {"law": "Normal(mean=0, sd=1.5)", "every": 6}})
    effects = {"walk": Drawn(np.arange(2), np.array([0.0, 2.0]))}
    steps = stats.norm.ppf((np.arange(2000) + 0.5) / 2000, scale=1.5)
    escapes = np.exp(-0.02 * np.exp(2) * (2 + 6 * np.exp(steps))).mean()
    assert_exposures(forecast(study, days=2, effects=effects)[3], "baseline", a=0.04 * np.exp(2))
    by_day, _, _, risks = forecast(study, days=8, effects=effects)
    assert_exposures(risks, "baseline", a=-np.log(escapes))
    assert by_day[by_day["quantity"] == "n_reached"]["q25"].iloc[-1] <= 2 < 4 == by_day["q75"].max()


def test_an_effect_keeps_its_fitted_levels_where_a_scenario_adds_one():
    study = study_of("0.1 * target.hygiene", effects={"hygiene": {"law": "Exponential(mean=1)", "by": "room"}})
    effects = {"hygiene": Drawn(np.arange(2), np.array([0.1, 3.0]))}
    risks = forecast(study, {"spells": {"id": ["s", "a"], "room": "0"}}, effects=effects)[3]
    assert_exposures(risks, "1", a=np.log(2), b=0.1, d=3)


def test_a_forecast_says_what_it_assumed_and_until_hides_the_rest():
    beside = {
        "calendar": pd.DataFrame({"time": [0, 8, 40], "open": [1, 0.5, 0]}),
        "spells": pd.DataFrame({"id": ["a"], "from": [12], "present": 0}),
        "contacts": pd.DataFrame({"source": "s", "target": "a", "time": [3, 14]}),
    }
    people, rate = PEOPLE.assign(arrived=[0, 0, 0, 0, 13]), "calendar.open * target.present * contact"
    whole, hidden = (study_of(rate, {"arrived": "arrived"}, people, until, **beside) for until in (None, 10))
    assert assumptions(whole.process(), 20) == [
        "The forecast follows the calendar's future rows.",
        "The forecast takes in 1 listed arrival, and assumes none after 13.",
        "It assumes that all who have no time of leaving stay: 4 of 4 present.",
        "The spells change nothing after 12, so the forecast assumes no later change.",
        "The dated contacts end at 14, so the forecast assumes none after that. If they go on, it is too low.",
    ]
    text = " ".join(assumptions(hidden.process(), 20))
    for words in (
        "no row after 8, so the forecast assumes open = 0.5",
        "nobody arrives",
        "No spell",
        "No dated contact",
    ):
        assert words in text
    risks = forecast(hidden, {"calendar": {"open": 5}})[3]
    assert_exposures(risks, "1", a=0, d=0)


@pytest.mark.parametrize(
    ("scenario", "rows", "words"),
    [
        ({"calendar": {"opne": 0}}, "", r"\[calendar\]: .* has no column 'opne'. Did you mean"),
        ({"calendar": {"open": "shut"}}, "", r"\[calendar\] open: 'shut' is not a number"),
        ({"calendar": {"open": 0, "from": 15, "to": 12}}, "", "is before `from`"),
        ({"calendar": {"open": "NA"}}, "", "this is a blank"),
        ({"calendar": {"from": 15}}, "", "this changes nothing"),
        ({"calendar": "rows.csv"}, "", "this is a section"),
        ({"calendar": {"open": 0}}, "time,open\n11,0\n", "Keep one of the two"),
        ({"calendar": {}}, "time,open\n11,0\n11,1\n", "rows.csv, row 3, column 'time': 11 is the time of row 2 too"),
        ({"calendar": {}}, "time,open\n2021-03-01,0\n", "the run has numbers for times"),
        ({"calendar": {}}, "time,open\n11.5,0\n", "row 2, column 'time': 11.5 is not a whole day"),
        ({"spells": {"room": "B"}}, "", "does not read `room`"),
        ({"spells": {"id": "z", "present": 0}}, "", "has no id 'z'"),
        ({"spells": {"where": "seed > 1", "present": 0}}, "", "where: the formula selects none"),
        ({"spells": {"seed": 2}}, "", "initial_share"),
        ({"spells": {}}, "id,from,to,present\na,11,15,0\na,13,,1\n", "rows.csv, row 3, column 'present': .* overlaps"),
        ({"contacts": {"cut": 1}}, "", "does not use `contact`"),
        ({"stays": {}}, "id,left\na,4\n", "rows.csv, row 2: this changes a stay as it was by 10"),
    ],
)
def test_faulty_rows_are_refused(scenario, rows, words, tmp_path):
    study = study_of("calendar.open * target.present", calendar=OPEN)
    if rows:
        scenario = {table: keys | {"file": written(tmp_path, rows)} for table, keys in scenario.items()}
    with pytest.raises(epinfer.InputError, match=words):
        read_scenario(scenario, study.process(), 1, study)


def test_a_run_in_the_shorthand_closes_on_a_date_and_says_so_on_its_page(tmp_path):
    removed = [f"2024-03-{day:02}" for day in (2, 4, 5, 7, 8, 8, 9, 10)]
    file = {
        "study": "cases",
        "data": {"population": 200, "observed_until": "2024-03-10"},
        "model": {
            "rate": "beta * by(calendar.phase, {'term': 1, 'shut': 0}) / N",
            "infectious_period": "Gamma(shape=4, mean=3)",
        },
        "priors": {"beta": "Gamma(shape=20, rate=30)"},
    }
    data = {
        "file": pd.DataFrame({"removed": removed}),
        "calendar": pd.DataFrame({"date": ["2024-02-01"], "phase": "term"}),
    }
    epinfer.fit(file, data, out=tmp_path / "run", min_ess=30, seed=1, workers=1, quiet=True)
    written(tmp_path, "date,phase\n2024-03-10,shut\n")
    scenario = written(tmp_path, '[[calendar]]\nfile = "rows.csv"\n', "shut.toml")
    made = epinfer.forecast(tmp_path / "run", days=7, scenarios=[scenario], simulations=50, quiet=True)
    infected = made.outcomes.set_index(["quantity", "scenario"])["mean"]["infected"]
    assert infected["shut"] == 0 < infected["baseline"]
    words = "no row after 2024-02-01, so the forecast assumes phase = term"
    assert words in repr(made)
    assert words in (tmp_path / "run" / "report.html").read_text("utf-8")


def test_the_picture_of_stages_has_only_those_who_are_present():
    study = study_of(0.1, {"arrived": "arrived", "left": "left"}, PEOPLE.assign(arrived=[2, 0, 0, 0, 0], left=4))
    process = study.process()
    courses = study.courses(process, kept_of(study.model, {"s": [("source", 2)]}), 1, np.random.default_rng(1))
    shown = occupancy(process, courses, None)
    assert list(shown.totals[1, 2]) == list(shown.shares[0].sum(axis=1)) == [0] * 2 + [1] * 3 + [0] * 6
    assert is_deserted(process, 20)


def test_a_ring_takes_only_those_who_are_present():
    people = PEOPLE.assign(x=range(5), y=0, arrived=[0, 0, 0, 15, 0], left=[None, None, 11, None, None])
    study = study_of("40 * (target.x == 1)", {"arrived": "arrived", "left": "left"}, people)
    risks = forecast(study, {"cull": {"radius": 9, "delay": 1}})[3]
    assert list(risks[risks["scenario"] == "1"].set_index("id")["p_culled"][list("bcd")]) == [0, 0, 1]
