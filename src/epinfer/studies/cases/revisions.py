"""How a new line list differs from the one that was fitted, over the time that both cover."""

import numpy as np

from epinfer.arrays import Texts
from epinfer.errors import InputError, counted, listing
from epinfer.model.population import Population
from epinfer.studies.cases.linelist import EVENTS
from epinfer.studies.cases.model import CaseModel
from epinfer.studies.revisions import calendar_changes, shortened


def revisions(old: CaseModel, new: CaseModel) -> list[str]:
    """In words. Both models end at the same time. With none, they have the same posterior."""
    if new.lines.detection != old.lines.detection:
        raise InputError(
            f"{new.lines.table.name} has a column 'notified', which this run's data had not. It would change the "
            "model, as the infectious period would end there. Rename it, or start a new run with `epinfer fit`."
        )
    before, after = _records(old), _records(new)
    changes = []
    if withdrawn := [name for name in before if name not in after]:
        changes.append(f"{counted(len(withdrawn), 'row')} withdrawn: {listing(withdrawn)}")
    if added := [
        name
        for name, row in zip(after, new.population.kind_of, strict=False)
        if name not in before and not _was_unlisted(old, new, row)
    ]:
        changes.append(f"{counted(len(added), 'row')} added: {listing(added)}")
    for name in filter(after.__contains__, before):
        for column in dict.fromkeys([*before[name], *after[name]]):
            was, now = (record[name].get(column, ("", "")) for record in (before, after))
            if was[0] != now[0]:
                changes.append(f"id {name!r}: {column} was {was[1] or 'blank'}, and is now {now[1] or 'blank'}")
    calendars = (old.lines.calendar, old.lines.clock), (new.lines.calendar, new.lines.clock)
    changes += calendar_changes(*calendars, np.inf if old.lines.until is None else old.lines.until)
    return shortened(changes + contact_changes(old.population, old.lines.ids, new.population, new.lines.ids))


def _was_unlisted(old: CaseModel, new: CaseModel, kind: int) -> bool:
    """Where only cases are listed, a new case's row is no revision: until now it was one of the unlisted."""
    return bool(old.lines.unlisted and kind == new.population.kind_of[-1])


def _records(model: CaseModel) -> dict[str, dict[str, tuple[object, str]]]:
    """By id and column, what the model takes from each row: as it is compared, and as it is shown."""
    lines, table = model.lines, model.lines.table
    records: dict[str, dict[str, tuple[object, str]]] = {name: {} for name in lines.ids}
    for event in EVENTS:
        times = lines.seen(event)
        for row in np.flatnonzero(~np.isnan(times)):
            records[lines.ids[row]][event] = lines.clock.column(times[row : row + 1])[0], lines.clock.show(times[row])
    for column in model.read_as:
        for name, cell in zip(lines.ids, table.texts(column), strict=True):
            records[name][column] = table.category(cell, column), cell
    return records


def contact_changes(old: Population, old_ids: Texts, new: Population, new_ids: Texts) -> list[str]:
    edges = _edges(old, old_ids) ^ _edges(new, new_ids)
    return [f"the contacts of {listing(sorted({edge[0] for edge in edges}))} changed"] if edges else []


def _edges(population: Population, ids: Texts) -> set[tuple[str, str, float]]:
    network, rows = population.contacts, population.first_row
    return set(zip(ids[rows[network.sources]], ids[rows[network.ends]], network.weights, strict=True))
