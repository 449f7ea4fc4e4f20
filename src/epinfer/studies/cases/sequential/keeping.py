"""Particles as plain arrays for the run folder. They name individuals by id and hold parameters by value, so they do
not depend on how a release numbers kinds or transforms parameters."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from epinfer.inference.genealogy import Genealogy
from epinfer.studies.cases.engine.recipe import Recipe
from epinfer.studies.cases.sequential.stages import Stage
from epinfer.studies.cases.sequential.state import Cloud
from epinfer.studies.cases.sequential.swarm import Swarm

ENTRIES = ("particle", "entry")


def arrays(swarm: Swarm) -> dict[str, tuple[tuple[str, ...], Any]]:
    """Each with its dimensions. `who` points into `id`, at one of the entry's kind; '' is the unlisted."""
    model, cloud = swarm.stage.recipe.model, swarm.cloud
    return {
        "name": (("parameter",), np.array(list(model.parameters.free), dtype=object)),
        "value": (("particle", "parameter"), cloud.theta),
        "log_weight": (("particle",), swarm.genealogy.log_weights),
        "infected": (("particle",), cloud.size),
        "id": (("individual",), np.append(model.lines.ids, "")[model.population.first_row]),
        "who": (ENTRIES, cloud.kind),
        "exposed": (ENTRIES, cloud.exposed),
        "latent": (ENTRIES, cloud.latent),
        "period": (ENTRIES, cloud.period),
        "ancestor": (("generation", "particle"), swarm.genealogy.ancestors),
        "step": (("move",), swarm.steps),
        "sweeps": ((), swarm.sweeps),
    }


def restore(kept: Mapping[str, Any], recipe: Recipe) -> Swarm:
    model = recipe.model
    row_of = {name: row for row, name in enumerate([*model.lines.ids, ""])}
    kinds = model.population.kind_of[[row_of[name] for name in kept["id"]]]
    theta = np.ascontiguousarray(kept["value"][:, [list(kept["name"]).index(name) for name in model.parameters.free]])
    free = np.array([model.parameters.unconstrain(row) for row in theta]).reshape(theta.shape)
    cloud = Cloud(free, theta, kept["infected"], kinds[kept["who"]], kept["exposed"], kept["latent"], kept["period"])
    steps = recipe.first_plan().moves.step
    return Swarm(
        Stage(recipe, model.lines.end, recipe.design.known),
        cloud,
        Genealogy(kept["log_weight"], kept["ancestor"]),
        kept["step"] if len(kept["step"]) == len(steps) else steps,
        int(kept["sweeps"]),
    )
