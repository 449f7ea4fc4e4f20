"""Sources, routes, spreaders and the reproduction number where things change. Known histories stand in for draws."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import bound

from epinfer.model.effects import Drawn
from epinfer.model.histories import Draw, Histories
from epinfer.reports import plots
from epinfer.simulation.analysis import analyse, trace
from epinfer.simulation.kernels import residuals
from epinfer.simulation.reproduction import merged
from epinfer.simulation.routes import kind_of_contact, split
from epinfer.simulation.spreaders import shares_of_cases
from epinfer.spec.formulas import PAIR, read_formula
from epinfer.studies.cases.staged.diagram import diagram_of
from epinfer.studies.cases.staged.spread import course_of, process_of

FOUR = pd.DataFrame({"id": list("abcd"), "onset": [0, 0, 3, 6], "first": [1, 1, 0, 0]})


def model_of(model, tables, ill=None, effects=None, **data):
    """Those who are `first` begin ill, and the others fall ill at their `onset`."""
    people = tables["file"].assign(onset=tables["file"]["onset"].where(tables["file"]["first"] == 0))
    file = {
        "study": "cases",
        "data": {"observed_from": 0, "observed_until": 10} | {key: f"{key}.csv" for key in tables} | data,
        "model": model,
        "stages": {"ill": {"infectiousness": 1, "initial_share": "target.first"} | (ill or {})},
        "seen": {"ill": {"time": "onset"}},
        "tests": {"swab": {"result": "first", "time": "swabbed", "positive": {"ill": 0.5}}},
        "effects": effects or {},
    }
    return bound(file, tables | {"file": people.assign(swabbed=tables["file"]["onset"])})


def analysed(staged, onsets, ends=None, effects=None, draws=1):
    who = np.flatnonzero(np.isfinite(onsets))
    times = np.column_stack([onsets, *([] if ends is None else [ends])])[who].astype(np.float64)
    stages = np.tile(np.arange(times.shape[1]), len(who))
    histories = Histories(who.repeat(times.shape[1]), stages, times.ravel())
    drawn = {name: Drawn(np.arange(len(values)), np.array(values, float)) for name, values in (effects or {}).items()}
    process, rng = process_of(staged), np.random.default_rng(1)
    courses = [course_of(staged, process, Draw({}, histories, drawn))] * draws
    traced = trace(process, courses, rng)
    return analyse(process, courses, traced, rng), process, traced


def chances(findings, case):
    table = pd.DataFrame(findings.tables["sources"]).query("id == @case")
    return dict(zip(table["source"], table["probability"], strict=True))


def shares(**rates):
    named = {"(background)" if name == "outside" else name: rate for name, rate in rates.items()}
    return pytest.approx({name: rate / sum(rates.values()) for name, rate in named.items()})


def by_kind(findings):
    return dict(zip(findings.tables["routes"]["kind"], findings.tables["routes"]["infections"], strict=True))


def test_a_source_infects_only_while_present_and_from_the_ward_that_it_is_in_then():
    people = FOUR.assign(ward=list("XYXY"), arrived=0, left=[5, 20, 20, 20])
    spells = pd.DataFrame({"id": ["b", "d"], "from": [2, 5], "to": [4, 7], "ward": ["X", "X"]})
    keys = {"rate": "3 * same(ward) + 1", "background": "2 * (target.ward == 'X')"}
    staged = model_of(keys, {"file": people, "spells": spells}, arrived="arrived", left="left")
    found = analysed(staged, FOUR["onset"])[0]
    assert chances(found, "c") == shares(a=4, b=4, outside=2)
    assert chances(found, "d") == shares(b=1, c=4, outside=2)
    expected = {"same ward": 6 / 10 + 3 / 7, "anyone": 2 / 10 + 2 / 7, "from outside": 2 / 10 + 2 / 7}
    assert by_kind(found) == pytest.approx(expected)
    spread = pd.DataFrame(found.tables["spreaders"])
    assert spread["id"].tolist() == list("cbad")
    assert spread["mean"].tolist() == pytest.approx([4 / 7, 4 / 10 + 1 / 7, 4 / 10, 0])
    assert spread["p_active"].tolist() == [1, 1, 0, 1]


def test_in_discrete_time_a_movement_the_calendar_and_a_walk_are_read_on_the_day_of_exposure():
    moves = pd.DataFrame({"source": list("abbca"), "target": list("ccddd"), "time": [2, 3, 5, 5, 4], "weight": 2})
    calendar = pd.DataFrame({"time": [0, 3, 5, 6], "market": ["shut", "open", "open", "shut"]})
    keys = {"time": "discrete", "rate": "contact + 5 * (calendar.market == 'open') + exp(drift)", "background": 1}
    walk = {"drift": {"law": "Normal(mean=0, sd=1)", "every": 3}}
    staged = model_of(keys, {"file": FOUR, "contacts": moves, "calendar": calendar}, effects=walk, directed=True)
    found = analysed(staged, FOUR["onset"], effects={"drift": np.log([1, 3, 9, 27])})[0]
    assert chances(found, "c") == shares(a=3, b=1, outside=1)
    assert chances(found, "d") == shares(a=8, b=10, c=10, outside=1)
    assert found.tables["routes"]["infections"] == pytest.approx(
        [2 / 5 + 4 / 29, 15 / 29, 2 / 5 + 9 / 29, 1 / 5 + 1 / 29]
    )
    assert found.tables["routes"]["kind"][0] == "dated contacts"
    band = found.variation["drift"]
    assert band.x.tolist() == [0, 3, 3, 6, 6, 9, 9, 10]
    assert np.exp(band.quantiles[2]) == pytest.approx(np.repeat([1, 3, 9, 27], 2))
    assert plots.band(band).axes[0].get_ylim()[1] > np.log(27)


def test_effects_weigh_sources_and_targets_and_are_shown_in_order():
    people = FOUR.assign(herd=list("XYXY"))
    law = "Gamma(shape=2, mean=1)"
    effects = {"shedding": {"law": law}, "hygiene": {"law": law, "by": "herd"}}
    keys = {"rate": "source.shedding + source.hygiene", "background": "target.hygiene"}
    staged = model_of(keys, {"file": people}, effects=effects)
    found = analysed(staged, FOUR["onset"], effects={"shedding": [1, 7, 2, 3], "hygiene": [4, 5]})[0]
    assert chances(found, "c") == shares(a=5, b=12, outside=4)
    assert chances(found, "d") == shares(a=5, b=12, c=6, outside=5)
    assert found.tables["routes"]["infections"][0] == pytest.approx(8 / 21 + 10 / 28)
    assert found.variation["shedding"].x.tolist() == list("bdca")
    assert found.variation["hygiene"].quantiles[2].tolist() == [5, 4]


def test_a_source_with_no_record_is_among_the_spreaders():
    people = FOUR.assign(onset=[np.nan, np.nan, 3, 6], first=[1, 0, 0, 0])
    file = {
        "study": "cases",
        "data": {"observed_from": 0, "observed_until": 10},
        "model": {"rate": 1},
        "stages": {"ill": {"infectiousness": 1, "initial_share": "target.first"}},
        "seen": {"ill": {"time": "onset"}},
    }
    table = analysed(bound(file, people), [0, np.inf, 3, 6])[0].tables["spreaders"]
    assert dict(zip(table["id"], table["mean"], strict=True)) == pytest.approx({"a": 1.5, "c": 0.5, "d": 0})


def test_a_profile_keeps_the_spell_of_its_entry_and_infectiousness_follows_the_spells():
    people = FOUR.assign(slow=1, masked=0)
    spells = pd.DataFrame({"id": list("ab"), "from": [0, 2], "to": [1, 4], "slow": [3, 9], "masked": [None, 1]})
    ill = {"profile": "Exponential(mean=target.slow)", "infectiousness": "1 - target.masked / 2"}
    found = analysed(model_of({"rate": 1}, {"file": people, "spells": spells}, ill), FOUR["onset"])[0]
    assert chances(found, "c") == shares(a=stats.expon.pdf(3, scale=3), b=stats.expon.pdf(3) / 2)


def test_the_diagram_averages_what_changes():
    calendar = pd.DataFrame({"time": [0, 5], "wait": [2, 4]})
    ill = {"period": "Exponential(mean=calendar.wait)", "infectiousness": "exp(drift) * target.shedding"}
    effects = {"drift": {"law": "Normal(mean=0, sd=1)", "every": 5}, "shedding": {"law": "Exponential(mean=7)"}}
    staged = model_of({"rate": 1}, {"file": FOUR, "calendar": calendar}, ill, effects)
    lines = diagram_of(staged, process_of(staged), [{}])[1].lines
    assert lines[:3] == ["Mean period 3", "Infects, at 7 times the rate", "At the start: 50%"]


def test_residuals_rank_a_victim_only_among_those_present():
    people = FOUR.assign(onset=[0, 3, 5, 9], first=[1, 0, 0, 0], x=[0, 2, 1, 3], y=0, arrived=[0, 0, 4, 0])
    staged = model_of({"rate": "1 / distance"}, {"file": people}, arrived="arrived")
    _, process, [(course, found)] = analysed(staged, [0, 3, np.inf, np.inf])
    rng = np.random.default_rng(1)
    ranks = np.concatenate([residuals(process, process.places, course, found, 1, rng) for _ in range(200)])
    assert (ranks.min(), ranks.max()) == pytest.approx((0, (1 / 2) / (1 / 2 + 1 / 3)), abs=0.04)


@pytest.mark.parametrize(
    ("formula", "kinds"),
    [
        ("a * exp(-distance) + b * contact + c / N", ["distance", "contacts", "anyone"]),
        ("a * by(same(class), {0: 1, 1: r})", ["another class", "same class"]),
        ("a * same(home) + b * (1 - same(home)) * same(village)", ["same home", "another home, same village"]),
        ("a * (source.age < target.age)", ["some pairs"]),
    ],
)
def test_each_route_is_named_by_its_kind_of_contact(formula, kinds):
    assert [kind_of_contact(route, False) for _, route in split(read_formula(formula, PAIR))] == kinds


def test_the_share_of_cases_behind_each_share_of_infections():
    assert shares_of_cases(np.array([0, 1, 6, 0, 3, 0, 0, 0])) == pytest.approx(np.array([5 / 6, 5 / 3, 2.5]) / 8)


def test_cases_that_have_not_finished_are_left_out_of_the_share():
    """A chain in which each infects the next, and the last infects 20 who are still ill."""
    onsets = np.append(np.arange(12) / 2, np.full(20, 6.0))
    people = pd.DataFrame({"id": range(32), "onset": onsets, "first": (onsets == 0) * 1})
    staged = model_of({"rate": 1}, {"file": people}, {"period": "Exponential(mean=1)"})
    found = analysed(staged, onsets, np.where(onsets < 6, onsets + 0.6, 11))[0]
    table = pd.DataFrame(found.tables["concentration"]).set_index("infections")
    assert table.loc[0.8, ["cases", "q50"]].tolist() == pytest.approx([12, (1 + 0.8 * 31 - 20) / 12])
    assert (found.tables["spreaders"]["id"][0], found.tables["spreaders"]["q2.5"][0]) == ("11", 20)


def test_bins_are_narrow_where_cases_are_many_and_never_wider_than_two_generations():
    cases = np.concatenate([np.full(60, 0.1), np.full(20, 30.0), np.full(20, 2.0)])
    widths = np.diff(merged(np.arange(101.0), cases, generation=6))
    assert widths.tolist() == [11, 12, 12, 12, 12, *[2] * 10, 9, 12]


@pytest.mark.parametrize("how", ["leaving", "isolation", "a walk"])
def test_the_reproduction_number_counts_what_a_case_really_infects(how):
    """In each of ten generations, 30 cases infect 30 more within a day. The model would let them go on far longer, or
    at another strength."""
    onsets = np.repeat(np.arange(11.0), 30)
    people = pd.DataFrame({"id": range(330), "onset": onsets, "first": (onsets == 0) * 1, "alone": 0})
    tables, ill, ends, options, drawn = {"file": people}, {"period": "Fixed(1)"}, onsets + 1, {}, None
    if how == "leaving":
        tables["file"], ill, ends = people.assign(left=onsets + 1), {"period": "Fixed(50)"}, onsets + 50
        options = {"left": "left"}
    elif how == "isolation":
        tables["spells"] = pd.DataFrame({"id": people["id"], "from": onsets + 0.5, "to": np.nan, "alone": 1})
        ill["infectiousness"] = "1 - 0.9 * target.alone"
    else:
        ill["infectiousness"], drawn = "exp(drift)", {"drift": [0, 3]}
        options = {"effects": {"drift": {"law": "Normal(mean=0, sd=1)", "every": 5}}}
    table = analysed(model_of({"rate": 1}, tables, ill, **options), onsets, ends, drawn, 30)[0].tables["reproduction"]
    assert np.average(table["mean"], weights=table["time"] - table["after"]) == pytest.approx(1, rel=0.08)
