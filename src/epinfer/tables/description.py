"""How each column of a table was read, in words."""

import numpy as np

from epinfer.errors import counted, listing
from epinfer.tables.roles import without_empty_rows
from epinfer.tables.table import CATEGORIES, TEXT, Table

LONGEST_NAME = 30
EXAMPLES = 5


def describe_columns(table: Table) -> list[tuple[str, str]]:
    """It tells what a study has done with the table, so call it last."""
    whole = without_empty_rows(table)
    rows = [("(saved as)", f"{table.form}; {counted(len(whole), 'row')}")]
    for at, header in enumerate(table.headers):
        cells = whole.cells[:, at]
        if header or (cells != "").any():
            name = header if len(header) <= LONGEST_NAME else f"{header[: LONGEST_NAME - 3]}..."
            rows.append((name or f"(column {at + 1})", _reading(whole, header) if at in table.read_as else "not used"))
    return rows


def _reading(table: Table, column: str) -> str:
    if (how := table.read_as[table.position(column)]) not in (TEXT, CATEGORIES):
        return how
    cells, blanks = table.filled(column), np.count_nonzero(table.blank(column))
    if how == CATEGORIES:
        cells = list({table.category(cell, column): cell for cell in reversed(cells)}.values())[::-1]
    return f"{how}: {listing(cells, EXAMPLES) or 'none'}" + f"; {blanks:,} blank" * bool(blanks)
