"""Shift every seed, in the tests and in the package, by the number in EPINFER_TEST_SEED_SHIFT.

All randomness comes through two functions of NumPy, which are wrapped here. `conftest.py` puts this folder on
PYTHONPATH, so Python also runs this file at the start of each command and Dask worker that a test launches.
"""

import os

import numpy as np

SHIFT = int(os.environ["EPINFER_TEST_SEED_SHIFT"])
usual_sequence, usual_generator = np.random.SeedSequence, np.random.default_rng


def shifted(seed):
    if isinstance(seed, int | np.integer):
        return [SHIFT, seed]
    return [SHIFT, *seed] if isinstance(seed, list | tuple) else seed


def seed_sequence(entropy=None, **options):
    return usual_sequence(shifted(entropy), **options)


def default_rng(seed=None):
    return usual_generator(shifted(seed))


np.random.SeedSequence, np.random.default_rng = seed_sequence, default_rng
