"""A fixed guess at where occults are, from which births are proposed."""

from collections.abc import Mapping

import numpy as np

from epinfer.arrays import Floats, Ints
from epinfer.spec.expression import ZERO
from epinfer.studies.cases.engine.state import State
from epinfer.studies.cases.model import CaseModel

FEWEST_SOURCES = 200
FEWEST_JUMPS = 12


def risk(model: CaseModel, state: State, values: Mapping[str, float]) -> Floats:
    """For each kind, about how many occults the present sources caused: their rates, summed over time, with each moment
    weighted by the share of the present infections that last longer than the time since then."""
    outbreak, population, end = state.outbreak, model.population, model.lines.end
    slots, total = np.arange(model.roster.first_case, outbreak.size[0]), np.zeros(len(population.counts))
    lengths = np.sort(np.append(outbreak.latent[slots] + outbreak.period[slots], [0.0] + [1.0] * (not len(slots))))
    sums = np.cumsum(lengths) + lengths * np.arange(len(lengths))[::-1]
    most = max(FEWEST_SOURCES, len(slots) // 4)

    def hidden(begins: Floats | float, ends: Floats | float, epoch: int) -> Floats:
        early, late = (end - np.clip(time, *model.edges[epoch : epoch + 2]) for time in (begins, ends))
        return np.asarray((np.interp(early, lengths, sums) - np.interp(late, lengths, sums)) / (len(lengths) - 1))

    epochs = range(len(model.rate))
    times = np.array(
        [hidden(outbreak.infectious[slots], outbreak.removed[slots], at) * (model.rate[at] != ZERO) for at in epochs]
    )
    for epoch in epochs:
        total += hidden(model.lines.start, end, epoch) * population.evaluate(
            model.background[epoch], values, 0, slice(None)
        )
    for at in np.argsort(-times, axis=None, kind="stable")[: min(most, np.count_nonzero(times > 0))]:
        epoch, slot = divmod(int(at), len(slots))
        rates = population.evaluate(model.rate[epoch], values, outbreak.kind[slots[slot]], slice(None))
        total += times[epoch, slot] * np.nan_to_num(rates, posinf=0.0)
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
