"""An unbiased estimate of the probability of the swabs, by a particle filter over which beds are colonised."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from epinfer._jit.jit import inner
from epinfer._jit.random import Stream, below, uniform
from epinfer.arrays import Floats, Ints
from epinfer.samplers.forward import register
from epinfer.samplers.inputs import Inputs, reseed
from epinfer.samplers.numbers import Numbers, compute
from epinfer.samplers.simulators import Simulator
from epinfer.studies.ward.model import WardModel
from epinfer.studies.ward.records import ADMISSION, DISCHARGE, ISOLATION
from epinfer.studies.ward.state import IMPORTED, PRESSURE, SENSITIVITY, formulas_of
from epinfer.studies.ward.sweep import is_allowed

NEGATIVE, POSITIVE = 3, 4  # the kinds of event after those of the records
STATE, CARRIERS = range(2)


class Filter(NamedTuple):
    width: int
    time: Floats  # by event
    kind: Ints
    bed: Ints
    known: Ints  # by event: for an admission, whether a swab then is positive
    strides: Ints  # by bed: what its patient adds to the state if colonised, or 0 if it is empty
    beds: NDArray[np.bool_]  # by side, particle and bed
    sums: Ints  # by side and particle: the STATE and the CARRIERS
    weights: Floats
    budgets: Floats  # by particle: the hazard that is left until its next colonisation


def simulator(model: WardModel, particles: int) -> Simulator:
    records, (time, kind, stay) = model.records, model.records.events
    swabs, places = records.swabs, np.arange(len(time), dtype=np.float64)
    bed_of, empty, spans = (
        np.zeros(len(records.admitted), np.int64),
        list(range(records.beds)),
        np.zeros((len(records.admitted), 3)),
    )
    spans[stay, kind] = places
    for what, who in zip(kind.tolist(), stay.tolist(), strict=True):
        if what == ADMISSION:
            bed_of[who] = empty.pop()
        elif what == DISCHARGE:
            empty.append(bed_of[who])
    own, when, positive = records.stay[swabs], records.time[swabs], records.positive[swabs] == 1
    between = np.clip(np.searchsorted(time, when) - 0.5, spans[own, ADMISSION] + 0.5, spans[own, DISCHARGE] - 0.5)
    order = np.lexsort((np.append(time, when), np.append(places, between)))
    known = np.isin(stay, own[positive & (when == records.admitted[own])]) & (kind == ADMISSION)
    columns = (time, when), (kind, NEGATIVE + positive), (bed_of[stay], bed_of[own]), (known, np.zeros_like(own))
    events = [np.append(*parts)[order] for parts in columns]
    return Simulator(model.parameters, formulas_of(model), partial(_filter, model.width, events, particles), __name__)


def _filter(width: int, events: list[np.ndarray], particles: int) -> Filter:
    scratch = (
        np.zeros((2, particles, width), np.bool_),
        np.zeros((2, particles, 2), np.int64),
        *np.zeros((2, particles)),
    )
    return Filter._make([width, *events, np.zeros(width, np.int64), *scratch])


@inner
def _spread(s: Filter, side: int, pressure: Floats, patients: int, length: float, stream: Stream) -> None:
    sums = s.sums[side]
    for particle in range(len(sums)):
        left = length
        while True:
            rate = pressure[sums[particle, STATE]] * (patients - sums[particle, CARRIERS])
            if rate * left <= s.budgets[particle]:
                s.budgets[particle] -= rate * left
                break
            left, s.budgets[particle], bed = (
                left - s.budgets[particle] / rate,
                -math.log(uniform(stream)),
                below(stream, s.width),
            )
            while s.beds[side, particle, bed] or not s.strides[bed]:
                bed = below(stream, s.width)
            _set(s, side, particle, bed, 1)


@inner
def _set(s: Filter, side: int, particle: int, bed: int, change: int) -> None:
    s.beds[side, particle, bed] = change > 0
    s.sums[side, particle, STATE] += change * s.strides[bed]
    s.sums[side, particle, CARRIERS] += change


@inner
def _resample(s: Filter, side: int, total: float, stream: Stream) -> None:
    count, parent, reached, offset = len(s.weights), 0, s.weights[0], uniform(stream)
    for particle in range(count):
        while reached < (particle + offset) * total / count and parent < count - 1:
            parent, reached = parent + 1, reached + s.weights[parent + 1]
        for bed in range(s.width):
            s.beds[1 - side, particle, bed] = s.beds[side, parent, bed]
        for at in range(2):
            s.sums[1 - side, particle, at] = s.sums[side, parent, at]
    for particle in range(count):
        s.weights[particle] = 1.0  # the budgets stay: by lack of memory, they are as good as new


@inner
def _swab(s: Filter, side: int, bed: int, if_colonised: float, if_clear: float) -> tuple[float, float]:
    total, squares = 0.0, 0.0
    for particle in range(len(s.weights)):
        s.weights[particle] *= if_colonised if s.beds[side, particle, bed] else if_clear
        total, squares = total + s.weights[particle], squares + s.weights[particle] * s.weights[particle]
    return total, squares


@inner
def _simulate(s: Filter, numbers: Numbers, theta: Floats, inputs: Inputs, out: Floats) -> float:
    compute(numbers, theta)
    if not is_allowed(numbers):
        return -math.inf
    reseed(inputs)
    stream, imported, sensitivity, count = (
        inputs.spare,
        numbers.values[IMPORTED, 0],
        numbers.values[SENSITIVITY, 0],
        len(s.weights),
    )
    side, patients, log_chance, total = 0, 0, 0.0, float(count)
    for particle in range(count):
        s.weights[particle], s.budgets[particle] = 1.0, -math.log(uniform(stream))
        s.sums[0, particle, STATE], s.sums[0, particle, CARRIERS] = 0, 0
        for bed in range(s.width):
            s.beds[0, particle, bed], s.strides[bed] = False, 0
    for event in range(len(s.time)):
        kind, bed = s.kind[event], s.bed[event]
        if event and s.time[event] > s.time[event - 1]:
            _spread(s, side, numbers.values[PRESSURE], patients, s.time[event] - s.time[event - 1], stream)
        if kind == ADMISSION:
            s.strides[bed], patients, log_chance = (
                s.width,
                patients + 1,
                log_chance + (math.log(imported) if s.known[event] else 0.0),
            )
            for particle in range(count):
                if s.known[event] or uniform(stream) < imported:
                    _set(s, side, particle, bed, 1)
        elif kind < NEGATIVE:
            for particle in range(count):
                if s.beds[side, particle, bed] and kind == ISOLATION:
                    s.sums[side, particle, STATE] += 1 - s.width
                elif s.beds[side, particle, bed]:
                    _set(s, side, particle, bed, -1)
            s.strides[bed], patients = (1, patients) if kind == ISOLATION else (0, patients - 1)
        else:
            total, squares = _swab(
                s, side, bed, sensitivity if kind == POSITIVE else 1 - sensitivity, 1.0 * (kind == NEGATIVE)
            )
            if not total > 0:
                return -math.inf
            if total * total < 0.6 * count * squares or total < 1e-100:
                _resample(s, side, total, stream)
                side, log_chance, total = 1 - side, log_chance + math.log(total / count), float(count)
    return log_chance + math.log(total / count)


register(Filter, _simulate)
