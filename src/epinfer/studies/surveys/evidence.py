"""The evidence for a `surveys` model, by importance sampling of the parameters and the times of infection together."""

from dataclasses import dataclass

import numpy as np

from epinfer.arrays import Floats
from epinfer.studies.surveys.chain import FieldChain
from epinfer.studies.surveys.layout import Recipe

WORK = 3e7  # draws times plants with unseen times


@dataclass(frozen=True)
class Weigher:
    """Each time is drawn from a law that rises or falls exponentially across its window, with the posterior's mean."""

    recipe: Recipe
    means: Floats  # by plant of the layout: where in its window, from 0 to 1
    at_start: Floats  # the posterior probability
    escaping: Floats

    def __call__(self, points: Floats, rng: np.random.Generator) -> Floats:
        layout, chain = self.recipe.layout, FieldChain(self.recipe, False, rng)
        unseen, times, found = layout.unseen, layout.high.copy(), np.empty(len(points))
        low, high, odds = layout.low[unseen], layout.high[unseen], layout.start_odds[unseen]
        tilt = np.clip(12 * (np.nan_to_num(self.means[unseen], nan=0.5) - 0.5), -3, 3) + 1e-6
        first = np.clip(0.9 * self.at_start[unseen], 0.04, 0.9) * (odds > 0)
        last = np.clip(0.9 * self.escaping[unseen], 0.04, 0.95 - first) * layout.may_escape[unseen]
        log_inside = np.log((1 - first - last) * tilt / np.expm1(tilt) / (high - low))
        for at, point in enumerate(points):
            choice, place = rng.random(len(unseen)), np.log1p(rng.random(len(unseen)) * np.expm1(tilt)) / tilt
            atoms = [choice < first, choice > 1 - last]
            times[unseen] = np.select(atoms, [low, high], low + place * (high - low))
            log_proposal = np.select(atoms, [np.log(first / odds), np.log(last)], log_inside + tilt * place)
            found[at] = chain.put(point, times) - log_proposal.sum()
        return np.asarray(found - np.log1p(odds).sum())


def weigher(recipe: Recipe, chains: list[FieldChain]) -> Weigher:
    layout, sweeps = recipe.layout, sum(chain.tallied for chain in chains)
    timed, first, total, _ = np.sum([chain.state.tally for chain in chains], axis=0).T
    with np.errstate(all="ignore"):
        return Weigher(
            recipe, 1 + total / timed / (layout.high - layout.low), first / sweeps, 1 - (timed + first) / sweeps
        )
