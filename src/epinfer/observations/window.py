"""When observation runs, and what a recorded time stands for."""

import math
from dataclasses import dataclass

from epinfer.tables.times import Clock


@dataclass(frozen=True)
class Window:
    clock: Clock
    start: float  # `observed_from`, or minus infinity
    until: float  # as it was given, or infinity
    recorded_until: float  # when the tables were made up. It is after `until` if an earlier time is being replayed.
    resolution: float  # 0 for exact times, and in discrete time
    hides_later_rows: bool = False  # of stays, spells, contacts and the calendar, which forecasts would otherwise use

    @property
    def end(self) -> float:
        return self.until + self.resolution

    @property
    def is_open(self) -> bool:
        """Whether the outbreak may still be going on."""
        return self.until < math.inf

    @property
    def is_replay(self) -> bool:
        return self.recorded_until > self.until
