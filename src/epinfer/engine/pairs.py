"""The kernels between slots, computed a row at a time and kept while their parameters stand still.

Cases lie in order of detection, so those whose part was over before some time make up the start of a row. Passes skip
them, and that start is computed only when it is needed.
"""

from epinfer._jit.intrinsics import fill_part
from epinfer._jit.jit import inner
from epinfer._jit.loops import add_multiple, clear
from epinfer._jit.vector_math import LANES
from epinfer.arrays import Floats
from epinfer.engine.loops import count_above, look_up, multiply
from epinfer.engine.state import INWARD, OUTWARD, State
from epinfer.engine.timetable.contacts import contacts_are_valid


@inner
def lay_contacts(s: State, direction: int, kind: int, factor: float) -> None:
    """Spread one individual's contacts over the row of all kinds, or with `factor` 0 clear them."""
    network = s.design.contacts if direction == OUTWARD else s.design.contacts_back
    for edge in range(network.starts[kind], network.starts[kind + 1]):
        s.scratch.contact_by_kind[network.ends[edge]] = factor * network.weights[edge]


@inner
def _line(s: State, direction: int, slot: int) -> int:
    """Where the rows of a slot are kept. Slots beyond the memory limit share a spare line, which is never fresh."""
    pairs, side = s.pairs, s.pairs.side[0]
    return int((side if s.design.symmetric else 2 * side + direction) * (pairs.kept + 1) + min(slot, pairs.kept))


@inner
def first_after(s: State, ends: Floats, time: float) -> int:
    """The first slot that can matter from `time` on. `ends` is `all_exposed` for targets, `all_removed` for sources."""
    blocks = s.design.known // LANES
    return int(blocks - count_above(ends, time, blocks)) * LANES


@inner
def kernel_line(s: State, direction: int, slot: int, first: int) -> int:
    """The line of `pairs.rows` with the kernels between this slot and each from `first` on, and 0 for itself."""
    line, missing = _line(s, direction, slot), s.pairs.missing
    if first < missing[line]:
        _compute_rows(s, direction, slot, first, min(missing[line], s.outbreak.size[0]), s.pairs.rows[line])
        missing[line] = first if slot < s.pairs.kept else missing[line]
    return line


@inner
def _compute_rows(s: State, direction: int, slot: int, first: int, stop: int, rows: Floats) -> None:
    design, outbreak, scratch, kind = s.design, s.outbreak, s.scratch, s.outbreak.kind[slot]
    if len(design.contacts.ends):
        lay_contacts(s, direction, kind, 1.0)
        for other in range(first, stop):
            scratch.contact_by_slot[other] = scratch.contact_by_kind[outbreak.kind[other]]
        lay_contacts(s, direction, kind, 0.0)
    code = design.code.outward if direction == OUTWARD else design.code.inward
    geometry = design.geometry
    if not len(geometry.levels):
        contact = geometry.by_pair[kind] if len(geometry.by_pair) else scratch.contact_by_slot
        fill_part(code, s.point.theta, outbreak.own[slot], outbreak.features, contact, stop - first, rows, first)
    for kernel in range(design.kernels):
        if len(geometry.levels):
            look_up(
                s.pairs.by_level[s.pairs.side[0], kernel], geometry.level_of[kind][first:stop], rows[kernel][first:]
            )
        if design.factored:
            factors = s.pairs.slot_factors[s.pairs.side[0]]
            own, others = direction * design.kernels + kernel, (1 - direction) * design.kernels + kernel
            multiply(rows[kernel][first:], factors[own, slot], factors[others][first:], stop - first)
        rows[kernel, slot] = 0.0
        if kind < design.first_case:  # an occult that was culled has a slot among the culled too
            rows[kernel, kind] = 0.0
        for other in range(first, stop if design.shares_slots else 0):
            if outbreak.owner[other] == outbreak.owner[slot]:
                rows[kernel, other] = 0.0


@inner
def rates(s: State, direction: int, slot: int, epoch: int, stage: int, first: int) -> tuple[int, float]:
    """A line of `pairs.rows` whose first row, times the factor that comes with it, is the rates with the slots.

    It holds them from `first` on. `stage` is counted among those that infect.
    """
    line, weights, rows = kernel_line(s, direction, slot, first), s.point.weights[epoch], s.pairs.rows
    if s.design.kernels == 1:
        return line, weights[stage]
    total, count = rows[len(rows) - 1, 0][first:], s.outbreak.size[0] - first
    clear(total, count)
    for kernel in range(s.design.kernels):
        if weights[stage * s.design.kernels + kernel]:
            add_multiple(rows[line, kernel][first:], weights[stage * s.design.kernels + kernel], total, count)
    return len(rows) - 1, 1.0


@inner
def take_factors(s: State, slot: int) -> None:
    """A personal effect makes a slot's factors its own. Those of its neighbours are then worked out again with it."""
    pairs, side, outbreak = s.pairs, s.pairs.side[0], s.outbreak
    if s.effects.personal.shape[1]:
        code, contact, first = s.design.code.factors, s.scratch.contact_by_slot, slot - slot % LANES
        fill_part(
            code, s.point.theta, outbreak.own[slot], outbreak.features, contact, 1, pairs.slot_factors[side], first
        )
        return
    for factor in range(2 * s.design.kernels):
        pairs.slot_factors[side, factor, slot] = pairs.factors[side, factor, outbreak.segment[slot]]


@inner
def forget_rows(s: State, slot: int) -> None:
    for direction in range(2):
        s.pairs.missing[_line(s, direction, slot)] = len(s.outbreak.kind)


@inner
def enter_column(s: State, slot: int) -> None:
    """Write a slot that has a new owner into the rows that are kept for the others."""
    rows, kept = s.pairs.rows, min(s.outbreak.size[0], s.pairs.kept)
    for direction in range(0 if not kept else 1 if s.design.symmetric else 2):
        own, first = kernel_line(s, INWARD - direction, slot, 0), _line(s, direction, 0)
        for kernel in range(s.design.kernels):
            for other in range(s.design.first_case, kept):
                rows[first + other, kernel, slot] = rows[own, kernel, other]


@inner
def group_of(s: State, kind: int) -> int:
    starts = s.design.group_starts
    low, high = 0, len(starts) - 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if starts[middle] <= kind else (low, middle)
    return low


@inner
def rates_are_valid(s: State) -> bool:
    """Whether the factors of the rates that might be negative are not, for any pair."""
    design, timetable = s.design, s.design.timetable
    for source in design.doubted_sources:
        if design.doubts_pairs:
            group = group_of(s, timetable.kind[source])
            valid = _are_valid(s, source, design.group_starts[group], design.group_starts[group + 1])
            valid &= _are_valid(s, source, timetable.group_starts[group], timetable.group_starts[group + 1])
        else:
            valid = _are_valid(s, source, 0, len(design.features) if design.doubts_targets else 1)
        if not valid:
            return False
    return contacts_are_valid(s)


@inner
def _are_valid(s: State, source: int, first: int, stop: int) -> bool:
    """From one segment to a range of them."""
    design, kinds, contact, out = s.design, s.design.timetable.kind, s.scratch.contact_by_kind, s.scratch.kinds
    kind, one = kinds[source], design.features[source]
    lay_contacts(s, OUTWARD, kind, 1.0)
    fill_part(design.code.doubts, s.point.theta, one, design.everyone, contact, stop - first, out, first)
    lay_contacts(s, OUTWARD, kind, 0.0)
    for other in range(first, stop):
        if not out[0, other] >= 0 and not (design.doubts_pairs and kinds[other] == kind and design.counts[kind] == 1):
            return False
    return True
