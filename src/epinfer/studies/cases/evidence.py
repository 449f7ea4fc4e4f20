"""The evidence for a `cases` model: the probability, or density, of the labelled times.

*Directly*: the evidence of histories with no unknown occults is the mean of the likelihood over periods drawn from
their laws. Dividing by their posterior probability gives the whole. That is accurate for small outbreaks.

*Day by day*: the evidence up to the first detection is found directly, and multiplied by SMC's predictive
probabilities. Independent runs give its error. Each takes its particles and its probability of no occults from the same
chain, so that time spent in states which later days rule out lowers both alike.

The steps of a random walk are further parameters of both routes.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from epinfer.arrays import Floats
from epinfer.engine.methods import FOR_PARTICLES, METHODS
from epinfer.inference.diagnostics import diagnose
from epinfer.inference.evidence import (
    ERROR,
    GOOD_ENOUGH,
    Evidence,
    by_importance,
    of_posterior,
    points_of,
)
from epinfer.inference.posterior import Posterior, Values
from epinfer.inference.runner import run_chains
from epinfer.inference.settings import Settings
from epinfer.inference.team import Team
from epinfer.spec.batches import Laws
from epinfer.spec.distributions import Distribution
from epinfer.spec.families import Family
from epinfer.studies.cases.history import History
from epinfer.studies.cases.mcmc.chain import Chain
from epinfer.studies.cases.mcmc.fitting import named
from epinfer.studies.cases.mcmc.recipe import Recipe
from epinfer.studies.cases.mcmc.starting import started
from epinfer.studies.cases.model import CaseModel
from epinfer.studies.cases.sequential.following import log_predictive
from epinfer.studies.cases.sequential.seeding import seeded
from epinfer.studies.cases.steps import Steps

RAREST = 0.004  # the least posterior probability of no occults that is worth estimating
MOST_DIRECT_CASES = 20  # with unseen times, before going day by day is tried first
DIRECT_WORK = 2e7  # draws times cases squared
RUNS, PARTICLES, FIRST_ESS = 6, 500, 300


@dataclass(frozen=True)
class _Weigher:
    recipe: Recipe

    def __call__(self, points: Floats, rng: np.random.Generator) -> Floats:
        model, chain, roster = self.recipe.model, Chain(self.recipe, rng), self.recipe.model.roster
        kinds, found = np.arange(roster.first_case, roster.known), np.full(len(points), -np.inf)
        onset, horizon, closed = roster.onset[kinds], roster.horizon[kinds], roster.closed[kinds]
        thetas, adrift = model.parameters.constrain(points), np.isnan(onset) & ~closed
        latent, period = np.zeros((2, len(points), len(kinds)))
        for at, theta in enumerate(thetas.tolist()):
            if not model.fault(values := dict(zip(model.parameters.free, theta, strict=True))):
                latent[at], period[at] = (law.draw(rng, len(kinds)) for law in model.laws(values))
                found[at] = 0.0
        seen = closed & ~np.isnan(onset) & ("infectious_period" in model.periods) & (kinds >= roster.first_period)
        period[:, seen], values_of = (horizon - onset)[seen], model.parameters.named(thetas)
        # An index case that is named but not seen was infected at a uniform point of its periods.
        elapsed = rng.random(period.shape) * (latent + period)
        exposed = horizon - (np.floor(elapsed) if model.discrete else elapsed)
        log_proposal = _log_density(model.latent, values_of, latent[:, kinds >= roster.first_exposed])
        log_proposal += _log_density(model.period, values_of, period[:, ~seen & (kinds >= roster.first_period)])
        log_proposal -= np.log(latent + period)[:, adrift].sum(axis=1)
        for at in np.flatnonzero(found == 0).tolist():
            found[at] = chain.put(points[at], History(kinds, exposed[at], latent[at], period[at])) - log_proposal[at]
        anyone = not model.has_background and model.lines.index_case is None
        return np.where(found < np.inf, found, -np.inf) - math.log(model.lines.size) * anyone


def _log_density(distribution: Distribution, values: Values, lengths: Floats) -> Floats:
    if distribution.family == Family.FIXED:
        return np.zeros(len(lengths))
    return np.asarray(Laws.at(distribution, values).log_density(lengths).sum(axis=1))


@dataclass(frozen=True)
class _Known(Posterior):
    """With no unseen times, the weight is the likelihood."""

    weigh: _Weigher

    def log_likelihood(self, points: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return self.weigh(points, np.random.default_rng(0))


def directly(model: CaseModel, draws: Values, settings: Settings, team: Team) -> Evidence | None:
    """None if unknown occults are all but certain. `draws` are from the posterior."""
    recipe, share, error, size = Recipe(model, METHODS["auto"]), 1.0, 0.0, 400.0
    while len(model.hideouts):
        none = (draws["n_occult"] == model.known_occults).astype(np.float64)
        share, effective = none.mean(), diagnose(none).ess
        if share < RAREST:
            return None
        if (error := math.sqrt((1 - share) / share / effective)) <= ERROR * 1.2 or size > 100_000 or team.halt:
            draws = {name: values[none > 0] for name, values in draws.items()}
            break
        size = max(2 * size, min(1.2 * (1 - share) / share / ERROR**2, 2e5 / model.roster.known))
        longer = replace(settings, seed=settings.seed + int(size), min_ess=int(size))
        draws = run_chains(partial(started, recipe), partial(named, model), longer, team).draws
    return _weighed(model, draws, settings, team).plus(-math.log(share), error)


def _weighed(model: CaseModel, draws: Values, settings: Settings, team: Team) -> Evidence:
    """The evidence of the histories with no unknown occults, from draws among them."""
    most, weigh = (
        int(np.clip(DIRECT_WORK / model.roster.known**2, 4000, 400_000)),
        _Weigher(Recipe(model, METHODS["auto"])),
    )
    return by_importance(model.parameters, points_of(model.parameters, draws), weigh, settings.seed, team, most)


def day_by_day(
    model: CaseModel, as_of: Callable[[float], CaseModel], settings: Settings, team: Team
) -> Evidence | None:
    """None if particles cannot be carried over some day."""
    lines = model.lines
    day = max(math.ceil(np.nanmin([*lines.detected, lines.end])), np.floor(lines.start) + 1)
    if "infectious_period" not in model.periods or day >= lines.end:
        return None
    recipe = Recipe(first := as_of(float(day)), FOR_PARTICLES)
    own = replace(settings, seed=settings.seed + (1 << 32), method="smc", chains=RUNS, min_ess=FIRST_ESS)
    run = run_chains(partial(started, recipe), partial(_without_occults, first), own, team)
    starts, logs = seeded(run, settings.particles or PARTICLES, True, team), []
    plain = [draws[draws[:, -1] == first.known_occults] for _, draws in starts]
    shares = np.array([len(some) / len(draws) for some, (_, draws) in zip(plain, starts, strict=True)])
    if not starts or shares.mean() < RAREST:
        return None
    for turn, (swarm, _) in enumerate(starts, 1):
        logs.append(log_predictive(model, as_of, swarm, replace(own, seed=own.seed + turn), team))
        if math.isnan(logs[-1]):
            return None
    log_mean = float(np.logaddexp.reduce(logs)) - math.log(RUNS)
    # The spread of so few runs is itself uncertain, so the error is that of a Student t.
    spread = np.std(np.subtract(logs, log_mean) - (shares / shares.mean() - 1), ddof=1)
    found = _weighed(first, named(first, np.concatenate(plain)[None]), settings, team)
    found = found.plus(log_mean - math.log(shares.mean()), float(spread) * math.sqrt((RUNS - 1) / (RUNS - 3) / RUNS))
    return found._replace(method="SMC", trusted=found.trusted and not run.stopped)


def _without_occults(model: CaseModel, draws: Floats) -> dict[str, Floats]:
    """What the first chains must get right. Their time in the long tail of `n_occult` cancels in the evidence."""
    none = draws[..., -1] == model.known_occults
    return {name: none * draws[..., at] for at, name in enumerate(model.parameters.free)} | {"n_occult": 1.0 * none}


def _with_walks(steps: Steps, as_of: Callable[[float], CaseModel], settings: Settings, team: Team) -> Evidence:
    """New chains give the joint draws of the parameters and the steps."""
    model = steps.as_parameters(steps.whole)
    own = replace(settings, seed=settings.seed + (2 << 32), min_ess=FIRST_ESS)
    run = run_chains(partial(started, Recipe(model, METHODS["auto"])), partial(named, model), own, team)
    if run.stopped:
        return Evidence(math.nan, math.nan, "none", False)
    return evidence(model, partial(_on_day, steps, as_of), run.draws, False, settings, team)


def _on_day(steps: Steps, as_of: Callable[[float], CaseModel], day: float) -> CaseModel:
    return steps.as_parameters(as_of(day))


def evidence(
    model: CaseModel, as_of: Callable[[float], CaseModel], draws: Values, all_seen: bool, settings: Settings, team: Team
) -> Evidence:
    """`all_seen` says whether the likelihood has no unknown times."""
    if model.walks:
        return _with_walks(Steps(model), as_of, settings, team)
    if all_seen:
        posterior = _Known(model.parameters, _Weigher(Recipe(model, METHODS["auto"])))
        return of_posterior(
            posterior, points_of(model.parameters, draws), settings.evidence or "auto", settings.seed, team
        )
    routes = [partial(directly, model, draws), partial(day_by_day, model, as_of)]
    found = [Evidence(math.nan, math.inf, "none", False)]
    for route in routes if model.roster.known <= MOST_DIRECT_CASES else routes[::-1]:
        if (one := route(settings, team)) is not None:
            found.append(one)
            if one.trusted and (one.error <= 2 * GOOD_ENOUGH or one.method == "SMC"):
                break
    return min(found, key=lambda one: (not one.trusted, np.nan_to_num(one.error, nan=np.inf)))
