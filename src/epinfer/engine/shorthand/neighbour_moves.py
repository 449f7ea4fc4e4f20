"""Moves for close neighbours.

Where the rate between two individuals is high, one infects the other almost at once, and neither can move far alone.
So they shift together, or change places, or one takes a step as short as the wait between them.
"""

import math

from epinfer._jit import laws
from epinfer._jit.jit import inner
from epinfer._jit.random import below, uniform
from epinfer.engine.loops import count_above
from epinfer.engine.pairs import rates
from epinfer.engine.shorthand.time_moves import can_slide, shift, swap, usual_spread
from epinfer.engine.state import OUTWARD, State


@inner
def move_neighbours(s: State, seed: int) -> None:
    """The choice of move depends on the parameters and on who is infected, but on no time, so it is reversible."""
    strong = math.exp(3 * uniform(s.stream)) / laws.typical(s.point.period)  # from 1 to 20 contacts in a period
    count, strongest = _gather(s, seed, strong, below(s.stream, len(s.design.edges) - 1))
    if strongest == 0:
        return
    if count > 1 and uniform(s.stream) * count < 2:
        shift(s, count, usual_spread(s))
    if count == 2 and can_slide(s, s.point.period) and uniform(s.stream) < 0.3:
        swap(s)
    shift(s, 1, min(2 / strongest, usual_spread(s)))


@inner
def _gather(s: State, seed: int, strong: float, epoch: int) -> tuple[int, float]:
    """Put in `scratch.group` all whom strong rates link to `seed`. Returns how many, or 1 if they are too many, and
    the seed's own highest strong rate, or 0."""
    group, size, count, at, strongest = s.scratch.group, s.outbreak.size[0], 1, 0, 0.0
    group[0] = seed
    while at < count <= len(group):
        line, factor = rates(s, OUTWARD, group[at], epoch, 0, 0)
        row, limit = s.pairs.rows[line, 0], strong / factor
        for other in range(s.design.first_exposed, size if count_above(row, limit, size) else 0):
            if row[other] > limit:
                strongest = max(strongest, factor * row[other]) if at == 0 else strongest
                count = _admit(s, other, count) if count <= len(group) else count
        at += 1
    return (count if count <= len(group) else 1), strongest


@inner
def _admit(s: State, slot: int, count: int) -> int:
    group = s.scratch.group
    for member in range(count):
        if group[member] == slot:
            return count
    if count < len(group):
        group[count] = slot
    return count + 1
