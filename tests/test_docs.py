"""The examples in the docs run."""

import re
import tomllib

import pandas as pd
import pytest
from support import ABAKALIKI, ROOT, opened

import epinfer
from epinfer.cli import app


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def test_the_readme_s_model_fits():
    model = tomllib.loads(blocks("README.md", "toml")[0])
    assert epinfer.fit(model, pd.read_csv(ABAKALIKI.with_name("data.csv")), seed=1).converged


def test_the_guide_to_following_an_outbreak_runs(guide):
    for line in "".join(blocks("docs/following.md", "sh")).splitlines():
        assert not app(line.split()[1:], standalone_mode=False), line
    names = {}
    exec(blocks("docs/following.md", "python")[0], names)
    assert names["history"]["time"].dt.day.unique().tolist()[-8:] == list(range(10, 18))


def test_the_guide_to_forecasts_runs(guide):
    for line in blocks("docs/forecasts.md", "sh")[0].splitlines():
        assert not app(line.split()[1:], standalone_mode=False), line
    outcomes = epinfer.forecast("run", 14, tomllib.loads(blocks("docs/forecasts.md", "toml")[0])).outcomes
    assert outcomes["mean"].iloc[-1] > 10


@pytest.mark.long
def test_the_guide_to_backtests_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for line in blocks("docs/backtests.md", "sh")[0].splitlines():
        assert not app(line.split()[1:], standalone_mode=False), line
    assert len(pd.read_csv("replay/scores.csv")) == 2


@pytest.mark.long
def test_the_guide_to_simulating_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for line in blocks("docs/simulating.md", "sh")[0].splitlines():
        assert not app(line.split()[1:], standalone_mode=False), line
    duration = epinfer.load("run").summary.loc["duration"]
    assert abs(duration["mean"] - 10) < 4 * duration["sd"] < 10


def test_the_python_example_runs(guide):
    names = {}
    exec(blocks("docs/commands.md", "python")[0], names)
    assert names["result"].converged
    assert len(names["outbreak"]) == 150


@pytest.mark.long
def test_the_guide_to_simulators_runs_and_its_two_fits_agree():
    names = {}
    exec("\n".join(blocks("docs/simulators.md", "python")), names)
    exact, rough = names["result"].summary, names["rough"].summary
    assert exact.loc["a_spreads_faster", "mean"] > 0.9
    assert ((rough["mean"] - exact["mean"]).abs() / exact["sd"]).max() < 0.3


def guide_to_comparing(parts):
    names = {}
    exec("\n".join(blocks("docs/comparing.md", "python")[:parts]), names)
    return names


@pytest.mark.long
def test_the_guide_to_comparing_runs_and_does_not_rule_out_the_true_kernel(tmp_path, monkeypatch):
    """One outbreak may say little. But data favour a wrong model by 1,000 in at most about 1 of 1,000."""
    monkeypatch.chdir(tmp_path)
    chances = guide_to_comparing(1)["comparison"].by_day.query("model == 'seen/exponential'")["probability"]
    assert len(chances) == 4
    assert chances.iloc[-1] > 0.001


@pytest.mark.long
def test_the_rest_of_that_guide_runs_and_the_true_kernel_wins_other_outbreaks(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = guide_to_comparing(2)
    assert len(names["unseen"].by_day) > 20
    assert names["unseen"].table["log_evidence_se"].max() < 0.5
    others = [names["followed"](names["simulated"](600, seed), str(seed)).by_day for seed in range(2, 9)]
    chances = pd.concat(others).query("model.str.endswith('exponential')").groupby("time")["probability"].median()
    assert chances.iloc[-1] > max(chances.iloc[0], 0.9)


def test_the_example_of_changes_is_read(tmp_path):
    for name, text in zip(("patients.csv", "spells.csv", "swabs.csv"), blocks("docs/changes.md", "csv"), strict=False):
        (tmp_path / name).write_text(text)
    (tmp_path / "model.toml").write_text(blocks("docs/changes.md", "toml")[0])
    model = opened(tmp_path / "model.toml", None).model.model
    assert (len(model.population.segments.owner), model.transmission.walks[0].stretches) == (6, 3)


def test_the_example_of_stages_is_read(tmp_path):
    for name, text in zip(("people.csv", "swabs.csv"), blocks("docs/stages.md", "csv"), strict=False):
        (tmp_path / name).write_text(text)
    (tmp_path / "model.toml").write_text(blocks("docs/stages.md", "toml")[0])
    assert "3 detected among 3 individuals in 1 group" in opened(tmp_path / "model.toml", None).headline()
    for line in blocks("docs/stages.md", "sh")[0].splitlines():
        name = line.split()[2]
        assert opened(epinfer.init(name, tmp_path / name), None).model.file.stages
