"""Dates with offsets from UTC, brought to one local clock, so that each stays on the day that was written."""

import datetime as dt
from collections.abc import Mapping

from epinfer.tables.dates import Date
from epinfer.tables.table import Table

UTC, HOUR = dt.timedelta(), dt.timedelta(hours=1)


def in_zone(moment: dt.datetime, offset: dt.timedelta | None, zone: dt.timedelta | None) -> dt.datetime:
    """A moment written with `offset`, as a clock in `zone` shows it. Without both, it stays as written."""
    try:
        return moment if offset is None or zone is None else moment + (zone - offset)
    except OverflowError:
        return moment


def on_one_clock(
    table: Table, written: dict[str, dt.datetime], dates: Mapping[str, Date], zone: dt.timedelta | None, alone: bool
) -> tuple[dict[str, dt.datetime], dt.timedelta | None]:
    """The moment of each cell, and their zone, or None if they are all as written.

    Unless the table stands `alone`, `zone` is that of the one that it goes with.
    """
    offsets = {cell: offset for cell in written if (offset := dates[cell].offset) is not None}
    if table.old_rules:
        return {cell: in_zone(moment, dates[cell].offset, UTC) for cell, moment in written.items()}, UTC
    if not offsets:
        return written, zone
    first = min(offsets, key=written.__getitem__)
    one_place = max(offsets.values()) - min(offsets.values()) <= HOUR  # but for summer time
    beside_local = len(offsets) < len(written) if alone else zone is None
    if all(written[cell].time() == dt.time() for cell in offsets) or (one_place and beside_local):
        table.note(f"dates such as {first!r} were read as written, in local time, without their offsets from UTC.")
        return written, None
    zone = offsets[first] if zone is None else zone
    moments = {cell: in_zone(moment, dates[cell].offset, zone) for cell, moment in written.items()}
    said = f"times such as {first!r} were read, and are reported, on the clock of {_name(zone)}."
    if beside_local:
        table.warn(f"{said} So were those with no offset, though the offsets differ. Write all in one time zone.")
    elif zone == UTC and _may_be_midnights(list(moments.values())):
        table.warn(f"{said} They may all be local midnights, and then of the wrong day. If so, write the local dates.")
    else:
        table.note(said)
    return moments, zone


def _may_be_midnights(moments: list[dt.datetime]) -> bool:
    """Some systems export a date as the UTC of its local midnight. East of Greenwich, that is the evening before."""
    hours = {moment.hour for moment in moments}
    on_the_half_hour = all(moment.minute in (0, 30) and not moment.second for moment in moments)
    return len(moments) > 2 and on_the_half_hour and max(hours) - min(hours) <= 1 and min(hours) > 12


def _name(zone: dt.timedelta) -> str:
    hours, minutes = divmod(round(abs(zone).total_seconds() / 60), 60)
    return f"UTC{'-' if zone < UTC else '+'}{hours:02}:{minutes:02}" if zone else "UTC"
