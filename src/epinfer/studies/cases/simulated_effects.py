"""The effects and random walks of `simulate`: drawing them, and their true values as a table."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from epinfer.arrays import Ints, Texts
from epinfer.errors import InputError
from epinfer.model.effects import Drawn
from epinfer.model.outbreak import Model
from epinfer.simulation.effects import completed
from epinfer.spec.model_file import ModelFile
from epinfer.tables.times import Clock


def drawn_effects(
    file: ModelFile, model: Model, values: Mapping[str, float], rng: np.random.Generator
) -> dict[str, Drawn]:
    """All but the personal ones, which the simulator draws for the infected."""
    laws = {effect.name: effect.law for effect in model.effects}
    for name, law in (laws | {walk.name: walk.law for walk in model.transmission.walks}).items():
        if fault := law.at(values).fault:
            raise InputError(f"{file.place(f'effects.{name}', 'law')}: {fault}. Change the values that were set.")
    return completed(model, values, {}, rng)


def true_effects(
    model: Model, clock: Clock, effects: Mapping[str, Drawn], ids_of: Callable[[Ints], Texts]
) -> dict[str, Any]:
    """With the effects and levels of a fit's effects.csv. A model with none has no columns."""
    levels = {
        one.name: ids_of(effects[one.name].level) if one.personal else one.levels[effects[one.name].level]
        for one in model.effects
    }
    for walk in model.transmission.walks:
        levels[walk.name] = np.array([clock.show(start, exactly=True) for start in walk.starts], object)
    if not levels:
        return {}
    return {
        "effect": np.repeat(list(levels), [len(own) for own in levels.values()]),
        "level": np.concatenate(list(levels.values())),
        "value": np.concatenate([effects[name].value for name in levels]),
    }


def walk_notes(model: Model, clock: Clock, last_infection: float) -> list[str]:
    """With no end of observation, a walk has only as many stretches as a fit to the model's own data gives it."""
    return [
        f"`{walk.name}` took no step after {clock.show(walk.starts[-1])}, and infections went on. To have it move for "
        "longer, use --until."
        for walk in model.transmission.walks
        if model.end == np.inf and last_infection > walk.starts[-1] + walk.every
    ]
