"""What a backtest of `cases` counts: detections, or with stages the recorded entries into each."""

from collections.abc import Mapping
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from epinfer.arrays import Floats, Ints
from epinfer.errors import InputError, counted, located
from epinfer.inference.scores import same_as_last
from epinfer.inference.team import Team
from epinfer.observations.entries import LISTED, Entries
from epinfer.simulation.assumptions import assumptions
from epinfer.simulation.course import Course
from epinfer.simulation.futures import Futures, Outcome
from epinfer.simulation.labels import BAD_RATE, naming_rates
from epinfer.studies.cases.checks import replay_notes
from epinfer.studies.cases.staged import description
from epinfer.studies.cases.staged.model import StagedModel
from epinfer.studies.cases.staged.study import Staged
from epinfer.studies.cases.study import Cases
from epinfer.studies.series import WEEK, Foreseen
from epinfer.studies.study import Study

BATCH = 25
LONGEST = 36_500  # of the past that is counted


class Records(NamedTuple):
    """Those of one target, with any resolution in their times."""

    row: Ints
    time: Floats


class CaseSeries:
    """It meets the protocol in `studies/series.py`."""

    by_row = False

    def __init__(self, study: Study, removal_delay: object = None, whole: "CaseSeries | None" = None) -> None:
        assert isinstance(study, Cases | Staged)
        process = study.process()
        with located("--removal-delay"):
            self._process = process if removal_delay is None else process.with_delay(str(removal_delay))
        self._study, self._whole = study, whole or self
        self.clock, self.unit = process.clock, process.unit
        self._stages: list[int] | None = None
        if isinstance(study, Staged):
            seen = study.model.observations.entries
            self._stages = [one.stage for one in seen]
            self._records = [_dated(one, process.discrete) for one in seen]
            self.targets = [process.model.progression.names[stage] for stage in self._stages]
            self.notes = description.replay_notes(study.model) if whole else _undated_notes(study.model)
            until = study.model.until
        else:
            rows = np.flatnonzero(process.found < np.inf)
            self._records = [Records(rows, process.found[rows])]
            self.targets = ["detected"]
            self.notes = replay_notes(study.model) if whole else []
            until = study.model.lines.until
        self.notes += assumptions(process, np.inf) if whole else []
        if not self.targets:
            raise InputError(
                f"{study.file.name} records no entry into a stage, and those are what a backtest counts. Add a "
                "section such as [seen.ill], with the column of their times."
            )
        times = np.concatenate([records.time for records in self._records]) - process.resolution / 2
        self.last = float(times.max(initial=-np.inf)) if until is None else until
        self.first = float(times.min(initial=self.last))

    def happened(self, period: int) -> dict[str, tuple[Floats, Ints]]:
        edges = self._edges_back(1, period)
        totals = np.cumsum(np.pad(self.counts(edges), ((0, 0), (1, 0))), axis=1)
        counts = totals[:, period:] - totals[:, :-period]
        return {target: (edges[period:], own) for target, own in zip(self.targets, counts, strict=True)}

    def foresee(
        self, kept: Mapping[str, Any], ahead: Floats, simulations: int, seed: np.random.SeedSequence, team: Team
    ) -> list[Foreseen]:
        """Only the periods that the data cover in full."""
        ahead = ahead[self._date + ahead <= self._whole.last + 1e-9]
        draws, observed = self.simulate(kept, ahead, simulations, seed, team), self.outcome(ahead)
        lengths, past = np.diff(ahead), self.counts(self._edges_back(WEEK, WEEK))
        return [
            Foreseen(target, ahead[1:], lengths, observed[at], draws[:, at], same_as_last(past[at], lengths / WEEK))
            for at, target in enumerate(self.targets)
        ]

    def _edges_back(self, step: int, before: int) -> Floats:
        """Steps back from the end, to at least so long `before` the first record."""
        steps = int(min(self.last - self.first + before, LONGEST) // step) + 1
        return self.last - step * np.arange(steps, -1, -1.0)

    def counts(self, edges: Floats) -> Ints:
        """By target and period."""
        return np.array([_between(records.time, edges + self._process.resolution) for records in self._records])

    def outcome(self, ahead: Floats) -> Ints:
        """The same for what `whole` has after `last`, in this study's population. The edges are `ahead` of `last`."""
        whole = self._whole
        absent = _still_unknown(self._study.model) if isinstance(self._study, Staged) else set()
        included = np.array([name not in absent for name in whole._process.ids], np.bool_)
        edges = self._date + ahead + whole._process.resolution
        return np.array([_between(time[included[row]], edges) for row, time in whole._records])

    @cached_property
    def _date(self) -> float:
        """`last` on the clock of the whole, which starts from the earliest date of any group."""
        return self._whole.clock.read(self.clock.show(self.last, exactly=True))

    def simulate(
        self, kept: Mapping[str, Any], ahead: Floats, simulations: int, seed: np.random.SeedSequence, team: Team
    ) -> Ints:
        process = self._process
        edges = process.now + ahead
        futures = Futures(process, process.seen_until, edges[-1], unreported_until=process.now)
        courses = self._study.courses(process, kept, simulations, np.random.default_rng(seed))
        futures.load(courses[0], team.monitor)
        tasks = list(zip(courses, seed.spawn(simulations), strict=True))
        batches = [tasks[at : at + BATCH] for at in range(0, simulations, BATCH)]
        with naming_rates(self._study.file, process.roll, BAD_RATE):
            counts = team.map(partial(self._simulate, futures, edges, team), batches)
        if team.halt:
            raise KeyboardInterrupt
        return np.concatenate(counts)

    def _simulate(
        self, futures: Futures, edges: Floats, team: Team, batch: list[tuple[Course, np.random.SeedSequence]]
    ) -> Ints:
        outcomes = (futures.simulate(course, np.random.default_rng(seed))[0] for course, seed in batch if not team.halt)
        return np.array([[_between(times, edges) for times in self._recorded(outcome)] for outcome in outcomes])

    def _recorded(self, outcome: Outcome) -> list[Floats]:
        """By target. A table dates an entry by when it happened, and has it if it was reported by the table's end."""
        if self._stages is None:
            return [outcome.detected]
        reported = outcome.reported < np.inf
        if self._whole._process.open_ended:
            reported = outcome.reported <= self._process.now + (self._whole.last - self._date)
        return [outcome.enters[reported & (outcome.stage == stage)] for stage in self._stages]


def _between(times: Floats, edges: Floats) -> Ints:
    return np.diff(np.searchsorted(np.sort(times), edges, "right"))


def _still_unknown(staged: StagedModel) -> set[str]:
    """The ids that a forecast cannot speak of: later arrivals, and the members of groups first seen later."""
    changes = staged.changes
    return {*staged.layout.waiting, *staged.roll.ids[changes.stays.first > changes.known_until]}


def _dated(seen: Entries, discrete: bool) -> Records:
    """An entry within bounds is put at their middle."""
    bounded = np.isfinite(seen.earliest) & np.isfinite(seen.latest)
    middles = (seen.earliest[bounded] + seen.latest[bounded]) / 2
    return Records(seen.row[bounded], np.ceil(middles) if discrete else middles)


def _undated_notes(staged: StagedModel) -> list[str]:
    notes = []
    for seen in staged.observations.entries:
        unbounded = np.count_nonzero(np.isinf(seen.earliest) | np.isinf(seen.latest))
        if undated := int(unbounded + staged.roll.sizes[seen.knowledge != LISTED].sum()):
            notes.append(
                f"The entries into `{staged.model.progression.names[seen.stage]}` of {counted(undated, 'individual')} "
                "are not known or have no time, so the counts of what happened may be too low."
            )
    return notes
