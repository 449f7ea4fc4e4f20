"""Sequential approximate Bayesian computation, in the manner of Beaumont, Cornuet, Marin and Robert (2009).

Each round proposes from a mixture fitted to the last, and keeps the simulations whose summaries lie within a tolerance
of the observed ones. The tolerance falls to the median distance each time, until it is the one that was given,
or few simulations would meet it. A simulator with no randomness could meet ever smaller tolerances, and its posterior
would shrink to a point, so there it also stops when little of the priors' mass is left.
"""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from epinfer.arrays import Bools, Floats
from epinfer.inference import mixture as mixtures
from epinfer.inference.checkpoint import overlay
from epinfer.inference.estimate import Estimate
from epinfer.inference.importance import FIRST_ROUND, PATIENCE, Weighted, joined, one_round, run_importance
from epinfer.inference.mixture import Mixture
from epinfer.inference.posterior import log_prior
from epinfer.inference.settings import Settings
from epinfer.inference.team import Team
from epinfer.inference.weights import evenness, normalised
from epinfer.samplers.simulators import NO_MATCH, Simulator, new_keys, prior_draws
from epinfer.samplers.walker import NEVER

KEPT = 400  # in a round
LEAST_ACCEPTANCE = 0.01
LEAST_ACCEPTANCE_IF_GIVEN = 0.0005  # a tolerance that the user gave is worth more simulations
LEAST_PRIOR_MASS = 0.01  # within the tolerance, for a simulator with no randomness
STALLED = 0.99  # a tolerance that falls less than this has met the least distance that such a simulator can reach
REPEATED = 64  # simulations, to see whether they are random
EXACT = 1e-12  # the tolerance for an exact match
MOST_ROUNDS = 40


@dataclass(frozen=True)
class Round:
    simulator: Simulator
    observed: Floats
    scales: Floats
    tolerance: float = np.inf
    proposal: Mixture | None = None  # or else the priors

    def distances(self, summaries: Floats) -> Floats:
        return np.asarray(np.linalg.norm((summaries - self.observed) / self.scales, axis=1))

    def __call__(self, count: int, halt: Bools, rng: np.random.Generator) -> Weighted:
        """Each draw has the parameters and then the summaries."""
        parameters = self.simulator.parameters
        if self.proposal is None:
            thetas, log_weights = prior_draws(parameters, count, rng), np.zeros(count)
        else:
            points = mixtures.draw(self.proposal, count, rng)
            with np.errstate(all="ignore"):
                log_weights = log_prior(parameters, points) - mixtures.log_density(self.proposal, points)
            thetas, log_weights = (
                parameters.constrain(points[log_weights > -np.inf]),
                log_weights[log_weights > -np.inf],
            )
        log_chances, summaries = self.simulator.run(thetas, new_keys(rng, len(thetas), 1), halt)
        finite = (log_chances > -np.inf) & np.isfinite(summaries).all(axis=1)
        near = np.flatnonzero(finite & (self.distances(summaries) <= self.tolerance))
        return Weighted(
            np.hstack([thetas[near], summaries[near]]),
            log_weights[near] + log_chances[near],
            count - len(thetas) + len(log_chances),
        )


def _fill(current: Round, seeds: np.random.SeedSequence, team: Team) -> Weighted:
    kept, began = one_round(current, FIRST_ROUND, seeds, team), time.perf_counter()
    while len(kept.draws) < KEPT and not team.halt and (len(kept.draws) or time.perf_counter() - began < PATIENCE):
        team.monitor.show(f"tolerance {current.tolerance:.3g}: {kept.tried:,} simulations", len(kept.draws) / KEPT)
        kept = joined(
            [kept, one_round(current, int(kept.tried * min(KEPT / (len(kept.draws) + 1) - 0.9, 1)) + 1, seeds, team)]
        )
    return kept


def _is_random(simulator: Simulator, kept: Weighted, seed: int) -> bool:
    """Whether other inputs give other summaries, at the same parameters."""
    draws, count = kept.draws[:REPEATED], len(simulator.parameters.free)
    keys = new_keys(np.random.default_rng([seed, 9]), len(draws), 1)
    return not np.allclose(simulator.run(draws[:, :count], keys, NEVER)[1], draws[:, count:], rtol=1e-12, atol=0)


def _next_tolerance(current: Round, kept: Weighted, given: float | None, random: bool) -> float | None:
    """None if the present one is to be the last."""
    distances = current.distances(kept.draws[:, -len(current.observed) :])
    median = min(np.median(distances), distances[distances < distances.max()].max(initial=0.0))
    tolerance = max(float(median) * (1 + 1e-9) + EXACT, given or 0.0)
    least = LEAST_ACCEPTANCE if given is None else LEAST_ACCEPTANCE_IF_GIVEN
    fewest = 10 if current.proposal is None else max(least * kept.tried, 10)
    if tolerance >= current.tolerance or np.sum(distances <= tolerance) < fewest:
        return None
    if random or distances.min() <= EXACT or tolerance == given:  # exact matches have mass, and cannot shrink away
        return tolerance
    prior_mass = math.exp(np.logaddexp.reduce(kept.log_weights)) / kept.tried
    if given is None and prior_mass < LEAST_PRIOR_MASS:
        return None
    return tolerance if tolerance < STALLED * current.tolerance else None


def _warnings(last: Round, given: float | None, random: bool) -> list[str]:
    """For a run whose tolerance has stopped falling."""
    warnings = []
    if last.tolerance > max(1, given or 0):
        warnings.append("No simulation comes near the observed summaries. The model or the priors may not suit them.")
    if given is not None and last.tolerance > given + EXACT:
        warnings.append(
            f"The tolerance of {given:g} was not reached, as too few simulations come within {last.tolerance:.3g}. "
            "Do not rely on these results. Give a larger tolerance."
        )
    if not random and given is None and EXACT < last.tolerance < math.inf:
        errors = ", ".join(f"{error:.2g}" for error in last.tolerance * last.scales[:6])
        warnings.append(
            f"The simulator has no randomness, so the width of this posterior comes from the tolerance, "
            f"{last.tolerance:.2g}, and not from the data. That lets the summaries be off by up to {errors}"
            f"{', ...' if len(last.scales) > 6 else ''}. Simulate the error of observation too, or set `tolerance` to "
            "match that error."
        )
    return warnings


def run_abc(
    simulator: Simulator,
    observed: Floats,
    report: Callable[[Floats], dict[str, Floats]],
    settings: Settings,
    team: Team,
) -> Estimate:
    parameters, count = simulator.parameters, len(simulator.parameters.free)
    seeds, rng = np.random.SeedSequence([settings.seed, 2]), np.random.default_rng([settings.seed, 3])
    current, tried, kept = Round(simulator, observed, np.ones(len(observed))), 0, None
    first_turn, random = 0, True
    if saved := settings.checkpoint.recall("tolerances"):
        first_turn, tried, spawned, stream, last, scales, tolerance, proposal = saved
        current, kept = Round(simulator, observed, scales, tolerance, Mixture._make(proposal)), Weighted._make(last)
        seeds.spawn(spawned)
        overlay(stream, rng)
    for turn in range(first_turn, MOST_ROUNDS):
        found = _fill(current, seeds, team)
        if team.halt or not len(found.draws):
            break
        kept, tried, summaries = found, tried + found.tried, found.draws[:, count:]
        if not turn:
            spread = np.mean(np.abs(summaries - np.median(summaries, axis=0)), axis=0)
            current = replace(current, scales=np.where(spread > 0, spread, 1.0))
        if turn == first_turn:
            random = _is_random(simulator, kept, settings.seed)
        if (tolerance := _next_tolerance(current, kept, settings.tolerance, random)) is None:
            break
        near = current.distances(summaries) <= tolerance
        points, log_weights = (
            np.array([parameters.unconstrain(row[:count]) for row in kept.draws[near]]),
            kept.log_weights[near],
        )
        current = replace(
            current,
            tolerance=tolerance,
            proposal=mixtures.fit_mixture(points, normalised(log_weights), evenness(log_weights), rng),
        )
        place = turn + 1, tried, seeds.n_children_spawned, rng, kept
        settings.checkpoint.keep("tolerances", (*place, current.scales, tolerance, current.proposal))
    early = bool(team.halt)
    estimate = run_importance(current, report, settings, team, NO_MATCH, kept if early else None)
    if early:
        estimate.converged = False
        estimate.warnings.append(f"The tolerance was still falling when {team.halt.reason}. Go on with --resume.")
    else:
        estimate.converged &= settings.tolerance is None or current.tolerance <= settings.tolerance + EXACT
        estimate.warnings += _warnings(current, settings.tolerance, random)
    estimate.facts |= {"tolerance": float(current.tolerance), "simulations": tried + estimate.facts["simulations"]}
    estimate.facts["summary_scales"] = current.scales.tolist()
    estimate.notes.append(
        f"This method is approximate: it compares only summaries, to within {current.tolerance:.2g} of their spread "
        "under the priors."
    )
    return estimate
