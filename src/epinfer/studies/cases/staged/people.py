"""Who is in the population: the rows of the main table, their groups, and those whom only totals count."""

from collections.abc import Collection, Iterable

import numpy as np

from epinfer.arrays import Ints, Texts
from epinfer.errors import InputError, located
from epinfer.model.roll import Roll
from epinfer.model.totals import with_totals
from epinfer.observations.sources import Listed
from epinfer.spec.expression import Column, Expr, names, walk
from epinfer.spec.formulas import CALENDAR, ROW, read_formula
from epinfer.spec.model_file import ModelFile
from epinfer.studies.cases.linelist import count_unlisted, row_labels
from epinfer.studies.cases.staged.keys import ROLES, DataKeys
from epinfer.tables.ids import match_ids
from epinfer.tables.repeats import warn_of_alike_ids, warn_of_repeats
from epinfer.tables.roles import (
    check_unique,
    find_roles,
    header_of,
    refuse_blanks,
    require_roles,
    rows_in_use,
    without_empty_rows,
)
from epinfer.tables.table import Table
from epinfer.tables.times import Clock


def read_listed(
    file: ModelFile, keys: DataKeys, whole: Table, waiting: Collection[str]
) -> tuple[Listed, dict[str, str]]:
    """With the column of each role. One that happens to be called `group` makes no groups.

    The groups `waiting` are left out.
    """
    roles = find_roles(file, keys, (*ROLES, *["group"] * bool(keys.group)), whole)
    whole, table = without_empty_rows(whole), rows_in_use(file, whole, keys.where)
    ids = row_labels(table, whole, roles)
    check_unique(table, ids, roles.get("id"))
    warn_of_repeats(table, roles | ({"id": ""} if keys.id == "" else {}))
    left_out = np.array(sorted(set(row_labels(whole, whole, roles)) - set(ids)), dtype=object)
    waits = table.among(roles["group"], waiting) if waiting else np.zeros(len(table), np.bool_)
    return Listed(table.select(~waits), ids[~waits], left_out, roles.get("id"), ids[waits]), roles


def read_roll(
    file: ModelFile,
    keys: DataKeys,
    listed: Listed,
    roles: dict[str, str],
    totals: Table | None,
    formulas: Iterable[Expr],
    clock: Clock,
    waiting: Collection[str],
) -> tuple[Roll, Ints]:
    """With the group of each row. `formulas` are all those of the model."""
    table, group = listed.table, roles.get("group")
    if group:
        refuse_blanks(table, group, table.blank(group), "Name the group, or leave the row out.")
    if totals is None:
        _refuse_keys_of_totals(file, keys)
        others = np.array([count_unlisted(file, keys.population, table)])
    else:
        totals = _selected(file, keys, totals)
        if group and waiting:
            totals = totals.select(~totals.among(group, match_ids(totals.texts(group), waiting)))
        size = find_roles(file, keys, ["size"], totals)
        require_roles(file, size, totals, "size")
        table, others = with_totals(table, totals, size["size"], _columns_used(table, roles, formulas), group)
        others = np.append(others, 0)
    sizes = np.append(np.ones(len(listed.table), np.int64), others)
    if not sizes.any():
        raise InputError(f"{file.place('data', 'population')}: there is nobody in the population. Give some sizes.")
    group_names, group_of = _groups(table, group, sizes)
    return Roll(
        table, listed.ids, sizes, group_names, np.append(listed.left_out, listed.waiting), roles, clock
    ), group_of


def _refuse_keys_of_totals(file: ModelFile, keys: DataKeys) -> None:
    if keys.population is not None and keys.group:
        raise InputError(
            f"{file.place('data', 'population')}: a number does not say how large each group is. "
            f"Give population = \"FILE\", a table with the columns {keys.group!r} and 'size'."
        )
    for key in (key for key in ("size", "population_sheet") if getattr(keys, key) is not None):
        raise InputError(f'{file.place("data", key)}: this is for a table of totals. Add population = "FILE".')


def _selected(file: ModelFile, keys: DataKeys, totals: Table) -> Table:
    """`where` selects among the totals too, if they have its columns."""
    if keys.where is None:
        return without_empty_rows(totals)
    with located(file.place("data", "where")):
        columns = [node.name for node in walk(read_formula(keys.where, ROW)) if isinstance(node, Column)]
    if all(map(totals.knows, columns)):
        return rows_in_use(file, totals, keys.where)
    totals.note("`where` uses columns that this table lacks, so its sizes were taken as those of the selection.")
    return without_empty_rows(totals)


def _columns_used(table: Table, roles: dict[str, str], formulas: Iterable[Expr]) -> list[str]:
    formulas = list(formulas)
    columns = [roles["group"]] if "group" in roles else []
    columns += [
        node.name
        for formula in formulas
        for node in walk(formula)
        if isinstance(node, Column) and node.side != CALENDAR
    ]
    if "distance" in names(*formulas):
        columns += [roles[axis] for axis in ("x", "y", "longitude", "latitude") if axis in roles]
    first: dict[str, str] = {}
    for column in filter(table.knows, columns):
        first.setdefault(header_of(table, column), column)
    return list(first.values())


def _groups(table: Table, column: str | None, sizes: Ints) -> tuple[Texts, Ints]:
    """Their names in order of appearance, and the group of each row. A row of nobody is given the first."""
    group_of = np.zeros(len(sizes), np.int64)
    if column is None:
        return np.array([""], object), group_of
    cells, rows = table.texts(column), np.flatnonzero(sizes)
    warn_of_alike_ids(table, column, cells)
    numbers: dict[str, int] = {}
    group_of[rows] = [numbers.setdefault(name, len(numbers)) for name in cells[rows]]
    return np.array(list(numbers), object), group_of
