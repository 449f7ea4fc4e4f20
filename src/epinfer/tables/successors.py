"""Whether the tables of an update have the columns of the run that it continues."""

from collections.abc import Mapping

from epinfer.errors import report, suggestion
from epinfer.tables.spellings import loosely
from epinfer.tables.table import Table


def check_same_columns(old: Mapping[str, Table], new: Mapping[str, Table]) -> None:
    """Both have been read by their studies. A role takes a column unasked, so losing one would change the model."""
    problems = []
    for key in old.keys() & new.keys():
        table, before, after = new[key], _used(old[key]), _used(new[key])
        unused = [header for header in table.headers if header and not old[key].knows(header)]
        for name, header in before.items():
            if name not in after:
                hint = f" {suggestion(header, unused)}" if unused else ""
                problems.append(
                    f"{table.name} has no column {header!r}, which this run uses.{hint} Give the column its old "
                    "name, or for another model start a new run with `epinfer fit`."
                )
            elif old[key].filled(header) and not table.filled(after[name]):
                table.warn(f"the column {header!r} is now empty, though it had values when the run was last fitted.")
        for header in (header for name, header in after.items() if name not in before):
            table.warn(
                f"the column {header!r} is new since the run was last fitted, and is now used. "
                "If it should not be, rename it."
            )
    report(problems)


def _used(table: Table) -> dict[str, str]:
    return {loosely(table.headers[at]): table.headers[at] for at in table.read_as if at < len(table.headers)}
