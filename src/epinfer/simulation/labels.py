"""Names for simulated individuals, who may be among those that the data do not list."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count

import numpy as np

from epinfer.arrays import Ints, Texts
from epinfer.errors import InputError
from epinfer.model.roll import Roll
from epinfer.simulation.futures import RateError
from epinfer.simulation.state import OUTSIDE
from epinfer.spec.model_file import ModelFile

BAD_RATE = (
    "That came of a future row, an effect or a step of a walk. Correct the row, or write a formula that is valid for "
    "all their values, as `exp(walk)` is in a `rate`. A `probability` must also never pass 1."
)


def all_ids(roll: Roll, who: Ints) -> Texts:
    """Of these individuals. The unlisted among them get, in turn, numbers that are nobody's id."""
    taken, listed = {*roll.ids, *roll.left_out}, who < len(roll.ids)
    numbers = (str(number) for number in count(1) if str(number) not in taken)
    ids = np.empty(len(who), object)
    ids[listed] = roll.ids[who[listed]]
    ids[~listed] = np.fromiter(numbers, object, np.count_nonzero(~listed))
    return ids


@contextmanager
def naming_rates(
    file: ModelFile, roll: Roll, fix: str = "Change the formula or the values that were set."
) -> Iterator[None]:
    """Say whose rate it was that a simulation could not use."""
    try:
        yield
    except RateError as error:
        ids = all_ids(roll, np.arange(max(error.source, error.target) + 1))
        if error.source == OUTSIDE:
            key, pair = "background", f"on id {ids[error.target]!r}"
        else:
            key = "rate" if "rate" in file.model else "probability"
            pair = f"from id {ids[error.source]!r} on id {ids[error.target]!r}"
        raise InputError(f"{file.place('model', key)}: the rate {pair} is {error.rate}. {fix}") from None
