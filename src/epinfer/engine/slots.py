"""Giving a slot to an individual, and taking it back."""

from epinfer._jit.jit import inner
from epinfer._jit.loops import copy
from epinfer.engine.pairs import enter_column, forget_rows, take_factors
from epinfer.engine.state import State


@inner
def assign(s: State, slot: int, kind: int) -> None:
    """Give a slot to an individual of this kind. Its times are still to be set."""
    design, outbreak = s.design, s.outbreak
    outbreak.kind[slot] = kind
    for feature in range(design.features.shape[1]):
        outbreak.features[feature, slot] = design.features[kind, feature]
    s.totals.pressure[slot], s.totals.trial[slot] = design.no_pressure, design.no_pressure
    forget_rows(s, slot)
    take_factors(s, slot)


@inner
def vacate(s: State, slot: int) -> None:
    """Move the last slot's owner into an empty one."""
    outbreak, totals, reach = s.outbreak, s.totals, s.pairs.reach[s.pairs.side[0]]
    outbreak.size[0] -= 1
    last = outbreak.size[0]
    if slot == last:
        return
    assign(s, slot, outbreak.kind[last])
    outbreak.owner[slot] = outbreak.owner[last]
    for row in range(len(outbreak.times)):
        outbreak.times[row, slot] = outbreak.times[row, last]
    totals.pressure[slot], totals.trial[slot] = totals.pressure[last], totals.pressure[last]
    copy(reach[last], reach[slot], s.design.kernels)
    if outbreak.index_case[0] == last:
        outbreak.index_case[0] = slot
    enter_column(s, slot)
