"""The named methods, each a choice among the same moves, and how warm-up tunes that choice."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from epinfer._jit import laws
from epinfer._jit.leaps import fit_leap
from epinfer.arrays import Bools, Floats
from epinfer.engine.design import Structure
from epinfer.engine.effects.state import NOT_CARRIED, EffectMoves
from epinfer.engine.state import Design, Moves, Plan
from epinfer.engine.surrogate import no_surrogate
from epinfer.inference.directions import directions


@dataclass(frozen=True)
class Method:
    collapse_scale: bool = False
    collapse_rate: bool = False
    carried: tuple[float, ...] = ()  # the shares of non-centring among which warm-up chooses
    neighbours: float = 0.0
    by_rank: bool = False  # non-centre the cases of whose times the data say least, instead of a random share
    surrogate: bool = False  # for the sums over a large pool
    leaps: bool = False  # in the parameters of the kernels, once warm-up has shown where they lie
    most_carries: int = 1  # in a sweep, for each parameter of a period
    carries_singly: bool = False  # so that the periods of other stages stay where they are


METHODS = {
    "auto": Method(
        True, True, carried=(1.0, 0.7, 0.4), neighbours=0.5, by_rank=True, surrogate=True, leaps=True, most_carries=6
    ),
    "centred": Method(),
    "collapsed": Method(collapse_scale=True, collapse_rate=True),
    "non-centred": Method(carried=(1.0,)),
    "partially-non-centred": Method(carried=(0.9, 0.75, 0.5, 0.25)),
}
METHODS["mcmc"] = METHODS["auto"]  # its name in discrete time
FOR_PARTICLES = Method(True, True, carried=(1.0,), neighbours=0.5)  # needs no tuning that particles cannot give
FOR_STAGES = Method(carried=(1.0, 0.7, 0.4), leaps=True, most_carries=3, carries_singly=True)
LEAP_WORTH = 0.6  # accepted leaps that do about as much as a step in every parameter of the kernels
CHEAP_REPEATS = 3  # of a walk that needs no pass over the pairs
WALK_ROUNDS, LEVEL_REPEATS = 3.0, 2.0  # in a sweep
FEW_EVENTS = 3.0  # a level with no more is non-centred even where those with more cannot be


class _Move(NamedTuple):
    direction: Floats
    carried: float = 0.0
    most_events: float = NOT_CARRIED
    shifted: int = -1


def first_plan(design: Design, structure: Structure, method: Method) -> Plan:
    """The moves of the parameters before any tuning, with none of the shorthand's moves of times."""
    channels = (len(design.edges) - 1) * (design.kernels * design.stages + design.background_kernels)
    leaping = method.leaps and bool(structure.leapers.any())
    moves = walks(structure, method, np.eye(len(structure.in_kernel)), None, leaping)
    return Plan(
        share=0.0,
        shifts=0.0,
        neighbours=0.0,
        jumps=0,
        births=np.zeros(0),
        conjugate_scale=structure.conjugate_scale,
        conjugate_rate=structure.conjugate_rate,
        collapse_scale=False,
        collapse_rate=False,
        scales=np.array(list(structure.scales), dtype=np.int64),
        scale_channels=np.array(list(structure.scales.values()), float).reshape(len(structure.scales), channels),
        scale_response=np.ones(len(structure.scales)),
        moves=moves._replace(repeats=moves.repeats * ~moves.leaps),
        leap=fit_leap(structure.leapers, np.zeros((1, len(structure.leapers)))),
        surrogate=no_surrogate(),
        ranks=np.full(design.known, np.nan),
        gain=1.0,
        effect_moves=EffectMoves(WALK_ROUNDS, LEVEL_REPEATS, np.ones(len(structure.in_effect))),
    )


def walks(
    structure: Structure, method: Method, covariance: Floats, earlier: Moves | None, leaping: bool = False
) -> Moves:
    """The random walks of a method, along directions that suit the posterior's covariance. They keep earlier steps.

    If `leaping`, a last move leaps in all the parameters of the kernels.
    """
    parameters = np.arange(len(covariance))
    scale = np.isin(parameters, list(structure.scales))
    drawn = np.isin(parameters, [structure.conjugate_scale, structure.conjugate_rate])
    period, kernel = structure.in_period, structure.leapers
    effect = structure.in_laws() & ~period
    weight, none = ~(period | kernel | scale | effect), np.zeros(len(covariance), np.bool_)

    def block(leaders: Bools, followers: Bools, carried: float = 0.0) -> list[_Move]:
        # A scale that does not lead is moved by its own rule, so it is neither held nor a follower.
        held = ~(leaders | followers) & (~scale | (leaders & scale).any())
        return [_Move(direction, carried) for direction in directions(covariance, leaders, followers, held)]

    moves = block(scale & ~drawn, none) + block(weight, none) + block(kernel, weight)
    moves += block(period & ~drawn & ~structure.in_fixed_period, period & drawn)
    moves += block(structure.in_fixed_period, weight)
    for share in method.carried:
        unseen = structure.in_unseen_period & ~structure.in_fixed_period
        for leaders in [parameters == at for at in np.flatnonzero(unseen)] if method.carries_singly else [unseen]:
            moves += block(leaders, weight, share)
    moves += block(effect, none) + _effect_moves(structure)
    moves += [_Move(structure.leapers.astype(np.float64))] * leaping
    direction = np.array([move.direction for move in moves]).reshape(len(moves), len(covariance))
    carried = np.array([move.carried for move in moves], dtype=np.float64)
    most_events = np.array([move.most_events for move in moves], dtype=np.float64)
    shifted = np.array([move.shifted for move in moves], dtype=np.int64)

    def touches(mask: Bools) -> Bools:
        return np.asarray((direction[:, mask] != 0).any(axis=1))

    in_kernel = structure.effects.in_kernel
    moves_kernel = (most_events != NOT_CARRIED) & touches(structure.in_laws(in_kernel))
    moves_kernel |= np.append(in_kernel, False)[shifted]
    costly = touches(structure.in_kernel | structure.in_fixed_period) | (carried > 0) | moves_kernel
    return Moves(
        direction=direction,
        changes_kernel=touches(structure.in_kernel) | moves_kernel,
        changes_period=touches(period),
        changes_doubt=touches(structure.in_doubt) | moves_kernel,
        carried=carried,
        leaps=np.arange(len(moves)) >= len(moves) - leaping,
        repeats=np.where(costly, 1.0, CHEAP_REPEATS),
        step=np.full(len(moves), 0.5) if earlier is None else earlier.step,
        tries=np.zeros(len(moves)),
        accepted=np.zeros(len(moves)),
        jumped=np.zeros(len(moves)),
        changes_effect=touches(structure.in_laws()) | (shifted >= 0),
        most_events=most_events,
        shifted=shifted,
    )


def _effect_moves(structure: Structure) -> list[_Move]:
    """The non-centred steps of the parameters of the effects' laws, and a shift of each effect."""
    design, units = structure.effects, np.eye(structure.in_effect.shape[1])
    is_smooth = design.family < laws.DISCRETE_UNIFORM
    has_levels = np.isin(np.arange(len(is_smooth)), range(design.walks, design.first_personal))
    moves = [_Move(unit, most_events=np.inf) for unit in units[structure.in_laws(is_smooth)]]
    partly = structure.in_laws(is_smooth & has_levels)
    moves += [_Move(unit, most_events=FEW_EVENTS) for unit in units[partly]]
    shifted = np.flatnonzero(is_smooth & (design.family != laws.FIXED))
    return moves + [_Move(np.zeros(len(units)), shifted=int(law)) for law in shifted]


def choose_carries(
    moves: Moves, method: Method, measured: Moves, covariance: Floats, centred: Floats, last: bool
) -> Moves:
    """For each parameter of a period, keep the share of non-centring that jumped furthest, and say how often to use it.

    `centred` is each parameter's mean squared change in a sweep that non-centring does not account for. A non-centred
    step costs about a fifth of a sweep, and is repeated if it gains more than that, until it has crossed the posterior.
    Until the `last` tuning, the other shares are still tried.
    """
    jumps = measured.jumped / np.maximum(measured.tries, 1)
    repeats = np.where(moves.carried > 0, 0.5 * (not last), moves.repeats)
    for rivals in np.flatnonzero(moves.carried > 0).reshape(len(method.carried) or 1, -1).T:
        best = rivals[np.argmax(jumps[rivals])]
        leader = int(np.flatnonzero(moves.direction[best] == 1)[0])
        crossing = 1.3 * covariance[leader, leader] / (jumps[best] + 1e-300)
        useful = min(5 * jumps[best] / (centred[leader] + 1e-300), crossing)
        repeats[best] = np.clip(np.round(useful), 1, method.most_carries)
    return moves._replace(repeats=repeats)


def choose_leaps(moves: Moves, measured: Moves, last: bool) -> Moves:
    """A leap costs as much as a step in one parameter of a kernel. If enough are accepted, they replace most steps."""
    steps = moves.changes_kernel & ~moves.changes_period & ~moves.changes_effect & ~moves.leaps
    chance = measured.accepted[-1] / max(measured.tries[-1], 1)
    if chance * steps.sum() < LEAP_WORTH:
        return moves._replace(repeats=np.where(moves.leaps, 0.5 * (not last), moves.repeats))
    return moves._replace(
        repeats=np.select(
            [moves.leaps, steps], [max(1, LEAP_WORTH / chance), min(0.5, 1 - chance) / steps.sum()], moves.repeats
        )
    )
