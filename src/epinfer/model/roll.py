"""Who is in a population, as its tables name them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from epinfer.arrays import Ints, Texts
from epinfer.tables.table import Table
from epinfer.tables.times import Clock


@dataclass(frozen=True)
class Roll:
    """Whatever is held *by row* has a value for each row of `table`, and one more for those that `population = N` adds.

    Individuals are numbered in the order of their rows, so the number of a listed individual is its row.
    """

    table: Table  # the listed individuals, and then a row for each row of a file of totals
    ids: Texts  # of the listed
    sizes: Ints  # by row: how many individuals it stands for. That is 1 for the listed, and may be 0 for the others.
    group_names: Texts  # one for each group; '' if there is no `group`
    left_out: Texts  # the ids of rows that `where` drops
    roles: dict[str, str]  # the column of each role that has one
    clock: Clock

    @property
    def size(self) -> int:
        return int(self.sizes.sum())

    @cached_property
    def first_numbers(self) -> Ints:
        """By row, the number of its first individual."""
        return np.cumsum(self.sizes) - self.sizes

    def rows(self, who: Ints) -> Ints:
        return np.searchsorted(self.first_numbers + self.sizes, who, "right")

    def describe(self, row: int) -> str:
        return f"id {self.ids[row]!r} ({self.table.place(row)})" if row < len(self.ids) else "an unlisted individual"
