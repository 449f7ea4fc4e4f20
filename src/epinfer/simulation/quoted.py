"""The figures that people quote of a disease, both as they were in this outbreak and as the parameters imply them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from epinfer.arrays import Bools, Floats
from epinfer.findings import QUANTILES, quantiles_of
from epinfer.simulation.course import Course, Detected
from epinfer.simulation.process import Process
from epinfer.simulation.sources import Attribution, Traced
from epinfer.simulation.typical import typical

NAMES = (
    "generation_time",
    "serial_interval",
    "before_entry",
    "before_entry_of_recorded",
    "never_recorded",
    "undetected",
    "secondary_attack_rate",
)
OF_ENTRIES = NAMES[1:5]
MOST_DRAWS = 200
USUALLY = 0.5  # the share of draws in which a figure must be defined, to be given


def quantities_table(process: Process, courses: Sequence[Course], traced: Traced, detected: Detected) -> dict[str, Any]:
    draws = {
        "outbreak": [realised(process, course, found, detected(course)) for course, found in traced],
        "model": [typical(process, course.values)._asdict() for course in courses[:MOST_DRAWS]],
    }
    all_recorded = not any(draw["never_recorded"] > 0 for draw in draws["model"])
    left_out = OF_ENTRIES if not process.reporting else ("before_entry_of_recorded",) * all_recorded
    rows = []
    for name in NAMES:
        for basis, figures in draws.items():
            values = np.array([draw.get(name, np.nan) for draw in figures])
            if name not in left_out and np.isfinite(values).mean() >= USUALLY:
                values = values[np.isfinite(values)]
                rows.append((name, basis, values.mean(), *quantiles_of(values)[::2]))
    titles = ("name", "basis", "mean", *QUANTILES[::2])
    return {title: [row[at] for row in rows] for at, title in enumerate(titles)}


def realised(process: Process, course: Course, found: Attribution, detected: Bools) -> dict[str, float]:
    """In one draw of the histories, with one draw of who infected whom."""
    firsts, inside = course.firsts, found.source >= 0
    sources, targets = course.episode[found.source[inside]], course.episode[found.infections[inside]]
    infected = course.time[firsts]
    recorded = np.full(len(firsts), np.inf)  # the time of each episode's first recorded entry
    np.minimum.at(recorded, course.episode, np.where(course.reported < np.inf, course.time, np.inf))
    was_infected = course.explained[firsts] | process.model.has_index  # an initial case's infection has no time
    is_case = was_infected | process.active[course.stage[firsts]]
    has_entry, before = recorded < np.inf, infected[targets] <= recorded[sources]
    both = has_entry[sources] & has_entry[targets]
    figures = {
        "generation_time": _mean((infected[targets] - infected[sources])[was_infected[sources]]),
        "serial_interval": _mean(recorded[targets[both]] - recorded[sources[both]]),
        "before_entry": _mean(before),
        "before_entry_of_recorded": _mean(before[has_entry[sources]]),
        "undetected": _mean(~detected[is_case]),
    }
    if len(process.seen_until) > 1:
        figures["secondary_attack_rate"] = _attack_rate(process, course, targets, is_case)
    return figures


def _attack_rate(process: Process, course: Course, from_inside: np.ndarray, is_case: Bools) -> float:
    """In the groups that had a case: of the members who were susceptible at first and not first infected from outside,
    the share that another member infected."""
    who = course.who[course.firsts]
    groups = process.groups(who)
    first = np.diff(who, prepend=-1) != 0  # of each individual's episodes
    secondary = np.isin(np.arange(len(who)), from_inside)
    struck = np.isin(np.arange(len(process.group_sizes)), groups[is_case])
    members = process.population.counts[process.observed & struck[process.population.group]].sum()
    at_risk = members - np.count_nonzero(first & ~secondary & struck[groups])
    return float(np.count_nonzero(first & secondary) / at_risk) if at_risk else np.nan


def _mean(values: Floats | Bools) -> float:
    return float(values.mean()) if len(values) else np.nan
