"""The kinds of individual that always hold a slot, because the data say when their infectiousness ended."""

from dataclasses import dataclass

import numpy as np

from epinfer.arrays import Bools, Floats


@dataclass(frozen=True)
class Roster:
    """The kinds of individual, in order: the culled, the known cases, and all the rest.

    Among the cases, those infected before observation began come first, and first among those the ones whose
    infectious period was not seen.
    """

    first_case: int
    first_period: int
    first_exposed: int
    known: int
    onset: Floats  # when it became infectious, or NaN
    horizon: Floats  # when it was detected, or else culled, or else observation ended
    removed: Floats  # `horizon`, or for a notified case the end of its reduced rate
    closed: Bools  # whether the infectious period is known to end at `horizon`, rather than run on past it

    @classmethod
    def of_nobody(cls, kinds: int, end: float) -> "Roster":
        """Everyone is in the pool, and takes a slot only while infected."""
        ends = np.full(kinds, end)
        return cls(0, 0, 0, 0, np.full(kinds, np.nan), ends, ends, np.zeros(kinds, np.bool_))
