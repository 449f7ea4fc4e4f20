"""The keys of [data] that every study has, which say how its tables are to be read."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

from epinfer.spec.model_file import Section, Written
from epinfer.tables.dates import DateOrder

Mark = Literal[".", ","]
Sheet = str | int
TABLE_RULES = {"table_rules": 3}  # for run.json


class TableKeys(Section):
    """A study with a second table, under the key KEY, adds `KEY_sheet`."""

    file: str | None = None
    where: str | None = None
    sheet: Sheet | None = None
    encoding: str | None = None
    decimal: Mark | None = None
    date_order: DateOrder | None = None
    missing: list[Written] | None = None


@dataclass(frozen=True)
class Options:
    """How to read one table. Each setting decides only what the file leaves open, so it is harmless to other files."""

    key: str = "file"  # of [data], or the heading of a section that has a `file`, such as `tests.pcr`
    sheet: Sheet | None = None
    encoding: str | None = None
    decimal: Mark | None = None
    date_order: DateOrder | None = None
    missing: tuple[str, ...] = ()
    columns: tuple[str, ...] = ()  # that the model names
    words: tuple[str, ...] = ()  # in its formulas
    # A run's own copy of a table must be read as it was when the run was fitted, or the stored draws would not suit it.
    # Runs without `table_rules` in their run.json took dates in UTC, a date with a dash beside it as that date, rows
    # of captions as data, any stored result of a formula as right, and accented text as Western where it could be.
    old_rules: bool = False

    @property
    def sheet_key(self) -> str:
        return "sheet" if self.key == "file" or "." in self.key else f"{self.key}_sheet"

    @property
    def section(self) -> str:
        """That which holds `sheet_key`."""
        return self.key if "." in self.key else "data"


def knows_dated_contacts(run: Mapping[str, object]) -> bool:
    """Given a stored run's run.json. Earlier runs left the columns `time`, `from` and `to` of an edge list unused."""
    return run.get("table_rules") not in (None, 2)


def has_old_rules(run: Mapping[str, object]) -> bool:
    """Given a stored run's run.json."""
    return "table_rules" not in run
