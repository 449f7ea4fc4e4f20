"""The one runner of importance samplers: independent weighted draws, in rounds, until they are worth enough.

The sizes of the rounds rest on the draws alone, so a seed gives one result for any number of workers. The clock only
decides when to give up.
"""

import math
import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from epinfer.arrays import Bools, Floats
from epinfer.errors import InputError
from epinfer.inference.checkpoint import overlay
from epinfer.inference.estimate import Estimate, from_weighted
from epinfer.inference.settings import Settings
from epinfer.inference.team import Team
from epinfer.inference.weights import evenness, normalised, tail_index

FIRST_ROUND, LARGEST_TASK, FEWEST_TASKS, MOST_TASKS = 256, 2**16, 8, 64
MOST_KEPT = 400_000
PATIENCE, HOPELESS = 30.0, 3600.0  # seconds: after the first, a run that looks like taking the second is given up
HEAVY_TAIL, HEAVY_SHARE = 0.7, 0.1


class Advice(NamedTuple):
    """What to tell the user of a run that goes badly."""

    delay: str = (
        "Few simulations come near the data. Narrower priors, or a method that uses Markov chains, would be quicker."
    )
    hopeless: str = "too few simulations come near the data"
    unconverged: str = "Try narrower priors, a longer --max-time or --method fsmcmc."
    uneven: str = "Use --method fsmcmc."


FOR_SIMULATORS = Advice()


class Weighted(NamedTuple):
    """Draws of weight 0 may be left out."""

    draws: Floats
    log_weights: Floats
    tried: int


Sampler = Callable[[int, Bools, np.random.Generator], Weighted]  # of how many to try, a flag to halt, and a stream


def joined(parts: list[Weighted]) -> Weighted:
    draws, log_weights, tried = zip(*parts, strict=True)
    return Weighted(np.concatenate(draws), np.concatenate(log_weights), sum(tried))


def one_round(sampler: Sampler, count: int, seeds: np.random.SeedSequence, team: Team) -> Weighted:
    tasks = int(np.clip(math.ceil(count / LARGEST_TASK), FEWEST_TASKS, MOST_TASKS))
    task = partial(sampler, min(math.ceil(count / tasks), LARGEST_TASK), team.halt.flag)
    return joined(team.map(task, map(np.random.default_rng, seeds.spawn(tasks))))


def run_importance(
    sampler: Sampler,
    report: Callable[[Floats], dict[str, Floats]],
    settings: Settings,
    team: Team,
    no_match: str,
    first: Weighted | None = None,
    advice: Advice = FOR_SIMULATORS,
) -> Estimate:
    """`no_match` is the error to give if no draw ever has any weight. `first` takes the place of a first round."""
    seeds, rng, began = (
        np.random.SeedSequence(settings.seed),
        np.random.default_rng([settings.seed, 1]),
        time.perf_counter(),
    )
    if saved := settings.checkpoint.recall("weights"):
        first, spawned, rng = overlay(saved, (Weighted(np.empty(0), np.empty(0), 0), 0, rng))
        seeds.spawn(spawned)
    kept = first or one_round(sampler, FIRST_ROUND, seeds, team)
    while True:
        estimate, ess, spent = None, evenness(kept.log_weights), time.perf_counter() - began
        if ess >= settings.min_ess:
            estimate = from_weighted(report(kept.draws[:, None]), kept.log_weights, rng)
            ess = min(ess, *(row[-2] for row in estimate.rows.values()))
        growth = 1.03 * settings.min_ess / max(ess, 1e-9)
        if spent > PATIENCE and spent * growth > HOPELESS and settings.max_time is None:
            team.halt.set(advice.hopeless)
        if ess >= settings.min_ess or team.halt:
            break
        team.monitor.show(f"{kept.tried:,} simulations: ESS {ess:,.0f} of {settings.min_ess:,}", 1 / growth)
        team.monitor.expect(spent * (min(growth, 1e6) - 1), lambda: advice.delay)
        more = one_round(sampler, int(kept.tried * np.clip(growth - 1, 0.05, 1)), seeds, team)
        kept = _thinned(joined([kept, more]), rng)
        if not team.halt:
            settings.checkpoint.keep("weights", (kept, seeds.n_children_spawned, rng))
    if not kept.tried:
        raise InputError(f"the run has no draws, as {team.halt.reason} before any simulation. Run it again.")
    if not len(kept.draws):
        raise InputError(
            f"none of {kept.tried:,} simulations matched the data. {no_match} If so, matches are too rare for this "
            "method. Use --method auto."
        )
    estimate = estimate or from_weighted(report(kept.draws[:, None]), kept.log_weights, rng)
    estimate.converged, estimate.facts = ess >= settings.min_ess, {"simulations": kept.tried}
    if not estimate.converged:
        estimate.warnings.append(
            f"The run stopped before convergence: {team.halt.reason}. The ESS is {ess:,.0f} of {settings.min_ess:,}. "
            f"Do not rely on these results. {advice.unconverged}"
        )
    heaviest = normalised(kept.log_weights).max()
    if heaviest > HEAVY_SHARE or tail_index(kept.log_weights) > HEAVY_TAIL:
        estimate.warnings.append(
            f"A few weights dominate: one simulation has {heaviest:.1%} of the total. The errors may be far larger "
            f"than the ESS suggests. {advice.uneven}"
        )
    return estimate


def _thinned(kept: Weighted, rng: np.random.Generator) -> Weighted:
    """Bound the memory: light draws survive by lot, and gain the weight of the rest (Liu, Chen and Wong, 1998)."""
    if len(kept.draws) <= MOST_KEPT:
        return kept
    limit = np.logaddexp.reduce(kept.log_weights) - math.log(MOST_KEPT / 2)
    limit = min(limit, kept.log_weights.max())
    stays = kept.log_weights + rng.standard_exponential(len(kept.draws)) > limit
    return Weighted(kept.draws[stays], np.maximum(kept.log_weights[stays], limit), kept.tried)
