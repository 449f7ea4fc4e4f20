"""The edge list that a rate needs, in the same way for the shorthand and for stages."""

from epinfer.arrays import Texts
from epinfer.errors import InputError
from epinfer.model.contacts import Edges, read_edges
from epinfer.spec.expression import Expr, names
from epinfer.spec.model_file import ModelFile
from epinfer.tables.table import Table


def read_contacts(file: ModelFile, table: Table | None, ids: Texts, left_out: Texts, rate: Expr) -> Edges | None:
    used = "contact" in names(rate)
    if table is None and used:
        raise InputError(f'{file.place("data", "contacts")}: `contact` needs an edge list. Add contacts = "FILE".')
    if table is None:
        return None
    if not used:
        raise InputError(f"{file.place('data', 'contacts')}: the rate does not use `contact`. Use it, or remove this.")
    return read_edges(table, list(ids), list(left_out))
