"""From a model file with stages, and its tables, to a StagedModel."""

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from epinfer.arrays import Ints
from epinfer.errors import InputError, counted, located
from epinfer.model.binding import WITH_EFFECTS, bind
from epinfer.model.contacts import Edges, Network, network_of
from epinfer.model.dated_contacts import dated_contacts
from epinfer.model.effect_keys import WrittenEffects, read_effects
from epinfer.model.locality import axes_of
from epinfer.model.outbreak import Model
from epinfer.model.population import gather_groups
from epinfer.model.progression import RECOVERED
from epinfer.model.rate_keys import spread_key
from epinfer.model.spells import timeline_of
from epinfer.model.stage_keys import progression_of, read_stage_formulas, stage_names
from epinfer.model.timetable import DatedContacts
from epinfer.observations.entries import Entries
from epinfer.observations.entries_table import EntriesTable, Records, find_entries, read_records
from epinfer.observations.observations import Observations
from epinfer.observations.sources import Listed, read_source
from epinfer.observations.tests import Tests
from epinfer.observations.tests_table import TestsTable, find_tests, read_results
from epinfer.spec.expression import Column, Expr, Feature, Number, names, walk
from epinfer.spec.formulas import PAIR, SCALAR, TARGET
from epinfer.spec.model_file import ModelFile
from epinfer.spec.model_formulas import ModelFormulas
from epinfer.spec.parameters import Parameters
from epinfer.studies.cases.rates import read_contacts
from epinfer.studies.cases.staged.changes import Changes, find_changes, note_unused_spells, read_changes
from epinfer.studies.cases.staged.keys import StagedKeys
from epinfer.studies.cases.staged.model import Layout, StagedModel
from epinfer.studies.cases.staged.people import read_listed, read_roll
from epinfer.studies.cases.staged.removals import Rows, with_removals_given, without_removals
from epinfer.studies.cases.staged.stays import within_stays
from epinfer.studies.cases.staged.timing import read_timing, with_recorded_until
from epinfer.tables.table import Table


def read_staged(
    file: ModelFile,
    keys: StagedKeys,
    tables: Mapping[str, Table],
    until: object,
    simulating: bool,
    waiting: Collection[str] = (),
    replaced: tuple[Changes, DatedContacts] | None = None,
) -> StagedModel:
    """`until` is the flag, which takes the place of `observed_until`. In `simulating`, results may be absent.

    The groups `waiting` are left out. `replaced` are a scenario's, in place of what the tables say.
    """
    stages = _stage_names(file, keys)
    spread = spread_key(file, keys.model)
    written, effects = _read_formulas(file, keys, spread), read_effects(file)
    named = written.transformed(lambda _, formula: effects.named(formula))
    effects.check_uses(named.by_place, [file.place(*key) for key in written.formulas if key[1] in WITH_EFFECTS])
    listed, roles = read_listed(file, keys.data, tables["file"], waiting)
    seen, tests = _find_observations(file, keys, tables, listed, simulating)
    time_keys = [key for one in seen for key in one.times.values()] + [key for one in tests for key in one.times]
    changing = find_changes(file, keys, tables, listed, roles)
    timetable, window = read_timing(file, keys, time_keys, changing.time_keys, until)
    times = {key: timetable.times[key] for key in time_keys}
    recorded = np.concatenate([[], *times.values()])
    changes = read_changes(keys, changing, timetable.times, window, np.nanmin(np.append(recorded, np.inf)))
    changes = replaced[0] if replaced else changes
    every = [part for parts in named.parts.values() for part in parts]
    every += [Column("target", own.by) for own in effects.keys.values() if own.by]
    roll, group_of = read_roll(file, keys.data, listed, roles, tables.get("population"), every, window.clock, waiting)
    group_sizes = np.bincount(group_of, roll.sizes).astype(np.int64)
    parameters = _read_parameters(written, effects, stages[:-1], group_sizes, window.is_open)
    records = [read_records(one, timetable.times, window, roll.sizes) for one in seen]
    split = [read_results(one, timetable.times, window) for one in tests]
    results, later = tuple(within_stays(part[0], changes, window) for part in split), tuple(part[1] for part in split)

    timeline = timeline_of(
        roll.table, *changes.stays_but_for_removal(), changes.spells, changes.known_until, window.clock
    )
    bound = bind(
        written, effects, parameters, roll, timeline, changes.calendar, group_sizes[group_of], spread, keys.discrete
    )
    if changes.spells and not replaced:
        note_unused_spells(changes.spells, listed.table, bound.read_as)
    walks = effects.read_walks(parameters, window.start, window.end, recorded, keys.discrete)
    formulas, transmission = bound.formulas, replace(bound.transmission, walks=walks)
    observations = Observations(
        tuple(_entries(formulas, name, stages, found) for name, found in zip(keys.seen, records, strict=True)),
        tuple(
            Tests(name, _positive(formulas, name, stages), found.row, found.time, found.result)
            for name, found in zip(keys.tests, results, strict=True)
        ),
    )
    if replaced:
        network, dated = Network.empty(len(group_of)), replaced[1]
    else:
        edges = read_contacts(file, tables.get("contacts"), roll.ids, roll.left_out, written.formulas["model", spread])
        network, dated = _contacts(tables.get("contacts"), edges, changes, group_of, keys.data.directed)
    rows, axes = len(roll.sizes), axes_of([rate for epochs in transmission.rates for rate in epochs])
    alone, patterns = observations.in_order_of_detection(rows), observations.patterns(rows)
    plain = removed = Rows(bound.features[:, timeline.version_of], timeline.segments(bound.features), transmission)
    if changing.removal:
        removed = with_removals_given(plain, changes.removals.opened(window.until), keys.discrete)
    population = gather_groups(
        removed.features, alone, roll.sizes, group_of, patterns, network, axes, removed.segments, dated
    )
    progression = progression_of(formulas, keys.stages, stages)
    model = Model(
        parameters,
        population,
        progression,
        removed.transmission,
        keys.discrete,
        window.start,
        window.end,
        bound.effects,
    )
    return StagedModel(
        file=with_recorded_until(file, window),
        roll=roll,
        model=model,
        observations=observations,
        resolution=window.resolution,
        until=window.until if window.is_open else None,
        read_as=bound.read_as,
        layout=Layout(tuple(seen), tuple(records), tuple(tests), results, later, times, window, listed.waiting),
        changes=changes,
        timeline=timeline,
        unremoved=without_removals(model, plain) if changing.removal else model,
        awaiting_removal=[stages.index(name) for name in keys.awaiting_removal],
        removal_delay=formulas.laws.get(("model", "removal_delay")),
    )


def _stage_names(file: ModelFile, keys: StagedKeys) -> list[str]:
    """In forecasts and simulations a stage that awaits removal leads to `recovered`, so that must be there."""
    return stage_names(file, keys.stages, keys.observed_stages | ({RECOVERED} if keys.awaiting_removal else set()))


def _read_formulas(file: ModelFile, keys: StagedKeys, spread: str) -> ModelFormulas:
    written = ModelFormulas(file)
    written.read(("model", spread), getattr(keys.model, spread), PAIR)
    written.read(("model", "background"), keys.model.background, TARGET)
    written.read_law(("model", "removal_delay"), keys.model.removal_delay, SCALAR)
    read_stage_formulas(written, keys.stages)
    for stage, seen in keys.seen.items():
        written.read((f"seen.{stage}", "share"), seen.share)
        written.read_law((f"seen.{stage}", "delay"), seen.delay)
    for name, tests in keys.tests.items():
        written.read((f"tests.{name}", "otherwise"), tests.otherwise)
        for stage, chance in tests.positive.items():
            written.read((f"tests.{name}", f"positive.{stage}"), chance)
    return written


def _entries(bound: ModelFormulas, name: str, stages: list[str], found: Records) -> Entries:
    share, delay = bound.formulas[f"seen.{name}", "share"], bound.laws.get((f"seen.{name}", "delay"))
    return Entries(stages.index(name), share, delay, found.knowledge, found.row, found.earliest, found.latest)


def _positive(bound: ModelFormulas, name: str, stages: list[str]) -> tuple[Expr, ...]:
    otherwise = bound.formulas[f"tests.{name}", "otherwise"]
    return tuple(bound.formulas.get((f"tests.{name}", f"positive.{stage}"), otherwise) for stage in stages)


def _find_observations(
    file: ModelFile, keys: StagedKeys, tables: Mapping[str, Table], listed: Listed, simulating: bool
) -> tuple[list[EntriesTable], list[TestsTable]]:
    seen = []
    for stage, own in keys.seen.items():
        source = read_source(file, f"seen.{stage}", own, tables.get(f"seen.{stage}"), listed)
        seen.append(find_entries(file, stage, own, source, simulating))
    taken = [column for one in seen if one.source.is_main for column in one.columns.values()]
    tests = []
    for name, its in keys.tests.items():
        source = read_source(file, f"tests.{name}", its, tables.get(f"tests.{name}"), listed)
        tests.append(find_tests(file, name, its, source, taken, simulating))
    return seen, tests


def _read_parameters(
    written: ModelFormulas, effects: WrittenEffects, stages: list[str], group_sizes: Ints, is_open: bool
) -> Parameters:
    file, counts = written.file, [f"n_{stage}" for stage in stages]
    size: Expr = Feature("target", 0) if np.ptp(group_sizes) else Number(float(group_sizes[0]))
    parameters = written.parameters(
        {"N": size}, ["n_infections", *counts, "n_occult"], effects.walks, effects.arguments
    )
    for name, formula in parameters.derived.items():
        with located(file.place("derived", name)):
            if any(isinstance(node, Feature) for node in walk(formula)):
                raise InputError("the groups differ in size, so `N` is not one number. Write a size in its place.")
            if not is_open and (used := sorted(names(formula) & {*counts})):
                raise InputError(f"`{used[0]}` is counted at observed_until. Set that, or use `n_infections`.")
    return parameters


def _contacts(
    table: Table | None, edges: Edges | None, changes: Changes, group_of: Ints, directed: bool
) -> tuple[Network, DatedContacts]:
    network, dated = Network.empty(len(group_of)), DatedContacts.none()
    if table is None or edges is None:
        return network, dated
    edges = _within_groups(table, edges, group_of, directed)
    if changes.contacts is None:
        return network_of(table, edges, len(group_of), directed), dated
    edges = edges.select(changes.contacts.first[edges.row] <= changes.known_until)
    spans = changes.contacts.select(edges.row).opened(changes.known_until)
    return network, dated_contacts(edges, spans.first, spans.high, directed)


def _within_groups(table: Table, edges: Edges, group_of: Ints, directed: bool) -> Edges:
    within = group_of[edges.source] == group_of[edges.target]
    if not within.all():
        pairs = np.array([edges.source[~within], edges.target[~within]])
        count = np.unique(pairs if directed else np.hstack([pairs, pairs[::-1]]), axis=1).shape[1]
        table.warn(
            f"left out the contacts of {counted(count, 'ordered pair')} in different groups, as groups do not infect "
            "each other. If they do, remove `group`, and use `same(COLUMN)` in the rate."
        )
    return edges.select(within)
