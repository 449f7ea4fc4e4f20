"""What a forecast assumes of the things that change with time, where their tables run out."""

import numpy as np

from epinfer.errors import counted
from epinfer.model.calendar_table import CalendarTable
from epinfer.model.outbreak import Model
from epinfer.model.spells import Overlaid
from epinfer.simulation.process import Process
from epinfer.simulation.replacements import Timing


def assumptions(process: Process, end: float) -> list[str]:
    """For the baseline of a forecast up to `end`."""
    return [
        *_of_the_calendar(process, end),
        *_of_stays(process, end),
        *_of_spells(process, end),
        *_of_contacts(process, end),
        *_of_walks(process),
    ]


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
    if np.isinf(low).all() and np.isinf(high).all():
        return []
    coming, here = ~process.observed & (process.now <= low) & (low < high), process.observed & (high > process.now)
    arrivals, staying = int(counts[coming & (low < end)].sum()), int(counts[here & (high == np.inf)].sum())
    if not (arrivals or here.any()):
        return [
            "Nobody is present during the forecast, so nothing can happen in it. Leave `left` blank for those who are "
            "still there, and list the arrivals that are planned."
        ]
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
    if last <= process.now:
        return [f"No dated contact is listed during the forecast, so it assumes {which}. If they go on, it is too low."]
    shown = process.clock.show(last - max(process.resolution, process.discrete))
    return [f"The forecast follows the dated contacts up to {shown}, and assumes {which} after that."]


def _of_walks(process: Process) -> list[str]:
    return walk_notes(process.model, process.unit)


def walk_notes(model: Model, unit: str) -> list[str]:
    return [
        f"The random walk `{walk.name}` goes on from its value in each draw, with a new step from its law every "
        f"{walk.every:g} {'days' if unit == 'day' else 'units of time'}."
        for walk in model.transmission.walks
    ]
