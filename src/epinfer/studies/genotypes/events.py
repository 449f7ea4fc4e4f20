"""What the forward and the backward simulation share."""

import math

from epinfer._jit.jit import inner
from epinfer.arrays import Floats
from epinfer.samplers.numbers import Numbers, compute


@inner
def event_chances(numbers: Numbers, theta: Floats, sample: int, most: int) -> tuple[float, float, int]:
    """The probabilities that an event is a birth and a death, and the population. That is 0 if they are not allowed."""
    compute(numbers, theta)
    birth, death, mutation, population = (
        numbers.values[0, 0],
        numbers.values[1, 0],
        numbers.values[2, 0],
        numbers.values[3, 0],
    )
    total = birth + death + mutation
    valid = birth > 0 and death >= 0 and mutation >= 0 and total < math.inf and sample <= population + 0.5 < most + 1
    return birth / total, death / total, int(population + 0.5) if valid else 0


@inner
def most_events(population: int) -> int:
    """A simulation that takes more counts as not matching. Only births and deaths in near balance do."""
    return 2_000_000 + 200 * population
