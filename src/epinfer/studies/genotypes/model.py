"""The birth-death-mutation model of a `genotypes` study (Tanaka and others, 2006), bound to its table."""

import math
from dataclasses import dataclass

import numpy as np

from epinfer.arrays import Ints
from epinfer.errors import InputError, faultless
from epinfer.spec.bounds import bounds
from epinfer.spec.expression import Expr
from epinfer.spec.formulas import SCALAR
from epinfer.spec.model_file import ModelFile, Section, Written
from epinfer.spec.parameters import Parameters, read_formulas
from epinfer.tables.options import TableKeys
from epinfer.tables.repeats import warn_of_repeats
from epinfer.tables.roles import find_roles, read_counts, require_roles, rows_in_use
from epinfer.tables.table import Table

KEYS = ("birth", "death", "mutation", "population")
MOST_POPULATION, MOST_SAMPLE = 1_000_000, 20_000


class DataKeys(TableKeys):
    cluster_size: str | None = None
    clusters: str | None = None


class ModelKeys(Section):
    birth: Written
    death: Written
    mutation: Written
    population: Written


@dataclass(frozen=True)
class ClusterModel:
    table: Table
    roles: dict[str, str]
    parameters: Parameters
    formulas: list[Expr]  # of the KEYS
    clusters: Ints  # how many there are of each size, from 0
    most_population: int

    @property
    def sizes(self) -> Ints:
        """Of each cluster, the largest first."""
        return np.repeat(np.arange(len(self.clusters)), self.clusters)[::-1].copy()

    @property
    def sample(self) -> int:
        return int(self.sizes.sum())

    @property
    def log_arrangements(self) -> float:
        """How many ways there are to split the labelled sample into clusters of these sizes."""
        parts = (count * math.lgamma(size + 1) + math.lgamma(count + 1) for size, count in enumerate(self.clusters))
        return math.lgamma(self.sample + 1) - sum(parts)


def read_model(file: ModelFile, keys: DataKeys, whole: Table) -> ClusterModel:
    table, roles = rows_in_use(file, whole, keys.where), find_roles(file, keys, ("cluster_size", "clusters"), whole)
    require_roles(file, roles, table, "cluster_size")
    warn_of_repeats(table, roles, "cluster")
    sizes = read_counts(table, roles["cluster_size"], least=1)
    counts = read_counts(table, roles["clusters"]) if "clusters" in roles else np.ones_like(sizes)
    if not faultless():  # stand-ins, with which the model can still be checked
        sizes, counts = np.array([1]), np.array([2])
    if not 2 <= (sample := sizes.astype(np.float64) @ counts) <= MOST_SAMPLE:
        raise InputError(
            f"{table.name} has a sample of {sample:,.0f}. It must be from 2 to {MOST_SAMPLE:,}. Check the counts."
        )
    formulas, _, parameters = read_formulas(file, dict.fromkeys(KEYS, SCALAR))
    low, high = bounds(formulas["population"], parameters.supports)
    if high + 0.5 < sample:
        raise InputError(
            f"{file.place('model', 'population')}: it is at most {high:,.0f}, but the sample in {table.name} has "
            f"{sample:,.0f}. Raise it, or correct the table."
        )
    if low > MOST_POPULATION:
        raise InputError(
            f"{file.place('model', 'population')}: at most {MOST_POPULATION:,} can be simulated. Lower it."
        )
    clusters = np.bincount(sizes[counts > 0], counts[counts > 0]).astype(np.int64)
    return ClusterModel(
        table, roles, parameters, [formulas[key] for key in KEYS], clusters, round(min(high, MOST_POPULATION))
    )
