"""Weighted particles under one target: having tasks done to them, resampling them, and moving them."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from epinfer.arrays import Floats, Ints
from epinfer.engine.methods import walks
from epinfer.engine.parameter_moves import ACCEPTANCE
from epinfer.engine.state import Plan
from epinfer.inference.genealogy import Genealogy
from epinfer.inference.team import Team
from epinfer.studies.cases.mcmc.births import birth_table, jump_count
from epinfer.studies.cases.sequential import clouds
from epinfer.studies.cases.sequential.stages import Done, Stage, run_batch
from epinfer.studies.cases.sequential.state import MOVE, Cloud, Task

BATCH = 64  # particles in a task. It is fixed, so that results do not depend on the workers.
MEMORY = 0.5  # the correlation with where it began, down to which a move step aims to bring every quantity
MOST_SWEEPS, MOST_ROUNDS = 100, 3


def task(
    action: int,
    leniency: Floats,
    sweeps: int = 0,
    since: float = 0.0,
    cases: Ints | None = None,
    onsets: Floats | None = None,
) -> Task:
    none = np.empty(0, np.int64)
    return Task(
        action, sweeps, since, none if cases is None else cases, np.empty(0) if onsets is None else onsets, leniency
    )


@dataclass(frozen=True)
class Swarm:
    stage: Stage
    cloud: Cloud
    genealogy: Genealogy
    steps: Floats  # of the random walks
    sweeps: int  # in a move step

    @property
    def count(self) -> int:
        return len(self.cloud.size)

    @property
    def occults(self) -> Ints:
        return self.cloud.size - (self.stage.known - self.stage.recipe.design.first_case)

    @property
    def sampled(self) -> Floats:
        """By particle, the free parameters and `n_occult`."""
        return np.column_stack([self.cloud.theta, self.occults + self.stage.recipe.model.known_occults])

    def plan(self) -> Plan:
        """The moves, shaped by the particles themselves."""
        stage, cloud, weights = self.stage, self.cloud, self.genealogy.weights
        recipe, hideouts, plan = stage.recipe, stage.hideouts, stage.recipe.first_plan()
        centred = cloud.free - weights @ cloud.free
        covariance = (centred.T * weights) @ centred
        moves = walks(recipe.structure, recipe.method, covariance + np.diag(0.01 * np.diag(covariance) + 1e-12), None)
        hidden = clouds.occults(cloud, recipe.design.first_case, stage.known)
        found = np.bincount(cloud.kind[hidden], minlength=len(recipe.design.counts)).astype(np.float64)
        return plan._replace(
            moves=moves._replace(step=self.steps),
            births=birth_table(hideouts, recipe.design.counts, found),
            jumps=jump_count(self.occults) if len(hideouts) else 0,
            share=plan.share or float(len(hideouts) > 0),
            gain=0.0,
        )

    def do(self, stage: Stage, work: Task, team: Team, rng: np.random.Generator) -> Done:
        """Have a task done to every particle, under `stage`."""
        streams = rng.integers(1, 2**64, size=(self.count, 4), dtype=np.uint64)
        parts = [slice(start, start + BATCH) for start in range(0, self.count, BATCH)]
        batches = [(clouds.pick(self.cloud, part), streams[part], self.genealogy.log_weights[part]) for part in parts]
        plan = self.plan() if work.sweeps else stage.recipe.first_plan()
        found = team.map(partial(run_batch, stage, plan, work), batches)
        tries, accepted = np.sum([(one.moves.tries, one.moves.accepted) for one in found], axis=0)
        return Done(
            clouds.joined([one.cloud for one in found]),
            np.concatenate([one.log_weight for one in found]),
            np.concatenate([one.log_chances for one in found]),
            plan.moves._replace(tries=tries, accepted=accepted),
            np.sum([one.tally for one in found], axis=0),
        )

    def resampled(self, rng: np.random.Generator, count: int | None = None) -> "Swarm":
        genealogy, parents = self.genealogy.resampled(count or self.count, rng)
        return replace(self, cloud=clouds.pick(self.cloud, parents), genealogy=genealogy)

    def swept(self, sweeps: int, team: Team, rng: np.random.Generator) -> tuple["Swarm", Floats]:
        """After this many sweeps of each particle, with steps tuned for next time. Also the tally of individuals."""
        done = self.do(self.stage, task(MOVE, np.array([self.stage.leniency]), sweeps), team, rng)
        rates = np.where(done.moves.tries > 0, done.moves.accepted / np.maximum(done.moves.tries, 1), ACCEPTANCE)
        steps = self.steps * np.exp(2.5 * (rates - ACCEPTANCE))
        return replace(
            self, cloud=done.cloud, genealogy=self.genealogy.reweighted(done.log_weight)[0], steps=steps
        ), done.tally

    def moved(self, team: Team, rng: np.random.Generator) -> "Swarm":
        """The move step. Its length is set by how far the last one moved the particles, and it repeats if too short."""
        swarm, start, made, memory = self, np.column_stack([self.cloud.free, self.occults]), 0, 1.0
        while memory > (1 + MEMORY) / 2 and made < MOST_ROUNDS * self.sweeps and not (made and team.halt):
            swarm, made = swarm.swept(self.sweeps, team, rng)[0], made + self.sweeps
            memory = _correlation(start, np.column_stack([swarm.cloud.free, swarm.occults]))
        wanted = made * math.log(MEMORY) / math.log(np.clip(memory, 0.1, 0.95))
        return replace(swarm, sweeps=int(np.clip(round(math.sqrt(wanted * made)), 1, MOST_SWEEPS)))


def _correlation(before: Floats, after: Floats) -> float:
    """The greatest among the columns."""
    before, after = before - before.mean(axis=0), after - after.mean(axis=0)
    return float(
        np.max(np.sum(before * after, axis=0) / np.sqrt(np.sum(before**2, axis=0) * np.sum(after**2, axis=0) + 1e-300))
    )
