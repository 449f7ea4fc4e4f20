"""A simulated outbreak as tables, laid out like the model's own."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from epinfer.arrays import Bools, Floats, Ints, Texts
from epinfer.errors import counted, listing
from epinfer.observations.entries import LISTED, UNKNOWN
from epinfer.observations.entries_table import TIME_ROLES, EntriesTable
from epinfer.observations.sources import Source
from epinfer.observations.tests_table import Results, TestsTable
from epinfer.observations.writing import Written, as_recorded, solved
from epinfer.simulation.course import Course
from epinfer.simulation.labels import all_ids
from epinfer.simulation.process import Process
from epinfer.spec.expression import Column, walk
from epinfer.spec.formulas import ROW, read_formula
from epinfer.studies.cases.simulated_effects import true_effects, walk_notes
from epinfer.studies.cases.staged.model import StagedModel
from epinfer.studies.cases.staged.simulation import Observed
from epinfer.studies.study import Simulation
from epinfer.tables.roles import columns_of, header_of
from epinfer.tables.table import Table

Columns = dict[str, Any]


def simulated_tables(staged: StagedModel, process: Process, observed: Observed) -> Simulation:
    """The main table lists everyone whom the data list, and those of the others who were ever infected."""
    roll, course, layout = staged.roll, observed.course, staged.layout
    who = np.union1d(np.arange(len(roll.ids)), course.who)
    ids, notes = all_ids(roll, who), list(observed.notes)
    main = _main_table(staged, process, who, ids, notes)
    beside: dict[str, Columns] = {}
    shared: dict[object, Columns] = {}  # sections that name one file have one table

    def columns_for(source: Source, rows: Ints | slice) -> Columns:
        if source.is_main:
            return main
        beside[source.key] = shared.setdefault(_identity(source), columns_of(source.table, rows))
        return beside[source.key]

    for table, cells, results in zip(layout.tests, layout.results, observed.results, strict=True):
        _put_results(columns_for(table.source, slice(None)), table, cells, results)
    taken: dict[int, set[str]] = {}
    sections = zip(layout.entries, observed.entries, observed.vagueness, strict=True)
    for seen, written, vagueness in sorted(sections, key=lambda section: _has_formula(section[0])):
        columns = columns_for(seen.source, slice(0))
        by_role = _cells_of_entries(seen, written, who, vagueness.knowledge[process.rows(who)], notes)
        new = _by_column(staged, seen, by_role, taken.setdefault(id(columns), set()), notes)
        if seen.source.is_main:
            main |= new
        else:
            _append(columns, new, ids[by_role["who"]], seen.source, layout.entries)
    if staged.awaiting_removal:
        main |= _removals(staged, process, course, who, taken.get(id(main), set()), notes)
    infections = course.opens & (course.time > process.starts[process.kinds(course.who)])
    main |= _truth(staged, observed, infections, who, ids)
    effects = true_effects(staged.model, roll.clock, course.effects, lambda some: ids[np.searchsorted(who, some)])
    notes += walk_notes(staged.model, roll.clock, course.time[infections].max(initial=-np.inf))
    return Simulation(main, [_summary(staged, observed, int(infections.sum())), *notes], beside, effects)


def _identity(source: Source) -> object:
    return source.table.raw, source.table.name, source.table.headers


def _length(columns: Columns) -> int:
    return len(next(iter(columns.values())))


def _header(table: Table, column: str) -> str:
    return header_of(table, column) if table.has(column) else column


def _main_table(staged: StagedModel, process: Process, who: Ints, ids: Texts, notes: list[str]) -> Columns:
    """An unlisted individual has the cells of its row of totals, and the first row's in the columns of `where`."""
    roll, table, rows = staged.roll, staged.roll.table, process.rows(who)
    columns: Columns = {} if "id" in roll.roles else {"id": ids}
    columns |= {header: np.append(cells, "")[rows] for header, cells in columns_of(table).items()}
    columns[header_of(table, roll.roles["id"]) if "id" in roll.roles else "id"] = ids
    if (where := staged.file.data.get("where")) and len(who) > len(roll.ids) > 0:
        tested = {header_of(table, node.name) for node in walk(read_formula(where, ROW)) if isinstance(node, Column)}
        used = {header_of(table, column) for column in (*roll.roles.values(), *staged.read_as)}
        for header in tested - used:
            columns[header][len(roll.ids) :] = columns[header][0]
        if tested & used:
            notes.append(f"`where` uses {listing(sorted(tested & used))}, so it may drop new rows. If so, remove it.")
    return columns


def _put_results(columns: Columns, table: TestsTable, cells: Results, results: Bools) -> None:
    for at, name in enumerate(table.results):
        texts, own = np.full(_length(columns), "", object), cells.column == at
        texts[cells.table_row[own]] = np.where(results[own], "1", "0")
        columns[_header(table.source.table, name)] = texts


def _has_formula(seen: EntriesTable) -> bool:
    """If so it is written last, so that a plain column keeps its own times."""
    return any(key.column is None for key in seen.times.values())


def _cells_of_entries(seen: EntriesTable, written: Written, who: Ints, knowledge: Ints, notes: list[str]) -> Columns:
    """By role, and under `who` the place of each row's individual in the main table. `knowledge` is by those places."""
    places = np.searchsorted(who, written.who)
    has_entry = np.isin(np.arange(len(who)), places)
    answers = np.select([knowledge == UNKNOWN, has_entry], ["", "yes"], "no").astype(object)
    if seen.source.is_main:
        rows, firsts = np.arange(len(who)), np.unique(places, return_index=True)[1]
        earliest, latest = np.full((2, len(who)), np.nan)
        earliest[places[firsts]], latest[places[firsts]] = written.earliest[firsts], written.latest[firsts]
        if len(firsts) < len(places) and seen.columns.keys() - {"entered"}:
            notes.append(
                f"Some entered `{seen.stage}` more than once, and a row holds only the first. To keep all, give "
                f"[seen.{seen.stage}] a `file`."
            )
    else:
        timed = knowledge[places] == LISTED
        answered = (knowledge != LISTED) | (~has_entry & seen.blank_is_unknown)
        untimed = np.flatnonzero(answered & ("entered" in seen.columns))
        rows = np.append(places[timed], untimed)
        earliest, latest = (np.append(times[timed], np.full(len(untimed), np.nan)) for times in written[1:])
    return {"who": rows, "time": earliest, "earliest": earliest, "latest": latest, "entered": answers[rows]}


def _by_column(staged: StagedModel, seen: EntriesTable, cells: Columns, taken: set[str], notes: list[str]) -> Columns:
    """A formula of times is solved for one of its columns. `taken` are those that hold other entries."""
    table, columns = seen.source.table, {}

    def put(column: str, times: Floats) -> None:
        columns[_header(table, column)] = staged.roll.clock.column(times)
        taken.add(column)

    for role in filter(seen.columns.__contains__, TIME_ROLES):
        formula = seen.times[role].formula if role in seen.times else Column("row", seen.columns[role])
        if found := solved(formula, taken):
            put(found[0], cells[role] + found[1])
            for column in found[2]:
                put(column, np.full(len(cells[role]), np.nan))
        else:
            for stale in {*(seen.times[role].time_columns if role in seen.times else ())} - taken:
                put(stale, np.full(len(cells[role]), np.nan))
            put(column := f"{seen.stage}_{role}", cells[role])
            notes.append(
                f"The times for `{seen.columns[role]}` could not be put in its columns. To fit them, set {role} = "
                f'"{column}" under [seen.{seen.stage}].'
            )
    if "entered" in seen.columns:
        columns[_header(table, seen.columns["entered"])] = cells["entered"]
    return columns


def _removals(
    staged: StagedModel, process: Process, course: Course, who: Ints, taken: set[str], notes: list[str]
) -> Columns:
    """The column of `removal`: the culls that were recorded, and the ends of the simulated waits."""
    key, window = staged.changes.tables.removal, staged.layout.window
    assert key is not None
    times = process.gone[process.rows(who)] - staged.changes.removals.step + staged.model.discrete
    waits = (
        np.isin(course.stage, staged.awaiting_removal) & (course.leaves <= staged.model.end) & (course.leaves < np.inf)
    )
    np.minimum.at(times, np.searchsorted(who, course.who[waits]), as_recorded(course.leaves[waits], window))
    times[times == np.inf] = np.nan
    column, shift, blanks = solved(key.formula, taken) or ("new_removal", 0.0, [])
    if column not in key.columns:
        notes.append(
            f'The times for `{key.text}` could not be put in its columns. To fit them, set removal = "{column}".'
        )
    cells = {column: times + shift} | dict.fromkeys(blanks, np.full(len(who), np.nan))
    return {_header(key.table, name): staged.roll.clock.column(own) for name, own in cells.items()}


def _append(columns: Columns, new: Columns, ids: Texts, source: Source, sections: Sequence[EntriesTable]) -> None:
    """Add rows to a table that tests or other entries may share. In each other's rows, each `entered` says no."""
    sharing = [one for one in sections if _identity(one.source) == _identity(source) and "entered" in one.columns]
    answers = {_header(source.table, one.columns["entered"]) for one in sharing}
    before, id_header = _length(columns), _header(source.table, source.id_column or "id")

    def blanks(header: str, like: np.ndarray, count: int) -> np.ndarray:
        if like.dtype == object:
            return np.full(count, "no" if header in answers else "", object)
        return np.full(count, None, like.dtype)

    for header in dict.fromkeys([*columns, *new]):
        if header in new:
            columns[header] = np.append(blanks(header, new[header], before), new[header])
        else:
            added = ids if header == id_header else blanks(header, columns[header], len(ids))
            columns[header] = np.append(columns[header], added)


def _truth(staged: StagedModel, observed: Observed, infections: Bools, who: Ints, ids: Texts) -> Columns:
    """For each stage, when each individual was first in it. `infections` marks the entries that are such."""
    model, course = staged.model, observed.course
    places, columns = np.searchsorted(who, course.who), {}
    for stage, name in enumerate(model.progression.names[:-1]):
        times, own = np.full(len(who), np.nan), (course.stage == stage) & (course.time <= model.end)
        np.fmin.at(times, places[own], course.time[own])
        columns[f"true_{name}"] = staged.roll.clock.column(times)
    columns["true_source"] = np.full(len(who), "", object)
    columns["true_source"][np.searchsorted(who, observed.infected)] = ids[np.searchsorted(who, observed.sources)]
    if model.progression.reinfects:
        columns["true_infections"] = np.bincount(places[infections], minlength=len(who))
    return columns


def _summary(staged: StagedModel, observed: Observed, infections: int) -> str:
    seen = [f"{sum(len(written.who) for written in observed.entries):,} of their entries recorded"] * bool(
        observed.entries
    )
    if observed.results:
        results = np.concatenate(observed.results)
        seen.append(f"{int(results.sum()):,} of {counted(len(results), 'test')} positive")
    return f"{counted(infections, 'infection')} among {staged.roll.size:,}{', with ' * bool(seen)}{' and '.join(seen)}."
