"""When each group was observed."""

from typing import NamedTuple

import numpy as np

from epinfer.arrays import Floats
from epinfer.simulation.process import Process
from epinfer.studies.cases.staged.model import StagedModel


class GroupTimes(NamedTuple):
    """By group, as they were recorded. One that the group lacks is infinite."""

    first_entry: Floats
    first_test: Floats  # of those that have a time
    last_test: Floats

    @classmethod
    def of(cls, staged: StagedModel, process: Process) -> "GroupTimes":
        groups = len(process.group_sizes)
        times = cls(np.full(groups, np.inf), np.full(groups, np.inf), np.full(groups, -np.inf))
        for seen in staged.observations.entries:
            recorded = np.where(seen.earliest > -np.inf, seen.earliest, seen.latest - staged.resolution)
            np.minimum.at(times.first_entry, process.groups(seen.row), recorded)
        for tests, table in zip(staged.observations.tests, staged.layout.tests, strict=True):
            if table.times:
                np.minimum.at(times.first_test, process.groups(tests.row), tests.time - staged.resolution / 2)
                np.maximum.at(times.last_test, process.groups(tests.row), tests.time)
        return times

    def first_record(self, otherwise: float) -> Floats:
        """The first entry, or else the first test."""
        first_test = np.where(self.first_test < np.inf, self.first_test, otherwise)
        return np.where(self.first_entry < np.inf, self.first_entry, first_test)
