"""The commands as a user runs them, and the run folder that they leave."""

import inspect
import json
import os
import pty
import select
import shutil
import signal
import subprocess
import sys

import pandas as pd
import pytest
import typer
import xarray as xr
from support import ABAKALIKI, ROOT, SMALL, cases, command

import epinfer
from epinfer.cli import app
from epinfer.storage import run_folder


def test_init_check_fit_and_simulate(tmp_path):
    assert command("init", "cases", cwd=tmp_path).returncode == 0
    assert "already exists" in command("init", "cases", cwd=tmp_path).stderr
    assert "column 'animals', as numbers" in command("check", "model.toml", cwd=tmp_path).stdout

    done = command("fit", "model.toml", "--out", "run", "--seed", 1, "--min-ess", 50, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert "Most likely to be infected but not detected: F" in done.stdout
    assert (tmp_path / "run/summary.csv").read_text().startswith("name,mean,sd,q2.5,q50,q97.5,ess,r_hat\nbeta,")
    risks = pd.read_csv(tmp_path / "run/individuals.csv")
    assert (list(risks)[:2], len(risks)) == (["id", "p_occult"], 150)
    assert risks["p_occult"].is_monotonic_decreasing
    assert risks["p_occult"].sum() == pytest.approx(
        epinfer.load(tmp_path / "run").summary.loc["n_occult", "mean"], 0.02
    )
    run = json.loads((tmp_path / "run/run.json").read_text())
    assert (run["method"], run["seed"], run["converged"], run["format_version"]) == ("auto", 1, True, 2)

    settings = ["--set", "beta=0.25", "decay=1", "--set", "days=5"]
    assert command("simulate", "model.toml", "--out", "new.csv", *settings, cwd=tmp_path).returncode == 0
    assert command("check", "model.toml", "--data", "new.csv", cwd=tmp_path).returncode == 0
    assert command("simulate", "model.toml", "--out", "new.csv", *settings, cwd=tmp_path).returncode == 2


def test_the_demo_shows_both_jobs_in_a_new_folder(guide, tmp_path, capsys):
    (tmp_path / "epinfer-demo").mkdir()
    assert not app(["demo"], standalone_mode=False)
    shown = capsys.readouterr().out
    assert shown.index("Abakaliki") < shown.index("R0") < shown.index("2024-03-10: ") < shown.index("2024-03-17: ")
    assert epinfer.load(tmp_path / "epinfer-demo-2/farms").run["updates"] == 7
    page = (tmp_path / shown.split()[-1]).read_text()
    assert all(words in page for words in ('id="risk_map"', 'id="forecast"', "Ring cull", "Visits and fast removal"))


def test_bad_input_gets_status_2_and_no_traceback(tmp_path):
    (tmp_path / "model.toml").write_text('study = "cases"\nrate = beta')
    done = command("fit", "model.toml", "--out", "run", cwd=tmp_path)
    assert (done.returncode, done.stdout) == (2, "")
    assert done.stderr.startswith("Error: model.toml is not valid TOML")
    assert "line 2" in done.stderr
    assert not (tmp_path / "run").exists()


def test_a_time_limit_gets_status_3_and_keeps_the_draws(tmp_path):
    done = command("fit", ABAKALIKI, "--out", tmp_path, "--min-ess", 10**9, "--max-time", 0.5)
    assert done.returncode == 3
    assert "the time limit was reached" in done.stdout
    result = epinfer.load(tmp_path)
    assert not result.converged
    assert result.posterior["posterior"].sizes["draw"] >= 8


def test_a_terminal_shows_a_bar_and_ctrl_c_keeps_the_draws(tmp_path):
    screen, terminal = pty.openpty()
    line = [sys.executable, "-m", "epinfer", "fit", ABAKALIKI, "--out", tmp_path, "--min-ess", "1000000000"]
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "120", "TTY_INTERACTIVE": "1"}
    with subprocess.Popen(line, stdout=subprocess.PIPE, stderr=terminal, env=environment, text=True) as process:
        os.close(terminal)
        shown = b""
        while b"sampling" not in shown and select.select([screen], [], [], 300)[0]:
            shown += os.read(screen, 4096)
        process.send_signal(signal.SIGINT)
        assert "it was interrupted" in process.communicate(timeout=300)[0]
    os.close(screen)
    assert process.returncode == 3
    assert epinfer.load(tmp_path).summary.loc["R0", "mean"] == pytest.approx(1.17, abs=0.3)


def test_workers_do_not_change_the_result(tmp_path):
    for workers in (1, 3):
        epinfer.fit(cases(population=12), SMALL, out=tmp_path / str(workers), until=2, seed=7, workers=workers)
    for name in ("summary.csv", "individuals.csv"):
        assert (tmp_path / "1" / name).read_bytes() == (tmp_path / "3" / name).read_bytes()


def test_a_changed_formula_does_not_recompile_the_sampler(tmp_path):
    epinfer.fit(ABAKALIKI, seed=1)
    model = epinfer.init("cases", tmp_path)
    model.write_text(model.read_text().replace("exp(-decay * distance)", "(1 + distance)**-(3 * decay)"))
    script = f"""
import tomllib

import epinfer
from epinfer.studies import STUDIES
from epinfer.engine.shorthand.sweep import advance
epinfer.fit({str(model)!r}, max_time=0.1)
print(sum(advance.stats.cache_hits.values()), sum(advance.stats.cache_misses.values()))
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert (done.stdout, done.stderr) == ("1 0\n", "")


def test_help_and_check_do_not_load_the_compiler():
    script = (
        f"import sys, epinfer.cli; epinfer.check({str(ABAKALIKI)!r}); print({{'numba', 'pandas'}} & set(sys.modules))"
    )
    assert (
        subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout == "set()\n"
    )


def test_a_run_is_never_silently_replaced(tmp_path, monkeypatch):
    first = epinfer.fit(ABAKALIKI, out=tmp_path, seed=1)
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(epinfer.InputError, match="--overwrite"):
        epinfer.fit(ABAKALIKI, out=tmp_path, seed=2)
    with monkeypatch.context() as patch, pytest.raises(epinfer.InputError, match="No space left"):
        patch.setattr(run_folder, "write_sheet", lambda *_: (_ for _ in ()).throw(OSError(28, "No space left")))
        epinfer.fit(ABAKALIKI, out=tmp_path, seed=2, overwrite=True)
    pd.testing.assert_frame_equal(epinfer.load(tmp_path).summary, first.summary)
    epinfer.fit(ABAKALIKI, out=tmp_path, seed=2, overwrite=True)
    assert epinfer.load(tmp_path).run["seed"] == 2
    assert {path.name for path in tmp_path.iterdir()} - set(run_folder.CONTENTS) == {"notes.txt"}


def test_files_that_are_not_a_run_are_never_replaced(tmp_path):
    (tmp_path / "summary.csv").write_text("mine")
    for out in (tmp_path, tmp_path / "summary.csv"):
        with pytest.raises(epinfer.InputError, match="Choose another folder"):
            epinfer.fit(ABAKALIKI, out=out, overwrite=True)
    assert (tmp_path / "summary.csv").read_text() == "mine"


def test_a_place_that_cannot_even_be_looked_at_is_refused(tmp_path):
    out = tmp_path / ("x" * 300) / "run"
    for write in (lambda: epinfer.fit(ABAKALIKI, out=out), lambda: epinfer.init("cases", out)):
        with pytest.raises(epinfer.InputError, match="cannot write"):
            write()


def test_a_stored_run_opens_as_it_was_and_can_be_made_again(tmp_path):
    import arviz_stats

    people = SMALL.assign(id=["007", "NA", "c", "d", "e"], removed=pd.to_datetime(SMALL["removed"], unit="D"))
    made = epinfer.fit(cases(population=12), people, until=pd.Timestamp("1970-01-03"), out=tmp_path)
    opened = epinfer.load(tmp_path)
    pd.testing.assert_frame_equal(opened.summary, made.summary)
    pd.testing.assert_frame_equal(opened.individuals, made.individuals)
    pd.testing.assert_frame_equal(opened.history, made.history)
    xr.testing.assert_identical(opened.posterior, made.posterior)
    assert (opened.run, str(opened)) == (made.run, str(made))
    assert arviz_stats.summary(opened.posterior).loc["beta", "mean"] == pytest.approx(
        made.summary.loc["beta", "mean"], 0.05
    )
    again = epinfer.fit(tmp_path / "inputs/model.toml", seed=made.run["seed"])
    pd.testing.assert_frame_equal(again.summary, made.summary)


@pytest.mark.parametrize("folder", sorted((ROOT / "tests/stored").iterdir()), ids=lambda folder: folder.name)
def test_runs_of_every_released_format_open_and_continue(folder, tmp_path):
    result = epinfer.load(folder := shutil.copytree(folder, tmp_path / "run"))
    name, study = result.summary.index[0], result.run["study"]
    of_draws = float(result.posterior["posterior"][name].mean())
    resampled = 1e-3 if "simulations" in result.run else None  # the summary is then of the weighted draws
    assert result.summary.loc[name, "mean"] == pytest.approx(of_draws, rel=resampled)
    assert name in str(result)
    assert (result.forecast is not None) == (folder / "forecast.csv").exists()
    if study in ("cases", "surveys"):
        quantities = 8 if "n_latent" in result.summary.index else 3
        assert len(epinfer.forecast(folder, 3, simulations=100).table) == 3 * quantities
    if study == "counts":
        assert len(epinfer.forecast(folder, 7, simulations=100).table)
    table = folder / "inputs" / ("counts.cases.csv" if study == "counts" else "data.csv")
    later = epinfer.update(folder, **{"until": "2024-03-24"} if study == "cases" else {"data": table})
    assert later.converged
    if result.history is not None:
        pd.testing.assert_frame_equal(later.history[: len(result.history)], result.history)


def test_a_newer_format_is_refused(tmp_path):
    (tmp_path / "run.json").write_text('{"format_version": 99}')
    with pytest.raises(epinfer.InputError, match="newer epinfer"):
        epinfer.load(tmp_path)


def test_the_released_interface_is_still_there():
    arguments = {
        "fit": "model data out until method seed min_ess chains workers max_time share particles moves duplicates "
        "tolerance scheduler evidence evidence_method overwrite quiet resume",
        "forecast": "folder days scenarios simulations removal_delay seed workers quiet",
        "backtest": "model data start every days out until simulations removal_delay method seed min_ess chains "
        "workers max_time share particles moves duplicates scheduler overwrite quiet resume",
        "report": "folder quiet",
        "compare": "folders method out workers scheduler overwrite quiet",
        "match": "reference target data quiet",
        "update": "folder data until workers max_time scheduler quiet resume",
        "simulate": "model data values out until seed overwrite quiet",
        "check": "model data until",
        "init": "study out",
        "demo": "out quiet",
        "load": "folder",
    }
    flags = {
        "fit": "--out --data --until --method --seed --min-ess --chains --workers --max-time --share --particles "
        "--moves --duplicates --tolerance --scheduler --evidence --evidence-method --overwrite --quiet --resume",
        "forecast": "--days --scenario --simulations --removal-delay --seed --workers --quiet",
        "backtest": "--from --every --days --out --data --until --simulations --removal-delay --method --seed "
        "--min-ess --chains --workers --max-time --share --particles --moves --duplicates --scheduler --overwrite "
        "--quiet --resume",
        "report": "--quiet",
        "compare": "--method --out --workers --scheduler --overwrite --quiet",
        "match": "",
        "update": "--data --until --workers --max-time --scheduler --quiet --resume",
        "simulate": "--out --set --data --until --seed --overwrite",
        "check": "--data --until",
        "init": "--out",
        "demo": "--out",
    }
    classes = {"Backtest", "Comparison", "Forecast", "InputError", "Result", "Simulator"}
    assert set(epinfer.__all__) == {*arguments, *classes}
    for name, expected in arguments.items():
        assert list(inspect.signature(getattr(epinfer, name)).parameters) == expected.split()
    plots = "curve fit forecast forecast_map history kernel priors reproduction residuals risk_map traces"
    plots += " individuals stages totals effect counts infections susceptible"
    members = {
        epinfer.Result: "summary posterior individuals history run folder expected forecast converged sources routes "
        "effects reproduction spreaders concentration quantities fitted hidden warnings to_geojson "
        + " ".join(f"plot_{name}" for name in plots.split()),
        epinfer.Forecast: "table outcomes over risks settings p_over plot",
        epinfer.Backtest: "scores quantiles fits summary settings warnings converged plot",
        epinfer.Comparison: "table by_day sensitivity warnings plot",
    }
    for kind, expected in members.items():
        assert {name for name in (*vars(kind), *kind.__annotations__) if name[0] != "_"} == set(expected.split())
    for name, found in typer.main.get_command(app).commands.items():
        assert [flag for option in found.params for flag in option.opts if flag[0] == "-"] == flags[name].split()
