"""The probability of a counted value, given each particle's true number."""

import math

from epinfer._jit import laws
from epinfer._jit.binomials import log1p, log_binomial
from epinfer._jit.intrinsics import fill
from epinfer._jit.jit import inner
from epinfer._jit.loops import add_multiple, clear
from epinfer.arrays import Floats
from epinfer.engine.counts.state import EXACT, State
from epinfer.spec.families import Family

BINOMIAL = int(Family.BINOMIAL)
WEIGHING_COST = 25.0


@inner
def sum_members(s: State, rows: Floats, series: int) -> None:
    """Put a series' true numbers in `scratch.counts`."""
    network, counts = s.network, s.scratch.counts[0]
    clear(counts, s.cloud.size[0])
    for row in network.members[network.member_starts[series] : network.member_starts[series + 1]]:
        add_multiple(rows[row], 1.0, counts, s.cloud.size[0])


@inner
def fill_arguments(s: State, series: int, size: int) -> None:
    """Those of a series' law, for so many of `scratch.counts`."""
    theta, scratch = s.numbers.theta[s.cloud.draw[0]], s.scratch
    fill(
        s.schedule.law_codes[series], theta, s.schedule.features[series], scratch.counts, theta, size, scratch.arguments
    )


@inner
def _take_law(s: State, family: int, column: int) -> bool:
    law = s.scratch.law
    law[laws.FAMILY] = family
    for argument in range(3):
        law[laws.A + argument] = s.scratch.arguments[argument, column]
    return laws.prepare(law)


@inner
def moments(s: State, family: int, column: int) -> tuple[float, float]:
    """About the mean and the variance of the law whose arguments are in this column."""
    a, b, shift = s.scratch.arguments[0, column], s.scratch.arguments[1, column], s.scratch.arguments[2, column]
    if family == BINOMIAL:
        return shift + a * b, a * b * (1 - b)
    if family == laws.POISSON or family == laws.NEGATIVE_BINOMIAL:
        return shift + a, a if family == laws.POISSON else a + a * a / b
    if not _take_law(s, family, column):
        return 0.0, 0.0
    return laws.typical(s.scratch.law), laws.width(s.scratch.law) ** 2


@inner
def weigh(s: State, series: int, value: float) -> None:
    cloud, family, counts, arguments = s.cloud, s.schedule.families[series], s.scratch.counts[0], s.scratch.arguments
    sum_members(s, cloud.rows[cloud.side[0]], series)
    if family != EXACT:
        fill_arguments(s, series, cloud.size[0])
    log_chance, constant, size, shift = 0.0, 0.0, math.nan, math.nan
    for particle in range(cloud.size[0]):
        if family == EXACT:
            log_chance = 0.0 if counts[particle] == value and not s.effort.is_softened else -math.inf
        elif family == laws.NEGATIVE_BINOMIAL and arguments[0, particle] > 0:
            mean, rest = arguments[0, particle], value - arguments[2, particle]
            if arguments[1, particle] != size or arguments[2, particle] != shift:  # the costly part seldom changes
                size, shift = arguments[1, particle], arguments[2, particle]
                is_possible = rest >= 0 and rest % 1 == 0 and size > 0
                constant = (
                    math.lgamma(rest + size) - math.lgamma(size) - math.lgamma(rest + 1) if is_possible else -math.inf
                )
            log_chance = constant + rest * math.log(mean / size) - (rest + size) * log1p(mean / size)
        elif particle == 0 or counts[particle] != counts[particle - 1] or s.effort.is_softened:
            log_chance = _log_density(s, family, particle, value)
        if not log_chance < math.inf:
            log_chance = -math.inf
        if s.effort.is_softened:
            log_chance = _softened(
                log_chance, counts[particle] if family == EXACT else moments(s, family, particle)[0], value
            )
        cloud.log_weights[particle] += log_chance
    cloud.cost[0] += WEIGHING_COST * cloud.size[0]


@inner
def _log_density(s: State, family: int, particle: int, value: float) -> float:
    """A law with the mean 0 gives 0, though its arguments may then make no law of its family."""
    a, b, rest = (
        s.scratch.arguments[0, particle],
        s.scratch.arguments[1, particle],
        value - s.scratch.arguments[2, particle],
    )
    if family == BINOMIAL:
        return log_binomial(a, b, rest) if 0 <= b <= 1 and a % 1 == 0 else -math.inf
    if _take_law(s, family, particle):
        return laws.log_density(s.scratch.law, value)
    has_no_mean = a == 0 or (family == laws.GAMMA and b == math.inf) or (family == laws.LOG_NORMAL and a == -math.inf)
    return 0.0 if rest == 0 and (has_no_mean or (family == laws.WEIBULL and b == 0)) else -math.inf


@inner
def _softened(log_chance: float, mean: float, value: float) -> float:
    """With a heavy tail, which leads a search towards the counts from anywhere."""
    gap = math.sqrt(abs(value)) - math.sqrt(abs(mean))
    return (
        max(log_chance, -4 - 0.5 * math.log1p(abs(value)) - 3 * math.log1p(gap * gap)) if gap < math.inf else -math.inf
    )
