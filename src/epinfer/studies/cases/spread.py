"""A `cases` model and its particles, in the terms of `epinfer.simulation`."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from epinfer.arrays import Bools, Floats, Ints
from epinfer.errors import InputError
from epinfer.findings import Band, Findings, predictive
from epinfer.inference.progress import Monitor
from epinfer.model.contacts import Network
from epinfer.model.distance import Places
from epinfer.model.effect_keys import read_effects
from epinfer.simulation.analysis import analyse, bin_edges, obstacle, replays, trace
from epinfer.simulation.course import Course
from epinfer.simulation.lengths import Lengths
from epinfer.simulation.process import Process, Reporting
from epinfer.simulation.replacements import Replaced, Replacements
from epinfer.simulation.routes import Changing
from epinfer.studies.cases.effects import stored_effects
from epinfer.studies.cases.linelist import LineList
from epinfer.studies.cases.model import CaseModel
from epinfer.studies.cases.particles import from_arrays
from epinfer.studies.cases.scenario_contacts import replaced_contacts
from epinfer.studies.cases.shorthand import INFECTIOUS, NOTIFIED, outbreak_of, roll_of
from epinfer.studies.scenario_calendar import replaced_calendar
from epinfer.studies.scenario_tables import ScenarioReader

MOST_COURSES = 500  # for the findings


def process_of(model: CaseModel) -> Process:
    lines = model.lines
    detected, removed, onsets = lines.detected, lines.seen("removed"), lines.seen("infectious")
    gone = np.where(np.isnan(detected), lines.seen("culled"), np.nan)

    def lengths(key: str, begins: np.ndarray, ends: np.ndarray, fix: str) -> Lengths:
        if key in model.periods:
            return Lengths.of(model.periods[key])
        running = (np.fmin(gone, lines.end) - begins)[~np.isnan(begins) & np.isnan(ends)]
        lacking = f"a forecast needs `{key}`, as the data show none that has ended. {fix}"
        return Lengths.like((ends - begins)[~np.isnan(ends - begins)], running, lacking)

    periods = {INFECTIOUS: lengths("infectious_period", onsets, detected, "Add it to the model, and fit again.")}
    if "notified" in lines.roles:
        periods[NOTIFIED] = lengths("removal_delay", detected, removed, "Add --removal-delay DAYS.")
    return Process(
        model=outbreak_of(model),
        roll=roll_of(model),
        written=model.file.model,
        sizes=lines.size,
        places=Places.of(lines.table, lines.roles),
        reporting={NOTIFIED: Reporting()},
        found=np.append(np.where(np.isnan(detected), np.inf, detected), np.inf),
        gone=np.append(np.where(np.isnan(gone), np.inf, gone), np.inf),
        seen_until=np.array([lines.end], np.float64),
        open_ended=lines.until is not None,
        waiting=(INFECTIOUS,),
        lengths=periods,
        notified=NOTIFIED if NOTIFIED in periods else None,
        changing=Changing(read_effects(model.file), lines.calendar),
    )


def with_rows(model: CaseModel, read: Callable[[LineList], CaseModel], replacements: Replacements) -> Replaced:
    """`read` is `read_model`, with all but the line list as they were for this model."""
    for table, entries in replacements.items():
        for own in (own for own in entries if table in ("spells", "stays") or (table == "contacts" and own.file)):
            raise InputError(
                f"{own.place}: this needs a run with stages, and this one is in the shorthand. Write the model with "
                "[stages], or give it such a table under [data], and fit again."
            )
    reader = ScenarioReader(model.file, process_of(model))
    calendar = replaced_calendar(reader, model.lines.calendar, replacements.get("calendar", []))
    other = read(replace(model.lines, calendar=calendar))
    if cuts := replacements.get("contacts"):
        population = other.population
        dated = replaced_contacts(reader, cuts).renumbered(population.kind_of)
        other = replace(
            other, population=replace(population, contacts=Network.empty(len(population.counts)), dated=dated)
        )
    return Replaced(process_of(other), reader.notes)


def course_of(values: dict[str, float], who: Ints, times: Floats, explained: Bools) -> Course:
    """`times` has a row for each case: its exposure, onset, detection and removal. One that is NaN is to be drawn."""
    times = times.copy()
    times[~explained, 0] = np.nan
    reported = np.full(times.shape, np.inf)
    reported[:, NOTIFIED] = times[:, NOTIFIED]
    return Course.of_episodes(values, who, times, reported, explained)


def _end_running_periods(process: Process, values: dict[str, float], times: Floats, rng: np.random.Generator) -> None:
    """Draw, where that is possible, the ends of the periods that began by now and have no known end."""
    for stage, lengths in process.lengths.items():
        running = np.isnan(times[:, stage + 1]) & (times[:, stage] <= process.now)
        if lengths.known:
            begins = times[running, stage]
            times[running, stage + 1] = begins + lengths.beyond(values, process.now - begins, rng)


def courses_of(
    model: CaseModel, process: Process, kept: Mapping[str, Any], count: int, rng: np.random.Generator
) -> list[Course]:
    """So many of the particles, in random order. They repeat only if there are fewer."""
    from epinfer.inference.weights import normalised, resample

    (theta, kinds), roster, lines = from_arrays(model, kept), model.roster, model.lines
    weights = normalised(kept.get("log_weight", np.zeros(len(theta))))
    removals, courses = np.append(lines.seen("removed"), np.nan), []
    for particle in rng.permutation(resample(weights, count, rng)):
        entries = particle, slice(kept["infected"][particle])
        kind, exposed, latent, period = (
            kinds[entries],
            *(kept[name][entries] for name in ("exposed", "latent", "period")),
        )
        who = process.dealt(kind, rng)
        rows, onset = process.rows(who), np.where(np.isnan(roster.onset[kind]), exposed + latent, roster.onset[kind])
        explained = (kind < roster.first_case) | (kind >= roster.first_exposed)
        if not model.has_background:
            explained[onset.argmin() if lines.index_case is None else who == lines.index_case] = False
        due = np.maximum(onset + period, np.nextafter(lines.end, np.inf))
        due = np.where(process.gone[rows] < np.inf, np.inf, due if "infectious_period" in model.periods else np.nan)
        detected = np.where(process.found[rows] < np.inf, process.found[rows], due)
        values = dict(zip(model.parameters.free, theta[particle].tolist(), strict=True))
        times = np.column_stack([exposed, onset, detected, removals[rows]])
        _end_running_periods(process, values, times, rng)
        courses.append(replace(course_of(values, who, times, explained), effects=stored_effects(kept, particle)))
    return courses


def findings_of(model: CaseModel, kept: Mapping[str, Any], rng: np.random.Generator, monitor: Monitor) -> Findings:
    process = process_of(model)
    courses = courses_of(model, process, kept, int(np.clip(len(kept["infected"]), 100, MOST_COURSES)), rng)
    findings = analyse(process, courses, trace(process, courses, rng), rng)
    findings.add_check(obstacle(process) or _check(model, process, courses, rng, monitor))
    return findings


def _check(
    model: CaseModel, process: Process, courses: list[Course], rng: np.random.Generator, monitor: Monitor
) -> Band | str:
    if not len(detections := np.sort(process.found[process.found < np.inf])):
        return "there is no case yet"
    if (since := max(detections[len(detections) // 10], model.lines.start)) >= process.now:
        return "no time has passed since the first detections"
    since, times = (edges := bin_edges(process, since, 40))[1], edges[1:]

    def by_then(detected: np.ndarray) -> np.ndarray:
        return np.searchsorted(np.sort(detected), times, "right")

    counts = replays(process, courses, np.array([since]), lambda one, _: by_then(one.detected), rng, monitor)
    how = f", each going on from a draw of who was infected by {process.clock.show(since)}"
    return predictive("Cases detected so far", process.clock.column(times), "", by_then(detections), counts, how=how)
