"""Swabs, serology and inspections, whose results depend on the stage: `[tests.NAME]`."""

from dataclasses import dataclass

from epinfer.arrays import Bools, Floats, Ints
from epinfer.spec.expression import Expr


@dataclass(frozen=True)
class Tests:
    """A test at t sees the stage that was last entered at or before t. The tests are sorted by row, then time."""

    name: str
    positive: tuple[Expr, ...]  # by stage, `susceptible` included: the probability of a positive result
    row: Ints  # by test
    time: Floats  # with any resolution in it. For a test with no time, it is the model's `end`, even if infinite.
    result: Bools
