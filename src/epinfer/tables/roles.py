"""Which column plays which role, which rows count, and the checks that many studies make of them."""

from collections.abc import Iterable

import numpy as np

from epinfer.arrays import Floats, Ints, Texts
from epinfer.errors import InputError, counted, located, suggestion
from epinfer.spec.model_file import ModelFile, Section
from epinfer.tables.columns import select_rows
from epinfer.tables.table import Table, folded

MOST_COUNT = 10**12


def find_roles(file: ModelFile, keys: Section, roles: Iterable[str], table: Table) -> dict[str, str]:
    """A role left out takes the column of its own name, unless another role has it or the role is set to ''."""
    stated = {role: column for role in roles if (column := getattr(keys, role)) is not None}
    for role, column in stated.items():
        with located(file.place("data", role)):
            _ = column and table.position(column)
    taken = set(map(folded, stated.values()))
    implied = {role: role for role in roles if table.has(role) and role not in taken}
    return {role: column for role, column in (implied | stated).items() if column}


def require_roles(file: ModelFile, found: dict[str, str], table: Table, *roles: str) -> None:
    for role in roles:
        if role not in found:
            raise InputError(
                f"{file.place('data', role)}: {table.name} has no column {role!r}. "
                f'Name the one to use, as in {role} = "COLUMN". {suggestion(role, filter(None, table.headers))}'
            )


def without_empty_rows(table: Table) -> Table:
    """With one column, an empty row is an individual of whom nothing was seen. With more it is a gap in the sheet."""
    return table if len(table.headers) == 1 else table.select((table.cells != "").any(axis=1))


def rows_in_use(file: ModelFile, table: Table, where: str | None) -> Table:
    table = without_empty_rows(table)
    with located(file.place("data", "where")):
        return table if where is None else select_rows(table, where)


def read_counts(table: Table, column: str, least: int = 0) -> Ints:
    values = table.numbers(column)
    for row in np.flatnonzero(~((values >= least) & (values <= MOST_COUNT) & (values % 1 == 0)))[:1]:
        cell = table.texts(column)[row]
        found = "it is blank" if np.isnan(values[row]) else f"{cell!r} cannot be used"
        raise InputError(f"{table.place(row, column)}: {found}. Give a whole number, {least} or more.")
    return values.astype(np.int64)


def read_answers(table: Table, column: str) -> Floats:
    """1 for yes, 0 for no and NaN for a blank."""
    values = table.numbers(column)
    for row in np.flatnonzero((values != 0) & (values != 1) & ~np.isnan(values))[:1]:
        cell = table.texts(column)[row]
        raise InputError(f"{table.place(row, column)}: {cell!r} is neither yes nor no. Give 1, 0 or a blank.")
    return values


def read_groups(table: Table, *columns: str, blanks: bool = False, exactly: str | None = None) -> tuple[Ints, Ints]:
    """For each row its group, numbered in order of appearance, and for each group its first row.

    With `blanks`, a blank is a value like any other. The column `exactly` holds ids, which are compared as text.
    """
    for column in [] if blanks else columns:
        for row in np.flatnonzero(table.blank(column))[:1]:
            raise InputError(f"{table.place(row, column)} is blank. Fill it in, or leave the row out.")
    numbers: dict[tuple[object, ...], int] = {}
    cells = [_values(table, column, column == exactly) for column in columns] or [[""] * len(table)]
    groups = np.array([numbers.setdefault(key, len(numbers)) for key in zip(*cells, strict=True)], dtype=np.int64)
    return groups, np.unique(groups, return_index=True)[1]


def _values(table: Table, column: str, as_text: bool) -> list[float | str]:
    value_of = {cell: cell if as_text else table.category(cell) for cell in set(table.texts(column))}
    return [value_of[cell] for cell in table.texts(column)]


def header_of(table: Table, column: str) -> str:
    """The name of a column as the table spells it."""
    return table.headers[table.position(column)]


def check_unique(table: Table, ids: Texts, column: str | None, each: str = "individual") -> None:
    row_of = dict[str, int]()
    for row, name in enumerate(ids):
        if not name:
            raise InputError(f"{table.place(row, column)} is blank. Give each {each} an id.")
        if (earlier := row_of.setdefault(name, row)) != row:
            raise InputError(
                f"{table.place(row)} has the id {name!r}, as row {table.rows[earlier]} does. "
                f"Give each {each} one row and its own id."
            )


def columns_of(table: Table, rows: Ints | slice = slice(None)) -> dict[str, Texts]:
    """The named columns, as text. Where the table had decimal commas, its numbers get points."""

    def plain(cell: str) -> str:
        return cell.replace(",", ".") if table.decimal_comma and table.number(cell) is not None else cell

    cells = np.vectorize(plain, otypes=[object])(table.cells[rows])
    return {header: cells[:, at] for at, header in enumerate(table.headers) if header}


def describe_table(table: Table, roles: dict[str, str], also_used: Iterable[str] = ()) -> list[tuple[str, str]]:
    rows = [("file", f"{table.name}: {counted(len(table), 'row')} in use")]
    rows += [(role, f"column {column!r}") for role, column in roles.items()]
    covariates = [column for column in also_used if column not in roles.values()]
    rows += [("covariate", f"column {column!r}") for column in covariates]
    used = {table.position(column) for column in (*roles.values(), *covariates)}
    unused = [header for at, header in enumerate(table.headers) if header and at not in used]
    return rows + [("other columns", ", ".join(unused))] * bool(unused)
