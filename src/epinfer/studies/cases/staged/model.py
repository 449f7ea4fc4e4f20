"""A model file with stages, bound to its tables."""

from dataclasses import dataclass

from epinfer.model.outbreak import Model
from epinfer.model.roll import Roll
from epinfer.observations.observations import Observations
from epinfer.spec.model_file import ModelFile


@dataclass(frozen=True)
class StagedModel:
    file: ModelFile
    roll: Roll
    model: Model
    observations: Observations
    resolution: float  # 0 for exact times, and in discrete time
    until: float | None  # `observed_until` or --until as it was given, without the resolution
    read_as: dict[str, str]  # how formulas read each column

    @property
    def counted_stages(self) -> list[int]:
        """Those that have an `n_STAGE` and a `p_STAGE`."""
        return list(range(self.model.progression.susceptible))
