"""Reading `calendar = "FILE"`."""

from dataclasses import dataclass

import numpy as np

from epinfer.arrays import Floats
from epinfer.errors import InputError
from epinfer.model.calendar import Calendar
from epinfer.spec.formulas import CALENDAR
from epinfer.tables.columns import Columns
from epinfer.tables.roles import refuse_blanks, without_empty_rows
from epinfer.tables.table import Table
from epinfer.tables.time_keys import TimeKey, time_key
from epinfer.tables.times import Clock


@dataclass(frozen=True)
class CalendarTable:
    key: TimeKey
    times: Floats  # by row
    known_until: float  # later rows are hidden

    def columns(self) -> Columns:
        """For formulas to be bound to."""
        return Columns(self.key.table, {CALENDAR: np.append(self.times <= self.known_until, False)})

    def calendar(self, bound: Columns) -> Calendar:
        if not bound.named:
            self.key.table.warn("no formula uses it. Use a column, as in `beta * calendar.open`, or remove `calendar`.")
        order = np.argsort(self.times, kind="stable")
        rows = order[: max(np.count_nonzero(self.times <= self.known_until), 1)]
        return Calendar(self.times[rows], {name: values[rows] for name, values in bound.named.items()})


def calendar_key(place: str, table: Table) -> TimeKey:
    """Its column of times is `time`, or else `date`."""
    table = without_empty_rows(table)
    column = next(filter(table.has, ("time", "date")), None)
    if column is None:
        raise InputError(
            f"{place}: {table.name} has no column 'time'. Give that name to the column of the times from which its "
            f"rows hold. Its columns are {list(table.headers)}."
        )
    if not len(table):
        raise InputError(f"{place}: {table.name} has no rows. Give one for the start, and one for each change.")
    return time_key(place, table, column)


def check_calendar(key: TimeKey, times: Floats, clock: Clock, start: float, first_record: float) -> None:
    """It must reach back to `start`, or where that is minus infinity, to the first recorded time."""
    table = key.table
    refuse_blanks(table, key.text, np.isnan(times), "Give the time from which the row holds.")
    _, first, alike = np.unique(times, return_index=True, return_inverse=True)
    table.refuse(
        (first[alike] != np.arange(len(times))) & ~np.isnan(times),
        lambda row: (
            f"{key.cell(row)}: {clock.show(times[row])} is the time of row {table.rows[first[alike[row]]]} too. "
            "Keep one row for each time."
        ),
    )
    needed, what = (start, "observed_from") if start > -np.inf else (first_record, "the first recorded time")
    table.refuse(
        first[:1][times[first[:1]] > needed],
        lambda row: (
            f"{key.cell(row)}: the calendar starts at {clock.show(times[row])}, which is after {what}, "
            f"{clock.show(needed)}. Add a row for that time, or for an earlier one."
        ),
    )
