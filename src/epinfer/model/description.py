"""Stages, a calendar, effects and random walks, in words."""

from collections.abc import Sequence

import numpy as np

from epinfer.errors import counted
from epinfer.model.calendar_table import CalendarTable
from epinfer.model.effects import Effect, Walk
from epinfer.model.stage_keys import CourseKeys
from epinfer.spec.model_file import ModelFile
from epinfer.tables.times import Clock

Rows = list[tuple[str, str]]


def stage_in_words(own: CourseKeys | None, with_no_period: str = "for ever") -> str:
    if own is None:
        return "lasts for ever; does not infect"
    parts = [f"lasts {own.period or with_no_period}"]
    profile = f" times the density of {own.profile}" if own.profile else ""
    parts.append(f"infectiousness {own.infectiousness}{profile}" if own.infectiousness else "does not infect")
    if len(branches := own.branches) > 1:
        parts.append("then " + " or ".join(f"{other} ({chance})" for other, chance in branches.items()))
    elif branches:
        parts.append(f"then {next(iter(branches))}")
    return "; ".join(parts)


def later_rows(later: int, hidden: bool) -> str:
    """Of the rows that begin after the end of observation."""
    return f"; {counted(later, 'later one')} {'hidden' if hidden else 'kept for forecasts'}" if later else ""


def calendar_rows(calendar: CalendarTable | None, clock: Clock, until: float | None) -> Rows:
    if calendar is None:
        return []
    times = calendar.times[calendar.times <= (np.inf if until is None else until)]
    span = f" from {clock.show(times.min())} to {clock.show(times.max())}" if len(times) else ""
    later = later_rows(len(calendar.times) - len(times), calendar.known_until < np.inf)
    return [("calendar", f"{calendar.key.table.name}: {counted(len(times), 'row')}{span}{later}")]


def effect_rows(file: ModelFile, effects: Sequence[Effect], walks: Sequence[Walk], clock: Clock) -> Rows:
    rows = []
    for effect in effects:
        whom = (
            f"each of the {counted(len(effect.levels), 'value')} of {effect.by!r}" if effect.by else "each individual"
        )
        rows.append((effect.name, f"a draw from {file.effects[effect.name]['law']} for {whom}"))
    for walk in walks:
        text = f"a random walk: 0 from {clock.show(walk.origin)}, then a step from {file.effects[walk.name]['law']}"
        last = f"{counted(walk.stretches - 1, 'step')} in all, up to {clock.show(walk.starts[-1])}"
        rows.append((walk.name, f"{text} every {walk.every:g}; {last}"))
    return rows
