"""From the kinds that the engine holds to the individuals that the tables name."""

from typing import Any

import numpy as np

from epinfer.arrays import Floats
from epinfer.engine.effects.design import named_values
from epinfer.engine.histories import state as columns
from epinfer.engine.histories.design import stays_of
from epinfer.inference.estimate import mean_and_sd
from epinfer.inference.stretches import Picture
from epinfer.model.effects import Drawn
from epinfer.model.histories import Draw, Histories
from epinfer.studies.cases.staged.model import StagedModel


def individuals(staged: StagedModel, tally: Floats, sweeps: int) -> dict[str, Any]:
    """A row for each listed individual, the likeliest occults first. Members of a kind share its results."""
    model, roll, progression = staged.model, staged.roll, staged.model.progression
    kinds = model.population.kind_of[: len(roll.ids)]
    sums = tally[kinds]
    shares = sums / (sweeps * model.population.counts[kinds, None])
    detected = staged.observations.detected(len(roll.sizes))[: len(roll.ids)]
    is_present = stays_of(model).seen_until[kinds] == model.end
    now = shares[:, columns.NOW_IN :]
    table: dict[str, Any] = {
        "id": roll.ids,
        "p_occult": now[:, progression.active].sum(axis=1) * (is_present & ~detected),
        "status": np.where(detected, "detected", "undetected"),
        "p_infected": shares[:, columns.INFECTED],
        **{f"p_{progression.names[at]}": now[:, at] for at in staged.counted_stages},
    }
    if model.has_index:
        table.setdefault("p_index", shares[:, columns.INDEX])
    mean, sd = mean_and_sd(*sums[:, [columns.TIMED, columns.TIME, columns.TIME_SQUARED]].T)
    table["exposed_mean"], table["exposed_sd"] = roll.clock.column(mean), np.where(sd < 1e-6 * np.abs(mean), 0.0, sd)
    order = np.argsort(-table["p_occult"], kind="stable")
    return {name: values[order] for name, values in table.items()}


def draw_of(staged: StagedModel, picture: Picture, rng: np.random.Generator) -> Draw:
    """The histories of a kind go to members that are chosen at random, since nothing tells them apart."""
    theta, kind, length, stage, time, *rest = picture
    population, roll = staged.model.population, staged.roll
    member = np.zeros(len(kind), np.int64)
    pooled, firsts, counts = np.unique(kind, return_index=True, return_counts=True)
    for at in np.flatnonzero(population.counts[pooled] > 1):
        chosen = rng.choice(int(population.counts[pooled[at]]), int(counts[at]), replace=False)
        member[firsts[at] : firsts[at] + counts[at]] = chosen
    rows = np.argsort(population.kind_of, kind="stable")
    ends = np.cumsum(roll.sizes[rows])  # of the individuals in order of kind
    place = (np.cumsum(population.counts) - population.counts)[kind] + member
    within = np.searchsorted(ends, place, "right")
    who = roll.first_numbers[rows[within]] + place - (ends[within] - roll.sizes[rows[within]])
    free, order = staged.model.parameters.free, np.argsort(who)
    values = dict(zip(free, theta[: len(free)].tolist(), strict=True))
    effects = named_values(staged.model, theta[len(free) :])
    for column, effect in enumerate(effect for effect in staged.model.effects if effect.personal):
        effects[effect.name] = Drawn(who[order], rest[0][order, column])
    return Draw(values, Histories(np.repeat(who, length), stage, time), effects)
