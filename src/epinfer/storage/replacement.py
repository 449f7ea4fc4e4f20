"""Replacing the files of a run folder so that, whenever the process dies, the folder opens as the old run or the new.

The new files are written aside. Renaming that folder to READY is the moment at which they become the run. They are then
moved into place, and if that is cut short, the next command to open the folder finishes it.
"""

import os
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

from epinfer.inference.checkpoint import CHECKPOINT, UNFINISHED
from epinfer.storage.locks import locked

PAGE = "report.html"
TABLES = ("individuals", "history", "expected", "effects")  # those that a run may lack
OF_THE_FIT = ("inputs", "summary.csv", "posterior.nc", *(f"{name}.csv" for name in TABLES), "particles.nc")
FINDINGS = ("sources", "routes", "reproduction", "spreaders", "concentration", "quantities", "fitted", "hidden")
OF_THE_REPORT = (PAGE, *(f"{name}.csv" for name in FINDINGS), "risk.geojson")
OF_THE_FORECAST = ("forecast.csv", "forecast-outcomes.csv", "forecast-over.csv", "forecast-risks.csv")
CONTENTS = (*OF_THE_FIT, *OF_THE_REPORT, *OF_THE_FORECAST, CHECKPOINT, "run.json")
WRITING, READY, ABSENT = ".writing-", ".ready", ".absent"


@contextmanager
def replacing(folder: Path, names: Sequence[str] = CONTENTS) -> Iterator[Path]:
    """Gives an empty folder in which to write. If nothing is raised, its files take the place of these `names`."""
    aside = Path(tempfile.mkdtemp(prefix=WRITING, dir=folder))
    try:
        yield aside
        for name in names:
            if not (aside / name).exists():
                (aside / (name + ABSENT)).touch()
        for path in filter(Path.is_file, aside.rglob("*")):
            with path.open("r+b") as file:
                os.fsync(file.fileno())
        aside.chmod(folder.stat().st_mode)  # a temporary folder is private, but anyone may have to finish the move
        aside.rename(folder / READY)
    finally:
        shutil.rmtree(aside, ignore_errors=True)
    recover(folder)


def recover(folder: Path) -> None:
    """Move any ready files into place. Each step can safely be repeated, and readers take turns with the writer."""
    ready = folder / READY
    while ready.is_dir():
        with ExitStack() as stack:
            try:
                stack.enter_context(locked(ready, wait=True))
            except FileNotFoundError:  # another command has finished that move
                continue
            if ready.is_dir():
                _move_in(ready, folder)


def _move_in(ready: Path, folder: Path) -> None:
    for name in CONTENTS:
        if (ready / (name + ABSENT)).exists():
            (folder / name).unlink(missing_ok=True)
        elif (ready / name).exists():
            if (ready / name).is_dir() and (folder / name).exists():
                (folder / name).rename(ready / f"old-{name}")
            (ready / name).replace(folder / name)
    shutil.rmtree(ready)


def tidy(folder: Path) -> None:
    """Remove what a killed command was still writing. Only the holder of the folder's lock may."""
    for path in folder.glob(f"{WRITING}*"):
        shutil.rmtree(path, ignore_errors=True)
    (folder / UNFINISHED).unlink(missing_ok=True)
