"""A `surveys` model and its particles, in the terms of `epinfer.simulation`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from epinfer.arrays import Floats, Ints, Kept
from epinfer.findings import Findings, predictive
from epinfer.inference.progress import Monitor
from epinfer.model.contacts import Network
from epinfer.model.distance import Places
from epinfer.model.outbreak import Model, Transmission
from epinfer.model.population import Population
from epinfer.model.progression import SUSCEPTIBLE, Progression, Stage
from epinfer.model.roll import Roll
from epinfer.simulation.analysis import analyse, obstacle, replays, trace
from epinfer.simulation.course import Course
from epinfer.simulation.futures import Outcome
from epinfer.simulation.process import Process, Reporting
from epinfer.spec.expression import ONE
from epinfer.studies.surveys.model import FieldModel

MOST_COURSES = 200  # for the findings


def of_pictures(model: FieldModel, plants: Ints, pictures: Sequence[tuple[np.ndarray, ...]]) -> Kept:
    """Each picture has the parameters, and the times of these plants."""
    theta, times = map(np.array, zip(*pictures, strict=True))
    return {
        "name": (("parameter",), np.array(list(model.parameters.free), dtype=object)),
        "value": (("particle", "parameter"), theta),
        "row": (("entry",), plants),
        "exposed": (("particle", "entry"), times),
    }


def _first_surveys(model: FieldModel) -> Floats:
    return np.array([times[0] if len(times) else np.inf for times in model.field.surveys])


def process_of(model: FieldModel, written: Mapping[str, Any]) -> Process:
    """One stage, which infects for ever and shows at once. Each plot is a group, and each plant a kind."""
    field, count = model.field, len(model.field.plot)
    order = np.argsort(field.plot, kind="stable")
    population = Population(
        features=np.ascontiguousarray(model.features[:, order]),
        counts=np.ones(count, np.int64),
        kind_of=np.append(np.argsort(order), -1),
        contacts=Network.empty(count),
        group=field.plot[order].astype(np.int64),
    )
    progression = Progression((Stage("diseased", infectiousness=ONE), Stage(SUSCEPTIBLE)))
    transmission = Transmission(model.edges, (model.rate,), model.background)
    places = Places.of(field.table, field.roles)
    if places is not None and model.places is not None:
        places = replace(places, x=np.append(model.places[0], np.nan), y=np.append(model.places[1], np.nan))
    last = np.array([times[-1] if len(times) else np.nan for times in field.surveys])
    sizes, plots = np.append(np.ones(count, np.int64), 0), np.array(field.plot_names, dtype=object)
    return Process(
        model=Model(model.parameters, population, progression, transmission, False, -np.inf, float(np.nanmax(last))),
        roll=Roll(field.table, field.ids, sizes, plots, np.empty(0, object), field.roles, field.clock),
        written=written,
        sizes=count,
        places=places,
        reporting={0: Reporting()},
        found=np.append(field.windows[1], np.inf),
        gone=np.full(count + 1, np.inf),
        seen_until=np.where(np.isnan(last), np.nanmax(last), last),
        open_ended=True,
        surveyed=True,
    )


def courses_of(
    model: FieldModel, process: Process, kept: Mapping[str, Any], count: int, rng: np.random.Generator
) -> list[Course]:
    """So many of the particles, in random order. A plant that escaped holds the time of its plot's last survey."""
    plot, found, courses = model.field.plot, process.found[:-1], []
    for particle in np.resize(rng.permutation(len(kept["value"])), count):
        times = found.copy()
        times[kept["row"]] = kept["exposed"][particle]
        who = np.flatnonzero((found < np.inf) | (times < process.seen_until[plot]))
        starts = _first_surveys(model)
        if model.introduction:
            np.minimum.at(starts, plot[who], times[who])
        values = dict(zip(map(str, kept["name"]), kept["value"][particle].tolist(), strict=True))
        detected, explained = np.minimum(found[who], process.now), times[who] > starts[plot[who]]
        courses.append(Course.of_episodes(values, who, times[who, None], detected[:, None], explained))
    return courses


def findings_of(
    model: FieldModel, process: Process, kept: Mapping[str, Any], rng: np.random.Generator, monitor: Monitor
) -> Findings:
    field, courses = model.field, courses_of(model, process, kept, min(len(kept["value"]), MOST_COURSES), rng)
    findings = analyse(process, courses, trace(process, courses, rng), rng)
    surveys = np.unique(np.concatenate(field.surveys))
    plant, time = field.records.plant[field.seen], field.records.time[field.seen]

    def as_surveyed(outcome: Outcome, _: object) -> np.ndarray:
        infected, first = np.full((2, len(field.plot)), np.inf)
        infected[outcome.who] = outcome.exposed
        np.minimum.at(first, plant[infected[plant] <= time], time[infected[plant] <= time])
        return np.searchsorted(np.sort(first), surveys, "right")

    if reason := obstacle(process):
        findings.add_check(reason)
        return findings
    counts = replays(process, courses, np.minimum(_first_surveys(model), process.now), as_surveyed, rng, monitor)
    observed, how = np.searchsorted(np.sort(process.found), surveys, "right"), ", each from the first survey"
    times = field.clock.column(surveys)
    findings.add_check(predictive("Plants found diseased so far", times, "", observed, counts, how=how))
    return findings
