"""One Markov chain: its start, its compiled sweeps, and its tuning."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from epinfer.arrays import Bools, Floats
from epinfer.inference.directions import estimate_covariance
from epinfer.native.jit import prepare
from epinfer.native.leaps import fit_leap
from epinfer.native.random import new_stream
from epinfer.studies.cases.engine.allocation import allocate
from epinfer.studies.cases.engine.births import birth_table, jump_count, risk
from epinfer.studies.cases.engine.methods import Method, choose_carries, choose_leaps, walks
from epinfer.studies.cases.engine.recipe import Recipe
from epinfer.studies.cases.engine.state import Plan
from epinfer.studies.cases.engine.sweep import advance
from epinfer.studies.cases.history import History, find_history
from epinfer.studies.cases.start import starts

NEVER = np.zeros(1, np.bool_)
RIVAL_STARTS = 6
TRUSTED_WINDOW = 400  # sweeps from which to prefer a chain's own covariance to an earlier run's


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
            "state": (state.plan, state.stream, state.tally, state.resistance, state.point.free, self.history)
        }

    def __setstate__(self, saved: dict[str, Any]) -> None:
        vars(self).update(saved)
        plan, stream, tally, resistance, free, history = saved["state"]
        state = allocate(
            self.model, self.recipe.design, plan, stream, self.recipe.design.first_case + len(history.kind) + plan.jumps
        )
        self.state = state._replace(tally=tally, resistance=resistance)
        self.put(free, history)

    def compile(self, on_compile: Callable[[], None]) -> None:
        prepare(advance, self.state, np.empty((0, 0)), NEVER, on_compile=on_compile)

    @property
    def values(self) -> dict[str, float]:
        return dict(zip(self.model.parameters.free, map(float, self.state.point.theta), strict=True))

    @property
    def history(self) -> History:
        outbreak = self.state.outbreak
        slots = slice(self.recipe.design.first_case, outbreak.size[0])
        lengths = (part[slots].copy() for part in (outbreak.exposed, outbreak.latent, outbreak.period))
        return History(outbreak.kind[slots].copy(), *lengths)

    @property
    def tally(self) -> tuple[Floats, int]:
        """The sums over the kept sweeps and their number, or over the last of warm-up if there are none yet."""
        return (self.state.tally, self.tallied) if self.tallied else self.earlier_tally

    def put(self, free: Floats, history: History) -> float:
        """Move to these parameters and this history, and return the log likelihood there."""
        first, size = self.recipe.design.first_case, self.recipe.design.first_case + len(history.kind)
        if size > len(self.state.outbreak.kind):
            self._enlarge(size)
        state, outbreak = self.state, self.state.outbreak
        state.point.free[:], outbreak.size[0], outbreak.kind[:first] = free, size, np.arange(first)
        for target, part in zip(
            (outbreak.kind, outbreak.exposed, outbreak.latent, outbreak.period), history, strict=True
        ):
            target[first:size] = part
        state.totals.stale[0] = True
        advance(state, np.empty((0, 0)), NEVER)
        return float(state.totals.log_transmission[0] + state.totals.log_periods[0])

    def unconstrained(self, values: Mapping[str, float]) -> Floats:
        return self.model.parameters.unconstrain(values[name] for name in self.model.parameters.free)

    def start(self) -> None:
        self.find_start()
        self._settle()

    def find_start(self) -> None:
        """Go to a valid start, drawn afresh for each chain."""
        for values, history in starts(self.model, self.rng):
            # The history fixes the periods. For the rates, keep the best of a few guesses.
            own = self.unconstrained(values)
            guesses = [self.unconstrained(self.model.parameters.guess(self.rng)) for _ in range(RIVAL_STARTS)]
            rivals = [own, *(np.where(self.recipe.structure.in_period, own, guess) for guess in guesses)]
            scores, points = zip(*(self._score(free, history) for free in rivals), strict=True)
            if max(scores) > -np.inf:
                self.put(points[int(np.argmax(scores))], history)
                return

    def resume(self, earlier: Floats) -> None:
        """Start from a run on earlier data, given its draws of the free parameters.

        The history is drawn with one of those held fixed, which needs no pass over the population.
        """
        values = dict(zip(self.model.parameters.free, earlier[self.rng.integers(len(earlier))], strict=True))
        free = self.unconstrained(values)
        history = None if self.model.fault(values) else find_history(self.model, values, self.rng)
        if not (isinstance(history, History) and np.isfinite(self.put(free, history))):
            return self.start()
        leapers = self.recipe.structure.leapers
        points = np.array([self.model.parameters.unconstrain(row) for row in earlier])
        self.covariance = np.atleast_2d(np.cov(points.T)) + 1e-12 * np.eye(self.count)
        moves = walks(self.recipe.structure, self.recipe.method, self.covariance, None, leaping=int(leapers.sum()) > 1)
        precision = np.sum(moves.direction @ np.linalg.inv(self.covariance) * moves.direction, axis=1)
        held = moves._replace(repeats=np.zeros_like(moves.repeats))
        for sweeps in (4, 4, 8, 8):
            occults = 2.0 * (self.state.outbreak.size - self.recipe.design.known) + len(history.kind) / 4
            self.state = self.state._replace(plan=self._with_births(self.state.plan, occults)._replace(moves=held))
            self.advance(sweeps, NEVER)
        plan = self.state.plan._replace(
            moves=moves._replace(step=1.5 / np.sqrt(precision)), leap=fit_leap(leapers, points), gain=0.5
        )
        self.state, self.window, self.tallied = self.state._replace(plan=plan), [], 0
        self.state.tally[:] = 0

    def _score(self, free: Floats, history: History) -> tuple[float, Floats]:
        """The log posterior of a guess, and the guess, after any scale of all rates has been brought to the data."""
        score = self.put(free, history)
        scale, totals = self.recipe.structure.conjugate_scale, self.state.totals
        if scale >= 0 and np.isfinite(score):
            prior = list(self.model.parameters.free.values())[scale]
            free = free.copy()
            free[scale] += np.log(
                (prior.a + len(history.kind)) / (prior.b * np.exp(free[scale]) + totals.exposure[0] + 1e-300)
            )
            score = self.put(free, history)
        score += totals.log_prior[0]
        return (score if np.isfinite(score) else -np.inf), free

    def _settle(self) -> None:
        """Let the parameters find the history before the history moves, as wild rates would scatter it."""
        plan = self.state.plan
        moves = walks(self.recipe.structure, Method(), np.eye(self.count), None)
        self.state = self.state._replace(
            plan=plan._replace(share=0.0, shifts=0.0, neighbours=0.0, jumps=0, moves=moves, gain=2.0)
        )
        advance(self.state, np.empty((15, 2 * self.count + 1)), NEVER)
        self.state = self.state._replace(plan=plan)
        self.state.tally[:] = 0

    def _enlarge(self, slots: int) -> None:
        old = self.state
        self.state = allocate(self.model, old.design, old.plan, old.stream, slots + slots // 3)._replace(
            tally=old.tally, resistance=old.resistance
        )

    def advance(self, sweeps: int, halt: Bools) -> Floats:
        """By sweep, the free parameters and `n_occult`. It stops early if `halt` is set."""
        draws, done = np.empty((sweeps, 2 * self.count + 1)), 0
        while (done := done + advance(self.state, draws[done:], halt)) < sweeps and not halt[0]:
            free, history = self.state.point.free, self.history
            self._enlarge(int(self.state.outbreak.size[0]) + self.state.plan.jumps)
            self.put(free, history)
        self.tallied += done
        if self.window is not None:
            self.window.append(draws[:done])
        return np.column_stack([draws[:done, self.count : -1], draws[:done, -1] + self.model.known_occults])

    def tune(self, last: bool) -> None:
        """Learn from the sweeps since the last call. After the `last`, the moves never change again."""
        draws, plan, method = np.concatenate(self.window or []), self.state.plan, self.recipe.method
        free, occults = draws[:, : self.count], draws[:, -1]
        covariance = (
            estimate_covariance(free[len(free) // 5 :])
            if self.covariance is None or len(free) >= TRUSTED_WINDOW
            else self.covariance
        )
        moves = walks(self.recipe.structure, method, covariance, plan.moves, leaping=bool(plan.moves.leaps.any()))
        moves = choose_leaps(moves, plan.moves) if moves.leaps.any() else moves
        if last:
            by_carrying = (plan.moves.jumped * (plan.moves.carried > 0)) @ plan.moves.direction**2 / len(free)
            centred = np.maximum(np.mean(np.diff(free, axis=0) ** 2, axis=0) - by_carrying, 0)
            moves = choose_carries(moves, method, plan.moves, covariance, centred)
        plan = plan._replace(moves=moves, gain=0.0 if last else 0.5, scale_response=self._scale_response())
        if method.by_rank:
            resistance = self.state.resistance[: len(plan.ranks)]
            plan = plan._replace(ranks=np.argsort(np.argsort(resistance, kind="stable")) / len(resistance))
        plan = self._with_births(plan, occults)
        self.earlier_tally = (self.state.tally.copy(), self.tallied)
        self.state, self.window, self.tallied = self.state._replace(plan=plan), None if last else [], 0
        self.state.tally[:] = 0

    def _with_births(self, plan: Plan, occults: Floats) -> Plan:
        if not plan.jumps:
            return plan
        self.risk = self.risk / 2 + risk(self.model, self.state, self.values)
        guesses = self.risk, self.risk, self.state.tally[:, 0]
        return plan._replace(
            births=birth_table(self.model.hideouts, self.recipe.design.counts, *guesses), jumps=jump_count(occults)
        )

    def _scale_response(self) -> Floats:
        """How far each scale should follow its exposure: the data's share of what is known of it."""
        state, priors = self.state, list(self.model.parameters.free.values())
        exposure = state.point.weights.ravel() * state.channels.exposure[state.channels.side[0]]
        events = state.plan.scale_channels @ exposure
        spread = np.array([np.var(np.log(priors[at].draw(self.rng, 100) + 1e-300)) for at in state.plan.scales])
        return np.asarray(events / (events + 1 / spread))


def started(recipe: Recipe, rng: np.random.Generator, earlier: Floats | None = None) -> Chain:
    chain = Chain(recipe, rng)
    if earlier is None:
        chain.start()
    else:
        chain.resume(earlier)
    return chain
