"""What the commands need of a study."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from epinfer.arrays import Floats
from epinfer.findings import Findings
from epinfer.inference.settings import Settings
from epinfer.spec.model_file import ModelFile
from epinfer.spec.parameters import Parameters
from epinfer.studies.request import Request
from epinfer.tables.table import Table

if TYPE_CHECKING:
    from epinfer.inference.estimate import Estimate
    from epinfer.inference.evidence import Evidence
    from epinfer.inference.progress import Monitor
    from epinfer.simulation.course import Course
    from epinfer.simulation.process import Process


@dataclass(frozen=True)
class Simulation:
    columns: dict[str, Any]
    notes: list[str] = field(default_factory=list)
    beside: dict[str, dict[str, Any]] = field(default_factory=dict)  # the columns of its other tables, by their keys
    effects: dict[str, Any] = field(default_factory=dict)  # the columns of a table of the true effects and walks
    keys: tuple[str, ...] = ("file",)  # those under which the model file reads `columns`


@dataclass(frozen=True)
class Earlier:
    """A stored run that is being continued."""

    request: Request  # of its own model and data
    draws: Mapping[str, Floats]
    kept: Mapping[str, Any] | None  # its particles


class Study(Protocol):
    file: ModelFile
    tables: dict[str, Table]  # by their keys in [data]

    def __init__(self, request: Request) -> None:
        """Read the model and its data, and raise InputError if they are wrong."""

    @property
    def parameters(self) -> Parameters: ...

    @property
    def methods(self) -> list[str]:
        """Those that suit this model, `auto` first."""

    def latest(self) -> str | None:
        """The time up to which an update goes unless it is told: that of the last event. None if nothing is open."""

    def headline(self) -> str:
        """The data, in a sentence."""

    def describe(self) -> dict[str, list[tuple[str, str]]]:
        """How the data and the model were understood, under headings. It makes every check short of fitting."""

    def fit(self, settings: Settings, monitor: "Monitor", earlier: "Earlier | None" = None) -> "Estimate":
        """With `earlier`, continue that run with this study's data."""

    def check_evidence(self, method: str) -> None:
        """Raise InputError if there is no evidence to compute, or not by this method."""

    def evidence(self, draws: Mapping[str, Floats], settings: Settings, monitor: "Monitor") -> "Evidence":
        """The log marginal likelihood, given draws from the posterior."""

    def observed(self) -> dict[str, Any]:
        """All that the evidence is the probability of, or is given, under names. Runs compare only if these agree."""

    def simulate(self, values: Mapping[str, float], rng: np.random.Generator) -> Simulation: ...

    def findings(
        self, draws: Mapping[str, Floats], kept: Mapping[str, Any] | None, rng: np.random.Generator, monitor: "Monitor"
    ) -> Findings:
        """What the report shows of a run with these draws and particles."""

    def process(self) -> "Process | None":
        """None unless the study has a spread between individuals to forecast."""

    def courses(
        self, process: "Process", kept: Mapping[str, Any], count: int, rng: np.random.Generator
    ) -> "list[Course]":
        """So many draws of that spread, from a run's particles."""
