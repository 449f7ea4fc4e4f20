"""A cheap stand-in for the sums over the pool, which are most of the cost of changing a kernel's parameters.

For each source, the logarithm of its sum is a polynomial in the parameters, fitted at a few points of the posterior.
The chain walks under the stand-in, and one exact test then keeps or undoes the whole walk, so the posterior is exact
however poor the fit (Liu, 2001, section 9.4.3).
"""

from itertools import combinations_with_replacement

import numpy as np

from epinfer.arrays import Bools, Floats
from epinfer.engine.state import Design, Surrogate
from epinfer.spec.parameters import Parameters

FEWEST_IN_POOL, POOL_PER_SLOT = 500, 3  # with a smaller pool, the exact sums cost little more than the rest
MOST_PARAMETERS = 6
PASSES = 3  # about enough to cross the range that one history leaves to the parameters
STRETCH = 1.3  # of the posterior, to place the points


def is_worthwhile(design: Design, varied: Bools, slots: int) -> bool:
    pool = len(design.counts) - design.known
    is_one_group = len(design.group_starts) == 2
    effects = design.effects
    if effects.in_pool.any() or effects.in_kernel[: effects.walks].any():  # the sums then change with more unknowns
        return False
    return is_one_group and pool >= max(FEWEST_IN_POOL, POOL_PER_SLOT * slots) and varied.sum() <= MOST_PARAMETERS


def no_surrogate() -> Surrogate:
    none, flat, square, cube = np.zeros(0, np.int64), np.zeros(0), np.zeros((0, 0)), np.zeros((0, 0, 0))
    flags, powers = np.zeros(1, np.bool_), np.zeros((0, 0), np.int64)
    return Surrogate(0, flags, none, flat, flat, powers, square, square, cube, cube, flags, flat, flat, flat)


def fit_surrogate(
    design: Design, parameters: Parameters, varied: Bools, draws: Floats, rng: np.random.Generator
) -> Surrogate:
    """For the `varied` columns of draws on the scale without limits. Each source's fit is made when first needed."""
    count, centre = int(varied.sum()), draws.mean(axis=0)
    powers = np.array(list(combinations_with_replacement(range(count + 1), 3 if count <= 3 else 2)), dtype=np.int64)
    spread = draws[:, varied].std(axis=0) + 1e-9
    scores = STRETCH * rng.normal(size=(2 * len(powers), count))
    points = np.tile(centre, (len(scores), 1))
    points[:, varied] += scores * spread
    terms = np.column_stack([scores, np.ones(len(scores))])[:, powers].prod(axis=2)
    return Surrogate(
        passes=PASSES,
        in_use=np.zeros(1, np.bool_),
        parameters=np.flatnonzero(varied),
        centre=centre[varied],
        spread=spread,
        powers=powers,
        points=parameters.constrain(points),
        projection=np.ascontiguousarray(np.linalg.pinv(terms).T),
        pools=np.zeros((len(points), design.kernels, design.pool.shape[1] + design.boxes.shape[2])),
        coefficients=np.zeros((len(design.features), design.kernels, len(powers))),
        fitted=np.zeros(len(design.features), np.bool_),
        terms=np.zeros(len(powers)),
        start=np.zeros(len(centre)),
        record=np.zeros(3),
    )
