"""A `cases` study with stages, as the commands see it."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from epinfer.arrays import Floats
from epinfer.errors import InputError
from epinfer.findings import Findings
from epinfer.inference.settings import Settings
from epinfer.spec.parameters import Parameters
from epinfer.studies.cases.staged.keys import read_keys, table_paths
from epinfer.studies.cases.staged.reading import read_staged
from epinfer.studies.request import Request
from epinfer.studies.study import Earlier, Simulation
from epinfer.tables.table import Table

if TYPE_CHECKING:
    from epinfer.inference.estimate import Estimate
    from epinfer.inference.evidence import Evidence
    from epinfer.inference.progress import Monitor
    from epinfer.simulation.process import Course, Process


class Staged:
    def __init__(self, request: Request) -> None:
        file = request.file
        keys = read_keys(file)
        self.tables = request.tables(table_paths(file))
        tables = dict(self.tables)
        if "file" not in tables:
            if not (request.simulating and keys.data.population):
                raise InputError(f'{file.place("data", "file")}: the line list is needed. Add file = "NAME.csv".')
            tables["file"] = Table("the population", ("id",), np.empty((0, 1), object), np.empty(0, np.int64), b"")
        self.model = read_staged(file, keys, tables, request.until, request.simulating)
        self.file = self.model.file

    @property
    def parameters(self) -> Parameters:
        return self.model.model.parameters

    @property
    def methods(self) -> list[str]:
        from epinfer.studies.cases.staged.fitting import methods

        return methods(self.model)

    def latest(self) -> str | None:
        return None

    def headline(self) -> str:
        return f"{self.model.roll.size:,} individuals."

    def describe(self) -> dict[str, list[tuple[str, str]]]:
        return {"Data": []}

    def fit(self, settings: Settings, monitor: "Monitor", earlier: Earlier | None = None) -> "Estimate":
        from epinfer.studies.cases.staged.fitting import sample

        return sample(self.model, settings, monitor, earlier.draws if earlier else None)

    def check_evidence(self, method: str) -> None:
        from epinfer.studies.cases.staged.evidence import check_evidence

        check_evidence(self.model, method)

    def evidence(self, draws: Mapping[str, Floats], settings: Settings, monitor: "Monitor") -> "Evidence":
        from epinfer.studies.cases.staged.evidence import evidence

        return evidence(self.model, draws, settings, monitor)

    def observed(self) -> dict[str, Any]:
        return {}

    def simulate(self, values: Mapping[str, float], rng: np.random.Generator) -> Simulation:
        from epinfer.studies.cases.staged.spread import simulate

        return simulate(self.model, values, rng)

    def findings(
        self, draws: Mapping[str, Floats], kept: Mapping[str, Any] | None, rng: np.random.Generator, monitor: "Monitor"
    ) -> Findings:
        from epinfer.studies.cases.staged.spread import findings_of

        return findings_of(self.model, kept, rng, monitor) if kept else Findings()

    def process(self) -> "Process":
        from epinfer.studies.cases.staged.spread import process_of

        return process_of(self.model)

    def courses(
        self, process: "Process", kept: Mapping[str, Any], count: int, rng: np.random.Generator
    ) -> "list[Course]":
        from epinfer.studies.cases.staged.spread import courses_of

        return courses_of(self.model, process, kept, count, rng)
