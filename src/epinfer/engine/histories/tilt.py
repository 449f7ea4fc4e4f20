"""A factor for each infection, by kind and time, that annealing puts into the density. A fit has none.

Time is mapped to bins through a logistic curve. The factor is a constant for the bin times the slope of that curve, so
it has a finite integral even where time has no beginning or no end.
"""

import math

import numpy as np

from epinfer._jit.jit import inner
from epinfer._jit.random import uniform
from epinfer.engine.histories.people import is_initial
from epinfer.engine.state import State

BINS = 24
CENTRE, SCALE, LOW, HIGH = range(4)  # of `Tilt.frames`. The last two are the curve at the ends of observation.


@inner
def position_of(s: State, kind: int, time: float) -> float:
    """From 0 at the start of observation to BINS at its end."""
    frame = s.stages.tilt.frames[kind]
    height = 1 / (1 + math.exp((frame[CENTRE] - time) / frame[SCALE]))
    return float(min(max(BINS * (height - frame[LOW]) / (frame[HIGH] - frame[LOW]), 0.0), BINS))


@inner
def time_at(s: State, kind: int, position: float) -> float:
    frame = s.stages.tilt.frames[kind]
    height = frame[LOW] + position / BINS * (frame[HIGH] - frame[LOW])
    return float(frame[CENTRE] + frame[SCALE] * math.log(height / (1 - height)))


@inner
def log_slope(s: State, kind: int, time: float) -> float:
    """Of the curve, as a share of its slope at the centre."""
    frame = s.stages.tilt.frames[kind]
    distance = abs(time - frame[CENTRE]) / frame[SCALE]
    return float(2 * math.log(2 / (1 + math.exp(-distance))) - distance)


@inner
def is_confining(s: State) -> bool:
    """Whether it is the tilt that keeps infections with no source within bounds."""
    return bool(s.stages.tilt.power[0] and s.totals.stray[0] and s.stages.graph.end - s.stages.graph.start == math.inf)


@inner
def draw_confined(s: State, kind: int) -> float:
    """A time from the logistic law that has the tails of the tilt at its present power."""
    frame, height = s.stages.tilt.frames[kind], uniform(s.stream)
    time = frame[CENTRE] + frame[SCALE] / s.stages.tilt.power[0] * math.log(height / (1 - height))
    return float(np.ceil(time) if s.design.discrete else time)


@inner
def confined_density(s: State, kind: int, time: float) -> float:
    frame = s.stages.tilt.frames[kind]
    rate = s.stages.tilt.power[0] / frame[SCALE]
    if s.design.discrete:
        distance = abs(time - 0.5 - frame[CENTRE])
        return 1 / (1 + math.exp(rate * (distance - 0.5))) - 1 / (1 + math.exp(rate * (distance + 0.5)))
    tail = math.exp(-rate * abs(time - frame[CENTRE]))
    return float(rate * tail / (1 + tail) ** 2)


@inner
def bin_of(s: State, row: int, entry: int) -> int:
    """That of an infection, BINS for a beginning by `initial_share`, and -1 for any other entry."""
    graph, people = s.stages.graph, s.stages.people
    if is_initial(s, row, entry):
        return -1 if graph.initial_count[people.stage[row, 0]] else BINS
    if entry and people.stage[row, entry - 1] != graph.susceptible:
        return -1
    time = people.time[row, entry] - (0.5 if s.design.discrete else 0.0)
    return min(int(position_of(s, people.kind[row], time)), BINS - 1)


@inner
def log_tilt(s: State, row: int) -> float:
    people, kind, total = s.stages.people, s.stages.people.kind[row], 0.0
    for entry in range(people.length[row]):
        at = bin_of(s, row, entry)
        if at >= 0:
            total += s.stages.tilt.logs[kind, at]
        if 0 <= at < BINS:
            total += log_slope(s, kind, people.time[row, entry])
    return total


@inner
def log_tilt_ratio(s: State) -> float:
    """Of the drafts on offer to the histories that they would replace."""
    work, total = s.stages.work, 0.0
    for draft in range(work.offers[0]):
        total += log_tilt(s, draft) - log_tilt(s, work.offered[draft])
    return float(s.stages.tilt.power[0] * total)
