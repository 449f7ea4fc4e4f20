"""Set up epinfer in .venv from the lock file, then use it. It needs only Python.

python3 start.py demo      or any other epinfer command
python3 start.py test      the tests; further arguments go to pytest
python3 start.py lint      ruff, mypy and the import rules
"""

from __future__ import annotations  # so that an older Python reaches the message in `main`

import hashlib
import os
import platform
import shutil
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
ENVIRONMENT = ROOT / ".venv"
TOOLS = ENVIRONMENT / ("Scripts" if os.name == "nt" else "bin")
LINTERS = (["ruff", "check", "."], ["ruff", "format", "--check", "."], ["mypy"], ["lint-imports"])
LOCKS = {False: "requirements.lock", True: "requirements-dev.lock"}  # by whether the test tools are wanted
NEWEST_PYTHON = (3, 14)  # for which the lock has built packages


def run(tool: str, *arguments: str, folder: Path | None = ROOT) -> None:
    process = subprocess.Popen([TOOLS / tool, *arguments], cwd=folder)
    while process.returncode is None:
        try:
            process.wait()
        except KeyboardInterrupt:  # the tool gets Ctrl-C too, and may have draws to store
            continue
    if process.returncode:
        sys.exit(process.returncode)


def installs(*arguments: str) -> bool:
    """Only built packages are taken: building numba or SciPy needs compilers, and fails after many minutes."""
    command = [str(TOOLS / "python"), "-m", "pip", "install", "--quiet", "--only-binary", ":all:", *arguments]
    return subprocess.run(command, cwd=ROOT, check=False).returncode == 0


def unlocked(testing: bool) -> list[str]:
    """What to ask pip for, so that it chooses among all the versions that pyproject.toml allows."""
    import tomllib

    if not testing:
        return ["--editable", "."]
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
    return ["--editable", ".[cluster]", *project["dependency-groups"]["dev"]]


def explanation() -> str:
    system = f"Python {platform.python_version()} on {platform.system()} {platform.machine()}"
    newest = ".".join(map(str, NEWEST_PYTHON))
    if sys.version_info[:2] > NEWEST_PYTHON:
        fix = f"Its packages are built for a new Python only some months later. Run `python{newest} start.py`."
    else:
        fix = (
            "If it could not reach the package index, mend that and try again. If it found no version of a package, "
            "none is built for this system: try Python 3.12, or take numba from conda-forge and run `pip install .`."
        )
    return f"epinfer could not be installed for {system}. pip's messages are above. {fix}"


def install(testing: bool) -> None:
    """Install what a lock file lists, and the package itself, unless that has been done since they last changed."""
    lock = LOCKS[testing]
    wanted = hashlib.sha256(bytes(ROOT) + (ROOT / lock).read_bytes() + (ROOT / "pyproject.toml").read_bytes())
    stamp = ENVIRONMENT / f"{lock}.installed"
    if stamp.exists() and stamp.read_text() == wanted.hexdigest():
        return
    print(f"Installing epinfer in {ENVIRONMENT}", file=sys.stderr, flush=True)
    is_new = not ENVIRONMENT.exists()
    if not list(TOOLS.glob("pip*")):
        venv.create(ENVIRONMENT, with_pip=True, symlinks=os.name != "nt")
    if not (installs("--requirement", lock) and installs("--no-deps", "--editable", ".")):
        print(f"The versions in {lock} do not install here. Trying others that epinfer allows.", file=sys.stderr)
        if not installs(*unlocked(testing)):
            if is_new:  # it is tied to this Python, and would be in the way of another
                shutil.rmtree(ENVIRONMENT)
            sys.exit(explanation() + ("" if is_new else f" First delete {ENVIRONMENT}."))
    stamp.write_text(wanted.hexdigest())


def main(task: str = "--help", *arguments: str) -> None:
    if sys.version_info < (3, 11):  # noqa: UP036 (this file is the first that an older Python meets)
        sys.exit("epinfer needs Python 3.11 or later.")
    install(testing=task in ("test", "lint"))
    if task == "test":
        run("pytest", "--numprocesses", "2", *arguments)
    elif task == "lint":
        for linter in LINTERS:
            run(*linter)
    else:
        run("epinfer", task, *arguments, folder=None)


if __name__ == "__main__":
    main(*sys.argv[1:])
