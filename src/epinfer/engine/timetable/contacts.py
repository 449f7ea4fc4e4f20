"""The corrections that dated contacts make to the kernels. Each pass reads only the edges of one segment that meet
the times in question, so no cost grows with the dates or with the pairs."""

from epinfer._jit.intrinsics import fill_part
from epinfer._jit.jit import inner
from epinfer._jit.loops import clamp, first_above
from epinfer.arrays import Floats
from epinfer.engine.courses import only_with_stages
from epinfer.engine.profiles import height_at, mass_between
from epinfer.engine.state import State


@inner
def seats_of(s: State, segment: int) -> tuple[int, int]:
    """A range with all the slots of a segment that has contacts. It has others too if a stage can come round again."""
    outbreak, slot = s.outbreak, s.outbreak.seat[segment]
    if s.design.repeats:
        return 0, outbreak.size[0]
    return (slot, slot + 1) if slot < outbreak.size[0] and outbreak.segment[slot] == segment else (0, 0)


@inner
def _fill_edge(s: State, code: int, source: Floats, target: int, weight: float) -> None:
    """Leave the formulas of `code` in the target's column of `scratch.kinds`."""
    contact = s.scratch.contact_by_kind
    contact[target] = weight
    fill_part(code, s.point.theta, source, s.design.everyone, contact, 1, s.scratch.kinds, target)
    contact[target] = 0.0


@only_with_stages(0.0)
def press_by_contacts(
    s: State, slot: int, stage: int, entered: float, kernel: int, low: float, high: float, factor: float, out: Floats
) -> float:
    """As `press`, for one kernel's corrections. The exposure that it returns includes that of the uninfected."""
    outbreak, edges, own, total = s.outbreak, s.design.timetable.outward, s.outbreak.segment[slot], 0.0
    for edge in range(first_above(edges.latest, edges.starts[own], edges.starts[own + 1], low), edges.starts[own + 1]):
        if edges.low[edge] >= high:
            break
        since, until, target = max(low, edges.low[edge]), min(high, edges.high[edge]), edges.other[edge]
        if since >= until:
            continue
        _fill_edge(s, s.design.timetable.code, outbreak.own[slot], target, edges.weight[edge])
        rate, mass = s.scratch.kinds[kernel, target], mass_between(s, slot, stage, entered, since, until)
        first, stop = seats_of(s, target)
        for other in range(first, stop):
            if outbreak.segment[other] != target:
                continue
            if since < outbreak.exposed[other] <= until:
                out[other] += factor * rate * height_at(s, slot, stage, entered, outbreak.exposed[other])
            taken = clamp(outbreak.pooled_from[other], since, until)
            mass -= mass_between(s, slot, stage, entered, taken, clamp(outbreak.pooled_until[other], since, until))
        total += rate * mass
    return total


@only_with_stages((0.0, 0.0))
def feel_by_contacts(s: State, slot: int, epoch: int, old: float, new: float) -> tuple[float, float]:
    """As `feel`, for the corrections of all kernels and stages, with their weights in an epoch."""
    outbreak, timetable, edges, own = (
        s.outbreak,
        s.design.timetable,
        s.design.timetable.inward,
        s.outbreak.segment[slot],
    )
    pressure, total, last = 0.0, 0.0, edges.starts[own + 1]
    edge = first_above(edges.latest, edges.starts[own], last, min(old, new))
    while edge > edges.starts[own] and edges.latest[edge - 1] == new:
        edge -= 1
    while edge < last and edges.low[edge] < max(old, new):
        first, stop = seats_of(s, edges.other[edge])
        for other in range(first, stop):
            for stage in range(s.design.stages if outbreak.segment[other] == edges.other[edge] else 0):
                low = max(edges.low[edge], outbreak.begins[stage, other])
                high = min(edges.high[edge], outbreak.ends[stage, other])
                if not (low < high and low < max(old, new) and min(old, new) <= high):
                    continue
                _fill_edge(s, timetable.code, outbreak.own[other], own, edges.weight[edge])
                rate, entered = 0.0, outbreak.entered[stage, other]
                for kernel in timetable.corrected:
                    rate += s.point.weights[epoch, stage * s.design.kernels + kernel] * s.scratch.kinds[kernel, own]
                if low < new <= high:
                    pressure += rate * height_at(s, other, stage, entered, new)
                total += rate * mass_between(s, other, stage, entered, clamp(old, low, high), clamp(new, low, high))
        edge += 1
    return pressure, total


@only_with_stages(True)
def contacts_are_valid(s: State) -> bool:
    """Whether the factors of the rates that might be negative are not, on any edge."""
    design, edges = s.design, s.design.timetable.outward
    for source in range(len(design.features) if design.timetable.doubts_contacts else 0):
        for edge in range(edges.starts[source], edges.starts[source + 1]):
            _fill_edge(s, design.code.doubts, design.features[source], edges.other[edge], edges.weight[edge])
            if not s.scratch.kinds[0, edges.other[edge]] >= 0:
                return False
    return True
