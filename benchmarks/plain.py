"""A baseline for `period-shape-5`: the usual compiled sampler, with one infection time moved at a time.

It holds the kernel as a matrix, and each move updates the likelihood's sums in one pass over the cases. Its loops are
plain, so the compiler does not vectorise their sums. Both rates are drawn from their Gamma conditionals.
"""

import math
from typing import Any

import numba
import numpy as np

from epinfer.arrays import Floats

compiled: Any = numba.njit
SHAPE, BETA_PRIOR, GAMMA_PRIOR = 5.0, (1.0, 1.0), (1.0, 0.1)


@compiled  # type: ignore[untyped-decorator]
def _change(
    kernel: Floats, onset: Floats, removed: Floats, pressure: Floats, trial: Floats, case: int, new: float
) -> tuple[float, float]:
    """In the exposure among cases, and in the sum of the log pressures. The index case has none, and adds nothing."""
    old, own, exposure, logs, sourceless = onset[case], 0.0, 0.0, 0.0, 0
    for other in range(len(onset)):
        if other == case:
            continue
        rate, time, end = kernel[case, other], onset[other], removed[other]
        exposure += rate * (min(old, time) - min(new, time) + min(max(new, time), end) - min(max(old, time), end))
        own += rate * (time < new <= end)
        trial[other] = pressure[other]
        if time <= removed[case] and (old < time) != (new < time):
            trial[other] += rate if new < time else -rate
            trial[other] *= trial[other] > 1e-9
            logs += math.log((trial[other] or 1.0) / (pressure[other] or 1.0))
        sourceless += trial[other] == 0
    trial[case] = own
    return exposure, logs + math.log((own or 1.0) / (pressure[case] or 1.0)) if sourceless + (
        own == 0
    ) == 1 else -np.inf


@compiled  # type: ignore[untyped-decorator]
def sample(
    kernel: Floats, beyond: Floats, removed: Floats, onset: Floats, sweeps: int, rng: np.random.Generator
) -> Floats:
    """Draws of beta and gamma. `beyond` is each case's kernel summed over those never infected."""
    count, draws = len(onset), np.empty((sweeps, 2))
    pressure, trial, exposure = np.zeros(count), np.zeros(count), np.sum(beyond * (removed - onset))
    for source in range(count):
        for target in range(count):
            pressure[target] += kernel[source, target] * (onset[source] < onset[target] <= removed[source])
            exposure += kernel[source, target] * (
                min(removed[source], onset[target]) - min(onset[source], onset[target])
            )
    for sweep in range(sweeps):
        beta = rng.gamma(BETA_PRIOR[0] + count - 1, 1 / (BETA_PRIOR[1] + exposure))
        gamma = rng.gamma(GAMMA_PRIOR[0] + SHAPE * count, 1 / (GAMMA_PRIOR[1] + np.sum(removed - onset)))
        draws[sweep] = beta, gamma
        for case in range(count):
            new = removed[case] - rng.gamma(SHAPE, 1 / gamma)
            more, logs = _change(kernel, onset, removed, pressure, trial, case, new)
            more += beyond[case] * (onset[case] - new)
            if math.log(rng.random()) < logs - beta * more:
                onset[case], exposure, pressure, trial = new, exposure + more, trial, pressure
    return draws
