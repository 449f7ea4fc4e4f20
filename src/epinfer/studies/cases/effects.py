"""Draws of the effects and random walks, as plain arrays for the run folder."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from epinfer.arrays import Kept
from epinfer.model.effects import Drawn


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
