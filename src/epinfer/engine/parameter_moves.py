"""Moves of the parameters: Gibbs draws where the prior is conjugate, and random walks for the rest."""

import math

from epinfer._jit import laws
from epinfer._jit.jit import inner
from epinfer._jit.leaps import take_leap
from epinfer._jit.loops import add_multiple, copy
from epinfer._jit.priors import rescale
from epinfer._jit.random import accepts, gamma, step, uniform
from epinfer.engine.courses import carry, end_carry, log_courses, sum_channels
from epinfer.engine.effects.state import NOT_CARRIED
from epinfer.engine.effects.values import (
    carry_effects,
    log_effects,
    publish_effects,
    restore_effects,
    save_effects,
    shift_effects,
)
from epinfer.engine.effects.walk_moves import move_walks
from epinfer.engine.likelihood import log_priors, log_transmission, renew_logs, renew_point, renew_theta
from epinfer.engine.pairs import rates_are_valid
from epinfer.engine.pool import measure_all, renew_kernels
from epinfer.engine.state import State

EXACT_SHARE = 0.03  # of the kernels' moves that a surrogate leaves alone, for the tails where it fits badly
ACCEPTANCE = 0.3  # the best rate for a one-dimensional walk with `step`


@inner
def draw_scale(s: State, infections: int) -> None:
    """Draw the scale of all rates from its Gamma full conditional, if it has one. `renew_point` must follow."""
    parameter = s.plan.conjugate_scale
    if parameter >= 0:
        prior, exposure = s.design.priors[parameter], s.totals.exposure[0] / s.point.theta[parameter]
        draw_gamma(s, parameter, prior[laws.A] + infections, prior[laws.B] + exposure)


@inner
def draw_gamma(s: State, parameter: int, shape: float, rate: float) -> None:
    free = math.log(gamma(s.stream, shape) / rate)
    if abs(free) < 700:
        s.point.free[parameter] = free


@inner
def _scaled_exposure(s: State, scale: int) -> float:
    weights, exposure, total = s.point.weights, s.channels.exposure[s.channels.side[0]], 0.0
    for channel in range(len(exposure)):
        weight = weights[channel // weights.shape[1], channel % weights.shape[1]]
        total += s.plan.scale_channels[scale, channel] * weight * exposure[channel]
    return total


@inner
def _level_scales(s: State, move: int) -> float:
    """Move each scale against the change in its exposure, and return the log Jacobian.

    The data fix a scale times its exposure far better than either, so a walk that left the scale behind would crawl.
    """
    plan, log_jacobian = s.plan, 0.0
    for scale in range(len(plan.scales)):
        parameter, before, after = plan.scales[scale], s.scratch.scaled_exposure[scale], _scaled_exposure(s, scale)
        if plan.moves.direction[move, parameter] == 0 and before != after and before > 0 and after > 0:
            log_factor = plan.scale_response[scale] * math.log(before / after)
            s.point.free[parameter], slope = rescale(s.design.priors[parameter], s.point.free[parameter], log_factor)
            log_jacobian += slope
    return log_jacobian if renew_point(s) else -math.inf


@inner
def walk(s: State, move: int, repeats: float) -> None:
    """So many steps along a direction, on average. They set off either way, and turn back only when one is refused.

    That crosses the conditional sooner than a random walk (Gustafson, 1998), and as a whole is still reversible.
    """
    heading = 1.0 if uniform(s.stream) < 0.5 else -1.0
    for _ in range(int(repeats + uniform(s.stream))):
        if not _take_step(s, move, heading * s.plan.moves.step[move] * abs(step(s.stream))):
            heading = -heading


@inner
def _take_step(s: State, move: int, length: float) -> bool:
    """It recomputes only what the direction touches, on the spare side."""
    point, totals, scratch, moves = s.point, s.totals, s.scratch, s.plan.moves
    sides, index = (s.pairs.side[0], s.channels.side[0]), s.outbreak.index_case[0]
    copy(point.free, scratch.free, len(point.free))
    for of_class in range(len(point.laws) if moves.changes_period[move] else 0):
        for law in range(point.laws.shape[1]):
            copy(point.laws[of_class, law], scratch.laws[of_class, law], laws.LAW_SIZE)
    for scale in range(len(s.plan.scales)):
        scratch.scaled_exposure[scale] = _scaled_exposure(s, scale)
    moves_effects = _moves_effects(s, move)
    if moves_effects:
        save_effects(s)
    log_proposal = 0.0
    if moves.leaps[move]:
        log_proposal = take_leap(s.plan.leap, point.free, s.stream)
    else:
        add_multiple(moves.direction[move], length, point.free, len(point.free))
    if moves_effects and renew_theta(s):
        log_proposal += carry_effects(s, moves.most_events[move])
        log_proposal += shift_effects(s, moves.shifted[move], length) if moves.shifted[move] >= 0 else 0.0
        publish_effects(s)

    valid = renew_point(s) and log_priors(s) > -math.inf and (not moves.changes_doubt[move] or rates_are_valid(s))
    log_ratio, moved = (0.0 if valid else -math.inf), False
    effects = log_effects(s) if valid and moves.changes_effect[move] else s.effects.log_density[0]
    if valid and moves.changes_period[move]:
        log_ratio, moved = carry(s, moves.carried[move])
    transmission, courses, prior = -math.inf, totals.log_courses[0], -math.inf
    if log_ratio > -math.inf and moves.changes_period[move]:
        courses = log_courses(s)
    if log_ratio + courses + effects > -math.inf:
        if moves.changes_kernel[move]:
            s.pairs.side[0] = 1 - sides[0]
            renew_kernels(s)
        if moves.changes_kernel[move] or moved:
            s.channels.side[0] = 1 - sides[1]
            sum_channels(s)
        log_ratio += log_proposal + _level_scales(s, move)
        transmission, prior = log_transmission(s), log_priors(s)
    log_ratio += transmission + courses + prior + (effects - s.effects.log_density[0])
    log_ratio -= totals.log_transmission[0] + totals.log_courses[0] + totals.log_prior[0]

    accepted = accepts(s.stream, log_ratio)
    if moved:
        end_carry(s, accepted)
    if accepted:
        totals.log_transmission[0], totals.log_courses[0], totals.log_prior[0] = transmission, courses, prior
        s.effects.log_density[0] = effects
    else:
        s.pairs.side[0], s.channels.side[0], s.outbreak.index_case[0] = sides[0], sides[1], index
        copy(scratch.free, point.free, len(point.free))
        if moves_effects:
            restore_effects(s)
        renew_point(s)
    _adapt(s, move, length, math.exp(min(log_ratio, 0.0)) if log_ratio < math.inf else 0.0)
    return accepted


@inner
def _moves_effects(s: State, move: int) -> bool:
    """Whether a move changes their values."""
    return bool(s.plan.moves.most_events[move] != NOT_CARRIED or s.plan.moves.shifted[move] >= 0)


@inner
def is_pooled(s: State, move: int) -> bool:
    """Whether a move changes a kernel, and no times or effects."""
    moves = s.plan.moves
    return bool(moves.changes_kernel[move] and not (moves.changes_period[move] or moves.changes_effect[move]))


@inner
def walk_parameters(s: State, costly_too: bool) -> None:
    moves = s.plan.moves
    for move in range(len(moves.repeats)):
        if costly_too or not (moves.changes_kernel[move] or moves.carried[move] > 0):
            share = EXACT_SHARE if s.plan.surrogate.passes and is_pooled(s, move) else 1.0
            walk(s, move, share * moves.repeats[move])
    rounds = s.plan.effect_moves.rounds if s.design.effects.walks else 0.0
    for _ in range(math.ceil(rounds if costly_too else min(rounds, 1.0))):
        move_walks(s)
        for move in range(len(moves.repeats)):
            if moves.changes_effect[move] and not (moves.changes_kernel[move] or moves.changes_period[move]):
                walk(s, move, min(moves.repeats[move], 2.0))


@inner
def walk_by_surrogate(s: State) -> None:
    """Walk the kernels' parameters under the surrogate, and then keep or undo it all.

    The moves come in their order or its reverse, by the toss of a coin, which makes the walk reversible.
    """
    surrogate, repeats, free = s.plan.surrogate, s.plan.moves.repeats, s.point.free
    copy(free, surrogate.start, len(free))
    log_ratio, backwards = _switch_surrogate(s), uniform(s.stream) < 0.5
    for turn in range(surrogate.passes * len(repeats)):
        move = len(repeats) - 1 - turn % len(repeats) if backwards else turn % len(repeats)
        if is_pooled(s, move):
            walk(s, move, repeats[move])
    log_ratio += _switch_surrogate(s)
    surrogate.record[0] += 1
    surrogate.record[1] += math.exp(min(log_ratio, 0.0)) if log_ratio < math.inf else 0.0
    if not accepts(s.stream, log_ratio):
        copy(surrogate.start, free, len(free))
        renew_point(s)
        renew_kernels(s)
        sum_channels(s)
        renew_logs(s)


@inner
def _switch_surrogate(s: State) -> float:
    """Put it in use, or out of use, and return by how much that changes the log likelihood."""
    before = s.totals.log_transmission[0]
    s.plan.surrogate.in_use[0] = not s.plan.surrogate.in_use[0]
    measure_all(s)
    sum_channels(s)
    s.totals.log_transmission[0] = log_transmission(s)
    return float(s.totals.log_transmission[0] - before)


@inner
def _adapt(s: State, move: int, length: float, chance: float) -> None:
    moves = s.plan.moves
    moves.tries[move] += 1
    moves.accepted[move] += chance
    moves.jumped[move] += chance * length * length
    if not moves.leaps[move]:
        moves.step[move] *= math.exp(s.plan.gain * (chance - ACCEPTANCE) / math.sqrt(1 + moves.tries[move] / 10))
