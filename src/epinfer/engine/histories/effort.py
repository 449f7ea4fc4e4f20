"""How often a sweep makes each move for each kind. Warm-up gives more to the moves that are accepted more."""

import numpy as np

from epinfer.arrays import Floats
from epinfer.engine.histories import state as names
from epinfer.engine.histories.design import Compiled
from epinfer.engine.histories.state import Effort

USUAL_CHANCE = 0.1  # a move that is accepted so often is made as often as `usual_repeats` says
LEAST_SHARE, MOST_SHARE = 0.03, 2.5  # of that
JUMPS_FOR_EACH, FEWEST_JUMPS = 10, 100  # before any tuning: for each detected individual, and in all


def effort_of(repeats: Floats) -> Effort:
    return Effort(repeats, np.zeros_like(repeats), np.zeros_like(repeats))


def usual_repeats(compiled: Compiled, infected: Floats) -> Floats:
    """By kind and move, given about how many of each kind are infected. It is 0 where a move can do nothing."""
    design, graph, seen = compiled.design, compiled.graph, compiled.seen
    repeats, firsts = np.zeros((len(design.counts), names.MOVES)), design.group_starts[:-1]
    repeats[:, names.JUMP] = np.where(design.counts > 1, 2 + 2 * infected, 1.5) * ~seen.has_entry
    repeats[:, names.RETIME] = 1.0
    repeats[:, names.REPLACE] = 0.5
    repeats[:, names.REGROW] = 0.7 * bool((graph.has_period & (graph.only_next < 0)).any() or graph.repeats)
    repeats[:, names.REPEAT] = 2.0 * graph.reinfects
    repeats[:, names.SPLIT] = 1.0 * graph.reinfects
    in_group = np.add.reduceat(infected, firsts)
    repeats[firsts, names.TOGETHER] = 0.2 * in_group
    repeats[firsts, names.SWAP] = 0.3 * in_group * (np.diff(design.group_starts) > 1)
    repeats[firsts, names.EXCHANGE] = (2 + in_group) * graph.initial_count.any()
    return repeats


def first_repeats(compiled: Compiled) -> Floats:
    """In a large population, the undetected are tried in turn over several sweeps."""
    detected = compiled.seen.detected
    repeats = usual_repeats(compiled, np.maximum(detected, 0.1 * (compiled.design.counts > 1)))
    share = (FEWEST_JUMPS + JUMPS_FOR_EACH * detected.sum()) / len(detected)
    repeats[~detected, names.JUMP] *= min(1.0, share)
    return repeats


def tuned_repeats(compiled: Compiled, effort: Effort, infected: Floats) -> Floats:
    """In proportion to the root of the chance of acceptance. A kind with few tries borrows from all the others."""
    overall = (effort.accepted.sum(axis=0) + USUAL_CHANCE) / (effort.tries.sum(axis=0) + 1)
    chance = (effort.accepted + 5 * overall) / (effort.tries + 5)
    share = np.clip(np.sqrt(chance / USUAL_CHANCE), LEAST_SHARE, MOST_SHARE)
    share[:, names.RETIME] = np.minimum(share[:, names.RETIME], 1.0)
    return np.asarray(usual_repeats(compiled, infected) * share)
