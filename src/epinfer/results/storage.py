"""The run folder. docs/run-folder.md describes the format; every later release must open what this writes."""

import json
import math
import os
import shutil
import tempfile
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import pandas as pd
import tomli_w
import xarray as xr

from epinfer.errors import InputError
from epinfer.inference.estimate import COLUMNS, Estimate
from epinfer.results.result import Result
from epinfer.spec.model_file import ModelFile
from epinfer.tables.table import Table

FORMAT_VERSION = 1
CONTENTS = ("run.json", "summary.csv", "posterior.nc", "individuals.csv", "inputs")


def assemble(estimate: Estimate, facts: Mapping[str, Any], folder: Path | None) -> Result:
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
    run = {"format_version": FORMAT_VERSION, **facts, "converged": estimate.converged, **estimate.facts}
    dates = [] if individuals is None else list(individuals.select_dtypes("datetime"))
    run |= {"date_columns": dates, "warnings": estimate.warnings, "notes": estimate.notes}
    return Result(summary, xr.DataTree.from_dict({"posterior": posterior}), individuals, run, folder)


def check_free(folder: Path, overwrite: bool) -> None:
    """Refuse a folder in which storing a run would replace something, or would fail."""
    try:
        taken = [name for name in CONTENTS if os.path.lexists(folder / name)]
        if taken and "run.json" not in taken:
            raise InputError(f"{folder} holds {taken[0]}, which a run would replace. Choose another folder for --out.")
        if taken and not overwrite:
            raise InputError(f"{folder} already holds a run. Choose another folder for --out, or add --overwrite.")
        if taken:
            _read_run(folder)
        tempfile.TemporaryFile(
            dir=next(place for place in (folder, *folder.absolute().parents) if place.exists())
        ).close()
    except OSError as error:
        raise InputError(f"cannot write in {folder}: {error.strerror}. Choose another folder for --out.") from None


def store(result: Result, folder: Path, file: ModelFile, tables: Mapping[str, Table], overwrite: bool) -> None:
    """Write everything aside first, so that a failure leaves an earlier run as it was."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".writing-", dir=folder) as name:
            aside = Path(name)
            _write(result, aside, file, tables)
            check_free(folder, overwrite)  # again: another command may have finished meanwhile
            for item in CONTENTS:  # run.json leaves first and comes last, so a folder that has one is whole
                if os.path.lexists(folder / item):
                    (folder / item).rename(aside / f"old-{item}")
            for item in reversed(CONTENTS):
                if (aside / item).exists():
                    shutil.move(aside / item, folder / item)
    except OSError as error:
        raise InputError(
            f"cannot write in {folder}: {error.strerror or error}. Free space, or choose another."
        ) from None


def _write(result: Result, folder: Path, file: ModelFile, tables: Mapping[str, Table]) -> None:
    result.summary.to_csv(folder / "summary.csv", lineterminator="\n")
    result.posterior.to_netcdf(folder / "posterior.nc", engine="h5netcdf")
    if result.individuals is not None:
        result.individuals.to_csv(folder / "individuals.csv", index=False, lineterminator="\n")
    (folder / "run.json").write_text(json.dumps(_finite(result.run), indent=2) + "\n", encoding="utf-8")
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
    return value if type(value) in (str, bool, int, float, list) else str(value)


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
    run = _read_run(folder)
    exact = {"keep_default_na": False, "na_values": [""]}
    try:
        summary = pd.read_csv(folder / "summary.csv", index_col="name", dtype={"name": str}, **exact)  # type: ignore[call-overload]
        with xr.open_datatree(folder / "posterior.nc", engine="h5netcdf") as tree:
            posterior = tree.load()
        individuals = None
        if (folder / "individuals.csv").exists():
            individuals = pd.read_csv(folder / "individuals.csv", dtype={"id": str}, **exact)  # type: ignore[call-overload]
            for column in run["date_columns"]:
                individuals[column] = pd.to_datetime(individuals[column], format="ISO8601").dt.as_unit("us")
    except (OSError, ValueError, KeyError) as error:
        raise InputError(
            f"{folder} is damaged: {error}. Fit it again from {folder / 'inputs' / 'model.toml'}."
        ) from None
    return Result(summary, posterior, individuals, run, folder)
