"""What can be worked out once for each pair, such as its distance, where the infected are all known and are few."""

import numpy as np
import pandas as pd

from epinfer._jit.formulas import pad
from epinfer._jit.vector_math import LANES
from epinfer.arrays import Floats
from epinfer.engine.state import Geometry
from epinfer.model.terms import with_geometry
from epinfer.spec.expression import Expr, Feature, evaluate, walk

MOST_PAIRS = 2**20  # with more, reading them would be no faster than working them out
MOST_LEVELS, PAIRS_PER_LEVEL = 2**13, 8  # for a table of the kernels to stay in the cache, and to save work
NO_GEOMETRY = Geometry(np.zeros((0, 0)), np.zeros(0), np.zeros((0, 0), np.uint16))


def keep_geometry(features: Floats, known: int, kernels: list[Expr]) -> tuple[list[Expr], Geometry]:
    """The kernels, rewritten to read whatever is kept. Only the first `known` kinds can infect."""
    if known * features.shape[1] > MOST_PAIRS or not (found := with_geometry(kernels)):
        return kernels, NO_GEOMETRY
    kernels, part = found
    by_pair = evaluate(part, {}, {"source": features[:, :known, None], "target": features})
    geometry, levels = NO_GEOMETRY._replace(by_pair=np.pad(pad(by_pair), ((0, 0), (0, LANES)))), np.unique(by_pair)
    reads_more = any(isinstance(node, Feature) for kernel in kernels for node in walk(kernel))
    if reads_more or len(levels) > min(MOST_LEVELS, by_pair.size / PAIRS_PER_LEVEL):
        return kernels, geometry
    level_of = pd.Index(levels).get_indexer(pd.Index(by_pair.ravel())).reshape(by_pair.shape).astype(np.uint16)
    return kernels, geometry._replace(levels=pad(levels[None])[0], level_of=level_of)
