"""The switch `--shift-seeds`."""

import os
import subprocess
import sys

from conftest import SHIFTED

DRAWS = """
import numpy as np
for seed in (1, [1, 7], np.random.SeedSequence(1).spawn(1)[0]):
    print(np.random.default_rng(seed).random())
"""


def test_a_shift_changes_every_kind_of_seed_and_is_repeatable():
    def draws(shift):
        environment = os.environ | {"PYTHONPATH": str(SHIFTED), "EPINFER_TEST_SEED_SHIFT": shift}
        return set(subprocess.check_output([sys.executable, "-c", DRAWS], env=environment).split())

    assert draws("1") == draws("1")
    assert len(draws("1") | draws("2")) == 6
