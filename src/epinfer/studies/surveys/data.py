"""The table of a `surveys` study, in any of its layouts, as a window of infection for each plant."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np

from epinfer.arrays import Bools, Floats, Ints, Texts
from epinfer.errors import InputError, counted, faultless, listing, located
from epinfer.spec.model_file import ModelFile, Written
from epinfer.tables.options import TableKeys
from epinfer.tables.outliers import FEW, FEW_SHARE, far_times, warn_of_far_times, warn_of_rows
from epinfer.tables.repeats import warn_of_repeats, warn_of_shared_cells
from epinfer.tables.roles import (
    check_unique,
    find_roles,
    read_answers,
    read_groups,
    refuse_blanks,
    require_roles,
    rows_in_use,
)
from epinfer.tables.table import Table
from epinfer.tables.times import MOST_DAYS, Clock, any_moment, order_of, read_times, too_far

ROLES = ("id", "plot", "x", "y", "longitude", "latitude", "time", "status", "first_positive")


class DataKeys(TableKeys):
    surveys: list[Any] | None = None
    observed_until: Any = None
    reversions: Literal["first-positive", "last-negative"] | None = None
    introduction: bool = False
    x_spacing: Written | None = None
    y_spacing: Written | None = None
    id: str | None = None
    plot: str | None = None
    x: str | None = None
    y: str | None = None
    longitude: str | None = None
    latitude: str | None = None
    time: str | None = None
    status: str | list[str] | None = None
    first_positive: str | None = None


@dataclass(frozen=True)
class Records:
    """A record for each inspection of a plant. In a long table, those are its rows."""

    plant: Ints
    time: Floats
    status: Floats  # NaN if it was missed


@dataclass(frozen=True)
class Field:
    whole: Table  # the rows in use
    roles: dict[str, str]
    status_columns: list[str]  # of a wide table
    clock: Clock
    plant_of: Ints  # by row
    first_row: Ints  # by plant
    plot: Ints  # by plant
    records: Records
    until: float | None
    trust_negatives: bool = False

    @cached_property
    def table(self) -> Table:
        """A row for each plant."""
        return self.whole.select(np.isin(np.arange(len(self.whole)), self.first_row))

    @cached_property
    def seen(self) -> Bools:
        """By record."""
        return ~np.isnan(self.records.status) & (self.records.time <= (np.inf if self.until is None else self.until))

    @cached_property
    def surveys(self) -> list[Floats]:
        """The times of each plot's."""
        plots = self.plot[self.records.plant]
        return [np.unique(self.records.time[self.seen & (plots == plot)]) for plot in range(self.plot.max() + 1)]

    @cached_property
    def windows(self) -> tuple[Floats, Floats]:
        """When each plant was last seen healthy and first seen diseased, or infinity if it never was."""
        plant, time, status = (part[self.seen] for part in vars(self.records).values())
        healthy, diseased = np.full(len(self.plot), -np.inf), np.full(len(self.plot), np.inf)
        if self.trust_negatives:
            np.maximum.at(healthy, plant[status == 0], time[status == 0])
        positive = (status == 1) & (time > healthy[plant])
        np.minimum.at(diseased, plant[positive], time[positive])
        negative = (status == 0) & (time < diseased[plant])
        np.maximum.at(healthy, plant[negative], time[negative])
        return healthy, diseased

    @cached_property
    def reverted(self) -> Ints:
        """The plants that were diseased and later healthy."""
        records, first = self.records, replace(self, trust_negatives=False).windows[1]
        return np.unique(records.plant[self.seen & (records.status == 0) & (records.time > first[records.plant])])

    @cached_property
    def ids(self) -> Texts:
        roles = [role for role in (["plot", "id"] if "id" in self.roles else ROLES[1:6]) if role in self.roles]
        roles = [role for role in roles if role != "plot" or self.plot.any()]
        cells = [self.table.texts(self.roles[role]) for role in roles] or [
            (np.arange(len(self.plot)) + 1).astype(object)
        ]
        return np.array([" ".join(map(str, parts)) for parts in zip(*cells, strict=True)], dtype=object)

    @property
    def plot_names(self) -> list[str]:
        first = np.unique(self.plot, return_index=True)[1]
        return list(self.table.texts(self.roles["plot"])[first]) if "plot" in self.roles else ["the field"]

    def describe(self, plant: int) -> str:
        return f"plant {self.ids[plant]!r} ({self.table.place(plant)})"


def read_field(file: ModelFile, keys: DataKeys, whole: Table, until: object, simulating: bool) -> Field:
    if keys.status == []:
        raise InputError(f"{file.place('data', 'status')}: the list is empty. Name the column of each survey.")
    columns = keys.status if isinstance(keys.status, list) else []
    roles = find_roles(file, keys.model_copy(update={"status": ""} if columns else {}), ROLES, whole)
    table = rows_in_use(file, whole, keys.where)
    if not len(table):
        raise InputError(f"{table.name} has no rows. List the plants.")
    by_plant = bool(columns) or keys.surveys is not None or ("first_positive" in roles and "status" not in roles)
    unused = ["time", "status", *["first_positive"] * bool(columns)] if by_plant else ["first_positive"]
    roles = {role: column for role, column in roles.items() if role not in unused}
    plant_of, first_row = (np.arange(len(table)),) * 2 if by_plant else _plants(file, table, roles)
    records, clock = _wide(file, keys, table, roles, columns) if by_plant else _long(file, keys, table, roles, plant_of)
    setting, place = (
        (keys.observed_until, file.place("data", "observed_until")) if until is None else (until, "--until")
    )
    with located(place):
        end = None if setting is None else clock.read(setting)
    plot = read_groups(table, *[roles["plot"]] if "plot" in roles else [])[0][first_row]
    field = Field(
        table, roles, columns, clock, plant_of, first_row, plot, records, end, keys.reversions == "last-negative"
    )
    if "id" in roles:
        check_unique(field.table, field.ids, roles["id"], "plant")
    _warn_of_repeats(field, by_plant)
    if keys.reversions is None and len(field.reverted) and not simulating and faultless():
        raise InputError(
            f"{table.name}: these plants were diseased and later healthy: "
            f"{listing(field.ids[field.reverted], 40)}. The "
            f"first is in row {field.table.rows[field.reverted[0]]}. Correct them, or under [data] set "
            'reversions = "first-positive" to count a plant as diseased from then on, or "last-negative" to take it as '
            "healthy until then."
        )
    return field


def _warn_of_repeats(field: Field, by_plant: bool) -> None:
    """With a row for each inspection and no ids, a plant is known by its place, and so cannot be there twice."""
    if by_plant or "id" in field.roles:
        warn_of_repeats(field.table, field.roles, "plant", within=field.plot)
    places = [field.roles[role] for role in ROLES[2:6] if role in field.roles]
    if by_plant and "id" not in field.roles and len(places) > 1:
        warn_of_shared_cells(field.table, places, "plant", within=field.plot)


def _plants(file: ModelFile, table: Table, roles: dict[str, str]) -> tuple[Ints, Ints]:
    """A plant is known by its id, or else by its place."""
    require_roles(file, roles, table, "time", "status")
    known_by = ["id"] if "id" in roles else [role for role in ROLES[2:6] if role in roles]
    require_roles(file, roles, table, *known_by or ["x"])
    return read_groups(table, *(roles[role] for role in ("plot", *known_by) if role in roles), exactly=roles.get("id"))


def _long(
    file: ModelFile, keys: DataKeys, table: Table, roles: dict[str, str], plant_of: Ints
) -> tuple[Records, Clock]:
    (times,), clock = read_times(table, [roles["time"]], keys.date_order)
    refuse_blanks(table, roles["time"], np.isnan(times), "Give the time of the survey.")
    warn_of_far_times(table, {roles["time"]: times}, bool(clock.origin), roles.get("id"))
    if clock.origin:
        _warn_of_split_surveys(table, roles["time"], times, plant_of)
    order = np.lexsort((times, plant_of))
    repeats = np.flatnonzero((np.diff(plant_of[order]) == 0) & (np.diff(times[order]) == 0))
    earlier = dict(zip(order[repeats + 1], order[repeats], strict=True))
    table.refuse(
        np.sort(order[repeats + 1]),
        lambda row: (
            f"{table.place(row)} is of the same plant and survey as row {table.rows[earlier[row]]}. Keep one, "
            f'or if they are in different plots, add plot = "COLUMN" under [data] in {file.name}.'
        ),
        *(column for role, column in roles.items() if role != "status"),
    )
    return Records(plant_of, times, read_answers(table, roles["status"])), clock


def _warn_of_split_surveys(table: Table, column: str, times: Floats, plant_of: Ints) -> None:
    """Each different time is a survey, so a round of inspections with their clock times falls into many."""
    days, seen = np.floor(times), ~np.isnan(times)
    once_a_day = len(set(zip(plant_of[seen], days[seen], strict=True))) == seen.sum()
    if once_a_day and (surveys := len(np.unique(times[seen]))) > (rounds := len(np.unique(days[seen]))):
        table.warn(
            f"the column {column!r} has clock times, so its {rounds:,} days were taken as {surveys:,} surveys, each "
            "of which missed the other plants. If a day is one survey, give dates alone."
        )


def _wide(
    file: ModelFile, keys: DataKeys, table: Table, roles: dict[str, str], columns: list[str]
) -> tuple[Records, Clock]:
    """A row for each plant: with its first positive survey, or a column for each survey."""
    with located(file.place("data", "surveys")):
        if not (stated := keys.surveys or columns) or len(stated) != len(columns or stated):
            raise InputError("list the time of each survey, as in surveys = [0, 14, 30].")
        first = any_moment(stated[0], order := order_of(stated, keys.date_order))
    require_roles(file, roles, table, *["first_positive"] * (not columns))
    positive, clock = read_times(table, [roles["first_positive"]] if not columns else [], keys.date_order, first)
    with located(file.place("data", "surveys")):
        times = np.array([replace(clock, order=order or clock.order).read(time) for time in stated])
        if clock.origin and np.ptp(times) > MOST_DAYS:
            odd = np.argmax(np.abs(times - np.median(times)))
            raise InputError(f"{clock.show(times[odd])} is {too_far(np.ptp(times))}")
        if (np.diff(times) <= 0).any():
            raise InputError("the times must rise. Put them in order, each once.")
    if not columns:
        _warn_of_times_off_surveys(table, roles, positive[0], times, clock)
    for at in far_times(times, bool(clock.origin)).nonzero()[0]:
        table.warn(f"the survey of {clock.show(times[at])} is far from all the others. Check its time.")
    status = (
        np.column_stack([read_answers(table, name) for name in columns]) if columns else positive[0][:, None] <= times
    )
    plants = np.repeat(np.arange(len(table)), len(times))
    return Records(plants, np.tile(times, len(table)), status.astype(np.float64).ravel()), clock


def _warn_of_times_off_surveys(
    table: Table, roles: dict[str, str], positive: Floats, surveys: Floats, clock: Clock
) -> None:
    """A first positive counts from the next survey, so a mistyped one would pass for an early case, or for none."""
    column, span = roles["first_positive"], np.ptp(surveys)
    off = ~np.isnan(positive) & ~np.isin(positive, surveys)
    beyond = off & ((positive < surveys[0] - span) | (positive > surveys[-1] + span))
    if beyond.sum() <= max(FEW, FEW_SHARE * np.count_nonzero(~np.isnan(positive))):  # or only some surveys are listed
        warn_of_rows(table, beyond, [column], "far from the times of all the surveys. Check it", roles.get("id"))
    if len(rows := np.flatnonzero(off & (positive > surveys[0]))):
        table.note(
            f"{counted(len(rows), 'time')} in column {column!r}, such as {clock.show(positive[rows[0]])} in row "
            f"{table.rows[rows[0]]}, fell on no survey. Such a plant counts as diseased from the next one, if any."
        )
