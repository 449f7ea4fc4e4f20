"""From a `counts` model file and its tables to a CountsModel."""

import math
import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from epinfer.errors import InputError, faultless
from epinfer.model.binding import WITH_EFFECTS, bind
from epinfer.model.calendar_table import CalendarTable, calendar_key, check_calendar
from epinfer.model.contacts import Network
from epinfer.model.effect_keys import WrittenEffects, read_effects
from epinfer.model.outbreak import Model
from epinfer.model.population import Population
from epinfer.model.rate_keys import spread_key
from epinfer.model.spells import timeline_of
from epinfer.model.stage_keys import progression_of, read_stage_formulas, stage_names
from epinfer.observations.count_keys import CountKeys
from epinfer.observations.count_rows import Record, Timed, on_the_clock, read_records
from epinfer.observations.count_tallies import tally
from epinfer.observations.counts import COUNT, Counted, Series
from epinfer.observations.counts_table import CountsTable, find_counts
from epinfer.observations.window import Window
from epinfer.spec.distributions import Distribution, read_count_law
from epinfer.spec.expression import ZERO, Number, names
from epinfer.spec.formulas import PAIR, TARGET
from epinfer.spec.model_file import ModelFile
from epinfer.spec.model_formulas import ModelFormulas
from epinfer.spec.parameters import Parameters
from epinfer.studies.counts.keys import CountsKeys
from epinfer.studies.counts.model import CountsModel
from epinfer.studies.counts.tables import read_kinds
from epinfer.studies.counts.timing import read_timing
from epinfer.tables.table import Table, no_rows


def read_counts(
    file: ModelFile,
    keys: CountsKeys,
    tables: Mapping[str, Table],
    until: object,
    simulating: bool,
    replaced: CalendarTable | None = None,
) -> CountsModel:
    """`until` is the flag. In `simulating` no values are read, and a section need have no table. A scenario
    gives the calendar with its rows `replaced`."""
    stages = stage_names(file, keys.stages, {stage for own in keys.counts.values() for stage in own.stages})
    spread = spread_key(file, keys.model)
    written, effects = _read_formulas(file, keys, spread), read_effects(file)
    effects.check_uses(written.by_place, [file.place(*key) for key in written.formulas if key[1] in WITH_EFFECTS])
    roll = read_kinds(file, keys, tables.get("file"))
    parameters = _read_parameters(written, effects, stages[:-1], roll.size)
    sources = [_source(file, name, own, tables, roll.table, simulating) for name, own in keys.counts.items()]
    dates = calendar_key(file.place("data", "calendar"), tables["calendar"]) if "calendar" in tables else None
    timetable, window = read_timing(file, keys, sources, dates, until)
    roll, calendar = replace(roll, clock=window.clock), None
    if dates:
        check_calendar(dates, timetable.times[dates], window.clock, window.start, window.start)
        calendar = CalendarTable(dates, timetable.times[dates], window.until if window.hides_later_rows else math.inf)

    kinds, nobody = len(roll.table), np.zeros(0)
    timeline = timeline_of(roll.table, nobody, nobody, None, math.inf, window.clock)
    sizes = np.full(kinds + 1, roll.size)
    calendar = replaced or calendar
    bound = bind(written, effects, parameters, roll, timeline, calendar, sizes, spread, keys.discrete)
    all_records: list[Record] = []
    for source in sources:
        timed = on_the_clock(source, timetable.times[source.key], window, keys.discrete)
        all_records += _records(timed, bound.formulas.laws.get((source.section, "law")), simulating)
    end = _end(file, all_records, window, simulating)
    records = tuple(record.select(record.time <= end) for record in all_records if (record.time <= end).any())

    features = np.ascontiguousarray(bound.features[:, :kinds])
    kind_of, group = np.append(np.arange(kinds), -1), np.zeros(kinds, np.int64)
    population = Population(features, roll.sizes[:kinds], kind_of, Network.empty(kinds), group)
    walks = effects.read_walks(parameters, window.start, end, nobody, keys.discrete)
    progression = progression_of(bound.formulas, keys.stages, stages)
    transmission = replace(bound.transmission, walks=walks)
    counted = Counted(
        Model(parameters, population, progression, transmission, keys.discrete, window.start, end),
        tuple(bound.formulas.formulas.get((f"stages.{name}", "initial_count"), ZERO) for name in stages),
        tuple(_series(record, bound.formulas, stages) for record in records),
    )
    return CountsModel(file, keys, counted, roll, window, records, tuple(all_records), calendar, bound.read_as)


def _read_formulas(file: ModelFile, keys: CountsKeys, spread: str) -> ModelFormulas:
    written = ModelFormulas(file)
    written.read(("model", spread), getattr(keys.model, spread), PAIR)
    written.read(("model", "background"), keys.model.background, TARGET)
    read_stage_formulas(written, keys.stages)
    for name, stage in keys.stages.items():
        written.read((f"stages.{name}", "initial_count"), stage.initial_count)
    for name, own in keys.counts.items():
        if re.search(r"(?<![.\w])time\b", own.law or ""):
            raise InputError(
                f"{file.place(f'counts.{name}', 'law')}: this cannot change with `time`. For a change in reporting, "
                "give each part of the table its own section, with `where` and `every`."
            )
        written.read_law((f"counts.{name}", "law"), own.law, read=read_count_law)
    for key, parts in written.parts.items() if faultless() else ():
        used, place = names(*parts), file.place(*key)
        if "contact" in used:
            raise InputError(f"{place}: counts have no `contact`. Say how kinds mix by `same(COLUMN)` or `distance`.")
        if COUNT in used and key[1] != "law":
            raise InputError(f"{place}: `count` is only for the `law` of [counts.NAME]. Choose another name.")
        if COUNT not in used and key[1] == "law":
            raise InputError(
                f"{place}: it does not use `count`, the true number, so the counts would tell nothing of the outbreak. "
                'Write one such as "Poisson(mean=rho * count)".'
            )
    return written


def _read_parameters(written: ModelFormulas, effects: WrittenEffects, stages: list[str], size: int) -> Parameters:
    file = written.file
    if COUNT in file.priors:
        raise InputError(f"{file.place('priors', COUNT)}: the name `count` already has a meaning. Remove this prior.")
    reported = ["n_infections", *(f"n_{stage}" for stage in stages)]
    return written.parameters({"N": Number(float(size))}, reported, [COUNT, *effects.walks], effects.arguments)


def _source(
    file: ModelFile, name: str, keys: CountKeys, tables: Mapping[str, Table], kinds: Table, simulating: bool
) -> CountsTable:
    by = keys.by if keys.value or keys.line_list else None
    table = tables.get(f"counts.{name}", no_rows(f"[counts.{name}]", filter(None, [keys.time, keys.year, by])))
    return find_counts(file, name, keys, table, kinds, tables.get("file", kinds), simulating)


def _records(timed: Timed, law: Distribution | None, simulating: bool) -> list[Record]:
    """A simulation with no table is counted as a line list is."""
    if timed.source.keys.line_list or not len(timed.source.table):
        return tally(timed)
    return read_records(timed, law, simulating)


def _end(file: ModelFile, records: list[Record], window: Window, simulating: bool) -> float:
    """The time of the last count."""
    times = np.concatenate([[], *(record.time[simulating | ~np.isnan(record.value)] for record in records)])
    times = times[(window.start < times) & (times <= window.end + 1e-9)]
    if len(times):
        return float(times.max())
    if not faultless():
        return window.start + 1
    if simulating:
        raise InputError(f"{file.name}: there are no times to simulate. Give a table with times, or add --until.")
    span = f", and by {window.clock.show(window.until)}" if window.is_open else ""
    raise InputError(
        f"{file.name}: nothing was counted after observed_from, {window.clock.show(window.start)}{span}. "
        "Check those times against the tables, and that the column of values is filled in."
    )


def _series(record: Record, bound: ModelFormulas, stages: list[str]) -> Series:
    source = record.source
    return Series(
        source.name,
        record.level.name,
        record.level.kinds,
        tuple(map(stages.index, source.keys.stages)),
        bool(source.keys.entering),
        bound.laws.get((source.section, "law")),
        record.time,
        record.value,
    )
