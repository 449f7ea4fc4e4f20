"""The line list: who is in the population, and what was seen of each by the end of observation."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from epinfer.arrays import Bools, Floats, Texts
from epinfer.errors import InputError, located, report
from epinfer.model.calendar_table import CalendarTable, calendar_key, check_calendar
from epinfer.spec.model_file import ModelFile
from epinfer.studies.cases.keys import ROLES, DataKeys
from epinfer.tables.clock_times import warn_of_whole_days
from epinfer.tables.ids import id_hint, match_ids
from epinfer.tables.outliers import warn_of_far_times
from epinfer.tables.repeats import warn_of_repeats
from epinfer.tables.roles import check_order, check_unique, find_roles, rows_in_use, without_empty_rows
from epinfer.tables.table import Table
from epinfer.tables.time_keys import TimeKey, Timetable, is_formula, read_timetable, time_key, with_formula_columns
from epinfer.tables.times import Clock, any_moment, read_setting

EVENTS = ("infectious", "notified", "removed", "culled")


@dataclass(frozen=True)
class LineList:
    table: Table
    ids: Texts
    left_out: Texts  # the ids of rows that `where` drops
    unlisted: int  # how many more individuals `population` adds
    roles: dict[str, str]  # the column of each role that has one
    clock: Clock
    recorded: dict[str, Floats]  # the time of each event in each row, or NaN
    start: float  # `observed_from`, or minus infinity
    until: float | None  # None for a finished outbreak
    index_case: int | None  # a row
    hides_onsets: bool = False  # `hide_undetected_onsets`
    calendar: CalendarTable | None = None  # on the same clock

    @property
    def size(self) -> int:
        return len(self.table) + self.unlisted

    def seen(self, event: str) -> Floats:
        """The recorded times, without those after the end of observation."""
        times = self.recorded[event]
        if self.until is None:
            return times
        known = times <= self.until
        if event == "infectious" and self.hides_onsets:
            known &= ~self.early_onsets
        return np.where(known, times, np.nan)

    @cached_property
    def early_onsets(self) -> Bools:
        """The rows with an onset during observation, but no detection by its end."""
        onsets, end = self.recorded["infectious"], math.inf if self.until is None else self.until
        return (onsets > self.start) & (onsets <= end) & ~(self.recorded[self.detection] <= end)

    @property
    def detection(self) -> str:
        return "notified" if "notified" in self.roles else "removed"

    @cached_property
    def detected(self) -> Floats:
        return self.seen(self.detection)

    @cached_property
    def infected(self) -> Bools:
        """The rows that are known to have been infected."""
        known = ~np.isnan(self.detected) | ~np.isnan(self.seen("infectious"))
        return np.asarray(known | (np.arange(len(known)) == self.index_case))

    @cached_property
    def end(self) -> float:
        if self.until is not None:
            return self.until
        return float(np.nanmax([-math.inf, *self.recorded["removed"], *self.recorded["culled"]]))

    @property
    def event_columns(self) -> list[str]:
        return [self.roles[event] for event in EVENTS if event in self.roles]

    def describe(self, row: int) -> str:
        return f"id {self.ids[row]!r} ({self.table.place(row)})"


def read_line_list(
    file: ModelFile, keys: DataKeys, whole: Table, until: object, calendar: Table | None = None
) -> LineList:
    """`until` is the flag, which takes the place of `observed_until`."""
    formulas = {event: text for event in EVENTS if (text := getattr(keys, event)) and is_formula(whole, text)}
    roles = find_roles(file, keys.model_copy(update=dict.fromkeys(formulas, "")), ROLES, whole)
    whole, table = without_empty_rows(whole), rows_in_use(file, whole, keys.where)
    check_unique(table, ids := row_labels(table, whole, roles), roles.get("id"))
    warn_of_repeats(table, roles | ({"id": ""} if keys.id == "" else {}))
    settings = {file.place("data", "observed_from"): keys.observed_from}
    settings |= {file.place("data", "observed_until"): keys.observed_until} if until is None else {"--until": until}
    roles |= formulas
    dates = None if calendar is None else calendar_key(file.place("data", "calendar"), calendar)
    table, recorded, timetable = _events(file, table, roles, keys, settings, dates)
    clock = timetable.clock
    start, end = (read_setting(place, setting, clock) for place, setting in settings.items())
    if start is not None and end is not None and start >= end:
        raise InputError(f"{list(settings)[1]}: {clock.show(end)} is not after observed_from. Correct one of them.")
    start, by_date = -math.inf if start is None else start, None
    if dates:
        first_record = np.nanmin(np.concatenate([[np.inf], *recorded.values()]))
        check_calendar(dates, timetable.times[dates], clock, start, first_record)
        known_until = end if keys.hide_later_rows and end is not None else math.inf
        by_date = CalendarTable(dates, timetable.times[dates], known_until)
    return LineList(
        table=table,
        ids=ids,
        left_out=np.array(sorted(set(row_labels(whole, whole, roles)) - set(ids)), dtype=object),
        unlisted=count_unlisted(file, keys.population, table),
        roles=roles,
        clock=clock,
        recorded=recorded,
        start=start,
        until=end,
        index_case=_index_case(file, keys, ids),
        hides_onsets=keys.hide_undetected_onsets,
        calendar=by_date,
    )


def row_labels(table: Table, whole: Table, roles: dict[str, str]) -> Texts:
    """The id of each row. Without a column of them, rows are numbered from 1."""
    if "id" in roles:
        return table.texts(roles["id"])
    return np.array([str(n + 1) for n in np.searchsorted(whole.rows, table.rows)], dtype=object)


def _events(
    file: ModelFile,
    table: Table,
    roles: dict[str, str],
    keys: DataKeys,
    settings: dict[str, object],
    calendar: TimeKey | None,
) -> tuple[Table, dict[str, Floats], Timetable]:
    """The table comes back with a column for each event whose times are a formula."""
    present = [event for event in EVENTS if event in roles]
    stated = [(place, setting) for place, setting in settings.items() if setting is not None]
    with located(stated[0][0] if stated else ""):
        fallback = any_moment(stated[0][1], keys.date_order) if stated else 0.0
    time_keys = [time_key(file.place("data", event), table, roles[event]) for event in present]
    timetable = read_timetable([*time_keys, *filter(None, [calendar])], keys.date_order, fallback)
    times, clock = [timetable.times[key] for key in time_keys], timetable.clock
    table = with_formula_columns(table, timetable)
    recorded = {event: np.full(len(table), np.nan) for event in EVENTS} | dict(zip(present, times, strict=True))
    check_order(table, roles, recorded, clock)
    by_column = {roles[event]: recorded[event] for event in present}
    warn_of_far_times(table, by_column, bool(clock.origin), roles.get("id"))
    if clock.origin:
        for own, written in timetable.written:
            warn_of_whole_days(own, written)
    return table, recorded, timetable


def count_unlisted(file: ModelFile, population: int | None, table: Table) -> int:
    if population is None and not len(table):
        raise InputError(f"{table.name} has no rows. List the individuals. To simulate, `population` will do.")
    if population is not None and population < len(table):
        raise InputError(
            f"{file.place('data', 'population')}: {population} is fewer than the {len(table)} rows of "
            f"{table.name}. Count everyone, the cases too."
        )
    return (population or len(table)) - len(table)


def _index_case(file: ModelFile, keys: DataKeys, ids: Texts) -> int | None:
    if keys.index_case is None:
        return None
    if name := match_ids([keys.index_case], ids).get(keys.index_case):
        return list(ids).index(name)
    hint = id_hint(keys.index_case, ids)
    report([f"{file.place('data', 'index_case')}: no row has the id {keys.index_case!r}. {hint}"])
    return None
