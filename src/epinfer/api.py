"""The functions behind the commands. Each imports what it needs when it is called, so that starting up is quick."""

from __future__ import annotations

import itertools
import os
import secrets
import sys
import time
from collections.abc import Iterable, Mapping, Sequence
from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING

from epinfer.errors import InputError, suggestion
from epinfer.inference.progress import monitoring
from epinfer.reports.backtest import Backtest
from epinfer.reports.comparison import Comparison
from epinfer.reports.display import day_line, printable
from epinfer.reports.forecast import Forecast
from epinfer.reports.result import Result
from epinfer.studies import STUDIES, open_study
from epinfer.studies.custom.simulator import Simulator

if TYPE_CHECKING:
    import datetime as dt

    import pandas as pd

    from epinfer.spec.model_file import ModelSource
    from epinfer.tables.reader import DataSource

Place = str | os.PathLike[str]
EXAMPLES = resources.files("epinfer") / "examples"
STAGED_EXAMPLES = ("household-swabs", "onsets", "carriage", "movements")


def fit(
    model: ModelSource | Simulator,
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
    particles: int | None = None,
    moves: int | None = None,
    duplicates: int | None = None,
    tolerance: float | None = None,
    scheduler: str | None = None,
    evidence: bool = False,
    evidence_method: str | None = None,
    overwrite: bool = False,
    quiet: bool = False,
    resume: bool = False,
) -> Result:
    """Fit a model. A run that is interrupted or out of time still returns, with `converged` False.

    Args:
        model: the path of a model file, a mapping laid out like one, or a `Simulator`.
        data: a DataFrame (pandas, polars or Arrow) or path to use in place of the model's `file`; or a mapping of
            keys of [data] to such.
        out: the folder in which to store the run. Without it, nothing is written.
        until: hide all that happened after this time, a number or a date.
        method: `auto`, or one of the study's named methods.
        seed: the same seed gives the same result, whatever `workers` is. By default one is drawn and reported.
        min_ess: the effective sample size that every reported quantity must reach.
        chains: how many Markov chains to run.
        workers: how many threads to use. By default, one for each core.
        max_time: stop after this many seconds of warm-up and sampling.
        share: the share of infection times that each scan updates. By default, all.
        particles: how many the SMC methods use. By default, 1,000.
        moves: for the approximate SMC methods, the sweeps of each particle each day. By default, 8.
        duplicates: for the approximate SMC methods, how many copies of each particle to adjust. By default, 1.
        tolerance: for `abc`, how near the summaries must come, in units of their spread under the priors. By default,
            as near as is practical.
        scheduler: the address of a Dask scheduler, whose workers then take the place of threads.
        evidence: also estimate the log marginal likelihood, for `compare`.
        evidence_method: `auto`, or `power-posterior` where the likelihood is exact. It implies `evidence`.
        overwrite: replace a run that is already in `out`.
        quiet: show no progress.
        resume: go on with the run in `out`, if it was killed or stopped, to the result of an unbroken one.
    """
    from epinfer.inference.settings import Settings
    from epinfer.workflows.fit import Job

    if resume and out is None:
        raise InputError("`resume` needs `out`, the folder of the run to go on with.")
    began = time.perf_counter()
    settings = Settings(
        _seed(seed),
        method,
        chains,
        min_ess,
        share,
        particles,
        moves,
        duplicates,
        workers,
        max_time,
        scheduler,
        evidence_method or ("auto" if evidence else None),
        tolerance,
    )
    file, study = open_study(model, data, until)
    job = Job(file, study, settings, None if out is None else Path(out), until, began)
    with monitoring(quiet) as monitor:
        return job.fit(seed is not None, overwrite, resume, monitor)


def update(
    folder: Place,
    data: DataSource = None,
    *,
    until: float | str | dt.date | None = None,
    workers: int | None = None,
    max_time: float | None = None,
    scheduler: str | None = None,
    quiet: bool = False,
    resume: bool = False,
) -> Result:
    """Continue a stored run with new data, keeping its model, its settings and its history.

    Without `data`, the files that the run was made from are read again. Without `until`, it goes up to the last event
    in them. The other arguments are as in `fit`.
    """
    from epinfer.workflows.fit import continue_run

    of_the_machine = {"workers": workers, "max_time": max_time, "scheduler": scheduler}
    with monitoring(quiet) as monitor:
        return continue_run(Path(folder), data, until, of_the_machine, resume, monitor)


def load(folder: Place) -> Result:
    """Open a run that `fit` stored."""
    from epinfer.storage.run_folder import read_result
    from epinfer.workflows.report import Reporter

    return Reporter(read_result(Path(folder))).attached()


def forecast(
    folder: Place,
    days: int,
    scenarios: ModelSource | Sequence[ModelSource] = (),
    *,
    simulations: int = 1000,
    removal_delay: float | str | None = None,
    seed: int | None = None,
    workers: int | None = None,
    quiet: bool = False,
) -> Forecast:
    """Forecast a stored run of `cases`, `surveys` or `counts`, store the forecast with it, and rebuild its report.

    Args:
        folder: that of the run.
        days: how far ahead, in the data's unit of time.
        scenarios: measures of control to compare with taking none. Each is a path, or a mapping laid out like a file.
        simulations: how many futures to simulate.
        removal_delay: a number or a distribution, for future delays from notification to removal.
        seed: by default, the run's own.
        workers: how many threads to use. The result does not depend on it.
        quiet: show no progress.
    """
    from epinfer.storage.run_folder import claimed, read_result
    from epinfer.workflows.forecast import make_forecast
    from epinfer.workflows.report import Reporter

    sources = [scenarios] if isinstance(scenarios, str | os.PathLike | Mapping) else list(scenarios)
    with claimed(Path(folder)), monitoring(quiet) as monitor:
        reporter = Reporter(read_result(Path(folder)), monitor)
        made = make_forecast(reporter, days, sources, simulations, removal_delay, seed, workers)
        for warning in reporter.report(made).run["checks"]["warnings"]:
            if warning not in made.settings["warnings"]:  # those are printed with the forecast
                monitor.say(printable(f"Warning: {warning}"))
    return made


def backtest(
    model: ModelSource,
    data: DataSource = None,
    *,
    start: float | str | dt.date,
    every: int,
    days: int,
    out: Place | None = None,
    until: float | str | dt.date | None = None,
    simulations: int = 1000,
    removal_delay: float | str | None = None,
    method: str = "auto",
    seed: int | None = None,
    min_ess: int = 400,
    chains: int = 4,
    workers: int | None = None,
    max_time: float | None = None,
    share: float | None = None,
    particles: int | None = None,
    moves: int | None = None,
    duplicates: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
    quiet: bool = False,
    resume: bool = False,
) -> Backtest:
    """Replay an outbreak: forecast from each of some dates with only what was known by then, and score the forecasts.

    One that is interrupted after its first forecast still returns, with `converged` False.

    Args:
        model: the path of a model file, or a mapping laid out like one.
        data: as in `fit`.
        start: the time of the first forecast, a number or a date.
        every: the time from each forecast to the next. They go on while the data cover a period to score.
        days: how far ahead each looks. Counts are scored by the week.
        out: the folder in which to write the tables and the page, after each date. Without it, nothing is written.
        until: take the data as ending at this time.
        simulations: how many futures each forecast simulates.
        removal_delay: as in `forecast`.
        resume: go on with the backtest in `out`: do the dates that are missing, or whose fits did not converge.
        max_time: the seconds that each fit may take. The other arguments are as in `fit`.

    Example:
        >>> made = epinfer.backtest("model.toml", start="2024-03-10", every=7, days=14)
        >>> made.summary.loc[("detected", "all"), "ratio"]  # below 1, it beats "same as last week"
    """
    from epinfer.inference.settings import Settings
    from epinfer.reports.backtest_files import FILES, files_of
    from epinfer.spec.model_file import read_model_file
    from epinfer.workflows.backtest import CHECKPOINT, Plan, Replay

    def store(made: Backtest) -> None:
        if out is not None:
            files = {CHECKPOINT: replay.checkpoint()} | files_of(made)
            _write_new({Path(out) / name: content for name, content in files.items()}, overwrite=True)

    if resume and out is None:
        raise InputError("--resume needs --out, the folder of the backtest to go on with.")
    if isinstance(model, Simulator):
        raise InputError("a Simulator has no counts through time to forecast. A backtest needs a model file.")
    settings = Settings(
        _seed(seed), method, chains, min_ess, share, particles, moves, duplicates, workers, max_time, scheduler
    )
    replay = Replay(read_model_file(model), data, until, Plan(start, every, days, simulations, removal_delay), settings)
    if out is not None:
        if resume and os.path.lexists(Path(out) / CHECKPOINT):
            replay.resume(Path(out) / CHECKPOINT, seed is not None)
        else:
            _refuse_existing([Path(out) / name for name in (*FILES, CHECKPOINT)], overwrite)
        _refuse_unwritable(Path(out))
    with monitoring(quiet) as monitor:
        return replay.run(store, monitor)


def report(folder: Place, *, quiet: bool = False) -> Path:
    """Build a stored run's report again, and return its path."""
    from epinfer.storage.replacement import PAGE
    from epinfer.storage.run_folder import claimed, read_result
    from epinfer.workflows.report import Reporter

    with claimed(Path(folder)), monitoring(quiet) as monitor:
        checks = Reporter(read_result(Path(folder)), monitor).report().run["checks"]
        if not checks["report"]:
            raise InputError(f"{folder}: {checks['warnings'][-1]} The run's other files are kept.")
        for text in (*checks["notes"], *(f"Warning: {warning}" for warning in checks["warnings"])):
            monitor.say(printable(text))
    return Path(folder) / PAGE


def compare(
    *folders: Place,
    method: str = "evidence",
    out: Place | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
    quiet: bool = False,
) -> Comparison:
    """Say which of the models of some stored runs the data support. Any missing evidence is computed, and stored.

    `method` is `evidence`, or for wards `reversible-jump`. With `out`, the tables and a plot are written there.
    """
    from epinfer.reports.comparison import files_of
    from epinfer.workflows.compare import compare_runs

    if out is not None:
        _refuse_existing([Path(out) / "comparison.csv"], overwrite)
    with monitoring(quiet) as monitor:
        comparison = compare_runs(
            list(map(Path, folders)), method, {"workers": workers, "scheduler": scheduler}, monitor
        )
    if out is not None:
        files = {Path(out) / name: content for name, content in files_of(comparison).items()}
        _write_new({path: content for path, content in files.items() if content}, overwrite)
        for path in (path for path, content in files.items() if overwrite and not content):
            path.unlink(missing_ok=True)
    return comparison


def match(
    reference: ModelSource, target: ModelSource, data: DataSource = None, *, quiet: bool = False
) -> dict[str, str]:
    """Priors for the pressure of the ward model `target`, under which it has the mean and variance of `reference`'s."""
    from epinfer.workflows.compare import match_priors

    priors, note = match_priors(reference, target, data, seed=1)
    if not quiet:
        print(note, file=sys.stderr)
    return priors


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

    `values` gives each parameter. With `out`, the table is also written there as CSV. If the model's tests or
    entries have files of their own, new ones are written beside it, with a model file that names them all. The rest
    are as in `fit`.
    """
    import numpy as np
    import pandas as pd

    from epinfer.workflows.simulate import simulated_files

    seed = _seed(seed)
    _, study = open_study(model, data, until, simulating=True)
    with monitoring(quiet) as monitor:
        monitor.show("simulating", None)
        simulation = study.simulate(study.parameters.chosen(values or {}), np.random.default_rng(seed))
    table = pd.DataFrame(simulation.columns)
    files, notes = simulated_files(study, simulation, table, None if out is None else Path(out), until)
    _write_new(files, overwrite)
    if not quiet:
        print(f"Seed {seed}:", *simulation.notes, *notes, file=sys.stderr)
        for given in study.tables.values():
            for line in [*given.notes, *(f"Warning: {warning}" for warning in given.warnings)]:
                print(printable(line), file=sys.stderr)
    return table


def check(model: ModelSource, data: DataSource = None, *, until: float | str | dt.date | None = None) -> str:
    """Say how the model and data were understood, and fit nothing. The arguments are as in `fit`."""
    from epinfer.workflows.check import check_model

    return check_model(model, data, until)


def init(study: str, out: Place = ".") -> Path:
    """Write a commented model file and sample data in the folder `out`, and return the model file's path.

    `study` is that of a model file, or a worked example: `household-swabs`, `onsets`, `carriage`, `movements`.
    """
    if study not in (known := [*STUDIES, *STAGED_EXAMPLES]):
        raise InputError(f"there is no study {study!r}. {suggestion(study, known)}")
    _write_new({Path(out) / item.name: item.read_bytes() for item in (EXAMPLES / study).iterdir()}, overwrite=None)
    return Path(out) / "model.toml"


def demo(out: Place | None = None, *, quiet: bool = False) -> dict[str, Result]:
    """Fit the smallpox outbreak of Abakaliki, 1967, then follow a simulated outbreak among farms for a week, and
    forecast it.

    The runs, `abakaliki` and `farms`, are stored in `out`, or else in a new folder `epinfer-demo`.
    """

    def say(text: object) -> None:
        if not quiet:
            print(text, flush=True)

    folder = Path(out or unused_name("epinfer-demo"))
    with resources.as_file(EXAMPLES / "abakaliki" / "model.toml") as model:
        say("Smallpox in Abakaliki, Nigeria, 1967 (Bailey, 1975). Only the days of removal are known.\n")
        say(smallpox := fit(model, out=folder / "abakaliki", seed=1, min_ess=2000, quiet=quiet))
    say("\nA simulated outbreak among 150 farms, updated each day for a week.\n")
    farms = fit(init("cases", folder), out=folder / "farms", until="2024-03-10", seed=1, quiet=quiet)
    say(day_line(farms))
    for day in range(11, 18):
        say(day_line(farms := update(folder / "farms", until=f"2024-03-{day}", quiet=quiet)))
    say(f"\n{farms}\n")
    say(forecast(folder / "farms", 14, [folder / "ring-cull.toml", folder / "visits.toml"], quiet=quiet))
    say(f"\nThe report, with a risk map, this forecast and both scenarios: {folder / 'farms' / 'report.html'}")
    return {"abakaliki": smallpox, "farms": load(folder / "farms")}


def unused_name(name: str) -> Path:
    paths = (Path(f"{name}-{number}".removesuffix("-1")) for number in itertools.count(1))
    return next(path for path in paths if not path.exists())


def _seed(seed: int | None) -> int:
    from epinfer.inference.settings import Settings

    return Settings(secrets.randbelow(2**31) if seed is None else seed).seed


def _refuse_existing(paths: Iterable[Path], overwrite: bool | None) -> None:
    """`overwrite` is None for a command that has no such flag."""
    for path in paths:
        if os.path.lexists(path) and not overwrite:
            raise InputError(
                f"{path} already exists. Choose another --out{', or add --overwrite' * (overwrite is False)}."
            )


def _refuse_unwritable(folder: Path) -> None:
    """Before any long work, and without making the folder."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not (nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK)):
        raise InputError(
            f"cannot write in {folder}, as {nearest} is not a folder that allows it. Choose another --out."
        )


def _write_new(files: Mapping[Path, bytes], overwrite: bool | None) -> None:
    _refuse_existing(files, overwrite)
    for path, content in files.items():
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(content)
        except OSError as error:
            raise InputError(f"cannot write {path}: {error.strerror}. Choose another --out.") from None
