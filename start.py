"""Set up epinfer in .venv from the lock file, then use it. It needs only Python.

python3 start.py demo      or any other epinfer command
python3 start.py test      the tests; further arguments go to pytest
python3 start.py lint      ruff, mypy and the import rules
"""

import hashlib
import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
ENVIRONMENT = ROOT / ".venv"
TOOLS = ENVIRONMENT / ("Scripts" if os.name == "nt" else "bin")
LINTERS = (["ruff", "check", "."], ["ruff", "format", "--check", "."], ["mypy"], ["lint-imports"])


def run(tool: str, *arguments: str, folder: Path | None = ROOT) -> None:
    process = subprocess.Popen([TOOLS / tool, *arguments], cwd=folder)
    while process.returncode is None:
        try:
            process.wait()
        except KeyboardInterrupt:  # the tool gets Ctrl-C too, and may have draws to store
            continue
    if process.returncode:
        sys.exit(process.returncode)


def install(lock: str) -> None:
    """Install what a lock file lists, and the package itself, unless that has been done since they last changed."""
    wanted = hashlib.sha256(bytes(ROOT) + (ROOT / lock).read_bytes() + (ROOT / "pyproject.toml").read_bytes())
    stamp = ENVIRONMENT / f"{lock}.installed"
    if stamp.exists() and stamp.read_text() == wanted.hexdigest():
        return
    print(f"Installing epinfer in {ENVIRONMENT}", file=sys.stderr, flush=True)
    if not list(TOOLS.glob("pip*")):
        venv.create(ENVIRONMENT, with_pip=True, symlinks=os.name != "nt")
    run("python", "-m", "pip", "install", "--quiet", "--requirement", lock)
    run("python", "-m", "pip", "install", "--quiet", "--no-deps", "--editable", ".")
    stamp.write_text(wanted.hexdigest())


def main(task: str = "--help", *arguments: str) -> None:
    if sys.version_info < (3, 11):  # noqa: UP036 (this file is the first that an older Python meets)
        sys.exit("epinfer needs Python 3.11 or later.")
    install("requirements-dev.lock" if task in ("test", "lint") else "requirements.lock")
    if task == "test":
        run("pytest", "--numprocesses", "2", *arguments)
    elif task == "lint":
        for linter in LINTERS:
            run(*linter)
    else:
        run("epinfer", task, *arguments, folder=None)


if __name__ == "__main__":
    main(*sys.argv[1:])
