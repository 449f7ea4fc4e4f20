"""Reading `[seen.STAGE]`. docs/stages.md says what each key means."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from epinfer.arrays import Bools, Floats, Ints
from epinfer.errors import InputError, counted, located
from epinfer.observations.entries import LISTED, SOME, UNKNOWN
from epinfer.observations.sources import Source, SourceKeys
from epinfer.observations.window import Window
from epinfer.spec.model_file import ModelFile, Written
from epinfer.tables.repeats import warn_of_shared_cells
from epinfer.tables.roles import read_answers
from epinfer.tables.time_keys import TimeKey, time_key

TIME_ROLES = ("time", "earliest", "latest")


class SeenKeys(SourceKeys):
    time: str | None = None
    earliest: str | None = None
    latest: str | None = None
    entered: str | None = None
    blank: Literal["none", "unknown"] = "none"
    share: Written = "1"
    delay: Written | None = None


class Records(NamedTuple):
    """The data of an Entries, and the rows of its table that the end of observation leaves out."""

    knowledge: Ints
    row: Ints
    earliest: Floats
    latest: Floats
    hidden: Ints  # those whose entries are later
    doubtful: Ints  # those whose entries may be before the end or after it. Nothing is known of their individuals.


@dataclass(frozen=True)
class EntriesTable:
    """Where the entries into one stage are written."""

    stage: str
    source: Source
    columns: dict[str, str]  # what the roles `time`, `earliest`, `latest` and `entered` name, where they name anything
    times: dict[str, TimeKey]  # by role. In a simulation, those whose columns are not there yet are left out.
    blank_is_unknown: bool


def find_entries(file: ModelFile, stage: str, keys: SeenKeys, source: Source, simulating: bool) -> EntriesTable:
    section, table = f"seen.{stage}", source.table
    columns = {role: text for role in (*TIME_ROLES, "entered") if (text := getattr(keys, role))}
    if "time" in columns and columns.keys() & {"earliest", "latest"}:
        raise InputError(
            f"{file.place(section, 'time')}: give `time`, or `earliest` and `latest`, but not both. To use one column "
            f'where it is filled and another elsewhere, write a formula, as in earliest = "min({keys.time}, OTHER)".'
        )
    if not columns.keys() & {*TIME_ROLES} and not (source.is_main and columns):
        implied = {role: role for role in TIME_ROLES if table.has(role) and getattr(keys, role) is None}
        columns |= {"time": "time"} if "time" in implied else implied
    if not columns and simulating:
        columns = {"time": "time"}
    if not columns:
        raise InputError(
            f"{file.place(section, 'time')}: this key is needed. Name the column of {table.name} that holds the "
            f'times, as in time = "onset". Its columns are {list(table.headers)}.'
        )
    times = {}
    for role in filter(columns.__contains__, TIME_ROLES):
        try:
            times[role] = time_key(file.place(section, role), table, columns[role])
        except InputError:
            if not simulating:
                raise
    if "entered" in columns and not simulating:
        with located(file.place(section, "entered")):
            table.position(columns["entered"])
    if not source.is_main:
        warn_of_shared_cells(table, None, "entry")
    return EntriesTable(stage, source, columns, times, keys.blank == "unknown")


def read_records(seen: EntriesTable, times: Mapping[TimeKey, Floats], window: Window, sizes: Ints) -> Records:
    """`sizes` are those of the Roll. The unlisted are like rows with blanks for times."""
    source = seen.source
    first, last = _bounds(seen, times, window)
    timed = np.isfinite(first) | np.isfinite(last)
    answers = _answers(seen, timed)
    later = first > window.until
    straddling = ~later & (last > window.until)
    if not window.is_replay:  # an open side then ends with observation, as does any if nothing later is in the table
        straddling &= np.isfinite(last) & later.any()
    untimed = ~timed & (answers == 1)
    doubtful = straddling & (timed | untimed)

    def having(marked: Bools) -> Ints:
        return np.bincount(source.rows[marked], minlength=len(sizes))

    kept = (timed | untimed) & ~later & ~doubtful
    knowledge = np.full(len(sizes), LISTED)
    if seen.blank_is_unknown:
        knowledge[(sizes > 0) & (having(kept | (answers == 0)) == 0)] = UNKNOWN
    knowledge[(having(np.isnan(answers)) > 0) & (having(timed | untimed) == 0)] = UNKNOWN
    knowledge[(having(kept) == 1) & (having(kept & untimed) == 1)] = SOME
    knowledge[having(doubtful) > 0] = UNKNOWN
    kept &= knowledge[source.rows] == LISTED
    latest = np.where(np.isfinite(last), np.minimum(last + window.resolution, window.end), last)
    row, earliest, latest = source.rows[kept], first[kept], latest[kept]
    order = np.lexsort((latest, earliest, row))
    return Records(
        knowledge, row[order], earliest[order], latest[order], np.flatnonzero(later), np.flatnonzero(doubtful)
    )


def _bounds(seen: EntriesTable, times: Mapping[TimeKey, Floats], window: Window) -> tuple[Floats, Floats]:
    """By row of the table, as they were recorded. An open side is infinite."""
    table, show = seen.source.table, window.clock.show
    lower, upper = (seen.times.get("time") or seen.times.get(role) for role in ("earliest", "latest"))
    blank = np.full(len(table), np.nan)
    first = np.fmax(times[lower] if lower else blank, -np.inf)
    last = np.fmin(times[upper] if upper else blank, np.inf)
    if lower and upper:
        table.refuse(
            last < first,
            lambda row: (
                f"{table.place(row)}: the latest time, {show(last[row])} in {upper}, is before the earliest, "
                f"{show(first[row])} in {lower}. Correct them."
            ),
        )
    if upper:
        table.refuse(
            (last < window.start) & (last + window.resolution <= window.start),
            lambda row: (
                f"{upper.cell(row)}: the entry into `{seen.stage}`, by {show(last[row])}, is before observed_from, "
                f"{show(window.start)}. Move that earlier, or clear the time and let `initial_share` allow for "
                "individuals who were infected by then."
            ),
        )
    return first, last


def _answers(seen: EntriesTable, timed: Bools) -> Floats:
    """Of `entered`, by row of the table: 1, 0 or NaN. It is -1 where it is not read."""
    table, column = seen.source.table, seen.columns.get("entered")
    if column is None or not table.knows(column):
        return np.full(len(table), -1.0)
    answers = read_answers(table, column)
    if len(denied := np.flatnonzero(timed & (answers == 0))):
        table.warn(
            f"the column {column!r} says no in {counted(len(denied), 'row')} with a time of entry into "
            f"`{seen.stage}`, from row {table.rows[denied[0]]}. The times were used. If they are wrong, clear them."
        )
    return np.where(timed, -1.0, answers)
