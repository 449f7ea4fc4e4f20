"""Giving a slot to an individual, and taking it back."""

from epinfer._jit.jit import inner
from epinfer._jit.loops import copy
from epinfer.engine.pairs import enter_column, forget_rows, take_factors
from epinfer.engine.state import State


@inner
def assign(s: State, slot: int, segment: int) -> None:
    """Give a slot to an individual in this segment, which for a steady kind is the kind. Its `owner` must be set
    already, and its times are still to be."""
    outbreak = s.outbreak
    outbreak.segment[slot], outbreak.kind[slot] = segment, s.design.timetable.kind[segment]
    outbreak.seat[segment] = slot
    s.totals.pressure[slot], s.totals.trial[slot] = s.design.no_pressure, s.design.no_pressure
    describe(s, slot)


@inner
def describe(s: State, slot: int) -> None:
    """Give a slot the features and factors of its segment and its owner."""
    take_features(s, slot)
    forget_rows(s, slot)
    take_factors(s, slot)


@inner
def take_features(s: State, slot: int) -> None:
    design, outbreak, personal = s.design, s.outbreak, s.effects.personal
    for feature in range(design.features.shape[1]):
        outbreak.own[slot, feature] = design.features[outbreak.segment[slot], feature]
    for column in range(personal.shape[1]):
        feature = design.effects.feature[design.effects.first_personal + column]
        outbreak.own[slot, feature] = personal[outbreak.owner[slot], column]
    for feature in range(design.features.shape[1]):
        outbreak.features[feature, slot] = outbreak.own[slot, feature]


@inner
def vacate(s: State, slot: int) -> None:
    """Move the last slot's owner into an empty one."""
    outbreak, totals, reach = s.outbreak, s.totals, s.pairs.reach[s.pairs.side[0]]
    outbreak.size[0] -= 1
    last = outbreak.size[0]
    if slot == last:
        return
    outbreak.owner[slot] = outbreak.owner[last]
    assign(s, slot, outbreak.segment[last])
    for row in range(len(outbreak.times)):
        outbreak.times[row, slot] = outbreak.times[row, last]
    totals.pressure[slot], totals.trial[slot] = totals.pressure[last], totals.pressure[last]
    copy(reach[last], reach[slot], s.design.kernels)
    if outbreak.index_case[0] == last:
        outbreak.index_case[0] = slot
    enter_column(s, slot)
