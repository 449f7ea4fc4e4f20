"""Removals in the terms of a simulation.

A fit is given them. But a case that is found in a forecast or a replay has yet to be removed. So there, a stage that
awaits removal leads to `recovered`, and only the other removals, the culls, keep their recorded times.
"""

from dataclasses import replace

import numpy as np

from epinfer.arrays import Floats
from epinfer.model.progression import RECOVERED, Progression
from epinfer.simulation.course import Course
from epinfer.simulation.lengths import Lengths
from epinfer.simulation.process import Process
from epinfer.spec.expression import ONE
from epinfer.studies.cases.staged.model import StagedModel
from epinfer.studies.cases.staged.removals import cut_short

LACKING = "a forecast needs `removal_delay`, as the data show none that has ended. Add --removal-delay DAYS."


def with_removals(staged: StagedModel, process: Process) -> Process:
    if not staged.changes.tables.removal:
        return process
    model, removed, began = staged.unremoved, _removed(staged), _began_to_wait(staged)
    population, stages = model.population, list(model.progression.stages)
    culled = np.where(np.isnan(began), removed, np.inf)
    segments = cut_short(population.features, population.segments, culled[population.first_row] + model.discrete)
    for at in staged.awaiting_removal:
        following = ((model.progression.names.index(RECOVERED), ONE),)
        stages[at] = replace(stages[at], period=staged.removal_delay, next=following)
    if staged.removal_delay:
        delays = Lengths.of(staged.removal_delay)
    else:
        waits = np.minimum(removed, process.now) - began
        delays = Lengths.like(
            waits[(waits >= 0) & (removed < np.inf)], waits[(waits >= 0) & (removed == np.inf)], LACKING
        )
    return replace(
        process,
        model=replace(model, population=replace(population, segments=segments), progression=Progression(tuple(stages))),
        gone=culled,
        lengths=dict.fromkeys(staged.awaiting_removal, delays),
        notified=next(iter(staged.awaiting_removal), None),
    )


def until_removal(staged: StagedModel, process: Process, course: Course, rng: np.random.Generator) -> Course:
    """With an entry into `recovered` after each into a stage that awaits removal. One that is not known is drawn."""
    if process.notified is None:
        return course
    waiting, delays = np.flatnonzero(np.isin(course.stage, staged.awaiting_removal)), process.lengths[process.notified]
    began = course.time[waiting]
    ends = np.maximum(_removed(staged)[process.rows(course.who[waiting])], began)
    if delays.known:
        running = ends == np.inf
        ends[running] = began[running] + delays.beyond(course.values, process.now - began[running], rng)
    waiting, ends = waiting[ends < np.inf], ends[ends < np.inf]
    after = waiting + 1
    return replace(
        course,
        who=np.insert(course.who, after, course.who[waiting]),
        stage=np.insert(course.stage, after, staged.model.progression.names.index(RECOVERED)),
        time=np.insert(course.time, after, ends),
        reported=np.insert(course.reported, after, np.inf),
        opens=np.insert(course.opens, after, False),
        explained=np.insert(course.explained, after, False),
    )


def _removed(staged: StagedModel) -> Floats:
    """By row: the time after which it neither infects nor is infected, or infinity."""
    changes, removed = staged.changes, np.full(len(staged.roll.sizes), np.inf)
    removed[: len(staged.roll.ids)] = changes.removals.opened(changes.until).high - staged.model.discrete
    return removed


def _began_to_wait(staged: StagedModel) -> Floats:
    """By row: the middle of its recorded entry into a stage that awaits removal, or NaN. An open one is infinite."""
    began = np.full(len(staged.roll.sizes), np.nan)
    for seen in staged.observations.entries:
        if seen.stage in staged.awaiting_removal:
            timed = np.isfinite(seen.earliest) & np.isfinite(seen.latest)
            middles = (seen.earliest[timed] + seen.latest[timed]) / 2
            began[seen.row] = np.inf
            began[seen.row[timed]] = np.ceil(middles) if staged.model.discrete else middles
    return began
