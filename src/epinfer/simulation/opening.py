"""An outbreak from its index case to its first detection, which is then put at a time on the clock."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from epinfer.arrays import Floats
from epinfer.model.calendar import Calendar
from epinfer.model.outbreak import Transmission
from epinfer.simulation.course import Course
from epinfer.simulation.futures import Futures, Outcome
from epinfer.simulation.process import Process
from epinfer.spec.expression import ZERO, substitute


def until_first_detection(process: Process, values: Mapping[str, float], longest: float) -> Futures:
    """It runs each group from the time 0 to its first detection, with the rates of the first epoch and no culls.

    The process must not change until then. An index case's time has a flat prior, so the result may be `shifted`.
    """
    model, transmission = process.model, process.model.transmission
    unmoved = {walk.name: ZERO for walk in transmission.walks}
    rates = tuple((substitute(formulas[0], unmoved),) for formulas in transmission.rates)
    first_row = {name: column[:1] for name, column in transmission.calendar.values.items()}
    timeless = Transmission(np.array([-np.inf, np.inf]), rates, (ZERO,), Calendar(np.zeros(1), first_row))
    process = replace(process, model=replace(model, transmission=timeless), gone=np.full(len(process.gone), np.inf))
    return Futures(process, np.zeros(len(process.seen_until)), longest, chosen=values, stops_at_detection=True)


def shifted(process: Process, outcome: Outcome, values: Mapping[str, float], to: Floats) -> tuple[Course, Floats]:
    """The course in which the entry that each group first reported falls at its time in `to`, and by group the time of
    that report, up to which the course is complete. A group with no report is left out, and has infinity."""
    course = outcome.course(dict(values))
    groups = process.groups(course.who)
    order = np.lexsort((course.reported, groups))
    first = order[np.diff(groups[order], prepend=-1) > 0]
    entered, reported = np.zeros(len(to)), np.full(len(to), np.inf)
    entered[groups[first]], reported[groups[first]] = course.time[first], course.reported[first]
    times, reports = (to[groups] + (old - entered[groups]) for old in (course.time, course.reported))
    course = replace(course, time=times, reported=reports).select(reported[groups] < np.inf)
    return course, to + (reported - entered)
