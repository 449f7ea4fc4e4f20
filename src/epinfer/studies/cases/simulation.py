"""`simulate` for the shorthand: where an outbreak starts, and the line list that would be seen of it."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from epinfer.arrays import Floats, Ints
from epinfer.errors import InputError, counted, listing
from epinfer.model.effects import Drawn
from epinfer.simulation.course import Course
from epinfer.simulation.futures import MOST_INDIVIDUALS, Futures
from epinfer.simulation.labels import all_ids, naming_rates
from epinfer.simulation.lengths import Lengths
from epinfer.simulation.opening import shifted, until_first_detection
from epinfer.simulation.process import Process
from epinfer.simulation.starts import beginning
from epinfer.simulation.state import OUTSIDE
from epinfer.spec.expression import Column, walk
from epinfer.spec.formulas import ROW, read_formula
from epinfer.studies.cases.model import CaseModel
from epinfer.studies.cases.shorthand import INFECTIOUS, NOTIFIED, outbreak_of, roll_of
from epinfer.studies.cases.simulated_effects import drawn_effects, true_effects, walk_notes
from epinfer.studies.cases.spread import course_of, process_of
from epinfer.studies.study import Simulation
from epinfer.tables.roles import columns_of, header_of


class Outbreak(NamedTuple):
    """By individual: the rows of the line list, then the unlisted. A time that never comes is infinite."""

    exposed: Floats
    infectious: Floats
    detected: Floats
    removed: Floats
    culled: Floats
    source: Ints  # or OUTSIDE
    until: float
    walks: Mapping[str, Drawn] = {}


def simulate(model: CaseModel, values: Mapping[str, float], rng: np.random.Generator) -> Simulation:
    """A line list like the model's own, with new events, and the hidden truth in columns `true_...`."""
    if fault := model.fault(values):
        raise InputError(f"{fault}. Change the values that were set.")
    if model.lines.size > MOST_INDIVIDUALS:
        raise InputError(f"a simulation holds at most {MOST_INDIVIDUALS:,} individuals. Lower `population`.")
    with naming_rates(model.file, roll_of(model)):
        outbreak = run_outbreak(model, values, rng)
    infected, detected = np.isfinite(outbreak.exposed), outbreak.detected < np.nextafter(outbreak.until, np.inf)
    notes = [
        f"{counted(int(infected.sum()), 'infection')} among {model.lines.size:,}, of which {detected.sum():,} detected."
    ]
    if model.has_background and model.lines.until is None:
        notes.append("A background rate infects everyone in the end. Use --until to stop sooner.")
    columns = outbreak_table(model, outbreak)
    if in_the_model := _select_the_unlisted(model, columns):
        notes.append(f"`where` uses {listing(in_the_model)}, so it may drop new rows. Remove it to fit this table.")
    staged, clock = outbreak_of(model), model.lines.clock
    notes += walk_notes(staged, clock, outbreak.exposed[infected].max(initial=-np.inf))
    return Simulation(columns, notes, effects=true_effects(staged, clock, outbreak.walks, model.lines.ids.take))


def _select_the_unlisted(model: CaseModel, columns: dict[str, Any]) -> list[str]:
    """Give them the first row's cells in the columns of `where`, so that a fit of the table keeps them.

    Returns those columns that the model uses too, and in which other cells would change it.
    """
    lines, table, where = model.lines, model.lines.table, model.file.data.get("where")
    if where is None or not lines.unlisted:
        return []
    tested = {header_of(table, node.name) for node in walk(read_formula(where, ROW)) if isinstance(node, Column)}
    used = {header_of(table, column) for column in (*lines.roles.values(), *model.read_as)}
    for header in tested - used:
        columns[header][len(table) :] = columns[header][0]
    return sorted(tested & used)


def _process(model: CaseModel) -> Process:
    """All that the table records is of use, even after the end of observation: its periods, and its culls."""
    lines, process = model.lines, process_of(model)
    seen = {
        INFECTIOUS: ("infectious_period", lines.recorded[lines.detection] - lines.recorded["infectious"]),
        NOTIFIED: ("removal_delay", lines.recorded["removed"] - lines.recorded["notified"]),
    }
    lengths = dict(process.lengths)
    for stage in lengths:
        key, periods = seen[stage]
        if key not in model.periods:
            fix = f'Add one such as {key} = "Fixed(2)".'
            lacking = f"{model.file.place('model', key)}: a simulation needs this, as the data show none. {fix}"
            lengths[stage] = Lengths.among(periods, lacking)
    gone = np.append(np.nan_to_num(lines.recorded["culled"], nan=np.inf), np.inf)
    return replace(process, lengths=lengths, gone=gone)


def run_outbreak(model: CaseModel, values: Mapping[str, float], rng: np.random.Generator) -> Outbreak:
    process, lines = _process(model), model.lines
    sources = np.full(lines.size, OUTSIDE)
    if model.has_background:
        since, course = lines.start, _initial_cases(model, process, values, rng)
    else:
        index = int(rng.integers(lines.size)) if lines.index_case is None else lines.index_case
        since = np.nan if lines.index_case is None else lines.recorded["infectious"][index]
        course = beginning(values, np.array([index]), INFECTIOUS, np.nan_to_num(since), entered=False)
    course = replace(course, effects=drawn_effects(model.file, process.model, values, rng))
    if np.isnan(since):
        since = _first_detection(model, process)
        early = until_first_detection(process, values, np.inf).simulate(course, rng)[0]
        course = shifted(process, early, values, np.array([since]))[0]
        sources[early.who] = np.append(early.who, OUTSIDE)[early.source]
    outcome = Futures(process, np.array([since]), process.model.end, chosen=values).simulate(course, rng)[0]
    new = outcome.source != OUTSIDE
    sources[outcome.who[new]] = outcome.who[outcome.source[new]]
    exposed, infectious, detected, removed = np.full((4, lines.size), np.inf)
    exposed[outcome.who], detected[outcome.who] = outcome.exposed, outcome.detected
    removed[outcome.who] = np.where(outcome.detected < np.inf, outcome.removed, np.inf)
    onsets = outcome.stage == INFECTIOUS
    infectious[outcome.who[outcome.episode[onsets]]] = outcome.enters[onsets]
    culled = np.append(process.gone[:-1], np.full(lines.unlisted, np.inf))
    return Outbreak(exposed, infectious, detected, removed, culled, sources, process.model.end, outcome.effects)


def _initial_cases(model: CaseModel, process: Process, values: Mapping[str, float], rng: np.random.Generator) -> Course:
    """Those infected before observation began keep what was recorded by then."""
    lines = model.lines
    onsets = np.fmin(lines.recorded["infectious"], lines.detected)
    who = np.flatnonzero(onsets <= lines.start)
    times = np.column_stack([onsets, onsets, lines.detected, lines.recorded["removed"]])[who]
    times[~(times <= lines.start)] = np.nan
    for stage, lengths in process.lengths.items():
        for row in times[:, stage : stage + 2]:
            if row[0] < lines.start and np.isnan(row[1]):
                row[1] = row[0] + _at_least(lengths, values, lines.start - row[0], rng)
    return course_of(dict(values), who, times, np.zeros(len(who), np.bool_))


def _at_least(lengths: Lengths, values: Mapping[str, float], elapsed: float, rng: np.random.Generator) -> float:
    for _ in range(1000):
        draws = lengths.draw(values, 100, rng)
        if (draws >= elapsed).any():
            return float(draws[draws >= elapsed][0])
    raise InputError("someone infected before observed_from was so for longer than the periods allow. Check the times.")


def _first_detection(model: CaseModel, process: Process) -> float:
    """That of the data, or 0. The index case's time has a flat prior, so this is how the model counts time."""
    seen = model.lines.recorded[model.lines.detection]
    first = float(np.nanmin(seen)) if np.isfinite(seen).any() else 0.0
    if min(process.changes_from, process.gone.min()) <= first:
        raise InputError(
            "with a cull or a change of rate before the first detection, a simulation needs a time to start from. "
            "Set index_case under [data], and give that row an `infectious` time."
        )
    return first


def outbreak_table(model: CaseModel, outbreak: Outbreak) -> dict[str, Any]:
    lines, table, ids = model.lines, model.lines.table, all_ids(roll_of(model), np.arange(model.lines.size))
    columns: dict[str, Any] = {} if "id" in lines.roles else {"id": ids}
    for header, cells in columns_of(table).items():
        columns[header] = np.append(cells, np.full(lines.unlisted, "", object))

    def put(role: str, values: Any) -> None:
        columns[header_of(table, lines.roles[role]) if role in lines.roles else role] = values

    def seen(times: Floats) -> Any:
        return lines.clock.column(np.where(np.isfinite(times) & (times <= outbreak.until), times, np.nan))

    put("id", ids)
    if "infectious" in lines.roles:
        # Onsets are reported as in the data: for everyone, or else only in the rows that had one.
        given = np.append(~np.isnan(lines.recorded["infectious"]), np.zeros(lines.unlisted, bool))
        everyone = given[: len(table)][~np.isnan(lines.recorded[lines.detection])].all()
        noticed = (outbreak.detected <= outbreak.until) | ("infectious_period" not in model.periods)
        initial = (
            given
            & (outbreak.source == OUTSIDE)
            & (outbreak.infectious == np.append(lines.recorded["infectious"], np.zeros(lines.unlisted)))
        )
        shown = initial | ((given | everyone) & noticed & (outbreak.infectious <= outbreak.culled))
        put("infectious", seen(np.where(shown, outbreak.infectious, np.inf)))
    put(lines.detection, seen(outbreak.detected))
    put("removed", seen(outbreak.removed))
    if "culled" in lines.roles:
        put("culled", seen(np.where(np.isfinite(outbreak.detected), np.inf, outbreak.culled)))
    columns["true_exposed"], columns["true_infectious"] = seen(outbreak.exposed), seen(outbreak.infectious)
    columns["true_source"] = np.where(outbreak.source == OUTSIDE, "", ids[outbreak.source])
    return columns
