"""Data that no history explains are refused, with the individual and a setting that would allow them."""

import pandas as pd
import pytest
from stage_models import stage

import epinfer
from epinfer.cli import main

ILL = {"ill": stage("Exponential(mean=2)", None, 1)}
ONSET, ONCE = {"ill": {"time": "onset"}}, {"ill": ILL["ill"] | {"initial_count": 1}}
SWABS = {"swab": {"time": ["t1", "t2", "t3"], "result": ["r1", "r2", "r3"], "positive": {"ill": 1}}}
LATENT = {"latent": stage("Fixed(2)", "ill"), "ill": stage("Fixed(1)", None, 1)}


def case(stages, columns, *, data=None, rate="beta", **sections):
    model = {"study": "cases", "data": data or {}, "model": {"rate": rate}, "stages": stages, **sections}
    people = pd.DataFrame({"id": ["ann", "bob", "cat"], **columns})
    return model | {"priors": {"beta": "Gamma(shape=2, rate=2)"}}, people


def results(*rows):
    return {"t1": 0, "t2": 2, "t3": 4} | {f"r{at + 1}": column for at, column in enumerate(zip(*rows, strict=True))}


WINDOW = {"observed_from": 0, "observed_until": 5}
# The model and its table, the individual, the setting, and settings that would not help.
IMPOSSIBLE = {
    "positive before any infection was possible": (
        case(
            {"latent": LATENT["latent"] | {"initial_count": 1}} | ILL,
            results([0, 1, 0], [1, 0, 0], [0, 0, 0]),
            data=WINDOW,
            tests=SWABS,
        ),
        "bob",
        "`otherwise` above 0 in [tests.swab]",
        [],
    ),
    "positive with nobody to catch it from": (
        case(
            ONCE,
            results([1, 0, 0], [0, 0, 0], [0, 0, 1]) | {"x": [1, 1, 0]},
            data=WINDOW,
            tests=SWABS,
            rate="beta * target.x",
        ),
        "cat",
        "nobody can have infected it",
        [],
    ),
    "negative between two positives": (
        case(ONCE, results([0, 1, 0], [0, 0, 0], [1, 0, 1]), data=WINDOW, tests=SWABS),
        "cat",
        "`positive` below 1 in [tests.swab]",
        ["`background`"],
    ),
    "a gap that nobody bridges": (
        case(LATENT, {"onset": [0, 2.5, 30]}, seen=ONSET),
        "cat",
        "`background` in [model]",
        ['next = "susceptible"'],
    ),
    "a fixed period between exact records": (
        case(
            LATENT,
            {"onset": [0, 2.5, None], "well": [1, 4, None]},
            seen=ONSET | {"recovered": {"time": "well"}},
        ),
        "bob",
        "a `period` that varies more in [stages.ill]",
        ["`background`"],
    ),
    "records out of order": (
        case(ILL, {"onset": [0, 2, None], "well": [3, 1, None]}, seen=ONSET | {"recovered": {"time": "well"}}),
        "bob",
        "`ill` comes before `recovered`",
        ["`background`"],
    ),
    "a stage that was passed with no record": (
        case(ILL, {"onset": [0, None, None], "well": [3, 4, None]}, seen=ONSET | {"recovered": {"time": "well"}}),
        "bob",
        "`share` below 1 in [seen.ill]",
        ["`background`"],
    ),
    "too many at the start": (
        case(ONCE, results([1, 0, 0], [0, 0, 0], [1, 0, 0]), data=WINDOW, tests=SWABS),
        "(ann|cat)",
        "`initial_count`",
        [],
    ),
    "no contact with any case": (
        case(ILL, {"onset": [0, 1, 2], "x": [0, 1, 9]}, rate="beta * (abs(source.x - target.x) < 2)", seen=ONSET),
        "cat",
        "`rate`",
        [],
    ),
}


@pytest.fixture(autouse=True)
def short_searches(monkeypatch):
    monkeypatch.setattr("epinfer.engine.histories.starting.MOST_LAPS", 1)


@pytest.mark.parametrize("name", IMPOSSIBLE)
def test_the_individual_and_the_setting_are_named(name):
    (model, people), who, setting, useless = IMPOSSIBLE[name]
    with pytest.raises(epinfer.InputError, match=f"id '{who}'") as refusal:
        epinfer.check(model, people)
    message = str(refusal.value)
    assert (message.count("id '"), setting in message) == (1, True), message
    assert [words for words in useless if words in message] == []


def test_a_fit_ends_with_status_2(tmp_path, capsys, monkeypatch):
    (tmp_path / "people.csv").write_text("id,onset\nann,0\nbob,30\n")
    (tmp_path / "model.toml").write_text(
        'study = "cases"\n[data]\nfile = "people.csv"\n[model]\nrate = "beta"\n[priors]\nbeta = "Uniform(0, 1)"\n'
        '[stages.ill]\nperiod = "Fixed(3)"\ninfectiousness = 1\n[seen.ill]\ntime = "onset"\n'
    )
    monkeypatch.setattr("sys.argv", ["epinfer", "fit", str(tmp_path / "model.toml"), "--out", str(tmp_path / "run")])
    with pytest.raises(SystemExit) as ending:
        main()
    assert ending.value.code == 2
    assert "no history explains id 'bob' (people.csv" in capsys.readouterr().err.replace(f"{tmp_path}/", "")
    assert not (tmp_path / "run/summary.csv").exists()
