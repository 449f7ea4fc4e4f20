"""Warnings for parameters that the data do not settle."""

from collections.abc import Callable, Mapping

import numpy as np

from epinfer.arrays import Floats
from epinfer.errors import listing
from epinfer.inference.posterior import Values
from epinfer.spec.batches import Laws
from epinfer.spec.families import Family
from epinfer.spec.parameters import Parameters

RUNAWAY = 1e12  # no real value under a flat prior is this large
STEP = 1e-4
NEGLIGIBLE = 1e-6  # an effect on the logarithm of a probability, for a unit on the scale without limits
PLACES = 5  # at which to look


def runaways(parameters: Parameters, draws: Mapping[str, Floats]) -> list[str]:
    """The parameters with flat priors that are heading for infinity in the later half of the draws."""
    flat = [name for name, law in parameters.free.items() if law.family == Family.FLAT]
    return [name for name in flat if (draws[name][:, draws[name].shape[1] // 2 :] > RUNAWAY).any()]


def identification_warnings(
    parameters: Parameters, draws: Mapping[str, Floats], signature: Callable[[Values], Floats]
) -> list[str]:
    """`signature` gives a row of numbers for each set of values, which together fix the law of the data."""
    names, warnings = np.array(list(parameters.free)), []
    rows = np.column_stack([draws[name].ravel() for name in names])
    if not np.isfinite(rows).all():  # that has a warning of its own
        return []
    found = [_blind_spots(parameters, row, signature) for row in rows[:: -(-len(rows) // PLACES)]]
    idle, tangled = np.all(found, axis=0)
    if idle.any():
        warnings.append(
            f"{listing(names[idle])}: not identified. It has no effect on these data, so only its prior speaks."
        )
    if (tangled & ~idle).any():
        warnings.append(
            f"{listing(names[tangled & ~idle])}: not identified. The data cannot tell them apart, so only their priors "
            "separate them. Fix one, or report a combination under [derived]."
        )
    return warnings + prior_warnings(parameters, draws, names[~(idle | tangled)].tolist())


def prior_warnings(parameters: Parameters, draws: Mapping[str, Floats], names: list[str]) -> list[str]:
    weak = [name for name in names if _follows_prior(parameters, name, draws[name].ravel())]
    return [f"{listing(weak)}: barely identified. The posterior is close to the prior, which dominates."] * bool(weak)


def _blind_spots(
    parameters: Parameters, row: Floats, signature: Callable[[Values], Floats]
) -> tuple[np.ndarray, np.ndarray]:
    """At one point: the parameters that change nothing, and those that take part in a change that does nothing."""
    whole = np.array([law.whole for law in parameters.free.values()])
    steps, centre = np.diag(np.where(whole, 1.0, STEP)), parameters.unconstrain(row)
    with np.errstate(all="ignore"):
        found = signature(parameters.named(parameters.constrain(np.vstack([centre + steps, centre - steps]))))
        slopes = (found[: len(row)] - found[len(row) :]) / (2 * np.diag(steps))[:, None]
    slopes = slopes[:, np.isfinite(slopes).all(axis=0)]
    sizes = np.linalg.norm(slopes, axis=1)
    idle = (sizes < NEGLIGIBLE) & bool(slopes.size)
    units = slopes / np.maximum(sizes, NEGLIGIBLE)[:, None]
    spreads, axes = np.linalg.eigh(units @ units.T)
    return idle, (np.linalg.norm(axes[:, spreads < 1e-11], axis=1) > 0.01) & bool(slopes.size)


def _follows_prior(parameters: Parameters, name: str, draws: Floats) -> bool:
    """Whether no share of the posterior differs from the prior's by as much as 0.1."""
    law = parameters.free[name]
    if law.family == Family.FLAT or len(draws) < 100:
        return False
    values, counts = np.unique(draws, return_counts=True)
    return bool(np.abs(Laws.of(law).cdf(values)[0] - np.cumsum(counts) / len(draws)).max() < 0.1)
