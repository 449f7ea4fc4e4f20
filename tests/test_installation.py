"""The package works from a wheel and with the lowest versions that it claims, and start.py copes with any system."""

import importlib.util
import os
import subprocess
import sys
import tomllib
import venv
import zipfile
from importlib.metadata import version

import pytest
from packaging.requirements import Requirement
from packaging.version import Version
from support import ROOT

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
NEEDED = [
    Requirement(text)
    for text in (*PROJECT["project"]["dependencies"], *PROJECT["project"]["optional-dependencies"]["cluster"])
]
LINTERS = {"import-linter", "mypy", "pandas-stubs", "ruff"}
# Between them, these use every dependency and compile every study.
USERS = "abc cluster commands dates exports formulas model_fixes reading report tables"


def test_a_wheel_holds_all_that_the_commands_need(tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "--target", "wheel", "--directory", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
    zipfile.ZipFile(next(tmp_path.glob("epinfer-*.whl"))).extractall(tmp_path / "site")
    script = """
import epinfer
print(epinfer.__file__)
print(epinfer.check(epinfer.init("cases")))
print(epinfer.check(epinfer.api.EXAMPLES / "abakaliki" / "model.toml"))
"""
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.stdout.startswith(str(tmp_path / "site")), done.stderr
    assert done.stdout.count("Ready to fit") == 2


def lowest(requirement):
    (bound,) = (one.version for one in requirement.specifier if one.operator == ">=")
    return f"{requirement.name}[{','.join(requirement.extras)}]=={bound}".replace("[]", "")


@pytest.mark.long
@pytest.mark.skipif(sys.version_info >= (3, 13), reason="the lowest versions were not built for this Python")
def test_the_lowest_versions_that_are_claimed_work(tmp_path):
    """It needs the package index."""
    venv.create(tmp_path / "venv", with_pip=True)
    python = tmp_path / "venv" / ("Scripts" if os.name == "nt" else "bin") / "python"
    tools = [text for text in PROJECT["dependency-groups"]["dev"] if Requirement(text).name not in LINTERS]
    install = ["pip", "install", "--quiet", "--only-binary", ":all:", *map(lowest, NEEDED), *tools, ROOT]
    tests = [
        "pytest",
        "--quiet",
        "--tb=short",
        "--basetemp",
        tmp_path / "tests",
        *(f"tests/test_{name}.py" for name in USERS.split()),
    ]
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("PYTHONPATH", "PYTEST"))}
    environment["EPINFER_CACHE"] = str(tmp_path / "cache")
    for line in (install, tests):
        done = subprocess.run([python, "-m", *line], cwd=ROOT, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout[-8000:] + done.stderr[-4000:]


@pytest.mark.parametrize("name", ["numba", "llvmlite"])
def test_no_untested_release_of_the_compiler_is_allowed(name):
    """epinfer uses their insides, which any minor release may change."""
    lines = (ROOT / "requirements.lock").read_text().splitlines()
    (locked,) = (Version(line.partition("==")[2]) for line in lines if line.startswith(f"{name}=="))
    (allowed,) = (one.specifier for one in NEEDED if one.name == name)
    assert locked in allowed
    assert version(name) in allowed
    assert f"{locked.major}.{locked.minor + 1}" not in allowed


@pytest.fixture
def start(tmp_path, monkeypatch):
    """start.py, with an empty folder in place of a real environment."""
    spec = importlib.util.spec_from_file_location("start", ROOT / "start.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    module.ENVIRONMENT, module.TOOLS = tmp_path / ".venv", tmp_path / ".venv/bin"
    monkeypatch.setattr(venv, "create", lambda folder, **_: folder.mkdir(exist_ok=True))
    return module


def test_start_falls_back_once_where_the_lock_does_not_install(start):
    asked = []
    start.installs = lambda *arguments: asked.append(arguments) or "--requirement" not in arguments
    for _ in range(2):
        start.install(testing=True)
    assert len(asked) == 2
    assert {".[cluster]", *PROJECT["dependency-groups"]["dev"]} < set(asked[1])


@pytest.mark.parametrize(("newest", "words"), [((3, 10), r"Run `python3\.10 start\.py`"), ((9, 0), "conda-forge")])
def test_start_explains_where_nothing_installs_and_leaves_nothing_in_the_way(start, newest, words):
    start.installs, start.NEWEST_PYTHON = lambda *_: False, newest
    with pytest.raises(SystemExit, match=f"could not be installed for Python .*{words}"):
        start.install(testing=False)
    assert not start.ENVIRONMENT.exists()
