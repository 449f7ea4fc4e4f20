"""Names for the array types that the package passes around."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Levels = NDArray[np.uint16]  # places in a short table
Bools = NDArray[np.bool_]
Texts = NDArray[np.object_]
Kept = dict[str, tuple[tuple[str, ...], Any]]  # arrays for the run folder, each with the names of its dimensions
