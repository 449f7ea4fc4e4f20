"""Draws of the histories as plain arrays for the run folder. They name stages and parameters, and number individuals
as the run's own tables do, so they do not depend on how a release orders kinds or transforms parameters."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from epinfer.arrays import Kept
from epinfer.model.histories import Draw, Histories
from epinfer.model.outbreak import Model
from epinfer.studies.cases.effects import effect_arrays, stored_effects


def as_arrays(model: Model, draws: Sequence[Draw]) -> Kept:
    """The entries of all the draws lie end to end."""
    names = list(model.parameters.free)
    values = np.array([[draw.values[name] for name in names] for draw in draws]).reshape(len(draws), len(names))
    who, stage, time = (np.concatenate(part) for part in zip(*(draw.histories for draw in draws), strict=True))
    return {
        "name": (("parameter",), np.array(names, dtype=object)),
        "value": (("particle", "parameter"), values),
        "entries": (("particle",), np.array([len(draw.histories.who) for draw in draws])),
        "stage_name": (("stages",), np.array(model.progression.names, dtype=object)),
        "who": (("entry",), who),
        "stage": (("entry",), stage.astype(np.int16)),
        "time": (("entry",), time),
        **effect_arrays([draw.effects for draw in draws]),
    }


def draws_of(model: Model, kept: Mapping[str, Any], count: int, rng: np.random.Generator) -> list[Draw]:
    """So many of the stored draws, in random order. They repeat only if there are fewer."""
    position = np.array([model.progression.names.index(name) for name in kept["stage_name"]])
    ends, stored = np.cumsum(kept["entries"]), len(kept["entries"])
    draws = []
    for particle in np.resize(rng.permutation(stored), count):
        own = slice(ends[particle] - kept["entries"][particle], ends[particle])
        values = dict(zip(map(str, kept["name"]), kept["value"][particle].tolist(), strict=True))
        histories = Histories(kept["who"][own], position[kept["stage"][own]], kept["time"][own])
        draws.append(Draw(values, histories, stored_effects(kept, int(particle))))
    return draws
