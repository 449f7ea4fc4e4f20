"""The functions behind the commands. Each imports what it needs when it is called, so that starting up is quick."""

from __future__ import annotations

import itertools
import numbers
import os
import secrets
import sys
import time
from collections.abc import Mapping
from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING

from epinfer.errors import InputError, located
from epinfer.results.display import outline
from epinfer.results.result import Result
from epinfer.studies import find_study
from epinfer.version import __version__

if TYPE_CHECKING:
    import datetime as dt

    import pandas as pd

    from epinfer.spec.model_file import ModelFile, ModelSource
    from epinfer.studies.study import Study
    from epinfer.tables.reader import DataSource

Place = str | os.PathLike[str]
EXAMPLES = resources.files("epinfer") / "examples"


def fit(
    model: ModelSource,
    data: DataSource = None,
    *,
    out: Place | None = None,
    until: float | str | dt.date | None = None,
    method: str = "auto",
    seed: int | None = None,
    min_ess: int = 400,
    chains: int = 4,
    workers: int | None = None,
    max_time: float | None = None,
    share: float | None = None,
    overwrite: bool = False,
    quiet: bool = False,
) -> Result:
    """Fit a model. A run that is interrupted or out of time still returns, with `converged` False.

    Args:
        model: the path of a model file, or a mapping laid out like one.
        data: a DataFrame or path to use in place of the model's `file`; or a mapping of keys of [data] to such.
        out: the folder in which to store the run. Without it, nothing is written.
        until: hide all that happened after this time, a number or a date.
        method: `auto`, or one of the study's named methods.
        seed: the same seed gives the same result, whatever `workers` is. By default one is drawn and reported.
        min_ess: the effective sample size that every reported quantity must reach.
        chains: how many Markov chains to run.
        workers: how many threads to use. By default, one for each core.
        max_time: stop after this many seconds of warm-up and sampling.
        share: the share of infection times that each scan updates. By default, all.
        overwrite: replace a run that is already in `out`.
        quiet: show no progress.
    """
    began = time.perf_counter()
    seed = _seed(seed)
    for flag, count in (("--min-ess", min_ess), ("--chains", chains), ("--workers", 1 if workers is None else workers)):
        _require(isinstance(count, numbers.Integral) and count >= 1, flag, count, "a whole number, 1 or more")
    _require(
        max_time is None or (isinstance(max_time, numbers.Real) and max_time > 0), "--max-time", max_time, "above 0"
    )
    _require(
        share is None or (isinstance(share, numbers.Real) and 0 < share <= 1), "--share", share, "above 0 and at most 1"
    )
    file, study = _open(model, data, until)

    from epinfer.inference.progress import monitoring
    from epinfer.inference.runner import Settings
    from epinfer.results import storage

    folder = None if out is None else Path(out)
    if folder:
        storage.check_free(folder, overwrite)
    with monitoring(quiet) as monitor:
        estimate = study.fit(method, share, Settings(seed, int(chains), int(min_ess), workers, max_time), monitor)
    estimate.notes += [note for table in study.tables.values() for note in table.notes]
    facts = {"version": __version__, "study": file.study, "headline": study.headline(), "method": method, "seed": seed}
    facts |= {"min_ess": int(min_ess), "share": share and float(share), "until": None if until is None else str(until)}
    result = storage.assemble(estimate, facts | {"seconds": round(time.perf_counter() - began, 3)}, folder)
    if folder:
        storage.store(result, folder, file, study.tables, overwrite)
    return result


def load(folder: Place) -> Result:
    """Open a run that `fit` stored."""
    from epinfer.results.storage import read_result

    return read_result(Path(folder))


def simulate(
    model: ModelSource,
    data: DataSource = None,
    *,
    values: Mapping[str, float] | None = None,
    out: Place | None = None,
    until: float | str | dt.date | None = None,
    seed: int | None = None,
    overwrite: bool = False,
    quiet: bool = False,
) -> pd.DataFrame:
    """Simulate the model in the population of its data, and return a table that `fit` takes as `data`.

    `values` gives each parameter. With `out`, the table is also written there as CSV. The rest are as in `fit`.
    """
    import numpy as np
    import pandas as pd

    seed = _seed(seed)
    _, study = _open(model, data, until, simulating=True)
    simulation = study.simulate(study.parameters.chosen(values or {}), np.random.default_rng(seed))
    table = pd.DataFrame(simulation.columns)
    if out is not None:
        _write_new({Path(out): table.to_csv(index=False, lineterminator="\n").encode()}, overwrite)
    if not quiet:
        print(f"Seed {seed}:", *simulation.notes, file=sys.stderr)
    return table


def check(model: ModelSource, data: DataSource = None, *, until: float | str | dt.date | None = None) -> str:
    """Say how the model and data were understood, and fit nothing. The arguments are as in `fit`."""
    file, study = _open(model, data, until)
    sections = study.describe() | {"Priors": list(file.priors.items()), "Derived": list(file.derived.items())}
    notes = [("note", note) for table in study.tables.values() for note in table.notes]
    return outline(study.headline(), sections | {"Ready to fit": [("methods", ", ".join(study.methods)), *notes]})


def init(study: str, out: Place = ".") -> Path:
    """Write a commented model file and sample data in the folder `out`, and return the model file's path."""
    find_study(study)
    _write_new({Path(out) / item.name: item.read_bytes() for item in (EXAMPLES / study).iterdir()}, overwrite=None)
    return Path(out) / "model.toml"


def demo(out: Place | None = None, *, quiet: bool = False) -> Result:
    """Fit the smallpox outbreak of Abakaliki, 1967. The run is stored in `out`, or in a new folder `epinfer-demo`."""
    folders = (f"epinfer-demo-{number}".removesuffix("-1") for number in itertools.count(1))
    with resources.as_file(EXAMPLES / "abakaliki" / "model.toml") as model:
        return fit(
            model,
            out=out or next(name for name in folders if not Path(name).exists()),
            seed=1,
            min_ess=2000,
            quiet=quiet,
        )


def _open(model: ModelSource, data: DataSource, until: object, simulating: bool = False) -> tuple[ModelFile, Study]:
    from epinfer.spec.model_file import read_model_file
    from epinfer.studies.study import Request

    file = read_model_file(model)
    with located(f"{file.name}, study"):
        study = find_study(file.study)
    return file, study(Request(file, data, until, simulating))


def _require(holds: bool, flag: str, value: object, wanted: str) -> None:
    if not holds:
        raise InputError(f"{flag} is {value!r}. It must be {wanted}.")


def _seed(seed: int | None) -> int:
    _require(
        seed is None or (isinstance(seed, numbers.Integral) and seed >= 0), "--seed", seed, "a whole number, 0 or more"
    )
    return secrets.randbelow(2**31) if seed is None else int(seed)


def _write_new(files: Mapping[Path, bytes], overwrite: bool | None) -> None:
    """`overwrite` is None for a command that has no such flag."""
    for path in files:
        if path.exists() and not overwrite:
            raise InputError(
                f"{path} already exists. Choose another --out{', or add --overwrite' * (overwrite is False)}."
            )
    for path, content in files.items():
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(content)
        except OSError as error:
            raise InputError(f"cannot write {path}: {error.strerror}. Choose another --out.") from None
