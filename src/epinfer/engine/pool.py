"""The sums of the kernels over the pool: the only work that grows with the population.

In a large pool, a kernel that only falls with distance is bounded on each block of neighbours by its value at the
block's nearest corner. Blocks are left out while their bounds add up to less than NEGLIGIBLE of the sum.
"""

import math

from epinfer._jit.intrinsics import fill, fill_from, fill_part
from epinfer._jit.jit import inner, vectorised
from epinfer._jit.loops import add_multiple, clamp, clear, dot, leave_out
from epinfer._jit.vector_math import LANES
from epinfer.arrays import Floats
from epinfer.engine.loops import look_up, multiply
from epinfer.engine.pairs import forget_rows, lay_contacts, take_factors
from epinfer.engine.state import OUTWARD, State
from epinfer.engine.timetable.changing_pool import expose_to_background
from epinfer.model.locality import BLOCK

NEGLIGIBLE = 1e-7


@inner
def _weigh_pool(s: State, theta: Floats, factors: Floats, pool: Floats) -> None:
    """Fill in each segment's factors, and for the pool its count times its factor as a target."""
    design = s.design
    one, segments = design.features[0], len(design.features)
    fill(design.code.factors, theta, one, design.everyone, s.scratch.contact_by_kind, segments, factors)
    for kernel in range(design.kernels):
        of_target, counts = factors[design.kernels + kernel][design.known :], design.counts[design.known :]
        for kind in range(len(counts)):
            pool[kernel, kind] = counts[kind] * of_target[kind]
        for segment in range(segments if design.timetable.has_segments else 0):
            pool[kernel, segment] = _counted(s, segment, of_target[segment])
        for block in range(design.boxes.shape[2]):
            members = pool[kernel, block * BLOCK : min((block + 1) * BLOCK, len(counts))]
            pool[kernel, design.pool.shape[1] + block] = _sum_below(members, math.inf)


@inner
def _counted(s: State, segment: int, value: float) -> float:
    """For all the members of a segment. The place of a kind that is not steady has none."""
    timetable = s.design.timetable
    is_used = timetable.low[segment] < timetable.high[segment]
    return float(s.design.counts[timetable.kind[segment]] * value) if is_used else 0.0


@vectorised
def _sum_below(values: Floats, limit: float) -> float:
    total = 0.0
    for at in range(len(values)):
        total += values[at] if values[at] < limit else 0.0
    return total


@inner
def _add_blocks(s: State, theta: Floats, slot: int, pool: Floats, first: int, stop: int, sums: Floats) -> None:
    """Add the sums over the blocks from `first` up to `stop`."""
    design, rows, kind = s.design, s.scratch.kinds, s.outbreak.kind[slot]
    count = min(stop * BLOCK, len(design.counts) - design.known) - first * BLOCK
    fill_from(design.code.outward, theta, s.outbreak.own[slot], design.pool, first * BLOCK, count, rows)
    for kernel in range(design.kernels):
        leave_out(rows[kernel][:count], kind - design.known - first * BLOCK, design.counts[kind])
        sums[kernel] += dot(rows[kernel], pool[kernel][first * BLOCK :], count)


@vectorised
def _nearest(place: float, low: Floats, high: Floats, nearest: Floats) -> None:
    for block in range(len(low)):
        nearest[block] = clamp(place, low[block], high[block])


@inner
def _sum_near(s: State, theta: Floats, slot: int, pool: Floats, sums: Floats) -> None:
    design, scratch, bounds, blocks = s.design, s.scratch, s.scratch.bounds, s.design.boxes.shape[2]
    one, best = s.outbreak.own[slot], 0
    for feature in range(len(one)):
        _nearest(one[feature], design.boxes[0, feature], design.boxes[1, feature], scratch.nearest[feature])
    fill(design.code.outward, theta, one, scratch.nearest, scratch.contact_by_kind, blocks, bounds)
    for kernel in range(design.kernels):
        multiply(bounds[kernel], 1.0, pool[kernel][design.pool.shape[1] :], blocks)
    for block in range(blocks):
        best = block if bounds[0, block] > bounds[0, best] else best
    clear(sums, len(sums))
    _add_blocks(s, theta, slot, pool, best, best + 1, sums)
    for kernel in range(design.kernels):
        limit = allowed = NEGLIGIBLE * sums[kernel]
        while 0 < allowed < _sum_below(bounds[kernel][:blocks], limit):
            limit /= 6
        for block in range(blocks):  # the first row becomes a mark for each block that any kernel needs
            needed = not (bounds[kernel, block] < limit or bounds[kernel, block] == 0)
            bounds[0, block] = max(bounds[0, block] if kernel else 0.0, 1.0 if needed else 0.0)
    bounds[0, best], first = 0.0, 0
    for block in range(blocks + 1):
        if block == blocks or not bounds[0, block]:
            if first < block:
                _add_blocks(s, theta, slot, pool, first, block, sums)
            first = block + 1


@inner
def _sum_pool(s: State, theta: Floats, slot: int, pool: Floats, sums: Floats) -> None:
    """Each kernel from a slot, without its factor as a source, summed over the steady pool of its group."""
    design, scratch, kind = s.design, s.scratch, s.outbreak.kind[slot]
    if design.boxes.shape[2]:
        return _sum_near(s, theta, slot, pool, sums)
    group, by_pair = s.outbreak.group[0], design.geometry.by_pair
    first, stop = design.group_starts[group], design.group_starts[group + 1] - design.known
    lay_contacts(s, OUTWARD, kind, 1.0)
    contact = (by_pair[kind] if len(by_pair) else scratch.contact_by_kind)[design.known :]
    one = s.outbreak.own[slot]
    fill_part(design.code.outward, theta, one, design.pool, contact, stop - first, scratch.kinds, first)
    lay_contacts(s, OUTWARD, kind, 0.0)
    for kernel in range(design.kernels):
        leave_out(scratch.kinds[kernel], kind - design.known, design.counts[kind])
        sums[kernel] = dot(scratch.kinds[kernel][first:], pool[kernel][first:], stop - first)


@inner
def measure_reach(s: State, slot: int) -> None:
    """Sum each kernel from a slot over the pool, or while the surrogate is in use, take its value."""
    pairs, surrogate, kind, side = s.pairs, s.plan.surrogate, s.outbreak.kind[slot], s.pairs.side[0]
    reach, segment = pairs.reach[side, slot], s.outbreak.segment[slot]
    pairs.waiting[slot] = False
    if surrogate.in_use[0]:
        if not surrogate.fitted[segment]:
            _fit_source(s, slot, reach)
        for kernel in range(len(reach)):
            reach[kernel] = math.exp(
                dot(surrogate.coefficients[segment, kernel], surrogate.terms, len(surrogate.terms))
            )
    elif len(s.design.geometry.levels):
        levels, row = s.design.geometry.level_of[kind][s.design.known :], s.scratch.kinds[0]
        for kernel in range(len(reach)):
            look_up(pairs.by_level[side, kernel], levels, row)
            leave_out(row, kind - s.design.known, s.design.counts[kind])
            reach[kernel] = dot(row, pairs.pool[side, kernel], len(levels))
    else:
        _sum_pool(s, s.point.theta, slot, pairs.pool[side], reach)
    for kernel in range(len(reach)):
        reach[kernel] *= pairs.slot_factors[side, kernel, slot]


@inner
def _fit_source(s: State, slot: int, sums: Floats) -> None:
    surrogate, segment = s.plan.surrogate, s.outbreak.segment[slot]
    for point in range(len(surrogate.points)):
        if not surrogate.record[2]:
            _weigh_pool(s, surrogate.points[point], s.pairs.factors[2], surrogate.pools[point])
        _sum_pool(s, surrogate.points[point], slot, surrogate.pools[point], sums)
        for kernel in range(len(sums)):
            log_sum, coefficients = math.log(sums[kernel] + 1e-100), surrogate.coefficients[segment, kernel]
            add_multiple(surrogate.projection[point], log_sum, coefficients, len(coefficients))
    surrogate.fitted[segment], surrogate.record[2] = True, 1.0


@inner
def measure_all(s: State) -> None:
    surrogate = s.plan.surrogate
    for term in range(len(surrogate.terms) if surrogate.in_use[0] else 0):
        surrogate.terms[term] = 1.0
        for at in surrogate.powers[term]:
            if at < len(surrogate.parameters):
                offset = s.point.free[surrogate.parameters[at]] - surrogate.centre[at]
                surrogate.terms[term] *= offset / surrogate.spread[at]
    for slot in range(s.design.first_case, s.outbreak.size[0]):
        kind = s.outbreak.kind[slot]
        if not s.design.onset[kind] >= s.design.removed[kind]:  # or else it has had no time in which to infect
            measure_reach(s, slot)


@inner
def renew_kernels(s: State) -> None:
    """Bring the side in use up to date with the parameters."""
    design, pairs = s.design, s.pairs
    side = pairs.side[0]
    _weigh_pool(s, s.point.theta, pairs.factors[side], pairs.pool[side])
    for slot in range(s.outbreak.size[0]):
        forget_rows(s, slot)
        take_factors(s, slot)
    one, contact, levels = design.features[0], s.scratch.contact_by_kind, design.geometry.levels
    fill(design.code.outward, s.point.theta, one, design.everyone, levels, len(levels), pairs.by_level[side])
    measure_all(s)
    fill(
        design.code.background,
        s.point.theta,
        one,
        design.everyone,
        contact,
        len(design.features),
        pairs.background[side],
    )
    renew_background(s)


@inner
def renew_background(s: State) -> None:
    """Sum the exposure of the whole pool to each kernel of the background."""
    design, side, counts = s.design, s.pairs.side[0], s.design.counts[s.design.known :]
    for kernel in range(design.background_kernels):
        rates, exposure = s.pairs.background[side, kernel][design.known :], s.pairs.background_exposure[side, kernel]
        steady = 0.0 if design.timetable.has_segments else dot(rates, counts, len(counts))
        for kind in range(len(counts) if design.timetable.has_segments else 0):
            steady += _counted(s, kind, rates[kind])
        for epoch in range(len(exposure)):
            exposure[epoch] = steady * (design.edges[epoch + 1] - design.edges[epoch]) if steady else 0.0
        expose_to_background(s, kernel, exposure)


@inner
def renew_segment(s: State, segment: int) -> None:
    """Bring its factors and its background up to date with its features."""
    design, pairs, side, first = s.design, s.pairs, s.pairs.side[0], segment - segment % LANES
    one, contact = design.features[segment], s.scratch.contact_by_kind
    fill_part(design.code.factors, s.point.theta, one, design.everyone, contact, 1, pairs.factors[side], first)
    fill_part(design.code.background, s.point.theta, one, design.everyone, contact, 1, pairs.background[side], first)
    for kernel in range(design.kernels):
        pairs.pool[side, kernel, segment] = _counted(s, segment, pairs.factors[side, design.kernels + kernel, segment])
