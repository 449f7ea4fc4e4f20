"""Compiled loops round any simulator: forward-simulation MCMC (Neal and Huang, 2015), and independent simulations.

A simulator is a NamedTuple of its data, for which a function is registered with `simulate`.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from epinfer._jit.intrinsics import by_reference, dispatched
from epinfer._jit.jit import inner
from epinfer._jit.random import Stream, accepts, uniform
from epinfer.arrays import Bools, Floats, Ints
from epinfer.samplers.inputs import GOLDEN, Inputs, mix, rewind
from epinfer.samplers.numbers import Numbers
from epinfer.samplers.walker import THETA, Walker, nudge, propose, record, resolve

INPUT_ACCEPTANCE = 0.15  # below the 0.234 of Lee and Neal (2018), as it falls only slowly where a few inputs decide
SHARE, TRIES, LOG_CHANCE = range(3)


def _simulate(model: Any, numbers: Numbers, theta: Floats, inputs: Inputs, out: Floats) -> float:
    """The log of an unbiased estimate of the probability of the data. NaN is a failure, which stops the loops.

    It may write more of what happened in `out`.
    """
    raise NotImplementedError


simulate, register = dispatched(_simulate)


class Forward(NamedTuple):
    model: Any
    numbers: Numbers
    inputs: Inputs
    out: Floats
    walker: Walker
    stream: Stream
    status: Floats  # by SHARE of the inputs that a move renews, its TRIES, and the present LOG_CHANCE
    changed: Ints  # the lanes that a move renewed
    old_keys: Stream


class Trials(NamedTuple):
    model: Any
    numbers: Numbers
    inputs: Inputs
    thetas: Floats  # by trial
    keys: Stream
    log_chances: Floats
    outs: Floats


@inner
def _run(s: Forward) -> float:
    rewind(s.inputs)
    return float(simulate(s.model, s.numbers, s.walker.point[THETA], s.inputs, s.out))


@inner
def _move_parameters(s: Forward, move: int) -> bool:
    """Returns whether the simulator worked. If not, the state is left as it failed."""
    log_ratio = propose(s.walker, move, s.stream)
    log_chance = _run(s) if log_ratio > -math.inf else -math.inf
    if not log_chance < math.inf:
        return False
    if resolve(s.walker, move, log_ratio + log_chance - s.status[LOG_CHANCE], s.stream):
        s.status[LOG_CHANCE] = log_chance
    return True


@inner
def _move_inputs(s: Forward) -> bool:
    """Renew each lane with the probability SHARE."""
    keys, status, count, lane = s.inputs.keys, s.status, 0, -1
    while True:
        lane += 1 + int(min(math.log(uniform(s.stream)) / math.log1p(-status[SHARE]), 1e9))
        if lane >= len(keys):
            break
        s.changed[count], s.old_keys[count], count = lane, keys[lane], count + 1
        keys[lane] = mix(np.uint64(uniform(s.stream) * 2.0**52) + keys[lane] * GOLDEN)
    log_chance = _run(s)
    if not log_chance < math.inf:
        return False
    accepted = accepts(s.stream, log_chance - status[LOG_CHANCE])
    status[LOG_CHANCE] = log_chance if accepted else status[LOG_CHANCE]
    for at in range(0 if accepted else count):
        keys[s.changed[at]] = s.old_keys[at]
    status[TRIES] += 1
    factor = nudge(s.walker, accepted, INPUT_ACCEPTANCE, status[TRIES])
    status[SHARE] = min(max(status[SHARE] * factor, 0.5 / len(keys)), 1.0)
    return True


def forward_sweeps(state: Forward, draws: Floats, halt: Bools) -> int:
    """A sweep moves the parameters along each direction, and then some inputs. If it fails, LOG_CHANCE is NaN."""
    s = by_reference(state)
    for done in range(len(draws)):
        works = not halt[0]
        for move in range(len(s.walker.step)):
            works = works and _move_parameters(s, move)
        if not (works and _move_inputs(s)):
            s.status[LOG_CHANCE] = s.status[LOG_CHANCE] if halt[0] else math.nan
            return done
        record(s.walker, draws[done])
    return len(draws)


def run_trials(trials: Trials, halt: Bools) -> int:
    """Simulate each trial with its own row of keys. Returns how many were made, the last of which may have failed."""
    s = by_reference(trials)
    for done in range(len(s.thetas)):
        if halt[0]:
            return done
        for lane in range(len(s.inputs.keys)):
            s.inputs.keys[lane] = s.keys[done, lane]
        rewind(s.inputs)
        s.log_chances[done] = simulate(s.model, s.numbers, s.thetas[done], s.inputs, s.outs[done])
        if not s.log_chances[done] < math.inf:
            return done + 1
    return len(s.thetas)
