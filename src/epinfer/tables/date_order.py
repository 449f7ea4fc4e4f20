"""Whether dates such as 03/04/2021 have the day or the month first. Only the dates themselves, or a setting, decide."""

import datetime as dt
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from epinfer.tables.dates import Date, DateOrder, in_words

USUAL: tuple[DateOrder, DateOrder] = ("day-first", "month-first")


class Doubt(NamedTuple):
    cell: str
    problem: str


class Choice(NamedTuple):
    order: DateOrder | None
    reason: str | None = None  # a date that reads only this way
    doubt: Doubt | None = None


def either(cell: str, date: Date, orders: tuple[DateOrder, DateOrder] = USUAL) -> str:
    first, second = (in_words(date.readings[order]) for order in orders)
    return (
        f"{cell!r} may be {first} or {second}, and no date decides. "
        f'Set date_order = "{orders[0]}" or "{orders[1]}" under [data].'
    )


def choose_order(dates: Mapping[str, Date], stated: DateOrder | None) -> Choice:
    ordered = {cell: date for cell, date in dates.items() if date.ordered}
    if stated or not ordered:
        return Choice(stated, doubt=_swapped(dates, stated) if ordered else None)
    day_first, month_first = (
        [cell for cell, date in ordered.items() if date.under(one) and not date.under(other)]
        for one, other in (USUAL, USUAL[::-1])
    )
    order, proofs = (USUAL[0], day_first) if len(day_first) >= len(month_first) else (USUAL[1], month_first)
    if proofs:
        return Choice(order, proofs[0], _swapped(dates, order) or _year_first(ordered, order))
    for cell, date in ordered.items():
        if date.under(USUAL[0]) != date.under(USUAL[1]):
            mixed = " Other dates here are in another form. Write all one way, if you can." * (
                len(ordered) < len(dates)
            )
            return Choice(order, doubt=Doubt(cell, either(cell, date) + mixed))
    return Choice(order, doubt=_year_first(ordered, order))


def _span(moments: Iterable[dt.datetime | None]) -> dt.timedelta:
    known = list(filter(None, moments))
    return max(known) - min(known) if known else dt.timedelta()


def _year_first(dates: Mapping[str, Date], order: DateOrder) -> Doubt | None:
    """A year of two digits comes last, unless the dates would lie closer together if it came first."""
    last, first = ([date.under(reading) for date in dates.values()] for reading in (order, "year-first"))
    if not all(first) or _span(first) >= _span(last):
        return None
    cell = next(cell for cell, one, other in zip(dates, last, first, strict=True) if one and one != other)
    return Doubt(cell, either(cell, dates[cell], (order, "year-first")))


def _swapped(dates: Mapping[str, Date], order: DateOrder | None) -> Doubt | None:
    """A spreadsheet set to the other order converts the dates that it can, wrongly, and leaves the rest as text."""
    texts = [moment for date in dates.values() if date.ordered and (moment := date.under(order))]
    converted = {cell: moment for cell, date in dates.items() if (moment := date.readings.get(None))}
    if any(moment.day <= 12 for moment in texts) or any(moment.day > 12 for moment in converted.values()):
        return None
    swapped = {cell: moment.replace(month=moment.day, day=moment.month) for cell, moment in converted.items()}
    if not texts or _span([*texts, *swapped.values()]) >= _span([*texts, *converted.values()]):
        return None
    cell = next(cell for cell in converted if converted[cell] != swapped[cell])
    return Doubt(
        cell,
        f"{cell!r} may be {in_words(converted[cell])} or {in_words(swapped[cell])}. Only the dates after the 12th are "
        f"written {order}, as happens when a spreadsheet swaps day and month in the others. Write all one way.",
    )
