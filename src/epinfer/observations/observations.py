"""All that was seen of one outbreak."""

from dataclasses import dataclass

import numpy as np

from epinfer.arrays import Bools
from epinfer.observations.entries import SOME, Entries
from epinfer.observations.tests import Tests


@dataclass(frozen=True)
class Observations:
    """They hold nothing from after the end of observation. All rows of one kind have the same observations, and a row
    with a recorded entry or a positive test is a kind of its own."""

    entries: tuple[Entries, ...]
    tests: tuple[Tests, ...]

    def detected(self, rows: int) -> Bools:
        """For so many rows: whether each has a recorded entry or a positive test."""
        found = np.zeros(rows, np.bool_)
        for seen in self.entries:
            found[seen.row] = True
            found |= seen.knowledge == SOME
        for tests in self.tests:
            found[tests.row[tests.result]] = True
        return found
