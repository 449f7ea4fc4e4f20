"""A `counts` model file, bound to its tables."""

from dataclasses import dataclass

from epinfer.model.calendar_table import CalendarTable
from epinfer.model.roll import Roll
from epinfer.observations.count_rows import Record
from epinfer.observations.counts import Counted
from epinfer.observations.window import Window
from epinfer.spec.model_file import ModelFile
from epinfer.studies.counts.keys import CountsKeys


@dataclass(frozen=True)
class CountsModel:
    file: ModelFile
    keys: CountsKeys
    counted: Counted
    roll: Roll  # its table has a row for each kind
    window: Window  # `until` is as it was given. The model ends at the last count.
    records: tuple[Record, ...]  # for each of the series, row for row
    all_records: tuple[Record, ...]  # with the rows after the end, and the levels that have no others
    calendar: CalendarTable | None
    read_as: dict[str, str]  # how formulas read each column of the kinds

    def cell(self, series: int, row: int) -> str:
        """Where a count is written."""
        return self.records[series].cell(row, self.window)

    def show(self, taken: float) -> str:
        """The time of a row that is taken then."""
        return self.window.clock.show(taken - self.window.resolution)
