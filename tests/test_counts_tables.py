"""Counts as they are published, and the faults in them."""

import datetime as dt
import re
import tomllib

import numpy as np
import pandas as pd
import pytest
from support import ROOT, SHARED, needs_shared, opened

import epinfer
from epinfer.spec.expression import evaluate
from epinfer.storage.run_folder import model_text
from epinfer.studies.counts.contradictions import unexplained
from epinfer.studies.counts.revisions import revisions
from epinfer.tables.weeks import week_ending, week_of

NAN = np.nan
TOWNS = pd.DataFrame({"town": ["Upton", "Downham", "Midby"], "size": [300, 150, 150], "seeds": [4, 0, 0]})
EXACT, IN = {"law": None}, {"law": None, "entering": None, "in": "ill"}


def model(counts=None, stage=None, formulas=None, **data):
    """By default, Poisson reports of new cases among 600, from time 0."""
    return {
        "study": "counts",
        "data": {"population": 600, "observed_from": 0} | data,
        "model": {"rate": "beta / N"} | (formulas or {}),
        "stages": {"ill": {"period": "1 + Geometric(p=0.3)", "infectiousness": 1, "initial_count": 2} | (stage or {})},
        "counts": {"cases": {"entering": "ill", "law": "Poisson(mean=count)"} | (counts or {})},
        "priors": {"beta": "Gamma(shape=2, mean=0.5)"},
    }


def table(time, value=None, **others):
    return pd.DataFrame({"time": time} | ({} if value is None else {"value": value}) | others)


def in_towns(counts, frame, towns=TOWNS, **data):
    return opened(model({"by": "town"} | counts, population=None, **data), {"file": towns, "counts.cases": frame})


def rows(study, at=0):
    """The time since the start at which each row is taken, with its value."""
    series = study.counted.series[at]
    values = [None if np.isnan(value) else value for value in series.value]
    return list(zip((series.time - study.counted.model.start).tolist(), values, strict=True))


def remarks(study):
    return "\n".join(text for own in study.tables.values() for text in (*own.warnings, *own.notes))


def warnings(study):
    return "\n".join(text for own in study.tables.values() for text in own.warnings)


def test_a_blank_bounds_the_next_row_and_observation_ends_at_the_last_count():
    study = opened(model(), table([21, 7, 14, 28], [3, 5, None, None]))
    assert rows(study) == [(7, 5), (14, None), (21, 3)]
    assert (study.counted.model.end, remarks(study)) == (21, "")


@pytest.mark.parametrize(
    ("formulas", "data", "taken"), [({}, {}, 2), ({"time": "discrete"}, {}, 1), ({}, {"resolution": 0.5}, 1.5)]
)
def test_a_dated_row_is_taken_at_the_end_of_its_day(formulas, data, taken):
    dated = model(formulas=formulas, observed_from=dt.date(2024, 3, 1), **data)
    assert rows(opened(dated, table(["2024-03-02", "2024-03-03"], [1, 0]))) == [(taken, 1), (taken + 1, 0)]


def test_each_row_of_the_kinds_is_a_kind_and_formulas_read_its_columns():
    written = model(
        {"by": "town"},
        {"initial_count": "target.seeds"},
        {"rate": "beta * (same(town) + 0.1) / target.size / (1 + distance) * calendar.open * exp(drift)"},
        population=None,
    )
    written["effects"] = {"drift": {"law": "Normal(mean=0, sd=0.1)", "every": 3}}
    given = {"file": TOWNS.assign(x=[0, 3, 3], y=[0, 4, 0]), "calendar": table([0, 5], open=[1, 0.5])}
    counted = opened(written, given | {"counts.cases": table([7], [1], town="Upton")}).counted
    features, transmission = counted.model.population.features, counted.model.transmission
    sides = {"source": features[:, 0], "target": features}
    rates = evaluate(transmission.rates[0][0], {"beta": 2, "calendar.open": 1, "drift": 0}, sides)
    assert rates == pytest.approx([2.2 / 300, 0.2 / 150 / 6, 0.2 / 150 / 4])
    assert evaluate(counted.initial_counts[0], {}, sides).tolist() == [4, 0, 0]
    assert counted.times.tolist() == [0, 3, 6, 7]


def test_long_and_wide_tables_give_the_same_series():
    long = table([7, 7, 14, 14], [1, 2, 3, None], town=["upton", "Downham", "Upton", "Downham"])
    wide = table([7, 14], Downham=[2, None], UPTON=[1, 3], total=[3, 3])
    renamed = {"value": {"Upton": "a", "Downham": "b"}}, table([7, 14], b=[2, None], a=[1, 3])
    for study in (in_towns(*one) for one in [({}, long), ({}, wide), ({"value": ["Downham", "Upton"]}, wide), renamed]):
        assert [rows(study, at) for at in (0, 1)] == [[(7, 1), (14, 3)], [(7, 2), (14, None)]]
        assert [series.kinds.tolist() for series in study.counted.series] == [[1, 0, 0], [0, 1, 0]]
        assert "nothing for the town 'Midby', which is taken as not counted" in warnings(study)
    assert "'Midby' has no values" in warnings(in_towns({}, wide.assign(Midby=None)))
    assert len(in_towns({}, long, where="size > 200").counted.series) == 1


def test_iso_weeks_are_those_of_the_standard_library():
    for day in (dt.date(2014, 12, 1) + dt.timedelta(days) for days in range(0, 4000, 3)):
        assert week_of(day, "iso") == day.isocalendar()[:2]
        assert week_ending(*week_of(day, "iso"), "iso") == dt.date.fromisocalendar(*day.isocalendar()[:2], 7)


@pytest.mark.parametrize(
    ("week", "saturday"),
    [((2014, 53), "2015-01-03"), ((2015, 1), "2015-01-10"), ((2020, 53), "2021-01-02"), ((2024, 7), "2024-02-17")],
)
def test_us_weeks_end_on_saturdays(week, saturday):
    assert str(week_ending(*week, "us")) == saturday


@pytest.mark.parametrize(
    ("keys", "frame", "first"),
    [
        ({}, table(["2024-W07", "2024-W08", "2024-W10"]), 12),
        ({}, table(["2024w7", "W08 2024", "2024 week 10"]), 12),
        ({"weeks": "iso"}, table([202407, 202408, 202410]), 12),
        ({"weeks": "iso"}, table(["2024-02-12", "2024-02-19", "2024-03-04"]), 12),
        ({"weeks": "MMWR", "year": "year"}, table([7, 8, 10], year=2024), 11),
    ],
)
@pytest.mark.parametrize("time", ["continuous", "discrete"])
def test_a_row_stands_for_its_whole_week_and_no_more(keys, frame, first, time):
    study = opened(model(keys, formulas={"time": time}, observed_from="2024-02-01"), frame.assign(value=[4, 2, 1]))
    begins = first - 1 - (time == "discrete")
    assert rows(study) == list(zip(range(begins, begins + 29, 7), [None, 4, 2, None, 1], strict=True))
    assert "A gap was taken as not counted" in warnings(study)


def test_weeks_serve_as_settings():
    frame = table(["2024-W07", "2024-W08", "2024-W09"], [4, 2, 1])
    for time in ("continuous", "discrete"):
        study = opened(model(formulas={"time": time}, observed_from="2024-W07"), frame, until="2024-W08")
        assert rows(study) == [(7, 4), (14, 2)]


@pytest.mark.parametrize(
    ("gaps", "expected"),
    [
        (None, [(2, 5), (3, 1), (4, 2), (7, 4)]),
        ("next", [(2, 5), (3, 1), (4, 2), (7, 4)]),
        ("blank", [(1, None), (2, 5), (3, 1), (4, 2), (6, None), (7, 4)]),
        ("zero", [(1, 0), (2, 5), (3, 1), (4, 2), (5, 0), (6, 0), (7, 4)]),
    ],
)
def test_a_missing_row_is_what_the_file_says_and_is_never_silent(gaps, expected):
    study = opened(model({"gaps": gaps}), table([2, 3, 4, 7], [5, 1, 2, 4]))
    assert rows(study) == expected
    assert ("was taken to include it" in warnings(study)) == (gaps is None)


def test_the_time_before_counting_began_is_not_in_the_first_row():
    dated = model({"counted_from": "2024-03-01"}, observed_from="2024-02-20")
    study = opened(dated, table(["2024-03-01", "2024-03-02", "2024-03-03"], [5, 1, 2]))
    assert (rows(study), warnings(study)) == ([(10, None), (11, 5), (12, 1), (13, 2)], "")


def test_dates_that_may_begin_their_weeks_draw_a_warning():
    written = model({"time": "week_start"}, observed_from="2024-01-01")
    for second, warned in (("2024-01-08", True), ("2024-01-02", False)):
        frame = pd.DataFrame({"week_start": ["2024-01-01", second], "value": 1})
        assert ("may be when its period begins" in warnings(opened(written, frame))) == warned


def test_zeros_fill_a_long_table_for_every_region():
    study = in_towns({"gaps": "zero", "every": 1}, table([1, 3, 2], [5, 1, 2], town=["Upton", "Upton", "Downham"]))
    assert [series.value.tolist() for series in study.counted.series] == [[5, 0, 1], [0, 2, 0], [0, 0, 0]]


def test_running_totals():
    frame = table([0, 1, 2, 3, 4, 5], [2, 3, 7, None, 12, 13])
    assert rows(opened(model({"cumulative": True}), frame)) == [(0, None), (1, 1), (2, 4), (4, 5), (5, 1)]
    later = model({"cumulative": True, "counted_from": 2}, observed_from=1)
    assert rows(opened(later, frame)) == [(0, None), (1, 4), (3, 5), (4, 1)]
    assert "only ever rise" in warnings(opened(model(), frame[1:]))
    assert not warnings(opened(model({"cumulative": False}), frame[1:]))


@pytest.mark.parametrize("time", ["continuous", "discrete"])
def test_a_line_list_is_counted_as_pandas_counts_it(time):
    onsets = pd.Timestamp("2024-03-06") + pd.to_timedelta(np.random.default_rng(1).uniform(0, 40, 60), "D").round("min")
    for keys, rule in (({}, "D"), ({"weeks": "iso"}, "W-SUN"), ({"weeks": "us"}, "W-SAT")):
        written = model({"line_list": True} | keys, formulas={"time": time}, observed_from="2024-03-05")
        study = opened(written, table(onsets))
        series, expected = study.counted.series[0], pd.Series(1, onsets.normalize()).resample(rule).sum()
        found = dict(zip(map(study.model.show, series.time), series.value, strict=True))
        days = [str(min(day, onsets.max()).date()) for day in expected.index]
        assert [found[day] for day in days] == expected.tolist()
        assert series.value.sum() == 60


def test_a_line_list_ends_where_it_is_told_to():
    frame, keys = table([1, 2, 9, 9, 16, None], town="Upton"), {"line_list": True, "every": "week"}
    assert rows(study := opened(model(keys), frame)) == [(7, 2), (14, 2), (16, 1)]
    assert "left out 1 row with no time" in warnings(study)
    assert rows(opened(model(keys), frame, until=15)) == [(7, 2), (14, 2)]
    assert rows(opened(model(keys, observed_until=28), frame)) == [(7, 2), (14, 2), (21, 1), (28, 0)]
    assert rows(opened(model(keys | {"counted_from": 2}), frame)) == [(2, None), (9, 3), (16, 1)]
    assert rows(in_towns(keys, frame), 1) == [(7, 0), (14, 0), (16, 0)]


def test_until_hides_later_rows_of_the_calendar_too_and_a_stored_model_remembers():
    given = {"file": table([1, 2, 3], [1, 2, 1]), "calendar": table([0, 3], open=[1, 0])}
    replay = opened(model(formulas={"rate": "beta * calendar.open / N"}), given, until=2)
    for study in (replay, opened(tomllib.loads(model_text(replay.file, {}, 2)), replay.tables)):
        assert rows(study) == [(1, 1), (2, 2)]
        assert study.counted.model.transmission.calendar.times.tolist() == [0]
        assert study.latest() == "3"


def test_revisions_are_named_and_news_is_not_one():
    def study(days, values, **options):
        return opened(model(observed_from="2024-02-28"), table([f"2024-03-0{day}" for day in days], values), **options)

    old = study([2, 3], [1, 2])
    assert revisions(old.model, study([2, 3, 4], [1, 2, 0]).model) == []
    assert revisions(old.model, study([1, 2, 3], [0, 1, 3]).model) == [
        "cases at 2024-03-01 was not counted, and is now 0",
        "cases at 2024-03-03 was 2, and is now 3",
    ]
    with pytest.raises(epinfer.InputError, match="already reached 2024-03-03"):
        revisions(old.model, study([2, 3], [1, 2], until="2024-03-02").model)


def test_rival_models_compare_only_on_the_same_counts():
    frame = table(["2024-03-02", "2024-03-03"], [1, 2])
    usual = opened(model(observed_from="2024-03-01"), frame).observed()
    rival = model(IN, formulas={"time": "discrete"}, observed_from="2024-02-01")
    assert opened(rival, frame).observed() == usual
    assert opened(rival, frame.assign(value=[1, 3])).observed() != usual
    assert opened(model({"law": "Normal(mean=count, sd=1)"}, observed_from="2024-03-01"), frame).observed() != usual


def test_a_measurement_may_be_fractional_negative_or_above_the_population():
    study = opened(model({"law": "Normal(mean=100 * count, sd=5)"}), table([1, 2], [-0.5, 9000]))
    assert rows(study) == [(1, -0.5), (2, 9000)]


def test_with_reinfection_cases_may_outnumber_people():
    assert rows(opened(model(EXACT, {"next": "susceptible"}), table([50, 100], [700, 650])))


def test_a_count_that_no_simulation_gave_is_found_in_its_table():
    study = in_towns({}, table([14, 7], Upton=[1, 2], Downham=[9, 0]))
    assert str(unexplained(study.model, 1, 1)).startswith("the DataFrame, row 0, column 'Downham': no simulation")


USUAL = table([1, 2, 3], [1, 2, 1])
BINOMIAL, WEEKLY = {"law": "Binomial(n=count, p=0.5)"}, {"observed_from": "2021-01-01"}
FAULTS = [
    (model(), table([1, 2], [1, -2]), "row 1, column 'value': '-2' is negative"),
    (model(), table([1, 2], [1.5, 2]), "row 0, column 'value': '1.5' is not a whole number"),
    (model(), table([1, 2], ["950", "2.000"]), 'If the point marks thousands, set decimal = ","'),
    (model(), table([1, 2], ["<5", 7]), 'set missing = ["<5"]'),
    (model({"cumulative": True}), table([1, 2, 3], [5, None, 4]), "row 2, column 'value': the total falls to 4"),
    (model(), table([1, 2, 1], [1, 2, 3]), "row 2, column 'time': 1 is given twice, here and in row 0"),
    (model(), table([1, None], [1, 2]), "row 1, column 'time' is blank, but the row has a count"),
    (model(), table([-1, 2], [1, 2]), "row 0, column 'time': -1 is before observed_from"),
    (model(), table([0, 2], [1, 2]), "row 0, column 'value': this count of 1 is at observed_from"),
    (model(), table([1, 2], [NAN, NAN]), "nothing was counted after observed_from"),
    (model(), table([1, 2], [1, 900]), "row 1, column 'value': the counts so far add up to 901"),
    (model(BINOMIAL), table([1, 2], [300, 299]), "only 598 can enter"),
    (model(IN), table([1, 2], [601, 2]), "row 0, column 'value': it is 601, and there are only 600 people"),
    (model(IN), table([0, 2], [3, 2]), "3 are in `ill`, but the model starts with 2"),
    (model(IN | {"in": "recovered"}), USUAL, "row 2, column 'value': 1 are in `recovered`, but there were 2 at 2"),
    (model(IN | {"in": "susceptible"}), table([1], [599]), "there were 598 at the start, and nobody can join"),
    (model(**WEEKLY), table(["2021-W52", "2021-W53"], [1, 2]), "row 1, column 'time': 2021 has no week 53"),
    (model(**WEEKLY), table(["2025-W52", "2025-W53"], [1, 2]), 'set weeks = "us"'),
    (model({"year": "year"}, **WEEKLY), table([1], [1], year=2021), "weeks are numbered in two ways"),
    (model({"weeks": "iso"}), USUAL, 'as in year = "COLUMN"'),
    (model({"every": 2}), USUAL, "row 1, column 'time': it is less than `every`"),
    (model({"gaps": "zero"}), table([1, 3, 6, 10], 1), "Add the length of time"),
    (model({"line_list": True}), table([0, 1]), "row 0, column 'time': 0 is not after observed_from"),
    (model({"line_list": True, "value": "value"}), USUAL, "each row is one case"),
    (model({"value": "cases"}), USUAL, "has no column 'cases'"),
    (model({"in": "ill"}), USUAL, "give one of `in` and `entering`"),
    (model({"entering": "il"}), USUAL, "Did you mean 'ill'"),
    (model({"entering": "susceptible"}), USUAL, "nobody can ever enter `susceptible`"),
    (model({"by": "town"}), USUAL, "this needs a table of kinds"),
    (model({"law": "Poisson(mean=beta)"}), USUAL, "it does not use `count`"),
    (model({"law": "Binomial(n=count, p=2)"}), USUAL, "p must lie from 0 to 1"),
    (model(stage={"period": "Binomial(n=4, p=0.5)"}), USUAL, "only for the `law` of counts"),
    (model(stage={"initial_count": "beta"}), USUAL, "must be a whole number"),
    (model(stage={"initial_count": 601}), USUAL, "the population has only 600"),
    (model(stage={"initial_count": None}), USUAL, "nobody can ever be infected"),
    (model(formulas={"rate": "beta * count"}), USUAL, "`count` is only for the `law`"),
    (model(formulas={"rate": "-beta"}), USUAL, "negative or infinite"),
    (model(formulas={"infectious_period": "Fixed(1)"}), USUAL, "Make it the `period`"),
    (model(group="town"), USUAL, "`same(COLUMN)`"),
    (model(observed_from=None), USUAL, "observed_from: this key is needed"),
    (model(population=None), USUAL, "give one of `population` and `file`"),
    (model() | {"seen": {"ill": {}}}, USUAL, 'only study = "cases" has this section'),
    (model() | {"study": "cases"}, USUAL, 'only study = "counts" has this section'),
    (model() | {"effects": {"shed": {"law": "Beta(1, 1)"}}}, USUAL, "counts take only random walks"),
    (
        model({"by": "town"}, population=None),
        {"file": TOWNS, "counts.cases": USUAL.assign(town="Uptown")},
        "row 0, column 'town': the DataFrame has no town 'Uptown'. Did you mean 'Upton'?",
    ),
    (
        model({"law": "Poisson(mean=count * target.size)"}, population=None),
        {"file": TOWNS, "counts.cases": USUAL},
        "differs between kinds who are counted together",
    ),
]


@pytest.mark.parametrize(("written", "data", "words"), FAULTS, ids=[words for *_, words in FAULTS])
def test_a_fault_is_named(written, data, words):
    with pytest.raises(epinfer.InputError, match=re.escape(words)):
        opened(written, data)


@pytest.mark.parametrize(
    ("stage", "other", "words"),
    [
        ("susceptible", [599, 599], "row 1, column 'value': with [counts.more] 601 are in `ill` or `susceptible`"),
        ("susceptible", [590, 590], "592 are in `ill` or `susceptible`, but there were 591 at 1, and nobody can join"),
        ("ill", [1, 3], "row 1, column 'other': it is 3, but the DataFrame, row 1, column 'value' counts the same"),
    ],
)
def test_exact_counts_that_contradict_each_other(stage, other, words):
    written = model(IN, {"initial_count": None, "initial_share": 0.01})
    written["counts"]["more"] = {"in": stage, "value": "other"}
    with pytest.raises(epinfer.InputError, match=re.escape(words)):
        opened(written, table([1, 2], [1, 2], other=other))


@needs_shared
def test_a_real_line_list_is_counted_by_week():
    keys = {"line_list": True, "weeks": "iso", "time": "Date of symptom onset"}
    written = model(keys, population=7_000_000, observed_from="2014-05-19")
    study = opened(written, SHARED / "data/as-saved/ebola_sierraleone_2014_suspected.csv")
    assert (len(rows(study)), study.counted.series[0].value.sum(), warnings(study)) == (69, 3545, "")


def test_the_examples_of_the_manual_are_read(tmp_path):
    page = (ROOT / "docs/counts.md").read_text()
    tables, models = (re.findall(rf"```{language}\n(.*?)```", page, re.DOTALL) for language in ("csv", "toml"))
    for name, text in zip(("cases.csv", "towns.csv", "bulletin.csv"), tables, strict=True):
        (tmp_path / name).write_text(text)
    for text, expected in zip(models, ([4, 9, None, 31], [8, 27, 61]), strict=True):
        (tmp_path / "model.toml").write_text(text)
        study = opened(tmp_path / "model.toml", None)
        assert (rows(study), warnings(study)) == (list(zip(range(7, 29, 7), expected, strict=False)), "")


def test_a_period_of_zero_can_give_an_entry_at_the_start():
    written = model({"entering": "recovered"}, {"period": "Geometric(p=0.3)"}, {"time": "discrete"})
    assert rows(opened(written, table([0, 1, 2], [1, 0, 2])))[0] == (0, 1)
    written = model(IN | {"in": "recovered"}, {"period": "Geometric(p=0.3)"}, {"time": "discrete"})
    assert rows(opened(written, table([0, 1, 2], [1, 1, 2])))[0] == (0, 1)
