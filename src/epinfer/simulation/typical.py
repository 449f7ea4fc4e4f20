"""What the parameters imply for a typical infection among people who are all susceptible.

The stages are an absorbing chain. With P its branch probabilities, the expected visits to the stages are a row of
(I - P)^-1, and the expected times of those visits solve the same system. So nothing here is simulated.
"""

from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from epinfer.arrays import Floats
from epinfer.simulation.effects import averaged
from epinfer.simulation.process import Process
from epinfer.spec.batches import Laws
from epinfer.spec.distributions import Distribution
from epinfer.spec.expression import Expr, evaluate
from epinfer.spec.families import Law

MOST_VARIANTS, ROUNDING = 12, 1e-9
PROFILE_LEVELS = (np.arange(256) + 0.5) / 256


class Typical(NamedTuple):
    """Means. One that the model leaves undefined is NaN, or infinite if an infection never stops infecting."""

    infectiousness: float  # integrated over a whole infection
    generation_time: float
    serial_interval: float
    before_entry: float  # the share of transmission that comes before the source's first recorded entry, if any
    before_entry_of_recorded: float  # the same among sources that have one
    never_recorded: float


class Stay(NamedTuple):
    """Expectations over one stay of length L in a stage, whose profile is w(t), or 1."""

    length: float  # L, or 0 if nothing follows
    weight: float  # the integral of w up to L
    since_entry: float  # that of t w
    until_exit: float  # that of (L - t) w


def typical(process: Process, values: Mapping[str, float]) -> Typical:
    """Where courses differ by covariates or dates, it is that of individuals taken evenly from the whole population
    and the time observed. In an `infectiousness`, each walk is taken at 0 and each effect at its mean."""
    terms, features = averaged(process.model, process.variants.terms(values), process.variants.features)
    weights = process.variant_shares
    chosen = np.flatnonzero(weights)
    if len(chosen) <= MOST_VARIANTS:
        weights = weights[chosen]
    else:
        chosen = np.searchsorted(np.cumsum(weights), (np.arange(MOST_VARIANTS) + 0.5) / MOST_VARIANTS)
        weights = np.full(MOST_VARIANTS, 1 / MOST_VARIANTS)
    with np.errstate(all="ignore"):
        dates = [{name: float(terms[name][variant]) for name in process.variants.calendar} for variant in chosen]
        sums = weights @ [_sums(process, terms | own, features[:, at]) for at, own in zip(chosen, dates, strict=True)]
        total, timed, before, of_recorded, before_of_recorded, since_record, recorded, onset = sums
        serial = since_record / of_recorded + onset / recorded
        return Typical(
            infectiousness=total,
            generation_time=timed / total,
            serial_interval=0.0 if abs(serial) < ROUNDING * timed / total else serial,
            before_entry=_share(before / total),
            before_entry_of_recorded=_share(before_of_recorded / of_recorded),
            never_recorded=_share(1 - recorded),
        )


def _share(value: float) -> float:
    """Exactly 0 or 1 where only rounding keeps it from that."""
    return float(np.round(value)) + 0.0 if min(value, 1 - value) < ROUNDING else value


def _sums(process: Process, values: Mapping[str, float], features: Floats) -> list[float]:
    """For one variant, the expectations of which `Typical` takes ratios."""
    stages = process.model.progression.stages

    def value(formula: Expr) -> float:
        return float(evaluate(formula, values, {"target": features}))

    def law(distribution: Distribution | None) -> Law | None:
        return Law(distribution.family, *map(value, distribution.arguments)) if distribution else None

    branches, shares, stays = np.zeros((len(stages), len(stages))), np.zeros(len(stages)), []
    for at, (stage, lengths) in enumerate(zip(stages, process.periods, strict=True)):
        for following, chance in stage.next:
            branches[at, following] += value(chance)
        if lengths is not None and lengths.law is None:
            stay = _plain_stay(lengths.seen, lengths.chances, process.discrete)
        else:
            stay = stay_of(law(lengths.law if lengths else None), law(stage.profile), process.discrete)
        strength = value(stage.infectiousness)
        stays.append([stay.length, *(strength * part if strength else 0.0 for part in stay[1:])])
    for at, reporting in process.reporting.items():
        shares[at] = value(reporting.share)
    length, weight, since_entry, until_exit = np.array(stays).T
    first, unnoticed = np.eye(len(stages))[0], branches * (1 - shares)
    if np.abs(np.linalg.eigvals(branches)).max() > 1 - 1e-12:  # it relapses for ever
        return [np.inf, *[np.nan] * 7]
    onward, onward_unnoticed = (np.linalg.inv(np.eye(len(stages)) - steps) for steps in (branches, unnoticed))
    visits = first @ onward
    if np.isinf(weight[visits > 0]).any():
        return [np.inf, *[np.nan] * 7]
    weight, since_entry = np.nan_to_num(weight, posinf=0.0), np.nan_to_num(since_entry, posinf=0.0)
    entry_times = (visits * length) @ branches @ onward
    hidden = first * (1 - shares) @ onward_unnoticed  # visits with no recorded entry so far
    hidden_times = (hidden * length) @ unnoticed @ onward_unnoticed
    known = visits - hidden
    known_times = (known * length) @ branches @ onward  # counted from the first recorded entry
    comes = onward_unnoticed @ branches @ shares  # the chance of a recorded entry after leaving each stage
    waits = onward_unnoticed @ unnoticed @ (length * comes)  # that times the wait for it
    return [
        visits @ weight,
        entry_times @ weight + visits @ since_entry,
        hidden @ weight,
        (known + hidden * comes) @ weight,
        (hidden * comes) @ weight,
        known_times @ weight + known @ since_entry - hidden @ (until_exit * comes + weight * waits),
        (first + hidden @ branches) @ shares,
        (hidden_times + hidden * length) @ branches @ shares,
    ]


def _plain_stay(lengths: Floats, chances: Floats, discrete: bool) -> Stay:
    """With no profile. In discrete time, the days of a stay infect at the times 1 to L."""
    mean, square = float(chances @ lengths), float(chances @ lengths**2)
    return Stay(mean, mean, (square + discrete * mean) / 2, (square - discrete * mean) / 2)


@lru_cache(maxsize=256)
def stay_of(period: Law | None, profile: Law | None, discrete: bool) -> Stay:
    if profile is None:
        return Stay(0.0, np.inf, np.inf, 0.0) if period is None else _plain_stay(*_nodes(period), discrete)
    if discrete:
        days, shares = _nodes(profile)
        times = days + 1
    else:
        times = Laws.of(profile).quantile(PROFILE_LEVELS, 1 - PROFILE_LEVELS)[0]
        shares = np.full(len(times), 1 / len(times))
    if period is None:
        return Stay(0.0, 1.0, float(Laws.of(profile).mean[0]) + discrete, 0.0)
    lengths, chances = _nodes(period)
    lasting = shares * (1 - Laws.of(period).cdf(times - discrete)[0])
    until_exit = shares @ np.maximum(lengths - times[:, None], 0.0) @ chances
    return Stay(float(chances @ lengths), float(lasting.sum()), float(lasting @ times), float(until_exit))


def _nodes(law: Law) -> tuple[Floats, Floats]:
    values, weights = Laws.of(law).nodes()
    return values[0], weights[0]
