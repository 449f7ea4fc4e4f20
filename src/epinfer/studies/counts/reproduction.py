"""The reproduction number of a counted outbreak: the spectral radius of its next-generation matrix over kinds
(Diekmann, Heesterbeek and Metz, 1990).

One who is infected in kind i infects, in kind j, the sum over stages of the expected time in the stage, times the rate
of the pair, times the number of j who are susceptible.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from epinfer.arrays import Floats
from epinfer.engine.counts.paths import Paths
from epinfer.model.channels import epochs_of
from epinfer.model.outbreak import Model
from epinfer.simulation.typical import stay_of
from epinfer.spec.distributions import Distribution
from epinfer.spec.expression import Expr, evaluate
from epinfer.spec.families import Law

MOST_PAIRS, FEWEST_DRAWS = 1e7, 40  # the first is over all draws and stretches


class Reproduction(NamedTuple):
    edges: Floats  # of stretches in which the rates stay the same
    effective: Floats  # by draw and stretch
    basic: Floats  # by draw: at the rates of the first stretch, with everyone susceptible
    latest: Floats  # by draw: at the rates of the last stretch, with those who are susceptible at its end


def reproduction(model: Model, paths: Paths) -> Reproduction | None:
    """None if a case may infect for ever. The number susceptible is taken as linear between the times of `paths`."""
    epochs = epochs_of(model)
    edges: Floats = np.unique(np.round(np.append(paths.times, np.clip(epochs, model.start, model.end)), 9))
    pairs = len(edges) * len(model.population.counts) ** 2
    draws, most = len(paths.occupants), max(int(MOST_PAIRS / pairs), FEWEST_DRAWS)
    paths = paths.select(np.linspace(0, draws - 1, min(draws, most)).astype(np.int64))
    spent = infectious_times(model, paths.values, len(paths.occupants))
    if not np.isfinite(spent).all():
        return None
    susceptible, effective, middles = paths.occupants[..., -1], [], (edges[:-1] + edges[1:]) / 2
    for middle in middles:
        after = np.searchsorted(paths.times, middle)
        part = (middle - model.discrete / 2 - paths.times[after - 1]) / (paths.times[after] - paths.times[after - 1])
        targets = (1 - part) * susceptible[:, after - 1] + part * susceptible[:, after]
        effective.append(_radius(_exposure(model, paths, spent, middle) * targets[:, None, :]))
    basic = _radius(_exposure(model, paths, spent, middles[0]) * model.population.counts)
    latest = _radius(_exposure(model, paths, spent, middles[-1]) * susceptible[:, -1, None, :])
    return Reproduction(edges, np.column_stack(effective), basic, latest)


def infectious_times(model: Model, values: Mapping[str, Floats], draws: int) -> Floats:
    """By draw, kind and stage that infects: the expected time that a new infection spends in it, weighted by any
    profile. With P the branch probabilities, the expected visits are the first row of (I - P)^-1."""
    progression, shape = model.progression, (draws, len(model.population.counts))
    terms = model.parameters.fixed | {name: own[:, None] for name, own in values.items()}

    def value(formula: Expr) -> Floats:
        return np.broadcast_to(evaluate(formula, terms, {"target": model.population.features}), shape)

    def laws(distribution: Distribution | None) -> list[Law | None]:
        if distribution is None:
            return [None] * (shape[0] * shape[1])
        arguments = np.column_stack([value(part).ravel() for part in distribution.arguments])
        return [Law(distribution.family, *row) for row in arguments.tolist()]

    size, reached = len(progression.stages), progression.leads_to[0].copy()
    reached[0] = True
    branches = np.zeros((*shape, size, size))
    for at in np.flatnonzero(reached & progression.active).tolist():
        for following, chance in progression.stages[at].next:
            branches[..., at, following] += value(chance)
    spent = np.zeros((*shape, len(progression.infectious)))
    if np.abs(np.linalg.eigvals(branches)).max() > 1 - 1e-12:  # it relapses for ever
        return spent + np.inf
    visits = np.linalg.inv(np.eye(size) - branches)[..., 0, :]
    for place, at in enumerate(progression.infectious):
        if reached[at]:
            stays = zip(laws(progression.stages[at].period), laws(progression.stages[at].profile), strict=True)
            weights = np.reshape([stay_of(*stay, model.discrete).weight for stay in stays], shape)
            spent[..., place] = visits[..., at] * np.where(visits[..., at] > 0, weights, 0.0)
    return spent


def _exposure(model: Model, paths: Paths, spent: Floats, time: float) -> Floats:
    """By draw, source and target: the rate of a pair at this time, summed over a whole infection."""
    transmission, features = model.transmission, model.population.features
    calendar, after = transmission.calendar, np.searchsorted(paths.times, time)
    terms: dict[str, Any] = model.parameters.fixed | {name: own[:, None, None] for name, own in paths.values.items()}
    terms |= {name: own[calendar.rows_at(np.array(time))] for name, own in calendar.values.items()}
    terms |= {walk.name: paths.walks[:, after, at, None, None] for at, walk in enumerate(transmission.walks)}
    sides = {"source": features[:, :, None], "target": features[:, None, :]}
    epoch = np.searchsorted(transmission.edges, time) - 1
    total = np.zeros((len(spent), features.shape[1], features.shape[1]))
    for place, rates in enumerate(transmission.rates):
        total += spent[:, :, place, None] * evaluate(rates[epoch], terms, sides)
    return total


def _radius(matrices: Floats) -> Floats:
    return np.asarray(np.abs(np.linalg.eigvals(matrices)).max(axis=1))
