"""The `genotypes` study, as the commands see it."""

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from epinfer.arrays import Floats, Ints
from epinfer.errors import InputError, counted
from epinfer.findings import Band, predictive
from epinfer.inference.settings import Settings
from epinfer.spec.expression import evaluate
from epinfer.studies.genotypes.model import DataKeys, ModelKeys, read_model
from epinfer.studies.request import Request
from epinfer.studies.snapshot import Snapshot
from epinfer.studies.study import Simulation
from epinfer.tables.roles import columns_of, describe_table, header_of

if TYPE_CHECKING:
    from epinfer.inference.estimate import Estimate
    from epinfer.inference.evidence import Evidence
    from epinfer.inference.posterior import Values
    from epinfer.inference.progress import Monitor
    from epinfer.inference.team import Team
    from epinfer.samplers.simulators import Simulator

ATTEMPTS = 2000  # of a simulation that may die out
REPLICATE_WORK = 2e6  # cases, over all the simulations of the check of fit


class Genotypes(Snapshot):
    MEANINGS: ClassVar = {
        "birth": "the relative rate at which a case gives rise to another",
        "death": "at which it ends",
        "mutation": "at which it takes a new genotype",
        "population": "the cases alive when the sample was taken",
    }

    def __init__(self, request: Request) -> None:
        data, _ = request.file.keys(DataKeys, ModelKeys)
        self.model = read_model(request.file, data, self.open(request, {"file": data.file}))
        self.parameters = self.model.parameters

    @property
    def methods(self) -> list[str]:
        return ["auto", "fsmcmc", "isebc", "abc"]

    def headline(self) -> str:
        sizes = self.model.sizes
        return (
            f"{counted(len(sizes), 'genotype')} in a sample of {self.model.sample:,}; the largest cluster has "
            f"{sizes[0]:,}."
        )

    def describe_data(self) -> list[tuple[str, str]]:
        return describe_table(self.model.table, self.model.roles)

    def signature(self, values: "Values") -> Floats:
        """Only the ratios of the rates matter."""
        *rates, population = np.broadcast_arrays(
            *(evaluate(part, values) for part in self.model.formulas), *values.values()
        )[:4]
        return np.asarray(np.log(np.column_stack([*(rates / np.sum(rates, axis=0)), population])))

    def _simulator(self, method: str) -> "Simulator":
        from epinfer.studies.genotypes import backward, forward

        if method == "auto":
            return backward.simulator(self.model)
        return forward.simulator(self.model, forward.SUMMARISE if method == "abc" else forward.MATCH)

    def prepare(self, settings: Settings, monitor: "Monitor") -> None:
        self._simulator(settings.method).prepare(settings.method, monitor)

    def estimate(self, settings: Settings, team: "Team") -> "Estimate":
        from epinfer.samplers.simulators import NoisyPosterior
        from epinfer.studies.genotypes.forward import summaries

        simulator = self._simulator(settings.method)
        if settings.method == "auto":
            return self.exactly(NoisyPosterior(self.parameters, simulator), settings, team)
        return self.by_simulation(simulator, settings.method, settings, team, summaries(self.model))

    def marginal(self, points: Floats, settings: Settings, team: "Team") -> "Evidence":
        from epinfer.inference.evidence import of_posterior
        from epinfer.samplers.simulators import NoisyPosterior

        posterior = NoisyPosterior(self.parameters, self._simulator("auto"))
        return of_posterior(posterior, points, settings.evidence or "auto", settings.seed, team, 40_000)

    def observed(self) -> dict[str, Any]:
        return {"clusters": self.model.clusters.tolist()}

    def _sample(self, values: Mapping[str, float], rng: np.random.Generator) -> Ints | None:
        """The clusters of each size in a sample like the data's, from a process that did not die out."""
        from epinfer.samplers.simulators import new_keys
        from epinfer.samplers.walker import NEVER
        from epinfer.studies.genotypes import forward

        simulator = forward.simulator(self.model, forward.SAMPLE)
        theta = np.array([[values[name] for name in self.parameters.free] or [0.0]])
        for _ in range(ATTEMPTS):
            (log_chance,), (clusters,) = simulator.run(theta, new_keys(rng, 1, 1), NEVER)
            if log_chance == -np.inf or log_chance + rng.standard_exponential() > 0:
                break
        return clusters.astype(np.int64) if clusters.any() and log_chance >= -50 else None

    def replicate(self, values: "Values", rng: np.random.Generator) -> Band | str:
        """Sizes are pooled in classes that double."""
        from epinfer.inference.posterior import each

        most = int(np.clip(REPLICATE_WORK / self.model.most_population, 20, None))
        samples = [sample for one in each(values)[:most] if (sample := self._sample(one, rng)) is not None]
        tops = 2 ** np.arange(int(self.model.sizes[0]).bit_length() + 1)
        labels = [str(top) if top < 3 else f"{top // 2 + 1}-{top}" for top in tops[:-1]] + [f"{tops[-1] // 2 + 1}+"]
        counts = np.array(
            [
                np.bincount(np.searchsorted(tops[:-1], np.arange(len(one))), one, len(tops))
                for one in (self.model.clusters, *samples)
            ],
            np.int64,
        )
        return predictive("Clusters", labels, "Size of cluster", counts[0], counts[1:], cells=True)

    def simulate(self, values: Mapping[str, float], rng: np.random.Generator) -> Simulation:
        model = self.model
        if (clusters := self._sample(values, rng)) is None:
            raise InputError(
                "--set: at these values the population is not reached. Births must be above deaths, no rate negative, "
                f"and the population from {model.sample:,} to {model.most_population:,}."
            )
        sizes, name = np.flatnonzero(clusters), partial(header_of, model.table)
        counts = {name(model.roles["clusters"]) if "clusters" in model.roles else "clusters": clusters[sizes]}
        columns = columns_of(model.table, np.zeros_like(sizes)) | {name(model.roles["cluster_size"]): sizes} | counts
        return Simulation(columns, [f"{counted(int(clusters.sum()), 'genotype')}."])
