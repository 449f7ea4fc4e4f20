"""What the studies share in telling how the data of an update differ from those that were fitted."""

from typing import TYPE_CHECKING, NoReturn

from epinfer.errors import InputError, counted, listing
from epinfer.model.calendar_table import CalendarTable
from epinfer.tables.spellings import loosely
from epinfer.tables.times import Clock

if TYPE_CHECKING:
    from epinfer.inference.estimate import Estimate

MOST_SHOWN = 10


def shortened(changes: list[str]) -> list[str]:
    return changes[:MOST_SHOWN] + [f"and {counted(len(changes) - MOST_SHOWN, 'more change')}"] * (
        len(changes) > MOST_SHOWN
    )


def calendar_changes(
    old: tuple[CalendarTable | None, Clock], new: tuple[CalendarTable | None, Clock], until: float
) -> list[str]:
    """Each calendar comes with its clock, and `until` is on the old one."""

    def rows(calendar: CalendarTable | None, clock: Clock) -> set[tuple[float, str, float | str]]:
        if calendar is None:
            return set()
        table = calendar.key.table
        shift = old[1].time(clock.origin) if clock.origin and old[1].origin else 0.0
        used = [table.headers[at] for at in table.read_as if at != table.position(calendar.key.text)]
        return {
            (round(float(time), 7), loosely(column), table.category(cell))
            for column in used
            for time, cell in zip(calendar.times + shift, table.texts(column), strict=True)
            if time <= until
        }

    times = sorted({time for time, _, _ in rows(*old) ^ rows(*new)})
    return [f"the calendar changed at {listing(map(old[1].show, times))}"] if times else []


def note_revisions(estimate: "Estimate", changes: list[str]) -> None:
    if not changes:
        return
    estimate.notes.append("The earlier data were revised, and these results take that in:")
    estimate.notes += [f"  {text}" for text in changes]
    for row in estimate.history[: len(estimate.rows)]:
        row["note"] = "; ".join(filter(None, ["revised data", row["note"]]))


def refuse_going_back(reached: str) -> NoReturn:
    raise InputError(
        f"--until: the run has already reached {reached}, and an update only goes forward. "
        "Use `epinfer fit` to look at an earlier time."
    )
