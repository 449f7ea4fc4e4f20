"""The sums of the kernels over the pool: the only work that grows with the population."""

import math

from epinfer.arrays import Floats
from epinfer.native.intrinsics import fill
from epinfer.native.jit import inner
from epinfer.native.loops import add_multiple, dot
from epinfer.studies.cases.engine.pairs import forget_rows, lay_contacts, take_factors
from epinfer.studies.cases.engine.state import OUTWARD, State


@inner
def _weigh_pool(s: State, theta: Floats, factors: Floats, pool: Floats) -> None:
    """Fill in each kind's factors, and for the pool its count times its factor as a target."""
    design = s.design
    one, kinds = design.features[0], len(design.counts)
    fill(design.code.factors, theta, one, design.everyone, s.scratch.contact_by_kind, kinds, factors)
    for kernel in range(design.kernels):
        of_target, counts = factors[design.kernels + kernel][design.known :], design.counts[design.known :]
        for kind in range(len(counts)):
            pool[kernel, kind] = counts[kind] * of_target[kind]


@inner
def _sum_pool(s: State, theta: Floats, kind: int, pool: Floats, sums: Floats) -> None:
    """Each kernel from one kind, without its factor as a source, summed over the pool."""
    design, scratch = s.design, s.scratch
    counts, own = design.counts[design.known :], kind - design.known
    lay_contacts(s, OUTWARD, kind, 1.0)
    contact = scratch.contact_by_kind[design.known :]
    fill(design.code.outward, theta, design.features[kind], design.pool, contact, len(counts), scratch.kinds)
    lay_contacts(s, OUTWARD, kind, 0.0)
    for kernel in range(design.kernels):
        row = scratch.kinds[kernel]
        if own >= 0:
            row[own] = row[own] * (1 - 1 / counts[own]) if counts[own] > 1 else 0.0
        sums[kernel] = dot(row, pool[kernel], len(counts))


@inner
def measure_reach(s: State, slot: int) -> None:
    """Sum each kernel from a slot over the pool, or while the surrogate is in use, take its value."""
    pairs, surrogate, kind, side = s.pairs, s.plan.surrogate, s.outbreak.kind[slot], s.pairs.side[0]
    reach = pairs.reach[side, slot]
    if surrogate.in_use[0]:
        if not surrogate.fitted[kind]:
            _fit_source(s, kind, reach)
        for kernel in range(len(reach)):
            reach[kernel] = math.exp(dot(surrogate.coefficients[kind, kernel], surrogate.terms, len(surrogate.terms)))
    else:
        _sum_pool(s, s.point.theta, kind, pairs.pool[side], reach)
    for kernel in range(len(reach)):
        reach[kernel] *= pairs.factors[side, kernel, kind]


@inner
def _fit_source(s: State, kind: int, sums: Floats) -> None:
    surrogate = s.plan.surrogate
    for point in range(len(surrogate.points)):
        if not surrogate.record[2]:
            _weigh_pool(s, surrogate.points[point], s.pairs.factors[2], surrogate.pools[point])
        _sum_pool(s, surrogate.points[point], kind, surrogate.pools[point], sums)
        for kernel in range(len(sums)):
            log_sum, coefficients = math.log(sums[kernel] + 1e-100), surrogate.coefficients[kind, kernel]
            add_multiple(surrogate.projection[point], log_sum, coefficients, len(coefficients))
    surrogate.fitted[kind], surrogate.record[2] = True, 1.0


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
        measure_reach(s, slot)


@inner
def renew_kernels(s: State) -> None:
    """Bring the side in use up to date with the parameters."""
    design, pairs = s.design, s.pairs
    side, counts, background = pairs.side[0], design.counts[design.known :], pairs.background[pairs.side[0]]
    _weigh_pool(s, s.point.theta, pairs.factors[side], pairs.pool[side])
    for slot in range(s.outbreak.size[0]):
        forget_rows(s, slot)
        take_factors(s, slot)
    measure_all(s)
    one, contact = design.features[0], s.scratch.contact_by_kind
    fill(design.code.background, s.point.theta, one, design.everyone, contact, len(design.counts), background)
    for kernel in range(design.background_kernels):
        pairs.background_reach[side, kernel] = dot(background[kernel][design.known :], counts, len(counts))
