"""Finding chains that warm-up has left where the posterior has no mass.

A lower density alone does not show that: a wide mode may hold as much mass as a high, narrow one. So a chain counts as
a straggler only if it stays below the best by more than any difference in width could make up for, and is not catching
up. A chain in a real second mode is left alone, and R-hat then shows that the chains disagree.
"""

from typing import NamedTuple

import numpy as np

from epinfer.arrays import Bools, Floats

# The gap in log density that is allowed: in any case, for each parameter, and for each unseen time.
LEAST_GAP, GAP_PER_PARAMETER, GAP_PER_HIDDEN = 20.0, 10.0, 1.0


class Height(NamedTuple):
    """A chain's log posterior density where it stands, up to a constant, and how many unknowns that is over."""

    log_density: float
    parameters: int
    hidden: int = 0

    @property
    def allowance(self) -> float:
        return LEAST_GAP + GAP_PER_PARAMETER * self.parameters + GAP_PER_HIDDEN * self.hidden


def stragglers(before: Floats, now: Floats, allowance: float) -> Bools:
    """From each chain's log density at the ends of two windows in a row. NaN is for one that is not known."""
    best = np.fmax.reduce(np.minimum(before, now))
    with np.errstate(invalid="ignore"):
        gap = best - np.maximum(before, now)
        catching_up = now - before > gap / 2  # the next window is twice as long
    return np.asarray((gap > allowance) & ~catching_up)
