"""The laws of a stage for some individuals, in NumPy."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from epinfer.arrays import Floats
from epinfer.simulation.process import Process
from epinfer.spec.batches import Laws
from epinfer.spec.distributions import Distribution
from epinfer.spec.expression import evaluate


def laws_of(law: Distribution, values: Mapping[str, Any], features: Floats) -> Laws:
    """For individuals with these features, or one for all if they make no difference."""
    arguments = np.broadcast_arrays(*(evaluate(part, values, {"target": features}) for part in law.arguments))
    return Laws(law.family, *(part.reshape(-1, 1) for part in arguments))


def longest_means(process: Process, values: Mapping[str, float]) -> Floats:
    """By stage: its mean period in the variant in which that is longest, or infinity if it has no law."""
    terms, features = process.variants.terms(values), process.variants.features
    periods = [stage.period for stage in process.model.progression.stages]
    return np.array([laws_of(law, terms, features).mean.max() if law else np.inf for law in periods])
