"""How often a sweep makes each move for each kind.

Warm-up gives more to the moves that are accepted more, and to the kinds that hold the chain back. If a kind adds the
variance v to some total and forgets its state in t sweeps, the total mixes best, for the work, when the kind's moves
are made in proportion to sqrt(v * t).
"""

import numpy as np

from epinfer.arrays import Floats
from epinfer.engine.histories import state as names
from epinfer.engine.histories.design import Compiled
from epinfer.engine.histories.state import Effort

USUAL_CHANCE = 0.1  # a move that is accepted so often is made as often as `usual_repeats` says
LEAST_SHARE, MOST_SHARE = 0.03, 2.5  # of that
USUAL_DRAG, MOST_BOOST = 2.0, 16.0  # a kind whose v * t is more than the first has its moves made more often
WEIGHTS = np.array([4.0, 0.5])  # of the variances of the two traces
FEW = 8  # a kind with more members is a pool, whose members are not visited one by one
JUMPS_FOR_EACH, FEWEST_JUMPS = 10, 100  # before any tuning: for each detected individual, and in all


def effort_of(repeats: Floats, boost: Floats | None = None) -> Effort:
    traces = np.zeros((len(repeats), len(WEIGHTS), names.JUMPED + 1))
    traces[:, :, names.LAST] = np.nan
    boost = np.ones(len(repeats)) if boost is None else boost
    return Effort(repeats, np.zeros_like(repeats), np.zeros_like(repeats), boost, traces)


def usual_repeats(compiled: Compiled, infected: Floats) -> Floats:
    """By kind and move, given about how many of each kind are infected. It is 0 where a move can do nothing."""
    design, graph, seen = compiled.design, compiled.graph, compiled.seen
    repeats, firsts = np.zeros((len(design.counts), names.MOVES)), design.group_starts[:-1]
    in_group, sizes = np.add.reduceat(infected, firsts), np.diff(design.group_starts)
    # A pool's jumps also take a share of the work of its group, or a few occults would hold back a large outbreak.
    share = np.repeat(in_group / np.add.reduceat(design.counts, firsts), sizes) * design.counts * (design.counts > FEW)
    repeats[:, names.JUMP] = np.where(design.counts > 1, 2 + 2 * infected + share, 1.5) * ~seen.has_entry
    repeats[compiled.stays.since == np.inf, names.JUMP] = 0.0
    repeats[:, names.RETIME] = 1.0
    branches = (seen.permitted.sum(axis=2) > 1).any(axis=1)[seen.pattern]
    repeats[:, names.REPLACE] = np.where(seen.has_bounded & ~branches, 0.1, 0.4)
    relinks = seen.has_entry & graph.reinfects & (len(seen.stage) > 1)
    repeats[:, names.REGROW] = np.where(branches | relinks, 0.7, 0.2 * graph.relapsing.any())
    repeats[:, names.REPEAT] = 2.0 * graph.reinfects
    repeats[:, names.SPLIT] = 1.0 * graph.reinfects
    repeats[firsts, names.TOGETHER] = 0.2 * in_group
    repeats[firsts, names.SWAP] = 0.3 * in_group * (sizes > 1)
    repeats[firsts, names.EXCHANGE] = (2 + in_group) * graph.initial_count.any()
    if compiled.is_markov_chain:
        filtered = design.counts <= FEW
        repeats[filtered, : names.TOGETHER] = 0.0
        repeats[filtered, names.FILTER] = design.counts[filtered]
        repeats[:, names.TOGETHER :] *= 0.3
    return repeats


def first_repeats(compiled: Compiled) -> Floats:
    """In a large population, the undetected are tried in turn over several sweeps."""
    detected = compiled.seen.detected
    repeats = usual_repeats(compiled, np.maximum(detected, 0.1 * (compiled.design.counts > 1)))
    share = (FEWEST_JUMPS + JUMPS_FOR_EACH * detected.sum()) / len(detected)
    repeats[~detected, : names.RETIME] *= min(1.0, share)
    return repeats


def tuned_effort(compiled: Compiled, effort: Effort, sweeps: int) -> Effort:
    """From what was measured over so many sweeps."""
    pools = compiled.design.counts > FEW
    overall = (effort.accepted.sum(axis=0) + USUAL_CHANCE) / (effort.tries.sum(axis=0) + 1)
    chance = (effort.accepted + 5 * overall) / (effort.tries + 5)  # a kind with few tries borrows from the others
    share = np.clip(np.sqrt(chance / USUAL_CHANCE), LEAST_SHARE, MOST_SHARE)
    share[:, [names.FILTER, names.RETIME]] = np.minimum(share[:, [names.FILTER, names.RETIME]], 1.0)
    mean, squares, jumped = (effort.traces[:, :, at] / sweeps for at in (names.SUM, names.SQUARES, names.JUMPED))
    variance = np.maximum(squares - mean**2, 0.0)
    forgetting = np.clip(4 * variance / (jumped + 1e-12) - 1, 0.0, sweeps) * effort.boost[:, None]
    drag = np.max(np.minimum(WEIGHTS * variance, 4.0) * forgetting, axis=1)
    boost = np.clip(np.sqrt(drag / USUAL_DRAG), np.maximum(1.0, effort.boost / 2), MOST_BOOST)
    # A draw from the full conditional gains nothing by repeating, and a large pool waits on the parameters.
    boost[(effort.repeats[:, names.FILTER] > 0) | (pools)] = 1.0
    share[pools] = np.minimum(share[pools], 1.0)
    repeats = usual_repeats(compiled, mean[:, 0]) * share
    repeats[:, : names.TOGETHER] *= boost[:, None]
    return effort_of(repeats, boost)
