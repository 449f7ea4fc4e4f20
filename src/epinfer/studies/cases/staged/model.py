"""A model file with stages, bound to its tables."""

from dataclasses import dataclass

from epinfer.arrays import Floats
from epinfer.model.outbreak import Model
from epinfer.model.roll import Roll
from epinfer.observations.entries_table import EntriesTable
from epinfer.observations.observations import Observations
from epinfer.observations.tests_table import Results, TestsTable
from epinfer.observations.window import Window
from epinfer.spec.model_file import ModelFile
from epinfer.tables.time_keys import TimeKey


@dataclass(frozen=True)
class Layout:
    """Where the observations are written in the tables, in the order of those in Observations."""

    entries: tuple[EntriesTable, ...]
    tests: tuple[TestsTable, ...]
    results: tuple[Results, ...]  # for each of `tests`, with the cell of each test
    times: dict[TimeKey, Floats]  # by row of the key's table, as they were recorded: later ones too
    window: Window


@dataclass(frozen=True)
class StagedModel:
    file: ModelFile
    roll: Roll
    model: Model
    observations: Observations
    resolution: float  # 0 for exact times, and in discrete time
    until: float | None  # `observed_until` or --until as it was given, without the resolution
    read_as: dict[str, str]  # how formulas read each column
    layout: Layout

    @property
    def counted_stages(self) -> list[int]:
        """Those that have an `n_STAGE` and a `p_STAGE`."""
        return list(range(self.model.progression.susceptible))
