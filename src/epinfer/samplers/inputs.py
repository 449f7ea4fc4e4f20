"""The random inputs of a simulator: an endless row of uniform numbers, any share of which can be drawn afresh.

Input i is a hash of i and of the key of its lane, which is i modulo the number of keys. A new key renews every input in
its lane. So a chain holds a fixed number of keys, however many inputs a simulation takes.
"""

import math
from typing import Any, NamedTuple, cast

import numpy as np

from epinfer._jit import laws
from epinfer._jit.jit import inner
from epinfer._jit.random import Stream
from epinfer.arrays import Floats, Ints

LANES = 1021  # a prime, so that lanes do not line up with a simulator's own cycle of inputs
GOLDEN, FIRST_MIXER, SECOND_MIXER = map(np.uint64, (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB))


class Inputs(NamedTuple):
    keys: Stream
    place: Ints  # how many have been taken, and the next lane
    spare: Stream  # for draws that take an unknown number of uniforms


def new_inputs(keys: Stream) -> Inputs:
    return Inputs(keys, np.zeros(2, np.int64), np.zeros(4, np.uint64))


@inner
def mix(word: np.uint64) -> np.uint64:
    """The output function of SplitMix64 (Steele, Lea and Flood, 2014)."""
    word = (word ^ (word >> np.uint64(30))) * FIRST_MIXER
    word = (word ^ (word >> np.uint64(27))) * SECOND_MIXER
    return word ^ (word >> np.uint64(31))


@inner
def rewind(inputs: Inputs) -> None:
    inputs.place[0], inputs.place[1] = 0, 0


@inner
def _next_word(inputs: Inputs) -> np.uint64:
    taken, lane = inputs.place[0] + 1, inputs.place[1]
    inputs.place[0], inputs.place[1] = taken, lane + 1 if lane + 1 < len(inputs.keys) else 0
    return mix(inputs.keys[lane] + np.uint64(taken) * GOLDEN)


@inner
def next_uniform(inputs: Inputs) -> float:
    """On the open interval (0, 1)."""
    return float((np.int64(_next_word(inputs) >> np.uint64(12)) + 0.5) * 2.0**-52)


@inner
def next_exponential(inputs: Inputs) -> float:
    return -math.log(next_uniform(inputs))


@inner
def reseed(inputs: Inputs) -> None:
    """Start the spare stream from the next input."""
    word = _next_word(inputs)
    for at in range(4):
        inputs.spare[at] = word = mix(word + GOLDEN)


@inner
def next_draw(inputs: Inputs, law: Floats) -> float:
    """A draw from any law. It takes one input, or none if the law is fixed."""
    if law[laws.FAMILY] != laws.FIXED:
        reseed(inputs)
    return laws.draw(law, inputs.spare)


def uniforms(keys: Stream, taken: int, count: int) -> Floats:
    """In NumPy, what `next_uniform` gives after this many were taken."""
    places = np.arange(taken, taken + count, dtype=np.uint64)
    words = cast(Any, mix).py_func(keys[places % np.uint64(len(keys))] + (places + np.uint64(1)) * GOLDEN)
    return np.asarray(((words >> np.uint64(12)) + 0.5) * 2.0**-52)
