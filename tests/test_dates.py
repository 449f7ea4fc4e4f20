"""Dates in every usual form give the same days, and one with two readings is never guessed."""

import datetime as dt

import pandas as pd
import pytest
from support import EXAMPLES, bound, cases, opened

import epinfer
from epinfer.tables.times import read_moment


def days(*cells, model=None, **keys):
    lines = bound(cases(model, **keys), pd.DataFrame({"removed": cells})).lines
    return [lines.clock.show(time) for time in lines.detected]


@pytest.mark.parametrize(
    "text",
    [
        *("2021/3/15", "2021.03.15", "15.03.2021", "3/15/2021", "15-03-21", "15 Mar 2021", "15-MAR-21", "15MAR2021"),
        *("March 15, 2021", "Monday, 15th of March 2021", "15. März 2021", "15 de marzo de 2021", "2021年3月15日"),
        *(
            "\u201c15// 03 / 2021\u201d",
            "20210315",
            "15/03/2021 12:00 AM",
            "14/03/2021 24:00",
            "2021-03-15T00:00+01:00",
            "2021-03-15+02:00",
            "2021-03-15-05:00",
            "15 Marz 2021",
            "15 de marco de 2021",
            "15.03.2021.",
            "15/03/2021 - 00:00",
        ),
    ],
)
def test_forms_of_a_date(text):
    assert days(text) == ["2021-03-15"]


@pytest.mark.parametrize(
    "text",
    ["1861-11-21 14:30", "21/11/1861 2:30 pm", "21 Nov 1861 14h30", "21NOV1861:14:30:00", "1861/11/21 15:30 +0100"],
)
def test_times_of_day_before_1900(text):
    assert read_moment(text) == dt.datetime(1861, 11, 21, 14, 30)


@pytest.mark.parametrize(
    ("cells", "keys", "first"),
    [
        (["03/04/2021", "13/04/2021"], {}, "2021-04-03"),
        (["03/04/2021", "03/13/2021"], {}, "2021-03-04"),
        (["03/04/2021", "04/04/2021"], {"date_order": "Month first"}, "2021-03-04"),
        (["03/04/2021", "2021-04-05", "13/04/2021"], {}, "2021-04-03"),
        (["21/03/04", "21/03/15"], {"date_order": "year-first"}, "2021-03-04"),
        (["21-Mar-04"], {"date_order": "year-first"}, "2021-03-04"),
        (["30/04/67", "13/05/67"], {}, "1967-04-30"),
        (["44270", "44271"], {"observed_until": "20/03/2021"}, "2021-03-15"),
        (["20210228", "20210301"], {"observed_until": 20210305}, "2021-02-28"),
    ],
)
def test_what_decides_the_reading(cells, keys, first):
    assert days(*cells, **keys)[0] == first


@pytest.mark.parametrize(
    ("cells", "keys", "words"),
    [
        (["03/04/21", "05/04/21"], {}, "03 April 2021 or 04 March 2021.*date_order"),
        (["21/03/04", "21/03/15"], {}, '21 March 2004 or 04 March 2021.*"year-first"'),
        (["13/04/2021", "14/04/2021", "04/15/2021"], {}, "row 2.*when read day-first, as '13/04/2021'"),
        (["2021-11-03", "2021-12-03", "13/03/2021"], {}, "03 November 2021 or 11 March 2021.*swaps day and month"),
        (["2021-03-01"], {"observed_until": "04/03/2021"}, "observed_until: .*04 March 2021 or 03 April 2021"),
        (["2021-03-01", "2021-03-02", "44270"], {}, "row 2.*is a number, unlike"),
        (["15/03/2021 25:00"], {}, "not a date in the calendar"),
        (["15 March"], {}, "not a time"),
        (["2021-03-01", "3021-03-02", "2021-03-03"], {}, "row 1.*'3021-03-02' is 1,000 years from"),
        (["2021-03-01", "0221-03-02", "2021-03-03"], {}, "row 1.*1,800 years from"),
        (["2021-03-01"], {"observed_until": "3021-03-01"}, "observed_until: 3021-03-01 is 1,000 years from"),
    ],
)
def test_refused_dates(cells, keys, words):
    with pytest.raises(epinfer.InputError, match=words):
        days(*cells, **keys)


@pytest.mark.parametrize(
    ("text", "month"),
    [("3 Aout 2022", 8), ("3 FEV 2022", 2), ("3 decembre 2022", 12), ("3 Maerz 2022", 3), ("3 août 2022", 8)],
)
def test_months_with_or_without_accents(text, month):
    assert read_moment(text) == dt.datetime(2022, month, 3)


@pytest.mark.parametrize(
    "text",
    [
        *("-2021-03-14", "2021-03-14 -", "2021-03-14-", "- 14.03.2021", "14 March 2021-", "\u221214/03/2021"),
        *("\u20132021-03-14", "2021-03-14 \u2014", "<2021-03-14", ">= 14/03/2021", "\u2264 2021-03-14", "~2021-03-14"),
        *("../2021-03-14", "2021-03-14/", "2021-03-14..", "before 14 March 2021", "nach 14.03.2021", "de 14 mars 2021"),
        *("2021-03-14 - 2021-03-16", "-2021-03-14 10:00"),
    ],
)
def test_a_range_is_not_a_date(text):
    with pytest.raises(epinfer.InputError, match=r"^the DataFrame, row 1, column 'removed': .* is a range.*$"):
        days("2021-03-13", text, "2021-03-15")


@pytest.mark.parametrize("text", ["2021-03-14/16", "2021-03-14-16"])
def test_a_second_day_is_not_an_hour(text):
    with pytest.raises(epinfer.InputError, match="row 1"):
        days("2021-03-13", text)


@pytest.mark.parametrize(
    ("cells", "read"),
    [
        (["2021-03-27T00:00+01:00", "2021-03-29T00:00+02:00"], ["2021-03-27", "2021-03-29"]),
        (["27/03/2021 00:00 -0500", "29/03/2021 00:00 GMT+9"], ["2021-03-27", "2021-03-29"]),
        (["2021-03-27", "2021-03-29T01:30+10:00"], ["2021-03-27", "2021-03-29 01:30"]),
        (["2021-03-27T01:00+10:00", "2021-03-28T15:00Z"], ["2021-03-27 01:00", "2021-03-29 01:00"]),
        (["2021-03-27T12:00+01:00", "2021-03-29T12:00+02:00"], ["2021-03-27 12:00", "2021-03-29 11:00"]),
    ],
)
def test_dates_with_offsets_stay_in_local_time(cells, read):
    assert days(*cells) == read
    assert "UTC" in epinfer.check(cases(), pd.DataFrame({"removed": cells}))


def test_the_end_of_observation_is_on_the_data_s_clock():
    cells = "2021-03-27T09:00+10:00", "2021-03-28T09:00+10:00"
    assert days(*cells, observed_until="2021-03-28")[1] != "2021-03-28 09:00"
    assert days(*cells, observed_until="2021-03-27T23:30Z")[1] == "2021-03-28 09:00"


def test_only_whole_days_are_limited_in_number():
    daily = {"time": "discrete", "infectious_period": "1 + Poisson(mean=2)"}
    assert days(0, 1, 10**6) == ["0", "1", "1000000"]
    with pytest.raises(epinfer.InputError, match=r"row 2.*within 36,525 days"):
        days(0, 1, 10**6, model=daily)
    with pytest.raises(epinfer.InputError, match=r"observed_until.*within 36,525 days"):
        days(0, 1, model=daily, observed_until=10**9)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("time", ["-1e308", "1e308"])
def test_a_vast_time_gives_only_an_error(time):
    for model, people, place in (
        (cases(), pd.DataFrame({"removed": [0, 1, time]}), "row 2, column 'removed'"),
        (cases(observed_until=float(time)), pd.DataFrame({"removed": [0, 1]}), "observed_until"),
    ):
        with pytest.raises(epinfer.InputError, match=f"^[^\n]*{place}: .* is too large for a time.*$"):
            epinfer.check(model, people)


@pytest.mark.filterwarnings("error")
def test_a_place_that_its_spacing_makes_infinite_gives_only_an_error():
    plants = pd.read_csv(EXAMPLES / "surveys/data.csv", dtype=str)
    plants.loc[1, "row"] = "1e308"
    with pytest.raises(epinfer.InputError, match="row 1 is too far out"):
        epinfer.check(EXAMPLES / "surveys/model.toml", plants)


def test_rows_are_selected_by_dates_in_any_form():
    people = pd.DataFrame({"born": ["13/01/1901", "02/03/2020", None], "removed": [0, 1, 2]})
    assert list(bound(cases(where="born >= '2020-03-01'"), people).lines.ids) == ["2"]


def test_the_names_of_survey_columns_show_their_order():
    plants = pd.DataFrame({"x": [0, 1], "y": 0, "01/04/2024": [1, 0], "15/04/2024": [1, 1]})
    model = {
        "study": "surveys",
        "data": {"status": list(plants)[2:]},
        "model": {"rate": "b"},
        "priors": {"b": "Flat()"},
    }
    assert opened(model, plants).field.surveys[0].tolist() == [0, 14]
