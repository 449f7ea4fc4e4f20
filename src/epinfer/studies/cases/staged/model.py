"""A model file with stages, bound to its tables."""

from dataclasses import dataclass

from epinfer.arrays import Floats, Ints, Texts
from epinfer.model.outbreak import Model
from epinfer.model.progression import RECOVERED
from epinfer.model.roll import Roll
from epinfer.model.spells import Timeline
from epinfer.observations.entries_table import EntriesTable, Records
from epinfer.observations.observations import Observations
from epinfer.observations.tests_table import Results, TestsTable
from epinfer.observations.window import Window
from epinfer.spec.distributions import Distribution
from epinfer.spec.model_file import ModelFile
from epinfer.studies.cases.staged.changes import Changes
from epinfer.tables.time_keys import TimeKey


@dataclass(frozen=True)
class Layout:
    """Where the observations are written in the tables, in the order of those in Observations."""

    entries: tuple[EntriesTable, ...]
    records: tuple[Records, ...]  # for each of `entries`
    tests: tuple[TestsTable, ...]
    results: tuple[Results, ...]  # for each of `tests`, with the cell of each test
    later_results: tuple[Results, ...]  # the same for the tests after the end of observation
    times: dict[TimeKey, Floats]  # by row of the key's table, as they were recorded: later ones too
    window: Window
    waiting: Texts  # the ids of those whose groups are left out, as their outbreaks were first seen after the end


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
    changes: Changes
    timeline: Timeline
    unremoved: Model  # the same kinds, if `removal` ended no stay
    awaiting_removal: list[int]  # the stages that last until it does
    removal_delay: Distribution | None

    @property
    def counted_stages(self) -> list[int]:
        """Those that have an `n_STAGE` and a `p_STAGE`."""
        progression = self.model.progression
        counted = list(range(progression.susceptible))
        if self.awaiting_removal and RECOVERED not in self.file.stages:  # it may be there only for simulations
            recovered = progression.names.index(RECOVERED)
            return [at for at in counted if at != recovered or progression.follows[:, at].any()]
        return counted

    @property
    def group_of(self) -> Ints:
        """By row of the Roll. It means nothing for a row that stands for nobody."""
        population = self.model.population
        return population.group[population.kind_of]
