"""How the stays, spells and dated contacts of new data differ from those that were fitted, up to the earlier end."""

import numpy as np

from epinfer.arrays import Floats, Ints
from epinfer.errors import listing
from epinfer.model.spans import Spans
from epinfer.studies.cases.staged.model import StagedModel
from epinfer.studies.revisions import calendar_changes

DIGITS = 7  # to which times and weights are compared


def timetable_changes(old: StagedModel, new: StagedModel) -> list[str]:
    """Later rows are news and no revision, and so is a later end of what was open."""
    numbers = {name: number for number, name in enumerate(dict.fromkeys([*old.roll.ids, *new.roll.ids]))}
    ids, in_both = np.array(list(numbers), object), set(old.roll.ids) & set(new.roll.ids)
    codes: dict[object, int] = {}
    before, after = (_records(staged, old, numbers, codes) for staged in (old, new))
    changes = []
    for what in before:
        if differing := [name for name in ids[_unmatched(before[what], after[what])] if name in in_both]:
            changes.append(f"the {what} of {listing(differing)} changed")
    calendars = (old.changes.calendar, old.roll.clock), (new.changes.calendar, new.roll.clock)
    return changes + calendar_changes(*calendars, old.layout.window.until)


def later_arrivals(old: StagedModel, new: StagedModel) -> set[str]:
    """The ids in the new data of those who arrived after the earlier end."""
    return set(new.roll.ids[new.changes.stays.first + _shift(new, old) > old.layout.window.until])


def _shift(staged: StagedModel, old: StagedModel) -> float:
    """Added to its times, it gives those of the earlier clock."""
    origin = staged.roll.clock.origin
    return old.roll.clock.time(origin) if origin and old.roll.clock.origin else 0.0


def _records(
    staged: StagedModel, old: StagedModel, numbers: dict[str, int], codes: dict[object, int]
) -> dict[str, Floats]:
    """Each has a column for each record, which begins with the number of an individual."""
    changes, population, shift = staged.changes, staged.model.population, _shift(staged, old)
    who = np.array([numbers[name] for name in staged.roll.ids], np.int64)

    def by_then(spans: Spans) -> Floats:
        ends = np.array([spans.first, spans.last]) + shift
        return np.where(ends > old.layout.window.until, np.inf, ends)

    spells = [np.zeros((4, 0))]
    if own := changes.spells:
        for column in (column for column in own.columns if own.table.position(column) in own.table.read_as):
            values = own.table.categories(column).items()
            code_of = {cell: codes.setdefault((column, value), len(codes)) for cell, value in values if value != ""}
            found = np.vstack([who[own.owner], by_then(own.spans), own.table.mapped(column, code_of)])
            spells.append(found[:, (found[1] < np.inf) & ~np.isnan(found[3])])
    dated, rows, end = population.dated, population.first_row, old.model.end
    ends = [dated.low + shift, np.minimum(dated.high + shift, end)]
    contacts = np.array([who[rows[dated.source]], who[rows[dated.target]], *ends, dated.weight])
    return {
        "stay": np.vstack([who, by_then(changes.stays)]),
        "removal": np.vstack([who, by_then(changes.removals)]),
        "spells": np.hstack(spells),
        "contacts": contacts[:, contacts[2] < end],
    }


def _unmatched(before: Floats, after: Floats) -> Ints:
    """The individuals of the records that only one of the two has."""
    both = np.round(np.hstack([before, after]), DIGITS)
    order = np.lexsort(both)
    both, is_new = both[:, order], order >= before.shape[1]
    alike = np.cumsum(np.append(False, (both[:, 1:] != both[:, :-1]).any(axis=0)))[: len(order)]
    shared = np.isin(alike, np.intersect1d(alike[is_new], alike[~is_new]))
    return np.unique(both[0, ~shared]).astype(np.int64)
