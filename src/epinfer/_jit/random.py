"""Random numbers for compiled code. A stream is four integers in an array, so it is cheap to pass, copy and store."""

import math

import numpy as np
from numpy.typing import NDArray

from epinfer._jit.jit import inner
from epinfer.arrays import Ints

Stream = NDArray[np.uint64]
TINY = 1e-300


def new_stream(rng: np.random.Generator) -> Stream:
    return rng.integers(1, 2**64, size=4, dtype=np.uint64)


@inner
def uniform(stream: Stream) -> float:
    """Uniform on the open interval (0, 1), by xoshiro256+ (Blackman and Vigna, 2021)."""
    a, b, c, d = stream[0], stream[1], stream[2] ^ stream[0], stream[3] ^ stream[1]
    top = np.int64((a + stream[3]) >> np.uint64(12))
    stream[0], stream[1], stream[2] = a ^ d, b ^ c, c ^ (b << np.uint64(17))
    stream[3] = (d << np.uint64(45)) | (d >> np.uint64(19))
    return float((top + 0.5) * 2.0**-52)


@inner
def below(stream: Stream, count: int) -> int:
    return int(uniform(stream) * count)


@inner
def accepts(stream: Stream, log_ratio: float) -> bool:
    """The Metropolis-Hastings test. NaN and plus infinity come only from overflow, and are refused."""
    return log_ratio < math.inf and (log_ratio >= 0 or uniform(stream) < math.exp(log_ratio))


@inner
def shuffle_range(stream: Stream, order: Ints, start: int, stop: int) -> None:
    """Fill the front of `order` with the numbers from `start` up to `stop`, in random order."""
    for count in range(stop - start):
        place = below(stream, count + 1)
        order[count] = order[place]
        order[place] = start + count


@inner
def normal(stream: Stream) -> float:
    """Marsaglia's polar method."""
    while True:
        x, y = 2 * uniform(stream) - 1, 2 * uniform(stream) - 1
        square = x * x + y * y
        if square < 1:
            return x * math.sqrt(-2 * math.log(square) / square)


@inner
def step(stream: Stream) -> float:
    """A symmetric step with sd 1 that avoids 0, and so mixes faster than a normal (Yang and Rodriguez, 2013)."""
    return (0.95 if uniform(stream) < 0.5 else -0.95) + 0.3122 * normal(stream)


@inner
def gamma(stream: Stream, shape: float) -> float:
    """Gamma with rate 1 (Marsaglia and Tsang, 2000)."""
    if shape <= 5 and shape % 1 == 0:  # a sum of exponentials
        product = uniform(stream)
        for _ in range(int(shape) - 1):
            product *= uniform(stream)
        return -math.log(product)
    boost = 1.0
    if shape < 1:
        boost = math.exp(math.log(uniform(stream)) / shape)
        shape += 1
    d = shape - 1 / 3
    c = 1 / math.sqrt(9 * d)
    while True:
        x = normal(stream)
        v = (1 + c * x) * (1 + c * x) * (1 + c * x)
        u = uniform(stream)
        if v > 0 and (u < 1 - 0.0331 * x * x * x * x or math.log(u) < x * x / 2 + d * (1 - v + math.log(v))):
            return d * v * boost + TINY


@inner
def poisson(stream: Stream, mean: float) -> float:
    """Counts the points of a unit-rate process before `mean`, skipping most of a large count by one Gamma."""
    count = 0.0
    while mean > 50:
        skip = np.floor(mean / 2)  # that `skip` points pass `mean` has a probability below 1e-4, and is met exactly
        arrival = gamma(stream, skip)
        if arrival > mean:
            for _ in range(int(skip) - 1):
                count += uniform(stream) * arrival < mean
            return count
        count, mean = count + skip, mean - arrival
    rest, limit = uniform(stream), math.exp(-mean)
    while rest > limit:
        count, rest = count + 1, rest * uniform(stream)
    return count
