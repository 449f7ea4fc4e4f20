"""The cache of compiled samplers: what names a file, and what happens when one is damaged or cannot be written."""

import os
import shutil
import subprocess
import sys
from typing import NamedTuple

import numba
import numpy as np
import pytest
from support import EXAMPLES, command

import epinfer
from epinfer._jit import jit
from epinfer._jit.intrinsics import Reference


class Heard:
    def __init__(self):
        self.said = []

    def say(self, message):
        self.said.append(message)

    def show(self, stage, done):
        pass


def doubled(number):
    return 2 * number


def load_afresh():
    """As a new process would. Returns what the user is told."""
    function, monitor = jit.entry(doubled), Heard()
    jit.announced(monitor, "the doubler", function, 1.5)
    assert function(1.5) == 3
    return " ".join(monitor.said)


@pytest.mark.parametrize(
    "damage", [lambda _: b"", lambda code: code[:-100], lambda code: code[:99] + b"?" + code[100:]]
)
def test_a_damaged_file_is_compiled_again_and_replaced(damage, tmp_path, monkeypatch):
    monkeypatch.setenv("EPINFER_CACHE", str(tmp_path))
    assert "Compiling the doubler" in load_afresh()
    assert load_afresh() == ""
    (path,) = tmp_path.iterdir()
    path.write_bytes(damage(path.read_bytes()))
    assert "Compiling the doubler" in load_afresh()
    assert load_afresh() == ""


def test_a_failed_write_is_said_and_leaves_nothing_behind(tmp_path, monkeypatch):
    def fill_the_disk(path, content):
        path.touch()
        raise OSError(28, "No space left on device")

    monkeypatch.setenv("EPINFER_CACHE", str(tmp_path))
    monkeypatch.setattr("pathlib.Path.write_bytes", fill_the_disk)
    assert "could not be kept ([Errno 28] No space left on device)" in load_afresh()
    assert not list(tmp_path.iterdir())


def test_a_folder_that_cannot_be_made_is_said(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("EPINFER_CACHE", str(tmp_path / "file" / "cache"))
    assert "Set EPINFER_CACHE" in load_afresh()


KEYS = """
import importlib
from epinfer._jit.cache import source_key
for module in ("epinfer.engine.shorthand.sweep", "epinfer.studies.ward.sweep"):
    importlib.import_module(module)
    print(source_key(module))
"""


def test_the_key_follows_constants_from_modules_with_no_compiled_code(tmp_path):
    package = shutil.copytree(EXAMPLES.parent, tmp_path / "epinfer")

    def keys():
        environment = os.environ | {"PYTHONPATH": str(tmp_path)}
        return subprocess.check_output([sys.executable, "-c", KEYS], env=environment, text=True).split()

    def append(name, line):
        (package / name).write_text((package / name).read_text() + line + "\n")

    usual = keys()
    append("model/locality.py", "# a comment changes no code")
    append("studies/ward/records.py", "ADMISSION, DISCHARGE = DISCHARGE, ADMISSION")
    assert [old == new for old, new in zip(usual, keys(), strict=True)] == [True, False]
    append("model/locality.py", "BLOCK *= 2")
    assert keys()[0] != usual[0]


def test_references_to_different_states_of_one_class_have_different_symbols():
    class Holder(NamedTuple):
        model: object

    one, other = (Reference(numba.typeof(Holder(model))) for model in (np.zeros(1), np.zeros((1, 1))))
    assert one.mangling_args != other.mangling_args


@pytest.mark.long
def test_samplers_that_were_cached_by_different_processes_run_in_one(tmp_path):
    """Each process numbers its symbols from 1, so these four commands give two samplers the same numbers."""
    environment = os.environ | {"EPINFER_CACHE": str(tmp_path / "cache")}
    models = [epinfer.init(study, tmp_path / study) for study in ("final-size", "genotypes")]
    for model in models:
        for method in ("isebc", "fsmcmc"):
            flags = "--method", method, "--max-time", 1, "--seed", 1
            done = command("fit", model, "--out", model.parent / method, *flags, env=environment)
            assert done.returncode in (0, 3), done.stderr
    script = f"""
import epinfer
for model in {list(map(str, models))}:
    epinfer.fit(model, method="fsmcmc", max_time=1, seed=1)
"""
    done = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True, text=True, check=False)
    assert (done.returncode, done.stderr) == (0, "")
