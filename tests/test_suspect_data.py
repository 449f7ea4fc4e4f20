"""Data that can be read, but are likely to be wrong, draw a warning that names them. Clean data draw none."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from support import EXAMPLES, SHARED, cases, needs_shared, opened

import epinfer

SPATIAL = {"rate": "beta * exp(-distance)"}
ONSETS = pd.Timestamp("2022-08-03") + pd.to_timedelta([0, 4, 6, 7, 9, 11, 12, 14, 17, 19, 22, 26], "D")
PEOPLE = pd.DataFrame(
    {
        "id": [f"P{number:02}" for number in range(24)],
        "longitude": 29.2 + np.arange(24) * 7 % 24 / 500,
        "latitude": -1.7 + np.arange(24) * 5 % 24 / 500,
        "age": 20 + np.arange(24) % 9,
        "infectious": pd.Series(ONSETS.strftime("%Y-%m-%d")),
        "removed": pd.Series((ONSETS + pd.Timedelta(days=6)).strftime("%Y-%m-%d")),
    },
    index=range(24),
)
WARD = {
    "study": "ward",
    "model": {"pressure": "b", "imported": 0.1, "sensitivity": 0.8},
    "priors": {"b": "Exponential(mean=1)"},
}
STAYS = PEOPLE[:12].rename(columns={"id": "patient", "infectious": "admitted", "removed": "discharged"})
SWABS = pd.DataFrame({"patient": STAYS["patient"], "time": STAYS["admitted"], "positive": 0})


def warnings(model, data):
    return [warning for table in opened(model, data).tables.values() for warning in table.warnings]


def named(model, data):
    """The ids in the warnings."""
    return sorted(set(re.findall(r"\bP\d\d\b", " ".join(warnings(model, data)))))


def changed(table, rows, **cells):
    table = table.astype(object)
    for column, value in cells.items():
        table.loc[rows, column] = value
    return table


def example(study):
    model = EXAMPLES / study / "model.toml"
    return model, pd.read_csv(opened(model, None).tables["file"].path, dtype=str)


@pytest.mark.parametrize("study", [path.name for path in EXAMPLES.iterdir() if path.is_dir()])
def test_the_examples_draw_no_warning(study):
    assert warnings(EXAMPLES / study / "model.toml", None) == []


@pytest.mark.parametrize(
    ("rows", "cells", "words"),
    [
        ([5], {"longitude": 0, "latitude": 0}, "0, 0"),
        ([1, 3, 5, 7, 9, 20, 21], {"longitude": 0, "latitude": 0}, "0, 0"),
        ([5], {"longitude": -1.68, "latitude": 29.22}, "swapped"),
        (range(7), {"longitude": PEOPLE["latitude"], "latitude": PEOPLE["longitude"]}, "swapped"),
        ([20], {"latitude": 1.68}, "minus sign"),
        ([2, 5, 20], {"longitude": [30.2, 30.2, 2.92]}, "far from all the other places"),
        ([2, 5, 8, 9, 20], {"longitude": [30.2, 92.2, 2.92, 27, 39]}, "far from all the other places"),
    ],
)
@pytest.mark.parametrize("axes", [{}, {"x": "longitude", "y": "latitude"}])
def test_far_places(rows, cells, words, axes):
    model, people = cases(SPATIAL, **axes), changed(PEOPLE, list(rows), **cells)
    assert named(model, people) == list(PEOPLE["id"][list(rows)])
    assert words in warnings(model, people)[0]
    assert warnings(model, PEOPLE) == warnings(cases(), people) == []


def test_a_second_town_is_not_an_outlier():
    assert warnings(cases(SPATIAL), changed(PEOPLE, list(range(16, 24)), longitude=PEOPLE["longitude"] + 3)) == []


@pytest.mark.parametrize(
    ("rows", "cells"),
    [
        ([7], {"removed": "2023-08-23"}),
        ([7], {"infectious": "2021-08-17"}),
        ([7], {"infectious": "2012-08-17", "removed": "2012-08-23"}),
        ([2, 7], {"infectious": ["2021-08-09", "2022-08-17"], "removed": ["2022-08-15", "2032-08-23"]}),
        ([1, 2, 3, 4, 5], {"infectious": "1970-01-01"}),
    ],
)
def test_far_dates(rows, cells):
    assert named(cases(), changed(PEOPLE, rows, **cells)) == list(PEOPLE["id"][rows])
    stays = changed(STAYS, rows, **{"admitted" if key == "infectious" else "discharged": cells[key] for key in cells})
    assert named(WARD, {"file": stays, "swabs": SWABS[:1]}) == list(PEOPLE["id"][rows])


@pytest.mark.parametrize("date", ["1900-01-01", "1899-12-30"])
def test_a_spreadsheet_s_day_zero_is_refused(date):
    with pytest.raises(epinfer.InputError, match="row 7, column 'infectious'"):
        opened(cases(), changed(PEOPLE, 7, infectious=date))


def test_a_wrong_year_within_a_long_outbreak():
    onsets = pd.date_range("2021-01-01", periods=24, freq="30D")
    people = PEOPLE.assign(infectious=onsets, removed=onsets + pd.Timedelta(days=5))
    assert warnings(cases(), people) == []
    assert named(cases(), changed(people, 3, removed=pd.Timestamp("2022-04-06"))) == ["P03"]


@pytest.mark.parametrize("time", [400, 44790, 1660000000, -999])
def test_a_far_number_among_times(time):
    assert named(cases(), changed(PEOPLE[["id"]].assign(removed=range(24)), 7, removed=time)) == ["P07"]


@pytest.mark.parametrize(
    ("numbers", "words"),
    [
        (ONSETS.as_unit("s").astype("int64"), "in seconds"),
        (ONSETS.as_unit("ms").astype("int64"), "in milliseconds"),
        (ONSETS.as_unit("ns").astype("int64"), "in nanoseconds"),
        (ONSETS.strftime("%Y%m%d1430"), "yyyymmddhhmm"),
        (ONSETS.strftime("%d%m%Y").astype(int), "ddmmyyyy"),
        (ONSETS.strftime("%y%m%d"), "yymmdd"),
        (ONSETS.strftime("%Y%W"), "yyyyww"),
        (pd.to_datetime(ONSETS.as_unit("s").astype("int64"), unit="ms"), "1970"),
    ],
)
def test_timestamps(numbers, words):
    (warning,) = warnings(cases(), pd.DataFrame({"removed": numbers}))
    assert words in warning


@pytest.mark.parametrize(("age", "ids"), [(999, ["P03"]), (1e6, ["P03"]), (99, []), (-99, ["P03"])])
def test_a_far_covariate(age, ids):
    assert named(cases({"rate": "beta * abs(target.age)"}), changed(PEOPLE, 3, age=age)) == ids


def test_far_values_in_surveys_and_intervals():
    model, plants = example("surveys")
    assert "row 5 has date '2025-04-01'" in warnings(model, changed(plants, 5, date="2025-04-01"))[0]
    assert "row '900'" in warnings(model, changed(plants, 5, row="900"))[0]
    model, days = example("intervals")
    assert "days '370'" in warnings(model, pd.concat([days, pd.DataFrame({"days": [370], "households": 1})]))[0]


def test_mistakes_in_a_table_of_first_positives():
    plants = PEOPLE[["longitude", "latitude"]].assign(first_positive=["2022-08-01", "2022-08-15", None] * 8)
    model = {"study": "surveys", "model": {"rate": "b"}, "priors": {"b": "Flat()"}}
    model["data"] = {"surveys": ["2022-08-01", "2022-08-15"]}
    assert warnings(model, plants) == []
    assert "row 4 has first_positive" in warnings(model, changed(plants, 4, first_positive="2023-08-15"))[0]
    assert "rows 4 and 24" in warnings(model, pd.concat([plants, plants[4:5]]))[0]


@pytest.mark.parametrize(
    "header",
    [
        "case_id",
        "record_id",
        "patient_id",
        "uid",
        "Case No.",
        "PatientID",
        "N° de cas",
        "Fall-Nr",
        "ID del caso",
        "name",
        "visualId",
    ],
)
@pytest.mark.parametrize("copy", ["P05", "p 05"])
def test_a_repeat_under_any_name_for_ids(header, copy):
    people = changed(PEOPLE, 20, id=copy).rename(columns={"id": header})
    assert "'P05' in rows 5 and 20" in warnings(cases(), people)[0]
    assert warnings(cases(), PEOPLE.rename(columns={"id": header})) == []


@pytest.mark.parametrize("header", ["household_id", "infector_id", "case", "farm", "case_id"])
def test_ids_of_groups_may_repeat(header):
    people = PEOPLE.assign(**{header: np.arange(24) // 3})
    assert warnings(cases(), people if header == "case_id" else people.drop(columns="id")) == []


@pytest.mark.parametrize("copy", ["p05", "P 05", "P-05", "P\u00a005"])
def test_ids_that_differ_by_case_or_spaces(copy):
    assert "'P05'" in warnings(cases(), changed(PEOPLE, 20, id=copy))[0]
    assert "'P05'" in warnings(WARD, {"file": changed(STAYS, 9, patient=copy), "swabs": SWABS[:9]})[0]


def test_ids_that_only_look_alike():
    assert warnings(cases(), changed(PEOPLE, [0, 1, 2, 3], id=["1-11", "11-1", "007", "7"])) == []


def test_a_row_twice_with_no_ids():
    people = PEOPLE.drop(columns="id")
    assert "rows 5 and 24" in warnings(cases(), pd.concat([people, people[5:6]]))[0]
    assert warnings(cases(), pd.concat([people, people[5:6]])[["age", "removed"]]) == []
    assert "rows 5 and 12" in warnings(WARD, {"file": STAYS, "swabs": pd.concat([SWABS, SWABS[5:6]])})[0]


def test_repeats_among_members_of_households():
    model = EXAMPLES / "households/model.toml"
    people = pd.DataFrame({"household": list("aabbcc"), "person_id": [1, 2] * 3, "infected": [1, 0] * 3})
    assert warnings(model, people) == []
    assert "'person_id'" in warnings(model, pd.concat([people, people[:1]]))[0]
    assert "'A', 'a'" in warnings(model, changed(people, 1, household="A"))[0]


def test_a_case_with_no_dates():
    lost = changed(PEOPLE, 7, infectious=None, removed=None)
    assert named(cases(population=99), lost[:12]) == ["P07"]
    assert "P07" in named(cases(population=99), changed(lost[:12], list(range(7)), infectious=None, removed=None))
    assert warnings(cases({"rate": "beta * (1 + same(age))"}, population=99), lost) == []
    assert named(cases(), changed(lost, 7, removed="unknown")) == ["P07"]
    assert named(cases(), lost.assign(Classification=["Confirmed"] * 12 + ["Not a case"] * 12)) == ["P07"]
    assert warnings(cases(), lost) == warnings(cases(population=12), lost[:12]) == []


def test_whole_days_among_clock_times():
    timed = PEOPLE.assign(infectious=PEOPLE["infectious"] + " 14:37")
    assert "column 'removed' has 12 whole days" in warnings(cases(), timed)[0]
    timed["removed"] += " 09:10"
    assert warnings(cases(), timed) == warnings(cases(), changed(timed, 3, removed="2022-08-16 00:00")) == []
    assert "'2022-08-16' in row 3" in warnings(cases(), changed(timed, 3, removed="2022-08-16"))[0]


def test_a_survey_with_clock_times():
    model, plants = example("surveys")
    plants["date"] += [f" 10:{row % 60:02}" for row in range(len(plants))]
    assert "has clock times" in warnings(model, plants)[0]


def test_local_midnights_in_utc():
    assert "local midnights" in warnings(cases(), pd.DataFrame({"removed": PEOPLE["removed"] + "T22:00:00Z"}))[0]


def test_a_warning_reaches_check_the_screen_the_run_and_the_report(tmp_path):
    model, people = cases(), changed(PEOPLE, 7, removed="2023-08-23")
    result = epinfer.fit(model, people, out=tmp_path, seed=1, min_ess=100)
    stored = json.loads((tmp_path / "run.json").read_text())["warnings"][0]
    for shown in epinfer.check(model, people), str(result), stored, (tmp_path / "report.html").read_text():
        assert re.search("P07.{1,60}far from all the other times", shown)


@needs_shared
@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("null-island", "'P06'"),
        ("year-typo", "'P08'"),
        ("case-no-dates-population", "'P07'"),
        ("duplicate-row-case-id", "'P05'"),
        ("redcap-no-id", "'record_id'"),
    ],
)
def test_the_shared_inputs_that_are_flagged(name, words):
    (warning,) = warnings(SHARED / f"inputs/{name}.toml", None)
    assert words in warning


@needs_shared
@pytest.mark.parametrize(
    ("name", "twin"),
    [
        ("hxl", "clean"),
        ("french", "clean"),
        ("tz-offset-discrete", "clean-discrete"),
        ("ward-detected", "ward-clean"),
        ("contacts-na", "contacts-clean"),
    ],
)
def test_the_shared_inputs_that_are_read_as_their_twins(name, twin):
    models = [SHARED / f"inputs/{stem}.toml" for stem in (name, twin)]
    awkward, clean = (opened(model, None) for model in models)
    assert awkward.observed() == clean.observed()
    assert [warnings(model, None) for model in models] == [[], []]


@needs_shared
@pytest.mark.parametrize(
    ("name", "words"),
    [("date-open-range", r"(?s)'-18\.08\.2022'.*'13\.08\.2022-'"), ("formula-as-zero", "row 7, column 'detected'")],
)
def test_the_shared_inputs_with_cells_that_are_refused(name, words):
    with pytest.raises(epinfer.InputError, match=words):
        opened(SHARED / f"inputs/{name}.toml", None)


@needs_shared
@pytest.mark.parametrize(
    ("name", "model", "keys"),
    [
        (
            "hagelloch.csv",
            SPATIAL | {"infectious_period": None},
            {"infectious": "prodrome_date", "removed": "rash_date"},
        ),
        ("hagelloch.csv", SPATIAL, {"infectious": "t_infectious_assumed", "removed": "t_removed_assumed"}),
        ("fmd_cumbria.csv", SPATIAL, {"x": "x_km", "y": "y_km", "removed": "day"}),
        ("abakaliki_linelist.csv", {}, {"removed": "onset_date", "population": 120}),
        ("norovirus_school.csv", {}, {"removed": "first_absent_day"}),
        ("fmd-2007/farms.csv", {}, {"removed": "sampled", "population": 50}),
        ("as-saved/ebola_equateur_2020_raw_data.xlsx", {}, {"removed": "date_reported", "population": 10**5}),
        (
            "as-saved/ebola_sierraleone_2014_suspected.csv",
            {},
            {"removed": "Date of symptom onset", "population": 10**6},
        ),
    ],
)
def test_real_line_lists_draw_no_warning(name, model, keys):
    assert warnings(cases(model, **keys), SHARED / "data" / name) == []


def test_a_warning_is_not_lost_in_a_refusal_and_comes_before_a_fit(capsys):
    days = pd.to_datetime(["2021-08-12", *(f"2022-08-{day:02}" for day in range(3, 15))])
    people = pd.DataFrame({"id": [f"P{at}" for at in range(13)], "removed": days})
    with pytest.raises(epinfer.InputError, match=r"nothing could have infected id 'P1'.*\n.*may be this.*id 'P0'"):
        epinfer.fit(cases({"infectious_period": "Fixed(3)"}, population=30), people)
    assert re.match("Warning: .*id 'P0'.* far from all the other times", capsys.readouterr().err)
