"""Names for the array types that the package passes around, and two ways to order them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Levels = NDArray[np.uint16]  # places in a short table
Bools = NDArray[np.bool_]
Texts = NDArray[np.object_]
Kept = dict[str, tuple[tuple[str, ...], Any]]  # arrays for the run folder, each with the names of its dimensions


def mid_ranks(values: Floats) -> Floats:
    """Over all axes, from 1/2 for the least. Equal values share their middle rank."""
    ordered = np.sort(values, axis=None)
    return (np.searchsorted(ordered, values, "left") + np.searchsorted(ordered, values, "right")) / 2


def keyed(first: Any, second: Any) -> NDArray[np.complex128]:
    """Keys that sort by `first` and then by `second`, as NumPy sorts complex numbers. The two broadcast."""
    keys = np.empty(np.broadcast(first, second).shape, np.complex128)
    keys.real, keys.imag = first, second
    return keys
