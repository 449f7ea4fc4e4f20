"""A `counts` study, as the commands see it."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np

from epinfer.arrays import Floats
from epinfer.errors import InputError, faultless, suggestion
from epinfer.findings import Findings
from epinfer.inference.settings import Settings
from epinfer.observations.counts import Counted
from epinfer.spec.parameters import Parameters
from epinfer.studies.counts import description
from epinfer.studies.counts.contradictions import check_values, unexplained
from epinfer.studies.counts.keys import read_keys
from epinfer.studies.counts.model_checks import check_model
from epinfer.studies.counts.reading import read_counts
from epinfer.studies.counts.revisions import observed, revisions
from epinfer.studies.counts.tables import read_tables, with_tables_named
from epinfer.studies.request import Request
from epinfer.studies.revisions import note_revisions
from epinfer.studies.study import Earlier, Simulation
from epinfer.tables.times import Clock

if TYPE_CHECKING:
    from epinfer.inference.estimate import Estimate
    from epinfer.inference.evidence import Evidence
    from epinfer.inference.progress import Monitor
    from epinfer.simulation.course import Course
    from epinfer.simulation.process import Process


class Counts:
    def __init__(self, request: Request) -> None:
        read_keys(request.file)  # tables cannot be read by faulty keys
        request = with_tables_named(request)
        self.file, keys = request.file, read_keys(request.file)
        self.tables = read_tables(request, keys)
        self.model = read_counts(self.file, keys, self.tables, request.until, request.simulating)
        if faultless():
            check_model(self.model)
        if faultless() and not request.simulating:
            check_values(self.model)

    @property
    def counted(self) -> Counted:
        return self.model.counted

    @property
    def clock(self) -> Clock:
        return self.model.window.clock

    @property
    def parameters(self) -> Parameters:
        return self.counted.model.parameters

    @property
    def methods(self) -> list[str]:
        from epinfer.studies.counts.fitting import METHODS

        return [method for method in METHODS if not (method == "leap" and self.counted.model.discrete)]

    def latest(self) -> str | None:
        window = self.model.window
        if not window.is_open:
            return None
        last = max(record.time.max(initial=window.start) for record in self.model.all_records)
        return self.clock.show(max(window.until, last - window.resolution), exactly=True)

    def headline(self) -> str:
        return description.headline(self.model)

    def describe(self) -> dict[str, list[tuple[str, str]]]:
        from epinfer.studies.counts.limits import check_counts

        check_counts(self.counted)
        return description.describe(self.model)

    def fit(self, settings: Settings, monitor: "Monitor", earlier: Earlier | None = None) -> "Estimate":
        from epinfer.inference.identification import prior_warnings
        from epinfer.studies.counts.fitting import sample
        from epinfer.studies.counts.limits import check_counts

        if (method := settings.method) not in (methods := self.methods):
            raise InputError(f"--method: {method!r} is not a method for this model. {suggestion(method, methods)}")
        if not self.parameters.free:
            raise InputError(f"{self.file.name}: this model has nothing to estimate. Give a parameter a prior.")
        settings.refuse("share", "moves", "duplicates", "tolerance")
        changes = revisions(Counts(earlier.request).model, self.model) if earlier else []
        with self._naming_faults():
            check_counts(self.counted)
            estimate = sample(self.counted, self.clock, settings, monitor, earlier.draws if earlier else None)
        estimate.warnings += prior_warnings(self.parameters, estimate.draws, list(self.parameters.free))
        last_row = self.clock.column(np.array([self.counted.model.end - self.model.window.resolution]))[0]
        for row in estimate.history:  # its time is one that --until takes
            row["time"] = last_row
        note_revisions(estimate, changes)
        return estimate

    @contextmanager
    def _naming_faults(self) -> Iterator[None]:
        from epinfer.studies.counts.proposal import Unexplained

        try:
            yield
        except Unexplained as failure:
            raise unexplained(self.model, failure.series, failure.row) from None

    def check_evidence(self, method: str) -> None:
        from epinfer.inference.evidence import check_evidence

        check_evidence(self.parameters, method, False)

    def evidence(self, draws: Mapping[str, Floats], settings: Settings, monitor: "Monitor") -> "Evidence":
        from epinfer.studies.counts.fitting import evidence

        self.check_evidence(settings.evidence or "auto")
        with self._naming_faults():
            return evidence(self.counted, draws, settings, monitor)

    def observed(self) -> dict[str, Any]:
        return observed(self.model)

    def simulate(self, values: Mapping[str, float], rng: np.random.Generator) -> Simulation:
        from epinfer.studies.counts.simulation import simulate

        return simulate(self.model, values, rng)

    def findings(
        self, draws: Mapping[str, Floats], kept: Mapping[str, Any] | None, rng: np.random.Generator, monitor: "Monitor"
    ) -> Findings:
        from epinfer.studies.counts.findings import findings_of

        return findings_of(self.model, kept, rng)

    def process(self) -> "Process | None":
        return None

    def courses(
        self, process: "Process", kept: Mapping[str, Any], count: int, rng: np.random.Generator
    ) -> "list[Course]":
        return []
