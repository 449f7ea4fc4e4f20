"""What annealing holds beside the state of a chain, laid out for compiled code.

A history's *origin* is the stage in which `initial_count` makes it begin, or else `susceptible`. The *mass* of a kind
and an origin is the reference density of one member, summed over all such histories but the empty one.
"""

from typing import NamedTuple

import numpy as np

from epinfer._jit.random import Stream
from epinfer.arrays import Floats, Ints


class Reference(NamedTuple):
    """With the tilt, this fixes where annealing starts and how much work it does."""

    pressure: float  # on everyone, in place of the model's rates
    log_infection: float  # the factor that this gives an infection
    hazard: Floats  # by kind and edge of a bin: the cumulative hazard by which infections are proposed
    initial: Floats  # by kind: the share of proposals that begin by `initial_share`
    draws: Ints  # by kind and origin: how many proposals estimate the mass
    steps: Ints  # by group and leg of the path


class Estimates(NamedTuple):
    """At one value of the parameters."""

    log_empty: Floats  # by kind: the density of the empty history
    log_mass: Floats  # by kind and origin
    variance: Floats  # of one proposal's weight, over the square of their mean
    chosen: Stream  # by kind and origin: the stream that gives again a proposal chosen by weight
    by_bin: Floats  # by kind and bin: the mean number of infections in a history of the origin `susceptible`
    left: Floats  # by kind: how many members have no origin yet
    log_odds: Floats  # by kind: with which one member is chosen as an initial case
    aside: Stream  # two to spare
    rates: Floats  # `Point.weights` in full
    log_starts: Floats  # by group: the log weight of the histories that annealing starts from
    log_paths: Floats  # by group and leg: what annealing adds to it

    @classmethod
    def blank(cls, reference: Reference, rates: Floats) -> "Estimates":
        kinds, origins = reference.draws.shape
        return cls(
            log_empty=np.zeros(kinds),
            log_mass=np.full((kinds, origins), -np.inf),
            variance=np.zeros((kinds, origins)),
            chosen=np.zeros((kinds, origins, 4), np.uint64),
            by_bin=np.zeros(reference.hazard.shape),
            left=np.zeros(kinds),
            log_odds=np.zeros(kinds),
            aside=np.zeros((2, 4), np.uint64),
            rates=np.zeros_like(rates),
            log_starts=np.zeros(len(reference.steps)),
            log_paths=np.zeros(reference.steps.shape),
        )
