"""The apostrophe that keeps a spreadsheet from working out a cell of a CSV file, such as the id `=1+1`."""

import re
from typing import TYPE_CHECKING

from epinfer.tables.numerals import any_number

if TYPE_CHECKING:
    import pandas as pd

# Text that already has apostrophes there gets one more, so that taking one off always gives it back.
FORMULA = re.compile(r"'*([=@\t\r]|[+-](?![0-9. ]*$))")
# A spreadsheet that splits at semicolons or tabs starts a cell after each, and after a line break, even inside quotes.
INNER = re.compile(r"""(?<=[;\t\r\n])(?=['" ]*[=@+-])""")
INNER_GUARD = re.compile(r"""(?<=[;\t\r\n])'(?=['" ]*[=@+-])""")
GUARD = re.compile(r"""'[" ]*[=@+-]""")


def _needs_guard(cell: str) -> bool:
    return bool(FORMULA.match(cell)) and any_number(cell) is None


def _guarded(cell: object) -> object:
    if not isinstance(cell, str):
        return cell
    text = INNER.sub("'", cell)
    return f"'{text}" if _needs_guard(cell) else text


def _without_first_guard(cell: str) -> str:
    return cell.removeprefix("'") if FORMULA.match(cell) else cell


def unguarded(cell: str) -> str:
    return INNER_GUARD.sub("", _without_first_guard(cell))


def guarded_csv(table: "pd.DataFrame") -> bytes:
    """Without its index."""
    safe = table.copy()
    for name in (name for name, cells in table.items() if cells.dtype.kind == "O"):
        safe[name] = table[name].map(_guarded)
    # A cell is quoted if it holds a character of the line's end, so lines end in both at first.
    pieces = safe.rename(columns=_guarded).to_csv(index=False, lineterminator="\r\n").split('"')
    pieces[::2] = [unquoted.replace("\r\n", "\n") for unquoted in pieces[::2]]
    return '"'.join(pieces).encode()


def without_guards(records: list[list[str]]) -> list[list[str]] | None:
    """None unless some cells are guarded, and all that need it are. Otherwise an apostrophe is part of the text."""
    cells = {cell for record in records for cell in record}
    risky, split = set(filter(_needs_guard, cells)), set(filter(INNER.search, cells))
    if not all(cell.startswith("'") for cell in risky):
        return None
    bare = {cell: _without_first_guard(cell) for cell in risky}
    if all(len(INNER.findall(cell)) == len(INNER_GUARD.findall(cell)) for cell in split):
        bare |= {cell: unguarded(cell) for cell in split}
    return [[bare.get(cell, cell) for cell in record] for record in records] if bare else None
