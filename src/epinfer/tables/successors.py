"""Whether the tables of an update have the columns of the run that it continues."""

from collections.abc import Mapping, Sequence

from epinfer.errors import report, suggestion
from epinfer.tables.spellings import loosely
from epinfer.tables.table import Table


def check_same_columns(old: Mapping[str, Table], new: Mapping[str, Table]) -> None:
    """Both have been read by their studies. A role takes a column unasked, so losing one would change the model."""
    problems = []
    keys = [key for key in old if key in new]
    for key in keys:
        sharing = [other for other in keys if old[other] is old[key] or new[other] is new[key]]
        before, after = (_used([tables[other] for other in sharing]) for tables in (old, new))
        table = new[key]
        unused = [header for header in table.headers if header and not old[key].knows(header)]
        for name, header in before.items():
            if name not in after:
                hint = f" {suggestion(header, unused)}" if unused else ""
                problems.append(
                    f"{table.name} has no column {header!r}, which this run uses.{hint} Give the column its old "
                    "name, or for another model start a new run with `epinfer fit`."
                )
            elif old[key].knows(header) and old[key].filled(header) and _is_empty(table, after[name]):
                table.warn(f"the column {header!r} is now empty, though it had values when the run was last fitted.")
        for header in (header for name, header in after.items() if name not in before):
            table.warn(
                f"the column {header!r} is new since the run was last fitted, and is now used. "
                "If it should not be, rename it."
            )
    report(problems)


def _is_empty(table: Table, column: str) -> bool:
    return table.knows(column) and table.position(column) in table.read_as and not table.filled(column)


def _used(tables: Sequence[Table]) -> dict[str, str]:
    """Sections of a model may share a table in one run, and have one each in the next."""
    headers = [table.headers[at] for table in tables for at in table.read_as if at < len(table.headers)]
    return {loosely(header): header for header in headers}
