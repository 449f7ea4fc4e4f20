"""Which columns of an edge list hold its dates."""

from epinfer.errors import InputError
from epinfer.model.spans import Ends
from epinfer.spec.model_file import ModelFile
from epinfer.tables.dates import read_date
from epinfer.tables.numerals import as_number
from epinfer.tables.table import Table
from epinfer.tables.time_keys import SAMPLE, time_key

UNUSED = "set dated_contacts = false under [data]"
PAIR, SINGLE = ("from", "to"), ("time", "date")


def date_columns(edges: Table, stated: bool | None) -> list[str]:
    """`stated` is `dated_contacts`. Left out, a column is taken only if it holds numbers or dates, and `date` never."""

    def is_taken(column: str) -> bool:
        if stated:
            return True
        cells = [cell for cell in dict.fromkeys(edges.cells[:, edges.position(column)]) if cell][:SAMPLE]
        return column != "date" and any(as_number(cell, True) is not None or read_date(cell) for cell in cells)

    if stated is False:
        return []
    for end in ("source", "target"):  # some lists call these `from` and `to`
        edges.position(end)
    present = [column for column in (*PAIR, *SINGLE) if edges.has(column)]
    taken = list(filter(is_taken, present))
    taken = [column for column in present if column in PAIR] if {*taken} & {*PAIR} else taken[:1]
    fix = f" If it dates the contacts, set dated_contacts = true, and if not, {UNUSED}." * (not taken)
    for column in (column for column in present if column not in taken):
        edges.warn(f"the column {column!r} was left unused.{fix}")
    return taken


def contact_ends(file: ModelFile, edges: Table | None, stated: bool | None) -> Ends | None:
    """None unless the contacts are dated."""
    columns = [] if edges is None else date_columns(edges, stated)
    if stated and not columns:
        raise InputError(
            f"{file.place('data', 'dated_contacts')}: this needs `contacts` with a column 'time', or with 'from' and "
            "'to'. Rename the columns of dates, or remove this key."
        )
    if edges is None or not columns:
        return None
    keys = {column: time_key(file.place("data", "contacts"), edges, column) for column in columns}
    single = keys[columns[0]] if columns[0] in SINGLE else None
    if stated is None:
        when = "at its 'time'" if single else "between its 'from' and 'to'"
        edges.note(f"each contact holds only {when}. To have them hold at all times, {UNUSED}.")
    return Ends(edges, keys.get("from", single), keys.get("to", single))
