"""What the studies share whose data come all at once, and are not followed from day to day."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from epinfer.arrays import Floats
from epinfer.errors import InputError, listing, suggestion
from epinfer.findings import REPLICATES, Band, Findings
from epinfer.inference.settings import Settings
from epinfer.spec.parameters import Parameters
from epinfer.studies.request import Request
from epinfer.studies.study import Earlier, Simulation
from epinfer.tables.table import Table

if TYPE_CHECKING:
    from epinfer.inference.estimate import Estimate
    from epinfer.inference.evidence import Evidence
    from epinfer.inference.posterior import Posterior, Values
    from epinfer.inference.progress import Monitor
    from epinfer.inference.runner import Run
    from epinfer.inference.team import Team
    from epinfer.samplers.simulators import Simulator
    from epinfer.simulation.course import Course
    from epinfer.simulation.process import Process


class Snapshot(ABC):
    """A base for the protocol `Study`. An update fits the new data afresh."""

    MEANINGS: ClassVar[dict[str, str]]  # of the keys of [model]
    WITH_PARTICLES: ClassVar[tuple[str, ...]] = ()  # the methods on which --particles has an effect
    HAS_TIMES: ClassVar[bool] = False
    parameters: Parameters
    tables: dict[str, Table]

    def open(self, request: Request, paths: Mapping[str, str | None]) -> Table:
        """Read the tables, all of which are needed, and return the main one."""
        self.file, self.tables = request.file, request.tables(paths)
        for key in paths.keys() - self.tables.keys():
            raise InputError(f'{self.file.place("data", key)}: this table is needed. Add {key} = "NAME.csv".')
        if request.until is not None and not self.HAS_TIMES:
            raise InputError(f"--until: the data of a `{self.file.study}` study have no times to hide. Remove it.")
        return self.tables["file"]

    @property
    @abstractmethod
    def methods(self) -> list[str]: ...

    @abstractmethod
    def headline(self) -> str: ...

    @abstractmethod
    def describe_data(self) -> list[tuple[str, str]]: ...

    @abstractmethod
    def estimate(self, settings: Settings, team: "Team") -> "Estimate": ...

    @abstractmethod
    def marginal(self, points: Floats, settings: Settings, team: "Team") -> "Evidence":
        """The evidence, given points of the posterior on the scale without limits."""

    @abstractmethod
    def observed(self) -> dict[str, Any]: ...

    @abstractmethod
    def simulate(self, values: Mapping[str, float], rng: np.random.Generator) -> Simulation: ...

    def prepare(self, settings: Settings, monitor: "Monitor") -> None:  # noqa: B027
        """Load any compiled code, before the time limit starts to run."""

    @property
    def is_exact(self) -> bool:
        """Whether the likelihood can be computed."""
        return "exact" in self.methods

    def method_of(self, settings: Settings) -> str:
        """With `auto` replaced, where it stands for a named method."""
        return settings.method

    def refusal(self, method: str) -> str | None:
        """Why one of the study's methods, or `evidence`, does not suit this model, if it does not."""
        return None

    def signature(self, values: "Values") -> Floats:
        """For each set of values, a row of numbers that together fix the law of the data. It may be empty."""
        return np.empty((len(next(iter(values.values()))), 0))

    def report(self, draws: Floats) -> dict[str, Floats]:
        """Every reported quantity, from draws whose last axis begins with the free parameters."""
        return self.parameters.quantities(self.parameters.named(draws))

    def latest(self) -> str | None:
        return None

    def describe(self) -> dict[str, list[tuple[str, str]]]:
        written = self.file.model
        formulas = [(key, f"{written[key]}  ({meaning})") for key, meaning in self.MEANINGS.items() if key in written]
        return {"Data": self.describe_data(), "Model": formulas}

    def fit(self, settings: Settings, monitor: "Monitor", earlier: Earlier | None = None) -> "Estimate":
        from epinfer.inference.identification import identification_warnings
        from epinfer.inference.team import assembled

        method = settings.method
        if reason := self.refusal(method):
            raise InputError(f"--method {method} does not suit this model: {reason}. Use --method auto.")
        if method not in self.methods:
            raise InputError(f"--method: {method!r} is not a method for this model. {suggestion(method, self.methods)}")
        if not self.parameters.free:
            raise InputError(f"{self.file.name}: this model has nothing to estimate. Give a parameter a prior.")
        settings.refuse("share", "moves", "duplicates", *["particles"] * (method not in self.WITH_PARTICLES))
        if self.method_of(settings) != "abc":
            settings.refuse("tolerance")
        self.prepare(settings, monitor)
        with assembled(settings, monitor) as team:
            estimate = self.estimate(settings, team)
        if method != "ml":
            estimate.warnings += identification_warnings(self.parameters, estimate.draws, self.signature)
        return estimate

    def check_evidence(self, method: str) -> None:
        from epinfer.inference.evidence import check_evidence

        if reason := self.refusal("evidence"):
            raise InputError(f"this model has no evidence to give: {reason}.")
        check_evidence(self.parameters, method, self.is_exact)

    def evidence(self, draws: Mapping[str, Floats], settings: Settings, monitor: "Monitor") -> "Evidence":
        from epinfer.inference.evidence import points_of
        from epinfer.inference.team import assembled

        self.check_evidence(settings.evidence or "auto")
        with assembled(settings, monitor, resumable=False) as team:
            return self.marginal(points_of(self.parameters, draws), settings, team)

    def findings(
        self, draws: Mapping[str, Floats], kept: Mapping[str, Any] | None, rng: np.random.Generator, monitor: "Monitor"
    ) -> Findings:
        chosen = rng.permutation(np.resize(rng.permutation(next(iter(draws.values())).size), REPLICATES))
        findings = Findings()
        findings.add_check(self.replicate({name: draws[name].ravel()[chosen] for name in self.parameters.free}, rng))
        return findings

    def replicate(self, values: "Values", rng: np.random.Generator) -> Band | str:
        """The data against those simulated at these draws, or else why they cannot be."""
        return "this study has no way to simulate them"

    def process(self) -> "Process | None":
        return None

    def courses(
        self, process: "Process", kept: Mapping[str, Any], count: int, rng: np.random.Generator
    ) -> "list[Course]":
        return []

    def chains(
        self, start: Callable[[np.random.Generator], Any], settings: Settings, team: "Team", pictures: int = 0
    ) -> "Run[Any]":
        """Run Markov chains, and stop them if the posterior proves improper."""
        from epinfer.inference.identification import runaways
        from epinfer.inference.runner import run_chains

        def watched(draws: Floats) -> dict[str, Floats]:
            quantities = self.report(draws)
            if names := runaways(self.parameters, quantities):
                team.halt.set(
                    f"the posterior proved improper (give {listing(names)} a proper prior in place of `Flat()`)"
                )
            return quantities

        return run_chains(start, watched, settings, team, pictures=pictures)

    def sample(self, start: Callable[[np.random.Generator], Any], settings: Settings, team: "Team") -> "Estimate":
        from epinfer.inference.estimate import from_run

        return from_run(self.chains(start, settings, team), settings.min_ess)

    def exactly(self, posterior: "Posterior", settings: Settings, team: "Team") -> "Estimate":
        """The methods `exact` and `ml`."""
        from epinfer.inference.exact import exact_start, maximum_likelihood

        if settings.method == "ml":
            return maximum_likelihood(posterior, self.report, settings.seed)
        return self.sample(exact_start(posterior, team, settings.seed), settings, team)

    def by_simulation(
        self, simulator: "Simulator", method: str, settings: Settings, team: "Team", observed: Floats
    ) -> "Estimate":
        """The methods that any simulator has. `abc` alone uses the `observed` summaries."""
        from epinfer.inference.importance import run_importance
        from epinfer.samplers.abc import run_abc
        from epinfer.samplers.simulators import NO_MATCH, by_rejection, forward_chain, from_prior

        if method == "fsmcmc":
            return self.sample(partial(forward_chain, simulator, team.halt.flag), settings, team)
        if method == "abc":
            return run_abc(simulator, observed, self.report, settings, team)
        tried = (
            f"Their parameters were drawn from the priors, as {self.parameters.shown(self._typical())} was. {NO_MATCH}"
        )
        return run_importance(
            partial(by_rejection if method == "ebc" else from_prior, simulator), self.report, settings, team, tried
        )

    def _typical(self) -> Floats:
        return np.array([law.draw(np.random.default_rng(0), 1)[0] for law in self.parameters.free.values()])
