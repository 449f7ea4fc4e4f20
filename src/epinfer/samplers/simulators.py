"""The methods that need only a simulator: `fsmcmc`, and the importance samplers of Neal and Huang (2015)."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, ClassVar, NoReturn

import numpy as np

from epinfer._jit.jit import announced, entry
from epinfer._jit.random import Stream, new_stream
from epinfer.arrays import Bools, Floats
from epinfer.errors import InputError
from epinfer.inference.importance import PATIENCE, Weighted
from epinfer.inference.posterior import Posterior, log_prior
from epinfer.inference.progress import Monitor
from epinfer.inference.stragglers import Height
from epinfer.samplers import forward
from epinfer.samplers.forward import LOG_CHANCE, Forward, Trials
from epinfer.samplers.inputs import GOLDEN, LANES, new_inputs
from epinfer.samplers.numbers import Formulas
from epinfer.samplers.walker import NEVER, THETA, WalkingChain, new_walker, together
from epinfer.spec.batches import Laws
from epinfer.spec.families import Family
from epinfer.spec.parameters import Parameters

MOST_STARTING_TRIALS, ENOUGH_STARTS = 200_000, 20
NO_MATCH = "Check that the data are possible under the model, and that the priors cover values that could give them."


@cache
def compiled(function: Callable[..., int], module: str) -> Callable[..., int]:
    """One of the loops of `forward`, cached on disk with the simulators of a module."""
    return entry(function, module)


@dataclass(frozen=True)
class Simulator:
    parameters: Parameters
    formulas: Formulas
    make: Callable[[], Any]  # the simulator's NamedTuple, with its own scratch space
    module: str  # in which its function is registered
    outputs: int = 0

    def trials(self, thetas: Floats, keys: Stream) -> Trials:
        self.formulas.link(numbers := self.formulas.numbers())
        inputs, count = new_inputs(np.zeros(keys.shape[1], np.uint64)), len(thetas)
        return Trials(
            self.make(),
            numbers,
            inputs,
            np.ascontiguousarray(thetas),
            keys,
            np.empty(count),
            np.zeros((count, self.outputs)),
        )

    def prepare(self, method: str, monitor: Monitor, spared: str | None = None) -> None:
        """Load the code that a method needs. One that draws from the priors needs them proper, but for `spared`."""
        if method.endswith("bc"):
            self.parameters.require_proper(f"--method {method} draws from the priors", spared)
        trials = self.trials(np.zeros((0, 0)), np.zeros((0, 1), np.uint64))
        announced(monitor, "the simulator", compiled(forward.run_trials, self.module), trials, NEVER)
        if method == "fsmcmc":
            free = np.zeros(len(self.parameters.free))
            ForwardChain(self, free, np.zeros(1, np.uint64), 0.0, np.random.default_rng(0)).compile(monitor)

    def run(self, thetas: Floats, keys: Stream, halt: Bools) -> tuple[Floats, Floats]:
        """The log chances and outputs of a simulation for each row, or for the first few if it is halted."""
        trials = self.trials(thetas, keys)
        done = compiled(forward.run_trials, self.module)(trials, halt)
        if done and not trials.log_chances[done - 1] < np.inf:
            self.fail(thetas[done - 1], keys[done - 1])
        return trials.log_chances[:done], trials.outs[:done]

    def fail(self, theta: Floats, keys: Stream) -> NoReturn:
        raise InputError(f"the simulation failed at {self.parameters.shown(theta)}. Narrow the priors to exclude this.")


def new_keys(rng: np.random.Generator, *shape: int) -> Stream:
    return rng.integers(0, 2**64, size=shape, dtype=np.uint64)


def prior_draws(parameters: Parameters, count: int, rng: np.random.Generator) -> Floats:
    return np.column_stack([law.draw(rng, count) for law in parameters.free.values()])


def from_prior(simulator: Simulator, count: int, halt: Bools, rng: np.random.Generator) -> Weighted:
    """`isebc`: parameters from the priors, each weighted by one simulation."""
    thetas = prior_draws(simulator.parameters, count, rng)
    log_chances, _ = simulator.run(thetas, new_keys(rng, count, 1), halt)
    matched = np.flatnonzero(log_chances > -np.inf)
    return Weighted(thetas[matched], log_chances[matched], len(log_chances))


def by_rejection(simulator: Simulator, count: int, halt: Bools, rng: np.random.Generator) -> Weighted:
    """`ebc`: each is kept with its simulation's probability, so the draws have equal weights."""
    thetas, log_chances, tried = from_prior(simulator, count, halt, rng)
    if (log_chances > 1e-9).any():
        raise InputError(
            f"--method ebc needs probabilities, but the simulator gave a logarithm of {log_chances.max():.3g} at "
            f"{simulator.parameters.shown(thetas[log_chances.argmax()])}. Use --method isebc."
        )
    kept = log_chances + rng.standard_exponential(len(thetas)) > 0
    return Weighted(thetas[kept], np.zeros(kept.sum()), tried)


@dataclass(frozen=True)
class NoisyPosterior(Posterior):
    """Its likelihood is a simulator's unbiased estimate. A chain that keeps the estimate for its present point is still
    exact (Andrieu and Roberts, 2009). The inputs are a hash of the point, which is never proposed twice."""

    NOISY: ClassVar[bool] = True
    simulator: Simulator

    def log_likelihood(self, points: Floats) -> Floats:
        words = np.ascontiguousarray(points).view(np.uint64)
        keys = (words * (2 * np.arange(words.shape[1], dtype=np.uint64) + GOLDEN)).sum(axis=1, keepdims=True)
        return self.simulator.run(self.parameters.constrain(points), keys, NEVER)[0]


def coupled(simulator: Simulator, scale: int, count: int, halt: Bools, rng: np.random.Generator) -> Weighted:
    """`cebc` and `cisebc`: one simulation serves every value of the parameter `scale`.

    It is run with that parameter at 1, and outputs the range of values that give the data. One is drawn from the
    range, and weighted by the prior's mass there.
    """
    thetas, law = prior_draws(simulator.parameters, count, rng), list(simulator.parameters.free.values())[scale]
    own, thetas[:, scale] = thetas[:, scale].copy(), 1.0
    log_chances, ranges = simulator.run(thetas, new_keys(rng, count, 1), halt)
    low, high = np.maximum(ranges[:, 0], law.support[0]), np.minimum(ranges[:, 1], law.support[1])
    matched = np.flatnonzero((log_chances > -np.inf) & (low < high))
    thetas, own, low, high = thetas[matched], own[matched], low[matched], high[matched]
    if law.family == Family.FLAT and np.isinf(high).any():
        name = list(simulator.parameters.free)[scale]
        raise InputError(
            f"the posterior is improper, as the data set no upper limit to {name!r}. Give it a proper prior."
        )
    with np.errstate(all="ignore"):
        thetas[:, scale] = np.where(np.isinf(high), own, low + (high - low) * rng.random(len(low)))
        log_mass = np.log(high - low) + Laws.of(law).log_density(thetas[:, scale])[0]
    log_weights = log_chances[matched] + np.where(np.isinf(high), np.where(own > low, 0.0, -np.inf), log_mass)
    return Weighted(thetas[log_weights > -np.inf], log_weights[log_weights > -np.inf], len(log_chances))


class ForwardChain(WalkingChain):
    def __init__(
        self,
        simulator: Simulator,
        free: Floats,
        keys: Stream,
        log_chance: float,
        rng: np.random.Generator,
    ) -> None:
        everyone = np.ones(len(free), np.bool_)
        state = Forward(
            model=simulator.make(),
            numbers=simulator.formulas.numbers(),
            inputs=new_inputs(keys),
            out=np.zeros(simulator.outputs),
            walker=new_walker(simulator.parameters, free, [together(everyone)], ~everyone),
            stream=new_stream(rng),
            status=np.array([0.1, 0.0, log_chance]),
            changed=np.zeros(len(keys), np.int64),
            old_keys=np.zeros(len(keys), np.uint64),
        )
        sweeps = partial(compiled, forward.forward_sweeps, simulator.module)
        super().__init__(sweeps, state, simulator.formulas, [together(everyone)])
        self.simulator = simulator

    def advance(self, sweeps: int, halt: Bools) -> Floats:
        self.state = self.state._replace(model=self.simulator.make())
        draws = super().advance(sweeps, halt)
        if np.isnan(self.state.status[LOG_CHANCE]):
            self.simulator.fail(self.state.walker.point[THETA], self.state.inputs.keys)
        return draws

    def height(self) -> Height:
        return self.height_at(self.state.status[LOG_CHANCE])

    def tune(self, last: bool) -> None:
        super().tune(last)
        self.state.status[forward.TRIES] = 0


def forward_chain(simulator: Simulator, halt: Bools, rng: np.random.Generator) -> ForwardChain:
    """A chain that starts from the best of a few guesses that match the data."""
    parameters, tried, count, began = simulator.parameters, 0, 16, time.perf_counter()
    found: list[tuple[float, Floats, Stream, float]] = []
    while len(found) < ENOUGH_STARTS and tried < (MOST_STARTING_TRIALS // 100 if found else MOST_STARTING_TRIALS):
        points = np.array([parameters.unconstrain(parameters.guess(rng).values()) for _ in range(count)])
        with np.errstate(all="ignore"):
            log_priors = log_prior(parameters, points)
        points, log_priors = points[log_priors > -np.inf], log_priors[log_priors > -np.inf]
        keys = new_keys(rng, len(points), LANES)
        log_chances, _ = simulator.run(parameters.constrain(points), keys, NEVER if not tried else halt)
        found += [
            (log_chances[at] + log_priors[at], points[at], keys[at].copy(), log_chances[at])
            for at in np.flatnonzero(log_chances > -np.inf)
        ]
        tried, count = tried + len(log_chances), min(2 * count, 1024)
        if halt[0] or (not found and time.perf_counter() - began > PATIENCE):
            break
    if not found:
        raise InputError(
            f"none of {tried:,} simulations matched the data, such as at "
            f"{parameters.shown(parameters.constrain(points[0]))}. {NO_MATCH}"
        )
    return ForwardChain(simulator, *max(found, key=lambda start: start[0])[1:], rng)
