"""Records of when a stage was entered, such as dates of onset: `[seen.STAGE]`."""

from dataclasses import dataclass

from epinfer.arrays import Floats, Ints
from epinfer.spec.distributions import Distribution
from epinfer.spec.expression import Expr

# What is known of an individual's recorded entries into one stage.
LISTED = 0  # they are those that the records list, which may be none
SOME = 1  # there was at least one, at an unknown time
UNKNOWN = 2  # nothing


@dataclass(frozen=True)
class Entries:
    """An entry at t is recorded with the probability `share * P(delay <= end - t)`.

    The records are sorted by row, then `earliest`, then `latest`. Each says that an entry lay between those two times,
    both included. They are equal for an exact time, and an open side is infinite. Any resolution is already in them.
    """

    stage: int
    share: Expr
    delay: Distribution | None
    knowledge: Ints  # by row of the Roll: LISTED, SOME or UNKNOWN. Only LISTED rows have records.
    row: Ints  # by record
    earliest: Floats
    latest: Floats
