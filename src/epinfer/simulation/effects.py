"""The effects and walks of one simulation: those of its draw, and new values from their laws where that has none."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from epinfer.arrays import Floats, Ints
from epinfer.model.effects import Drawn, Effect
from epinfer.model.outbreak import Model
from epinfer.spec.batches import Laws


def completed(
    model: Model, values: Mapping[str, float], known: Mapping[str, Drawn], rng: np.random.Generator
) -> dict[str, Drawn]:
    """With every stretch of each walk, and every level of each effect that is not personal."""
    found = dict(known)
    for effect in (effect for effect in model.effects if not effect.personal):
        drawn = effect.law.at(values).draw(rng, len(effect.levels))
        if effect.name in known:
            drawn[known[effect.name].level] = known[effect.name].value
        found[effect.name] = Drawn(np.arange(len(drawn)), drawn)
    for walk in model.transmission.walks:
        path = walk.path(known[walk.name].value if walk.name in known else np.zeros(0), values, rng)
        found[walk.name] = Drawn(np.arange(len(path)), path)
    return found


def translated(
    usual: Model, model: Model, values: Mapping[str, float], effects: Mapping[str, Drawn], rng: np.random.Generator
) -> dict[str, Drawn]:
    """The completed effects of the `usual` model, for one with other tables, whose columns may have other levels."""
    known = dict(effects)
    for old, new in zip(usual.effects, model.effects, strict=True):
        if new.by is not None:
            _, shared, places = np.intersect1d(old.levels, new.levels, return_indices=True)
            known[new.name] = Drawn(places, effects[old.name].value[shared])
    return completed(model, values, known, rng)


def with_effects(features: Floats, model: Model, effects: Mapping[str, Drawn]) -> Floats:
    """By feature, with the completed draws in place of the numbers of their levels."""
    if not (shared := [effect for effect in model.effects if not effect.personal]):
        return features
    features = features.copy()
    for effect in shared:
        levels = np.nan_to_num(features[effect.feature], nan=-1).astype(np.int64)
        features[effect.feature] = np.append(effects[effect.name].value, np.nan)[levels]
    return features


def averaged(model: Model, terms: Mapping[str, Any], features: Floats) -> tuple[dict[str, Any], Floats]:
    """What a formula reads, with each walk at 0 and each effect at the mean of its law."""
    if model.effects:
        features = features.copy()
    for effect in model.effects:
        features[effect.feature] = Laws.of(effect.law.at(terms)).mean[0]
    return {**terms, **{walk.name: 0.0 for walk in model.transmission.walks}}, features


def personal_values(effect: Effect, effects: Mapping[str, Drawn], who: Ints) -> Floats:
    """NaN for those who have none."""
    level, value = effects.get(effect.name, Drawn(who[:0], np.zeros(0)))
    places = np.searchsorted(level, who)
    return np.where(np.append(level, -1)[places] == who, np.append(value, np.nan)[places], np.nan)
