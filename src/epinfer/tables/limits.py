"""How large a table may be. docs/tables.md lists these."""

from epinfer.errors import InputError

MOST_BYTES = 250_000_000
MOST_ROWS = 5_000_000
MOST_COLUMNS = 16_384
MOST_CELLS = 50_000_000


def check_size(name: str, rows: int, columns: int) -> None:
    for count, most, noun in (
        (rows, MOST_ROWS, "rows"),
        (columns, MOST_COLUMNS, "columns"),
        (rows * columns, MOST_CELLS, "cells"),
    ):
        if count > most:
            raise InputError(
                f"{name} has {count:,} {noun}, over the {most:,} allowed. Keep only those that are needed."
            )
