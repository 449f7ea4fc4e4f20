"""R-hat and effective sample sizes, as defined by Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021).

They are computed here because importing ArviZ takes longer than many fits. The tests compare the two.
"""

from typing import NamedTuple

import numpy as np

from epinfer.arrays import Floats

FEWEST_DRAWS = 8


class Diagnosis(NamedTuple):
    ess: float  # of the mean: sd / sqrt(ess) is its Monte Carlo error
    bulk_ess: float
    r_hat: float

    @property
    def least_ess(self) -> float:
        return min(self.ess, self.bulk_ess)


def diagnose(draws: Floats) -> Diagnosis:
    """For draws by chain. A constant has nothing to converge, and counts every draw."""
    if draws.shape[1] < FEWEST_DRAWS or not np.isfinite(draws).all():
        return Diagnosis(np.nan, np.nan, np.nan)
    half = draws.shape[1] // 2
    halves = np.concatenate([draws[:, :half], draws[:, -half:]])
    if np.ptp(halves) <= 1e-14 * np.abs(halves).max():
        return Diagnosis(float(draws.size), float(draws.size), 1.0)
    scores, folded = _normal_scores(halves), _normal_scores(np.abs(halves - np.median(halves)))
    return Diagnosis(_ess(halves / np.abs(halves).max()), _ess(scores), max(_r_hat(scores), _r_hat(folded)))


def _normal_scores(draws: Floats) -> Floats:
    from scipy.special import ndtri

    _, position, ties = np.unique(draws, return_inverse=True, return_counts=True)
    ranks = np.cumsum(ties) - (ties - 1) / 2
    return np.asarray(ndtri((ranks - 3 / 8) / (draws.size + 1 / 4))[position].reshape(draws.shape))


def _r_hat(chains: Floats) -> float:
    within, between = chains.var(axis=1, ddof=1).mean(), chains.mean(axis=1).var(ddof=1)
    if within < 1e-20:
        return np.inf if between > 1e-20 else 1.0
    return float(np.sqrt(1 - 1 / chains.shape[1] + between / within))


def _ess(chains: Floats) -> float:
    """Sums autocorrelations in pairs for as long as those are positive, and makes them fall (Geyer, 1992)."""
    length = chains.shape[1]
    size = 1 << (2 * length - 1).bit_length()
    power = np.abs(np.fft.rfft(chains - chains.mean(axis=1, keepdims=True), size)) ** 2
    covariance = np.fft.irfft(power.mean(axis=0), size)[:length] / length
    variance = covariance[0] + chains.mean(axis=1).var(ddof=1)
    correlation = 1 - (covariance[0] * length / (length - 1) - covariance) / variance
    correlation[0] = 1
    pairs = correlation[: length // 2 * 2].reshape(-1, 2).sum(axis=1)
    positive = pairs[: np.argmax(np.append(pairs, 0) <= 0)]
    time = 2 * np.minimum.accumulate(positive).sum() - 1
    return float(chains.size / max(time, 1 / np.log10(chains.size)))
