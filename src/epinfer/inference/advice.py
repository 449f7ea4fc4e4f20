"""Why a run of chains has not converged, as far as its draws show, and what to try."""

from collections.abc import Mapping

import numpy as np

from epinfer.arrays import Floats
from epinfer.inference.diagnostics import Diagnosis

APART, DRIFT, TIED = 1.3, 1.5, 0.95  # an R-hat, a shift in standard deviations, and a correlation of ranks


def advice(draws: Mapping[str, Floats], diagnoses: Mapping[str, Diagnosis], short: list[str], min_ess: int) -> str:
    """`short` names the quantities that missed the stopping rule."""
    name = min(short, key=lambda name: diagnoses[name].least_ess)
    own, (ess, r_hat) = _ranks(draws[name]), (diagnoses[name].least_ess, diagnoses[name].r_hat)
    slowest = f"The slowest is {name!r} (ESS {ess:,.0f}, R-hat {r_hat:.3f})."
    third = max(own.shape[1] // 3, 1)
    if abs(own[:, :third].mean() - own[:, -third:].mean()) > DRIFT * own.std() and own.shape[1] >= 100:
        return (
            f"{slowest} It is still drifting, so the data may set no limit to it. Give it a narrower, proper prior, or "
            "let the run go on with --resume."
        )
    if r_hat > APART and len(own) > 1 and own.shape[1] >= 400:
        medians = np.median(draws[name], axis=1)
        return (
            f"{slowest} The chains disagree, with medians from {medians.min():.3g} to {medians.max():.3g}, so the "
            "posterior may have several peaks. Look at the traces in the report, and rule out by priors any peak that "
            "makes no sense."
        )
    with np.errstate(all="ignore"):
        ties = {other: abs(np.corrcoef(own.ravel(), _ranks(draws[other]).ravel())[0, 1]) for other in short}
    partners = [other for other, tie in ties.items() if TIED < tie < 1 - 1e-9]  # a tie of 1 is a derived quantity
    if partners and own.shape[1] >= 400:
        return (
            f"{slowest} It moves almost in step with {partners[0]!r}, so the data hardly tell them apart. Fix one, "
            "give one a narrower prior, or write the model in terms of their ratio or product."
        )
    return (
        f"{slowest} The run is probably just too short, by a factor of {max(min_ess / max(ess, 1), 1.5):,.2g} or more. "
        "Let it go on with --resume, or accept a lower --min-ess."
    )


def _ranks(draws: Floats) -> Floats:
    """Equal values get equal ranks."""
    return np.searchsorted(np.sort(draws, axis=None), draws).astype(np.float64)
