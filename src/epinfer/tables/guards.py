"""The apostrophe that keeps a spreadsheet from working out a cell of a CSV file, such as the id `=1+1`."""

import re
from typing import TYPE_CHECKING

from epinfer.tables.numerals import any_number

if TYPE_CHECKING:
    import pandas as pd

# Text that already has apostrophes there gets one more, so that taking one off always gives it back.
FORMULA = re.compile(r"'*([=@\t\r]|[+-](?![0-9. ]*$))")
GUARD = re.compile("'[=@+-]")


def _needs_guard(cell: object) -> bool:
    return isinstance(cell, str) and bool(FORMULA.match(cell)) and any_number(cell) is None


def _guarded(cell: object) -> object:
    return f"'{cell}" if _needs_guard(cell) else cell


def unguarded(cell: str) -> str:
    return cell.removeprefix("'") if FORMULA.match(cell) else cell


def guarded_csv(table: "pd.DataFrame") -> bytes:
    """Without its index."""
    safe = table.copy()
    for name in (name for name, cells in table.items() if cells.dtype.kind == "O"):
        safe[name] = table[name].map(_guarded)
    return safe.rename(columns=_guarded).to_csv(index=False, lineterminator="\n").encode()


def without_guards(records: list[list[str]]) -> list[list[str]] | None:
    """None unless some cells are guarded, and all that need it are. Otherwise an apostrophe is part of the text."""
    risky = {cell for record in records for cell in record if _needs_guard(cell)}
    if not risky or not all(cell.startswith("'") for cell in risky):
        return None
    return [[unguarded(cell) if cell in risky else cell for cell in record] for record in records]
