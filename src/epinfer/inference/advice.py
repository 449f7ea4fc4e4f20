"""Why a run of chains is slow or has not converged, as far as its draws show, and what to try."""

from collections.abc import Mapping

import numpy as np

from epinfer.arrays import Floats, mid_ranks
from epinfer.inference.diagnostics import Diagnosis
from epinfer.inference.settings import Settings
from epinfer.rounding import significant

APART, DRIFT, TIED = 1.3, 1.5, 0.95  # an R-hat, a shift in standard deviations, and a correlation of ranks
WELL_MIXED = 30  # sweeps for each effective draw
LONG_TAIL = 6.0  # the greatest draw lies so many times as far above the median as the ninth decile does


def advice(draws: Mapping[str, Floats], diagnoses: Mapping[str, Diagnosis], short: list[str], min_ess: int) -> str:
    """For a run that has stopped. `short` names the quantities that missed the stopping rule."""
    name = min(short, key=lambda name: diagnoses[name].least_ess)
    ess, r_hat = diagnoses[name].least_ess, diagnoses[name].r_hat
    too_short = (
        f"The run is probably just too short, by a factor of {significant(max(min_ess / max(ess, 1), 1.5), 2)} "
        "or more. "
        "Let it go on with --resume, or accept a lower --min-ess."
    )
    return (
        f"The slowest is {name!r} (ESS {ess:,.0f}, R-hat {r_hat:.3f}). {_fault(name, draws, r_hat, short) or too_short}"
    )


def cause_of_delay(
    draws: Mapping[str, Floats],
    diagnoses: Mapping[str, Diagnosis],
    thinning: int,
    sweep_seconds: float,
    settings: Settings,
) -> str:
    """For a run that is still going. `sweep_seconds` is the time for one sweep of all the chains."""
    finite = [name for name, one in diagnoses.items() if not np.isnan(one.r_hat)]
    if not finite:
        return ""
    name = min(finite, key=lambda name: diagnoses[name].least_ess)
    chains, length = draws[name].shape
    sweeps = chains * length * thinning / diagnoses[name].least_ess
    if sweeps < WELL_MIXED:
        return (
            f"The chains mix well, but a sweep takes {sweep_seconds / chains:.2g} s and --min-ess is "
            f"{settings.min_ess:,}. A lower one, or more workers, would be quicker."
        )
    sentences = [
        f"The slowest is {name!r}, at {sweeps:,.0f} sweeps or more for each effective draw.",
        _fault(name, draws, diagnoses[name].r_hat, finite) or "Narrower priors or a lower --min-ess would be quicker.",
    ]
    if settings.method not in ("auto", "mcmc"):
        sentences.append("--method auto is usually faster.")
    return " ".join(sentences)


def _fault(name: str, draws: Mapping[str, Floats], r_hat: float, others: list[str]) -> str | None:
    """What the draws of one quantity show to be wrong, if anything. It may be tied to one of the `others`."""
    own = mid_ranks(draws[name])
    chains, length = own.shape
    third = max(length // 3, 1)
    if length >= 100 and abs(own[:, :third].mean() - own[:, -third:].mean()) > DRIFT * own.std():
        return "It is still drifting, so the data may set no limit to it. Give it a narrower, proper prior."
    if length < 400:
        return None
    if r_hat > APART and chains > 1:
        medians = np.median(draws[name], axis=1)
        return (
            f"The chains disagree, with medians from {medians.min():.3g} to {medians.max():.3g}, so the "
            "posterior may have several peaks. Look at the traces in the report, and rule out by priors any peak that "
            "makes no sense."
        )
    with np.errstate(all="ignore"):
        ties = {other: abs(np.corrcoef(own.ravel(), mid_ranks(draws[other]).ravel())[0, 1]) for other in others}
    if partners := [other for other, tie in ties.items() if TIED < tie < 1 - 1e-9]:  # a tie of 1 is a derived quantity
        return (
            f"It moves almost in step with {partners[0]!r}, so the data hardly tell them apart. Fix one, "
            "give one a narrower prior, or write the model in terms of their ratio or product."
        )
    median, decile, top = np.quantile(draws[name], [0.5, 0.9, 1.0])
    if top - median > LONG_TAIL * (decile - median) > 0:
        return (
            f"Its median is {median:.3g}, yet the data cannot rule out {top:.3g}, and such a long tail is slow to "
            "explore. State what is known in narrower priors, or give the run longer."
        )
    return None
