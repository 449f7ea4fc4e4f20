"""The ward's records and a chain's state, laid out for compiled code."""

from typing import NamedTuple

import numpy as np

from epinfer._jit.random import Stream
from epinfer.arrays import Floats, Ints
from epinfer.samplers.numbers import Formulas, Numbers
from epinfer.samplers.walker import Walker
from epinfer.studies.ward.model import WardModel
from epinfer.studies.ward.records import ADMISSION, DISCHARGE

PRESSURE, IMPORTED, SENSITIVITY = range(3)  # the rows of `Numbers.values`
IMPORTS, ACQUISITIONS, OCCULTS, POSITIVES, MISSES = range(5)


class Stays(NamedTuple):
    width: int
    time: Floats  # by event
    kind: Ints
    stay: Ints
    events: Ints  # by stay and kind: its event, or one past the last if it has none
    admitted: Floats  # by stay
    isolated: Floats
    first_positive: Floats
    present_starts: Ints  # by stay, and one more: where those who were in when it began start in `present`
    present: Ints
    swab_starts: Ints
    swab_time: Floats
    swab_positive: Floats


class State(NamedTuple):
    stays: Stays
    walker: Walker
    numbers: Numbers
    stream: Stream
    colonised: Floats  # by stay: its admission if it was imported, and infinity if never
    exposure: Floats  # by state of the ward: the time spent in it by susceptibles
    acquired: Floats  # and how many were colonised in it
    counts: Floats
    marks: Floats  # scratch: the times of swabs and of others' colonisations during a stay
    marked: Ints  # and whose they are
    order: Ints
    tally: Floats  # by stay: how often imported, how often acquired, and the sums of that time and its square


def formulas_of(model: WardModel) -> Formulas:
    return Formulas(model.formulas, list(model.parameters.free), model.features)


def stays_of(model: WardModel) -> Stays:
    records, count = model.records, len(model.records.admitted)
    time, kind, stay = records.events
    events, inside, present = np.full((count, 3), len(time)), dict[int, None](), [list[int]()] * count
    events[stay, kind] = np.arange(len(time))
    for what, who in zip(kind.tolist(), stay.tolist(), strict=True):
        if what == ADMISSION:
            present[who], inside[who] = list(inside), None
        elif what == DISCHARGE:
            del inside[who]
    swabs, first_positive = records.swabs, np.full(count, np.inf)
    positive = swabs[records.positive[swabs] == 1]
    np.minimum.at(first_positive, records.stay[positive], records.time[positive])
    return Stays(
        width=model.width,
        time=time,
        kind=kind,
        stay=stay,
        events=events,
        admitted=records.admitted.copy(),
        isolated=records.isolated.copy(),
        first_positive=first_positive,
        present_starts=np.cumsum([0, *map(len, present)]),
        present=np.array([other for others in present for other in others], dtype=np.int64),
        swab_starts=np.searchsorted(records.stay[swabs], np.arange(count + 1)),
        swab_time=records.time[swabs],
        swab_positive=records.positive[swabs],
    )
