"""What a forecast assumes of the things that change with time, where their tables run out."""

import numpy as np

from epinfer.arrays import Bools
from epinfer.errors import counted
from epinfer.model.calendar_table import CalendarTable
from epinfer.model.outbreak import Model
from epinfer.model.spells import Overlaid
from epinfer.simulation.process import Process
from epinfer.simulation.replacements import Timing

HIDDEN = "The fit used --until, so the rows of its tables after that time are hidden from the forecast too."


def assumptions(process: Process, end: float, hidden: bool = False) -> list[str]:
    """For the baseline of a forecast up to `end`. `hidden` is whether the tables have rows that it may not use."""
    found = [text for part in (_of_the_calendar, _of_stays, _of_spells, _of_contacts) for text in part(process, end)]
    return [HIDDEN] * bool(hidden and found) + found + _of_walks(process)


def is_deserted(process: Process, end: float) -> bool:
    """Whether nobody is present between now and `end`."""
    coming, here = _coming_and_here(process)
    return not (here | (coming & (process.stays[0] < end))).any()


def _coming_and_here(process: Process) -> tuple[Bools, Bools]:
    """By kind: whether it has yet to arrive, and whether it is present from now."""
    low, high = process.stays
    return ~process.observed & (process.now <= low) & (low < high), process.observed & (high > process.now)


def _of_the_calendar(process: Process, end: float) -> list[str]:
    return calendar_notes(process.changing.calendar if process.changing else None, process.model, process, end)


def calendar_notes(calendar: CalendarTable | None, model: Model, timing: Timing, end: float) -> list[str]:
    if calendar is None:
        return []
    last, table = model.transmission.calendar.times[-1], calendar.key.table
    if last >= end - max(timing.resolution, timing.discrete):
        return ["The forecast follows the calendar's future rows."]
    row = np.flatnonzero(calendar.times == last)[0]
    used = sorted(table.read_as.keys() - {table.position(calendar.key.text)})
    values = " and ".join(f"{table.headers[at]} = {table.cells[row, at]}" for at in used)
    return [f"The calendar has no row after {timing.clock.show(last)}, so the forecast assumes {values} from then on."]


def _of_stays(process: Process, end: float) -> list[str]:
    (low, high), counts = process.stays, process.population.counts
    culled = process.gone[process.population.first_row] < np.inf
    if np.isinf(low).all() and (np.isinf(high) | culled).all():
        return []
    coming, here = _coming_and_here(process)
    arrivals, staying = int(counts[coming & (low < end)].sum()), int(counts[here & (high == np.inf)].sum())
    found = ["No arrival is listed during the forecast, so it assumes that nobody arrives."]
    if arrivals:
        last = f", and assumes none after {process.clock.show(low[coming].max())}" * bool(low[coming].max() < end)
        found = [f"The forecast takes in {counted(arrivals, 'listed arrival')}{last}."]
    if staying:
        found.append(
            f"It assumes that all who have no time of leaving stay: {staying:,} of {counts[here].sum():,} present."
        )
    else:
        found += [f"All who are present leave at their listed times: {counts[here].sum():,} in all."] * bool(here.any())
    return found


def _of_spells(process: Process, end: float) -> list[str]:
    timeline = process.changing and process.changing.timeline
    if not (timeline and isinstance(timeline.table, Overlaid)):
        return []
    last = timeline.low[1:][np.diff(timeline.owner) == 0].max(initial=-np.inf)
    if last >= end:
        return ["The forecast follows the future spells."]
    if last <= process.now:
        return ["No spell begins or ends during the forecast, so it assumes that everyone's columns stay as they are."]
    return [f"The spells change nothing after {process.clock.show(last)}, so the forecast assumes no later change."]


def _of_contacts(process: Process, end: float) -> list[str]:
    dated = process.population.dated
    if not len(dated.source):
        return []
    ends = np.append(dated.low, dated.high)
    if (last := ends[ends < np.inf].max()) >= end:
        return ["The forecast follows the future contacts."]
    which = "none but those with no end" if (dated.high == np.inf).any() else "none"
    start = f"No dated contact is listed during the forecast, so it assumes {which}."
    if last > process.now:
        shown = process.clock.show(last - max(process.resolution, process.discrete))
        start = f"The dated contacts end at {shown}, so the forecast assumes {which} after that."
    return [f"{start} If they go on, it is too low."]


def _of_walks(process: Process) -> list[str]:
    return walk_notes(process.model, process.unit)


def walk_notes(model: Model, unit: str) -> list[str]:
    return [
        f"The random walk `{walk.name}` goes on from its value in each draw, with a new step from its law every "
        f"{walk.every:g} {'days' if unit == 'day' else 'units of time'}."
        for walk in model.transmission.walks
    ]
