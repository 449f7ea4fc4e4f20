"""The observations of a model with stages by the ids of individuals, to tell whether two sets of data are the same."""

import datetime as dt
from typing import Any

import numpy as np

from epinfer.errors import counted, listing, located
from epinfer.observations.entries import LISTED, SOME, UNKNOWN
from epinfer.studies.cases.revisions import contact_changes
from epinfer.studies.cases.staged.changes_revisions import DIGITS, later_arrivals, timetable_changes
from epinfer.studies.cases.staged.model import StagedModel
from epinfer.studies.revisions import refuse_going_back, shortened
from epinfer.tables.times import DAY

STATES = {SOME: "at an unknown time", UNKNOWN: "not known"}

Bounds = tuple[float, float]


def _offset(staged: StagedModel) -> float:
    """Added to its times, it gives those of a clock that all data share."""
    origin = staged.roll.clock.origin
    return (origin - dt.datetime(2000, 1, 1)) / DAY if origin else 0.0


def _shared(staged: StagedModel, time: float) -> float:
    return round(float(time) + _offset(staged), DIGITS)


def _show(staged: StagedModel, time: float) -> str:
    return staged.roll.clock.show(time - _offset(staged)) if np.isfinite(time) else "any time"


def _entries(staged: StagedModel, at: int) -> dict[str, tuple[int, list[Bounds]]]:
    """By id: what is known of the entries of one [seen] section, and the records."""
    seen, ids = staged.observations.entries[at], staged.roll.ids
    found: dict[str, tuple[int, list[Bounds]]] = {name: (int(seen.knowledge[row]), []) for row, name in enumerate(ids)}
    for row, earliest, latest in zip(seen.row, seen.earliest, seen.latest, strict=True):
        found[ids[row]][1].append((_shared(staged, earliest), _shared(staged, latest)))
    return found


def _tests(staged: StagedModel, at: int) -> set[tuple[str, float, bool, int]]:
    """The id, time and result of each test, and how many such came before it."""
    tests, found = staged.observations.tests[at], set[tuple[str, float, bool, int]]()
    for row, time, result in zip(tests.row, tests.time, tests.result.tolist(), strict=True):
        test = (staged.roll.ids[row], _shared(staged, time), result)
        found.add((*test, next(count for count in range(len(found) + 1) if (*test, count) not in found)))
    return found


def observed(staged: StagedModel) -> dict[str, Any]:
    """Models may name their stages and tests as they like, so the names are left out."""
    roll, model, observations = staged.roll, staged.model, staged.observations
    entries = [
        sorted(item for item in _entries(staged, at).items() if item[1] != (LISTED, []))
        for at in range(len(observations.entries))
    ]
    groups = zip(roll.ids, roll.group_names[staged.group_of[: len(roll.ids)]], strict=True)
    return {
        "kind of model, as one with stages does not compare with one in the shorthand": "stages",
        "size of the population": roll.size,
        "start of observation": _shared(staged, model.start),
        "end of observation": _shared(staged, model.end),
        "kind of time, as probabilities do not compare with densities": model.discrete,
        "recorded entries": sorted(entries),
        "tests": sorted(test[:3] for at in range(len(observations.tests)) for test in _tests(staged, at)),
        "groups, each of which has an index case": sorted(groups) if model.has_index else None,
    }


def revisions(old: StagedModel, new: StagedModel) -> list[str]:
    """How the new data differ from those that were fitted, over the time that both cover, in words."""
    reached = old.until
    if reached is None:
        reached = float(np.nanmax(np.concatenate([[-np.inf], *old.layout.times.values()])))
    if np.isfinite(reached):
        with located("the new data"):
            on_new_clock = new.roll.clock.read(old.roll.clock.show(reached, exactly=True))
        if new.until is not None and new.until < on_new_clock:
            refuse_going_back(old.roll.clock.show(reached))
    changes = _of_people(old, new)
    if old.resolution != new.resolution:
        changes.insert(0, f"the resolution of the times was {old.resolution:g}, and is now {new.resolution:g}")
    for at in range(len(new.observations.entries)):
        changes += _of_entries(old, new, at)
    for at in range(len(new.observations.tests)):
        changes += _of_tests(old, new, at)
    if not len(old.layout.waiting):
        changes += contact_changes(old.model.population, old.roll.ids, new.model.population, new.roll.ids)
    return shortened(changes + timetable_changes(old, new))


def _of_people(old: StagedModel, new: StagedModel) -> list[str]:
    before, after = _covariates(old), _covariates(new)
    changes = []
    if withdrawn := [name for name in before if name not in after]:
        changes.append(f"{counted(len(withdrawn), 'row')} withdrawn: {listing(withdrawn)}")
    waiting = set(old.layout.waiting)
    awaited = waiting | later_arrivals(old, new)
    if old.roll.size > len(old.roll.ids):  # a new case's row is then no revision: it was one of the unlisted
        if new.roll.size != old.roll.size and not waiting:
            changes.append(f"the population was {old.roll.size:,}, and is now {new.roll.size:,}")
    elif added := [name for name in after if name not in before and name not in awaited]:
        changes.append(f"{counted(len(added), 'row')} added: {listing(added)}")
    for name in filter(after.__contains__, before):
        for column, (value, cell) in before[name].items():
            now, shown = after[name].get(column, ("", ""))
            if value != now:
                changes.append(f"id {name!r}: {column} was {cell or 'blank'}, and is now {shown or 'blank'}")
    return changes


def _covariates(staged: StagedModel) -> dict[str, dict[str, tuple[object, str]]]:
    """By id and column: the value as it is compared, and as it is shown."""
    roll = staged.roll
    records: dict[str, dict[str, tuple[object, str]]] = {name: {} for name in roll.ids}
    group = roll.roles.get("group")
    for column in (*staged.read_as, *filter(None, [group])):
        for name, cell in zip(roll.ids, roll.table.texts(column), strict=False):
            records[name][column] = cell if column == group else roll.table.category(cell, column), cell
    return records


def _of_entries(old: StagedModel, new: StagedModel, at: int) -> list[str]:
    """An entry that may be after the earlier end is news, and no revision. So is a late report, given a `delay`."""
    before, after, table = _entries(old, at), _entries(new, at), new.layout.entries[at]
    end, goes_further = _shared(old, old.model.end), _shared(new, new.model.end) > _shared(old, old.model.end)
    undecided = set(old.roll.ids[old.layout.entries[at].source.rows[old.layout.records[at].doubtful]])
    late_reports = new.observations.entries[at].delay is not None and goes_further

    def in_words(state: int, records: list[Bounds]) -> str:
        spans = [(_show(new, first), _show(new, last - new.resolution)) for first, last in records]
        return STATES.get(state) or ", ".join(" to ".join(dict.fromkeys(span)) for span in spans) or "blank"

    changes = []
    for name, (state, records) in after.items():
        if name in undecided or (name not in before and old.roll.size == len(old.roll.ids)):
            continue
        was_state, was = before.get(name, (LISTED, []))
        lost = set(was) - {*records, *((first, min(last, end)) for first, last in records)}
        gained = [] if late_reports else [record for record in records if record[1] <= end and record not in was]
        may_be_news = goes_further and was_state != SOME and not was
        if lost or gained or (state != was_state and not may_be_news):
            changes.append(
                f"id {name!r}: the entry into `{table.stage}` was {in_words(was_state, was)}, and is now "
                f"{in_words(state, records)}"
            )
    return changes


def _of_tests(old: StagedModel, new: StagedModel, at: int) -> list[str]:
    before, after, table = _tests(old, at), _tests(new, at), new.layout.tests[at]
    end, both = _shared(old, old.model.end), set(old.roll.ids) & set(new.roll.ids)
    if not table.times and before and _shared(new, new.model.end) != end:
        return [f"the results of [tests.{table.name}] have no times, so they have moved to the new end of observation"]
    differing = {test[:2] for test in before ^ after if test[1] <= end and test[0] in both}

    def results(tests: set[tuple[str, float, bool, int]]) -> dict[tuple[str, float], str]:
        found: dict[tuple[str, float], list[str]] = {key: [] for key in differing}
        for name, time, result, _ in sorted(test for test in tests if test[:2] in differing):
            found[name, time].append("positive" if result else "negative")
        return {key: " and ".join(words) or "blank" for key, words in found.items()}

    was, now = results(before), results(after)
    return [
        f"id {name!r}: {table.name}{f' at {_show(new, time - new.resolution / 2)}' if table.times else ''} was "
        f"{was[name, time]}, and is now {now[name, time]}"
        for name, time in sorted(differing)
    ]
