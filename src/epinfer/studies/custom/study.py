"""A user's simulator, as `fit` sees it."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from epinfer.arrays import Floats
from epinfer.errors import InputError, counted
from epinfer.findings import Band, predictive
from epinfer.inference.settings import Settings
from epinfer.spec.expression import Name
from epinfer.spec.model_file import read_model_file
from epinfer.spec.parameters import read_parameters
from epinfer.studies.custom.simulator import STUDY, Simulator
from epinfer.studies.snapshot import Snapshot
from epinfer.studies.study import Simulation

if TYPE_CHECKING:
    from epinfer.inference.estimate import Estimate
    from epinfer.inference.evidence import Evidence
    from epinfer.inference.posterior import Values
    from epinfer.inference.progress import Monitor
    from epinfer.inference.team import Team


class Custom(Snapshot):
    MEANINGS: ClassVar = {}

    def __init__(self, given: Simulator) -> None:
        if not callable(given.function):
            raise InputError("a Simulator takes a function first, and then a dict of priors.")
        self.function, self.tables = given.function, {}
        self.file = read_model_file({"study": STUDY, "priors": given.priors, "derived": given.derived})
        self.parameters = read_parameters(self.file, {"function": [Name(name) for name in self.file.priors]}, {})
        try:
            self.summaries = np.array([] if given.observed is None else given.observed, np.float64).reshape(-1)
        except (TypeError, ValueError):
            self.summaries = np.full(1, np.nan)
        if not np.isfinite(self.summaries).all() or (given.observed is not None and not len(self.summaries)):
            raise InputError("`observed` must be a list of one or more finite numbers. Give the data's summaries.")

    @property
    def methods(self) -> list[str]:
        return ["auto", *["abc"] * bool(len(self.summaries)), "fsmcmc", "ebc", "isebc"]

    def refusal(self, method: str) -> str | None:
        return (
            "it needs `observed`, and a function that returns summaries"
            if method == "abc" and not len(self.summaries)
            else None
        )

    def headline(self) -> str:
        name = getattr(self.function, "__name__", type(self.function).__name__)
        return f"The simulator {name}, with {counted(len(self.parameters.free), 'parameter')}."

    def describe_data(self) -> list[tuple[str, str]]:
        return [("observed", ", ".join(f"{value:g}" for value in self.summaries) or "held by the function")]

    def method_of(self, settings: Settings) -> str:
        return self.methods[1] if settings.method == "auto" else settings.method

    def prepare(self, settings: Settings, monitor: "Monitor") -> None:
        from epinfer.studies.custom.bridge import bridged

        matched = self.summaries[:0] if self.method_of(settings) == "abc" else self.summaries
        self.simulator = bridged(self.function, self.parameters, len(self.summaries), matched)
        self.simulator.prepare(self.method_of(settings), monitor)

    def estimate(self, settings: Settings, team: "Team") -> "Estimate":
        return self.by_simulation(self.simulator, self.method_of(settings), settings, team, self.summaries)

    def marginal(self, points: Floats, settings: Settings, team: "Team") -> "Evidence":
        from epinfer.inference.evidence import of_posterior
        from epinfer.samplers.simulators import NoisyPosterior
        from epinfer.studies.custom.bridge import bridged

        posterior = NoisyPosterior(
            self.parameters, bridged(self.function, self.parameters, len(self.summaries), self.summaries)
        )
        return of_posterior(posterior, points, settings.evidence or "auto", settings.seed, team)

    def replicate(self, values: "Values", rng: np.random.Generator) -> Band | str:
        """Only a function that returns summaries says what it simulated."""
        from epinfer.samplers.simulators import new_keys
        from epinfer.samplers.walker import NEVER
        from epinfer.studies.custom.bridge import bridged

        if not len(self.summaries):
            return "the simulator returns a probability, and not summaries to compare with `observed`"
        simulator, thetas = (
            bridged(self.function, self.parameters, len(self.summaries), self.summaries[:0]),
            np.column_stack(list(values.values())),
        )
        log_chances, summaries = simulator.run(thetas, new_keys(rng, len(thetas), 1), NEVER)
        usable, labels = (log_chances > -np.inf) & np.isfinite(summaries).all(axis=1), np.arange(summaries.shape[1]) + 1
        return predictive("Value", labels.astype(str), "Summary", self.summaries, summaries[usable], cells=True)

    def observed(self) -> dict[str, Any]:
        return {}

    def simulate(self, values: Mapping[str, float], rng: np.random.Generator) -> Simulation:
        raise InputError("`simulate` is for model files. Call the simulator's own function.")
