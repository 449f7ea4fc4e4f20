"""Choosing whether to guide the filter, and how many particles it has from each report to the next.

Importance sampling with an estimated likelihood is quickest when the variance of its logarithm is a little below 1
(Tran and others, 2014). That variance is a sum over the reports of v / particles, and the cost a sum of c * particles,
so the best numbers are in proportion to sqrt(v / c). Each v is found from how often two lines of descent meet at that
report (Lee and Whiteley, 2018).
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from epinfer._jit.vector_math import LANES
from epinfer.arrays import Floats
from epinfer.engine.counts.filtering import Filter, Filtered
from epinfer.engine.counts.running import HOPELESS
from epinfer.engine.counts.state import Effort
from epinfer.inference.team import Team

PIECES = 4  # of a batch of points, for the team to share
HANDICAP = 1.3  # on the guided filter, whose rare large weights a short trial misses
MOST_PARTICLES, MOST_COST = 2**16, 4e8  # and about the nanoseconds of one filter
# For a log-normal estimate: the variance of its logarithm, and the mean of ((a - b) / (a + b))**2 for two of them.
VARIANCES = np.append(0, np.geomspace(0.01, 20, 40))
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(80)
DISCORDS = np.tanh(np.sqrt(VARIANCES[:, None] / 2) * _NODES) ** 2 @ _WEIGHTS / _WEIGHTS.sum()


class Trial(NamedTuple):
    """Two runs of a filter at each of some points."""

    filter: Filter
    particles: int
    found: Filtered

    @property
    def variance(self) -> float:
        """Of the log of one estimate, by a measure that a few lost runs do not rule. Points at which both runs are
        lost may be impossible, so they are left out unless they are nearly all."""
        one, other = self.found.log_likelihood.reshape(2, -1)
        is_possible = np.isfinite(one) | np.isfinite(other)
        if is_possible.sum() < max(2, len(one) / 5):
            return float(VARIANCES[-1])
        discord = np.mean(np.tanh((one[is_possible] - other[is_possible]) / 2) ** 2)
        return float(np.interp(discord, DISCORDS, VARIANCES))

    @property
    def cost(self) -> float:
        return float(self.found.costs.sum() / len(self.found.log_likelihood))

    @property
    def work(self) -> float:
        """The cost of bringing the variance to 1, or if that is still far off, less."""
        return self.cost * max(self.variance, 0.02) * (HANDICAP if self.filter.guided else 1.0)


def filtered(
    filter: Filter, effort: Effort, points: Floats, team: Team, rng: np.random.Generator, with_paths: bool = False
) -> Filtered:
    """Shared among the team."""
    pieces = np.array_split(points, min(PIECES, len(points)))
    task = partial(_run_piece, filter, effort, with_paths, team.halt.flag)
    return Filtered.joined(team.map(task, zip(pieces, rng.spawn(len(pieces)), strict=True)))


def _run_piece(
    filter: Filter, effort: Effort, with_paths: bool, halt: np.ndarray, piece: tuple[Floats, np.random.Generator]
) -> Filtered:
    return filter.at_points(effort, with_paths, halt, *piece)


def best_trial(
    blind: Filter, examples: Callable[[], Floats], first: int, variance: float, team: Team, rng: np.random.Generator
) -> Trial:
    """The blind filter races the guided one. Whichever has seemed the less work so far gets more particles, until one
    has a `variance` that small, or can have no more. Each trial is at fresh `examples` of the parameters."""

    def tried(filter: Filter, particles: int) -> Trial:
        points = examples()
        return Trial(
            filter, particles, filtered(filter, filter.effort(particles), np.vstack([points, points]), team, rng)
        )

    trials = [tried(filter, first) for filter in (blind, replace(blind, guided=True))]
    while True:
        growing = [
            one
            for one in trials
            if one.variance <= variance or (one.particles < MOST_PARTICLES and one.cost < MOST_COST / 2)
        ]
        if not growing or team.halt:
            return min(trials, key=lambda one: (one.variance, -one.found.failure[:, 0].max()))
        best = min(growing, key=lambda one: one.work)
        if best.variance <= variance:
            return best
        team.monitor.show(f"tuning the filter: {best.particles:,} particles", None)
        growth = min(np.clip(1.3 * best.variance / variance, 2, 6), MOST_COST / best.cost)
        trials[best.filter.guided] = tried(best.filter, _rounded(best.particles * growth).item())


def _rounded(particles: Floats | float) -> np.ndarray:
    return np.asarray(np.clip(LANES * np.round(np.asarray(particles) / LANES), LANES, MOST_PARTICLES), np.int64)


def effort_of(trial: Trial, variance: float, has_floors: bool) -> Effort:
    """For about this variance. The floors rest on the trial's points, so suit only those near them."""
    found, is_whole = trial.found, np.isfinite(trial.found.log_likelihood)
    if not is_whole.any():
        return trial.filter.effort(trial.particles)
    kinship = np.append(found.kinship[is_whole].mean(axis=0), 1 / trial.particles)
    parts = np.maximum(kinship[:-1] - kinship[1:], 0) / np.maximum(1 - kinship[1:], 0.05) + 1e-12
    if trial.filter.guided:  # it also resamples on the way, which shows at the report before
        parts[1:] += parts[:-1]
    parts = np.convolve(np.pad(parts, 1, "edge"), [0.15, 0.7, 0.15], "valid") + 0.25 * np.sqrt(parts).mean() ** 2
    parts *= max(trial.variance, 0.02) * trial.particles / parts.sum()
    costs = found.costs / (len(is_whole) * trial.particles) + 10
    wanted = np.sqrt(parts / costs) * np.sqrt(parts * costs).sum() / variance
    wanted *= min(1.0, MOST_COST / (wanted @ costs))
    floors = found.so_far[is_whole].min(axis=0) - HOPELESS if has_floors else None
    return trial.filter.effort(_rounded(wanted), floors)
