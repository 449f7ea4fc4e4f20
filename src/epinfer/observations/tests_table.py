"""Reading `[tests.NAME]`. docs/stages.md says what each key means."""

import datetime as dt
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple

import numpy as np
from pydantic import BeforeValidator, Field

from epinfer.arrays import Bools, Floats, Ints
from epinfer.errors import InputError, counted, suggestion
from epinfer.observations.sources import Source, SourceKeys
from epinfer.observations.window import Window
from epinfer.spec.model_file import ModelFile, Written
from epinfer.tables.dates import read_date
from epinfer.tables.repeats import warn_of_shared_cells
from epinfer.tables.roles import read_answers
from epinfer.tables.spellings import loosely
from epinfer.tables.time_keys import TimeKey, time_key

NAMES_OF_TIMES = ("date", "day", "time", "week")


def _as_list(value: Any) -> Any:
    items = value if isinstance(value, list) else [] if value == "" else [value]
    return [str(item) if isinstance(item, dt.date) else item for item in items]


OneOrMore = Annotated[list[Written], BeforeValidator(_as_list)]


class TestsKeys(SourceKeys):
    time: OneOrMore | None = None
    result: OneOrMore = Field(["result"])
    positive: dict[str, Written]
    otherwise: Written = "0"


@dataclass(frozen=True)
class TestsTable:
    """Where the results of one kind of test are written."""

    name: str
    source: Source
    results: list[str]  # columns. In a simulation they may not be there yet, and each row with a time is then a test.
    times: list[TimeKey]  # one for each column of results, or none at all


class Results(NamedTuple):
    """The data of a Tests, and the cell that each test is written in."""

    row: Ints
    time: Floats
    result: Bools
    table_row: Ints  # in the source's table
    column: Ints  # among the columns of results

    def select(self, tests: Ints) -> "Results":
        return Results._make(part[tests] for part in self)


def find_tests(
    file: ModelFile, name: str, keys: TestsKeys, source: Source, taken: Collection[str], simulating: bool
) -> TestsTable:
    """`taken` are the columns of the main table that hold times of entry."""
    section, table = f"tests.{name}", source.table
    implied = table.has("time") and not (source.is_main and "time" in map(loosely, taken))
    written = ["time"] * implied if keys.time is None else keys.time
    if not keys.result or (written and len(written) != len(keys.result)):
        raise InputError(
            f"{file.place(section, 'time')}: there is {counted(len(written), 'time')} for "
            f"{counted(len(keys.result), 'result')}. Give as many of each, in the same order."
        )
    if len(set(map(loosely, keys.result))) < len(keys.result):
        raise InputError(
            f"{file.place(section, 'result')}: a column is named twice, so it would count twice. Keep one."
        )
    for column in [] if simulating else keys.result:
        if not table.knows(column):
            raise InputError(
                f"{file.place(section, 'result')}: {table.name} has no column {column!r}. "
                f'{suggestion(column, filter(None, table.headers))} Name that of the results, as in result = "COLUMN".'
            )
    if not source.is_main:
        warn_of_shared_cells(table, None, "test")
        if keys.time is None and not written:
            _refuse_unnamed_times(file, section, source)
    times = [time_key(file.place(section, "time"), table, text, same_for_all=True) for text in written]
    return TestsTable(name, source, keys.result, times)


def _refuse_unnamed_times(file: ModelFile, section: str, source: Source) -> None:
    """Tests with no time are all taken at the end, which would be a silent mistake if their table has times."""
    table = source.table
    for header, cells in zip(table.headers, table.cells.T, strict=True):
        if header and header != table.headers[table.position(source.id_column or "id")]:
            is_dates = bool(read_date(next(filter(None, cells), "")))
            if is_dates or loosely(header).startswith(NAMES_OF_TIMES) or loosely(header).endswith(NAMES_OF_TIMES):
                raise InputError(
                    f"{file.place(section, 'time')}: {table.name} has no column 'time'. If {header!r} holds the times "
                    f'of the tests, add time = "{header}". If all were taken at the end of observation, add time = "".'
                )


def read_results(tests: TestsTable, times: Mapping[TimeKey, Floats], window: Window) -> tuple[Results, Results]:
    """Those of the tests up to the end of observation, and those of later ones."""
    table = tests.source.table
    parts = []
    for at, column in enumerate(tests.results):
        key = tests.times[at] if tests.times else None
        recorded = times[key] if key else np.full(len(table), window.recorded_until)
        answers = read_answers(table, column) if table.knows(column) else np.where(np.isnan(recorded), np.nan, 0.0)
        if key:
            _check_times(key, np.where(np.isnan(answers), np.inf, recorded), column, window)
        rows = np.flatnonzero(~np.isnan(answers + recorded))
        parts.append(Results(tests.source.rows[rows], recorded[rows], answers[rows] == 1, rows, np.full(len(rows), at)))
    found = Results(*map(np.concatenate, zip(*parts, strict=True)))
    order = np.lexsort((found.time, found.row))
    later = found.time[order] > window.until
    found = found._replace(time=found.time + (window.resolution / 2 if tests.times else window.resolution))
    return found.select(order[~later]), found.select(order[later])


def _check_times(key: TimeKey, recorded: Floats, result: str, window: Window) -> None:
    show = window.clock.show
    key.table.refuse(
        np.isnan(recorded),
        lambda row: f"{key.cell(row)} is blank, but {result!r} has a result. Give its time, or clear the result.",
        *key.columns,
    )
    key.table.refuse(
        recorded + window.resolution / 2 < window.start,
        lambda row: (
            f"{key.cell(row)}: the test at {show(recorded[row])} is before observed_from, {show(window.start)}. "
            "Move that earlier, or clear the result."
        ),
        *key.columns,
    )
