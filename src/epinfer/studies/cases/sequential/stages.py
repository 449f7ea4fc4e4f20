"""The targets through which particles pass within a day, and one batch's work under one of them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from epinfer._jit.jit import announced
from epinfer._jit.random import Stream
from epinfer.arrays import Floats, Ints
from epinfer.engine.design import pool_from
from epinfer.engine.state import Design, Moves, Plan, State
from epinfer.inference.progress import Monitor
from epinfer.studies.cases.mcmc.design import allocate
from epinfer.studies.cases.mcmc.recipe import Recipe
from epinfer.studies.cases.sequential import clouds
from epinfer.studies.cases.sequential.process import process
from epinfer.studies.cases.sequential.state import Cloud, Outcome, Task


@dataclass(frozen=True)
class Stage:
    """A day's model as it stood at `time`, when only the cases before the kind `known` had been detected.

    The roster lists cases in order of detection, so the others simply fall back into the pool.
    """

    recipe: Recipe
    time: float
    known: int
    leniency: float = 0.0

    @property
    def hideouts(self) -> Ints:
        model = self.recipe.model
        return np.union1d(model.hideouts, np.arange(self.known, model.roster.known))

    def design(self) -> Design:
        design = self.recipe.design
        seen, horizon = np.arange(len(design.counts)) < self.known, np.minimum(design.horizon, self.time)
        return design._replace(
            edges=np.minimum(design.edges, self.time),
            known=self.known,
            onset=np.where(seen, design.onset, np.nan),
            horizon=horizon,
            removed=np.minimum(design.removed, self.time),
            closed=design.closed & seen,
            **pool_from(self.recipe.model.population.features[:, self.known :], design.local * len(design.counts)),
        )


class Done(NamedTuple):
    cloud: Cloud
    log_weight: Floats
    log_chances: Floats
    moves: Moves
    tally: Floats


def _state(stage: Stage, plan: Plan, slots: int) -> State:
    tries, accepted, jumped = np.zeros((3, len(plan.moves.step)))
    moves = plan.moves._replace(step=plan.moves.step.copy(), tries=tries, accepted=accepted, jumped=jumped)
    return allocate(stage.recipe.model, stage.design(), plan._replace(moves=moves), np.zeros(4, np.uint64), slots)


def run_batch(stage: Stage, plan: Plan, task: Task, batch: tuple[Cloud, Stream, Floats]) -> Done:
    """`batch` has the particles, a stream for each, and their log weights: those of weight 0 are left alone."""
    cloud, streams, log_weights = batch
    count, done = len(cloud.size), 0
    outcome = Outcome(
        streams, np.where(log_weights > -np.inf, 0.0, -np.inf), np.full((count, len(task.cases)), -np.inf)
    )
    slots = stage.recipe.design.first_case + int(cloud.size.max()) + len(task.cases) + 16
    state = _state(stage, plan, slots + plan.jumps * (task.sweeps > 0))
    while True:
        cloud = clouds.widened(cloud, len(state.outbreak.kind))
        if (done := process(state, cloud, task, outcome, done)) == count:
            trimmed = clouds.widened(cloud, int(cloud.size.max()))
            return Done(trimmed, outcome.log_weight, outcome.log_chances, state.plan.moves, state.tally)
        cloud = clouds.joined([clouds.pick(cloud, slice(done)), clouds.pick(batch[0], slice(done, None))])
        state = _state(stage, plan, 3 * len(state.outbreak.kind) // 2)._replace(plan=state.plan, tally=state.tally)


def compile_for(stage: Stage, plan: Plan, task: Task, monitor: Monitor) -> None:
    state, floats = _state(stage, plan, stage.known), np.empty((0, 0))
    cloud = Cloud(floats, floats, np.empty(0, np.int64), np.empty((0, 0), np.int64), floats, floats, floats)
    outcome = Outcome(np.empty((0, 4), np.uint64), np.empty(0), floats)
    announced(monitor, "the daily update", process, state, cloud, task, outcome, 0)
