"""One Markov chain over the parameters and the histories: its state, its compiled sweeps, and its tuning."""

from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from epinfer._jit.jit import announced
from epinfer._jit.random import Stream, new_stream
from epinfer.arrays import Bools, Floats
from epinfer.engine.histories import state as names
from epinfer.engine.histories.allocation import Capacity, Stored, allocate, restore, stored_of
from epinfer.engine.histories.design import Compiled, compile_stages
from epinfer.engine.histories.effort import effort_of, first_repeats, tuned_effort
from epinfer.engine.histories.state import Effort
from epinfer.engine.histories.sweep import N_IN_STAGE, advance
from epinfer.engine.methods import FOR_STAGES, first_plan
from epinfer.engine.state import Plan
from epinfer.engine.tuning import scale_response, tried_surrogate, tuned
from epinfer.inference.progress import Monitor
from epinfer.inference.stragglers import Height
from epinfer.inference.stretches import Picture
from epinfer.model.outbreak import Model
from epinfer.observations.observations import Observations

NEVER = np.zeros(1, np.bool_)
HIDDEN_WEIGHT = 10  # an undetected infection may lower the density as much as so many unseen times


@dataclass(frozen=True)
class Target:
    """What the chains of one fit have in common."""

    model: Model
    observations: Observations
    filters: bool = True  # whether whole histories may be drawn from their full conditionals, which a tilt would change

    def __getstate__(self) -> dict[str, Any]:
        """The addresses of compiled formulas mean nothing to another process, which compiles its own."""
        return {"model": self.model, "observations": self.observations, "filters": self.filters}

    @cached_property
    def compiled(self) -> Compiled:
        compiled = compile_stages(self.model, self.observations)
        return compiled if self.filters else replace(compiled, is_markov_chain=False)


class Snapshot(NamedTuple):
    """All else in a state is a function of these."""

    plan: Plan
    stream: Stream
    effort: Effort
    tally: Floats
    resistance: Floats
    free: Floats
    histories: Stored
    effects: Floats


class Chain:
    def __init__(self, target: Target, rng: np.random.Generator) -> None:
        self.target, self.rng, compiled = target, rng, target.compiled
        self.count = len(target.model.parameters.free)
        self.capacity = Capacity.first(compiled)
        self.slack = (0.0, 0.0)  # `Totals.stray` and `Work.impossible`
        plan = first_plan(compiled.design, compiled.structure, FOR_STAGES)
        plan = plan._replace(ranks=np.full(len(compiled.design.counts), np.nan))
        self.state = allocate(compiled, plan, new_stream(rng), effort_of(first_repeats(compiled)), self.capacity)
        self.window: list[Floats] | None = []  # the draws since the last tuning; None after warm-up
        self.tallied, self.earlier_tally = 0, (self.state.tally.copy(), 0)
        self.covariance: Floats | None = None  # of the free parameters, from an earlier run

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"state": self._snapshot()}

    def __setstate__(self, saved: dict[str, Any]) -> None:
        vars(self).update(saved)
        self._return_to(saved["state"])

    def _snapshot(self) -> Snapshot:
        state = self.state
        changing = state.plan, state.stream, state.stages.effort, state.tally, state.resistance, state.point.free
        return Snapshot(*deepcopy(changing), self.histories, self.effects)

    def _return_to(self, snapshot: Snapshot) -> None:
        """With arrays of the present capacity, or as much more as the histories need."""
        self.capacity = self.capacity.holding(snapshot.histories)
        plan, stream, effort, tally, resistance = deepcopy(snapshot[:5])
        state = allocate(self.target.compiled, plan, stream, effort, self.capacity)
        self.state = state._replace(tally=tally, resistance=resistance)
        self.put(snapshot.free, snapshot.histories, snapshot.effects)

    def compile(self, monitor: Monitor) -> None:
        announced(monitor, "the sampler", advance, self.state, np.empty((0, 0)), NEVER)

    @property
    def histories(self) -> Stored:
        return stored_of(self.state)

    @property
    def effects(self) -> Floats:
        """The values of the walks and of the levels of effects, in the order of `engine/effects/state.py`."""
        return self.state.effects.values.copy()

    @property
    def tally(self) -> tuple[Floats, int]:
        """The sums over the kept sweeps and their number, or over the last of warm-up if there are none yet."""
        return (self.state.tally, self.tallied) if self.tallied else self.earlier_tally

    def picture(self) -> Picture:
        histories = self.histories
        return self.state.point.theta.copy(), *histories[:4], histories.personal

    def height(self) -> Height:
        """Periods are left out: their density falls as they grow in number or length, which takes no mass away."""
        stages, kinds = self.state.stages, self.histories.kind
        log_density = self.put(self.state.point.free, self.histories) - stages.sums.log_periods.sum()
        hidden = np.where(stages.seen.detected[kinds], 1, HIDDEN_WEIGHT).sum()
        return Height(float(log_density + self.state.totals.log_prior[0]), self.count, int(hidden))

    def put(self, free: Floats, histories: Stored, effects: Floats | None = None) -> float:
        """Move to these parameters, histories and any new `effects`. Returns the log likelihood, given the effects."""
        state, work = self.state, self.state.stages.work
        if effects is not None:
            state.effects.values[:] = effects
        if self.capacity.holding(histories) == self.capacity:
            state.point.free[:] = free
            restore(state, histories)
            state.totals.stray[0], work.impossible[0] = self.slack
            state.stages.formulas.chances[:] = np.nan
            state.totals.stale[0] = True
            advance(state, np.empty((0, 0)), NEVER)
            if not work.lacking[0]:
                return self._log_likelihood()
            self.capacity = self.capacity.enlarged(work.lacking[0])
        self._return_to(self._snapshot()._replace(free=free.copy(), histories=histories))
        return self._log_likelihood()

    def _log_likelihood(self) -> float:
        totals = self.state.totals
        total = float(totals.log_transmission[0] + totals.log_courses[0])
        return total if total < np.inf else -np.inf

    def follow(self, plan: Plan, repeats: Floats, boost: Floats | None = None) -> None:
        """Take up a plan and an effort, and begin a new window of draws."""
        self.state = self.state._replace(plan=plan, stages=self.state.stages._replace(effort=effort_of(repeats, boost)))
        self.window, self.tallied = [], 0
        self.state.tally[:] = 0
        self.state.resistance[:] = 0

    def rehearse(self, plan: Plan, sweeps: int) -> None:
        """Make sweeps that are no part of the run."""
        self.state = self.state._replace(plan=plan)
        self.advance(sweeps, NEVER)

    def advance(self, sweeps: int, halt: Bools) -> Floats:
        """By sweep: the free parameters, the numbers of infections and of occults, and the number in each stage but
        `susceptible`. It stops early if `halt` is set."""
        draws, before = (
            np.empty((sweeps, 2 * self.count + N_IN_STAGE + self.state.stages.graph.susceptible + 1)),
            self._snapshot(),
        )
        done = advance(self.state, draws, halt)
        while lacking := self.state.stages.work.lacking[0]:
            self.capacity = self.capacity.enlarged(lacking)
            self._return_to(before)
            done = advance(self.state, draws, halt)
        self.tallied += done
        if self.window is not None:
            self.window.append(draws[:done, : self.count])
        return draws[:done, self.count : -1]

    def tune(self, last: bool) -> None:
        """Learn from the sweeps since the last call. After the `last`, the moves never change again."""
        self.put(self.state.point.free, self.histories)  # as a chain that had been pickled would stand
        state, compiled, effort = self.state, self.target.compiled, self.state.stages.effort
        free, parameters = np.concatenate(self.window or []), self.target.model.parameters
        state.resistance[:] /= effort.tries[:, names.RETIME] + 1
        plan = tuned(state, compiled.structure, FOR_STAGES, free, self.covariance, last)
        plan = plan._replace(
            scale_response=scale_response(state, parameters, self.rng),
            ranks=_ranks(state.resistance, state.tally[:, names.INFECTED]),
        )
        self.earlier_tally = (state.tally.copy(), self.tallied)
        effort = tuned_effort(compiled, effort, self.tallied)
        if last:
            plan = tried_surrogate(self, compiled.structure, parameters, plan, free)
        self.follow(plan, effort.repeats, effort.boost)
        self.window = None if last else []


def _ranks(resistance: Floats, infected: Floats) -> Floats:
    """For each kind, the share of the infected whose periods are less bound by the data than its own."""
    order, ranks = np.argsort(resistance, kind="stable"), np.empty(len(resistance))
    ranks[order] = (np.cumsum(infected[order]) - infected[order] / 2) / (infected.sum() + 1)
    return ranks
