"""The length of the steps by which continuous time is approximated."""

import numpy as np

from epinfer.arrays import Floats
from epinfer.engine.counts.network import phases_of
from epinfer.engine.counts.numbers import Batch
from epinfer.observations.counts import Counted

ROUGH, FINE = 2.5, 10.0  # steps in the shortest period or phase
MOST_STEPS = 5000


def leap_length(counted: Counted, points: Floats, steps: float) -> float:
    """For parameters like these points on the scale without limits. It divides the usual time between two counts."""
    model, parameters = counted.model, counted.model.parameters
    if model.discrete or model.end == model.start:
        return 0.0
    gap = float(np.median(np.diff(counted.times)))
    batch, shortest = Batch(counted, parameters.named(parameters.constrain(points)), len(points), 0.0, 0), gap
    for stage in model.progression.stages:
        if stage.period:
            with np.errstate(all="ignore"):
                mean = np.nanmedian(batch.laws(stage.period).mean)
            shortest = min(shortest, mean / max(phases_of(stage) / 2, 1)) if mean > 0 else shortest
    return gap / float(np.ceil(gap / max(shortest / steps, (model.end - model.start) / MOST_STEPS)))
