"""The probability of each class of intervals, by numerical integration of characteristic functions.

With X a latent and Y an infectious period, two primary cases are detected (X + Y) - (X' + Y') apart. A secondary case
is detected X + Y - U after its source, where U is the rest of the source's period when it infects. With the rate b,

    E[exp(-i w U); infection] = b * (E[exp(-i w Y)] - E[exp(-b Y)]) / (b - i w).

The probability that such a difference lies within e of 0 is the integral of its real part times 2 sin(w e) / (pi w).
The trapezoid rule gives that exactly, but for the mass that lies a whole span away.
"""

import math
from collections.abc import Callable, Mapping

import numpy as np

from epinfer.arrays import Floats, Ints
from epinfer.spec.batches import Laws
from epinfer.spec.families import Family
from epinfer.studies.intervals.model import IntervalModel, Setting

STEPS = 64  # in a day: the grid for laws with no closed form. The frequencies stop at half of it.
LONGEST_SPAN = 2**14  # days. Periods that can be longer are ruled out.
MOST_TERMS = 4096  # so the intervals are blurred by about 1/32 day, or for a span over 128 days by 1/4096 of it
CHUNK = 64
NEGLIGIBLE = 1e-8
FLOOR = 1e-13  # a smaller probability is lost in the error of the integral
CLOSED_FORMS = {Family.GAMMA, Family.FIXED}
Spectrum = Callable[[Ints, Ints], np.ndarray]  # by law and frequency


def chances(model: IntervalModel, values: Mapping[str, Floats]) -> Floats:
    """By set of values and cell. NaN where the values are not allowed."""
    setting, edges = model.at(values), model.edges[np.isfinite(model.edges)]
    found = np.full((len(setting.allowed), len(model.observed)), np.nan)
    if not setting.allowed.any():
        return found
    primary, secondary = within(setting, edges)
    if model.pooled:
        primary, secondary = (
            np.hstack([primary, np.ones_like(setting.escape)]),
            np.hstack([secondary, 1 - setting.escape]),
        )
    primary = np.hstack([np.maximum(np.diff(primary), FLOOR), np.zeros_like(setting.escape)])
    secondary = np.hstack([np.maximum(np.diff(secondary), FLOOR * (1 - setting.escape)), setting.escape])
    share = model.group if model.deemed else setting.coprimary
    found[setting.allowed] = share * primary + (1 - share) * secondary
    return found


def within(setting: Setting, edges: Floats) -> tuple[Floats, Floats]:
    """The probability of an interval below each edge: for two primary cases, and for one that infects the other."""
    reach = np.broadcast_to(setting.latent.reach() + setting.period.reach(), setting.rate.shape)[:, 0]
    spans, found = 2 ** np.ceil(np.log2(reach + edges[-1] + 1)), np.full((2, len(reach), len(edges)), np.nan)
    gridded = not {setting.latent.family, setting.period.family} <= CLOSED_FORMS
    for span in np.unique(spans[spans <= LONGEST_SPAN]):
        rows = np.flatnonzero(spans == span)
        for part in np.array_split(rows, math.ceil(len(rows) * span / LONGEST_SPAN) if gridded else 1):
            found[:, part] = _integrate(
                setting.latent[part], setting.period[part], setting.rate[part], setting.escape[part], edges, int(span)
            )
    return found[0], found[1]


def _integrate(latent: Laws, period: Laws, rate: Floats, escape: Floats, edges: Floats, span: int) -> Floats:
    """Take more frequencies for each law until its terms have died away. The highest are damped, to end smoothly."""
    of_latent, of_period, highest = _spectrum(latent, span), _spectrum(period, span), min(span * STEPS // 2, MOST_TERMS)
    totals = 2 * edges / span * np.stack([np.ones_like(escape), 1 - escape])
    rows, first, size = np.arange(len(rate)), 1, CHUNK
    while len(rows) and first < highest:
        multiples = np.arange(first, min(first + size, highest))
        frequency, infectious = 2 * np.pi / span * multiples, of_period(rows, multiples)
        whole = np.broadcast_to(of_latent(rows, multiples) * infectious, (len(rows), len(multiples)))
        rest = rate[rows] * (infectious.conj() - escape[rows]) / (rate[rows] - 1j * frequency)
        damped = np.exp(-30 * (multiples / highest) ** 8) * 2 / (np.pi * multiples)
        terms = np.stack([whole.real**2 + whole.imag**2, (whole * rest).real])
        totals[:, rows] += terms @ (damped[:, None] * np.sin(np.outer(frequency, edges)))
        last = np.abs(whole[:, -8:])
        if not (latent.family.whole or period.family.whole):  # whose terms come back
            rows = rows[(last * np.maximum(last, np.abs(rest[:, -8:]))).max(axis=1) > NEGLIGIBLE * frequency[-1]]
        first, size = first + size, min(first + size, 16 * CHUNK)
    return np.asarray(totals)


def _spectrum(laws: Laws, span: int) -> Spectrum:
    """E[exp(i w X)] at multiples of 2 pi / span."""
    if laws.family not in CLOSED_FORMS:
        masses = np.diff(laws.cdf((np.arange(span * STEPS + 1) - 0.5) / STEPS))
        table = np.fft.rfft(masses).conj()
        return lambda rows, multiples: table[:, multiples][rows % len(table)]

    def closed_form(rows: Ints, multiples: Ints) -> np.ndarray:
        law, frequency = laws[rows], 2 * np.pi / span * multiples
        if laws.family == Family.FIXED:
            return np.asarray(np.exp(1j * frequency * (law.shift + law.a)))
        ratio = frequency / law.b
        return np.asarray(
            np.exp(-law.a / 2 * np.log1p(ratio**2) + 1j * (law.a * np.arctan(ratio) + frequency * law.shift))
        )

    return closed_form
