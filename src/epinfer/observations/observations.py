"""All that was seen of one outbreak."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from epinfer.arrays import Bools, Ints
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

    def in_order_of_detection(self, rows: int) -> Ints:
        """The rows that are `detected`, by their first record or positive test. Those with no time come last."""
        first = np.full(rows, np.inf)
        for seen in self.entries:
            np.minimum.at(first, seen.row, np.where(np.isfinite(seen.earliest), seen.earliest, seen.latest))
        for tests in self.tests:
            np.minimum.at(first, tests.row[tests.result], tests.time[tests.result])
        detected = np.flatnonzero(self.detected(rows))
        return detected[np.argsort(first[detected], kind="stable")]

    def patterns(self, rows: int) -> Ints:
        """A number for each row. Rows that are not `detected` share one if, and only if, the same is known of them."""
        parts = [seen.knowledge.tolist() for seen in self.entries]
        for tests in self.tests:
            times, starts = tests.time.tolist(), np.searchsorted(tests.row, np.arange(rows + 1)).tolist()
            parts.append([tuple(times[first:stop]) for first, stop in pairwise(starts)])
        numbers: dict[tuple[object, ...], int] = {}
        return np.array([numbers.setdefault(key, len(numbers)) for key in zip([0] * rows, *parts, strict=True)])
