"""Baselines for counts: particle MCMC (Andrieu, Doucet and Holenstein, 2010) with a plain bootstrap filter.

Each filter is compiled for its own model. It simulates blindly and exactly from one count to the next, weighs, and
resamples systematically. The chain is a random walk on the logs of the parameters, or the logits of those from 0 to 1.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numba
import numpy as np
import pandas as pd
from common import case, timed

from epinfer.arrays import Floats, Ints

Function = TypeVar("Function", bound=Callable[..., Any])
Rng = np.random.Generator


def compiled(function: Function) -> Function:
    result: Function = numba.njit(function, error_model="numpy")
    return result


@compiled
def _resample(states: Ints, log_weights: Floats, rng: Rng) -> tuple[Ints, float]:
    """The new particles, and the log of the mean weight."""
    top = log_weights.max()
    if top == -math.inf:
        return states, top
    totals = np.cumsum(np.exp(log_weights - top))
    step = totals[-1] / len(totals)
    chosen = np.empty_like(states)
    first = rng.random()
    parent = 0
    for child in range(len(states)):
        while totals[parent] < (first + child) * step and parent < len(states) - 1:
            parent += 1
        for part in range(states.shape[1]):
            chosen[child, part] = states[parent, part]
    return chosen, top + math.log(step)


@compiled
def _negative_binomial(value: float, means: Floats, size: float) -> Floats:
    constant = math.lgamma(value + size) - math.lgamma(size) - math.lgamma(value + 1) + size * math.log(size)
    logs = constant - (size + value) * np.log(size + means)
    return logs + value * np.log(means) if value else logs


@compiled
def _states(first: tuple[int, ...], particles: int) -> Ints:
    states = np.empty((particles, len(first)), np.int64)
    states[:] = np.array(first)
    return states


@compiled
def boarding_school(theta: Floats, counts: Floats, particles: int, rng: Rng) -> float:
    """By Gillespie's method, but for those in bed. They affect nobody, so they are thinned once a day."""
    beta, days_about, days_in_bed, size = theta
    pair, to_bed, to_health = beta / 763, 1 / days_about, 1 / days_in_bed
    states = _states((762, 1, 0), particles)
    total = 0.0
    for row in range(len(counts)):
        span = 1.0 if row else 2.0
        for state in states:
            well, about = state[0], state[1]
            in_bed = rng.binomial(state[2], math.exp(-to_health * span))
            left = span
            while about:
                infection = pair * well
                left -= rng.standard_exponential() / (about * (infection + to_bed))
                if left < 0:
                    break
                if rng.random() * (infection + to_bed) < infection:
                    well -= 1
                    about += 1
                else:
                    about -= 1
                    in_bed += rng.standard_exponential() > to_health * left
            state[0], state[1], state[2] = well, about, in_bed
        states, gain = _resample(states, _negative_binomial(counts[row], states[:, 2].astype(np.float64), size), rng)
        total += gain
        if total == -math.inf:
            break
    return total


@compiled
def city(theta: Floats, counts: Floats, particles: int, rng: Rng) -> float:
    beta, after, recovery, rho, size = theta
    states = _states((1_000_000 - 40, 0, 40), particles)
    means = np.empty(particles)
    total = 0.0
    for day in range(len(counts)):
        pair = beta * (after if day >= 50 else 1) / 1_000_000
        for at in range(particles):
            well, latent, ill = states[at, 0], states[at, 1], states[at, 2]
            infections = rng.binomial(well, -math.expm1(-pair * ill))
            onsets = rng.binomial(latent, 1 / 3)
            states[at, 0] = well - infections
            states[at, 1] = latent + infections - onsets
            states[at, 2] = ill + onsets - rng.binomial(ill, recovery)
            means[at] = rho * onsets
        states, gain = _resample(states, _negative_binomial(counts[day], means, size), rng)
        total += gain
        if total == -math.inf:
            break
    return total


LOG_FACTORIALS = np.array([math.lgamma(count + 1) for count in range(201)])


@compiled
def weekly_reports(theta: Floats, counts: Floats, particles: int, rng: Rng) -> float:
    beta, period, rho = theta
    pair, recovery = beta / 200, 1 / period
    reported, missed = math.log(rho), math.log1p(-rho)
    states = _states((197, 3), particles)
    log_weights = np.empty(particles)
    total = 0.0
    for count in counts:
        for at in range(particles):
            well, ill = states[at, 0], states[at, 1]
            left = 7.0
            while ill:
                infection = pair * well
                left -= rng.standard_exponential() / (ill * (infection + recovery))
                if left < 0:
                    break
                infected = rng.random() * (infection + recovery) < infection
                well -= infected
                ill += 2 * infected - 1
            cases = states[at, 0] - well
            states[at, 0], states[at, 1] = well, ill
            log_weights[at] = -math.inf
            if cases >= count:
                ways = LOG_FACTORIALS[cases] - LOG_FACTORIALS[int(count)] - LOG_FACTORIALS[cases - int(count)]
                log_weights[at] = ways + count * reported + (cases - count) * missed
        if not math.isnan(count):
            states, gain = _resample(states, log_weights, rng)
            total += gain
            if total == -math.inf:
                break
    return total


@compiled
def _chain(
    likelihood: Callable[[Floats, Floats, int, Rng], float],
    counts: Floats,
    priors: Floats,
    point: Floats,
    steps: Floats,
    particles: int,
    rng: Rng,
) -> Floats:
    shares, a, b = priors[:, 0] > 0, priors[:, 1], priors[:, 2]
    draws = np.empty_like(steps)
    theta = point
    height = -math.inf
    for at in range(len(steps)):
        trial = point + steps[at] * (at > 0)
        values = np.where(shares, 1 / (1 + np.exp(-trial)), np.exp(trial))
        prior = np.where(shares, a * trial - (a + b) * np.log1p(np.exp(trial)), a * (trial - values / b)).sum()
        proposed = prior + likelihood(values, counts, particles, rng)
        if at == 0 or proposed > height - rng.standard_exponential():
            point, theta, height = trial, values, proposed
        draws[at] = theta
    return draws


@dataclass(frozen=True)
class Baseline:
    name: str  # of the acceptance case
    likelihood: Callable[[Floats, Floats, int, Rng], float]
    priors: dict[str, tuple[bool, float, float]]  # whether it is a Beta, and its a and b; or a Gamma's shape and mean
    particles: int
    iterations: int
    scale: float = 1.0  # of the steps, beside 2.38 / sqrt(dimension) times the posterior's spread

    def start_and_covariance(self, posterior: pd.DataFrame) -> tuple[Floats, Floats]:
        """A chain starts at the mean of draws from the posterior, and takes its steps from their covariance."""
        odds = [posterior[name] / (1 - posterior[name] if share else 1) for name, (share, _, _) in self.priors.items()]
        points = np.log(odds)
        return points.mean(axis=1), np.cov(points) * (2.38 * self.scale) ** 2 / len(points)

    def run(self, posterior: pd.DataFrame, seed: int) -> tuple[pd.DataFrame, float]:
        """The draws and the CPU seconds, without compilation."""
        rng = np.random.default_rng(seed)
        start, covariance = self.start_and_covariance(posterior)
        steps = rng.multivariate_normal(np.zeros(len(start)), covariance, self.iterations)
        counts = pd.read_csv(case(self.name).with_name("data.csv")).iloc[:, 1].to_numpy(float, copy=True)
        chain = partial(_chain, self.likelihood, counts, np.array(list(self.priors.values()), float), start)
        chain(steps[:1], self.particles, rng)
        draws, cpu, _ = timed(partial(chain, steps, self.particles, rng))
        return pd.DataFrame(draws, columns=list(self.priors)), cpu


BASELINES = [
    Baseline(
        "boarding-school",
        boarding_school,
        {"beta": (False, 4, 2), "days_about": (False, 4, 2), "days_in_bed": (False, 4, 3), "k": (False, 2, 10)},
        particles=16,
        iterations=60_000,
    ),
    Baseline(
        "city",
        city,
        {
            "beta": (False, 4, 0.5),
            "after": (True, 2, 2),
            "recovery": (True, 10, 30),
            "rho": (True, 3, 7),
            "k": (False, 2, 20),
        },
        particles=25,
        iterations=50_000,
    ),
    Baseline(
        "weekly-reports",
        weekly_reports,
        {"beta": (False, 4, 0.3), "period": (False, 10, 6), "rho": (True, 6, 6)},
        particles=16,
        iterations=100_000,
    ),
]
