"""Simulated households of two, and the paper's Monte Carlo within Metropolis, which runs on them."""

import math
from collections.abc import Mapping

import numpy as np

from epinfer.arrays import Bools, Floats, Ints
from epinfer.inference import mixture as mixtures
from epinfer.inference.mixture import Mixture
from epinfer.inference.posterior import log_prior
from epinfer.studies.intervals.model import IntervalModel

SIMULATIONS = 8000  # as in the paper
STEPS = 2  # in a sweep
LEAPS = 0.85  # the share of steps that are drawn from the mixture. The paper has only random walks.
ACCEPTANCE = 0.25


def simulate_intervals(
    model: IntervalModel, values: Mapping[str, float], counts: Ints, rng: np.random.Generator
) -> list[Floats] | None:
    """The intervals in so many households of each of the model's groups, with NaN for a single case.

    None if the values are not allowed.
    """
    with np.errstate(all="ignore"):
        setting = model.at({name: np.array([value]) for name, value in values.items()})
    if not (setting.allowed[0] and setting.rate[0, 0] >= 0):
        return None
    latent, period, groups = model.latent.at(values), model.period.at(values), []
    for share, count in zip((setting.coprimary[0, 0], 1.0), counts.tolist(), strict=False):
        first, second = period.draw(rng, count), latent.draw(rng, count) + period.draw(rng, count)
        pairs = rng.binomial(count, share)
        with np.errstate(divide="ignore"):
            wait = rng.standard_exponential(count - pairs) / setting.rate[0, 0]
        start = np.append(-latent.draw(rng, pairs), np.where(wait < first[pairs:], wait, np.nan))
        groups.append(np.abs(start + second - first))
    return groups


def log_ratio(observed: Ints, proposed: Floats, present: Floats, count: int) -> float:
    """The estimate R* of a likelihood ratio, from the shares of `count` simulations in each cell.

    It is R**2 / mu, where R is the plain estimate and mu its mean under a Dirichlet law (equations 3.9 and 3.11).
    Where a cell has too few simulations for mu to exist, it is R.
    """
    seen = observed > 0
    observed, proposed, present = observed[seen], proposed[seen], present[seen]
    if not (proposed.all() and present.all()):
        return math.inf if proposed.all() else -math.inf
    plain = float(observed @ np.log(proposed / present))
    if ((count - 1) * present <= observed).any():
        return plain
    above, below, total = (count - 1) * proposed, (count - 1) * present, int(observed.sum())
    gamma = np.vectorize(math.lgamma)
    log_mean = np.sum(gamma(above + observed) - gamma(above) - gamma(below) + gamma(below - observed))
    log_mean += 2 * math.lgamma(count - 1) - math.lgamma(count - 1 - total) - math.lgamma(count - 1 + total)
    return 2 * plain - float(log_mean)


class NoisyChain:
    """Each step simulates afresh at both the present and the proposed values."""

    def __init__(self, model: IntervalModel, count: int, start: Mixture, rng: np.random.Generator) -> None:
        self.model, self.count, self.mixture, self.rng = model, count, start, rng
        self.point = start.centres[rng.choice(len(start.shares), p=start.shares)]
        self.factor, self.step = np.linalg.cholesky(mixtures.covariance(start)), 1.5 / math.sqrt(len(self.point))
        self.tuning = True

    def advance(self, sweeps: int, halt: Bools) -> Floats:
        points: list[Floats] = []
        while len(points) < sweeps and not halt[0]:
            for _ in range(STEPS):
                self.walk()
            points.append(self.point)
        return self.model.parameters.constrain(np.reshape(points, (-1, len(self.point))))

    def tune(self, last: bool) -> None:
        self.tuning = not last

    def shares(self, point: Floats) -> Floats | None:
        """By group and cell."""
        model, cells = self.model, len(self.model.observed)
        values = dict(zip(model.parameters.free, model.parameters.constrain(point).tolist(), strict=True))
        if (groups := simulate_intervals(model, values, np.full(1 + bool(model.deemed), self.count), self.rng)) is None:
            return None
        beyond = [np.searchsorted(model.edges, intervals[~np.isnan(intervals)], "right") - 1 for intervals in groups]
        counts = [
            np.append(np.bincount(found, minlength=cells)[: cells - 1], self.count - len(found)) for found in beyond
        ]
        return np.asarray(np.array(counts) / self.count)

    def walk(self) -> None:
        model, leaping = self.model, self.rng.random() < LEAPS
        step = self.step * self.factor @ self.rng.standard_normal(len(self.point))
        proposal = mixtures.draw(self.mixture, 1, self.rng)[0] if leaping else self.point + step
        with np.errstate(all="ignore"):
            both = np.array([self.point, proposal])
            total = float(
                np.diff(log_prior(model.parameters, both) - leaping * mixtures.log_density(self.mixture, both))[0]
            )
        proposed = self.shares(proposal) if total > -math.inf else None
        present = None if proposed is None else self.shares(self.point)
        for group in range(1 + bool(model.deemed)):
            observed = model.observed * (model.group == group)
            total += (
                -math.inf
                if proposed is None
                else math.inf
                if present is None
                else log_ratio(observed, proposed[group], present[group], self.count)
            )
        if accepted := total + self.rng.standard_exponential() > 0:
            self.point = proposal
        if self.tuning and not leaping:
            self.step = min(max(self.step * math.exp(0.05 * (accepted - ACCEPTANCE)), 0.05), 3.0)
