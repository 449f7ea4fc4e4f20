"""The periods and delays of infections that are still to come."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from epinfer.arrays import Floats
from epinfer.errors import InputError
from epinfer.spec.distributions import Distribution

POOL = 2000  # draws of a law, among which to find one that lasts long enough


@dataclass(frozen=True)
class Lengths:
    """From a law if there is one, and otherwise like those in the data."""

    law: Distribution | None
    seen: Floats
    chances: Floats
    lacking: str = ""  # the error, if there is neither

    @classmethod
    def of(cls, law: Distribution) -> "Lengths":
        return cls(law, np.empty(0), np.empty(0))

    @classmethod
    def like(cls, ended: Floats, running: Floats, lacking: str) -> "Lengths":
        """The estimate of Kaplan and Meier (1958), as the lengths still `running` are the longer ones. What it leaves
        open goes to a day after the longest of those."""
        seen, counts = np.unique(ended, return_counts=True)
        if not len(seen):
            return cls(None, seen, seen, lacking)
        everything = np.sort(np.concatenate([ended, running]))
        survival = np.cumprod(1 - counts / (len(everything) - np.searchsorted(everything, seen)))
        return cls(None, np.append(seen, everything[-1] + 1), -np.diff([1.0, *survival, 0.0]))

    @classmethod
    def among(cls, lengths: Floats, lacking: str) -> "Lengths":
        """Each of these that is not NaN, equally often."""
        seen, counts = np.unique(lengths[~np.isnan(lengths)], return_counts=True)
        return cls(None, seen, counts / max(counts.sum(), 1), lacking)

    @property
    def known(self) -> bool:
        return bool(self.law or len(self.seen))

    def draw(self, values: Mapping[str, float], count: int, rng: np.random.Generator) -> Floats:
        if not self.known:
            raise InputError(self.lacking)
        return self.law.at(values).draw(rng, count) if self.law else rng.choice(self.seen, count, p=self.chances)

    def beyond(self, values: Mapping[str, float], elapsed: Floats, rng: np.random.Generator) -> Floats:
        """Given that each is longer than what has `elapsed`. One that is overdue ends a day later."""
        if not len(elapsed):
            return elapsed
        pool = np.sort(self.draw(values, POOL, rng))
        first = np.searchsorted(pool, elapsed, "right")
        chosen = first + (rng.random(len(first)) * (POOL - first)).astype(np.int64)
        return np.where(first < POOL, pool[np.minimum(chosen, POOL - 1)], elapsed + 1)
