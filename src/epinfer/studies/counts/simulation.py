"""`epinfer simulate` for counts: one outbreak, as tables laid out like the model's own."""

import datetime as dt
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from epinfer.arrays import Bools
from epinfer.engine.counts import simulating
from epinfer.engine.counts.paths import Paths
from epinfer.errors import InputError, counted
from epinfer.observations.count_rows import Record
from epinfer.observations.counts_table import CountsTable
from epinfer.observations.window import Window
from epinfer.observations.writing import solved
from epinfer.spec.expression import Column, walk
from epinfer.spec.formulas import ROW, read_formula
from epinfer.studies.counts.model import CountsModel
from epinfer.studies.counts.recording import recorded, true_counts, walk_values
from epinfer.studies.study import Simulation
from epinfer.tables.roles import header_of
from epinfer.tables.table import Table
from epinfer.tables.weeks import week_of

MOST_LISTED = 2_000_000
Row = dict[str, Any]
Sheet = dict[Hashable, Row]  # by the number of a row of the model's table, or else by what a new row is of


def simulate(model: CountsModel, values: Mapping[str, float], rng: np.random.Generator) -> Simulation:
    """Sections that name one file have one table. The first section's is the main one."""
    records = [_with_a_total(record) for record in model.records]
    series = tuple(
        replace(one, time=record.time, value=record.value)
        for one, record in zip(model.counted.series, records, strict=True)
    )
    outbreak = replace(model.counted, series=series)
    paths = simulating.simulate(outbreak, {name: np.array([value]) for name, value in values.items()}, rng)
    sheets, files = dict[str, Sheet](), dict[str, str]()
    for at, record in enumerate(records):
        true, source = true_counts(outbreak, paths, at), record.source
        counts = recorded(outbreak, series[at], true, paths.values, rng)[0]
        sheet = sheets.setdefault(files.setdefault(source.section, source.keys.file or ""), {})
        if source.keys.line_list:
            _list_cases(sheet, record, counts, model.window)
        else:
            _put_counts(sheet, record, counts, np.rint(true[0]).astype(np.int64), model.window)
    sources = {record.source.section: record.source for record in records}
    tables = {
        file: _columns(sheet, [source for key, source in sources.items() if files[key] == file])
        for file, sheet in sheets.items()
    }
    main = next(iter(tables))
    return Simulation(
        tables[main],
        _notes(model, paths),
        {key: tables[file] for key, file in files.items() if file != main},
        _true_walks(model, paths),
        tuple(key for key, file in files.items() if file == main),
    )


def _left_blank(record: Record) -> Bools:
    """The rows that the table does not count. A column with no counts at all is one to fill."""
    table, column = record.source.table, record.level.column
    blank = np.isnan(record.value) & (record.row < 0)
    if column and table.knows(column) and not (empty := table.blank(column)).all():
        blank |= (record.row >= 0) & empty[record.row]
    return np.asarray(blank)


def _with_a_total(record: Record) -> Record:
    """A running total includes any blank row before it, so the law applies to the two together."""
    return record.select(~_left_blank(record)) if record.source.keys.cumulative else record


def _put_counts(sheet: Sheet, record: Record, counts: Any, true: Any, window: Window) -> None:
    source, table = record.source, record.source.table
    column, blank = _header(table, record.level.column or ""), _left_blank(record)
    if source.keys.cumulative:
        counts, true = np.cumsum(counts), np.cumsum(true)
    for at, row in enumerate(record.row):
        if row >= 0:
            cells = sheet.setdefault(int(table.rows[row]), dict(zip(table.headers, table.cells[row], strict=True)))
        elif blank[at] and len(table):  # it stands for a gap, which stays one
            continue
        else:
            new = _new_row(record, record.time[at], window)
            cells = sheet.setdefault(tuple(new.items()), new)
        cells[column] = "" if blank[at] else counts[at].item()
        cells[f"true_{column}"] = true[at].item()


def _list_cases(sheet: Sheet, record: Record, counts: Any, window: Window) -> None:
    """Each has the last time of the period that counts it."""
    counts = np.where(_left_blank(record), 0, np.rint(np.maximum(counts, 0))).astype(np.int64)
    if len(sheet) + counts.sum() > MOST_LISTED:
        raise InputError(
            f"{record.source.place}: the simulation has over {MOST_LISTED:,} cases, too many to list. Change the "
            "values that were set, or remove `line_list` and `file` to have a table of counts."
        )
    for time, count in zip(record.time, counts, strict=True):
        row = _new_row(record, time, window)
        sheet.update({(record.source.name, record.level.name, time, case): row for case in range(count)})


def _new_row(record: Record, taken: float, window: Window) -> Row:
    """Its time and its level, and cells with which `where` keeps it."""
    source, table, keys = record.source, record.source.table, record.source.keys
    row: Row = {}
    if keys.where and len(table):
        like = record.level.rows[0] if len(record.level.rows) else 0
        tested = [node.name for node in walk(read_formula(keys.where, ROW)) if isinstance(node, Column)]
        row = {header_of(table, column): table.texts(column)[like] for column in tested}
    if keys.by and table.knows(keys.by):
        row[header_of(table, keys.by)] = record.level.name
    times = _time_cells(source, taken, window)
    return times | {header: cell for header, cell in row.items() if header not in times}


def _time_cells(source: CountsTable, taken: float, window: Window) -> Row:
    table, clock = source.table, window.clock
    if source.weeks and (source.keys.year or source.key.table is not table):
        assert clock.origin
        year, week = week_of(clock.origin.date() + dt.timedelta(taken - 1), source.weeks)
        if source.keys.year:
            return {_header(table, source.keys.year): year, _header(table, source.key.text): week}
        return {_header(table, source.key.text): f"{year}-W{week:02}"}
    if (found := solved(source.key.formula, set())) is None:
        raise InputError(
            f"{source.place} time: new rows cannot be written for {source.key}. To simulate, name a plain column."
        )
    column, shift, _ = found
    return {_header(table, column): clock.show(round(taken - window.resolution + shift, 9), exactly=True)}


def _header(table: Table, column: str) -> str:
    return header_of(table, column) if table.knows(column) else column


def _columns(sheet: Sheet, sources: list[CountsTable]) -> dict[str, Any]:
    """The rows of the model's table keep their order, and new ones follow. A line list may have none."""
    rows = [sheet[key] for key in sorted(sheet, key=lambda key: key if isinstance(key, int) else np.inf)]
    headers = [header for row in rows for header in row if header] or [
        _header(source.table, column) for source in sources for column in source.key.columns
    ]
    ordered = sorted(dict.fromkeys(headers), key=lambda header: header.startswith("true_"))
    return {header: [row.get(header, "") for row in rows] for header in ordered}


def _notes(model: CountsModel, paths: Paths) -> list[str]:
    infections = counted(round(paths.infections[0, -1].sum()), "infection")
    notes = [f"{infections} up to {model.show(model.counted.model.end)}."]
    if any(record.source.keys.line_list for record in model.records):
        notes.append("Each listed case has the last time of the period that counts it.")
    return notes


def _true_walks(model: CountsModel, paths: Paths) -> dict[str, Any]:
    """With the effects and levels of a fit's effects.csv."""
    rows = [
        (one.name, model.window.clock.show(start, exactly=True), value)
        for at, one in enumerate(model.counted.model.transmission.walks)
        for start, value in zip(one.starts, walk_values(model.counted, paths, at)[0], strict=False)
    ]
    return dict(zip(("effect", "level", "value"), map(list, zip(*rows, strict=True)), strict=False))
