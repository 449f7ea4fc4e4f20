"""Which branches an individual's records rule out, so that proposals need not take them."""

from collections.abc import Sequence

import numpy as np

from epinfer.arrays import Bools, Ints
from epinfer.model.outbreak import Model
from epinfer.model.progression import Progression
from epinfer.observations.entries import LISTED, SOME, Entries
from epinfer.spec.expression import ONE


def permitted_branches(
    model: Model, entries: Sequence[Entries], knowledge: Ints, has_record: Bools
) -> tuple[Ints, Bools]:
    """`knowledge` and `has_record` are by kind and set of entries. Returns each kind's pattern, and by pattern and two
    stages whether the second may follow the first."""
    progression, stages = model.progression, [one.stage for one in entries]
    needed, barred = np.zeros((2, len(knowledge), len(progression.stages)), np.bool_)
    if not (progression.reinfects or progression.relapsing.any()):
        needed[:, stages] = has_record | (knowledge == SOME)
    always_recorded = np.array([one.share == ONE and model.end == np.inf for one in entries], np.bool_)
    barred[:, stages] = (knowledge == LISTED) & ~has_record & always_recorded
    patterns, pattern = np.unique(np.hstack([needed, barred]), axis=0, return_inverse=True)
    return pattern.ravel(), np.array([_permitted(progression, *np.split(row, 2)) for row in patterns])


def _permitted(progression: Progression, needed: Bools, barred: Bools) -> Bools:
    """Where every branch is ruled out, so is the stage itself, and they are all let through."""
    follows, reaches = progression.follows, progression.leads_to | np.eye(len(needed), dtype=np.bool_)
    for _ in needed:
        barred = barred | (follows.any(axis=1) & ~(follows & ~barred).any(axis=1))
    loses = (progression.leads_to[:, None, needed] & ~reaches[None, :, needed]).any(axis=2)
    permitted = follows & ~barred & ~loses
    return np.where(permitted.any(axis=1, keepdims=True), permitted, follows)
