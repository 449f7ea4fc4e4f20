"""Which columns of an edge list hold its dates."""

from epinfer.errors import InputError
from epinfer.model.spans import Ends
from epinfer.spec.model_file import ModelFile
from epinfer.tables.dates import read_date
from epinfer.tables.table import Table
from epinfer.tables.time_keys import SAMPLE, time_key

UNUSED = "set dated_contacts = false under [data]"


def date_columns(edges: Table, stated: bool | None) -> list[str]:
    """`stated` is `dated_contacts`. Left out, a column is taken only if it holds numbers or dates."""

    def holds_times(column: str) -> bool:
        cells = [cell for cell in dict.fromkeys(edges.cells[:, edges.position(column)]) if cell][:SAMPLE]
        return not cells or any(edges.number(cell.replace(",", ".")) is not None or read_date(cell) for cell in cells)

    if stated is False:
        return []
    found = [column for column in ("from", "to", "time") if edges.has(column) and (stated or holds_times(column))]
    return [column for column in found if column != "time"] or found


def contact_ends(file: ModelFile, edges: Table | None, stated: bool | None) -> Ends | None:
    """None unless the contacts are dated."""
    columns = [] if edges is None else date_columns(edges, stated)
    if stated and not columns:
        raise InputError(
            f"{file.place('data', 'dated_contacts')}: this needs `contacts` with a column 'time', or with 'from' and "
            "'to'. Rename the columns of dates, or remove this key."
        )
    if edges is None or stated is False:
        return None
    for column in (column for column in ("from", "to", "time", "date") if edges.has(column) and column not in columns):
        how = "" if columns else f" Dates go in `time`, or in `from` and `to`. If the contacts have none, {UNUSED}."
        edges.warn(f"the column {column!r} was left unused.{how}")
    if not columns:
        return None
    if stated is None:
        written = f"at its {columns[0]!r}" if columns == ["time"] else "between its 'from' and 'to'"
        edges.note(f"each contact holds only {written}. To have them hold at all times, {UNUSED}.")
    keys = {column: time_key(file.place("data", "contacts"), edges, column) for column in columns}
    return Ends(edges, keys.get("from") or keys.get("time"), keys.get("to") or keys.get("time"))
