"""The models of counts that the particle filter cannot take."""

import numpy as np

from epinfer.engine.counts.schedule import rates_of
from epinfer.errors import InputError, listing
from epinfer.observations.counts import Counted
from epinfer.spec.expression import names


def check_counts(counted: Counted) -> None:
    """Raise InputError for a model that the filter cannot take."""
    model, progression, rates = counted.model, counted.model.progression, rates_of(counted)
    skipping = progression.follows * np.array([counted.can_be_skipped(stage) for stage in progression.stages])[:, None]
    if (cycle := np.linalg.matrix_power(skipping * 1.0, len(skipping)).any(axis=1)).any():
        raise InputError(
            f"the stages {listing([progression.names[at] for at in np.flatnonzero(cycle)])} can follow each other for "
            'ever with periods of 0. Make one last at least a day, as in period = "1 + Poisson(mean=2)".'
        )
    for stage in progression.stages:
        if stage.profile and not model.discrete:
            raise InputError(
                f"[stages.{stage.name}], profile: counts in continuous time do not take one. Split the stage into "
                'stages with their own `infectiousness`, or use time = "discrete".'
            )
    bound = names(*rates.pair.kernels, *rates.background.kernels)
    for walk in model.transmission.walks:
        if f"{walk.name}[1]" in bound:
            raise InputError(
                f"[effects.{walk.name}]: with counts, a walk must multiply a term of the rate as a whole, as in "
                f"`beta * exp({walk.name}) * same(region)`. Take it out of the part that tells kinds apart."
            )
