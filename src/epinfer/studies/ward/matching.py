"""Priors for one ward model that match another's, as in Kypraios's slides.

The pressure that a susceptible meets varies with the parameters and with the state of the ward. The two models' priors
are matched if it has the same mean and variance under both.
"""

import numpy as np

from epinfer.arrays import Floats
from epinfer.errors import InputError
from epinfer.spec.expression import names
from epinfer.spec.families import Family
from epinfer.studies.ward.model import WardModel


def _parts(model: WardModel, name: str) -> tuple[list[str], Floats, Floats, Floats]:
    """The pressure as a sum of parameters times terms: their names, prior means and shapes, and the terms by state."""
    used = [key for key in model.parameters.free if key in names(model.formulas[0])]
    priors = [model.parameters.free[key] for key in used]
    terms = np.array([model.pressures(dict(zip(used, row, strict=True))) for row in np.eye(len(used))])
    trial = 0.3 + np.arange(len(used))
    linear = used and np.allclose(trial @ terms, model.pressures(dict(zip(used, trial, strict=True))))
    if not linear or any(law.family != Family.GAMMA or law.shift for law in priors):
        raise InputError(
            f"{name}: to be matched, the pressure must be a sum of parameters times terms, each parameter with a Gamma "
            "or Exponential prior. Write it so."
        )
    return used, np.array([law.a / law.b for law in priors]), np.array([law.a for law in priors]), terms


def matched_priors(
    reference: WardModel, target: WardModel, met: Floats, file_names: tuple[str, str]
) -> tuple[dict[str, str], str]:
    """`met` is the share of susceptibles' time in each state. The target's means keep their ratios, and share one
    shape."""
    _, means, shapes, terms = _parts(reference, file_names[0])
    mean, square = means @ terms @ met, ((means @ terms) ** 2 + (means**2 / shapes) @ terms**2) @ met
    used, means, shapes, terms = _parts(target, file_names[1])
    means = means * mean / (means @ terms @ met)
    spare, note = square - (means @ terms) ** 2 @ met, f"The pressure has a prior mean of {mean:.4g} under both models"
    if spare > 0:
        shapes, note = (
            np.full(len(used), means**2 @ terms**2 @ met / spare),
            f"{note}, and an sd of {np.sqrt(square - mean**2):.4g}.",
        )
    else:
        note += ". Its variance cannot be matched: the state of the ward alone varies it more."
    return {
        key: f"Gamma(shape={shape:.5g}, mean={value:.5g})"
        for key, shape, value in zip(used, shapes, means, strict=True)
    }, note
