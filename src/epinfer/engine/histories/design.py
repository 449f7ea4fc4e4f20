"""From a model and its observations to their compiled form. The graph of stages is data, so none needs compiling."""

from dataclasses import dataclass

import numpy as np

from epinfer._jit import laws
from epinfer._jit.formulas import compile_formulas, pad
from epinfer.arrays import Bools, Floats, Ints
from epinfer.engine.design import Structure, arguments_of, design_of, structure_of
from epinfer.engine.histories.branches import permitted_branches
from epinfer.engine.histories.classes import classify
from epinfer.engine.histories.state import Graph, Seen, Stays
from epinfer.engine.roster import Roster
from epinfer.engine.state import Design
from epinfer.model.channels import Rates
from epinfer.model.outbreak import Model
from epinfer.model.progression import Stage
from epinfer.model.terms import separate
from epinfer.observations.entries import SOME
from epinfer.observations.observations import Observations
from epinfer.spec.distributions import INSTANT, Distribution
from epinfer.spec.expression import ONE, ZERO, Expr, call, combine
from epinfer.spec.families import Family

UNLIMITED = 2**40  # slots
MOST_TESTS = 100  # of one individual, for the product of their probabilities not to underflow
MOST_DAYS = 10_000  # to filter over


@dataclass(frozen=True)
class Compiled:
    design: Design
    structure: Structure
    graph: Graph
    stays: Stays
    seen: Seen
    code: int  # these three are those of `Formulas`
    features: Floats
    of_entries: Bools
    families: Floats  # `Point.laws`, with no arguments yet
    depends_on_pair: bool  # whether any kernel does
    is_markov_chain: bool  # whether `filtering.py` applies


class _Cells:
    """Numbers the distinct probabilities."""

    def __init__(self) -> None:
        self.formulas: list[Expr] = []

    def __call__(self, formula: Expr) -> int:
        if formula not in self.formulas:
            self.formulas.append(formula)
        return self.formulas.index(formula)


def compile_stages(model: Model, observations: Observations) -> Compiled:
    stages, population, cells = model.progression.stages, model.population, _Cells()
    periods = [stage.period or INSTANT for stage in stages]
    profiles = [stages[at].profile for at in model.progression.infectious]
    delays = [entries.delay for entries in observations.entries]
    distributions = [*periods, *filter(None, profiles), *filter(None, delays)]
    graph = _graph(model, observations, cells)
    seen = _seen(model, observations, cells, _places(delays, len(distributions) - sum(map(bool, delays))))
    formulas = [*cells.formulas, *arguments_of(distributions)]
    stays = stays_of(model)
    formulas, features, class_of, classes = classify(model, formulas, _typical_times(stays, seen))
    graph = graph._replace(is_silent=graph.is_silent & (not classes.change))
    families = np.full((features.shape[1], len(distributions), laws.LAW_SIZE), np.nan)
    families[:, :, laws.FAMILY] = [distribution.family for distribution in distributions]
    rates, roster = Rates.of(model), Roster.of_nobody(len(population.counts), model.end)
    design = design_of(model, rates, roster, UNLIMITED)
    design = design._replace(
        profiles=_places(profiles, len(periods)),
        class_of=class_of,
        classes=classes,
        shares_slots=design.shares_slots or graph.repeats,
        repeats=graph.repeats,
    )
    is_timed = classes.change or len(population.segments.owner) or len(population.dated.low)
    unseen = [period for period, silent in zip(periods, graph.is_silent, strict=True) if not silent]
    others = [*cells.formulas, *arguments_of(filter(None, delays))]
    return Compiled(
        design=design,
        structure=structure_of(model, rates, design.effects, periods, unseen, others),
        graph=graph,
        stays=stays,
        seen=seen,
        code=compile_formulas(formulas, list(model.parameters.free)),
        features=pad(features),
        of_entries=np.isin(np.arange(len(cells.formulas)), seen.share_cell),
        families=families,
        is_markov_chain=not is_timed and _is_markov_chain(model, observations),
        depends_on_pair=any(separate(kernel)[0] != ONE for kernel in rates.pair.kernels),
    )


def _is_markov_chain(model: Model, observations: Observations) -> bool:
    progression = model.progression
    periods = [stage.period for stage in progression.stages if stage.period]
    return (
        model.discrete
        and model.end - model.start <= MOST_DAYS
        and not observations.entries
        and not progression.relapsing.any()
        and not any(stage.profile or stage.initial_count for stage in progression.stages)
        and all(law.family == Family.NEGATIVE_BINOMIAL and law.b == law.shift == ONE for law in periods)
    )


def _places(distributions: list[Distribution | None], first: int) -> Ints:
    """Where each is among the laws, if those that are given lie from `first` on; or else -1."""
    given = np.array([distribution is not None for distribution in distributions], np.bool_)
    return np.where(given, first + np.cumsum(given) - 1, -1)


def stays_of(model: Model) -> Stays:
    """In discrete time, one who is exposed on its last day is infected on the next, when it has gone."""
    low, high = model.population.stays
    since, seen_until = np.maximum(low, model.start), np.minimum(high - model.discrete, model.end)
    return Stays(np.where(since <= seen_until, since, np.inf), np.minimum(high, model.end), seen_until)


def _typical_times(stays: Stays, seen: Seen) -> Floats:
    """For each kind, its first record or positive test, or else its start."""
    kinds, times = len(stays.since), np.full(len(stays.since), np.inf)
    recorded = np.repeat(np.arange(len(seen.record_starts) - 1), np.diff(seen.record_starts)) // max(len(seen.stage), 1)
    np.minimum.at(times, recorded, np.where(np.isfinite(seen.earliest), seen.earliest, seen.latest))
    np.minimum.at(times, np.repeat(np.arange(kinds), np.diff(seen.clue_starts)), seen.clues)
    return np.where(times < np.inf, times, stays.since)


def _is_silent(model: Model, observations: Observations, stage: Stage) -> bool:
    """Whether nothing but tests can tell when the stage ends, and nothing happens after that."""
    if stage.infects or not stage.period or stage.period.family == Family.FIXED or len(stage.next) != 1:
        return False
    progression, following = model.progression, stage.next[0][0]
    tests = sum(np.bincount(one.row).max(initial=0) for one in observations.tests)
    return (
        following != progression.susceptible
        and not (progression.stages[following].period or progression.stages[following].infects)
        and all(entries.stage != following for entries in observations.entries)
        and tests <= MOST_TESTS
    )


def _graph(model: Model, observations: Observations, cells: _Cells) -> Graph:
    progression, stages = model.progression, model.progression.stages
    branch_cell, infectious = np.full((len(stages), len(stages)), -1), np.full(len(stages), -1)
    for at, stage in enumerate(stages):
        for following, chance in stage.next:
            branch_cell[at, following] = cells(chance)
    infectious[progression.infectious] = np.arange(len(progression.infectious))
    shares = [stage.initial_share for stage in stages if stage.initial_share != ZERO]
    starts = [ONE if stage.initial_count else stage.initial_share for stage in stages[:-1]]
    starts.append(call("-", ONE, combine("+", shares)) if shares else ONE)
    levels = [(stage.infectiousness, at if stage.profile else -1) for at, stage in enumerate(stages)]
    varying = [stage.period for stage in stages if stage.period and stage.period.parameters]
    return Graph(
        susceptible=progression.susceptible,
        start=float(model.start),
        end=float(model.end),
        reinfects=progression.reinfects,
        repeats=progression.reinfects or bool(progression.relapsing.any()),
        has_period=np.array([stage.period is not None for stage in stages]),
        varies=np.array([stage.period in varying for stage in stages]),
        relapsing=progression.relapsing,
        active=progression.active,
        infectious=infectious,
        is_silent=np.array([_is_silent(model, observations, stage) for stage in stages]),
        level=np.array([levels.index(level) for level in levels]),
        branch_cell=branch_cell,
        only_next=np.array([stage.next[0][0] if len(stage.next) == 1 else -1 for stage in stages]),
        start_cell=np.array([cells(share) for share in starts]),
        initial_count=np.array([stage.initial_count for stage in stages]),
        initial=np.flatnonzero([stage.initial_share != ZERO for stage in stages]),
        has_moving_fixed=any(period.family == Family.FIXED for period in varying),
    )


def _by_owner(owner: Ints, count: int, *columns: np.ndarray) -> tuple[np.ndarray, ...]:
    """Where the rows of each owner start, and the columns sorted by owner and then by their own values. Rows whose
    owner is -1 are dropped."""
    order = np.lexsort((*reversed(columns), owner))
    order = order[owner[order] >= 0]
    return np.searchsorted(owner[order], np.arange(count + 1)), *(column[order] for column in columns)


def _joined(parts: list[np.ndarray], dtype: type) -> np.ndarray:
    return np.concatenate([np.zeros(0, dtype), *parts]).astype(dtype)


def _seen(model: Model, observations: Observations, cells: _Cells, delay: Ints) -> Seen:
    """All the rows of a kind have the same observations, so those of its first stand for them."""
    population, entries, tests = model.population, observations.entries, observations.tests
    kinds, stages, first_row = len(population.counts), len(model.progression.stages), population.first_row
    kind_of = np.full(len(population.kind_of), -1)
    kind_of[first_row] = np.arange(kinds)

    owners = [
        np.where(kind_of[one.row] < 0, -1, kind_of[one.row] * len(entries) + at) for at, one in enumerate(entries)
    ]
    record_starts, earliest, latest = _by_owner(
        _joined(owners, np.int64),
        kinds * len(entries),
        _joined([one.earliest for one in entries], np.float64),
        _joined([one.latest for one in entries], np.float64),
    )
    recorded = np.repeat(np.arange(kinds * len(entries)), np.diff(record_starts)) // max(len(entries), 1)
    bounded = np.isfinite(earliest) & np.isfinite(latest)
    of_stage = np.full(stages, -1)
    of_stage[[one.stage for one in entries]] = np.arange(len(entries))

    test_starts, test_time, test_outcome = _by_owner(
        _joined([kind_of[one.row] for one in tests], np.int64),
        kinds,
        _joined([one.time for one in tests], np.float64),
        _joined([2 * at + one.result for at, one in enumerate(tests)], np.int64),
    )
    outcome_cell = [
        [cells(chance if result else call("-", ONE, chance)) for chance in one.positive]
        for one in tests
        for result in (False, True)
    ]
    tested, positive = np.repeat(np.arange(kinds), np.diff(test_starts)), test_outcome % 2 == 1
    clues = np.concatenate([test_time[positive], np.where(np.isfinite(latest), latest, earliest)[~bounded]])
    clued = np.concatenate([tested[positive], recorded[~bounded]])
    clue_starts, clues = _by_owner(np.where(np.isfinite(clues), clued, -1), kinds, clues)
    knowledge = np.array([one.knowledge[first_row] for one in entries], np.int64).reshape(len(entries), kinds)
    has_record = np.diff(record_starts).reshape(kinds, len(entries)) > 0
    pattern, permitted = permitted_branches(model, entries, knowledge.T, has_record)
    return Seen(
        stage=np.array([one.stage for one in entries], np.int64),
        of_stage=of_stage,
        share_cell=np.array([cells(one.share) for one in entries], np.int64),
        delay=delay,
        knowledge=np.ascontiguousarray(knowledge.T).copy(),
        record_starts=record_starts,
        earliest=earliest,
        latest=latest,
        has_bounded=np.isin(np.arange(kinds), recorded[bounded]),
        has_entry=np.isin(np.arange(kinds), recorded) | (knowledge == SOME).any(axis=0),
        detected=observations.detected(len(kind_of))[first_row],
        test_starts=test_starts,
        test_time=test_time,
        test_outcome=test_outcome,
        outcome_cell=np.array(outcome_cell, np.int64).reshape(2 * len(tests), stages),
        pattern=pattern,
        permitted=permitted,
        detectable=np.array([any(one.positive[at] != one.positive[-1] for one in tests) for at in range(stages)]),
        clue_starts=clue_starts,
        clues=clues,
    )
