"""The sections of a scenario that replace future rows: [calendar], [spells], [contacts] and [stays]."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, Protocol, runtime_checkable

import numpy as np
from pydantic import ConfigDict, Field

from epinfer.errors import InputError, located
from epinfer.simulation.process import Process
from epinfer.spec.model_file import Section, Written, validated
from epinfer.tables.options import Sheet
from epinfer.tables.times import Clock


class Timing(Protocol):
    """What gives a meaning to the times in a scenario."""

    @property
    def clock(self) -> Clock: ...

    @property
    def now(self) -> float: ...

    @property
    def discrete(self) -> bool: ...

    @property
    def resolution(self) -> float: ...


class _Keys(Section):
    begins: Any = Field(None, alias="from")
    to: Any = None
    file: str | None = None
    sheet: Sheet | None = None


class _CalendarKeys(_Keys):
    model_config = ConfigDict(extra="allow")


class _ChoosingKeys(_Keys):
    id: Written | list[Written] | None = None
    where: str | None = None


class _SpellKeys(_ChoosingKeys):
    model_config = ConfigDict(extra="allow")


class _ContactKeys(_Keys):
    cut: Annotated[float, Field(ge=0, le=1)] | None = None


class _StayKeys(_ChoosingKeys):
    admit: Literal[False] | None = None


# Each with its keys, and an example of its short form.
TABLES: dict[str, tuple[type[_Keys], str]] = {
    "calendar": (_CalendarKeys, "open = 0"),
    "spells": (_SpellKeys, "present = 0"),
    "contacts": (_ContactKeys, "cut = 1"),
    "stays": (_StayKeys, "admit = false"),
}


@dataclass(frozen=True)
class Replacement:
    """It holds from `low` to `high`, as in timetable.py, and has either a file or the keys of its short form."""

    place: str
    low: float
    high: float
    file: Path | None
    sheet: Sheet | None = None
    ids: list[str] | None = None
    where: str | None = None
    cells: dict[str, str] = field(default_factory=dict)  # by column
    cut: float = 1.0


Replacements = Mapping[str, list[Replacement]]  # by the names of TABLES. A later one lies over an earlier.


class Replaced(NamedTuple):
    process: Process
    notes: list[str]


@runtime_checkable
class HasRows(Protocol):
    def with_rows(self, replacements: Replacements) -> Replaced:
        """A study's process, with these in place of the future rows of its tables."""


def read_replacement(
    table: str, content: Mapping[str, Any], place: str, folder: Path, begins: object, process: Timing
) -> Replacement:
    """`folder` is that of the scenario, and `begins` its own `from`."""
    kind, example = TABLES[table]
    keys = validated(kind, content, f"{place} ")
    given = {key: value for key, value in keys if value is not None and key not in _Keys.model_fields}
    with located(place):
        if keys.file is not None and given:
            raise InputError(f"`file` gives the rows, so `{next(iter(given))}` cannot be used. Keep one of the two.")
        if keys.file is None and not given.keys() - {"id", "where"}:
            raise InputError(f'this changes nothing. Add file = "NAME.csv", or a key such as {example}.')
        if keys.file is None and keys.sheet is not None:
            raise InputError("`sheet` is that of a `file`. Add one, or remove it.")
        low, high = _window(begins if keys.begins is None else keys.begins, keys.to, process)
        cells = {column: _cell(column, value) for column, value in (keys.model_extra or {}).items()}
    ids = given.get("id")
    return Replacement(
        place=place,
        low=low,
        high=high,
        file=None if keys.file is None else (folder / keys.file).absolute(),
        sheet=keys.sheet,
        ids=None if ids is None else [str(one) for one in (ids if isinstance(ids, list) else [ids])],
        where=given.get("where"),
        cells=cells,
        cut=given.get("cut", 1.0),
    )


def _window(begins: object, to: object, process: Timing) -> tuple[float, float]:
    """The past is never replaced. `to` is included, so a plain date stands for its whole day."""
    first = -math.inf if begins is None else process.clock.read(begins)
    last = math.inf if to is None else process.clock.read(to)
    if last < first:
        raise InputError(f"`to`, {process.clock.show(last)}, is before `from`. Correct them.")
    if process.discrete:
        first, last = float(np.ceil(first)), float(np.floor(last))
    step = process.resolution or float(process.discrete or bool(process.clock.origin and not last % 1))
    low = max(first, process.now)
    return low, max(last + step, low)


def _cell(column: str, value: object) -> str:
    if isinstance(value, list | dict):
        raise InputError(f"`{column}` is {value!r}. Give one value, or put the rows in a `file`.")
    return str(int(value) if isinstance(value, bool) else value).strip()
