"""The table of a `households` study: counts of households, a row for each household, or a row for each person."""

from dataclasses import dataclass, replace

import numpy as np

from epinfer.arrays import Ints
from epinfer.errors import InputError, faultless, report
from epinfer.spec.model_file import ModelFile
from epinfer.tables.options import TableKeys
from epinfer.tables.repeats import warn_of_alike_ids, warn_of_repeats
from epinfer.tables.roles import find_roles, read_answers, read_counts, read_groups, require_roles, rows_in_use
from epinfer.tables.table import Table

ROLES = ("household_size", "infected", "households", "household")
LARGEST = 100


class DataKeys(TableKeys):
    at_least_one_case: bool = False
    household_size: str | None = None
    infected: str | None = None
    households: str | None = None
    household: str | None = None


@dataclass(frozen=True)
class Outcomes:
    """The arrays are by entry, each of which stands for `count` households that are alike."""

    table: Table
    roles: dict[str, str]
    first_row: Ints
    size: Ints
    infected: Ints
    unknown: Ints  # members whose outcome was not seen
    count: Ints
    entry_of: Ints | None  # by row, if each is a person


def read_outcomes(file: ModelFile, keys: DataKeys, whole: Table, simulating: bool) -> Outcomes:
    table, roles = rows_in_use(file, whole, keys.where), find_roles(file, keys, ROLES, whole)
    require_roles(file, roles, table, *["infected"] * (not simulating))
    by_person = "household" in roles and "households" not in roles
    if by_person and "household_size" in roles:
        by_person = len(read_groups(table, roles["household"], exactly=roles["household"])[1]) < len(table)
    outcomes = _of_people(table, roles) if by_person else _of_households(file, table, roles)
    if by_person:
        warn_of_alike_ids(table, roles["household"], table.texts(roles["household"]))
    warn_of_repeats(table, roles, "individual" if by_person else "household", within=outcomes.entry_of)
    report(
        f"{table.place(outcomes.first_row[entry])}: a household of {outcomes.size[entry]:,} is more than the "
        f'{LARGEST} allowed. Correct it, or for one large group use study = "final-size".'
        for entry in np.flatnonzero(outcomes.size > LARGEST)
    )
    if not faultless():  # stand-ins, with which the model can still be checked
        one, none = np.ones_like(outcomes.size), np.zeros_like(outcomes.size)
        return replace(outcomes, size=one, infected=none, unknown=none, count=one)
    if not outcomes.count.any():
        raise InputError(f"{table.name} has no households. Add some.")
    if not simulating:
        _check_cases(outcomes, keys.at_least_one_case)
    return outcomes


def _of_households(file: ModelFile, table: Table, roles: dict[str, str]) -> Outcomes:
    require_roles(file, roles, table, "household_size")
    size, none = read_counts(table, roles["household_size"], least=1), np.zeros(len(table), np.int64)
    infected = read_counts(table, roles["infected"]) if "infected" in roles else none
    table.refuse(
        infected > size,
        lambda row: f"{table.place(row)}: {infected[row]} infected in a household of {size[row]}. Correct one.",
        *(roles[role] for role in ("household_size", "infected") if role in roles),
    )
    count = read_counts(table, roles["households"]) if "households" in roles else none + 1
    return Outcomes(table, roles, np.arange(len(table)), size, infected, none, count, None)


def _of_people(table: Table, roles: dict[str, str]) -> Outcomes:
    """Members who have no row, or a blank, have unknown outcomes."""
    entry_of, first_row = read_groups(table, roles["household"], exactly=roles["household"])
    answers = read_answers(table, roles["infected"]) if "infected" in roles else np.zeros(len(table))
    size = listed = np.bincount(entry_of)
    if "household_size" in roles:
        stated = read_counts(table, roles["household_size"], least=1)
        size = stated[first_row]
        column = roles["household_size"]

        def problem(row: int) -> str:
            entry = entry_of[row]
            return (
                f"{table.place(row, column)}: {stated[row]} does not suit this household, which has "
                f"{listed[entry]} rows and a size of {size[entry]} in row {table.rows[first_row[entry]]}. Correct it."
            )

        unsuited = (stated != size[entry_of]) | (stated < listed[entry_of])
        table.refuse(unsuited & ~table.at_fault(column)[first_row][entry_of], problem, column, roles["household"])
    infected, known = (np.bincount(entry_of, chosen).astype(np.int64) for chosen in (answers == 1, answers >= 0))
    return Outcomes(table, roles, first_row, size, infected, size - known, np.ones_like(size), entry_of)


def _check_cases(outcomes: Outcomes, at_least_one_case: bool) -> None:
    table, present = outcomes.table, outcomes.count > 0
    if not outcomes.infected[present].any():
        rows = f"rows {table.rows[0]} to {table.rows[-1]}, column {outcomes.roles['infected']!r}"
        raise InputError(f"{table.name}, {rows}: nobody is infected, so there is no spread to fit. Check the column.")
    report(
        f"{table.place(outcomes.first_row[entry])}: this household has no case, but at_least_one_case is set. "
        "Leave out the household, or the setting."
        for entry in np.flatnonzero(present & (outcomes.infected + outcomes.unknown == 0) & at_least_one_case)
    )
