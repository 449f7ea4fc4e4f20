"""A model with stages and its particles, in the terms of `epinfer.simulation`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from epinfer.arrays import Bools, Floats, Ints
from epinfer.findings import Findings
from epinfer.inference.progress import Monitor
from epinfer.model.distance import Places
from epinfer.model.effect_keys import read_effects
from epinfer.model.histories import Draw
from epinfer.observations.entries import SOME, UNKNOWN
from epinfer.observations.simulation import entries_at, recorded_entries
from epinfer.simulation.analysis import analyse, trace
from epinfer.simulation.course import Course
from epinfer.simulation.labels import naming_rates
from epinfer.simulation.occupancy import occupancy
from epinfer.simulation.process import Process, Reporting
from epinfer.simulation.quoted import quantities_table
from epinfer.simulation.routes import Changing
from epinfer.studies.cases.staged.awaiting import until_removal, with_removals
from epinfer.studies.cases.staged.diagram import diagram_of
from epinfer.studies.cases.staged.model import StagedModel
from epinfer.studies.cases.staged.particles import draws_of
from epinfer.studies.cases.staged.replays import checks_of_fit, group_origins
from epinfer.studies.cases.staged.simulated_tables import simulated_tables
from epinfer.studies.cases.staged.simulation import observed_outbreak
from epinfer.studies.study import Simulation

FEWEST_COURSES, MOST_COURSES, MOST_ENTRIES = 30, 500, 1e6  # for the findings


def simulate(staged: StagedModel, values: Mapping[str, float], rng: np.random.Generator) -> Simulation:
    process = process_of(staged)
    with naming_rates(staged.file, staged.roll):
        observed = observed_outbreak(staged, process, values, rng)
    return simulated_tables(staged, process, observed)


def process_of(staged: StagedModel) -> Process:
    model, roll, population = staged.model, staged.roll, staged.model.population
    progression, seen = model.progression, staged.observations.entries
    sizes = np.bincount(population.group, population.counts).astype(np.float64)
    last = model.end if model.end < np.inf else _last_record(staged)
    prompt = [one.stage for one in seen if one.delay is None and not progression.active[one.stage]]
    prompt += [one.stage for one in seen if one.delay is None and one.stage in staged.awaiting_removal]
    waiting = [
        at
        for at, stage in enumerate(progression.stages)
        if stage.infects and stage.next and not progression.relapsing[at]
        if all(following in prompt for following, _ in stage.next)
    ]
    process = Process(
        model=model,
        roll=roll,
        written=staged.file.model,
        sizes=sizes[population.group[population.kind_of]],
        places=Places.of(roll.table, roll.roles),
        reporting={one.stage: Reporting(one.share, one.delay) for one in seen},
        found=_first_known(staged),
        gone=np.full(len(roll.sizes), np.inf),
        seen_until=np.full(len(sizes), last),
        open_ended=model.end < np.inf,
        waiting=tuple(waiting),
        resolution=staged.resolution,
        staged=True,
        changing=Changing(read_effects(staged.file), staged.changes.calendar, staged.timeline),
    )
    return with_removals(staged, process)


def _last_record(staged: StagedModel) -> float:
    bounds = [side for seen in staged.observations.entries for side in (seen.earliest, seen.latest)]
    times = np.concatenate([[staged.model.start], *bounds, *(tests.time for tests in staged.observations.tests)])
    return float(times[np.isfinite(times)].max()) if np.isfinite(times).any() else 0.0


def _first_known(staged: StagedModel) -> Floats:
    """By row: the time of its first recorded entry or positive test. An entry within bounds is put at their middle."""
    found = np.full(len(staged.roll.sizes), np.inf)
    for seen in staged.observations.entries:
        timed = np.isfinite(seen.earliest) & np.isfinite(seen.latest)
        middles = (seen.earliest[timed] + seen.latest[timed]) / 2
        np.minimum.at(found, seen.row[timed], np.ceil(middles) if staged.model.discrete else middles)
    for tests in staged.observations.tests:
        np.minimum.at(found, tests.row[tests.result], tests.time[tests.result])
    found[staged.observations.detected(len(found)) & (found == np.inf)] = -np.inf
    return found


def course_of(staged: StagedModel, process: Process, draw: Draw) -> Course:
    """An entry that a record stands for counts as reported when it happened, and no other is ever reported."""
    model, histories = staged.model, draw.histories
    who, stage, time = histories.who.astype(np.int64), histories.stage.astype(np.int64), histories.time
    opens = (np.diff(who, prepend=-1) != 0) | (np.roll(stage, 1) == model.progression.susceptible)
    given = opens & (time <= process.starts[process.kinds(who)]) & (not model.has_index)
    reported = np.full(len(who), np.inf)
    for seen in staged.observations.entries:
        entries = recorded_entries(seen, histories, ~given)
        reported[entries] = np.minimum(time[entries], model.end)
    if model.has_index:
        firsts = np.flatnonzero(opens)
        groups = process.groups(who[firsts])
        order = np.lexsort((time[firsts], groups))
        given[firsts[order[np.diff(groups[order], prepend=-1) > 0]]] = True
    return Course(draw.values, who, stage, time, reported, opens, opens & ~given, draw.effects)


def _tested_positive(staged: StagedModel, course: Course) -> tuple[Ints, Floats]:
    """The positive tests that fell within an episode: that episode, and the time."""
    tests = staged.observations.tests
    rows = np.concatenate([np.empty(0, np.int64), *(one.row[one.result] for one in tests)])
    times = np.concatenate([np.empty(0), *(one.time[one.result] for one in tests)])
    entries = entries_at(course.histories, rows, times)
    within = (
        np.append(course.stage, staged.model.progression.susceptible)[entries] != staged.model.progression.susceptible
    )
    return course.episode[entries[within]], times[within]


def _detected(staged: StagedModel, process: Process, course: Course) -> Bools:
    """By episode."""
    if not staged.model.progression.reinfects:
        return np.asarray(process.found[process.rows(course.who[course.firsts])] < np.inf)
    known = np.append(course.episode[course.reported < np.inf], _tested_positive(staged, course)[0])
    return np.isin(np.arange(len(course.firsts)), known)


def courses_of(
    staged: StagedModel, process: Process, kept: Mapping[str, Any], count: int, rng: np.random.Generator
) -> list[Course]:
    """For a forecast: an entry that is not yet on record may still be reported, and a positive test is a detection."""
    draws = draws_of(staged.model, kept, min(count, len(kept["entries"])), rng)
    courses = []
    for draw in draws:
        course = course_of(staged, process, draw)
        open_to_report = (course.reported == np.inf) & (~course.opens | course.explained | staged.model.has_index)
        for seen in staged.observations.entries:
            unknown = np.isin(seen.knowledge[process.rows(course.who)], (SOME, UNKNOWN))
            open_to_report &= ~(unknown & (course.stage == seen.stage) & (course.time <= process.now))
        reported = np.where(open_to_report, np.nan, course.reported)
        episodes, times = _tested_positive(staged, course)
        np.fmin.at(reported, course.firsts[episodes], times)
        courses.append(until_removal(staged, process, replace(course, reported=reported), rng))
    return [courses[at % len(courses)] for at in range(count)]


def findings_of(staged: StagedModel, kept: Mapping[str, Any], rng: np.random.Generator, monitor: Monitor) -> Findings:
    process = process_of(staged)
    affordable = int(MOST_ENTRIES / (1 + kept["entries"].mean()))
    count = max(min(len(kept["entries"]), affordable, MOST_COURSES), FEWEST_COURSES)
    courses = [course_of(staged, process, draw) for draw in draws_of(staged.model, kept, count, rng)]
    courses = [until_removal(staged, process, course, rng) for course in courses]
    if not process.open_ended:
        process = replace(process, seen_until=np.maximum(process.seen_until, _last_entry(courses)))
    traced, origins = trace(process, courses, rng), group_origins(staged, process)
    detected = partial(_detected, staged, process)
    findings = analyse(process, courses, traced, rng, origins is None, detected)
    findings.diagram = diagram_of(staged, process, [course.values for course in courses])
    findings.occupancy = occupancy(process, courses, origins)
    findings.tables["quantities"] = quantities_table(process, courses, traced, detected)
    findings.unit = process.unit
    checks = checks_of_fit(staged, process, courses, origins, rng, monitor)
    for check in checks:
        findings.add_check(check, len(checks))
    return findings


def _last_entry(courses: Sequence[Course]) -> float:
    return float(np.median([course.time.max(initial=-np.inf) for course in courses]))
