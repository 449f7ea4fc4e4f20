"""The two tables of a `ward` study, as stays and swabs in continuous time."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from epinfer.arrays import Floats, Ints, Texts
from epinfer.errors import InputError, faultless, located, report
from epinfer.spec.model_file import ModelFile
from epinfer.tables.dates import DateOrder
from epinfer.tables.ids import id_hint, match_ids
from epinfer.tables.options import Sheet, TableKeys
from epinfer.tables.roles import (
    check_order,
    find_roles,
    read_answers,
    refuse_blanks,
    require_roles,
    rows_in_use,
    without_empty_rows,
)
from epinfer.tables.table import Table
from epinfer.tables.times import Clock, read_times

ADMISSION, ISOLATION, DISCHARGE = range(3)
MOST_BEDS = 300


class DataKeys(TableKeys):
    swabs: str | None = None
    swabs_sheet: Sheet | None = None
    whole_days: bool | None = None
    observed_until: Any = None
    patient: str | None = None
    admitted: str | None = None
    discharged: str | None = None
    isolated: str | None = None
    time: str | None = None
    positive: str | None = None


@dataclass(frozen=True)
class Records:
    table: Table  # a row for each stay
    swab_table: Table
    roles: dict[str, str]
    swab_roles: dict[str, str]
    clock: Clock
    whole_days: bool
    admitted: Floats  # by stay
    discharged: Floats
    isolated: Floats  # or infinity
    stay: Ints  # by row of `swab_table`, or -1 if it is hidden or of a patient who is left out
    time: Floats
    positive: Floats  # NaN if it has no result
    until: float | None = None
    last: float = 0.0  # the latest time in the tables

    @property
    def ids(self) -> Texts:
        return self.table.texts(self.roles["patient"])

    @cached_property
    def swabs(self) -> Ints:
        """Those that count, by stay and then by time."""
        order = np.lexsort((self.time, self.stay))
        return order[(self.stay[order] >= 0) & ~np.isnan(self.positive[order])]

    @cached_property
    def events(self) -> tuple[Floats, Ints, Ints]:
        """The time, kind and stay of each, in order. At one time, a stay that ends makes way for one that begins."""
        stays, apart = np.arange(len(self.admitted)), np.flatnonzero(np.isfinite(self.isolated))
        time, stay = (
            np.concatenate([self.admitted, self.isolated[apart], self.discharged]),
            np.concatenate([stays, apart, stays]),
        )
        kind = np.repeat([ADMISSION, ISOLATION, DISCHARGE], [len(stays), len(apart), len(stays)])
        order = np.lexsort((kind, time == self.admitted[stay], time))
        return time[order], kind[order], stay[order]

    @cached_property
    def beds(self) -> int:
        return int(np.cumsum(1 - self.events[1]).max())


def read_records(file: ModelFile, keys: DataKeys, stays: Table, swabs: Table, until: object) -> Records:
    roles = find_roles(file, keys, ("patient", "admitted", "discharged", "isolated"), stays)
    swab_roles = find_roles(file, keys, ("patient", "time", "positive"), swabs)
    require_roles(file, roles, stays, "patient", "admitted", "discharged")
    require_roles(file, swab_roles, swabs, "patient", "time", "positive")
    table, swabs, columns = (
        rows_in_use(file, stays, keys.where),
        without_empty_rows(swabs),
        [roles[role] for role in ("admitted", "discharged", "isolated") if role in roles],
    )
    if not len(table):
        raise InputError(f"{table.name} has no rows. List the stays.")
    (admitted, discharged, *isolation), clock = read_times(table, columns, keys.date_order)
    isolated = isolation[0] if isolation else np.full(len(table), np.nan)
    time = _swab_times(swabs, swab_roles["time"], keys.date_order or clock.order, clock)
    _check_stays(table, roles, admitted, discharged, isolated, clock)
    everything = np.concatenate([admitted, discharged, isolated, time])
    whole = not np.any(everything % 1 > 0)
    if keys.whole_days and not whole:
        raise InputError(
            f"{file.place('data', 'whole_days')}: some times are not whole days. Round them, or remove this."
        )
    whole, last = (
        whole and bool(clock.origin) if keys.whole_days is None else keys.whole_days,
        float(np.nanmax([-np.inf, *everything])),
    )
    discharged = np.where(np.isnan(discharged), last, discharged)
    stay = _find_stays(
        table, roles, swabs, swab_roles, set(stays.texts(roles["patient"])), (admitted, discharged, time), clock
    )
    if whole:
        time, discharged = time + 0.5 * (time > admitted[stay]), discharged + 1
    positive = read_answers(swabs, swab_roles["positive"])
    records = Records(
        table,
        swabs,
        roles,
        swab_roles,
        clock,
        whole,
        admitted,
        discharged,
        np.nan_to_num(isolated, nan=np.inf),
        stay,
        time,
        positive,
        None,
        last,
    )
    if faultless() and records.beds > MOST_BEDS:
        raise InputError(
            f"{table.name}: {records.beds:,} patients are in at once, over the {MOST_BEDS} allowed. Select "
            "one ward with `where`."
        )
    setting, place = (
        (keys.observed_until, file.place("data", "observed_until")) if until is None else (until, "--until")
    )
    with located(place):
        return records if setting is None else _until(records, clock.read(setting))


def _swab_times(swabs: Table, column: str, order: DateOrder | None, clock: Clock) -> Floats:
    (time,), own = read_times(swabs, [column], order, clock.origin or 0.0)
    refuse_blanks(swabs, column, np.isnan(time), "Give the time of the swab.")
    with located(swabs.name):
        return time + clock.time(own.origin or 0.0)


def _check_stays(
    table: Table, roles: dict[str, str], admitted: Floats, discharged: Floats, isolated: Floats, clock: Clock
) -> None:
    ids = table.texts(roles["patient"])
    for role, blank in (("patient", ids == ""), ("admitted", np.isnan(admitted))):
        refuse_blanks(table, roles[role], blank, "Fill it in.")
    check_order(table, roles, {"admitted": admitted, "isolated": isolated, "discharged": discharged}, clock)
    order = np.lexsort((admitted, np.unique(ids, return_inverse=True)[1]))
    sound = ~table.at_fault(*roles.values())
    order = order[sound[order]]
    overlaps = (ids[order[1:]] == ids[order[:-1]]) & ~(admitted[order[1:]] >= discharged[order[:-1]])
    report(
        f"{table.place(later)}: this stay overlaps the same patient's in row {table.rows[earlier]}. Correct one."
        for earlier, later in zip(order[:-1][overlaps], order[1:][overlaps], strict=True)
    )


def _find_stays(
    table: Table,
    roles: dict[str, str],
    swabs: Table,
    swab_roles: dict[str, str],
    listed: set[str],
    times: tuple[Floats, Floats, Floats],
    clock: Clock,
) -> Ints:
    (admitted, discharged, time), stays_of = times, dict[str, list[int]]()
    ids, names = table.texts(roles["patient"]), swabs.texts(swab_roles["patient"])
    for stay in np.argsort(admitted, kind="stable"):
        stays_of.setdefault(ids[stay], []).append(stay)
    id_of = match_ids(names, listed)
    swabs.refuse(
        ~swabs.among(swab_roles["patient"], id_of),
        lambda row: f"{swabs.place(row)}: {table.name} has no patient {names[row]!r}. {id_hint(names[row], listed)}",
    )
    own = [stays_of.get(id_of[name], []) if name in id_of else [] for name in names]
    within = (
        (stay for stay in reversed(own[row]) if admitted[stay] <= time[row] <= discharged[stay])
        for row in range(len(swabs))
    )
    found = np.array([next(stays, -1) for stays in within], dtype=np.int64)

    def outside(row: int) -> str:
        spans = " and ".join(f"{clock.show(admitted[stay])} to {clock.show(discharged[stay])}" for stay in own[row])
        return (
            f"{swabs.place(row)}: the swab at {clock.show(time[row])} is outside the stay of patient "
            f"{names[row]!r}, {spans}. Correct one."
        )

    faulty = table.at_fault(*roles.values())
    astray = [row for row in np.flatnonzero(found < 0) if own[row] and not faulty[own[row]].any()]
    swabs.refuse(np.array(astray, dtype=np.int64), outside, swab_roles["time"])
    return found


def _until(records: Records, until: float) -> Records:
    end, begun = until + records.whole_days, records.admitted <= until
    if not begun.any():
        raise InputError("nobody had been admitted by then. Give a later time.")
    stay = np.where(
        (records.stay >= 0) & (records.time < end if records.whole_days else records.time <= end) & begun[records.stay],
        np.cumsum(begun)[records.stay] - 1,
        -1,
    )
    isolated = np.where(records.isolated <= until, records.isolated, np.inf)[begun]
    discharged = np.minimum(records.discharged, end)[begun]
    return replace(
        records,
        table=records.table.select(begun),
        admitted=records.admitted[begun],
        discharged=discharged,
        isolated=isolated,
        stay=stay,
        until=until,
    )
