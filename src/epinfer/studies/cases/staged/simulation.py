"""`simulate` for a model with stages: an outbreak in each group, and what would be seen of it."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from epinfer.arrays import Bools, Floats, Ints
from epinfer.errors import counted
from epinfer.model.effects import Drawn
from epinfer.observations.entries import LISTED, SOME
from epinfer.observations.observations import Observations
from epinfer.observations.simulation import draw_results
from epinfer.observations.writing import Vagueness, Written
from epinfer.simulation.course import Course
from epinfer.simulation.futures import Futures, Outcome
from epinfer.simulation.opening import shifted, until_first_detection
from epinfer.simulation.process import Process
from epinfer.simulation.profiles import longest_means
from epinfer.simulation.starts import beginning, index_cases, initial_stages
from epinfer.simulation.state import OUTSIDE
from epinfer.spec.expression import ONE, ZERO
from epinfer.studies.cases.simulated_effects import drawn_effects
from epinfer.studies.cases.staged.chosen_values import check_values
from epinfer.studies.cases.staged.group_times import GroupTimes
from epinfer.studies.cases.staged.model import StagedModel
from epinfer.studies.cases.staged.ties import loose_groups

MOST_ATTEMPTS = 300  # at an outbreak in a group that something ties to a time


class Observed(NamedTuple):
    """A simulated outbreak, and what was seen of it."""

    course: Course
    infected: Ints  # those whose first infection came from another
    sources: Ints
    entries: list[Written]  # for each [seen]
    results: list[Bools]  # for each [tests]
    vagueness: list[Vagueness]
    notes: list[str]


def observed_outbreak(
    staged: StagedModel, process: Process, values: Mapping[str, float], rng: np.random.Generator
) -> Observed:
    check_values(staged, values)
    layout, model = staged.layout, staged.model
    vagueness = [
        Vagueness.of(seen, table, layout.window, rng)
        for seen, table in zip(staged.observations.entries, layout.entries, strict=True)
    ]
    effects = drawn_effects(staged.file, model, values, rng)
    if model.has_index:
        return _from_index_cases(staged, process, values, effects, vagueness, rng)
    futures = Futures(process, np.full(len(process.group_sizes), model.start), model.end, chosen=values)
    outcome = futures.simulate(replace(initial_stages(process, values, rng), effects=effects), rng)[0]
    return _observe(staged, process, [outcome], values, vagueness, rng)


def _observe(
    staged: StagedModel,
    process: Process,
    outcomes: list[Outcome],
    values: Mapping[str, float],
    vagueness: list[Vagueness],
    rng: np.random.Generator,
) -> Observed:
    """The last of the `outcomes` has the whole course, and each has the sources of the infections that it added."""
    model, course = staged.model, outcomes[-1].course(dict(values))
    entries = []
    for seen, way in zip(staged.observations.entries, vagueness, strict=True):
        recorded = (course.stage == seen.stage) & (course.reported <= model.end) & (course.reported < np.inf)
        who = course.who[recorded]
        entries.append(
            way.write(who, process.rows(who), course.time[recorded], staged.layout.window, model.discrete, rng)
        )
    results = [draw_results(tests, model, course.histories, values, rng) for tests in staged.observations.tests]
    who = np.concatenate([outcome.who for outcome in outcomes])
    sources = np.concatenate([np.append(outcome.who, OUTSIDE)[outcome.source] for outcome in outcomes])
    who, firsts = np.unique(who, return_index=True)
    inside = sources[firsts] != OUTSIDE
    return Observed(course, who[inside], sources[firsts][inside], entries, results, vagueness, [])


def _from_index_cases(
    staged: StagedModel,
    process: Process,
    values: Mapping[str, float],
    effects: Mapping[str, Drawn],
    vagueness: list[Vagueness],
    rng: np.random.Generator,
) -> Observed:
    """A fit refuses a group that no observation ties to a time, so such a group is simulated again.

    Where entries are recorded with times, a group's first falls where the data have its first. Otherwise the time of
    its index case is uniform over all from which a test could be positive.
    """
    model, groups = staged.model, len(process.group_sizes)
    times, length = GroupTimes.of(staged, process), _whole_length(process, values)
    reach = 5 * length
    anchors = times.first_record(0.0 if model.end > 0 else model.end - reach)
    timed = any(table.columns.keys() - {"entered"} for table in staged.layout.entries)
    conclusive = any(tests.positive[-1] in (ZERO, ONE) for tests in staged.observations.tests)
    hopeless = ((times.first_test == np.inf) | (not conclusive)) & (not timed)
    earliest = np.where(hopeless, anchors, anchors - (length if timed else reach))  # for the index case
    latest = anchors if timed else np.maximum(anchors, times.last_test)
    aligned = timed and process.changes_from > anchors.max() + staged.resolution
    endless = model.progression.reinfects or model.progression.relapsing.any()
    opening = until_first_detection(process, values, 20 * reach if endless else np.inf)
    pending, parts, again = np.bincount(process.population.group, process.observed) > 0, [], 0
    for attempt in range(MOST_ATTEMPTS):
        some = np.flatnonzero(pending)
        outcomes = []
        if aligned and attempt < MOST_ATTEMPTS - 1:
            course = beginning(values, index_cases(process, some, rng), 0, 0.0, entered=True)
            outcomes = opening.simulate(replace(course, effects=effects), rng)
            course, since = shifted(process, outcomes[0], values, anchors + staged.resolution * rng.random(groups))
            since = np.minimum(np.where(since < np.inf, since, anchors), model.end)
        else:
            since = np.minimum(anchors, model.end)
            who, since[some] = _index_cases_between(process, some, earliest[some], latest[some], rng)
            course = replace(beginning(values, who, 0, since[some], entered=True), effects=effects)
        outcomes += Futures(process, since, model.end, chosen=values).simulate(course, rng)
        observed = _observe(staged, process, outcomes, values, vagueness, rng)
        tied = _tied(staged, process, observed)
        done = pending & (tied | hopeless | (attempt == MOST_ATTEMPTS - 1))
        parts.append((observed, done, int(np.count_nonzero(done & ~tied))))
        pending = pending & ~done
        again = again or int(pending.sum())
        if not pending.any():
            break
    notes = [f"In {counted(again, 'group')}, outbreaks that nothing tied to a time were simulated again."] * bool(again)
    if untied := sum(count for _, _, count in parts):
        notes.append(f"Nothing ties {counted(untied, 'group')} to a time, so a fit would need `observed_from`.")
    return _joined(staged, process, [part[:2] for part in parts])._replace(notes=notes)


def _index_cases_between(
    process: Process, groups: Ints, earliest: Floats, latest: Floats, rng: np.random.Generator
) -> tuple[Ints, Floats]:
    """For each group, a member and a time, uniformly among those that lie in the member's stay. Where none is found,
    the time is the nearest in a member's stay."""
    who, times, open_ = np.zeros(len(groups), np.int64), np.zeros(len(groups)), np.ones(len(groups), np.bool_)
    for _ in range(MOST_ATTEMPTS):
        who[open_], times[open_] = index_cases(process, groups[open_], rng), rng.uniform(earliest[open_], latest[open_])
        times = np.floor(times) if process.discrete else times
        low, high = (ends[process.kinds(who)] for ends in process.stays)
        if not (open_ := (times <= low) | (times > high)).any():
            return who, times
    first = low + 1 if process.discrete else np.nextafter(low, np.inf)
    return who, np.clip(times, first, high)


def _whole_length(process: Process, values: Mapping[str, float]) -> float:
    """The sum of the mean periods, for the variant in which each is longest."""
    means = longest_means(process, values)
    return float(means[means < np.inf].sum()) or 1.0


def _tied(staged: StagedModel, process: Process, observed: Observed) -> Bools:
    """By group, as a fit of the simulated tables will judge it."""
    entries = []
    for at, (seen, table) in enumerate(zip(staged.observations.entries, staged.layout.entries, strict=True)):
        written, knowledge = observed.entries[at], observed.vagueness[at].knowledge.copy()
        rows = process.rows(written.who)
        earliest = np.fmax(written.earliest, -np.inf) if table.columns.keys() & {"time", "earliest"} else -np.inf
        latest = np.fmin(written.latest, np.inf) if table.columns.keys() & {"time", "latest"} else np.inf
        earliest, latest, _ = np.broadcast_arrays(earliest, latest, rows)
        knowledge[(knowledge == SOME) & ~np.isin(np.arange(len(knowledge)), rows)] = LISTED
        listed = knowledge[rows] == LISTED
        entries.append(
            replace(seen, knowledge=knowledge, row=rows[listed], earliest=earliest[listed], latest=latest[listed])
        )
    tests = [replace(one, result=drawn) for one, drawn in zip(staged.observations.tests, observed.results, strict=True)]
    return ~loose_groups(replace(staged, observations=Observations(tuple(entries), tuple(tests))))


def _joined(staged: StagedModel, process: Process, parts: list[tuple[Observed, Bools]]) -> Observed:
    """Each part is taken in the groups that are marked for it."""
    courses, infected, sources = [], [], []
    entries: list[list[Written]] = [[] for _ in staged.observations.entries]
    results = [np.zeros(len(tests.row), np.bool_) for tests in staged.observations.tests]
    for observed, taken in parts:
        courses.append(observed.course.select(taken[process.groups(observed.course.who)]))
        kept = taken[process.groups(observed.infected)]
        infected.append(observed.infected[kept])
        sources.append(observed.sources[kept])
        for pieces, written in zip(entries, observed.entries, strict=True):
            pieces.append(Written(*(part[taken[process.groups(written.who)]] for part in written)))  # type: ignore[arg-type]
        for tests, whole, drawn in zip(staged.observations.tests, results, observed.results, strict=True):
            whole |= drawn & taken[process.groups(tests.row)]
    joined = [Written(*map(np.concatenate, zip(*pieces, strict=True))) for pieces in entries]
    links = np.concatenate(infected), np.concatenate(sources)
    course = replace(Course.joined(courses), effects=_joined_effects(process, parts))
    return Observed(course, *links, joined, results, parts[0][0].vagueness, [])


def _joined_effects(process: Process, parts: list[tuple[Observed, Bools]]) -> dict[str, Drawn]:
    """The parts differ only in their personal effects."""
    effects = dict(parts[0][0].course.effects)
    for name in (effect.name for effect in process.model.effects if effect.personal):
        level, value = map(np.concatenate, zip(*(part.course.effects[name] for part, _ in parts), strict=True))
        kept = np.concatenate([taken[process.groups(part.course.effects[name].level)] for part, taken in parts])
        order = np.argsort(level[kept])
        effects[name] = Drawn(level[kept][order], value[kept][order])
    return effects
