"""What a chain of `surveys` holds, laid out for compiled code.

Each plant has a time of infection. One that is diseased from the start has the time of its plot's first survey, and
one that escapes has that of the last. Plants are sorted into *blocks*: the windows of infection in a block overlap,
and those of the next block in the plot come later. So only a plant's *peers*, in its block, can change places with it,
and its sums over all others depend on the kernels alone.

A *channel* is one kernel of the rate, or after those one of the background.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from epinfer._jit.random import Stream
from epinfer.arrays import Bools, Floats, Ints
from epinfer.inference.checkpoint import fixed
from epinfer.samplers.numbers import Numbers
from epinfer.samplers.walker import Walker

OUTWARD, INWARD = 0, 1
OF_CLASSES, OF_BACKGROUND = 2, 3  # after those two, in `State.code`
EXPOSURE, LOG_PRESSURES, INFECTIONS = range(3)
CHEAP, COSTLY = 0, 1  # the blocks of the walker: moves of the weights alone, and of the kernels


@fixed
class Layout(NamedTuple):
    """The field, which all chains share."""

    plot: Ints  # by plant
    block: Ints
    low: Floats  # its window of infection: above `low`, and up to `high`
    high: Floats
    start_odds: Floats  # that it was diseased from the start, if it was missed then
    may_escape: Bools
    irregular: Bools  # whether its window is other than one interval between surveys
    unseen: Ints  # the plants whose times are inferred
    block_starts: Ints  # by block, and one more
    block_moves: Bools  # by block: whether its times are inferred
    plot_starts: Ints
    surveys: Floats  # by plot; the last is repeated to fill the row
    edges: Floats  # of the epochs
    features: Floats  # by plant and feature
    everyone: Floats  # by feature and plant
    introduction: bool
    symmetric: bool
    doubtful: bool  # whether a kernel might be negative
    kernels: int


@fixed
class Near(NamedTuple):
    """Where distances take few values, the pairs in the nearest *classes* of equal distance. It may have none."""

    distances: Floats  # one row, by class: all the classes, the nearest first
    classes: int
    shared: bool  # whether any two plants stand at one place
    cut: float  # the share of a kernel's sum over the classes that may be left off at the far end
    counts: NDArray[np.float32]  # by stored class, direction and plant: its pairs with those of other blocks
    starts: Ints  # by plant, and one more: where its peers begin in the next two
    who: NDArray[np.int32]  # every plant in order, then the peers of each, the nearest first
    apart: NDArray[np.int32]  # their classes


class Sums(NamedTuple):
    """All but `side` have a first axis of two sides: for the current parameters, and for a proposal."""

    side: Ints
    by_class: Floats  # by kernel and class
    active: Ints  # how many classes count, or -1 if the kernels are computed pair by pair
    fixed: Floats  # by direction, channel and plant: the sums over the plants of other blocks
    felt: Floats  # by channel and plant: the pressure when it was infected
    exposure: Floats  # by epoch and channel


class State(NamedTuple):
    layout: Layout
    near: Near
    sums: Sums
    walker: Walker
    numbers: Numbers  # the weights, by epoch and channel
    code: Ints
    stream: Stream
    by_orders: bool
    share: float  # of the plants that a sweep moves
    scales: Ints  # parameters with Gamma priors that between them multiply every channel once
    weights: Floats  # by epoch and channel
    times: Floats  # by plant
    starts: Floats  # by plot: the first survey, or the introduction
    epoch: Ints  # by plant
    pressure: Floats
    totals: Floats
    rows: Floats  # by line, direction, kernel and peer. A second line serves while the first is in use.
    peer_times: Floats  # by line and peer
    scratch: Floats
    order: Ints  # the plants of each block, by time
    position: Ints  # in `order`, by plant; or scratch
    tally: Floats  # by plant: how often infected after the start, how often at it, and the sums of its time and square
