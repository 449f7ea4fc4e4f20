"""Tables as CSV files in which users' text stays text."""

from pathlib import Path

import pandas as pd

from epinfer.tables.guards import guarded_csv, unguarded

TEXTS = ["id", "name", "note", "days", "source", "route", "scenario", "effect", "level"]


def write_sheet(table: pd.DataFrame, path: Path) -> None:
    path.write_bytes(guarded_csv(table))


def read_sheet(path: Path, dates: list[str], guarded: bool = True) -> pd.DataFrame:
    table = pd.read_csv(path, dtype=dict.fromkeys(TEXTS, str), keep_default_na=False, na_values=[""]).fillna(
        {"note": ""}
    )
    for column in table.columns.intersection(dates):
        table[column] = pd.to_datetime(table[column], format="ISO8601").dt.as_unit("us")
    for column in table.columns.intersection(TEXTS) if guarded else []:
        if (cells := table[column]).str.contains("'", regex=False).any():
            table[column] = cells.map(unguarded, na_action="ignore").astype(cells.dtype)
    return table
