"""Which column plays which role, which rows count, and the checks that many studies make of them."""

import json
from collections.abc import Iterable
from functools import partial
from itertools import combinations

import numpy as np

from epinfer.arrays import Bools, Floats, Ints, Texts
from epinfer.errors import InputError, counted, located, suggestion
from epinfer.spec.model_file import ModelFile, Section
from epinfer.tables.columns import select_rows
from epinfer.tables.numerals import TWO_WAY, Notation, as_number
from epinfer.tables.repeats import redcap_hint, warn_of_alike_ids
from epinfer.tables.spellings import answer_words, folded, loosely
from epinfer.tables.table import CATEGORIES, TEXT, Table
from epinfer.tables.times import Clock

MOST_COUNT = 10**12


def find_roles(file: ModelFile, keys: Section, roles: Iterable[str], table: Table) -> dict[str, str]:
    """A role left out takes the column of its own name, unless another role has it or the role is set to ''."""
    stated = {role: column for role in roles if (column := getattr(keys, role)) is not None}
    lost = {role: column for role, column in stated.items() if column and not table.knows(column)}
    _refuse_roles(file, {role: _no_column(table, column) for role, column in lost.items()})
    taken = set(map(loosely, stated.values()))
    implied = {role: role for role in roles if table.has(role) and loosely(role) not in taken}
    return {role: column for role, column in (implied | stated).items() if column}


def require_roles(file: ModelFile, found: dict[str, str], table: Table, *roles: str) -> None:
    _refuse_roles(
        file,
        {
            role: f'{_no_column(table, role)} Name the one to use, as in {role} = "COLUMN".'
            for role in roles
            if role not in found
        },
    )


def _no_column(table: Table, column: str) -> str:
    return f"{table.name} has no column {column!r}. {suggestion(column, filter(None, table.headers))}"


def _refuse_roles(file: ModelFile, problems: dict[str, str]) -> None:
    if problems:
        raise InputError("\n".join(f"{file.place('data', role)}: {problem}" for role, problem in problems.items()))


def without_empty_rows(table: Table) -> Table:
    """With one column, an empty row is an individual of whom nothing was seen. With more it is a gap in the sheet."""
    return table if len(table.headers) == 1 else table.select((table.cells != "").any(axis=1))


def rows_in_use(file: ModelFile, table: Table, where: str | None) -> Table:
    table = without_empty_rows(table)
    with located(file.place("data", "where")):
        return table if where is None else select_rows(table, where)


def read_counts(table: Table, column: str, least: int = 0) -> Ints:
    values = table.numbers(column)
    cells, usable = table.texts(column), (values >= least) & (values <= MOST_COUNT) & (values % 1 == 0)

    def problem(row: int) -> str:
        found = "it is blank" if np.isnan(values[row]) else f"{cells[row]!r} cannot be used"
        return f"{table.place(row, column)}: {found}. Give a whole number, {least} or more."

    table.refuse(~usable, problem, column)
    return np.where(usable, values, least).astype(np.int64)


def read_answers(table: Table, column: str) -> Floats:
    """1 for yes, 0 for no and NaN for a blank."""
    cells = table.filled(column)
    words = answer_words(cells)
    values = table.numerals(column, cells) | {cell: words[folded(cell)] for cell in cells if folded(cell) in words}
    unread = {cell for cell in cells if values.get(cell) not in (0, 1)}
    if "-" in unread and 0 not in values.values():
        problem = "'-' may be no or a blank. Write 0 for no, or set missing = [\"-\"] under [data]."
        table.refuse_cells(column, {"-"}, lambda _: problem)
    unread -= table.placeholders(column, unread)
    table.refuse_cells(column, unread, _no_answer)
    table.note_answers(column, {cell: values[cell] for cell in cells if folded(cell) in words})
    answers = table.mapped(column, {cell: value for cell, value in values.items() if value in (0, 1)})
    counts = [f"{np.count_nonzero(answers == value):,} {word}" for word, value in (("yes", 1), ("no", 0))]
    table.read_as[table.position(column)] = f"yes or no: {', '.join(counts)}, {np.isnan(answers).sum():,} blank"
    return answers


def _no_answer(cell: str) -> str:
    setting = f"missing = [{json.dumps(cell, ensure_ascii=False)}]"
    return f"{cell!r} is neither yes nor no. Give 1, 0 or a blank. If it means no result, set {setting} under [data]."


def refuse_blanks(table: Table, column: str, blank: Bools, fix: str) -> None:
    table.refuse(blank, lambda row: f"{table.place(row, column)} is blank. {fix}", column)


def check_order(table: Table, roles: dict[str, str], times: dict[str, Floats], clock: Clock) -> None:
    """In each row, the events that have times must come in the order of `times`."""

    def problem(first: str, second: str, row: int) -> str:
        late, early = clock.show(times[first][row]), clock.show(times[second][row])
        return f"{table.place(row)}: {second} at {early}, before {first} at {late}. Correct the times."

    for first, second in combinations(filter(roles.__contains__, times), 2):
        table.refuse(times[second] < times[first], partial(problem, first, second), roles[first], roles[second])


def read_groups(table: Table, *columns: str, blanks: bool = False, exactly: str | None = None) -> tuple[Ints, Ints]:
    """For each row its group, numbered in order of appearance, and for each group its first row.

    With `blanks`, a blank is a value like any other. The column `exactly` holds ids, which are compared as text.
    """
    for column in [] if blanks else columns:
        refuse_blanks(table, column, table.blank(column), "Fill it in, or leave the row out.")
    numbers: dict[tuple[object, ...], int] = {}
    cells = [_values(table, column, column == exactly) for column in columns] or [[""] * len(table)]
    groups = np.array([numbers.setdefault(key, len(numbers)) for key in zip(*cells, strict=True)], dtype=np.int64)
    return groups, np.unique(groups, return_index=True)[1]


def _values(table: Table, column: str, as_text: bool) -> list[float | str]:
    cells = table.texts(column)
    return list(cells if as_text else map(table.categories(column).__getitem__, cells))


def header_of(table: Table, column: str) -> str:
    """The name of a column as the table spells it."""
    return table.headers[table.position(column)]


def check_unique(table: Table, ids: Texts, column: str | None, each: str = "individual") -> None:
    row_of, columns = dict[str, int](), [column] if column else []
    earlier = np.array([row_of.setdefault(name, row) for row, name in enumerate(ids)], dtype=np.int64)
    table.refuse(ids == "", lambda row: f"{table.place(row, column)} is blank. Give each {each} an id.", *columns)
    table.refuse(
        earlier != np.arange(len(ids)),
        lambda row: (
            f"{table.place(row)} has the id {ids[row]!r}, as row {table.rows[earlier[row]]} does. "
            f"Give each {each} one row and its own id.{redcap_hint(table)}"
        ),
        *columns,
    )
    if column:
        warn_of_alike_ids(table, column, ids)


def columns_of(table: Table, rows: Ints | slice = slice(None)) -> dict[str, Texts]:
    """The named columns, as text whose numbers keep their values in a CSV file with commas."""
    return {header: _with_points(table, at)[rows] for at, header in enumerate(table.headers) if header}


def _with_points(table: Table, at: int) -> Texts:
    """What decided how `1,234` was read may be lost in the new file, so such a number is written in a plain form."""
    notation, cells = table.notation or Notation(table.cells), table.cells[:, at]
    if table.read_as.get(at, TEXT) in (TEXT, CATEGORIES):
        plain = {cell: cell.replace(",", ".") for cell in set(cells) if table.number(cell) is not None}
    else:
        values, _ = notation.read(at, {cell for cell in cells if cell.casefold() not in table.missing})
        plain = {cell: cell if as_number(cell) == value else repr(value) for cell, value in values.items()}
        if notation.stated == ",":  # that setting stays in the model, and would take 1.234 for a thousand and more
            plain = {cell: text + "0" * bool(TWO_WAY.fullmatch(text)) for cell, text in plain.items()}
    return np.array([plain.get(cell, cell) for cell in cells], dtype=object)


def describe_table(table: Table, roles: dict[str, str], also_used: Iterable[str] = ()) -> list[tuple[str, str]]:
    rows = [("file", f"{table.name}: {counted(len(table), 'row')} in use")]
    rows += [(role, f"column {column!r}") for role, column in roles.items()]
    covariates = [column for column in also_used if column not in roles.values()]
    return rows + [("covariate", f"column {column!r}") for column in covariates]
