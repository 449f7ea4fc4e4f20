"""One day of SMC: from particles for yesterday's data to particles for today's."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from epinfer.arrays import Floats, Ints
from epinfer.errors import counted
from epinfer.inference.genealogy import Genealogy
from epinfer.inference.team import Team
from epinfer.rounding import significant
from epinfer.studies.cases.mcmc.recipe import Recipe
from epinfer.studies.cases.sequential import clouds
from epinfer.studies.cases.sequential.stages import Done, Stage
from epinfer.studies.cases.sequential.state import REVEAL, SPREAD, Task
from epinfer.studies.cases.sequential.swarm import Swarm, task

FEWEST_STEPS = 8  # in which a day's non-detections are brought in, in discrete time
SURPRISE = 0.002  # a tail probability


class Lost(Exception):
    """Too few particles explain the day."""


class Halted(Exception):
    """The run was stopped in the middle of the day."""


@dataclass
class Day:
    """`swarm` is yesterday's at first, and today's once `exactly` or `approximately` has returned."""

    swarm: Swarm
    recipe: Recipe
    team: Team
    rng: np.random.Generator
    log_predictive: float = 0.0
    surprises: list[str] = field(default_factory=list)
    pace: int = 4  # steps in a task

    def __post_init__(self) -> None:
        old, model = self.swarm.stage, self.recipe.model
        roster = model.roster
        known = roster.first_case + int(np.count_nonzero(roster.horizon[roster.first_case : roster.known] <= old.time))
        self.cases: Ints = np.arange(known, roster.known)
        cloud = clouds.transferred(self.swarm.cloud, old.recipe.model, model, self.rng)
        self.swarm = replace(self.swarm, stage=Stage(self.recipe, old.time, known), cloud=cloud)

    def exactly(self) -> None:
        model = self.recipe.model
        if model.lines.until is None:
            self._finish()
        elif model.discrete:
            self._spread(model.lines.end)
            self._judge_count(*self._tails_of_count())
            self._reveal(self.cases)
        else:
            self._continuous()

    def approximately(self, action: int, moves: int, duplicates: int) -> None:
        """The thesis's algorithm 11: adjust, weight, resample, add the day's infections, move."""
        if self.recipe.model.lines.until is None:
            return self._finish()
        swarm, day = self.swarm, self.recipe.model.lines.end
        copies = np.repeat(np.arange(swarm.count), duplicates)
        family = Genealogy.of(np.vstack([copies, swarm.genealogy.ancestors[:, copies]])).reweighted(
            swarm.genealogy.log_weights[copies]
        )[0]
        many = replace(swarm, cloud=clouds.pick(swarm.cloud, copies), genealogy=family)
        done = many.do(replace(swarm.stage, time=day), task(action, np.zeros(1), cases=self.cases), self.team, self.rng)
        today, family = Stage(self.recipe, day, self.recipe.design.known), family.reweighted(done.log_weight)[0]
        if not family.evenness:
            raise Lost
        swarm = replace(many, stage=today, cloud=done.cloud, genealogy=family).resampled(self.rng, swarm.count)
        grown = swarm.do(today, task(SPREAD, np.zeros(1), since=self.swarm.stage.time), self.team, self.rng).cloud
        self.swarm, self.log_predictive = replace(swarm, cloud=grown).swept(moves, self.team, self.rng)[0], math.nan
        if not self.swarm.genealogy.evenness:
            raise Lost

    def _continuous(self) -> None:
        """Time runs to each detection in turn. The predicted number of detections is the hazard of one, summed."""
        from scipy.special import pdtr, pdtrc

        model, expected = self.recipe.model, 0.0
        detections = model.roster.horizon[self.cases]
        edges = self.recipe.design.edges
        edges = edges[(edges > max(self.swarm.stage.time, edges[0])) & (edges < model.lines.end)]
        for time in np.unique([*detections, *edges, model.lines.end]):
            before = self.log_predictive
            self._spread(float(time))
            expected += before - self.log_predictive
            self._reveal(self.cases[detections == time])
        count = len(self.cases)
        self._judge_count(pdtr(count, expected), pdtrc(count - 1, expected) if count else 1.0, expected)

    def _finish(self) -> None:
        """The news that the outbreak is over: nobody but the culled is left undetected."""
        left = clouds.filled(self.swarm.cloud) & (self.swarm.cloud.kind >= self.swarm.stage.known)
        genealogy, self.log_predictive = self.swarm.genealogy.reweighted(np.where(left.any(axis=1), -np.inf, 0.0))
        self._adopt(replace(self.swarm, genealogy=genealogy), always_resample=True)

    def _spread(self, time: float) -> None:
        length, discrete = time - self.swarm.stage.time, self.recipe.model.discrete
        least = length if discrete else length / 64
        while (since := self.swarm.stage.time) < time:
            stage = replace(self.swarm.stage, time=min(time, since + length), leniency=float(discrete))
            if self._attempt(stage, task(SPREAD, np.zeros(1), since=since), stage, length > least) is None:
                length /= 2

    def _reveal(self, cases: Ints) -> None:
        """Cases pull the particles towards more occults, and non-detections towards fewer, so the two alternate."""
        discrete = self.recipe.model.discrete
        steps = np.full(max(len(cases), FEWEST_STEPS * discrete), -1)
        steps[((np.arange(len(cases)) + 0.5) * len(steps) / max(len(cases), 1)).astype(np.int64)] = cases
        leniency, at = np.linspace(float(discrete), 0.0, len(steps) + 1), 0
        while at < len(steps):
            before, chunk = self.swarm, steps[at : at + self.pace]
            work = task(REVEAL, leniency[at : at + len(chunk) + 1], cases=chunk, onsets=self.recipe.design.onset[chunk])
            after = replace(
                before.stage,
                known=before.stage.known + int(np.count_nonzero(chunk >= 0)),
                leniency=float(work.leniency[-1]),
            )
            if (done := self._attempt(before.stage, work, after, len(chunk) > 1)) is None:
                self.pace = max(1, len(chunk) // 2)
                continue
            self._judge_cases(chunk, before.genealogy, done.log_chances)
            kept = before.genealogy.reweighted(done.log_weight)[0].evenness / before.genealogy.evenness
            at, self.pace = at + len(chunk), 2 * self.pace if kept > 0.8 else max(1, self.pace // (1 + (kept < 0.5)))

    def _attempt(self, stage: Stage, work: Task, after: Stage, divisible: bool) -> Done | None:
        """Take a step to the target `after`, unless it is too steep and can be divided."""
        if self.team.halt:
            raise Halted
        done = self.swarm.do(stage, work, self.team, self.rng)
        genealogy, log_mean = self.swarm.genealogy.reweighted(done.log_weight)
        if divisible and genealogy.evenness < self.swarm.count / 5:
            return None
        self.log_predictive += log_mean
        self._adopt(replace(self.swarm, stage=after, cloud=done.cloud, genealogy=genealogy))
        return done

    def _adopt(self, swarm: Swarm, always_resample: bool = False) -> None:
        if swarm.genealogy.evenness < min(20, swarm.count / 10):
            raise Lost
        uneven = always_resample or swarm.genealogy.evenness < swarm.count / 2
        self.swarm = swarm.resampled(self.rng).moved(self.team, self.rng) if uneven else swarm

    def _tails_of_count(self) -> tuple[float, float, float]:
        """In discrete time each particle says how many are due today."""
        cloud, stage, weights = self.swarm.cloud, self.swarm.stage, self.swarm.genealogy.weights
        due = (cloud.exposed + cloud.latent + cloud.period == stage.time) & (
            self.recipe.design.horizon[cloud.kind] == stage.time
        )
        counts = np.sum(due & clouds.occults(cloud, self.recipe.design.first_case, stage.known), axis=1)
        unseen = 0.5 / self.swarm.genealogy.evenness  # a tail in which there is no particle is not thereby empty
        return (
            weights @ (counts <= len(self.cases)) + unseen,
            weights @ (counts >= len(self.cases)) + unseen,
            weights @ counts,
        )

    def _judge_count(self, at_most: float, at_least: float, expected: float) -> None:
        if min(at_most, at_least) < SURPRISE:
            self.surprises.append(
                f"{counted(len(self.cases), 'new case')}, where about {significant(expected, 2)} were expected"
            )

    def _judge_cases(self, cases: Ints, genealogy: Genealogy, log_chances: Floats) -> None:
        """A case is a surprise if it would be one even were every undetected individual as unlikely as it."""
        model = self.recipe.model
        undetected = model.population.counts[self.swarm.stage.hideouts].sum() + len(cases)
        for case, column in zip(cases, log_chances.T, strict=True):
            if case >= 0 and genealogy.reweighted(column)[1] + math.log(undetected) < math.log(SURPRISE):
                self.surprises.append(
                    f"id {model.lines.ids[model.population.first_row[case]]!r} was very unlikely to be next"
                )
