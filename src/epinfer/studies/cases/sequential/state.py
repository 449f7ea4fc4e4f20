"""Particles, and what can be asked of them, laid out for compiled code."""

from typing import NamedTuple

from epinfer._jit.random import Stream
from epinfer.arrays import Floats, Ints

MOVE, SPREAD, REVEAL, ADJUST_UNIFORMLY, ADJUST_BY_HAZARD = range(5)


class Cloud(NamedTuple):
    """By particle. Each has its first `size` entries filled, one for each infected individual, in any order."""

    free: Floats
    theta: Floats
    size: Ints
    kind: Ints
    exposed: Floats
    latent: Floats
    period: Floats


class Task(NamedTuple):
    action: int
    sweeps: int  # MOVE: how many
    since: float  # SPREAD: from when
    cases: Ints  # REVEAL: the kind to bring in at each step, or -1. ADJUST: the day's new cases.
    onsets: Floats  # theirs, or NaN
    leniency: Floats  # before the first step, and after each


class Outcome(NamedTuple):
    """By particle."""

    streams: Stream
    log_weight: Floats
    log_chances: Floats  # by step: the part of the weight that is due to that step's case
