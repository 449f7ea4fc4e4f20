"""A model with stages and its data, in words."""

import numpy as np

from epinfer.arrays import Floats
from epinfer.errors import counted, listing
from epinfer.model.description import Rows, calendar_rows, effect_rows, later_rows, stage_in_words
from epinfer.model.spans import Ends, Spans
from epinfer.observations.entries import SOME, UNKNOWN, Entries
from epinfer.observations.entries_table import EntriesTable, Records
from epinfer.observations.tests_table import Results, TestsTable
from epinfer.studies.cases.description import MEANINGS
from epinfer.studies.cases.staged.checks import ever_present
from epinfer.studies.cases.staged.keys import StagedKeys
from epinfer.studies.cases.staged.model import StagedModel


def headline(staged: StagedModel) -> str:
    roll, model = staged.roll, staged.model
    stages = counted(len(staged.file.stages), "stage")
    detected = int(staged.observations.detected(len(roll.sizes)).sum())
    groups = f" in {counted(len(roll.group_names), 'group')}" if "group" in roll.roles else ""
    state = "the outbreak is over" if staged.until is None else f"observed until {roll.clock.show(staged.until)}"
    time = "discrete" if model.discrete else "continuous"
    return f"{stages} in {time} time: {detected:,} detected among {counted(roll.size, 'individual')}{groups}; {state}."


def describe(staged: StagedModel, keys: StagedKeys) -> dict[str, Rows]:
    layout, names = staged.layout, staged.model.progression.names
    entries = zip(layout.entries, staged.observations.entries, layout.records, strict=True)
    seen = [row for parts in entries for row in _entries(staged, keys, *parts)]
    tests = zip(layout.tests, layout.results, layout.later_results, strict=True)
    seen += [row for parts in tests for row in _tests(staged, keys, *parts)]
    formulas = [(key, f"{text}  ({MEANINGS[key]})") for key, text in staged.file.model.items() if key in MEANINGS]
    effects = effect_rows(staged.file, staged.model.effects, staged.model.transmission.walks, staged.roll.clock)
    return {
        "Data": _data(staged) + [("note", note) for note in replay_notes(staged)],
        "Stages": [(names[at], _stage(keys, names[at])) for at in staged.counted_stages],
        "Seen": seen,
        "Model": [*formulas, *effects, ("start", _start(staged, keys))],
    }


def _data(staged: StagedModel) -> Rows:
    roll, population = staged.roll, staged.model.population
    left_out = len(roll.left_out) - len(staged.layout.waiting)
    dropped = f", after `where` left out {left_out:,}" if left_out else ""
    rows = [("file", f"{roll.table.name}: {counted(len(roll.ids), 'row')}{dropped}")]
    if unlisted := roll.size - len(roll.ids):
        rows.append(("population", f"{counted(unlisted, 'more individual')}, with no recorded entry and no test"))
    rows += [(role, f"column {column!r}") for role, column in roll.roles.items() if role != "group"]
    if "group" in roll.roles:
        sizes = np.bincount(population.group, population.counts).astype(np.int64)
        span = f"{sizes.min():,} to {sizes.max():,}" if np.ptp(sizes) else f"{sizes[0]:,}"
        rows.append(("group", f"column {roll.roles['group']!r}: {counted(len(sizes), 'group')} of {span}"))
    covariates = {column: kind for column, kind in staged.read_as.items() if column not in roll.roles.values()}
    rows += [("covariate", f"column {column!r}, as {kind}") for column, kind in covariates.items()]
    if edges := len(population.contacts.ends):
        rows.append(("contacts", f"{edges:,} ordered pairs"))
    rows += _stays(staged) + _timetables(staged) + calendar_rows(staged.changes.calendar, roll.clock, staged.until)
    order = f", read {roll.clock.order}" if roll.clock.order else ""
    rows.append(("times", f"dates{order}; rates and periods are in days" if roll.clock.origin else "numbers"))
    if staged.resolution:
        step = staged.resolution
        rows.append(("resolution", f"a time t stands for any from t up to t + {step:g}; a test is at t + {step / 2:g}"))
    elif not staged.model.discrete:
        times = np.concatenate([[], *staged.layout.times.values()])
        whole = "resolution" not in staged.file.data and len(times) > 0 and not (times % 1 > 0).any()
        rows.append(("resolution", "times are exact" + "; if they stand for whole days, set resolution = 1" * whole))
    return rows


def _stays(staged: StagedModel) -> Rows:
    changes, model, rows = staged.changes, staged.model, []
    if (ends := changes.tables.stays).keys:
        places = ", ".join(f"{role} in {key}" for role, key in (("arrived", ends.first), ("left", ends.last)) if key)
        rows += [("stays", places), ("", _stretches(staged, ends, changes.stays, "stay"))]
        if absent := int(model.population.counts[~ever_present(staged)].sum()):
            rows.append(("", f"{absent:,} never present during observation, though `N` counts them"))
    if changes.tables.removal:
        times = changes.removals.last[changes.removals.last < np.inf]
        known = times[times <= changes.until]
        hidden = later_rows(len(times) - len(known), hidden=True)
        rows.append(
            ("removal", f"{changes.tables.removal}: {counted(len(known), 'time')}{_span(staged, known)}{hidden}")
        )
    return rows


def _timetables(staged: StagedModel) -> Rows:
    changes, rows = staged.changes, []
    if changes.spells and changes.tables.spells:
        spells = changes.spells
        whose = f"{listing(spells.columns)} of {counted(len(np.unique(spells.owner)), 'individual')}"
        rows.append(("spells", f"{spells.table.name}: they change {whose}"))
        rows.append(("", _stretches(staged, changes.tables.spells.ends, spells.spans, "spell")))
    if changes.contacts and (ends := changes.tables.contacts):
        way = "from source to target only" if staged.file.data.get("directed") else "both ways"
        rows.append(("contacts", f"{ends.table.name}: dated, and {way}; weights add up where they overlap"))
        filled = (ends.table.cells != "").any(axis=1)
        rows.append(("", _stretches(staged, ends, changes.contacts.select(filled), "contact")))
    return rows


def _stretches(staged: StagedModel, ends: Ends, spans: Spans, noun: str) -> str:
    changes = staged.changes
    begun = spans.select(spans.first <= changes.until).opened(changes.known_until)
    text = counted(len(begun.first), noun) + _span(staged, begun.first, begun.last)
    if still_open := np.count_nonzero(begun.last == np.inf):
        text += f", {still_open:,} with no end"
    text += later_rows(len(spans.first) - len(begun.first), changes.known_until < np.inf)
    if not spans.step:
        return text
    if ends.first is ends.last:
        return f"{text}; each lasts {'its day' if spans.step == 1 else f'for {spans.step:g}'}"
    return f"{text}; {'both days are included' if spans.step == 1 else f'each lasts {spans.step:g} past its end'}"


def _stage(keys: StagedKeys, name: str) -> str:
    return stage_in_words(keys.stages.get(name), "until removal" if name in keys.awaiting_removal else "for ever")


def _start(staged: StagedModel, keys: StagedKeys) -> str:
    each = " in each group" if "group" in staged.roll.roles else ""
    if staged.model.has_index:
        return f"one index case{each}, who enters `{staged.model.progression.names[0]}` at an unknown time"
    parts = [f"a share {own.initial_share} in `{name}`" for name, own in keys.stages.items() if own.initial_share]
    parts += [f"{own.initial_count:,}{each} in `{name}`" for name, own in keys.stages.items() if own.initial_count]
    state = f"{', '.join(parts)}, and the rest susceptible" if parts else "everyone susceptible"
    later = " or on arrival" * bool(staged.changes.tables.stays.first)
    return f"{staged.roll.clock.show(staged.model.start)}{later}, with {state}"


def _span(staged: StagedModel, *parts: Floats) -> str:
    times, show = np.concatenate(parts), staged.roll.clock.show
    times = times[np.isfinite(times)]
    return f" from {show(times.min())} to {show(times.max())}" if len(times) else ""


def _entries(staged: StagedModel, keys: StagedKeys, table: EntriesTable, seen: Entries, records: Records) -> Rows:
    own, sizes = keys.seen[table.stage], staged.roll.sizes
    places = ", ".join(f"{role} in {key}" for role, key in table.times.items())
    places += f"{', ' * bool(places)}entered in column {own.entered!r}" if own.entered else ""
    span = _span(staged, seen.earliest, np.maximum(seen.latest - staged.resolution, seen.earliest))
    counts = [f"{len(seen.row):,} recorded{span}"]
    for state, words in ((SOME, "at an unknown time"), (UNKNOWN, "not known")):
        if count := int(sizes[seen.knowledge == state].sum()):
            counts.append(f"{count:,} {words}")
    if len(records.hidden):
        counts.append(f"{counted(len(records.hidden), 'later one')} hidden")
    law = "every entry is recorded" if own.share == "1" else f"an entry is recorded with probability {own.share}"
    law += f", and reported after {own.delay}" if own.delay else ""
    law += "; a blank time says nothing" if table.blank_is_unknown else ""
    return [(f"entries into {table.stage}", f"{table.source.table.name}: {places}"), ("", "; ".join(counts)), ("", law)]


def _tests(staged: StagedModel, keys: StagedKeys, table: TestsTable, results: Results, later: Results) -> Rows:
    own = keys.tests[table.name]
    if table.times:
        places = ", ".join(f"{name!r} at {key}" for name, key in zip(table.results, table.times, strict=True))
    else:
        end = "after the outbreak" if staged.layout.window.recorded_until == np.inf else "at the end of observation"
        places = f"{', '.join(map(repr, table.results))}, {end}"
    span = _span(staged, results.time - staged.resolution / 2) if table.times else ""
    counts = f"{counted(len(results.row), 'test')} of {counted(len(set(results.row)), 'individual')}{span}"
    counts += f"; {int(results.result.sum()):,} positive"
    counts += f"; {counted(len(later.row), 'later one')} hidden" if len(later.row) else ""
    chances = [
        f"{chance} in {', '.join(stage for stage in own.positive if own.positive[stage] == chance)}"
        for chance in dict.fromkeys(own.positive.values())
    ]
    law = f"positive with probability {'; '.join([*chances, f'{own.otherwise} otherwise'])}"
    return [(f"test {table.name}", f"{table.source.table.name}: {places}"), ("", counts), ("", law)]


def replay_notes(staged: StagedModel) -> list[str]:
    """What the end of observation lets through, or cuts off, that the user may not expect."""
    layout, roll, window, notes = staged.layout, staged.roll, staged.layout.window, []
    if staged.until is None:
        return []
    end = roll.clock.show(staged.until)
    if_not = " If the tables were made up then, give that time as observed_until in the model file." * window.is_replay
    if window.hides_later_rows and staged.changes.tables.time_keys:
        notes.append(
            f"Any stay, spell, dated contact or row of the calendar that begins after {end} is hidden, and any later "
            "end is open. For forecasts that use them, set observed_until in the model file in place of --until."
        )
    if len(layout.waiting):
        notes.append(f"Left out {counted(len(layout.waiting), 'individual')} in groups first seen after {end}.")
    for table, seen, records in zip(layout.entries, staged.observations.entries, layout.records, strict=True):
        if len(records.doubtful):
            notes.append(
                f"In {counted(len(records.doubtful), 'row')}, from {table.source.table.place(records.doubtful[0])}, "
                f"the entry into `{table.stage}` may be before or after {end}, so it counts as not known.{if_not}"
            )
        if seen.delay is not None and (window.is_replay or len(records.hidden)):
            notes.append(
                f"This takes every entry into `{table.stage}` up to {end} as reported by then. If the table has later "
                "reports, that overstates the latest cases. Use the table as it was on that day."
            )
    for tests, later in zip(layout.tests, layout.later_results, strict=True):
        if len(later.row) and not tests.times:
            hidden = counted(len(later.row), "result")
            notes.append(f"Hid {hidden} of [tests.{tests.name}]. With no times, they count as after {end}.{if_not}")
    times = np.concatenate([[], *layout.times.values()])
    same_day = int(np.count_nonzero((times > staged.until) & (times < staged.until + 1)))
    if roll.clock.origin and staged.until % 1 == 0 and same_day:
        notes.append(
            f"Observation ends at the start of {end}, which hides {counted(same_day, 'time')} later that day. "
            f'To include the day, end at "{end} 23:59".'
        )
    return notes
