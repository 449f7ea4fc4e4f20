"""The run folder. docs/run-folder.md describes the format; every later release must open what this writes."""

import json
import math
import os
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

import pandas as pd
import tomli_w
import xarray as xr

from epinfer.errors import InputError
from epinfer.inference.estimate import COLUMNS, Estimate
from epinfer.results.replacement import CONTENTS, recover, replacing
from epinfer.results.result import Result
from epinfer.spec.model_file import ModelFile
from epinfer.tables.table import Table

FORMAT_VERSION = 1
TABLES = ("individuals", "history", "expected")  # those that a run may lack
Kept = Mapping[str, tuple[tuple[str, ...], Any]]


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
    history = pd.DataFrame(estimate.history).astype({"note": str}) if estimate.history else None
    if past is not None:
        history = past if history is None else pd.concat([past, history], ignore_index=True)
    tables = [table for table in (individuals, history) if table is not None]
    run = {"format_version": FORMAT_VERSION, **facts, "converged": estimate.converged, **estimate.facts}
    run |= {"date_columns": [column for table in tables for column in table.select_dtypes("datetime")]}
    run |= {"warnings": estimate.warnings, "notes": estimate.notes}
    expected = None if estimate.expected is None else pd.DataFrame(estimate.expected)
    return Result(summary, xr.DataTree.from_dict({"posterior": posterior}), individuals, history, run, folder, expected)


def check_free(folder: Path, overwrite: bool) -> None:
    """Refuse a folder in which storing a run would replace something, or would fail."""
    try:
        recover(folder)
        taken = [name for name in CONTENTS if os.path.lexists(folder / name)]
        if taken and "run.json" not in taken:
            raise InputError(f"{folder} holds {taken[0]}, which a run would replace. Choose another folder for --out.")
        if taken and not overwrite:
            raise InputError(f"{folder} already holds a run. Choose another folder for --out, or add --overwrite.")
        if taken:
            _read_run(folder)
        nearest = next(place for place in (folder, *folder.absolute().parents) if place.exists())
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        raise InputError(f"cannot write in {folder}: {error.strerror}. Choose another folder for --out.") from None


def store(
    result: Result, folder: Path, file: ModelFile, tables: Mapping[str, Table], kept: Kept | None, overwrite: bool
) -> None:
    try:
        with replacing(folder) as aside:
            _write(result, aside, file, tables)
            if kept:
                packed = {name: {"zlib": True, "complevel": 1} for name, (axes, _) in kept.items() if len(axes) == 2}
                xr.Dataset(kept).to_netcdf(aside / "particles.nc", engine="h5netcdf", encoding=packed)
            check_free(folder, overwrite)  # again: another command may have finished meanwhile
    except OSError as error:
        problem = error.strerror or error
        raise InputError(f"cannot write in {folder}: {problem}. Free space, or choose another.") from None


def _write(result: Result, folder: Path, file: ModelFile, tables: Mapping[str, Table]) -> None:
    result.summary.to_csv(folder / "summary.csv", lineterminator="\n")
    result.posterior.to_netcdf(folder / "posterior.nc", engine="h5netcdf")
    for name in TABLES:
        if (table := getattr(result, name)) is not None:
            table.to_csv(folder / f"{name}.csv", index=False, lineterminator="\n")
    (folder / "run.json").write_text(_json(result.run), encoding="utf-8")
    (inputs := folder / "inputs").mkdir()
    copies = {key: "data.csv" if key == "file" else f"{key}.csv" for key in tables}
    for key, name in copies.items():
        (inputs / name).write_bytes(tables[key].raw)
    sections = {key: value for key, value in asdict(file).items() if isinstance(value, dict)}
    sections["data"] |= copies
    if result.run["until"] is not None:
        sections["data"]["observed_until"] = result.run["until"]
    plain = {name: {key: _plain(value) for key, value in keys.items()} for name, keys in sections.items() if keys}
    (inputs / "model.toml").write_text(tomli_w.dumps({"study": file.study, **plain}), encoding="utf-8")


def _plain(value: object) -> object:
    """A value that TOML can hold. Dates and NumPy's numbers are read again from their text."""
    if isinstance(value, list):
        return list(map(_plain, value))
    return value if type(value) in (str, bool, int, float) else str(value)


def _finite(value: Any) -> Any:
    """JSON has no NaN."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _read_run(folder: Path) -> dict[str, Any]:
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
        run = _read_run(folder)
        with xr.open_datatree(folder / "posterior.nc", engine="h5netcdf") as tree:
            posterior = tree.load()
        paths = (folder / f"{name}.csv" for name in TABLES)
        individuals, history, expected = (_read_table(path, run) if path.exists() else None for path in paths)
        summary = _read_table(folder / "summary.csv", run).set_index("name")
        return Result(summary, posterior, individuals, history, run, folder, expected)


def draws_of(result: Result) -> dict[str, Any]:
    return {str(name): array.to_numpy() for name, array in result.posterior["posterior"].data_vars.items()}


def amend(result: Result, facts: Mapping[str, Any]) -> None:
    """Add to a stored run's run.json, in one step. A folder that cannot be written is left as it is."""
    path = Path(result.folder or "", "run.json")
    with suppress(OSError):
        (aside := path.with_name(".run.json.new")).write_text(_json(result.run | dict(facts)), encoding="utf-8")
        aside.replace(path)


def _json(run: dict[str, Any]) -> str:
    return json.dumps(_finite(run), indent=2) + "\n"


def read_particles(folder: Path) -> dict[str, Any] | None:
    if not (folder / "particles.nc").exists():
        return None
    with _reading(folder), xr.open_dataset(folder / "particles.nc", engine="h5netcdf") as particles:
        return {str(name): array.to_numpy() for name, array in particles.variables.items()}


def _read_table(path: Path, run: Mapping[str, Any]) -> pd.DataFrame:
    texts = dict.fromkeys(("id", "name", "note", "days"), str)
    table = pd.read_csv(path, dtype=texts, keep_default_na=False, na_values=[""]).fillna({"note": ""})
    for column in table.columns.intersection(run["date_columns"]):
        table[column] = pd.to_datetime(table[column], format="ISO8601").dt.as_unit("us")
    return table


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
