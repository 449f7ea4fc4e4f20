"""No run is lost: kills, time limits, full disks, damaged checkpoints and rival commands."""

import fcntl
import json
import os
import resource
import shutil
import signal
import subprocess
import sys
from collections import namedtuple
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import ABAKALIKI, EXAMPLES, ROOT, SMALL, cases, command, slow

import epinfer
from epinfer.inference import stretches
from epinfer.inference.checkpoint import UNFINISHED, Checkpoint, overlay
from epinfer.inference.team import Team
from epinfer.storage.replacement import READY, recover
from epinfer.storage.run_folder import claimed, store_report

pytestmark = pytest.mark.usefixtures("bare_reports")
MODEL = cases(population=15)
STORED = ROOT / "tests/stored"


@pytest.fixture
def stopping(monkeypatch):
    """`stopping(n)` has each later run halted, as by a time limit, within its nth round of tasks."""
    usual, limit, counts = Team.map, [None], {}

    def counted(team, task, items):
        counts[team.halt] = counts.get(team.halt, 0) + 1
        items = list(items)
        done = usual(team, task, items[:1])
        if counts[team.halt] == limit[0]:
            team.halt.set("the time limit was reached")
        return done + usual(team, task, items[1:])

    monkeypatch.setattr(Team, "map", counted)
    monkeypatch.setattr(stretches, "SLICE", 1e9)
    monkeypatch.setattr("epinfer.workflows.fit._reported", lambda reporter, *_: reporter.result)
    return lambda rounds: (limit.__setitem__(0, rounds), max(counts.values(), default=0))[1]


def stored_model(study):
    return STORED / f"format-2-{study}/inputs/model.toml"


@pytest.mark.parametrize(
    ("study", "method"),
    [
        *(("cases", method) for method in ("auto", "smc")),
        *(("final-size", method) for method in ("exact", "collapsed", "fsmcmc", "cisebc")),
        slow("counts", "auto"),
        ("households", "auto"),
        ("intervals", "gibbs"),
        slow("intervals", "mcwm"),
        *(("surveys", method) for method in ("auto", "collapsed")),
        *(("genotypes", method) for method in ("auto", "fsmcmc", "abc")),
        ("ward", "auto"),
    ],
)
def test_a_stopped_run_resumes_to_the_result_of_an_unbroken_one(study, method, stopping, tmp_path):
    options = {"method": method, "seed": 1, "min_ess": 4000 if method in ("cisebc", "abc") else 200}
    options |= {"particles": 200} if method in ("smc", "mcwm") else {}
    whole = epinfer.fit(stored_model(study), out=tmp_path / "whole", **options)
    rounds, checkpoints = stopping(None), 0
    for stop in sorted({rounds - 1, rounds - 2, 2 * rounds // 3}):
        stopping(stop)
        stopped = epinfer.fit(stored_model(study), out=(folder := tmp_path / str(stop)), **options)
        if stopped.converged:  # what was left of its last round was not needed
            continue
        checkpoints += (folder / "checkpoint.npz").exists()
        stopping(None)
        resumed = epinfer.fit(stored_model(study), out=folder, resume=True, **options)
        assert (resumed.converged, (folder / "checkpoint.npz").exists()) == (True, False)
        for name in {"summary.csv", "individuals.csv", "history.csv"} & {path.name for path in whole.folder.iterdir()}:
            assert (folder / name).read_bytes() == (whole.folder / name).read_bytes(), (stop, name)
    assert checkpoints


@pytest.mark.parametrize("method", ["auto", "smc"])
def test_a_stopped_update_resumes_too(method, stopping, tmp_path):
    options = {"particles": 200} if method == "smc" else {}
    epinfer.fit(MODEL, SMALL, until=1, method=method, out=tmp_path / "old", seed=1, min_ess=200, **options)
    whole = epinfer.update(shutil.copytree(tmp_path / "old", tmp_path / "whole"), until=4)
    for stop in (2, 3, 4):
        stopping(stop)
        folder = shutil.copytree(tmp_path / "old", tmp_path / str(stop))
        assert not epinfer.update(folder, until=4).converged
        stopping(None)
        resumed = epinfer.update(folder, until=4, resume=True)
        pd.testing.assert_frame_equal(resumed.summary, whole.summary, check_exact=True)
        pd.testing.assert_frame_equal(resumed.history, whole.history, check_exact=True)
        assert resumed.run["updates"] == 1


def killed(arguments, folder):
    """See `killer.py`."""
    line = [sys.executable, ROOT / "tests/killer.py", folder, json.dumps(arguments)]
    done = subprocess.run(line, capture_output=True, text=True, check=False)
    assert (done.returncode, "Traceback" in done.stderr) == (0, False), done.stderr
    return json.loads(done.stdout)


def assert_survives(method, command, kills, folder):
    counts = killed({"model": str(stored_model("cases")), "method": method, "command": command, "kills": kills}, folder)
    print(counts)
    assert counts["same"] == counts["runs"] > kills
    assert counts["killed"] > kills
    assert counts["from a checkpoint"] > kills / 4


@pytest.mark.parametrize(("method", "command"), [("auto", "fit"), slow("smc", "update")])
def test_a_process_that_is_killed_resumes_byte_for_byte(method, command, tmp_path):
    assert_survives(method, command, 4, tmp_path)


@pytest.mark.long
@pytest.mark.parametrize("command", ["fit", "update"])
@pytest.mark.parametrize("method", ["auto", "smc"])
def test_many_more_kills(method, command, tmp_path):
    assert_survives(method, command, 25, tmp_path)


def test_resume_refuses_another_run_and_a_damaged_checkpoint(stopping, tmp_path):
    stopping(5)
    stopped, checkpoint = epinfer.fit(ABAKALIKI, out=tmp_path), tmp_path / "checkpoint.npz"
    stopping(None)
    with pytest.raises(epinfer.InputError, match="add --overwrite or --resume"):
        epinfer.fit(ABAKALIKI, out=tmp_path)
    for other in ({"seed": stopped.run["seed"] + 1}, {"min_ess": 500}, {"until": 40}):
        with pytest.raises(epinfer.InputError, match="Give the command as it was first given"):
            epinfer.fit(ABAKALIKI, out=tmp_path, resume=True, **other)
    whole = checkpoint.read_bytes()
    flipped = bytes(byte ^ (at % 97 == 0 and 5000 < at < 6000) for at, byte in enumerate(whole))
    for damaged in (b"", whole[: len(whole) // 2], flipped):
        checkpoint.write_bytes(damaged)
        with pytest.raises(epinfer.InputError, match=r"checkpoint\.npz is damaged"):
            epinfer.fit(ABAKALIKI, out=tmp_path, resume=True)
        pd.testing.assert_frame_equal(epinfer.load(tmp_path).summary, stopped.summary)
    checkpoint.write_bytes(whole)
    assert epinfer.fit(ABAKALIKI, out=tmp_path, resume=True).run["seed"] == stopped.run["seed"]


def test_a_field_that_a_checkpoint_lacks_keeps_its_starting_value():
    template = namedtuple("State", "old added")(np.zeros(2), 7)
    restored = overlay((np.ones(2),), template)
    assert (restored.old.tolist(), restored.added) == ([1, 1], 7)


def test_two_commands_cannot_work_in_one_folder(tmp_path):
    folder = shutil.copytree(STORED / "format-2-cases", tmp_path / "run")
    with claimed(folder):
        for line in (["update", folder], ["fit", ABAKALIKI, "--out", folder, "--overwrite"], ["report", folder]):
            done = command(*line)
            assert (done.returncode, "another epinfer command is at work" in done.stderr) == (2, True)
        assert epinfer.load(folder).converged


def test_a_move_that_fails_is_an_error_and_the_next_command_finishes_it(tmp_path, monkeypatch):
    result = epinfer.load(folder := shutil.copytree(STORED / "format-2-households", tmp_path / "run"))
    with monkeypatch.context() as patch, pytest.raises(epinfer.InputError, match="The new files are safe"):
        patch.setattr(Path, "replace", lambda *_: (_ for _ in ()).throw(FileNotFoundError(2, "No such file")))
        store_report(result, "the new page", {}, None)
    assert not (folder / "report.html").exists()
    epinfer.load(folder)
    assert ((folder / "report.html").read_text(), (folder / READY).exists()) == ("the new page", False)


@pytest.mark.parametrize("then_another", [False, True])
def test_a_reader_that_waited_for_a_move_holds_the_lock_of_any_next_one(then_another, tmp_path, monkeypatch):
    (ready := tmp_path / READY).mkdir()
    usual, taken = fcntl.flock, []

    def after_the_writer(handle, how):
        taken.append(os.fstat(handle).st_ino)
        if len(taken) == 1:
            ready.rmdir()
            if then_another:
                ready.mkdir()
                (ready / "report.html").touch()
        usual(handle, how)

    monkeypatch.setattr(fcntl, "flock", after_the_writer)
    recover(tmp_path)
    assert len(set(taken)) == 1 + then_another
    assert [path.name for path in tmp_path.iterdir()] == ["report.html"] * then_another


def test_what_a_killed_checkpoint_left_is_tidied(tmp_path, monkeypatch):
    monkeypatch.setattr(Path, "replace", lambda *_: None)
    Checkpoint(tmp_path / "checkpoint.npz").save()
    assert [path.name for path in tmp_path.iterdir()] == [UNFINISHED]
    with claimed(tmp_path):
        assert not any(tmp_path.iterdir())


def test_a_pickle_in_a_checkpoint_is_never_opened(tmp_path):
    class Marker:
        def __reduce__(self):
            return Path.touch, (tmp_path / "opened",)

    Checkpoint(records={"stage": ({"array": 0}, [np.array([Marker()])])}).write(tmp_path / "checkpoint.npz")
    with pytest.raises(epinfer.InputError, match="is damaged"):
        epinfer.fit(ABAKALIKI, out=tmp_path, resume=True)
    assert not (tmp_path / "opened").exists()


@pytest.mark.parametrize("every", ["0", slow("1000")])
def test_a_disk_that_fills_leaves_the_last_good_state(every, tmp_path):
    def small_files():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (12_000, 12_000))

    folder = shutil.copytree(STORED / "format-2-cases", tmp_path / "run")
    epinfer.update(shutil.copytree(folder, tmp_path / "whole"), until="2024-03-24")
    line, before = ["update", folder, "--until", "2024-03-24"], epinfer.load(folder)
    done = command(*line, preexec_fn=small_files, env=os.environ | {"EPINFER_CHECKPOINT_SECONDS": every})
    assert (done.returncode, "Free some space" in done.stderr, "Traceback" in done.stderr) == (2, True, False)
    pd.testing.assert_frame_equal(epinfer.load(folder).summary, before.summary)
    assert command(*line, "--resume").returncode == 0
    assert (folder / "summary.csv").read_bytes() == (tmp_path / "whole/summary.csv").read_bytes()


AS_A_USER = """
import ctypes, os, sys
if os.geteuid() == 0:  # give up the power to write where permissions forbid it, for the programs started from here
    assert all(ctypes.CDLL(None).prctl(24, power, 0, 0, 0) == 0 for power in (1, 2))
os.execv(sys.executable, [sys.executable, "-m", "epinfer", *sys.argv[1:]])
"""


def as_a_user(*arguments, **environment):
    line = [sys.executable, "-c", AS_A_USER, *map(str, arguments)]
    return subprocess.run(line, capture_output=True, text=True, check=False, env=os.environ | environment)


def test_a_read_only_folder_is_refused_and_a_read_only_install_runs(tmp_path):
    frozen = tmp_path / "frozen"
    folder = shutil.copytree(STORED / "format-2-cases", frozen / "run")
    shutil.copytree(EXAMPLES.parent, frozen / "epinfer", ignore=shutil.ignore_patterns("__pycache__"))
    subprocess.run(["chmod", "-R", "a-w", frozen], check=True)
    try:
        for line in (
            ["update", folder],
            ["forecast", folder, "--days", 2],
            ["fit", ABAKALIKI, "--out", frozen / "new"],
        ):
            done = as_a_user(*line)
            assert (done.returncode, "cannot write in" in done.stderr) == (2, True), done.stderr
        homeless = dict.fromkeys(
            ("PYTHONPATH", "HOME", "XDG_CACHE_HOME", "XDG_CONFIG_HOME", "EPINFER_CACHE"), str(frozen)
        )
        done = as_a_user("fit", stored_model("final-size"), "--out", tmp_path / "run", **homeless)
        assert done.returncode == 0, done.stderr
        assert (tmp_path / "run/report.html").exists()
        assert sorted(path.name for path in frozen.iterdir()) == ["epinfer", "run"]
    finally:
        subprocess.run(["chmod", "-R", "u+w", frozen], check=True)
