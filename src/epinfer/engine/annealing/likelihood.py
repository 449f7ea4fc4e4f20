"""Running the compiled annealing for many values of the parameters."""

from copy import deepcopy
from dataclasses import dataclass

import numpy as np

from epinfer._jit.jit import announced
from epinfer._jit.random import new_stream
from epinfer.arrays import Bools, Floats
from epinfer.engine.annealing.path import anneal
from epinfer.engine.annealing.scores import Scores
from epinfer.engine.annealing.state import Estimates, Reference
from epinfer.engine.histories.allocation import Capacity, allocate
from epinfer.engine.histories.chain import Target
from epinfer.engine.histories.state import Effort, Tilt
from epinfer.engine.state import Plan
from epinfer.inference.progress import Monitor


@dataclass(frozen=True)
class Annealing:
    """Its estimates are unbiased whatever the tilt and the reference. Those only set their variance and cost."""

    target: Target
    scores: Scores
    plan: Plan
    effort: Effort
    capacity: Capacity
    tilt: Tilt
    reference: Reference

    def log_likelihoods(self, halt: Bools, points: Floats, rng: np.random.Generator) -> Floats:
        """For the points of `scores`, with all else that is unknown averaged over. Once `halt` is set, the rest get
        minus infinity."""
        annealer = Annealer(self)
        return np.array([-np.inf if halt[0] else annealer.run(point, rng) for point in points])


class Annealer:
    """The arrays in which one thread anneals."""

    def __init__(self, annealing: Annealing) -> None:
        self.annealing = annealing
        self._allocate(annealing.capacity)
        self.found = Estimates.blank(annealing.reference, self.state.point.weights)

    def _allocate(self, capacity: Capacity) -> None:
        own, self.capacity = self.annealing, capacity
        state = allocate(own.target.compiled, own.plan, np.zeros(4, np.uint64), deepcopy(own.effort), capacity)
        self.state = state._replace(stages=state.stages._replace(tilt=own.tilt._replace(power=np.zeros(1))))

    def compile(self, monitor: Monitor) -> None:
        announced(monitor, "the sampler for the evidence", anneal, self.state, self.annealing.reference, self.found)

    def run(self, point: Floats, rng: np.random.Generator) -> float:
        """A run that lacks room is made again with the same random numbers, so the room has no effect on it."""
        stream, values = new_stream(rng), self.annealing.scores.values_at(point, rng)
        if np.isnan(values).any():
            return -np.inf
        while True:
            self.state.stream[:] = stream
            self.state.point.free[:] = point[: len(self.state.point.free)]
            self.state.effects.values[:] = values
            log_likelihood = anneal(self.state, self.annealing.reference, self.found)
            if not (lacking := self.state.stages.work.lacking[0]):
                return log_likelihood
            self._allocate(self.capacity.enlarged(lacking))
