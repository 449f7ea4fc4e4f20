"""Sets of particles in NumPy: picking, joining, and carrying them from one day's model to the next."""

from collections.abc import Sequence

import numpy as np

from epinfer.arrays import Bools, Floats, Ints
from epinfer.studies.cases.history import History
from epinfer.studies.cases.model import CaseModel
from epinfer.studies.cases.sequential.state import Cloud


def single(free: Floats, theta: Floats, history: History) -> Cloud:
    kind, *times = history
    return Cloud(
        np.array([free]), np.array([theta]), np.array([len(kind)]), kind[None], *(part[None] for part in times)
    )


def pick(cloud: Cloud, particles: Ints | slice) -> Cloud:
    return Cloud._make(part[particles].copy() for part in cloud)


def widened(cloud: Cloud, width: int) -> Cloud:
    """A copy with room for this many entries, which must be no fewer than any particle has."""
    entries = [np.zeros((len(cloud.size), width), part.dtype) for part in cloud[3:]]
    for new, old in zip(entries, cloud[3:], strict=True):
        new[:, : old.shape[1]] = old[:, :width]
    return Cloud._make([*(part.copy() for part in cloud[:3]), *entries])


def joined(clouds: Sequence[Cloud]) -> Cloud:
    width = max(int(cloud.size.max(initial=0)) for cloud in clouds)
    return Cloud._make(map(np.concatenate, zip(*(widened(cloud, width) for cloud in clouds), strict=True)))


def filled(cloud: Cloud) -> Bools:
    return np.arange(cloud.kind.shape[1]) < cloud.size[:, None]


def occults(cloud: Cloud, first_case: int, known: int) -> Bools:
    return filled(cloud) & ((cloud.kind < first_case) | (cloud.kind >= known))


def transferred(cloud: Cloud, old: CaseModel, new: CaseModel, rng: np.random.Generator) -> Cloud:
    """Between two models of one table. Where a kind splits, its occults are dealt out among its members at random."""
    before, after = old.population.kind_of, new.population.kind_of
    kinds, members = (
        after[old.population.first_row][cloud.kind],
        np.append(np.ones(len(before) - 1), old.lines.unlisted),
    )
    for kind in np.unique(before[(before >= 0) & (after != after[old.population.first_row][before])]):
        parts, part_of = np.unique(after[before == kind], return_inverse=True)
        bounds = np.cumsum(np.bincount(part_of, members[before == kind]))
        inside = filled(cloud) & (cloud.kind == kind)
        for particle in np.flatnonzero(inside.any(axis=1)):
            chosen = rng.choice(int(bounds[-1]), np.count_nonzero(inside[particle]), replace=False)
            kinds[particle, inside[particle]] = parts[np.searchsorted(bounds, chosen, "right")]
    return cloud._replace(kind=kinds)
