"""Every move, on every scenario, leaves the joint law of parameters and outbreak unchanged."""

import numpy as np
import pytest
from geweke import LIMIT
from invariance import OF_LAWS, drifts, only
from scenarios import CHANGING, SCENARIOS


def walks_of(name):
    return lambda moves: (moves.carried == 0) & ~moves.leaps if name == "centred" else (moves.carried > 0)


MOVES = {
    "redraw": only(share=1.0),
    "redraw a share": only(share=0.3),
    "shift": only(shifts=2.0),
    "neighbours": only(neighbours=3.0),
    "jump": only(jumps=10),
    "conjugate": only(conjugate=True),
    "collapsed": only(share=1.0, jumps=10, conjugate=True, collapse_scale=True, collapse_rate=True),
    "centred walks": only(choose=walks_of("centred")),
    "leaps": only(choose=lambda moves: moves.leaps),
    "surrogate": only(choose=lambda moves: moves.changes_kernel, surrogate=True),
    "rounds of jumps": only(sweeps=1, jumps=210, conjugate=True, choose=walks_of("centred")),
    "walks that carry by rank": only(choose=walks_of("carried")),
    "non-centred walks": only(method="non-centred", choose=walks_of("carried")),
    "partially non-centred walks": only(method="partially-non-centred", choose=walks_of("carried")),
}
OF_WALKS = {"tents": only(rounds=2.0)} | {name: only(choose=OF_LAWS[name]) for name in OF_LAWS if "partly" not in name}
CARRIES = [move for move in MOVES if "non-centred" in move or "carry" in move]
# Where a move has little or nothing to do.
IDLE = {
    "homogeneous": ["neighbours", "leaps", "centred walks"],
    "close neighbours": ["jump", "conjugate"],
    "homes and background": ["conjugate", "leaps"],
    "network with a known index": ["leaps"],
    "whole days": ["neighbours", "leaps"],
    "onsets seen": ["neighbours", "leaps"],
    "daily farms": ["conjugate", *CARRIES],
    "daily probability": ["conjugate", "neighbours", *CARRIES],
    "daily background": ["conjugate", "neighbours", "leaps", *CARRIES],
    "a drifting rate": ["neighbours", "leaps"],
    "a rate that drifts in small steps": ["leaps"],
    "seasons and a drifting reach": ["leaps"],
    "daily seasons and drift": ["conjugate", *CARRIES],
}


def assert_invariant(name, replicates, seed, moves=None):
    """Over all moves and scenarios there are thousands of scores, so one may pass the limit by chance. Such a move is
    tried again on four times the replicates, which doubles the score of a real drift."""
    scenario = (SCENARIOS | CHANGING)[name]
    moves = moves or MOVES | (OF_WALKS if scenario.effects else {})
    for move, (scores, moved) in drifts(scenario, moves, replicates, seed).items():
        if max(map(abs, scores.values())) >= LIMIT:
            scores, moved = drifts(scenario, {move: moves[move]}, 4 * replicates, seed + 100)[move]
        worst = max(scores, key=lambda summary: abs(scores[summary]))
        assert abs(scores[worst]) < LIMIT, f"{move}: {worst} drifted by {scores[worst]:.1f} standard errors"
        assert moved > 0.02 or {"surrogate": "leaps"}.get(move, move) in IDLE.get(name, []), (
            f"{move} moved in {moved:.0%}"
        )


@pytest.mark.parametrize("name", SCENARIOS)
def test_moves_keep_the_joint_law(name):
    assert_invariant(name, 200, seed=1)


def test_moves_of_a_random_walk_keep_the_joint_law():
    assert_invariant("a drifting rate", 60, 1, OF_WALKS)


@pytest.mark.long
@pytest.mark.parametrize("name", SCENARIOS | CHANGING)
def test_moves_keep_the_joint_law_closely(name):
    assert_invariant(name, 8000, seed=2)


def misled(move, **changes):
    """A move that is made with a slightly wrong model."""

    def biased(chain):
        design = chain.state.design
        chain.state = chain.state._replace(design=design._replace(**{key: f(design) for key, f in changes.items()}))
        chain.put(chain.state.point.free, chain.history)
        move(chain)
        chain.state = chain.state._replace(design=design)
        chain.put(chain.state.point.free, chain.history)

    return biased


def test_the_harness_catches_biased_moves():
    biased = {
        "two susceptibles too many": misled(
            MOVES["jump"], counts=lambda design: design.counts + 2 * (design.counts > 1)
        ),
        "a forgotten Jacobian": misled(MOVES["non-centred walks"], priors=lambda design: design.priors - np.eye(7)[1]),
    }
    for move, (scores, _) in drifts(SCENARIOS["homogeneous"], biased, 600, seed=1).items():
        assert max(map(abs, scores.values())) > LIMIT, move
