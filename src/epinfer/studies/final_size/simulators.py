"""The simulations of a final size on which Neal and Huang (2015, section 3) compare five methods, for many types."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from epinfer._jit.jit import inner
from epinfer.arrays import Floats
from epinfer.samplers.forward import register
from epinfer.samplers.inputs import Inputs, next_draw, next_exponential, next_uniform
from epinfer.samplers.numbers import Numbers, compute, law_of, take_law
from epinfer.samplers.simulators import Simulator
from epinfer.studies.final_size.chain import formulas_of
from epinfer.studies.final_size.model import SizeModel, log_choose

# For each method: whether the simulation is steered to the data, and whether it serves every value of the scale.
STYLES = {
    "ebc": (False, False),
    "isebc": (True, False),
    "fsmcmc": (True, False),
    "cebc": (False, True),
    "cisebc": (True, True),
}


class Outbreak(NamedTuple):
    steered: bool
    coupled: bool
    cases: int
    log_constant: float  # from the counts by type to those by row
    size: Floats  # by type
    infected: Floats
    so_far: Floats
    law: Floats
    index_cases: int


def simulator(model: SizeModel, method: str) -> Simulator:
    return Simulator(model.parameters, formulas_of(model), partial(_outbreak, model, method), __name__, 2)


def _outbreak(model: SizeModel, method: str) -> Outbreak:
    constant = model.groups.log_arrangements - log_choose(model.size, model.infected)
    return Outbreak(
        *STYLES[method],
        model.cases,
        constant,
        model.size,
        model.infected,
        np.zeros(len(model.size)),
        law_of(model.period),
        model.index_cases,
    )


@inner
def _rate_left(s: Outbreak, rates: Floats) -> float:
    total = 0.0
    for kind in range(len(s.size)):
        total += (s.size[kind] - s.so_far[kind]) * rates[kind]
    return total


@inner
def _infect(s: Outbreak, rates: Floats, inputs: Inputs) -> float:
    """Choose the type of the next case, and return the probability that it is one of which the data have more."""
    total, allowed, chosen = _rate_left(s, rates), 0.0, 0
    for kind in range(len(s.size)):
        allowed += (s.size[kind] - s.so_far[kind]) * rates[kind] * (s.so_far[kind] < s.infected[kind])
    rest = (allowed if s.steered else total) * (next_uniform(inputs) if len(s.size) > 1 else 0.5)
    if not rest < allowed:
        return 0.0
    for kind in range(len(s.size)):
        if rest >= 0 and s.so_far[kind] < s.infected[kind]:
            rest, chosen = rest - (s.size[kind] - s.so_far[kind]) * rates[kind], kind
    s.so_far[chosen] += 1
    return allowed / total if s.steered else 1.0


@inner
def _simulate(s: Outbreak, numbers: Numbers, theta: Floats, inputs: Inputs, out: Floats) -> float:
    """If it is coupled, `out` gets the range of factors on the rates that give the data."""
    compute(numbers, theta)
    rates, valid = numbers.values[0], take_law(numbers, 1, s.law)
    for kind in range(len(s.size)):
        s.so_far[kind], valid = 0.0, valid and 0 <= rates[kind] < math.inf
    reached, pressure, highest, chance, log_chance = 0.0, 0.0, 0.0, 1.0 if valid else 0.0, s.log_constant
    for case in range(s.cases):
        if case >= s.index_cases and s.steered and not s.coupled:
            alpha = _rate_left(s, rates)
            caught = -math.expm1(-alpha * (pressure - reached))
            reached, chance = reached - math.log1p(-caught * next_uniform(inputs)) / alpha, chance * caught
        elif case >= s.index_cases:
            reached += next_exponential(inputs) / _rate_left(s, rates)
            highest = max(highest, reached / pressure)
        chance *= _infect(s, rates, inputs) if chance > 0 else 0.0
        if not chance > 0 or (highest > 1 and not s.coupled):
            return -math.inf
        if chance < 1e-100:
            chance, log_chance = 1.0, log_chance + math.log(chance)
        pressure += next_draw(inputs, s.law)
    alpha, least = _rate_left(s, rates), highest if s.coupled else 1.0
    if s.steered:  # the next threshold lies beyond the pressure
        log_chance, reached = log_chance - alpha * (least * pressure - reached), least * pressure
    out[0], out[1] = highest, (reached + next_exponential(inputs) / alpha) / pressure
    return log_chance + math.log(chance) if out[1] > least and highest < math.inf else -math.inf


register(Outbreak, _simulate)
