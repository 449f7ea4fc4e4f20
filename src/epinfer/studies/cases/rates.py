"""The formulas of transmission meet the tables, in the same way for the shorthand and for stages."""

from collections.abc import Mapping

from epinfer.arrays import Texts
from epinfer.errors import InputError
from epinfer.model.contacts import Edges, read_edges
from epinfer.model.distance import between, planar_axes
from epinfer.model.epochs import bind_times
from epinfer.model.far_places import warn_of_far_places
from epinfer.spec.expression import Expr, gate_products, names, substitute
from epinfer.spec.model_file import ModelFile
from epinfer.studies.cases.keys import RateKeys
from epinfer.tables.columns import Columns
from epinfer.tables.table import Table
from epinfer.tables.times import Clock


def spread_key(file: ModelFile, keys: RateKeys) -> str:
    """`rate` or `probability`, whichever the file gives."""
    if keys.probability is not None and (keys.rate is not None or keys.time != "discrete"):
        fix = "Keep one of `rate` and `probability`." if keys.rate else 'Use `rate`, or add time = "discrete".'
        raise InputError(f"{file.place('model', 'probability')}: this is the daily alternative to `rate`. {fix}")
    if keys.probability is None and keys.rate is None:
        raise InputError(f'{file.place("model", "rate")}: this key is needed. Add one such as rate = "beta / N".')
    return "rate" if keys.probability is None else "probability"


def bind_rate(formula: Expr, columns: Columns, roles: Mapping[str, str], clock: Clock) -> Expr:
    bound = gate_products(columns.bind(bind_times(formula, clock)))
    if "distance" not in names(bound):
        return bound
    distance = between(columns, roles, planar_axes(columns, roles))
    warn_of_far_places(columns.table, roles)
    return substitute(bound, {"distance": distance})


def read_contacts(file: ModelFile, table: Table | None, ids: Texts, left_out: Texts, rate: Expr) -> Edges | None:
    used = "contact" in names(rate)
    if table is None and used:
        raise InputError(f'{file.place("data", "contacts")}: `contact` needs an edge list. Add contacts = "FILE".')
    if table is None:
        return None
    if not used:
        raise InputError(f"{file.place('data', 'contacts')}: the rate does not use `contact`. Use it, or remove this.")
    return read_edges(table, list(ids), list(left_out))
