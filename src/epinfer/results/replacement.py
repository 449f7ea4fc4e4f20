"""Replacing the files of a run folder so that, whenever the process dies, the folder opens as the old run or the new.

The new files are written aside. Renaming that folder to READY is the moment at which they become the run. They are then
moved into place, and if that is cut short, the next command to open the folder finishes it.
"""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

CONTENTS = (
    "inputs",
    "summary.csv",
    "posterior.nc",
    "individuals.csv",
    "history.csv",
    "expected.csv",
    "particles.nc",
    "run.json",
)
READY, ABSENT = ".ready", ".absent"


@contextmanager
def replacing(folder: Path) -> Iterator[Path]:
    """Gives an empty folder in which to write. If nothing is raised, its files take the place of the run's."""
    folder.mkdir(parents=True, exist_ok=True)
    aside = Path(tempfile.mkdtemp(prefix=".writing-", dir=folder))
    try:
        yield aside
        for name in CONTENTS:
            if not (aside / name).exists():
                (aside / (name + ABSENT)).touch()
        for path in filter(Path.is_file, aside.rglob("*")):
            with path.open("r+b") as file:
                os.fsync(file.fileno())
        aside.rename(folder / READY)
    finally:
        shutil.rmtree(aside, ignore_errors=True)
    recover(folder)


def recover(folder: Path) -> None:
    """Move any ready files into place. Each step can safely be repeated."""
    if not (ready := folder / READY).is_dir():
        return
    for name in CONTENTS:
        if (ready / (name + ABSENT)).exists():
            (folder / name).unlink(missing_ok=True)
        elif (ready / name).exists():
            if (ready / name).is_dir() and (folder / name).exists():
                (folder / name).rename(ready / f"old-{name}")
            (ready / name).replace(folder / name)
    shutil.rmtree(ready)
