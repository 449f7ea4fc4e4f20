"""The `cases` study, as the commands see it."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from epinfer.errors import InputError, suggestion
from epinfer.spec.families import Family
from epinfer.spec.parameters import Parameters
from epinfer.studies.cases import description
from epinfer.studies.cases.checks import check_for_fit, check_model
from epinfer.studies.cases.keys import DataKeys, ModelKeys
from epinfer.studies.cases.linelist import read_line_list
from epinfer.studies.cases.model import read_model
from epinfer.studies.cases.simulation import simulate
from epinfer.studies.cases.start import starts
from epinfer.studies.study import Request, Simulation
from epinfer.tables.table import Table

if TYPE_CHECKING:
    from epinfer.inference.estimate import Estimate
    from epinfer.inference.progress import Monitor
    from epinfer.inference.runner import Settings

SAMPLERS = ["auto", "centred", "collapsed", "non-centred", "partially-non-centred"]
NO_ROWS = Table("the population", ("id", "removed"), np.empty((0, 2), object), np.empty(0, np.int64), b"")


class Cases:
    def __init__(self, request: Request) -> None:
        file = request.file
        file.sections(DataKeys, ModelKeys)
        data, keys = file.section("data", DataKeys), file.section("model", ModelKeys)
        self.tables = request.tables({"file": data.file, "contacts": data.contacts})
        if "file" not in self.tables and not (request.simulating and data.population):
            raise InputError(f'{file.place("data", "file")}: the line list is needed. Add file = "NAME.csv".')
        lines = read_line_list(file, data, self.tables.get("file", NO_ROWS), request.until)
        self.model = read_model(file, data, keys, lines, self.tables.get("contacts"), request.simulating)
        check_model(self.model)
        if not request.simulating:
            check_for_fit(self.model)

    @property
    def parameters(self) -> Parameters:
        return self.model.parameters

    @property
    def methods(self) -> list[str]:
        return SAMPLERS if self._against_ml() else [*SAMPLERS, "ml"]

    def headline(self) -> str:
        return description.headline(self.model)

    def describe(self) -> dict[str, list[tuple[str, str]]]:
        next(starts(self.model, np.random.default_rng(0)))
        return description.describe(self.model)

    def fit(self, method: str, share: float | None, settings: "Settings", monitor: "Monitor") -> "Estimate":
        if method == "ml" and (reason := self._against_ml()):
            raise InputError(f"--method ml needs a likelihood with no unknown times, but {reason}. Use --method auto.")
        if method not in self.methods:
            raise InputError(f"--method: {method!r} is not a method of this study. {suggestion(method, self.methods)}")
        next(starts(self.model, np.random.default_rng(0)))  # refuse impossible data before compiling anything
        from epinfer.studies.cases.continuous import fitting

        if method == "ml":
            return fitting.maximum_likelihood(self.model, settings, monitor)
        return fitting.sample(self.model, method, 1.0 if share is None else share, settings, monitor)

    def simulate(self, values: Mapping[str, float], rng: np.random.Generator) -> Simulation:
        return simulate(self.model, values, rng)

    def _against_ml(self) -> str | None:
        model, roster = self.model, self.model.roster
        cases = slice(roster.first_case, roster.known)
        constant = [law.family == Family.FIXED and not law.parameters for law in (model.latent, model.period)]
        if not constant[0]:
            return "with a latent period the times of exposure are unknown"
        if len(model.hideouts) or not roster.closed[cases].all():
            return "there may be undetected infections (without `infectious_period`, every onset counts as seen)"
        if np.isnan(roster.onset[cases]).any() and not constant[1]:
            return "some cases have no `infectious` time"
        if whole := [name for name, law in self.parameters.free.items() if law.whole]:
            return f"`{whole[0]}` is a whole number, which it cannot search over"
        return None if self.parameters.free else "this model has nothing to estimate"
