"""`check` says how each column was read, lists every problem once, and warns of what will fit badly."""

import re

import pandas as pd
import pytest
from support import EXAMPLES, SHARED, bound, cases, needs_shared, opened

import epinfer
from epinfer.studies.cases.checks import gap_warnings


def problems(model, data=None):
    with pytest.raises(epinfer.InputError) as caught:
        epinfer.check(model, data)
    return str(caught.value).removeprefix("there are several problems.\n").splitlines()


def assert_each_once(found, *expected):
    assert [sum(words in line for line in found) for words in expected] == [1] * len(expected), found
    assert len(found) == len(expected), found


def test_every_column_is_described():
    people = pd.DataFrame({"id": ["01", "02"], "Jab": ["Y", "n"], "kind": ["Ewe", "ewe"], "age": [3, 4.5], "memo": "x"})
    model = cases({"rate": "beta * (target.jab + target.age + same(kind))"})
    described = re.sub(" +", " ", epinfer.check(model, people.assign(removed=["13/03/2021", None])))
    for line in (
        "id text: '01', '02'",
        "Jab yes or no ('Y' as 1, 'n' as 0)",
        "kind categories: 'Ewe'\n",
        "age numbers, from 3 to 4.5",
        "memo not used",
        "removed dates, day-first, from 2021-03-13 to 2021-03-13; 1 blank",
    ):
        assert line in described


def test_all_problems_are_listed_and_none_that_follows_from_another(tmp_path):
    rows = ["id,herd,notified,removed", "a,5,0,1", "a,5,1,2", "c,few,soon,3", "d,,4,3", "e,1,2,3,4", "f,5,,6"]
    (tmp_path / "list.csv").write_text("\n".join(rows))
    model = cases(
        {"rate": "beta * target.herd * k", "infectious_period": "Gama(shape=2, mean=m)"},
        {"beta": "Gamma(2, 2)", "m": "Flat()"},
        {"R": "beta +"},
    )
    assert_each_once(
        problems(model, tmp_path / "list.csv"),
        *("row 3 has the id 'a'", "'few' is not a number", "'soon' is not a time", "row 5, column 'herd' is blank"),
        *("row 5: removed at 3, before notified", "row 6 has 5 cells", "row 7) was removed but never notified"),
        *("`Gama` is not", "[priors] beta", "`k` has no prior", "[derived] R"),
    )


def test_all_faulty_keys_and_columns_are_listed():
    people = pd.DataFrame({"removed": [0]})
    found = problems(cases({"population": 5, "tim": "discrete"}, decimal=";"), people)
    assert_each_once(found, "[data] decimal", "belongs under [data]", "[model] tim")
    assert_each_once(problems(cases(x="east", y="north"), people), "'east'", "'north'")


@pytest.mark.parametrize("study", ["final-size", "households", "intervals", "surveys", "genotypes", "ward"])
def test_every_study_lists_every_bad_cell(study):
    model = EXAMPLES / study / "model.toml"
    frame = pd.read_csv(opened(model, None).tables["file"].path, dtype=str)
    frame.iloc[0, -1], frame.iloc[2, -1], frame.iloc[2, 1 if frame.shape[1] > 2 else 0] = "one", "two", "three"
    assert_each_once(problems(model, frame), "'one'", "'two'", "'three'")


def test_a_long_list_is_cut_short():
    found = problems(cases(), pd.DataFrame({"removed": ["soon"] * 1000}))
    assert found[20:] == ["and 980 more such problems."]


@pytest.mark.parametrize(
    ("removed", "model", "keys", "warned"),
    [
        ([0, 1, 200], {}, {}, True),
        ([0, 1, 7], {}, {}, False),
        ([0, 1, 200], {"background": 0.01}, {"observed_from": -5}, False),
        ([0, 1, 200], {"latent_period": "Gamma(shape=2, mean=100)"}, {}, False),
        ([0, 1, 200], {"infectious_period": "Exponential(rate=beta / 1000)"}, {}, False),
        ([*range(12), 3650], {"infectious_period": "Exponential(rate=beta / 1000)"}, {}, True),
    ],
)
def test_the_warning_of_a_long_gap(removed, model, keys, warned):
    warnings = gap_warnings(bound(cases(model, population=20, **keys), pd.DataFrame({"removed": removed})))
    assert len(warnings) == warned
    assert all(f"id '{len(removed)}'" in warning and "`background`" in warning for warning in warnings)


def test_check_warns_of_a_long_gap():
    assert "gap of 199 before id '3'" in epinfer.check(cases(population=20), pd.DataFrame({"removed": [0, 1, 200]}))


def test_a_plant_s_interval_spans_a_survey_that_missed_it():
    plants = pd.DataFrame({"id": list("ababab"), "time": [0, 0, 3, 3, 10, 10], "status": [1, 0, 1, None, 1, 1]})
    field = opened({"study": "surveys", "model": {"rate": "b"}, "priors": {"b": "Flat()"}}, plants).field
    assert [times[1] for times in field.windows] == [0, 10]


@needs_shared
@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("ambiguous-dates", "03 April 2021 or 04 March 2021.*date_order"),
        ("mixed-dates", "row 4"),
        ("same-place", r"'B'.*'C'.*\(1 \+ distance\)"),
        ("impossible-gap", "nothing could have infected id '3'"),
        ("unknown-contact", "'host_2', 'host_3'"),
        ("blank-covariate", "row 3, column 'herd'"),
        ("out-of-order", "row 3"),
    ],
)
def test_the_shared_inputs_that_are_refused(name, words):
    (problem,) = problems(SHARED / f"inputs/{name}.toml")
    assert re.search(words, problem)


@needs_shared
@pytest.mark.parametrize(
    ("name", "words"),
    [("one-case", "the prior dominates"), ("long-gap", "gap of 199 before id '3'.*`background`"), ("all-tied", None)],
)
def test_the_shared_inputs_that_are_fitted(name, words):
    result = epinfer.fit(SHARED / f"inputs/{name}.toml", seed=1)
    assert result.converged
    assert [bool(re.search(words, warning)) for warning in result.run["warnings"]] == [True] * bool(words)


def test_an_id_cannot_steer_the_terminal():
    people = pd.DataFrame({"id": ["a", "\x1b[2J", "[bold]"], "removed": [0, None, None]})
    for shown in epinfer.check(cases(), people), str(epinfer.fit(cases(), people, until=1, seed=1)):
        assert ("\x1b" in shown, r"\x1b[2J" in shown, "[bold]" in shown) == (False, True, True)


@needs_shared
def test_the_shared_dates_are_the_hamlet_s_data():
    dated, plain = opened(SHARED / "inputs/dates.toml", None), opened(SHARED / "cases/hamlet-sinr/model.toml", None)
    assert dated.observed() == plain.observed()
    assert dated.model.population.features.tolist() == plain.model.population.features.tolist()


def test_an_empty_list_of_survey_columns_is_refused():
    model = {"study": "surveys", "data": {"status": []}, "model": {"rate": "b"}, "priors": {"b": "Flat()"}}
    assert_each_once(problems(model, pd.DataFrame({"id": [1]})), "[data] status: the list is empty")
