"""A scenario's [calendar], laid over the run's."""

import sys
from dataclasses import replace

import numpy as np

from epinfer.arrays import Floats
from epinfer.errors import InputError
from epinfer.model.calendar_table import CalendarTable, calendar_key, check_calendar
from epinfer.model.totals import as_listed
from epinfer.simulation.replacements import Replacement
from epinfer.studies.scenario_tables import Patched, ScenarioReader, Timed
from epinfer.tables.table import CATEGORIES, TEXT, Table


def replaced_calendar(
    reader: ScenarioReader[Timed], calendar: CalendarTable | None, replacements: list[Replacement]
) -> CalendarTable | None:
    """A blank replaces nothing. All the run's rows are kept as hidden ones too, as a formula may name their values."""
    if not replacements:
        return calendar
    if calendar is None:
        raise InputError(
            f"{replacements[0].place}: the model has no calendar. Add one under [data] and fit again, or use "
            "[transmission] with a `cut`."
        )
    old, patches = calendar.key.table, []
    used = {
        at: how not in (TEXT, CATEGORIES) for at, how in old.read_as.items() if at != old.position(calendar.key.text)
    }
    shown = np.argsort(calendar.times)[: max(np.count_nonzero(calendar.times <= calendar.known_until), 1)]
    times, cells = calendar.times[shown], old.cells[shown]
    for own in replacements:
        patches.append(patch := reader.table("calendar", own))
        dates, columns = _dates(reader, own, patch)
        reader.check_columns(own, patch, columns, old, used)
        order = np.argsort(dates)
        cuts = np.append(np.clip(dates, own.low, own.high), own.high)
        times, before = np.union1d(times, cuts[cuts < np.inf]), times
        cells = cells[np.searchsorted(before[1:], times, "right")]
        rows = order[np.searchsorted(dates[order][1:], times, "right")]
        within = (max(own.low, dates.min()) <= times) & (times < own.high)
        for column in columns:
            filled = within & ~patch.blank(column)[rows]
            cells[filled, old.position(column)] = as_listed(old, patch, column)[rows[filled]]
    table = Patched.of(old, old.headers, np.vstack([cells, old.cells]), patches)
    times = np.append(times, np.full(len(old), np.inf))
    return CalendarTable(replace(calendar.key, table=table), times, sys.float_info.max)


def _dates(reader: ScenarioReader[Timed], own: Replacement, patch: Table) -> tuple[Floats, list[str]]:
    """The time of each row, and the columns of values."""
    if own.file is None:
        return np.array([own.low]), list(patch.headers)
    key = calendar_key(own.place, patch)
    dates = reader.times(key)
    check_calendar(key, dates, reader.process.clock, np.inf, np.inf)
    return dates, [header for at, header in enumerate(patch.headers) if header and at != patch.position(key.text)]
