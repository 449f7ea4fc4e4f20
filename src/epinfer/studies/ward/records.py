"""The two tables of a `ward` study, as stays and swabs in continuous time."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from epinfer.arrays import Bools, Floats, Ints, Texts
from epinfer.errors import InputError, faultless, located, report
from epinfer.spec.model_file import ModelFile
from epinfer.studies.ward.days import Days, find_days
from epinfer.tables.dates import DateOrder
from epinfer.tables.ids import id_hint, match_ids
from epinfer.tables.options import Sheet, TableKeys
from epinfer.tables.outliers import far_times, warn_of_far_times, warn_of_rows
from epinfer.tables.repeats import warn_of_alike_ids, warn_of_shared_cells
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
    _warn_of_records(table, roles, [admitted, *isolation, discharged], swabs, swab_roles, time, clock)
    days = find_days(file, keys.whole_days, clock, (table, roles), (swabs, swab_roles), (admitted, discharged, time))
    if clock.origin and keys.whole_days is not False:  # isolated on the day of an admission that has a clock time
        isolated = np.where(isolated == np.floor(admitted), admitted, isolated)
    _check_stays(table, roles, (admitted, discharged, isolated), days, clock)
    whole = bool(days.discharged.all())
    last = float(np.nanmax([-np.inf, *admitted, *discharged, *isolated, *time]))
    if whole:
        last = float(np.floor(last))
    discharged = np.where(np.isnan(discharged), last, discharged)
    listed = set(stays.texts(roles["patient"]))
    stay = _find_stays(table, roles, swabs, swab_roles, listed, (admitted, discharged, time), days, clock)
    discharged = days.ends(table.texts(roles["patient"]), admitted, discharged)
    time = days.moments(time, stay, admitted, discharged)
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
    (time,), own = read_times(swabs, [column], order, clock.origin or 0.0, beside=clock)
    refuse_blanks(swabs, column, np.isnan(time), "Give the time of the swab.")
    with located(swabs.name):
        return time + clock.time(own.origin or 0.0)


def _warn_of_records(
    table: Table,
    roles: dict[str, str],
    times: list[Floats],
    swabs: Table,
    swab_roles: dict[str, str],
    time: Floats,
    clock: Clock,
) -> None:
    """`times` are those of admission, any isolation, and discharge."""
    columns = [roles[role] for role in ("admitted", "isolated", "discharged") if role in roles]
    by_column = dict(zip(columns, times, strict=True))
    warn_of_far_times(table, by_column, bool(clock.origin), roles["patient"], long_tail=True)
    warn_of_alike_ids(table, roles["patient"], table.texts(roles["patient"]))
    warn_of_shared_cells(table, [roles["patient"], roles["admitted"], roles["discharged"]], "stay")
    warn_of_shared_cells(swabs, None, "swab")
    if np.isnan(times[-1]).any():  # a stay with no discharge lasts until the last swab, however late that is
        every = np.concatenate([time, *times])
        far = far_times(every, bool(clock.origin))[: len(time)]
        warn_of_rows(swabs, far, [swab_roles["time"]], "far from all the other times. Check it", swab_roles["patient"])


def _check_stays(
    table: Table, roles: dict[str, str], times: tuple[Floats, Floats, Floats], days: Days, clock: Clock
) -> None:
    admitted, discharged, isolated = times
    ids = table.texts(roles["patient"])
    for role, blank in (("patient", ids == ""), ("admitted", np.isnan(admitted))):
        refuse_blanks(table, roles[role], blank, "Fill it in.")
    latest = np.fmax(admitted, isolated)
    same_day = days.discharged & (np.floor(latest) == discharged)
    ordered = {"admitted": admitted, "isolated": isolated, "discharged": np.where(same_day, latest, discharged)}
    check_order(table, roles, ordered, clock)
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
    days: Days,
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

    def is_during(row: int, stay: int) -> bool:
        began = admitted[stay] < time[row] + 1 if days.swabbed[row] else admitted[stay] <= time[row]
        ended = time[row] >= discharged[stay] + 1 if days.discharged[stay] else time[row] > discharged[stay]
        return bool(began and not ended)

    within = ((stay for stay in reversed(own[row]) if is_during(row, stay)) for row in range(len(swabs)))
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
    whole_day = records.whole_days and (until % 1 == 0 or records.table.old_rules)
    end = until + 1 if whole_day else until

    def is_seen(times: Floats) -> Bools:
        return times < end if whole_day else times <= end

    begun = is_seen(records.admitted)
    if not begun.any():
        raise InputError("nobody had been admitted by then. Give a later time.")
    stay = np.where(
        (records.stay >= 0) & is_seen(records.time) & begun[records.stay],
        np.cumsum(begun)[records.stay] - 1,
        -1,
    )
    isolated = np.where(is_seen(records.isolated), records.isolated, np.inf)[begun]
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
