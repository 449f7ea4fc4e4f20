"""How many proposals each kind gets, and how many steps each group.

A part that is repeated n times, at a cost c each, adds about v / n to the variance of the log likelihood. For a given
total, the work is least with n in proportion to sqrt(v / c). Costs are counted, in units of about a microsecond, and
never timed, so a seed gives one result on any machine.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from epinfer.arrays import Bools, Floats, Ints
from epinfer.engine.annealing.fitting import Census
from epinfer.engine.annealing.likelihood import Annealer, Annealing
from epinfer.engine.histories import state as names

FIRST_STEPS, FEWEST_DRAWS = 5, 4
PILOTS, PILOT_RUNS, PILOT_VARIANCE = 3, 20, 2.0
BORROWED = 0.2  # the share of a leg's variance that is taken from other groups, as a few runs miss what is rare
DEEPEST = 1.5  # a log weight that is lower than usual by more than this does about as much harm as one of 0
CALL = 300.0  # the cost of a run that does nothing


class Parts(NamedTuple):
    """A number for each kind and origin, and one for each group and leg."""

    draws: Floats
    steps: Floats


class Measured(NamedTuple):
    annealing: Annealing
    costs: Parts
    variances: Parts

    @property
    def difficulty(self) -> float:
        """The cost of a run whose variance is 1."""
        return float(sum(np.sqrt(cost * one).sum() for cost, one in zip(self.costs, self.variances, strict=True)) ** 2)

    def aiming_at(self, variance: float) -> Annealing:
        reference, factor = self.annealing.reference, self.difficulty**0.5 / variance
        draws, steps = (
            np.ceil(factor * np.sqrt(one / cost)).astype(np.int64)
            for cost, one in zip(self.costs, self.variances, strict=True)
        )
        draws = np.maximum(draws, FEWEST_DRAWS) * (reference.draws > 0)
        return replace(self.annealing, reference=reference._replace(draws=draws, steps=np.maximum(steps, 1)))

    def cost_of(self, annealing: Annealing) -> float:
        reference = annealing.reference
        return float(CALL + (self.costs.draws * reference.draws).sum() + (self.costs.steps * reference.steps).sum())


def measured(
    annealing: Annealing, census: Census, point: Floats, limit: float, halt: Bools, rng: np.random.Generator
) -> Measured:
    """By pilot runs at this point. They stop once the difficulty is seen to be above `limit`."""
    reference, costs = annealing.reference, _costs(annealing, census)
    annealing = replace(annealing, reference=reference._replace(steps=FIRST_STEPS * reference.steps))
    for _ in range(PILOTS):
        found = Measured(annealing, costs, _variances(annealing, census, point, halt, rng))
        if found.difficulty > limit or halt[0]:
            break
        annealing = found.aiming_at(PILOT_VARIANCE)
    return found


def _costs(annealing: Annealing, census: Census) -> Parts:
    compiled, repeats = annealing.target.compiled, annealing.effort.repeats
    firsts, infected = compiled.design.group_starts[:-1], census.histories.sum(axis=1)
    entries = (census.entries + 0.1 * compiled.graph.susceptible) / (infected + 0.1)
    of_history = 0.3 + 0.15 * entries + 0.01 * np.diff(compiled.seen.test_starts)
    pooled = census.histories * (compiled.design.counts > 1)[:, None]
    moves = repeats[:, names.JUMP] + repeats[:, names.TOGETHER :].sum(axis=1) + 0.5 * infected
    moves += repeats[:, names.RETIME] * census.entries
    moves += repeats[:, names.RETIME + 1 : names.TOGETHER].sum(axis=1) * infected
    of_move = 0.7 + 0.01 * np.add.reduceat(infected, firsts) + 0.001 * np.diff(compiled.design.group_starts)
    of_step = 0.5 + of_move * np.add.reduceat(moves, firsts) + _cost_of_changes(annealing, infected, of_move)
    return Parts(of_history[:, None] * (1 + pooled), of_step[:, None])


def _cost_of_changes(annealing: Annealing, infected: Floats, of_move: Floats) -> Floats:
    """By group: what the effects and the epochs add to a step."""
    design = annealing.target.compiled.design
    effects, personal = design.effects, len(design.effects.family) - design.effects.first_personal
    values = np.diff(effects.group_starts)[:-1] + personal * np.add.reduceat(infected, design.group_starts[:-1])
    of_epochs = 0.02 * (len(design.edges) - 2) * (design.kernels * design.stages + design.background_kernels)
    of_pool = 0.005 * len(design.features) * effects.changes_pool
    return np.asarray(annealing.plan.effect_moves.repeats * values * of_move + of_epochs + of_pool)


def _variances(annealing: Annealing, census: Census, point: Floats, halt: Bools, rng: np.random.Generator) -> Parts:
    annealer, reference = Annealer(annealing), annealing.reference
    of_weights, paths = np.zeros(reference.draws.shape), np.zeros((PILOT_RUNS, *reference.steps.shape))
    for path in paths:
        if not halt[0]:
            annealer.run(point, rng)
        of_weights += annealer.found.variance / PILOT_RUNS
        path[:] = annealer.found.log_paths
    # An error in a mass counts once for each member who has such a history, and in a pool once more for steering.
    members = census.histories * (1 + (annealing.target.compiled.design.counts > 1))[:, None]
    of_draws = np.maximum(of_weights, 0.0) * (members + 1 / census.draws) * (reference.draws > 0)
    return Parts(of_draws, _of_legs(paths, reference.steps))


def _of_legs(paths: Floats, steps: Ints) -> Floats:
    """By group and leg. The legs of a group share whatever their correlation adds to its variance."""
    paths = np.nan_to_num(paths, nan=-1e3, neginf=-1e3)
    apart, together = _harm(paths), _harm(paths.sum(axis=2))
    own = steps * apart * np.maximum(together / (apart.sum(axis=1) + 1e-12), 1.0)[:, None]
    return np.asarray((1 - BORROWED) * own + BORROWED * own.mean(axis=0))


def _harm(log_weights: Floats) -> Floats:
    """Their variance over the runs, with the lowest raised."""
    middle, upper = np.quantile(log_weights, [0.5, 0.85], axis=0)
    lowest = middle - np.maximum(DEEPEST, 3 * (upper - middle))
    return np.asarray(np.maximum(log_weights, lowest).var(axis=0, ddof=1))
