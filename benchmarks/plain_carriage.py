"""A baseline for `carriage-real`: a plain compiled sampler that redraws one history at a time from the progression.

A whole history of 99 days that is drawn blindly almost never agrees with its tests, so each move redraws a stretch of
days, by the model's own daily chances given the rest of the pen. It is accepted by the tests, the link to the next day
and the effect on the pen's other animals. Probabilities are drawn from their Beta conditionals, and the two rates by
several steps of a random walk on counts that are made once in each sweep.
"""

import math
from typing import Any, NamedTuple

import numba
import numpy as np
import pandas as pd
from common import CASES

from epinfer.arrays import Floats, Ints

compiled: Any = numba.njit
NAMES = ["alpha", "beta", "recovery", "prevalence", "swab_sensitivity", "faecal_sensitivity", "n_infections"]
ALPHA, BETA, RECOVERY, PREVALENCE, SWAB, FAECAL, INFECTIONS = range(7)
DAYS, PEN, WALKS = 99, 8, 10
STRETCH = 7  # days: the best of those that `stages.py --tune` tries


class Data(NamedTuple):
    """By animal and day. The animals of a pen lie together."""

    results: Ints  # and by test: 1, 0, or -1 for none
    positive: Ints


def read() -> Data:
    animals = pd.read_csv(CASES / "carriage-real" / "animals.csv").sort_values("pen", kind="stable")
    tests = pd.read_csv(CASES.parent / "data" / "ecoli_o157_cattle.csv")
    results = np.full((len(animals), DAYS, 2), -1)
    who = pd.Index(animals["id"]).get_indexer(pd.Index(tests["id"]))
    results[who, tests["day"] - 1] = tests[["rams", "faecal"]].fillna(-1)
    return Data(results, (results == 1).any(axis=2).astype(np.int64))


@compiled  # type: ignore[untyped-decorator]
def _redraw_histories(data: Data, state: Ints, carriers: Ints, theta: Floats, stretch: int) -> None:
    """Each history is cut into stretches, from a random day. `carriers` is by pen and day."""
    escape, new = np.exp(-theta[ALPHA] - theta[BETA] * np.arange(PEN + 1)), np.empty(DAYS, np.int64)
    for who in range(len(state)):
        pen = who // PEN
        for begin in range(-np.random.randint(stretch), DAYS, stretch):
            first, last, ratio, changed = max(begin, 0), min(begin + stretch, DAYS), 1.0, False
            before = state[who, first - 1]
            for day in range(first, last):
                chance = 1 - theta[RECOVERY] if before else 1 - escape[carriers[pen, day - 1] - state[who, day - 1]]
                before = new[day] = np.random.random() < (chance if day else theta[PREVALENCE])
                if before == state[who, day]:
                    continue
                changed = True
                if data.positive[who, day]:
                    ratio = 0.0
                    break
                others = carriers[pen, day] - state[who, day]
                odds = _odds(data, state, who, day, theta, escape[others], escape[others + 1], day == last - 1)
                ratio *= odds if before else 1 / odds
            if changed and np.random.random() < ratio:
                for day in range(first, last):
                    carriers[pen, day] += new[day] - state[who, day]
                    state[who, day] = new[day]


@compiled(inline="always")  # type: ignore[untyped-decorator]
def _odds(data: Data, state: Ints, who: int, day: int, theta: Floats, fewer: float, more: float, links: bool) -> float:
    """How much likelier its negative tests and the pen's next day are if this animal is a carrier. `fewer` and `more`
    are the chances of escape without it and with it. Its own next day counts only where the stretch `links` to it."""
    odds = 1.0
    for test in range(2):
        if data.results[who, day, test] == 0:
            odds *= 1 - theta[SWAB + test]
    if day + 1 < DAYS:
        for other in range(who // PEN * PEN, (who // PEN + 1) * PEN):
            if other != who and not state[other, day]:
                odds *= (1 - more) / (1 - fewer) if state[other, day + 1] else more / fewer
        if links:
            odds *= (1 - theta[RECOVERY]) / (1 - fewer) if state[who, day + 1] else theta[RECOVERY] / fewer
    return odds


@compiled  # type: ignore[untyped-decorator]
def _redraw_parameters(data: Data, state: Ints, carriers: Ints, theta: Floats) -> None:
    exposed, carried, found, initial = np.zeros((PEN + 1, 2)), np.zeros(2), np.zeros((2, 2)), 0
    for who in range(len(state)):
        initial += state[who, 0]
        for day in range(DAYS):
            if state[who, day]:
                for test in range(2):
                    if data.results[who, day, test] >= 0:
                        found[test, data.results[who, day, test]] += 1
                if day + 1 < DAYS:
                    carried[state[who, day + 1]] += 1
            elif day + 1 < DAYS:
                exposed[carriers[who // PEN, day], state[who, day + 1]] += 1
    theta[RECOVERY] = np.random.beta(1 + carried[0], 1 + carried[1])
    theta[PREVALENCE] = np.random.beta(1 + initial, 1 + len(state) - initial)
    for test in range(2):
        theta[SWAB + test] = np.random.beta(1 + found[test, 1], 1 + found[test, 0])
    theta[INFECTIONS] = exposed[:, 1].sum()
    current = -np.inf
    for step in range(WALKS + 1):
        alpha = theta[ALPHA] * math.exp(0.2 * np.random.standard_normal() * (step > 0))
        beta = theta[BETA] * math.exp(0.2 * np.random.standard_normal() * (step > 0))
        height = math.log(alpha * beta) - alpha - beta
        for count in range(PEN):
            rate = alpha + beta * count
            height += exposed[count, 1] * math.log(-math.expm1(-rate)) - exposed[count, 0] * rate
        if math.log(np.random.random()) < height - current:
            theta[ALPHA], theta[BETA], current = alpha, beta, height


@compiled  # type: ignore[untyped-decorator]
def sample(data: Data, sweeps: int, seed: int, stretch: int) -> Floats:
    """Draws of NAMES. Each animal starts as a carrier on just the days of its positive tests."""
    np.random.seed(seed)
    theta, state = np.array([0.01, 0.01, 0.1, 0.1, 0.7, 0.5, 0.0]), data.positive.copy()
    carriers = state.reshape(-1, PEN, DAYS).sum(axis=1)
    for _ in range(100):
        _redraw_histories(data, state, carriers, theta, 4)
    draws = np.empty((sweeps, len(theta)))
    for sweep in range(sweeps):
        _redraw_histories(data, state, carriers, theta, stretch)
        _redraw_parameters(data, state, carriers, theta)
        for at in range(len(theta)):
            draws[sweep, at] = theta[at]
    return draws
