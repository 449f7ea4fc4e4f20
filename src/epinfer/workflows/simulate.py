"""The files of a simulation."""

import re
from pathlib import Path

import pandas as pd

from epinfer.storage.run_folder import model_text
from epinfer.studies.study import Simulation, Study
from epinfer.tables.guards import guarded_csv


def simulated_files(
    study: Study, simulation: Simulation, table: pd.DataFrame, out: Path | None, until: object
) -> tuple[dict[Path, bytes], list[str]]:
    """With notes on them. Each name begins with that of `out`, so that none takes the place of the user's own data."""
    if out is None:
        notes = ["The other tables, of sections that have files of their own, are kept only with `out`."] * bool(
            simulation.beside
        )
        return {}, notes + ["The true effects and walks are kept only with `out`."] * bool(simulation.effects)

    def named(key: str, suffix: str) -> Path:
        return out.with_name(out.stem + "-" + re.sub(r"\W+", "-", key) + suffix)

    files, notes = {out: guarded_csv(table)}, []
    if simulation.effects:
        files[truth := named("true-effects", ".csv")] = guarded_csv(pd.DataFrame(simulation.effects))
        notes.append(f"The true effects and walks are in {truth.name}.")
    if not simulation.beside:
        return files, notes
    paths, written = dict.fromkeys(simulation.keys, out), dict[int, Path]()
    for key, columns in simulation.beside.items():
        paths[key] = written.setdefault(id(columns), named(key, ".csv"))
        files[paths[key]] = guarded_csv(pd.DataFrame(columns))
    for key in study.tables.keys() - paths.keys():
        paths[key] = named(key, study.tables[key].suffix)
        files[paths[key]] = study.tables[key].raw
    model = named("model", ".toml")
    files[model] = model_text(study.file, {key: path.name for key, path in paths.items()}, until).encode()
    others = ", ".join(path.name for path in written.values())
    return files, [*notes, f"Beside it: {others}. To fit them all, use {model}."]
