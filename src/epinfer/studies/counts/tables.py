"""The tables of a `counts` study: that of the kinds, those of the counts, and the calendar."""

import os
from dataclasses import replace

import numpy as np

from epinfer.errors import InputError
from epinfer.model.roll import Roll
from epinfer.spec.model_file import ModelFile
from epinfer.studies.counts.keys import ROLES, CountsKeys
from epinfer.studies.request import Request
from epinfer.tables.reader import TableSource, by_key, read_table
from epinfer.tables.roles import find_roles, read_counts, require_roles, rows_in_use
from epinfer.tables.table import Table
from epinfer.tables.times import Clock

MOST_KINDS = 1000


def with_tables_named(request: Request) -> Request:
    """A table that is given with no key is that of the counts, unless it has sizes and no times.

    The file gains a key for each table that only the caller gives, and says whether --until hides the calendar.
    """
    file, given = request.file, by_key(request.data)
    if (
        "file" in given
        and not any(key.startswith("counts.") for key in given)
        and not _has_kinds(request, given["file"])
    ):
        if len({str(keys.get("file")) for keys in file.counts.values() if "file" in keys}) > 1:
            raise InputError(
                "data: the counts are in several tables. Say which this replaces, as in "
                f"counts.{next(iter(file.counts))}=FILE."
            )
        source = given.pop("file")
        given |= {f"counts.{name}": source for name in file.counts}
    data = {key: f"{key}.csv" for key in ("file", "calendar") if key in given} | file.data
    if request.until is not None and not request.simulating:
        data.pop("hide_later_rows", None)
        data |= {"hide_later_rows": True} if request.hides_later_rows and "calendar" in data else {}
    return replace(request, file=replace(file, data=data), data=given)


def _has_kinds(request: Request, source: TableSource) -> bool:
    file = request.file
    if "population" in file.data:
        return False
    table = read_table(source, request.options("file"))
    has_times = any(table.knows(str(keys.get("time", "time"))) for keys in file.counts.values())
    return table.knows(str(file.data.get("size", "size"))) and not has_times


def read_tables(request: Request, keys: CountsKeys) -> dict[str, Table]:
    """A simulation writes the tables of counts, so they need not exist yet."""
    file = request.file
    if (keys.data.population is None) == (keys.data.file is None):
        raise InputError(
            f"{file.name}, [data]: give one of `population` and `file`. For people who all mix alike write "
            'population = 1000, and for regions or ages, file = "NAME.csv" with the `size` of each. The table of '
            "counts is the `file` of [counts.NAME]."
        )
    paths = {f"counts.{name}": own.file for name, own in keys.counts.items()}
    if request.simulating:
        paths = {key: path if path and os.path.lexists(file.folder / path) else None for key, path in paths.items()}
    tables = request.tables({"file": keys.data.file, "calendar": keys.data.calendar} | paths)
    for key in (key for key in paths if key not in tables and not request.simulating):
        raise InputError(f'{file.table_place(key)}: the table of counts is needed. Add file = "NAME.csv".')
    return tables


def read_kinds(file: ModelFile, keys: CountsKeys, table: Table | None) -> Roll:
    """Each row is a kind, and has its number for an id. The clock is yet to be set."""
    if table is None:
        for key in (key for key in ("where", "sheet", *ROLES) if key in file.data):
            fix = "Move it under [counts.NAME]" if key in ("where", "sheet") else "Remove it"
            raise InputError(f"{file.place('data', key)}: this is for a table of kinds, and there is none. {fix}.")
        table = Table(
            "the population", ("size",), np.array([[str(keys.data.population)]], object), np.ones(1, int), b""
        )
    roles = find_roles(file, keys.data, ROLES, table)
    require_roles(file, roles, table, "size")
    whole = table.select((table.cells != "").any(axis=1))
    kinds = rows_in_use(file, whole, keys.data.where)
    if not 0 < len(kinds) <= MOST_KINDS:
        raise InputError(
            f"{table.name} has {len(kinds):,} rows, and must have from 1 to {MOST_KINDS:,}: one for each region or "
            'age, with its size. For a row for each individual, use study = "cases".'
        )
    sizes = np.append(read_counts(kinds, roles["size"], least=1), 0)
    left_out = np.setdiff1d(whole.rows, kinds.rows).astype(str).astype(object)
    return Roll(kinds, np.empty(0, object), sizes, np.array([""], object), left_out, roles, Clock())
