"""Draws of the unseen history as plain arrays for the run folder. They name individuals by id and hold parameters by
value, so they do not depend on how a release numbers kinds or transforms parameters."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from epinfer.arrays import Floats, Ints, Kept
from epinfer.engine.effects.design import named_values
from epinfer.studies.cases.effects import effect_arrays
from epinfer.studies.cases.history import History
from epinfer.studies.cases.model import CaseModel
from epinfer.studies.cases.shorthand import outbreak_of

ENTRIES = ("particle", "entry")


def as_arrays(model: CaseModel, theta: Floats, sizes: Ints, histories: History) -> Kept:
    """`histories` is by particle and entry. `who` points into `id`, at one of the entry's kind; '' is the unlisted."""
    return {
        "name": (("parameter",), np.array(list(model.parameters.free), dtype=object)),
        "value": (("particle", "parameter"), theta),
        "infected": (("particle",), sizes),
        "id": (("individual",), np.append(model.lines.ids, "")[model.population.first_row]),
        **{name: (ENTRIES, part) for name, part in zip(("who", "exposed", "latent", "period"), histories, strict=True)},
    }


def of_pictures(model: CaseModel, pictures: Sequence[tuple[np.ndarray, ...]]) -> Kept:
    """Each picture has the parameters and the walks, and then a History."""
    theta, *parts = zip(*pictures, strict=True)
    sizes = np.array([len(kinds) for kinds in parts[0]])
    histories = History._make(np.zeros((len(sizes), sizes.max()), part[0].dtype) for part in parts)
    for table, part in zip(histories, parts, strict=True):
        table[np.arange(sizes.max()) < sizes[:, None]] = np.concatenate(part)
    values, walks = np.split(np.array(theta), [len(model.parameters.free)], axis=1)
    outbreak = outbreak_of(model)
    effects = effect_arrays([named_values(outbreak, row) for row in walks])
    return {**as_arrays(model, values, sizes, histories), **effects}


def from_arrays(model: CaseModel, kept: Mapping[str, Any]) -> tuple[Floats, Ints]:
    """The parameters and the entries' kinds, as this model orders them."""
    row_of = {name: row for row, name in enumerate([*model.lines.ids, ""])}
    kinds = model.population.kind_of[[row_of[name] for name in kept["id"]]]
    columns = [list(kept["name"]).index(name) for name in model.parameters.free]
    return np.ascontiguousarray(kept["value"][:, columns]), kinds[kept["who"]]
