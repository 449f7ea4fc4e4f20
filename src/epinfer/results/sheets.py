"""Tables as CSV files in which users' text stays text."""

import re
from pathlib import Path

import pandas as pd

TEXTS = ["id", "name", "note", "days", "source", "route", "scenario"]
# A spreadsheet would work out a cell that starts like this, unless it has an apostrophe before it.
FORMULA = re.compile(r"'*([=@\t\r]|[+-](?![0-9. ]*$))")


def write_sheet(table: pd.DataFrame, path: Path) -> None:
    def guarded(cell: object) -> object:
        return f"'{cell}" if isinstance(cell, str) and FORMULA.match(cell) else cell

    texts = {column: table[column].map(guarded) for column in table.columns.intersection(TEXTS)}
    table.assign(**texts).to_csv(path, index=False, lineterminator="\n")


def read_sheet(path: Path, dates: list[str], guarded: bool = True) -> pd.DataFrame:
    table = pd.read_csv(path, dtype=dict.fromkeys(TEXTS, str), keep_default_na=False, na_values=[""]).fillna(
        {"note": ""}
    )
    for column in table.columns.intersection(dates):
        table[column] = pd.to_datetime(table[column], format="ISO8601").dt.as_unit("us")
    for column in table.columns.intersection(TEXTS) if guarded else []:
        if (cells := table[column]).str.startswith("'").any():
            table[column] = cells.map(lambda cell: cell.removeprefix("'") if FORMULA.match(cell) else cell).astype(
                cells.dtype
            )
    return table
