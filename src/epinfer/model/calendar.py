"""Values that change with the date and are the same for everyone, such as whether a school is open."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from epinfer.arrays import Floats, Ints
from epinfer.spec.bounds import Interval
from epinfer.spec.expression import Expr, Name


@dataclass(frozen=True)
class Calendar:
    """A row holds from its time until the next row's. The first also holds before its time, and the last for ever.

    A formula reads it through Names such as `calendar.open`, each of which stands for numbers.
    """

    times: Floats = field(default_factory=lambda: np.zeros(1))
    values: Mapping[str, Floats] = field(default_factory=dict)  # by name, and then by row

    @property
    def ranges(self) -> dict[Expr, Interval]:
        return {Name(name): (float(values.min()), float(values.max())) for name, values in self.values.items()}

    def rows_at(self, times: Floats) -> Ints:
        """The row for an entry or a test at each time, or for an exposure on that day."""
        return np.searchsorted(self.times[1:], times, "right")
