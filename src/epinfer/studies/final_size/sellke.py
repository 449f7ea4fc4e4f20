"""The Sellke construction of a final size, and its Markov chains (Neal and Xiang, 2016, section 3).

Cases are numbered in order of infection. After k of them, the susceptibles' rates sum to alpha_k, and the next needs
the further pressure L_k / alpha_k, with L_k standard exponential. With T_k the sum of those, and C_k the sum of the
periods, the outbreak has m cases if T_k <= C_k for each k < m and T_m > C_m. With L_m integrated out, that has
the probability

    P(order) * [H <= 1] * exp(-alpha_m * (C_m - T_(m-1))),    where H is the greatest T_k / C_k.

Several index cases are the first in that order. Their T_k are 0, and their L_k have no effect.

Multiplying every rate by c only divides H and T by c. A collapsed move therefore ends by drawing c as H plus an
exponential, which integrates out the scale of the rates if its prior is flat, and is corrected for any other.

`auto` collapses a working scale instead of a parameter, so it needs none (Liu and Wu, 1999). It moves the rates'
parameters with the T_k held: their likelihood is then the product over types of rate**cases * exp(-rate * exposure).
"""

import math
from typing import NamedTuple

from epinfer._jit import laws
from epinfer._jit.intrinsics import by_reference
from epinfer._jit.jit import entry, inner
from epinfer._jit.priors import rescale
from epinfer._jit.random import Stream, accepts, below, gamma, uniform
from epinfer.arrays import Bools, Floats, Ints
from epinfer.samplers.numbers import Numbers, compute, take_law
from epinfer.samplers.walker import FREE, LEAP, THETA, Walker, nudge, propose, record, refresh, resolve, settle

AUTO, COLLAPSED, NON_COLLAPSED = range(3)
ORDER, STEPS, PERIODS, PARAMETERS = range(4)  # what a proposal changes
LOG_ORDER, HIGHEST, REACHED, PRESSURE, LEFT, STEP_SUM, BOOST = range(7)  # log P(order), H, T_(m-1), C_m, alpha_m
NOW, BEFORE = 0, 1
WITH_THRESHOLDS_HELD = 0  # the block of moves that `auto` makes so
ACCEPTANCE = 0.3
LEAPS, RENEWALS = 4, 2  # in a sweep of `auto`


class Sellke(NamedTuple):
    """Arrays whose first axis has two sides hold NOW, and BEFORE a proposal."""

    walker: Walker
    numbers: Numbers  # the rate on each type, then the arguments of the period
    stream: Stream
    method: int
    scale: int  # the position of a parameter that multiplies every rate, or -1
    law: Floats  # of the period, by side
    kind: Ints  # by side and case
    origin: Ints  # by side and case: its row of unknown type, or -1
    steps: Floats  # by side and case: L
    periods: Floats
    sums: Floats  # by side
    spared: Floats  # by side and type: how many escaped
    known_spared: Floats  # by type
    unknown_spared: Ints  # by row of unknown type
    possible: Floats  # by such row and type
    shares: Floats  # of the ORDER, STEPS and PERIODS that a proposal renews, and its tries
    thresholds: Floats  # by case: T, or as scratch alpha
    by_type: Floats  # cases, exposure, and scratch
    index_cases: int


@inner
def _renew(s: Sellke) -> bool:
    """Compute the rates and the period's law, and return whether they are allowed."""
    compute(s.numbers, s.walker.point[THETA])
    valid = take_law(s.numbers, 1, s.law[NOW])
    for kind in range(s.numbers.size):
        valid &= 0 <= s.numbers.values[0, kind] < math.inf
    return valid


@inner
def _weigh(s: Sellke) -> None:
    """Fill in the sums."""
    sums, rates, kinds, alphas = s.sums[NOW], s.numbers.values[0], s.kind[NOW], s.thresholds
    alpha, product, log_order = 0.0, 1.0, 0.0
    for kind in range(s.numbers.size):
        alpha += s.spared[NOW, kind] * rates[kind]
    sums[LEFT] = alpha * sums[BOOST]
    for case in range(len(kinds) - 1, -1, -1):
        alpha += rates[kinds[case]]
        alphas[case] = 1 / alpha
        product *= rates[kinds[case]] * alphas[case]
        if product < 1e-200:
            product, log_order = 1.0, log_order + math.log(product)
    highest, reached, pressure, step_sum = 0.0, 0.0, s.periods[NOW, 0], 0.0
    for case in range(1, len(kinds)):
        if case >= s.index_cases:
            reached += s.steps[NOW, case - 1] * alphas[case]
            step_sum += s.steps[NOW, case - 1]
        if reached > highest * pressure:
            highest = reached / pressure
        pressure += s.periods[NOW, case]
    sums[LOG_ORDER], sums[PRESSURE], sums[STEP_SUM] = log_order + math.log(product), pressure, step_sum
    sums[HIGHEST], sums[REACHED] = highest / sums[BOOST], reached / sums[BOOST]


@inner
def _decay(sums: Floats) -> float:
    """The rate of the exponential from which c is drawn. It is alpha_m * C_m, unless that leaves c nearly free."""
    decay = sums[LEFT] * sums[PRESSURE]
    return float(decay + (1 / sums[HIGHEST] if sums[HIGHEST] > 0 and decay * sums[HIGHEST] < 1 else 0.0))


@inner
def _boost_shape(s: Sellke) -> int:
    """Of the working scale's Gamma law: one more than the number of thresholds that it multiplies."""
    return len(s.thresholds) - s.index_cases + 1


@inner
def _log_weight(s: Sellke, sums: Floats, factor: float) -> float:
    """The log of the target over the density of the proposal of c, when c is `factor`."""
    escaped, decay = sums[LEFT] * (factor * sums[PRESSURE] - sums[REACHED]), _decay(sums)
    weight = sums[LOG_ORDER] - escaped + decay * (factor - sums[HIGHEST]) - math.log(decay)
    if s.method == AUTO:
        exposure = (sums[STEP_SUM] + escaped) / (sums[BOOST] * factor)
        weight += _boost_shape(s) * math.log(exposure) - exposure
    return float(weight)


@inner
def _upper_factor(s: Sellke) -> float:
    """With L_m held, the factor on the rates at which there would be one more case."""
    sums = s.sums[NOW]
    return float((sums[REACHED] + s.steps[NOW, s.kind.shape[1] - 1] / sums[LEFT]) / sums[PRESSURE])


@inner
def _multiply_rates(s: Sellke, factor: float) -> float:
    """Returns the log ratio of the priors."""
    sums, free = s.sums[NOW], s.walker.point[FREE]
    sums[HIGHEST], sums[REACHED], sums[LEFT] = sums[HIGHEST] / factor, sums[REACHED] / factor, sums[LEFT] * factor
    if s.method == AUTO:
        sums[BOOST] *= factor
        return 0.0
    before = refresh(s.walker)
    free[s.scale], log_slope = rescale(s.walker.priors[s.scale], free[s.scale], math.log(factor))
    for kind in range(s.numbers.size):
        s.numbers.values[0, kind] *= factor
    return refresh(s.walker) - before + log_slope - math.log(factor)


@inner
def _judge(s: Sellke, collapsing: bool) -> float:
    """The log ratio of a proposal, for all but its own density and that of what it changed."""
    sums = s.sums[NOW]
    _weigh(s)
    if not collapsing:
        holds = sums[HIGHEST] <= 1 < _upper_factor(s)
        return float(sums[LOG_ORDER] - s.sums[BEFORE, LOG_ORDER]) if holds else -math.inf
    factor = sums[HIGHEST] - math.log(uniform(s.stream)) / _decay(sums)
    return _log_weight(s, sums, factor) - _log_weight(s, s.sums[BEFORE], 1.0) + _multiply_rates(s, factor)


@inner
def _keep(s: Sellke, part: int, accepted: bool) -> None:
    """Make both sides alike again, after a proposal that changed this part."""
    source, target = (NOW, BEFORE) if accepted else (BEFORE, NOW)
    for at in range(s.sums.shape[1]):
        s.sums[target, at] = s.sums[source, at]
    for at in range(laws.LAW_SIZE if part == PARAMETERS else 0):
        s.law[target, at] = s.law[source, at]
    for case in range(s.kind.shape[1] if part == ORDER else 0):
        s.kind[target, case], s.origin[target, case] = s.kind[source, case], s.origin[source, case]
    values = s.steps if part == STEPS else s.periods
    for case in range(s.kind.shape[1] if part != ORDER else 0):
        values[target, case] = values[source, case]
    if not accepted and (s.method != AUTO or part == PARAMETERS):
        _renew(s)


@inner
def _refresh_part(s: Sellke, part: int) -> None:
    """Draw a share of the L_k or the periods from their laws, or shuffle a share of the order."""
    cases, stream = s.kind.shape[1], s.stream
    for _ in range(math.ceil(s.shares[0, part] * cases)):
        case = below(stream, cases)
        if part == ORDER:
            other, kinds, origins = below(stream, cases), s.kind[NOW], s.origin[NOW]
            kinds[case], kinds[other], origins[case], origins[other] = (
                kinds[other],
                kinds[case],
                origins[other],
                origins[case],
            )
        elif part == STEPS:
            s.steps[NOW, case] = -math.log(uniform(stream))
        else:
            s.periods[NOW, case] = laws.draw(s.law[NOW], stream)
    accepted = accepts(stream, _judge(s, s.method != NON_COLLAPSED))
    settle(s.walker, accepted)
    _keep(s, part, accepted)
    s.shares[1, part] += 1
    s.shares[0, part] = min(
        max(s.shares[0, part] * nudge(s.walker, accepted, ACCEPTANCE, s.shares[1, part]), 0.9 / cases), 1.0
    )


@inner
def _carry_periods(s: Sellke) -> float:
    """Let the periods follow their new law where they can, and return the log ratio of densities with the Jacobian."""
    old, new, periods, log_ratio = s.law[BEFORE], s.law[NOW], s.periods[NOW], 0.0
    if laws.same(old, new):
        return 0.0
    for case in range(0 if laws.is_whole(new) else len(periods)):
        periods[case], s.thresholds[case] = laws.carry(old, new, periods[case])
    log_ratio = 0.0 if laws.is_whole(new) else laws.sum_of_logs(s.thresholds, 0.0)
    return log_ratio + laws.total_log_density(new, periods) - laws.total_log_density(old, s.periods[BEFORE])


@inner
def _walk(s: Sellke, move: int) -> None:
    """Move the parameters with the L_k held. If nobody escaped, the scale has no upper limit, and walks too."""
    log_ratio = propose(s.walker, move, s.stream)
    if log_ratio > -math.inf and _renew(s):
        log_ratio += _carry_periods(s)
        log_ratio += _judge(s, s.method == AUTO or (s.method == COLLAPSED and s.sums[BEFORE, LEFT] > 0))
    else:
        log_ratio = -math.inf
    _keep(s, PARAMETERS, resolve(s.walker, move, log_ratio, s.stream))


@inner
def _draw_scale(s: Sellke) -> None:
    """For `non-collapsed`: uniform over the values that give the same outbreak, if those have an end."""
    low, high = s.sums[NOW, HIGHEST], _upper_factor(s)
    factor = low + (high - low) * uniform(s.stream)
    log_ratio = _multiply_rates(s, factor) if high < math.inf else _judge(s, True)
    accepted = accepts(s.stream, log_ratio)
    settle(s.walker, accepted)
    _keep(s, ORDER, accepted)


@inner
def _find_thresholds(s: Sellke) -> None:
    _weigh(s)
    for case in range(s.index_cases):
        s.thresholds[case] = 0.0
    for case in range(s.index_cases, len(s.thresholds)):
        s.thresholds[case] = s.thresholds[case - 1] + s.steps[NOW, case - 1] * s.thresholds[case] / s.sums[NOW, BOOST]


@inner
def _find_steps(s: Sellke) -> None:
    """The inverse of `_find_thresholds`, at the present rates times BOOST. It draws L_m afresh."""
    rates, alpha, last = s.numbers.values[0], 0.0, len(s.thresholds) - 1
    for kind in range(s.numbers.size):
        alpha += s.spared[NOW, kind] * rates[kind]
    pressure = 0.0
    for case in range(last + 1):
        pressure += s.periods[NOW, case]
    s.steps[NOW, last] = alpha * (pressure - s.thresholds[last]) - math.log(uniform(s.stream))
    for case in range(last, 0, -1):
        alpha += rates[s.kind[NOW, case]]
        s.steps[NOW, case - 1] = s.sums[NOW, BOOST] * alpha * (s.thresholds[case] - s.thresholds[case - 1])
    _weigh(s)
    _keep(s, STEPS, True)


@inner
def _tally_types(s: Sellke) -> None:
    cases, exposure = s.by_type[0], s.by_type[1]
    for kind in range(s.numbers.size):
        cases[kind], exposure[kind] = 0.0, s.spared[NOW, kind] * s.sums[NOW, PRESSURE]
    for case in range(len(s.thresholds)):
        cases[s.kind[NOW, case]] += 1
        exposure[s.kind[NOW, case]] += s.thresholds[case]


@inner
def _log_total_rates(s: Sellke) -> float:
    """Each index case is drawn in proportion to its rate, so the total rate of those left divides the likelihood."""
    rates, total, log_totals = s.numbers.values[0], 0.0, 0.0
    for kind in range(s.numbers.size):
        total += (s.by_type[0, kind] + s.spared[NOW, kind]) * rates[kind]
    for case in range(s.index_cases):
        log_totals += math.log(total)
        total -= rates[s.kind[NOW, case]]
    return log_totals


@inner
def _log_centred(s: Sellke) -> float:
    total, rates = -_log_total_rates(s), s.numbers.values[0]
    for kind in range(s.numbers.size):
        total += (s.by_type[0, kind] * math.log(rates[kind]) if s.by_type[0, kind] else 0.0) - rates[kind] * s.by_type[
            1, kind
        ]
    return total


@inner
def _walk_centred(s: Sellke) -> None:
    walker, now = s.walker, _log_centred(s)
    for turn in range(-LEAPS if len(walker.leap.parameters) else 0, len(walker.step)):
        move = max(turn, LEAP)
        if move == LEAP or walker.block[move] == WITH_THRESHOLDS_HELD:
            log_ratio = propose(walker, move, s.stream)
            proposed = _log_centred(s) if _renew(s) else -math.inf
            now = proposed if resolve(walker, move, log_ratio + proposed - now, s.stream) else now
    _renew(s)


@inner
def _choose_type(s: Sellke, row: int, infected: bool, pressure: float) -> int:
    """In proportion to each possible type's share, times the likelihood of this outcome at this pressure."""
    rates, shares, least, total, chosen = s.numbers.values[0], s.by_type[2], math.inf, 0.0, 0
    for kind in range(s.numbers.size):
        least = min(least, rates[kind]) if s.possible[row, kind] and (rates[kind] or not infected) else least
    for kind in range(s.numbers.size):
        if s.possible[row, kind] and rates[kind] >= least:
            total += shares[kind] * (rates[kind] if infected else 1.0) * math.exp((least - rates[kind]) * pressure)
        s.by_type[3, kind] = total
    point = total * uniform(s.stream)
    while s.by_type[3, chosen] < point:
        chosen += 1
    return chosen


@inner
def _draw_types(s: Sellke) -> None:
    """Draw the types' shares from their Dirichlet law, then each unknown type given its threshold.

    That leaves out only the sums of rates in the choice of the index cases, by which the proposal is accepted or not.
    """
    before, cumulative = _log_total_rates(s), s.by_type[3]
    for kind in range(s.numbers.size):
        s.by_type[2, kind] = gamma(s.stream, 1 + s.by_type[0, kind] + s.spared[NOW, kind])
        s.spared[NOW, kind] = s.known_spared[kind]
    for case in range(len(s.thresholds)):
        if s.origin[NOW, case] >= 0:
            s.kind[NOW, case] = _choose_type(s, s.origin[NOW, case], True, s.thresholds[case])
    for row in range(len(s.unknown_spared)):
        _choose_type(s, row, False, s.sums[NOW, PRESSURE])
        for _ in range(s.unknown_spared[row]):
            point, chosen = cumulative[s.numbers.size - 1] * uniform(s.stream), 0
            while cumulative[chosen] < point:
                chosen += 1
            s.spared[NOW, chosen] += 1
    _tally_types(s)
    accepted = accepts(s.stream, before - _log_total_rates(s))
    for kind in range(s.numbers.size):
        s.spared[NOW, kind] = s.spared[BEFORE, kind] = s.spared[NOW if accepted else BEFORE, kind]
    _keep(s, ORDER, accepted)
    _tally_types(s)


@inner
def _move_with_thresholds_held(s: Sellke) -> None:
    _find_thresholds(s)
    _tally_types(s)
    if len(s.unknown_spared):
        _draw_types(s)
    if s.method == AUTO:
        _walk_centred(s)
        exposure = 0.0
        for kind in range(s.numbers.size):
            exposure += s.numbers.values[0, kind] * s.by_type[1, kind]
        s.sums[NOW, BOOST] = gamma(s.stream, _boost_shape(s)) / exposure
    _find_steps(s)


@inner
def _sweep(s: Sellke) -> None:
    if s.method == AUTO or len(s.unknown_spared):
        _move_with_thresholds_held(s)
    for move in range(len(s.walker.step)):
        if s.method != AUTO or s.walker.block[move] != WITH_THRESHOLDS_HELD:
            _walk(s, move)
    varies = s.law[NOW, laws.FAMILY] != laws.FIXED
    for _ in range(RENEWALS if s.method == AUTO and varies else 1):
        for part in range(ORDER if s.numbers.size > 1 else STEPS, PARAMETERS if varies else PERIODS):
            _refresh_part(s, part)
    if s.method == NON_COLLAPSED and s.scale >= 0:
        _draw_scale(s)


@entry
def sellke_sweeps(state: Sellke, draws: Floats, halt: Bools) -> int:
    """If any type is unknown, a draw ends with the size and the cases of each type."""
    s = by_reference(state)
    if math.isnan(s.sums[NOW, PRESSURE]):  # a start, given by its thresholds
        _renew(s)
        _find_steps(s)
        _keep(s, PARAMETERS, True)
    types, first = s.numbers.size, 2 * len(s.walker.priors)
    for done in range(len(draws)):
        if halt[0]:
            return done
        _sweep(s)
        record(s.walker, draws[done])
        for kind in range(types if len(s.unknown_spared) else 0):
            draws[done, first + kind] = s.by_type[0, kind] + s.spared[NOW, kind]
            draws[done, first + types + kind] = s.by_type[0, kind]
    return len(draws)
