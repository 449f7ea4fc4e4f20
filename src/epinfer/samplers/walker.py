"""Metropolis-Hastings moves of the parameters, for any compiled sampler, and the chain that tunes them.

A sampler calls `propose`, works out the log ratio of its likelihoods at `theta`, and passes the sum to `resolve`.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from epinfer._jit import laws
from epinfer._jit.jit import announced, inner
from epinfer._jit.leaps import Leap, fit_leap, take_leap
from epinfer._jit.priors import constrain, log_prior
from epinfer._jit.random import Stream, accepts, step
from epinfer.arrays import Bools, Floats, Ints
from epinfer.inference.diagnostics import diagnose
from epinfer.inference.directions import directions, estimate_covariance
from epinfer.inference.progress import Monitor
from epinfer.inference.stragglers import Height
from epinfer.samplers.numbers import Formulas
from epinfer.spec.parameters import Parameters

ACCEPTANCE = 0.3  # the best rate for a one-dimensional walk with `step`
LEAP = -1  # as a move
FREE, THETA, LOG_PRIOR = range(3)
NEVER = np.zeros(1, np.bool_)
Block = tuple[Bools, Bools, Bools]  # the leaders, followers and held parameters of `directions`


class Walker(NamedTuple):
    priors: Floats  # a law for each parameter
    point: Floats  # by FREE, THETA or LOG_PRIOR, and by parameter
    saved: Floats  # the same before a proposal
    direction: Floats  # by move and parameter
    block: Ints  # by move
    step: Floats
    tries: Floats
    leap: Leap
    gain: Floats  # of adaptation; 0 after warm-up


def new_walker(parameters: Parameters, free: Floats, blocks: Sequence[Block], leapers: Bools) -> Walker:
    """The first move of `propose` or `refresh` completes `point`."""
    priors = np.array([laws.pack(prior) for prior in parameters.free.values()])
    point = np.array([free, parameters.constrain(free), np.full(len(free), np.nan)])
    direction, block = _directions(np.eye(len(free)), blocks)
    leap = fit_leap(leapers, free + np.vstack([np.eye(len(free)), -np.eye(len(free))]))
    return Walker(
        priors,
        point,
        point.copy(),
        direction,
        block,
        np.full(len(block), 0.5),
        np.zeros(len(block)),
        leap,
        np.full(1, 2.0),
    )


def place(walker: Walker, parameters: Parameters, free: Floats) -> None:
    walker.point[:] = walker.saved[:] = free, parameters.constrain(free), np.full(len(free), np.nan)


def _directions(covariance: Floats, blocks: Sequence[Block]) -> tuple[Floats, Ints]:
    found = [(direction, at) for at, block in enumerate(blocks) for direction in directions(covariance, *block)]
    direction = np.array([move[0] for move in found]).reshape(len(found), len(covariance))
    return direction, np.array([move[1] for move in found], dtype=np.int64)


def together(leaders: Bools) -> Block:
    """These parameters move, and the others are held."""
    return leaders, np.zeros_like(leaders), ~leaders


@inner
def refresh(walker: Walker) -> float:
    """Bring `point` up to date with its FREE row, and return the change in the log prior since it was saved."""
    point, saved, change = walker.point, walker.saved, 0.0
    for at in range(point.shape[1]):
        if math.isnan(saved[LOG_PRIOR, at]):
            point[LOG_PRIOR, at] = saved[LOG_PRIOR, at] = log_prior(walker.priors[at], saved[FREE, at])
        if point[FREE, at] != saved[FREE, at]:
            point[THETA, at] = constrain(walker.priors[at], point[FREE, at])
            point[LOG_PRIOR, at] = log_prior(walker.priors[at], point[FREE, at])
        change += point[LOG_PRIOR, at] - saved[LOG_PRIOR, at]
    return change


@inner
def propose(walker: Walker, move: int, stream: Stream) -> float:
    """Move the point, and return the log ratio of the priors and of the proposals."""
    free, log_proposal = walker.point[FREE], 0.0
    if move == LEAP:
        log_proposal = take_leap(walker.leap, free, stream)
    else:
        length = walker.step[move] * step(stream)
        for at in range(len(free)):
            free[at] += length * walker.direction[move, at]
    return log_proposal + refresh(walker)


@inner
def settle(walker: Walker, accepted: bool) -> None:
    """Keep the point, or go back to the saved one."""
    source, target = (walker.point, walker.saved) if accepted else (walker.saved, walker.point)
    for row in range(3):
        for at in range(source.shape[1]):
            target[row, at] = source[row, at]


@inner
def nudge(walker: Walker, accepted: bool, wanted: float, tries: float) -> float:
    """The factor by which to grow the size of a move, so that it is accepted at the rate `wanted`."""
    return math.exp(walker.gain[0] * (accepted - wanted) / math.sqrt(4 + tries)) if walker.gain[0] else 1.0


@inner
def resolve(walker: Walker, move: int, log_ratio: float, stream: Stream) -> bool:
    accepted = accepts(stream, log_ratio)
    settle(walker, accepted)
    if move != LEAP:
        walker.tries[move] += 1
        walker.step[move] *= nudge(walker, accepted, ACCEPTANCE, walker.tries[move])
    return accepted


class WalkingChain:
    """A chain whose compiled `state` has a `walker` and `numbers`.

    `sweeps(state, draws, halt)` makes a sweep for each row of `draws`, and returns how many it made. A row begins
    with the free parameters and their values, and has `extra` more columns.
    """

    def __init__(
        self,
        sweeps: Callable[[], Callable[[Any, Floats, Bools], int]],
        state: Any,
        formulas: Formulas,
        blocks: Sequence[Block],
        extra: int = 0,
    ) -> None:
        """`sweeps` is given by a function that returns it, as compiled code does not survive pickling."""
        self.sweeps, self.state, self.formulas, self.blocks = sweeps, state, formulas, blocks
        self.count = len(state.walker.priors)
        self.width = 2 * self.count + extra
        self.window: list[Floats] | None = []
        self.tallied = 0  # the sweeps that any `tally` of the state sums over

    def compile(self, monitor: Monitor) -> None:
        announced(monitor, "the sampler", self.sweeps(), self.state, np.empty((0, 0)), NEVER)

    def advance(self, sweeps: int, halt: Bools) -> Floats:
        self.formulas.link(self.state.numbers)
        draws = np.empty((sweeps, self.width))
        draws = draws[: self.sweeps()(self.state, draws, halt)]
        self.tallied += len(draws)
        if self.window is not None and sweeps:
            self.window.append(draws[:, : self.count])
        return draws[:, self.count :]

    def height_at(self, log_likelihood: float, hidden: int = 0) -> Height:
        """The chain's height, given the log likelihood where it stands."""
        return Height(float(log_likelihood + self.state.walker.point[LOG_PRIOR].sum()), self.count, hidden)

    def covariance(self, free: Floats) -> Floats:
        """That which the directions should suit."""
        return estimate_covariance(free)

    def tune(self, last: bool) -> None:
        walker, free = self.state.walker, np.concatenate(self.window or [])
        free = free[len(free) // 5 :]
        leapers = np.isin(np.arange(self.count), walker.leap.parameters)
        effective = np.nan_to_num(min(diagnose(column[None]).bulk_ess for column in free.T), nan=1.0) if last else 1.0
        walker = walker._replace(
            direction=_directions(self.covariance(free), self.blocks)[0],
            leap=fit_leap(leapers, free, effective),
            tries=np.zeros(len(walker.tries)),
            gain=np.full(1, 0.0 if last else 1.5),
        )
        self.state, self.window = self.state._replace(walker=walker), None if last else []
        if last and hasattr(self.state, "tally"):
            self.state.tally[:], self.tallied = 0, 0


@inner
def record(walker: Walker, draw: Floats) -> None:
    count = walker.point.shape[1]
    for at in range(count):
        draw[at], draw[count + at] = walker.point[FREE, at], walker.point[THETA, at]
