"""The laws of a stage for some individuals, in NumPy."""

from collections.abc import Mapping

import numpy as np

from epinfer.arrays import Floats
from epinfer.spec.batches import Laws
from epinfer.spec.distributions import Distribution
from epinfer.spec.expression import evaluate


def laws_of(law: Distribution, values: Mapping[str, float], features: Floats) -> Laws:
    """For individuals with these features, or one for all if they make no difference."""
    arguments = np.broadcast_arrays(*(evaluate(part, values, {"target": features}) for part in law.arguments))
    return Laws(law.family, *(part.reshape(-1, 1) for part in arguments))
