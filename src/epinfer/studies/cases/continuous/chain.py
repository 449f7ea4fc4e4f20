"""One Markov chain: its start, its compiled sweeps, and its tuning."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from epinfer.arrays import Bools, Floats
from epinfer.inference.directions import estimate_covariance
from epinfer.native.jit import prepare
from epinfer.native.random import new_stream
from epinfer.studies.cases.continuous.allocation import allocate
from epinfer.studies.cases.continuous.births import birth_table, risk
from epinfer.studies.cases.continuous.design import Structure, has_unseen_onsets
from epinfer.studies.cases.continuous.methods import Method, choose_carries, walks
from epinfer.studies.cases.continuous.state import Design, Plan
from epinfer.studies.cases.continuous.sweep import advance
from epinfer.studies.cases.history import History
from epinfer.studies.cases.model import CaseModel
from epinfer.studies.cases.start import starts

NEVER = np.zeros(1, np.bool_)
RIVAL_STARTS = 6
FEWEST_JUMPS = 12
SHIFTS = 0.03  # for each case: a few, since an independence sampler cannot leave a far tail


@dataclass(frozen=True)
class Recipe:
    """What the chains of one fit have in common."""

    model: CaseModel
    design: Design
    structure: Structure
    method: Method
    share: float


class Chain:
    def __init__(self, recipe: Recipe, rng: np.random.Generator) -> None:
        self.recipe, self.model, self.rng = recipe, recipe.model, rng
        self.count = len(self.model.parameters.free)
        self.state = allocate(self.model, recipe.design, _first_plan(recipe), new_stream(rng), recipe.design.known + 32)
        self.window: list[Floats] | None = []  # the draws since the last tuning; None after warm-up
        self.tallied, self.earlier_tally = 0, (self.state.tally.copy(), 0)
        self.risk = np.zeros(len(recipe.design.counts))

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
        if state.design.has_index:
            row = self.model.lines.index_case
            outbreak.index_case[0] = first if row is None else self.model.population.kind_of[row]
        state.totals.stale[0] = True
        advance(state, np.empty((0, 0)), NEVER)
        return float(state.totals.log_transmission[0] + state.totals.log_periods[0])

    def unconstrained(self, values: Mapping[str, float]) -> Floats:
        return np.array([law.unconstrain(values[name]) for name, law in self.model.parameters.free.items()])

    def start(self) -> None:
        """Go to a valid start, drawn afresh for each chain."""
        for values, history in starts(self.model, self.rng):
            # The history fixes the periods. For the rates, keep the best of a few guesses.
            own = self.unconstrained(values)
            guesses = [self.unconstrained(self.model.parameters.guess(self.rng)) for _ in range(RIVAL_STARTS)]
            rivals = [own, *(np.where(self.recipe.structure.in_period, own, guess) for guess in guesses)]
            scores, points = zip(*(self._score(free, history) for free in rivals), strict=True)
            if max(scores) > -np.inf:
                self.put(points[int(np.argmax(scores))], history)
                break
        self._settle()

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
        covariance = estimate_covariance(free[len(free) // 5 :])
        moves = walks(self.recipe.structure, method, covariance, plan.moves)
        if last:
            by_carrying = (plan.moves.jumped * (plan.moves.carried > 0)) @ plan.moves.direction**2 / len(free)
            centred = np.maximum(np.mean(np.diff(free, axis=0) ** 2, axis=0) - by_carrying, 0)
            moves = choose_carries(moves, method, plan.moves, covariance, centred)
        plan = plan._replace(moves=moves, gain=0.0 if last else 0.5, scale_response=self._scale_response())
        if method.by_rank:
            resistance = self.state.resistance[: len(plan.ranks)]
            plan = plan._replace(ranks=np.argsort(np.argsort(resistance, kind="stable")) / len(resistance))
        if plan.jumps:
            self.risk = self.risk / 2 + risk(self.model, self.state, self.values)
            births = birth_table(self.model, self.risk, self.risk, self.state.tally[:, 0])
            plan = plan._replace(births=births, jumps=FEWEST_JUMPS + int(2 * occults.mean() + occults.var() / 4))
        self.earlier_tally = (self.state.tally.copy(), self.tallied)
        self.state, self.window, self.tallied = self.state._replace(plan=plan), None if last else [], 0
        self.state.tally[:] = 0

    def _scale_response(self) -> Floats:
        """How far each scale should follow its exposure: the data's share of what is known of it."""
        state, priors = self.state, list(self.model.parameters.free.values())
        exposure = state.point.weights.ravel() * state.channels.exposure[state.channels.side[0]]
        events = state.plan.scale_channels @ exposure
        spread = np.array([np.var(np.log(priors[at].draw(self.rng, 100) + 1e-300)) for at in state.plan.scales])
        return np.asarray(events / (events + 1 / spread))


def _first_plan(recipe: Recipe) -> Plan:
    model, structure, method = recipe.model, recipe.structure, recipe.method
    unseen = has_unseen_onsets(model) or not model.roster.closed[model.roster.first_case : model.roster.known].all()
    unseen |= "latent_period" in model.periods
    channels = (len(recipe.design.edges) - 1) * (
        recipe.design.kernels * (1 + recipe.design.notified) + recipe.design.background_kernels
    )
    return Plan(
        share=recipe.share * unseen,
        shifts=SHIFTS * unseen,
        neighbours=method.neighbours * has_unseen_onsets(model),
        jumps=FEWEST_JUMPS if len(model.hideouts) else 0,
        births=birth_table(model),
        conjugate_scale=structure.conjugate_scale,
        conjugate_rate=structure.conjugate_rate,
        collapse_scale=method.collapse_scale and structure.conjugate_scale >= 0,
        collapse_rate=method.collapse_rate and structure.conjugate_rate >= 0,
        scales=np.array(list(structure.scales), dtype=np.int64),
        scale_channels=np.array(list(structure.scales.values()), dtype=np.float64).reshape(
            len(structure.scales), channels
        ),
        scale_response=np.ones(len(structure.scales)),
        moves=walks(structure, method, np.eye(len(structure.in_kernel)), None),
        ranks=np.full(recipe.design.known, np.nan),
        gain=1.0,
    )
