"""A fixed guess at where occults are, from which births are proposed."""

from collections.abc import Mapping

import numpy as np

from epinfer.arrays import Floats, Ints
from epinfer.engine.state import State
from epinfer.spec.expression import ZERO
from epinfer.studies.cases.model import CaseModel
from epinfer.studies.cases.shorthand import rough_transmission

MOST_SOURCES = 200
FEWEST_JUMPS = 12


def risk(model: CaseModel, state: State, values: Mapping[str, float]) -> Floats:
    """For each kind, about how many infections the present sources caused within one period of the end."""
    outbreak, population, rough = state.outbreak, model.population, rough_transmission(model)
    slots = np.arange(model.roster.first_case, outbreak.size[0])
    length = np.mean(outbreak.latent[slots] + outbreak.period[slots]) if len(slots) else 1.0
    epoch = int(np.searchsorted(rough.edges, model.lines.end)) - 1
    total = length * population.evaluate(rough.background[epoch], values, 0, slice(None))
    while epoch and rough.rates[0][epoch] == ZERO:  # all spread has stopped, so look at its last days
        epoch -= 1
    end = min(model.lines.end, rough.edges[epoch + 1])
    active = np.minimum(outbreak.removed[slots], end) - np.maximum(outbreak.infectious[slots], end - length)
    for at in np.argsort(-active, kind="stable")[: min(MOST_SOURCES, np.count_nonzero(active > 0))]:
        rates = population.evaluate(rough.rates[0][epoch], values, outbreak.kind[slots[at]], slice(None))
        total += active[at] * np.nan_to_num(rates, posinf=0.0)
    return np.asarray(-np.expm1(-np.clip(np.nan_to_num(total), 0, 50)) * population.counts)


def birth_table(hideouts: Ints, counts: Floats, *guesses: Floats) -> Floats:
    """Cumulative probabilities by kind: a mixture of the guesses, and of a share in which everyone is equal."""
    chance = np.zeros(len(counts))
    for share, guess in [(0.25, counts), *((1.0, guess) for guess in guesses)]:
        if (total := guess[hideouts].sum()) > 0:
            chance[hideouts] += share * guess[hideouts] / total
    cumulative = np.cumsum(chance)
    return np.asarray(cumulative / (cumulative[-1] or 1.0))


def jump_count(occults: Floats | Ints) -> int:
    """Enough births and deaths for a sweep to renew a good part of the occults, and to vary their number."""
    return FEWEST_JUMPS + int(2 * occults.mean() + min(occults.var() / 4, 4 * occults.mean()))
