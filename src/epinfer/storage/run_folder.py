"""The run folder. docs/run-folder.md describes the format; every later release must open what this writes."""

import io
import json
import math
import os
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import tomli_w
import xarray as xr

from epinfer.arrays import Kept
from epinfer.errors import InputError
from epinfer.inference.checkpoint import CHECKPOINT, Checkpoint
from epinfer.inference.estimate import COLUMNS, Estimate
from epinfer.reports.forecast import Forecast
from epinfer.reports.result import Result
from epinfer.spec.model_file import NESTED, ModelFile
from epinfer.storage.locks import locked
from epinfer.storage.replacement import (
    CONTENTS,
    OF_THE_FORECAST,
    OF_THE_REPORT,
    PAGE,
    READY,
    TABLES,
    recover,
    replacing,
    tidy,
)
from epinfer.storage.sheets import read_sheet, write_sheet
from epinfer.tables.table import Table

FORMAT_VERSION = 2


def assemble(estimate: Estimate, facts: Mapping[str, Any], folder: Path | None, past: pd.DataFrame | None) -> Result:
    """`past` is the history of the run that this one continues."""
    summary = pd.DataFrame.from_dict(
        dict(estimate.rows), orient="index", columns=list(COLUMNS), dtype=float
    ).rename_axis("name")
    chains, draws = next(iter(estimate.draws.values())).shape
    posterior = xr.Dataset(
        {name: (("chain", "draw"), values.copy()) for name, values in estimate.draws.items()},
        coords={"chain": range(chains), "draw": range(draws)},
        attrs={
            "inference_library": "epinfer",
            "inference_library_version": facts["version"],
            "method": facts["method"],
        },
    )
    individuals = None if estimate.individuals is None else pd.DataFrame(estimate.individuals).astype({"id": str})
    history = None
    if estimate.history:
        times = np.array([row["time"] for row in estimate.history])  # pandas 2 would turn single dates to nanoseconds
        history = pd.DataFrame(estimate.history).astype({"note": str}).assign(time=times)
    if past is not None:
        history = past if history is None else pd.concat([past, history], ignore_index=True)
    tables = [table for table in (individuals, history) if table is not None]
    run = {"format_version": FORMAT_VERSION, **facts, "converged": estimate.converged, **estimate.facts}
    run |= {"date_columns": [column for table in tables for column in table.select_dtypes("datetime")]}
    run |= {"warnings": estimate.warnings, "notes": estimate.notes}
    expected = None if estimate.expected is None else pd.DataFrame(estimate.expected)
    effects = None if estimate.effects is None else pd.DataFrame(estimate.effects).astype({"effect": str, "level": str})
    tree = xr.DataTree.from_dict({"posterior": posterior})
    return Result(summary, tree, individuals, history, run, folder, expected, effects=effects)


@contextmanager
def claimed(folder: Path, making: bool = False) -> Iterator[None]:
    """Hold a folder that a command is to write in. One that it was `making` is removed again if it stays empty."""
    made = [place for place in (folder, *folder.parents) if making and not os.path.lexists(place)]
    with ExitStack() as stack:
        try:
            if making:
                folder.mkdir(parents=True, exist_ok=True)
            elif not folder.is_dir():
                read_run(folder)
            stack.enter_context(locked(folder))
            stack.callback(_remove_if_empty, made)
            tempfile.TemporaryFile(dir=folder).close()
            recover(folder)
            tidy(folder)
        except BlockingIOError:
            raise InputError(
                f"another epinfer command is at work in {folder}. Wait for it to end, or stop it."
            ) from None
        except OSError as error:
            fix = "Choose another folder for --out" if making else "Copy the run to a folder that you can write in"
            raise InputError(f"cannot write in {folder}: {error.strerror}. {fix}.") from None
        yield


def _remove_if_empty(folders: list[Path]) -> None:
    with suppress(OSError):
        for folder in folders:
            folder.rmdir()


def held_run(folder: Path) -> dict[str, Any] | None:
    """The run.json of a folder in which a run is to be stored, if it has one. Other files must not be in the way."""
    if (folder / "run.json").exists():
        return read_run(folder)
    for name in (name for name in CONTENTS if name != CHECKPOINT and os.path.lexists(folder / name)):
        raise InputError(f"{folder} holds {name}, which a run would replace. Choose another folder for --out.")
    return None


@contextmanager
def _writing(folder: Path, names: Sequence[str]) -> Iterator[Path]:
    try:
        with replacing(folder, names) as aside:
            yield aside
    except OSError as error:
        state = "What it held is as it was. Free some space, and run the command again."
        if (folder / READY).is_dir():
            state = f"The new files are safe in {folder / READY}. Mend the cause, and the next command moves them in."
        raise InputError(f"cannot write in {folder}: {error.strerror or error}. {state}") from None


def store(
    result: Result, file: ModelFile, tables: Mapping[str, Table], kept: Kept | None, checkpoint: Checkpoint
) -> None:
    """A run that has not converged keeps its checkpoint."""
    assert result.folder is not None
    with _writing(result.folder, CONTENTS) as aside:
        _write(result, aside, file, tables)
        if kept:
            packed = {name: {"zlib": True, "complevel": 1} for name, (axes, _) in kept.items() if len(axes) == 2}
            _write_netcdf(xr.Dataset(kept), aside / "particles.nc", encoding=packed)
        if not result.converged and checkpoint.records:
            checkpoint.write(aside / CHECKPOINT)


def store_report(
    result: Result, page: str | None, tables: Mapping[str, pd.DataFrame], risks: Mapping[str, Any] | None
) -> None:
    """With the result's forecast, if it has one, and its run.json, which the checks of fit add to."""
    assert result.folder is not None
    forecast = result.forecast
    with _writing(result.folder, (*OF_THE_REPORT, *OF_THE_FORECAST * bool(forecast))) as aside:
        (aside / "run.json").write_text(_json(result.run), encoding="utf-8")
        if page is not None:
            (aside / PAGE).write_text(page, encoding="utf-8")
        for name, table in tables.items():
            write_sheet(table, aside / f"{name}.csv")
        if risks:
            (aside / "risk.geojson").write_text(json.dumps(risks), encoding="utf-8")
        if forecast:
            parts = forecast.table, forecast.outcomes, forecast.over, forecast.risks
            for name, table in zip(OF_THE_FORECAST, parts, strict=True):
                write_sheet(table, aside / name)


def _write_netcdf(data: xr.Dataset | xr.DataTree, path: Path, **options: Any) -> None:
    """Through memory, as HDF5 does not survive a full disk."""
    content: Any = io.BytesIO()
    data.to_netcdf(content, engine="h5netcdf", **options)
    path.write_bytes(content.getbuffer())


def _write(result: Result, folder: Path, file: ModelFile, tables: Mapping[str, Table]) -> None:
    write_sheet(result.summary.reset_index(), folder / "summary.csv")
    _write_netcdf(result.posterior, folder / "posterior.nc")
    for name in TABLES:
        if (table := getattr(result, name)) is not None:
            write_sheet(table, folder / f"{name}.csv")
    (folder / "run.json").write_text(_json(result.run), encoding="utf-8")
    (inputs := folder / "inputs").mkdir()
    copies: dict[str, str] = {}
    for key, table in tables.items():
        first = next(other for other in tables if tables[other] is table)  # a table that keys share is stored once
        copies[key] = ("data" if first == "file" else first) + table.suffix
        (inputs / copies[key]).write_bytes(table.raw)
    (inputs / "model.toml").write_text(model_text(file, copies, result.run["until"]), encoding="utf-8")


def model_text(file: ModelFile, copies: Mapping[str, str], until: object) -> str:
    """The model file, with these names for its tables and this end of observation."""
    sections = {key: dict(getattr(file, key)) for key in ("data", "model", *NESTED, "priors", "derived")}
    for key, name in copies.items():
        if key in file.nested:
            section, _, own = key.partition(".")
            sections[section][own] = file.nested[key] | {"file": name}
        else:
            sections["data"][key] = name
    sections["data"] |= {} if until is None else {"observed_until": until}
    plain = {name: _plain(keys) for name, keys in sections.items() if keys}
    return tomli_w.dumps({"study": file.study, **plain})


def _plain(value: object) -> object:
    """A value that TOML can hold. Dates and NumPy's numbers are read again from their text."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(_plain, value))
    return value if type(value) in (str, bool, int, float) else str(value)


def _finite(value: Any) -> Any:
    """JSON has no NaN."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value


def read_run(folder: Path) -> dict[str, Any]:
    try:
        run: dict[str, Any] = json.loads((folder / "run.json").read_text(encoding="utf-8"))
        newer = run["format_version"] > FORMAT_VERSION
    except (OSError, ValueError, KeyError, TypeError):
        raise InputError(f"{folder} is not a run folder: it has no run.json of epinfer's. Choose another.") from None
    if newer:
        raise InputError(
            f"{folder} was stored in format {run['format_version']}, by a newer epinfer. Upgrade to use it."
        )
    return run


def read_result(folder: Path) -> Result:
    with _reading(folder):
        recover(folder)
        run = read_run(folder)
        read = partial(read_sheet, dates=run["date_columns"], guarded=run["format_version"] > 1)
        with xr.open_datatree(folder / "posterior.nc", engine="h5netcdf") as tree:
            posterior = tree.load()
        paths = (folder / f"{name}.csv" for name in TABLES)
        individuals, history, expected, effects = (read(path) if path.exists() else None for path in paths)
        summary = read(folder / "summary.csv").set_index("name")
        forecast = None
        if "forecast" in run and all((folder / name).exists() for name in OF_THE_FORECAST):
            table, outcomes, over, risks = (read(folder / name, guarded=True) for name in OF_THE_FORECAST)
            forecast = Forecast(table, outcomes, over, risks, run["forecast"])
        return Result(summary, posterior, individuals, history, run, folder, expected, forecast, effects=effects)


def draws_of(result: Result) -> dict[str, Any]:
    return {str(name): array.to_numpy() for name, array in result.posterior["posterior"].data_vars.items()}


def amend(result: Result, facts: Mapping[str, Any]) -> None:
    """Add to a stored run's run.json. A folder that is in use, has changed or cannot be written is left as it is."""
    folder = Path(result.folder or "")
    with suppress(InputError), claimed(folder):
        if read_run(folder) == result.run:
            with _writing(folder, ()) as aside:
                (aside / "run.json").write_text(_json(result.run | dict(facts)), encoding="utf-8")


def _json(run: dict[str, Any]) -> str:
    return json.dumps(_finite(run), indent=2, default=str) + "\n"


def read_particles(folder: Path) -> dict[str, Any] | None:
    if not (folder / "particles.nc").exists():
        return None
    with _reading(folder), xr.open_dataset(folder / "particles.nc", engine="h5netcdf") as particles:
        return {str(name): array.to_numpy() for name, array in particles.variables.items()}


@contextmanager
def _reading(folder: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (OSError, ValueError, KeyError) as error:
        raise InputError(
            f"{folder} is damaged: {error}. Fit it again from {folder / 'inputs' / 'model.toml'}."
        ) from None
