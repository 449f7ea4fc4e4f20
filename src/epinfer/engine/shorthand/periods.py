"""The latent and infectious periods, as the moves of the parameters see them.

An undetected individual keeps the whole of its periods, which end after its horizon; integrating over that end would
give the usual survival function. The index case's latent period touches nothing else and integrates to 1, which is the
same as starting infectious, and lets any case become the index.
"""

import math

from epinfer._jit import laws
from epinfer._jit.jit import inner
from epinfer._jit.random import uniform
from epinfer.engine import courses
from epinfer.engine.changes import undo
from epinfer.engine.likelihood import add_to_channels, find_index, open_channels, renew_point
from epinfer.engine.parameter_moves import draw_gamma, draw_scale
from epinfer.engine.shorthand.changes import infections, place
from epinfer.engine.state import State


@inner
def _renew_periods(s: State) -> bool:
    design, point, numbers = s.design, s.point, s.scratch.numbers
    for argument in range(3):
        point.latent[laws.A + argument] = numbers[1 + argument, 0]
        point.period[laws.A + argument] = numbers[4 + argument, 0]
    valid = laws.prepare(point.latent) & laws.prepare(point.period)
    if design.discrete:
        valid &= laws.lowest(point.latent) % 1 == 0 and laws.lowest(point.period) % 1 == 0
        valid &= laws.lowest(point.period) >= design.has_period
    return bool(valid and numbers[0, 0] >= 0 and laws.lowest(point.latent) >= 0 and laws.lowest(point.period) >= 0)


@inner
def _log_periods(s: State) -> float:
    design, outbreak, size = s.design, s.outbreak, s.outbreak.size[0]
    total = 0.0
    if s.point.latent[laws.FAMILY] != laws.FIXED:
        total += laws.total_log_density(s.point.latent, outbreak.latent[design.first_exposed : size])
    if s.point.period[laws.FAMILY] != laws.FIXED:
        total += laws.total_log_density(s.point.period, outbreak.period[design.first_period : size])
    return total


@inner
def sum_channels(s: State) -> None:
    open_channels(s)
    add_to_channels(s)


@inner
def draw_conjugates(s: State) -> None:
    """Draw the scale of the rates and the rate of the infectious period from their Gamma full conditionals."""
    design, point, parameter = s.design, s.point, s.plan.conjugate_rate
    draw_scale(s, infections(s))
    if parameter >= 0:
        prior, unit = design.priors[parameter], point.period[laws.B] / point.theta[parameter]
        shape = prior[laws.A] + point.period[laws.A] * (s.outbreak.size[0] - design.first_period)
        draw_gamma(s, parameter, shape, prior[laws.B] + unit * s.totals.periods[0])
    renew_point(s)


@inner
def _carry_periods(s: State, share: float) -> tuple[float, bool]:
    """Let a random share of the unseen periods follow their new laws.

    This is the slides' partially non-centred move, for any family. A fixed period has no choice but to follow. An
    occult keeps the share of its two periods that had passed at its horizon.
    """
    design, outbreak, point, old = s.design, s.outbreak, s.point, s.scratch.laws[0]
    latent_moves = not laws.is_whole(point.latent) and not laws.same(old[0], point.latent)
    period_moves = not laws.is_whole(point.period) and not laws.same(old[1], point.period)
    latent_must, period_must = point.latent[laws.FAMILY] == laws.FIXED, point.period[laws.FAMILY] == laws.FIXED
    if not (share or (latent_moves and latent_must) or (period_moves and period_must)):
        return 0.0, False
    slopes, count = s.scratch.row, 0
    for slot in range(design.first_period, outbreak.size[0]):
        kind, rank = outbreak.kind[slot], s.plan.ranks[slot] if slot < design.known else math.nan
        chosen = (uniform(s.stream) if math.isnan(rank) else rank) < share
        latent, period, slope, unseen = (
            outbreak.latent[slot],
            outbreak.period[slot],
            1.0,
            math.isnan(design.onset[kind]),
        )
        if latent_moves and (chosen or latent_must) and slot >= design.first_exposed:
            latent, slope = laws.carry(old[0], point.latent, latent)
        if period_moves and ((chosen and unseen) or period_must):
            period, period_slope = laws.carry(old[1], point.period, period)
            slope *= period_slope
        if latent == outbreak.latent[slot] and period == outbreak.period[slot]:
            continue
        stretch = 1.0 if design.discrete else (latent + period) / (outbreak.latent[slot] + outbreak.period[slot])
        exposed = design.horizon[kind] - (design.horizon[kind] - outbreak.exposed[slot]) * stretch
        if not place(s, slot, exposed, latent, period):
            return -math.inf, True
        slopes[count], count = slope * (stretch if unseen and not design.closed[kind] else 1.0), count + 1
    if design.has_index:
        index = find_index(s, -1)
        if design.index_is_given and index != outbreak.index_case[0]:
            return -math.inf, True
        outbreak.index_case[0] = index
    return laws.sum_of_logs(slopes[:count], 0.0), count > 0


@inner
def _end_carry(s: State, accepted: bool) -> None:
    if not accepted:
        undo(s)
    s.scratch.undo_count[0] = 0


courses.register_renew_courses(courses.SHORTHAND, _renew_periods)
courses.register_log_courses(courses.SHORTHAND, _log_periods)
courses.register_sum_channels(courses.SHORTHAND, sum_channels)
courses.register_carry(courses.SHORTHAND, _carry_periods)
courses.register_end_carry(courses.SHORTHAND, _end_carry)
