"""A baseline for `uk-households`: a plain compiled sampler that redraws one history at a time from the progression.

A history with an onset is drawn backwards and forwards from a uniform time on that day. One without is proposed as
uninfected half of the time, and otherwise as silent, infected at a logistic time round its household's onsets. Only
that household's likelihood is computed again. Parameters are drawn from their conditionals where those are conjugate,
and otherwise by several steps of a random walk on sums that are made once in each sweep.
"""

import math
from typing import Any, NamedTuple

import numba
import numpy as np
import pandas as pd
from common import CASES

from epinfer.arrays import Floats, Ints

compiled: Any = numba.njit
NAMES = ["beta", "after_onset", "shed", "silent", "sensitivity", "stray", "seroconversion", "n_infections"]
BETA, AFTER_ONSET, SHED, SILENT, SENSITIVITY, STRAY, SEROCONVERSION, INFECTIONS = range(8)
# The times of a history, which are infinite for the uninfected. A silent one is never ill: ILL equals SHEDDING.
INFECTED, INFECTIOUS, ILL, SHEDDING, RECOVERED = range(5)
LATENT_MEAN, EARLY_MEAN, ILL_MEAN, SILENT_MEAN, SILENT_WEIGHT, FALSE_ANTIBODY = 3.5, 2.3, 5.0, 6.0, 0.15, 0.005
LEAD, SPREAD, WALKS = 3.0, 3.0, 10


class Data(NamedTuple):
    starts: Ints  # of the households
    onset: Floats  # by individual, with NaN for none
    swab_time: Floats  # by individual and swab
    swab: Floats  # 1, 0 or NaN, as is the next
    antibody: Floats
    middle: Floats  # by household: the mean of its onsets


def read() -> Data:
    table = pd.read_csv(CASES.parent / "data" / "covid_uk_households.csv")
    table = table[~table["household"].isin([121, 122])].sort_values("household", kind="stable")
    homes = table.groupby("household")
    return Data(
        np.append(0, homes.size().cumsum()),
        table["onset_day"].to_numpy(float),
        np.ascontiguousarray(table[["swab1_day", "swab2_day"]].to_numpy(float) + 0.5),
        np.ascontiguousarray(table[["swab1_result", "swab2_result"]].to_numpy(float)),
        table["antibody_result"].to_numpy(float),
        homes["onset_day"].mean().to_numpy(),
    )


@compiled  # type: ignore[untyped-decorator]
def _pressure(onset: Floats, times: Floats, first: int, last: int, target: int) -> tuple[float, float, float, float]:
    """The infectiousness round the target at its infection, and the integral of that until then. Each comes in two
    parts, of which the second is still to be multiplied by `after_onset`."""
    time, before, after, exposure_before, exposure_after = times[target, INFECTED], 0.0, 0.0, 0.0, 0.0
    for source in range(first, last):
        begin, ill, end = times[source, INFECTIOUS], times[source, ILL], times[source, SHEDDING]
        if begin < time:
            weight = SILENT_WEIGHT if math.isnan(onset[source]) else 1.0
            before += weight * (time <= ill)
            after += ill < time <= end
            exposure_before += weight * (min(time, ill) - begin)
            exposure_after += max(min(time, end) - ill, 0.0)
    return before, after, exposure_before, exposure_after


@compiled  # type: ignore[untyped-decorator]
def _log_transmission(onset: Floats, times: Floats, first: int, last: int, beta: float, after_onset: float) -> float:
    rate, product, exposure, sourceless = beta / (last - first), 1.0, 0.0, 0
    for target in range(first, last):
        before, after, exposure_before, exposure_after = _pressure(onset, times, first, last, target)
        exposure += exposure_before + after_onset * exposure_after
        if times[target, INFECTED] < np.inf:
            if before + after > 0:
                product *= rate * (before + after_onset * after)
            else:
                sourceless += 1
    return math.log(product) - rate * exposure if sourceless == 1 else -np.inf


@compiled  # type: ignore[untyped-decorator]
def _weight(data: Data, times: Floats, who: int, middle: float, theta: Floats) -> float:
    """The probability of its tests and of its branch, over the density of what is not proposed from the progression."""
    weight, infected = 1.0, times[who, INFECTED] < np.inf
    for at in range(2):
        if not math.isnan(data.swab[who, at]):
            sheds = times[who, INFECTIOUS] <= data.swab_time[who, at] < times[who, RECOVERED]
            chance = theta[SENSITIVITY] if sheds else theta[STRAY]
            weight *= chance if data.swab[who, at] else 1 - chance
    if not math.isnan(data.antibody[who]):
        chance = theta[SEROCONVERSION] if infected else FALSE_ANTIBODY
        weight *= chance if data.antibody[who] else 1 - chance
    if infected and math.isnan(data.onset[who]):
        tail = math.exp(-abs(times[who, INFECTED] - middle + LEAD) / SPREAD)
        weight *= theta[SILENT] * SPREAD * (1 + tail) ** 2 / tail
    return weight


@compiled  # type: ignore[untyped-decorator]
def _period(mean: float) -> float:
    return -mean / 2 * math.log(np.random.random() * np.random.random())


@compiled  # type: ignore[untyped-decorator]
def _propose(times: Floats, who: int, onset: float, middle: float, shed: float) -> None:
    if not math.isnan(onset):
        times[who, ILL] = onset + np.random.random()
        times[who, INFECTIOUS] = times[who, ILL] - _period(EARLY_MEAN)
        times[who, INFECTED] = times[who, INFECTIOUS] - _period(LATENT_MEAN)
        times[who, SHEDDING] = times[who, ILL] + _period(ILL_MEAN)
    elif np.random.random() < 0.5:
        times[who, INFECTED] = np.random.logistic(middle - LEAD, SPREAD)
        times[who, INFECTIOUS] = times[who, INFECTED] + _period(LATENT_MEAN)
        times[who, ILL] = times[who, SHEDDING] = times[who, INFECTIOUS] + _period(SILENT_MEAN)
    else:
        for at in range(5):
            times[who, at] = np.inf
        return
    times[who, RECOVERED] = times[who, SHEDDING] + _period(shed)


@compiled  # type: ignore[untyped-decorator]
def _redraw_histories(data: Data, times: Floats, theta: Floats) -> None:
    old = np.empty(5)
    for home in range(len(data.middle)):
        first, last, middle = data.starts[home], data.starts[home + 1], data.middle[home]
        current = _log_transmission(data.onset, times, first, last, theta[BETA], theta[AFTER_ONSET])
        for who in range(first, last):
            for at in range(5):
                old[at] = times[who, at]
            weight = _weight(data, times, who, middle, theta)
            _propose(times, who, data.onset[who], middle, theta[SHED])
            if old[INFECTED] == times[who, INFECTED]:
                continue
            proposed = _log_transmission(data.onset, times, first, last, theta[BETA], theta[AFTER_ONSET])
            ratio = math.exp(proposed - current) * _weight(data, times, who, middle, theta) / weight
            if current == -np.inf or np.random.random() < ratio:
                current = proposed
            else:
                for at in range(5):
                    times[who, at] = old[at]


@compiled  # type: ignore[untyped-decorator]
def _redraw_rates(data: Data, times: Floats, theta: Floats) -> None:
    """`after_onset` with `beta` integrated out, and then `beta`."""
    mixed, count, infections, only_after, exposure_before, exposure_after = np.empty(len(times)), 0, 0, 0, 0.0, 0.0
    for home in range(len(data.middle)):
        first, last = data.starts[home], data.starts[home + 1]
        for target in range(first, last):
            before, after, more_before, more_after = _pressure(data.onset, times, first, last, target)
            exposure_before += more_before / (last - first)
            exposure_after += more_after / (last - first)
            infections += before + after > 0
            only_after += before == 0 and after > 0
            if before > 0 and after > 0:
                mixed[count] = after / before
                count += 1
    current = -np.inf
    for step in range(WALKS + 1):
        value = theta[AFTER_ONSET] * math.exp(0.5 * np.random.standard_normal() * (step > 0))
        height = (2 + only_after) * math.log(value) - 2 * value + math.log(np.prod(1 + value * mixed[:count]))
        height -= (2 + infections) * math.log(4 + exposure_before + value * exposure_after)
        if math.log(np.random.random()) < height - current:
            theta[AFTER_ONSET], current = value, height
    theta[BETA] = np.random.gamma(2 + infections, 1 / (4 + exposure_before + theta[AFTER_ONSET] * exposure_after))


@compiled  # type: ignore[untyped-decorator]
def _redraw_others(data: Data, times: Floats, theta: Floats) -> None:
    swabs, antibodies, infected, silent, shedding = np.zeros((2, 2)), np.zeros(2), 0, 0, 0.0
    for who in range(len(times)):
        for at in range(2):
            if not math.isnan(data.swab[who, at]):
                sheds = times[who, INFECTIOUS] <= data.swab_time[who, at] < times[who, RECOVERED]
                swabs[int(sheds), int(data.swab[who, at])] += 1
        if times[who, INFECTED] < np.inf:
            infected += 1
            silent += math.isnan(data.onset[who])
            shedding += times[who, RECOVERED] - times[who, SHEDDING]
            if not math.isnan(data.antibody[who]):
                antibodies[int(data.antibody[who])] += 1
    theta[SILENT] = np.random.beta(2 + silent, 4 + infected - silent)
    theta[SENSITIVITY] = np.random.beta(4 + swabs[1, 1], 2 + swabs[1, 0])
    theta[STRAY] = np.random.beta(2 + swabs[0, 1], 100 + swabs[0, 0])
    theta[SEROCONVERSION] = np.random.beta(9 + antibodies[1], 1 + antibodies[0])
    theta[INFECTIONS] = infected
    for _ in range(WALKS):
        old, new = theta[SHED], theta[SHED] * math.exp(0.09 * np.random.standard_normal())
        change = (6 - 2 * infected) * math.log(new / old) - (new - old) - 2 * shedding * (1 / new - 1 / old)
        if math.log(np.random.random()) < change:
            theta[SHED] = new


@compiled  # type: ignore[untyped-decorator]
def sample(data: Data, sweeps: int, seed: int) -> Floats:
    """Draws of NAMES. A household accepts every proposal until its histories are possible."""
    np.random.seed(seed)
    theta, times = np.array([0.5, 0.5, 6.0, 0.3, 0.7, 0.02, 0.9, 0.0]), np.full((len(data.onset), 5), np.inf)
    for _ in range(200):
        _redraw_histories(data, times, theta)
    draws = np.empty((sweeps, len(theta)))
    for sweep in range(sweeps):
        _redraw_histories(data, times, theta)
        _redraw_rates(data, times, theta)
        _redraw_others(data, times, theta)
        for at in range(len(theta)):
            draws[sweep, at] = theta[at]
    return draws
