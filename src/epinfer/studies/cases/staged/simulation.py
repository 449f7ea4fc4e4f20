"""`simulate` for a model with stages: an outbreak in each group, and what would be seen of it."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from epinfer.arrays import Bools, Floats, Ints
from epinfer.errors import InputError, counted
from epinfer.observations.simulation import draw_results, stages_at
from epinfer.observations.writing import Vagueness, Written
from epinfer.simulation.course import Course
from epinfer.simulation.futures import Futures, Outcome
from epinfer.simulation.process import Process
from epinfer.simulation.starts import beginning, index_cases, initial_stages, shifted, until_first_detection
from epinfer.simulation.state import OUTSIDE
from epinfer.spec.batches import Laws
from epinfer.spec.distributions import Distribution, period_fault
from epinfer.spec.expression import ZERO, Expr, combine, evaluate
from epinfer.spec.families import Family, Law
from epinfer.studies.cases.staged.model import StagedModel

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
    _check_values(staged, process, values)
    layout, model = staged.layout, staged.model
    vagueness = [
        Vagueness.of(seen, table, layout.window, rng)
        for seen, table in zip(staged.observations.entries, layout.entries, strict=True)
    ]
    if model.has_index:
        return _from_index_cases(staged, process, values, vagueness, rng)
    futures = Futures(process, np.full(len(process.group_sizes), model.start), model.end, chosen=values)
    outcome = futures.simulate(initial_stages(process, values, rng), rng)[0]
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
    vagueness: list[Vagueness],
    rng: np.random.Generator,
) -> Observed:
    """A fit refuses a group that no observation ties to a time, so such a group is simulated again.

    Where entries are recorded with times, a group's first falls where the data have its first. Otherwise the time of
    its index case is uniform over all from which a test could be positive.
    """
    model, groups = staged.model, len(process.group_sizes)
    first_entries, first_tests, last_tests = _first_and_last_times(staged, process)
    timed = any(table.columns.keys() - {"entered"} for table in staged.layout.entries)
    reach = 5 * _whole_length(process, values)
    anchors = np.select(
        [first_entries < np.inf, first_tests < np.inf], [first_entries, first_tests], min(0.0, model.end - reach)
    )
    aligned = timed and model.transmission.edges[1] > anchors.max() + staged.resolution
    endless = model.progression.reinfects or model.progression.relapsing.any()
    opening = until_first_detection(process, values, 20 * reach if endless else np.inf)
    pending, hopeless = np.ones(groups, np.bool_), (first_tests == np.inf) & (not timed)
    parts, again = [], 0
    for attempt in range(MOST_ATTEMPTS):
        some = np.flatnonzero(pending)
        who, outcomes = index_cases(process, some, rng), []
        if aligned and attempt < MOST_ATTEMPTS - 1:
            outcomes = opening.simulate(beginning(values, who, 0, 0.0, entered=True), rng)
            course, since = shifted(process, outcomes[0], values, anchors + staged.resolution * rng.random(groups))
            since = np.minimum(np.where(since < np.inf, since, anchors), model.end)
        else:
            spread = np.where(last_tests > -np.inf, last_tests - anchors, 0.0) * (not timed)
            since = anchors + spread - (spread + reach * ~hopeless) * rng.random(groups)
            since = np.floor(since) if model.discrete else since
            course = beginning(values, who, 0, since[some], entered=True)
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


def _first_and_last_times(staged: StagedModel, process: Process) -> tuple[Floats, Floats, Floats]:
    """By group: the data's first entry, and its first and last tests that have a time."""
    entries, first, last = np.full((3, len(process.group_sizes)), np.inf)
    for seen in staged.observations.entries:
        times = np.where(seen.earliest > -np.inf, seen.earliest, seen.latest - staged.resolution)
        np.minimum.at(entries, process.groups(seen.row), times)
    for tests, table in zip(staged.observations.tests, staged.layout.tests, strict=True):
        if table.times:
            np.minimum.at(first, process.groups(tests.row), tests.time - staged.resolution / 2)
            np.minimum.at(last, process.groups(tests.row), -tests.time)
    return entries, first, -last


def _whole_length(process: Process, values: Mapping[str, float]) -> float:
    """The sum of the mean periods, for the variant in which each is longest."""
    periods = [stage.period for stage in process.model.progression.stages if stage.period]
    return sum(float(_laws(period, values, process.variants[0]).mean.max()) for period in periods) or 1.0


def _laws(law: Distribution, values: Mapping[str, float], features: Floats) -> Laws:
    arguments = np.broadcast_arrays(*(evaluate(part, values, {"target": features}) for part in law.arguments))
    return Laws(law.family, *(part.reshape(-1, 1) for part in arguments))


def _tied(staged: StagedModel, process: Process, observed: Observed) -> Bools:
    """By group: whether it has an entry with both bounds, or a test with a time that truly found an infection."""
    progression, who = staged.model.progression, []
    for written, table in zip(observed.entries, staged.layout.entries, strict=True):
        if table.columns.keys() - {"entered"}:
            who.append(written.who[~np.isnan(written.earliest + written.latest)])
    for tests, own, positive in zip(staged.observations.tests, staged.layout.tests, observed.results, strict=True):
        stages = stages_at(observed.course.histories, progression.susceptible, tests.row, tests.time)
        lasting = [at for at, stage in enumerate(progression.stages) if stage.period is None]
        telling = np.array([all(chance != tests.positive[at] for at in lasting) for chance in tests.positive])
        if not telling.any():  # as for serology, which ties only between a negative and a positive
            telling = np.array([chance != tests.positive[-1] for chance in tests.positive])
        who.append(tests.row[positive & telling[stages] & bool(own.times)])
    groups = process.groups(np.concatenate([np.empty(0, np.int64), *who]))
    return np.isin(np.arange(len(process.group_sizes)), groups)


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
    return Observed(Course.joined(courses), *links, joined, results, parts[0][0].vagueness, [])


def _check_values(staged: StagedModel, process: Process, values: Mapping[str, float]) -> None:
    """That the laws are laws, and the probabilities probabilities, for everyone. The simulator checks the rates."""
    model, features = staged.model, staged.model.population.features
    stages, names = model.progression.stages, model.progression.names

    def refuse(section: str, key: str, fault: str) -> None:
        raise InputError(f"{staged.file.place(section, key)}: {fault}. Change the values that were set.")

    def check_chance(section: str, key: str, formula: Expr, what: str = "a probability") -> None:
        chances = np.atleast_1d(evaluate(formula, values, {"target": features}))
        for chance in chances[~((chances >= -1e-12) & (chances <= 1 + 1e-9))][:1]:
            refuse(section, key, f"{what} is {chance:g}, and must be from 0 to 1")

    def check_law(section: str, key: str, law: Distribution | None) -> None:
        if law is None:
            return
        laws = _laws(law, values, process.variants[0])
        for arguments in np.unique(np.hstack([laws.a, laws.b, laws.shift]), axis=0).tolist():
            own = Law(law.family, *arguments)
            if fault := period_fault(own):
                refuse(section, key, fault)
            if model.discrete and (own.support[0] % 1 or not (own.whole or own.family == Family.FIXED)):
                refuse(section, key, "in discrete time it must be in whole days")

    for stage in stages:
        section = f"stages.{stage.name}"
        check_law(section, "period", stage.period)
        check_law(section, "profile", stage.profile)
        check_chance(section, "initial_share", stage.initial_share)
        for _, chance in stage.next:
            check_chance(section, "next", chance)
        total = evaluate(combine("+", [chance for _, chance in stage.next] or [ZERO]), values, {"target": features})
        if stage.next and (np.abs(total - 1) > 1e-6).any():
            refuse(section, "next", "the probabilities do not sum to 1")
    shared = [stage for stage in stages if stage.initial_share != ZERO]
    if shared:
        total_share = combine("+", [stage.initial_share for stage in shared])
        check_chance(f"stages.{shared[-1].name}", "initial_share", total_share, "the sum of the shares")
    for seen in staged.observations.entries:
        check_chance(f"seen.{names[seen.stage]}", "share", seen.share)
        check_law(f"seen.{names[seen.stage]}", "delay", seen.delay)
    for tests in staged.observations.tests:
        check_chance(f"tests.{tests.name}", "otherwise", tests.positive[-1])
        for chance in tests.positive:
            check_chance(f"tests.{tests.name}", "positive", chance)
