"""Nothing is seen of an individual outside its stay."""

from collections.abc import Mapping

import numpy as np

from epinfer.arrays import Floats, Ints
from epinfer.observations.entries_table import EntriesTable
from epinfer.observations.tests_table import Results, TestsTable
from epinfer.observations.window import Window
from epinfer.studies.cases.staged.changes import Changes
from epinfer.studies.cases.staged.model import StagedModel
from epinfer.tables.time_keys import TimeKey


def within_stays(results: Results, changes: Changes, window: Window) -> Results:
    """A test that is known only by its day is not taken before an arrival on that day, nor after leaving."""
    if not window.resolution or not np.isfinite(results.time).all():
        return results
    low, high = (side[results.row] for side in changes.known_stays())
    nearest = np.clip(results.time, low, high)
    return results._replace(time=np.where(abs(nearest - results.time) <= window.resolution / 2, nearest, results.time))


def check_stays(staged: StagedModel) -> None:
    layout = staged.layout
    if not (staged.changes.tables.stays.keys or staged.changes.tables.removal):
        return
    for seen in layout.entries:
        _check_entries(staged, seen, layout.times)
    for tests, results, later in zip(layout.tests, layout.results, layout.later_results, strict=True):
        for at, key in enumerate(tests.times):
            taken = np.concatenate([part.table_row[part.column == at] for part in (results, later)])
            times = np.where(np.isin(np.arange(len(key.table)), taken), layout.times[key], np.nan)
            _refuse_outside(staged, key, tests.source.rows, times, times, "the test", "clear the result")
        if not tests.times:
            _check_untimed(staged, tests, results)


def _check_entries(staged: StagedModel, seen: EntriesTable, times: Mapping[TimeKey, Floats]) -> None:
    blank, what = np.full(len(seen.source.table), np.nan), f"the entry into `{seen.stage}`"
    for role, key in seen.times.items():
        earliest = blank if role == "latest" else times[key]
        latest = blank if role == "earliest" else times[key]
        _refuse_outside(staged, key, seen.source.rows, earliest, latest, what, "clear it")


def _refuse_outside(
    staged: StagedModel, key: TimeKey, rows: Ints, earliest: Floats, latest: Floats, what: str, otherwise: str
) -> None:
    """The last three arrays are by row of the key's table. `rows` are those of the Roll, and the times as recorded."""
    changes, roll, show = staged.changes, staged.roll, staged.roll.clock.show
    fix = f"Nothing is seen outside a stay. Correct one of the two times, or {otherwise}."

    def refuse(outside: np.ndarray, times: Floats, event: str, ends: Floats) -> None:
        key.table.refuse(
            outside,
            lambda row: (
                f"{key.cell(row)}: {what} at {show(times[row])} is {event.format(roll.describe(rows[row]))}, at "
                f"{show(ends[row])}. {fix}"
            ),
            *key.columns,
        )

    arrival = changes.stays.first[rows]
    refuse((latest < arrival) & (latest + staged.resolution <= arrival), latest, "before {} arrived", arrival)
    for spans, event in ((changes.stays, "after {} left"), (changes.removals, "after {} was removed")):
        own = spans.select(rows)
        refuse((earliest > own.last) & (earliest >= own.high), earliest, event, own.last)


def _check_untimed(staged: StagedModel, tests: TestsTable, results: Results) -> None:
    low, high = (side[results.row] for side in staged.changes.known_stays())
    absent = (results.time < low) | (results.time > high - staged.model.discrete)
    table = tests.source.table
    table.refuse(
        np.unique(results.table_row[absent]),
        lambda row: (
            f"{table.place(row)}: a test with no time is taken at the end of observation, which is outside the stay "
            f"of {staged.roll.describe(tests.source.rows[row])}. Give [tests.{tests.name}] a `time`, such as the "
            "column of leaving."
        ),
    )
