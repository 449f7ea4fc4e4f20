"""Line lists and the formulas that read them: each is understood as its author meant."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest
from support import SMALL, bound, cases

import epinfer

FARMS = pd.DataFrame(
    {
        "id": ["007", "b", "c", "d"],
        "x": [0, 3, 0, 0],
        "y": [0, 4, 1, 0],
        "kind": ["Sheep", "cattle", "sheep ", "pigs"],
        "herd size": [10, 20, 30, 40],
        "club": ["A", "A", None, None],
        "removed": [0, 1, None, None],
    }
)


def rates_from(row, rate, people=FARMS, tables=None, **data):
    model = bound(cases({"rate": rate}, {}, **data), {"file": people} | (tables or {}))
    kinds = model.population.kind_of[model.population.kind_of >= 0]
    return model.population.evaluate(model.rate[-1], {}, kinds[row], kinds).tolist()


@pytest.mark.parametrize(
    ("rate", "row", "expected"),
    [
        ("distance", 0, [0, 5, 1, 0]),
        ("1 / N", 0, [0.25] * 4),
        ("source.`herd size` + target.`Herd Size` / 10", 1, [21, 22, 23, 24]),
        ("same(kind)", 0, [1, 0, 1, 0]),
        ("same(club)", 0, [1, 1, 0, 0]),
        ("same(club)", 2, [0, 0, 0, 0]),
        ("by(target.kind, {'sheep': 1, 'cattle': distance, 'pigs': 7, 'goats': 9})", 0, [1, 5, 1, 7]),
        ("by(target.club, {'A': 2, '': 3})", 0, [2, 2, 3, 3]),
        ("by(target.`herd size` > 25, {0: 1, 1: 2})", 0, [1, 1, 2, 2]),
        ("by(same(club), {1: 5, 0: 6})", 0, [5, 5, 6, 6]),
        ("(target.kind == 'sheep') + 2 * (source.kind != target.kind)", 0, [1, 2, 1, 2]),
        ("target.kind in ['pigs', 'cattle']", 0, [0, 1, 0, 1]),
    ],
)
def test_pair_terms(rate, row, expected):
    assert rates_from(row, rate) == pytest.approx(expected)


def test_a_test_that_fails_switches_off_an_infinite_factor():
    model = cases({"rate": "beta * (distance > 0) * distance**-2 + (distance == 0)"})
    assert epinfer.fit(model, FARMS, seed=1).converged
    assert epinfer.simulate(model, FARMS, values={"beta": 1}, seed=1)["removed"].notna().any()


def test_distance_on_the_globe():
    places = pd.DataFrame({"longitude": [0, 90, 0, -180], "latitude": [0, 0, 1, 0], "removed": [0, None, None, None]})
    assert rates_from(0, "distance", places) == pytest.approx([0, 10007.557, 111.195, 20015.114], abs=0.001)


def test_contacts():
    edges = pd.DataFrame({"source": ["007", "c"], "target": ["b", "007"], "weight": [2, 0.5]})
    assert rates_from(0, "contact", tables={"contacts": edges}) == [0, 2, 0.5, 0]
    assert rates_from(0, "contact", tables={"contacts": edges}, directed=True) == [0, 2, 0, 0]
    assert rates_from(0, "contact", tables={"contacts": edges.iloc[:, :2]}, where="id != 'b'") == [0, 1, 0]


def test_the_unlisted_are_in_no_group():
    assert rates_from(0, "same(club) + 1 / N", population=10) == pytest.approx([1.1, 1.1, 0.1, 0.1, 0.1])


@pytest.mark.parametrize(
    ("where", "ids"),
    [
        ("kind == 'sheep'", ["007", "c"]),
        ("`herd size` < 25 or kind in ['pigs']", ["007", "b", "d"]),
        ("club != ''", ["007", "b"]),
        ("not removed > 0", ["007", "c", "d"]),
    ],
)
def test_row_selection(where, ids):
    lines = bound(cases(where=where), FARMS).lines
    assert (list(lines.ids), lines.size) == (ids, len(ids))


def test_later_events_are_hidden():
    people = pd.DataFrame({"notified": [0, 2, 5], "removed": [1, 4, 6]})
    model = bound(cases(observed_until=9), people, until=3)
    assert (model.roster.known, model.roster.removed.tolist(), model.hideouts.tolist()) == (2, [1, 3, 3], [2])


CLEAN = "id,x,y,removed\na,0.5,0,2021-03-11\nb,1,0,2021-03-13\nc,2,1.5,\n"


@pytest.mark.parametrize(
    "raw",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.replace("\n", "\r\n").encode(),
        CLEAN.replace(",", "\t").encode(),
        CLEAN.replace(",", ";").replace(".", ",").encode(),
        b" ID , X,Y,Removed,\n\na,0.5,0,11/03/2021,\n,,,,\nb,1,0,13/03/2021,\nc,2,1.5,NA\n\n",
        b'id,x,y,removed,note\na,0.5,0,3/11/2021,"caf\xe9, b"\nb,1,0,3/13/2021 00:00,\nc,2,1.5,,\n',
    ],
)
def test_files_as_people_save_them(raw, tmp_path):
    (tmp_path / "data.csv").write_bytes(raw)
    model = bound(cases({"rate": "beta * exp(-distance)"}, observed_until=dt.date(2021, 3, 15)), tmp_path / "data.csv")
    assert list(model.lines.ids) == ["a", "b", "c"]
    assert (model.lines.clock.show(0), model.roster.horizon.tolist()) == ("2021-03-11", [0, 2, 4])
    assert model.population.features.tolist() == [[0.5, 1, 2], [0, 0, 1.5]]


def test_an_empty_line_in_a_single_column_is_an_individual(tmp_path):
    (tmp_path / "data.csv").write_text("removed\n0\n\n1\n")
    assert bound(cases(), tmp_path / "data.csv").lines.size == 3


def test_dates_give_the_result_of_numbers():
    days = SMALL.assign(removed=[0, 1, 1.5, 3, 4])
    dates = days.assign(removed=pd.Timestamp("1861-11-21") + pd.to_timedelta(days["removed"], "D"))
    in_days = epinfer.fit(cases({"rate": "beta / N * (1 + (time >= 2))"}, population=9), days, until=3, seed=1)
    model = cases({"rate": "beta / N * (1 + (time >= '1861-11-23'))"}, population=9)
    in_dates = epinfer.fit(model, dates.set_index("id"), until="1861-11-24", seed=1)
    pd.testing.assert_frame_equal(in_dates.summary, in_days.summary)
    elapsed = (in_dates.individuals["infectious_mean"] - pd.Timestamp("1861-11-21")) / pd.Timedelta(days=1)
    np.testing.assert_allclose(elapsed, in_days.individuals["infectious_mean"], atol=1e-9)


def test_fixed_parameters_and_derived_quantities():
    priors = {"beta": "Gamma(shape=2, rate=2)", "days": "Fixed(2)"}
    derived = {"R0": "beta * days", "epidemic": "R0 > 1", "share": "(n_occult + 5) / N"}
    result = epinfer.fit(cases({"infectious_period": "Fixed(days)"}, priors, derived, population=10), SMALL, seed=1)
    draws = result.posterior["posterior"]
    assert list(result.summary.index) == ["beta", "days", "R0", "epidemic", "share", "n_occult"]
    assert result.summary.loc["days", ["mean", "sd"]].tolist() == [2, 0]
    assert result.summary.loc["epidemic", "mean"] == (draws["beta"] > 0.5).mean()
    assert result.summary.loc["share", "mean"] == 0.5
