"""The evidence with stages: the probability (density) of all entries and results, with individuals labelled.

Without `observed_from`, the flat prior of an index case's time has a density of 1. As for the shorthand, the evidence
is then that of the times counted from each group's first detection.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from epinfer.arrays import Floats
from epinfer.engine.annealing.effort import measured
from epinfer.engine.annealing.fitting import fitted
from epinfer.engine.annealing.scores import Scores
from epinfer.engine.histories.chain import Chain, Target
from epinfer.engine.markov.likelihood import Filter, exact_filter
from epinfer.inference import evidence as general
from epinfer.inference.evidence import Evidence, by_importance, of_posterior, points_of
from epinfer.inference.posterior import Posterior
from epinfer.inference.progress import Monitor
from epinfer.inference.runner import run_chains
from epinfer.inference.settings import Settings
from epinfer.inference.team import Team, assembled
from epinfer.studies.cases.staged.fitting import named, started
from epinfer.studies.cases.staged.model import StagedModel

ANNEALED = "annealed importance sampling"
NO_ESTIMATE = Evidence(math.nan, math.nan, ANNEALED, False)
HISTORIES = 400  # draws from the posterior, to which the start of annealing is fitted
BUDGET, MOST_BUDGETS = 100e6, 6  # the work that is usually done, in the units of `effort`, and the most
FEWEST_RUNS = 150
MOST_SCORES, SCORES_ESS = 60, 400
BEST_VARIANCE, MOST_VARIANCE = 0.6, 1.2  # of the log of one estimate of the likelihood


def check_evidence(staged: StagedModel, method: str) -> None:
    is_exact = method != "auto" and exact_filter(staged.model, staged.observations) is not None
    general.check_evidence(staged.model.parameters, method, is_exact)


def evidence(staged: StagedModel, draws: Mapping[str, Floats], settings: Settings, monitor: Monitor) -> Evidence:
    """`draws` are from the posterior."""
    method, target = settings.evidence or "auto", Target(staged.model, staged.observations, filters=False)
    check_evidence(staged, method)
    found, points = exact_filter(staged.model, staged.observations), points_of(staged.model.parameters, draws)
    scores = Scores.of(target)
    if (count := scores.is_scored.sum()) > MOST_SCORES:
        monitor.say(
            f"The evidence is out of reach: it can average over {MOST_SCORES} steps of random walks and levels of "
            f"effects that span groups, and this model has {count}. Give a walk a longer `every`, or use fewer levels."
        )
        return NO_ESTIMATE
    with assembled(settings, monitor, resumable=False) as team:
        if count and not len(points := _with_scores(staged, scores, points, settings, team)):
            return NO_ESTIMATE
        if found is None:
            return by_annealing(staged, target, points, settings.seed, team)
        posterior = _Filtered(scores.parameters, scores, found)
        return of_posterior(posterior, points, method, settings.seed, team)


@dataclass(frozen=True)
class _Filtered(Posterior):
    scores: Scores
    filter: Filter

    def log_likelihood(self, points: Floats) -> Floats:
        """The filter takes no effects, so every value has a score and none is drawn."""
        model, rng, found = self.scores.model, np.random.default_rng(0), np.empty(len(points))
        with np.errstate(all="ignore"):
            for at, point in enumerate(points):
                theta = model.parameters.constrain(point[: len(model.parameters.free)])
                theta = np.append(theta, self.scores.values_at(point, rng))
                found[at] = self.filter.log_likelihood(dict(zip(model.unknowns, theta.tolist(), strict=True)))
        return np.where(found < np.inf, found, -np.inf)


def _with_scores(staged: StagedModel, scores: Scores, points: Floats, settings: Settings, team: Team) -> Floats:
    """Joint draws of the parameters and the scores, from new chains that start at these points of the parameters.
    There are none if the chains do not converge."""
    target, earlier = Target(staged.model, staged.observations), staged.model.parameters.constrain(points)
    Chain(target, np.random.default_rng(0)).compile(team.monitor)
    own = replace(settings, seed=settings.seed + (1 << 32), min_ess=SCORES_ESS)
    entries = int(target.compiled.seen.detected.sum()) * len(staged.model.progression.stages) + len(scores.is_scored)
    pictures = int(np.clip(4e6 / entries, 200, 4000))
    run = run_chains(
        partial(started, staged, target, earlier=earlier), partial(named, staged), own, team, False, pictures
    )
    return np.array([] if run.stopped else [scores.point_of(picture[0]) for picture in run.pictures])


def by_annealing(staged: StagedModel, target: Target, points: Floats, seed: int, team: Team) -> Evidence:
    """Importance sampling of the parameters and the scores, with an unbiased estimate of each likelihood. `points` are
    from their posterior."""
    parameters, rng, halt = Scores.of(target).parameters, np.random.default_rng([seed, 7]), team.halt.flag
    Chain(target, rng).compile(team.monitor)
    team.monitor.show("evidence: tuning", None)
    chain = started(staged, target, rng, parameters.constrain(points)[:, : len(staged.model.parameters.free)])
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
