"""How a fit is to be run."""

import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

from epinfer.errors import InputError, suggestion
from epinfer.inference.checkpoint import Checkpoint

LEAST = {"seed": 0, "chains": 1, "min_ess": 1, "workers": 1, "particles": 50, "moves": 1, "duplicates": 1}
EVIDENCE_METHODS = ("auto", "power-posterior")
OF_THE_MACHINE = (
    "workers",
    "max_time",
    "scheduler",
    "checkpoint",
)  # the rest belong to the run, and an update keeps them
# Settings that the first runs lacked, with their keys in run.json. They are stored only if given, so that those runs
# keep their fingerprints. The key `tolerance` is taken: it holds the one that `abc` reached.
OPTIONAL = {"tolerance": "tolerance_given"}


@dataclass(frozen=True)
class Settings:
    """`epinfer.fit` describes each. None leaves the choice to the method."""

    seed: int
    method: str = "auto"
    chains: int = 4
    min_ess: int = 400
    share: float | None = None
    particles: int | None = None
    moves: int | None = None
    duplicates: int | None = None
    workers: int | None = None
    max_time: float | None = None
    scheduler: str | None = None
    evidence: str | None = None  # one of EVIDENCE_METHODS, if it is wanted
    tolerance: float | None = None
    checkpoint: Checkpoint = field(default_factory=Checkpoint, compare=False)

    def __post_init__(self) -> None:
        for name, least in LEAST.items():
            self._require(
                name, numbers.Integral, lambda value, least=least: value >= least, f"a whole number, {least} or more"
            )
        if self.evidence not in (None, *EVIDENCE_METHODS):
            raise InputError(
                f"--evidence-method is {self.evidence!r}. {suggestion(str(self.evidence), EVIDENCE_METHODS)}"
            )
        self._require("max_time", numbers.Real, lambda value: value > 0, "above 0")
        self._require("share", numbers.Real, lambda value: 0 < value <= 1, "above 0 and at most 1")
        self._require("tolerance", numbers.Real, lambda value: 0 <= value < math.inf, "a number, 0 or more")

    def _require(self, name: str, kind: type, holds: Any, wanted: str) -> None:
        if (value := getattr(self, name)) is None:
            return
        if not (isinstance(value, kind) and holds(value)):
            raise InputError(f"--{name.replace('_', '-')} is {value!r}. It must be {wanted}.")
        plain: Any = value
        object.__setattr__(self, name, int(plain) if kind is numbers.Integral else float(plain))

    @property
    def lasting(self) -> dict[str, Any]:
        """As run.json holds them."""
        values = {one.name: getattr(self, one.name) for one in fields(self) if one.name not in OF_THE_MACHINE}
        return {
            OPTIONAL.get(name, name): value
            for name, value in values.items()
            if value is not None or name not in OPTIONAL
        }

    def refuse(self, *names: str) -> None:
        """These would have no effect on the method."""
        for name in names:
            if getattr(self, name) is not None:
                raise InputError(f"--{name} has no effect on --method {self.method}. Remove it, or change the method.")


def stored_settings(run: Mapping[str, Any], of_the_machine: Mapping[str, Any]) -> Settings:
    """A setting that is newer than the run has its default."""
    keys = {one.name: OPTIONAL.get(one.name, one.name) for one in fields(Settings) if one.name not in OF_THE_MACHINE}
    return Settings(**{name: run[key] for name, key in keys.items() if key in run}, **of_the_machine)
