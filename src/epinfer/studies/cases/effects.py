"""Draws of the effects and random walks, as plain arrays for the run folder, and their table of estimates."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from epinfer.arrays import Floats, Ints, Kept
from epinfer.model.effects import STATISTICS, Drawn, statistics
from epinfer.model.outbreak import Model
from epinfer.spec.distributions import Distribution
from epinfer.tables.times import Clock

LEVELS_AT_ONCE = 4096


def effect_arrays(draws: Sequence[Mapping[str, Drawn]]) -> Kept:
    """The values of all the draws and effects lie end to end. A model with no effects has no such arrays."""
    if not (names := list(draws[0])):
        return {}
    parts = [draw[name] for draw in draws for name in names]
    sizes = np.array([len(part.level) for part in parts]).reshape(len(draws), len(names))
    return {
        "effect_name": (("effect",), np.array(names, dtype=object)),
        "effect_levels": (("particle", "effect"), sizes),
        "effect_level": (("effect_entry",), np.concatenate([part.level for part in parts])),
        "effect_value": (("effect_entry",), np.concatenate([part.value for part in parts])),
    }


def stored_effects(kept: Mapping[str, Any], particle: int) -> dict[str, Drawn]:
    """Those of one stored draw."""
    if "effect_name" not in kept:
        return {}
    sizes = kept["effect_levels"][particle]
    ends = kept["effect_levels"][:particle].sum() + np.cumsum(sizes)
    return {
        str(name): Drawn(kept["effect_level"][end - size : end], kept["effect_value"][end - size : end])
        for name, size, end in zip(kept["effect_name"], sizes, ends, strict=True)
    }


def effects_table(model: Model, clock: Clock, kept: Kept, rng: np.random.Generator) -> dict[str, Any] | None:
    """The columns of effects.csv, from the stored draws. A walk's levels are the times at which its stretches begin."""
    if "effect_name" not in kept:
        return None
    arrays = {name: array for name, (_, array) in kept.items()}
    draws = [stored_effects(arrays, particle) for particle in range(len(arrays["value"]))]
    values = [dict(zip(arrays["name"], row, strict=True)) for row in arrays["value"].tolist()]
    levels = {walk.name: [clock.show(time, exactly=True) for time in walk.starts] for walk in model.transmission.walks}
    levels |= {effect.name: list(effect.levels) for effect in model.effects}
    laws = {walk.name: walk.law for walk in model.transmission.walks} | {one.name: one.law for one in model.effects}
    rows = [
        _summaries([draw[name] for draw in draws], len(own), _from_law(laws[name], values, rng))
        for name, own in levels.items()
    ]
    return {
        "effect": [name for name, own in levels.items() for _ in own],
        "level": [level for own in levels.values() for level in own],
        **dict(zip(STATISTICS, np.hstack(rows), strict=True)),
    }


def _from_law(law: Distribution, values: Sequence[Mapping[str, float]], rng: np.random.Generator) -> Floats:
    return np.concatenate([law.at(own).draw(rng, 1) for own in values])


def _summaries(draws: Sequence[Drawn], levels: int, otherwise: Floats) -> Floats:
    """By statistic, for the first so many levels. A draw that lacks a level gives it its value in `otherwise`."""
    which: Ints = np.repeat(np.arange(len(draws)), [len(draw.level) for draw in draws])
    level, value = (np.concatenate(part) for part in zip(*draws, strict=True))
    found = np.repeat(statistics(otherwise[:, None]), levels, axis=1)
    drawn = np.unique(level[level < levels])
    for first in range(0, len(drawn), LEVELS_AT_ONCE):
        some = drawn[first : first + LEVELS_AT_ONCE]
        table, own = np.repeat(otherwise[:, None], len(some), axis=1), (some[0] <= level) & (level <= some[-1])
        table[which[own], np.searchsorted(some, level[own])] = value[own]
        found[:, some] = statistics(table)
    return found
