"""Particles as plain arrays for the run folder: their histories, and what SMC needs to go on."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from epinfer.arrays import Kept
from epinfer.inference.genealogy import Genealogy
from epinfer.studies.cases.history import History
from epinfer.studies.cases.mcmc.recipe import Recipe
from epinfer.studies.cases.particles import as_arrays, from_arrays
from epinfer.studies.cases.sequential.stages import Stage
from epinfer.studies.cases.sequential.state import Cloud
from epinfer.studies.cases.sequential.swarm import Swarm


def arrays(swarm: Swarm) -> Kept:
    cloud = swarm.cloud
    return as_arrays(swarm.stage.recipe.model, cloud.theta, cloud.size, History(*cloud[3:])) | {
        "log_weight": (("particle",), swarm.genealogy.log_weights),
        "ancestor": (("generation", "particle"), swarm.genealogy.ancestors),
        "step": (("move",), swarm.steps),
        "sweeps": ((), swarm.sweeps),
    }


def restore(kept: Mapping[str, Any], recipe: Recipe) -> Swarm:
    model = recipe.model
    theta, kinds = from_arrays(model, kept)
    free = np.array([model.parameters.unconstrain(row) for row in theta]).reshape(theta.shape)
    cloud = Cloud(free, theta, kept["infected"], kinds, kept["exposed"], kept["latent"], kept["period"])
    steps = recipe.first_plan().moves.step
    return Swarm(
        Stage(recipe, model.lines.end, recipe.design.known),
        cloud,
        Genealogy(kept["log_weight"], kept["ancestor"]),
        kept["step"] if len(kept["step"]) == len(steps) else steps,
        int(kept["sweeps"]),
    )
