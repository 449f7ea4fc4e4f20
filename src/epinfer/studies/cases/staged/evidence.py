"""The evidence with stages: the probability (density) of all entries and results, with individuals labelled.

Without `observed_from`, the flat prior of an index case's time has a density of 1. As for the shorthand, the evidence
is then that of the times counted from each group's first detection.
"""

import math
from collections.abc import Mapping
from functools import partial

import numpy as np

from epinfer.arrays import Floats
from epinfer.engine.annealing.effort import measured
from epinfer.engine.annealing.fitting import fitted
from epinfer.engine.histories.chain import Chain, Target
from epinfer.engine.markov.likelihood import exact_filter
from epinfer.inference import evidence as general
from epinfer.inference.evidence import Evidence, by_importance, of_posterior, points_of
from epinfer.inference.posterior import ExactPosterior
from epinfer.inference.progress import Monitor
from epinfer.inference.settings import Settings
from epinfer.inference.team import Team, assembled
from epinfer.studies.cases.staged.fitting import started
from epinfer.studies.cases.staged.model import StagedModel

ANNEALED = "annealed importance sampling"
NO_ESTIMATE = Evidence(math.nan, math.nan, ANNEALED, False)
HISTORIES = 400  # draws from the posterior, to which the start of annealing is fitted
BUDGET, MOST_BUDGETS = 100e6, 6  # the work that is usually done, in the units of `effort`, and the most
FEWEST_RUNS = 150
BEST_VARIANCE, MOST_VARIANCE = 0.6, 1.2  # of the log of one estimate of the likelihood


def check_evidence(staged: StagedModel, method: str) -> None:
    is_exact = method != "auto" and exact_filter(staged.model, staged.observations) is not None
    general.check_evidence(staged.model.parameters, method, is_exact)


def evidence(staged: StagedModel, draws: Mapping[str, Floats], settings: Settings, monitor: Monitor) -> Evidence:
    """`draws` are from the posterior."""
    method, parameters = settings.evidence or "auto", staged.model.parameters
    check_evidence(staged, method)
    found, points = exact_filter(staged.model, staged.observations), points_of(parameters, draws)
    with assembled(settings, monitor, resumable=False) as team:
        if found is None:
            return by_annealing(staged, points, settings.seed, team)
        return of_posterior(ExactPosterior(parameters, found.log_likelihoods), points, method, settings.seed, team)


def by_annealing(staged: StagedModel, points: Floats, seed: int, team: Team) -> Evidence:
    """Importance sampling of the parameters, with an unbiased estimate of each likelihood. `points` are from the
    posterior, on the scale without limits."""
    parameters, rng, halt = staged.model.parameters, np.random.default_rng([seed, 7]), team.halt.flag
    target = Target(staged.model, staged.observations, filters=False)
    Chain(target, rng).compile(team.monitor)
    team.monitor.show("evidence: tuning", None)
    chain = started(staged, target, rng, parameters.constrain(points))
    centre = points[np.argmin((((points - points.mean(axis=0)) / (points.std(axis=0) + 1e-12)) ** 2).sum(axis=1))]
    limit = MOST_BUDGETS * BUDGET * MOST_VARIANCE / FEWEST_RUNS
    pilot = measured(*fitted(chain, centre, HISTORIES, halt, team.monitor), centre, limit, halt, rng)
    if pilot.difficulty > limit:
        team.monitor.say(
            "The evidence is out of reach: too much of these histories is unseen for annealing to sum over them in "
            "reasonable time. Compare the models on fewer groups, or on a shorter time with --until."
        )
        return NO_ESTIMATE
    annealing = pilot.aiming_at(float(np.clip(pilot.difficulty * FEWEST_RUNS / BUDGET, BEST_VARIANCE, MOST_VARIANCE)))
    runs = max(int(BUDGET / pilot.cost_of(annealing)), FEWEST_RUNS)
    team.monitor.show("evidence: annealing", None)
    found = by_importance(parameters, points, partial(annealing.log_likelihoods, halt), seed, team, runs)
    return NO_ESTIMATE if team.halt else found._replace(method=ANNEALED)
