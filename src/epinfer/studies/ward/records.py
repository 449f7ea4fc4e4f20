"""The two tables of a `ward` study, as stays and swabs in continuous time."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from epinfer.arrays import Floats, Ints, Texts
from epinfer.errors import InputError, located, suggestion
from epinfer.spec.model_file import ModelFile, Section
from epinfer.tables.roles import find_roles, read_answers, require_roles, rows_in_use, without_empty_rows
from epinfer.tables.table import Table
from epinfer.tables.times import Clock, DateOrder, read_times

ADMISSION, ISOLATION, DISCHARGE = range(3)
MOST_BEDS = 300


class DataKeys(Section):
    file: str | None = None
    swabs: str | None = None
    where: str | None = None
    whole_days: bool | None = None
    observed_until: Any = None
    date_order: DateOrder | None = None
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
        float(np.nanmax(everything)),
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
    if records.beds > MOST_BEDS:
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
    for row in np.flatnonzero(np.isnan(time))[:1]:
        raise InputError(f"{swabs.place(row, column)} is blank. Give the time of the swab.")
    with located(swabs.name):
        return time + clock.time(own.origin or 0.0)


def _check_stays(
    table: Table, roles: dict[str, str], admitted: Floats, discharged: Floats, isolated: Floats, clock: Clock
) -> None:
    ids = table.texts(roles["patient"])
    for role, blank in (("patient", ids == ""), ("admitted", np.isnan(admitted))):
        for row in np.flatnonzero(blank)[:1]:
            raise InputError(f"{table.place(row, roles[role])} is blank. Fill it in.")
    times = {"admitted": admitted, "isolated": isolated, "discharged": discharged}
    for first, second in (("admitted", "discharged"), ("admitted", "isolated"), ("isolated", "discharged")):
        for row in np.flatnonzero(times[second] < times[first])[:1]:
            late, early = clock.show(times[first][row]), clock.show(times[second][row])
            raise InputError(f"{table.place(row)}: {second} at {early}, before {first} at {late}. Correct the times.")
    order = np.lexsort((admitted, np.unique(ids.astype(str), return_inverse=True)[1]))
    for at in np.flatnonzero((ids[order[1:]] == ids[order[:-1]]) & ~(admitted[order[1:]] >= discharged[order[:-1]]))[
        :1
    ]:
        raise InputError(
            f"{table.place(order[at + 1])}: this stay overlaps the same patient's in row "
            f"{table.rows[order[at]]}. Correct one."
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
    for stay in np.argsort(admitted, kind="stable"):
        stays_of.setdefault(table.texts(roles["patient"])[stay], []).append(stay)
    found = np.full(len(swabs), -1)
    for row, name in enumerate(swabs.texts(swab_roles["patient"])):
        if name not in listed:
            raise InputError(f"{swabs.place(row)}: {table.name} has no patient {name!r}. {suggestion(name, listed)}")
        own = stays_of.get(name, [])
        found[row] = next((stay for stay in reversed(own) if admitted[stay] <= time[row] <= discharged[stay]), -1)
        if own and found[row] < 0:
            spans = " and ".join(f"{clock.show(admitted[stay])} to {clock.show(discharged[stay])}" for stay in own)
            raise InputError(
                f"{swabs.place(row)}: the swab at {clock.show(time[row])} is outside the stay of patient "
                f"{name!r}, {spans}. Correct one."
            )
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
