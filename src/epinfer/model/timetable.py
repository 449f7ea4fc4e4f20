"""What is given of individuals through time: when each is present, its columns meanwhile, and its dated contacts.

Each stretch of time here runs from `low` to `high`. It holds for the infections at times above `low` and up to `high`,
and for the entries and tests from `low` up to, but not at, `high`. So in discrete time the days from d to e, both
included, have `low` d and `high` e + 1. Any resolution is already in them. They run on past the end of observation as
far as the tables say, for forecasts.
"""

from typing import NamedTuple

import numpy as np

from epinfer.arrays import Floats, Ints


class Segments(NamedTuple):
    """A *segment* is a part of a stay in which no column changes. They are sorted by owner and then by time.

    An owner's segments join up, and together are its stay, either end of which may be infinite. One who is always
    present, and whose columns never change, has none.
    """

    owner: Ints  # a kind, or a row until rows have been pooled
    low: Floats
    high: Floats
    features: Floats  # by feature and segment

    @classmethod
    def none(cls) -> "Segments":
        return cls(np.zeros(0, np.int64), np.zeros(0), np.zeros(0), np.zeros((0, 0)))

    def stays(self, owners: int) -> tuple[Floats, Floats]:
        """The `low` and `high` of each owner's whole stay."""
        low, high = np.full(owners, -np.inf), np.full(owners, np.inf)
        low[self.owner[::-1]], high[self.owner] = self.low[::-1], self.high
        return low, high

    def patterns(self, owners: int) -> Ints:
        """A number for each owner, which two share if, and only if, they have the same segments."""
        rows = np.vstack([self.low, self.high, *np.nan_to_num(self.features, nan=np.inf)]).T
        starts = np.searchsorted(self.owner, np.arange(owners + 1)).tolist()
        numbers = {b"": 0}
        found = np.zeros(owners, np.int64)
        for owner in np.unique(self.owner).tolist():
            found[owner] = numbers.setdefault(rows[starts[owner] : starts[owner + 1]].tobytes(), len(numbers))
        return found

    def of_examples(self, kind_of: Ints, examples: Ints) -> "Segments":
        """From rows to kinds. `examples` has a row for each kind."""
        kept = np.flatnonzero(np.isin(self.owner, examples))
        if not len(kept):
            return Segments.none()
        kept = kept[np.argsort(kind_of[self.owner[kept]], kind="stable")]
        features = np.ascontiguousarray(self.features[:, kept])
        return Segments(kind_of[self.owner[kept]], self.low[kept], self.high[kept], features)

    def find(self, owners: Ints, times: Floats) -> Ints:
        """The segment that holds for an infection at each time, or the nearest if that is outside the stay. It is -1
        for an owner that has none. The two arrays broadcast against each other."""
        owners, times = np.broadcast_arrays(owners, times)
        first, stop = np.searchsorted(self.owner, owners), np.searchsorted(self.owner, owners, "right")
        found = np.searchsorted(_keys(self.owner, self.high), _keys(owners, times))
        return np.where(first < stop, np.minimum(found, stop - 1), -1)


class DatedContacts(NamedTuple):
    """Directed edges, sorted by source, then target, then time. Those of one pair do not overlap, as overlapping
    weights have been added up. An edge with no dates has infinite ends."""

    source: Ints  # a kind with one member, or a row until rows have been pooled
    target: Ints
    low: Floats
    high: Floats
    weight: Floats

    @classmethod
    def none(cls) -> "DatedContacts":
        return cls(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0), np.zeros(0), np.zeros(0))

    def renumbered(self, numbers: Ints) -> "DatedContacts":
        """With each end replaced by its number, and sorted again."""
        source, target = numbers[self.source], numbers[self.target]
        order = np.argsort((source << 26) + target, kind="stable")
        return DatedContacts(source[order], target[order], self.low[order], self.high[order], self.weight[order])

    def weights_at(self, sources: Ints, targets: Ints, times: Floats) -> Floats:
        """The `contact` of each pair for an infection at each time. The three broadcast against each other."""
        sources, targets, times = np.broadcast_arrays(sources, targets, times)
        pairs, wanted = (self.source << 26) + self.target, (sources << 26) + targets
        at = np.minimum(np.searchsorted(_keys(pairs, self.high), _keys(wanted, times)), len(pairs) - 1)
        holds = (pairs[at] == wanted) & (self.low[at] < times) & (times <= self.high[at])
        return np.where(holds, self.weight[at], 0.0)


def _keys(owners: Ints, times: Floats) -> np.ndarray:
    """Complex numbers sort by their real part and then by their imaginary part."""
    keys = np.array(owners, np.complex128)
    keys.imag = times
    return keys
