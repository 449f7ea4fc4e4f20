"""The table that a kind of observation is read from: the main one, or one of its own with a column of ids."""

from dataclasses import dataclass

import numpy as np

from epinfer.arrays import Ints, Texts
from epinfer.errors import InputError, counted, located, suggestion
from epinfer.spec.model_file import ModelFile, Section
from epinfer.tables.ids import id_hint, match_ids
from epinfer.tables.options import Sheet
from epinfer.tables.roles import refuse_blanks, without_empty_rows
from epinfer.tables.table import Table


class SourceKeys(Section):
    file: str | None = None
    sheet: Sheet | None = None
    id: str | None = None


@dataclass(frozen=True)
class Listed:
    """The main table, after `where`."""

    table: Table
    ids: Texts
    left_out: Texts
    id_column: str | None
    waiting: Texts  # the ids of those whose groups are left out because their outbreaks had not yet been seen


@dataclass(frozen=True)
class Source:
    key: str  # of the table: "file" for the main one, or the heading of the section
    table: Table  # without empty rows, or those of individuals that `where` leaves out
    rows: Ints  # for each of its rows, the individual's row in the Roll
    id_column: str | None

    @property
    def is_main(self) -> bool:
        return self.key == "file"


def read_source(file: ModelFile, section: str, keys: SourceKeys, table: Table | None, listed: Listed) -> Source:
    if table is None:
        for key in (key for key in ("sheet", "id") if getattr(keys, key) is not None):
            raise InputError(f"{file.place(section, key)}: this is for a table of its own. Add `file`, or remove it.")
        return Source("file", listed.table, np.arange(len(listed.table)), listed.id_column)
    column = keys.id or id_column(table, listed)
    if not table.knows(column):
        raise InputError(
            f"{file.place(section, 'id')}: {table.name} has no column {column!r}. "
            f'{suggestion(column, filter(None, table.headers))} Name that of the ids, as in id = "COLUMN".'
        )
    with located(file.place(section, "id")):
        table.position(column)
    return Source(section, *rows_by_id(table, column, listed), column)


def id_column(table: Table, listed: Listed) -> str:
    """That of a table beside the main one, unless it is stated."""
    return next((name for name in (listed.id_column, "id") if name and table.has(name)), "id")


def rows_by_id(table: Table, column: str, listed: Listed) -> tuple[Table, Ints]:
    """The `table` and `rows` of a Source."""
    table = without_empty_rows(table)
    names = table.texts(column)
    known = [*listed.ids, *listed.left_out, *listed.waiting]
    id_of = match_ids(names, known)
    refuse_blanks(table, column, names == "", "Give the id of the individual.")
    strangers = {name for name in names if name and name not in id_of}
    table.refuse_cells(
        column,
        strangers,
        lambda name: f"{listed.table.name} has no id {name!r}. {id_hint(name, known)} Or add its row.",
    )
    row_of = {name: row for row, name in enumerate(listed.ids)}
    rows = np.array([row_of.get(id_of.get(name), -1) for name in names], np.int64)
    left_out = set(listed.left_out)
    if dropped := sum(id_of.get(name) in left_out for name in names):
        table.note(f"left out {counted(dropped, 'row')} of individuals that `where` leaves out.")
    return table.select(rows >= 0), rows[rows >= 0]
