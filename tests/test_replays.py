"""What a run knows of its own past and future: hidden onsets, the columns of an update, and older runs' tables."""

import json

import numpy as np
import pandas as pd
import pytest
from support import EXAMPLES, ROOT, SHARED, bound, cases, needs_shared, opened

import epinfer
from epinfer.studies import open_stored
from epinfer.tables.successors import check_same_columns

PEOPLE = pd.DataFrame({"id": list("abcd"), "infectious": [0, 1, 2.5, 4], "removed": [2, 2.8, 5, 6]})
STORED = ROOT / "tests/stored/format-2-cases"


def test_a_replay_says_that_it_knows_later_cases_onsets():
    assert "onset of 1 case detected after 3" in epinfer.check(cases(), PEOPLE, until=3)
    assert "onset of 1 case" in " ".join(epinfer.fit(cases(), PEOPLE, until=3, seed=1, min_ess=100).run["notes"])
    assert "detected after" not in epinfer.check(cases(), PEOPLE, until=6)


def test_hidden_onsets_give_the_data_as_they_stood():
    then = pd.DataFrame({"id": list("abcd"), "infectious": [0, 1, None, None], "removed": [2, 2.8, None, None]})
    hiding = cases(hide_undetected_onsets=True)
    assert opened(hiding, PEOPLE, until=3).observed() == opened(cases(), then, until=3).observed()
    assert [bound(model, PEOPLE, until=3).known_occults for model in (cases(), hiding)] == [1, 0]
    assert opened(hiding, PEOPLE).observed() == opened(cases(), PEOPLE).observed()


def test_an_end_at_midnight_says_what_it_cuts_off():
    people = pd.DataFrame({"removed": ["2024-03-01 10:00", "2024-03-03 09:00"]})
    assert "hides 1 event later that day" in epinfer.check(cases(), people, until="2024-03-03")


def test_an_update_never_changes_the_model(tmp_path):
    people = PEOPLE.assign(notified=PEOPLE["removed"] - 0.5)
    for name, first, second in ("lost", people, PEOPLE), ("gained", PEOPLE, people):
        epinfer.fit(cases(), first, out=tmp_path / name, until=3, seed=1, min_ess=100)
        before = (tmp_path / name / "run.json").read_text()
        with pytest.raises(epinfer.InputError, match="column 'notified'"):
            epinfer.update(tmp_path / name, second, until=4)
        assert (tmp_path / name / "run.json").read_text() == before


@pytest.mark.parametrize(
    ("study", "column"), [("ward", "isolated"), ("households", "households"), ("cases", "notified")]
)
def test_a_lost_column_is_named_in_any_study(study, column):
    model = EXAMPLES / study / "model.toml"
    old = opened(model, None).tables
    frame = pd.read_csv(old["file"].path, dtype=str)
    check_same_columns(old, opened(model, frame.rename(columns=str.upper).assign(memo="new")).tables)
    with pytest.raises(epinfer.InputError, match=f"no column '{column}'.*Did you mean '{column}_2'"):
        check_same_columns(old, opened(model, frame.rename(columns={column: f"{column}_2"}), simulating=True).tables)


def test_an_emptied_or_new_column_draws_a_warning():
    new = opened(cases(), PEOPLE.assign(infectious=None, culled=None)).tables
    check_same_columns(opened(cases(), PEOPLE).tables, new)
    emptied, added = new["file"].warnings
    assert "'infectious' is now empty" in emptied
    assert "'culled' is new" in added


@needs_shared
def test_the_shared_update():
    old, new = (
        opened(SHARED / "inputs/update.toml", SHARED / f"inputs/{name}.csv") for name in ("update", "update-renamed")
    )
    with pytest.raises(epinfer.InputError, match="no column 'notified'"):
        check_same_columns(old.tables, new.tables)


def test_an_older_run_keeps_the_dates_that_it_was_fitted_to(tmp_path):
    (tmp_path / "data.csv").write_text("removed\n2021-03-13T00:00+06:00\n-2021-03-15\n")
    (model := tmp_path / "model.toml").write_text(
        'study = "cases"\n[data]\nfile = "data.csv"\n[model]\nrate = 1\ninfectious_period = "Exponential(mean=2)"'
    )
    np.testing.assert_array_equal(
        open_stored(model, json.loads((STORED / "run.json").read_text())).model.lines.detected, [0.75, 3]
    )
    with pytest.raises(epinfer.InputError, match="is a range"):
        open_stored(model, {"table_rules": 2})
