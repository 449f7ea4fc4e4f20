"""One Markov chain: its state, its compiled sweeps, and its tuning."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from epinfer._jit.jit import announced
from epinfer._jit.random import new_stream
from epinfer.arrays import Bools, Floats, Ints
from epinfer.engine.shorthand.sweep import advance
from epinfer.engine.state import Plan
from epinfer.engine.tuning import scale_response, tried_surrogate, tuned
from epinfer.inference.progress import Monitor
from epinfer.inference.stragglers import Height
from epinfer.inference.stretches import Picture
from epinfer.studies.cases.history import History
from epinfer.studies.cases.mcmc.births import birth_table, jump_count, risk
from epinfer.studies.cases.mcmc.design import allocate
from epinfer.studies.cases.mcmc.recipe import Recipe

NEVER = np.zeros(1, np.bool_)


class Chain:
    def __init__(self, recipe: Recipe, rng: np.random.Generator) -> None:
        self.recipe, self.model, self.rng = recipe, recipe.model, rng
        self.count = len(self.model.parameters.free)
        self.state = allocate(self.model, recipe.design, recipe.first_plan(), new_stream(rng), recipe.design.known + 32)
        self.window: list[Floats] | None = []  # the draws since the last tuning; None after warm-up
        self.tallied, self.earlier_tally = 0, (self.state.tally.copy(), 0)
        self.risk = np.zeros(len(recipe.design.counts))
        self.covariance: Floats | None = None  # of the free parameters, from an earlier run

    def __getstate__(self) -> dict[str, Any]:
        """All else in the state is a function of these, so a chain goes on the same after pickling."""
        state = self.state
        return vars(self) | {
            "state": (state.plan, state.stream, state.tally, state.resistance, state.point.free, self.history),
            "effects": self.effects,
        }

    def __setstate__(self, saved: dict[str, Any]) -> None:
        vars(self).update({key: value for key, value in saved.items() if key != "effects"})
        plan, stream, tally, resistance, free, history = saved["state"]
        state = allocate(
            self.model, self.recipe.design, plan, stream, self.recipe.design.first_case + len(history.kind) + plan.jumps
        )
        self.state = state._replace(tally=tally, resistance=resistance)
        self.put(free, history, saved.get("effects"))

    def compile(self, monitor: Monitor) -> None:
        announced(monitor, "the sampler", advance, self.state, np.empty((0, 0)), NEVER)

    @property
    def values(self) -> dict[str, float]:
        return dict(zip(self.model.parameters.free, map(float, self.state.point.theta[: self.count]), strict=True))

    @property
    def effects(self) -> Floats:
        """The values of the walks, each from its second stretch on."""
        return self.state.effects.values.copy()

    @property
    def history(self) -> History:
        outbreak = self.state.outbreak
        slots = slice(self.recipe.design.first_case, outbreak.size[0])
        lengths = (part[slots].copy() for part in (outbreak.exposed, outbreak.latent, outbreak.period))
        return History(outbreak.kind[slots].copy(), *lengths)

    def picture(self) -> Picture:
        return self.state.point.theta.copy(), *self.history

    def height(self) -> Height:
        """Of the transmission to those who were seen, with the priors. Occults and periods are left out: their density
        falls as they grow in number or length, which takes no mass away. Each occult adds about 1 to the exposure."""
        design, totals, size = self.recipe.design, self.state.totals, int(self.state.outbreak.size[0])
        self.put(self.state.point.free, self.history)
        with np.errstate(all="ignore"):
            of_occults = np.sum(np.log(totals.pressure[design.known : size]) - 1)
        log_density = totals.log_transmission[0] - of_occults + totals.log_prior[0]
        return Height(float(log_density), self.count, size - design.first_case)

    @property
    def tally(self) -> tuple[Floats, int]:
        """The sums over the kept sweeps and their number, or over the last of warm-up if there are none yet."""
        return (self.state.tally, self.tallied) if self.tallied else self.earlier_tally

    def put(self, free: Floats, history: History, effects: Floats | None = None) -> float:
        """Move to these parameters, this history and any new `effects`. Returns the log likelihood, given the walks."""
        first, size = self.recipe.design.first_case, self.recipe.design.first_case + len(history.kind)
        if size > len(self.state.outbreak.kind):
            self._enlarge(size)
        state, outbreak = self.state, self.state.outbreak
        if effects is not None:
            state.effects.values[:] = effects
        state.point.free[:], outbreak.size[0], outbreak.kind[:first] = free, size, np.arange(first)
        for target, part in zip(
            (outbreak.kind, outbreak.exposed, outbreak.latent, outbreak.period), history, strict=True
        ):
            target[first:size] = part
        state.totals.stale[0] = True
        advance(state, np.empty((0, 0)), NEVER)
        return float(state.totals.log_transmission[0] + state.totals.log_courses[0])

    def unconstrained(self, values: Mapping[str, float]) -> Floats:
        return self.model.parameters.unconstrain(values[name] for name in self.model.parameters.free)

    def follow(self, plan: Plan) -> None:
        """Take up a plan, and begin a new window of draws."""
        self.state, self.window, self.tallied = self.state._replace(plan=plan), [], 0
        self.state.tally[:] = 0

    def rehearse(self, plan: Plan, sweeps: int) -> None:
        """Make sweeps that are no part of the run."""
        self.state = self.state._replace(plan=plan)
        self.advance(sweeps, NEVER)

    def _enlarge(self, slots: int) -> None:
        old = self.state
        self.state = allocate(self.model, old.design, old.plan, old.stream, slots + slots // 3)._replace(
            tally=old.tally, resistance=old.resistance
        )
        self.state.effects.values[:] = old.effects.values

    def advance(self, sweeps: int, halt: Bools) -> Floats:
        """By sweep, the free parameters and `n_occult`. It stops early if `halt` is set."""
        draws, done = np.empty((sweeps, 2 * self.count + 1)), 0
        while (done := done + advance(self.state, draws[done:], halt)) < sweeps and not halt[0]:
            free, history = self.state.point.free, self.history
            self._enlarge(max(int(self.state.outbreak.size[0]) + self.state.plan.jumps, len(self.state.outbreak.kind)))
            self.put(free, history)
        self.tallied += done
        if self.window is not None:
            self.window.append(draws[:done])
        return np.column_stack([draws[:done, self.count : -1], draws[:done, -1] + self.model.known_occults])

    def tune(self, last: bool) -> None:
        """Learn from the sweeps since the last call. After the `last`, the moves never change again."""
        draws, recipe = np.concatenate(self.window or []), self.recipe
        free, occults = draws[:, : self.count], draws[:, -1]
        plan = tuned(self.state, recipe.structure, recipe.method, free, self.covariance, last)
        plan = plan._replace(scale_response=scale_response(self.state, self.model.parameters, self.rng))
        plan = self.with_births(plan, occults)
        self.earlier_tally = (self.state.tally.copy(), self.tallied)
        if last and not plan.surrogate.passes:
            plan = self.with_surrogate(plan, free)
        self.follow(plan)
        self.window = None if last else []

    def with_surrogate(self, plan: Plan, points: Floats) -> Plan:
        """With a surrogate fitted round these draws, if the pool is large and a few sweeps show that it fits."""
        if not self.recipe.method.surrogate:
            return plan
        return tried_surrogate(self, self.recipe.structure, self.model.parameters, plan, points)

    def with_births(self, plan: Plan, occults: Floats | Ints | None = None) -> Plan:
        """With jumps enough for these numbers of `occults`, or before there are any, for as many as seem likely."""
        if not plan.jumps:
            return plan
        self.risk = self.risk / 2 + risk(self.model, self.state, self.values)
        if occults is None:
            occults = np.minimum(self.risk[self.model.hideouts].sum(), self.state.outbreak.size)
        guesses = self.risk, self.risk, self.state.tally[:, 0]
        return plan._replace(
            births=birth_table(self.model.hideouts, self.recipe.design.counts, *guesses), jumps=jump_count(occults)
        )
