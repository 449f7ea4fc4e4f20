"""Effects and random walks, laid out for compiled code.

Their laws are in order: the walks, the effects that have levels, and the personal effects. The *values* of the first
two lie end to end after the parameters in `Point.theta`, a walk's from its second stretch on. A formula reads a walk
there, and an effect as a feature, into which each chain copies its values. Only the infected have personal values: that
of anyone else touches nothing, so is integrated out, and drawn when an infection is proposed.

The *draws* of a law are what follows it independently: the values of an effect, or the steps of a walk.
"""

from typing import NamedTuple

from epinfer.arrays import Bools, Floats, Ints

NOT_CARRIED = -1.0


class EffectLaws(NamedTuple):
    code: int  # the three arguments of each law
    family: Ints  # by law
    walks: int
    first_personal: int
    starts: Ints  # by law, and one more: where its values begin
    law_of: Ints  # by value
    stretch: Ints  # by walk and epoch
    feature: Ints  # by law, or -1
    in_kernel: Bools  # by law: whether a change of it needs a pass over the pairs
    in_pool: Bools  # whether it changes a source's sums over the pool, other than by a factor
    of_targets: Bools  # whether a formula reads that of a target
    changes_pool: bool  # whether any is read so
    level_of: Ints  # by law and segment: its place among the values, or -1
    member_starts: Ints  # by value, and one more
    members: Ints  # the segments of each level, in order of group
    member_groups: Ints
    group_starts: Ints  # by group, and two more: its place in `levels`
    levels: Ints  # those that lie within each group, and last all the others


class Effects(NamedTuple):
    laws: Floats
    values: Floats  # the end of `Point.theta`
    personal: Floats  # by person and personal effect
    infected: Ints  # the persons who have a history, while the parameters move
    infected_count: Ints
    events: Floats  # by value: the infections in its stretch, or the infected in its level
    log_density: Floats  # of all the draws
    arguments: Floats  # what the code last gave
    draws: Floats  # of one law
    saved_laws: Floats  # these three hold the state before a proposal
    saved_values: Floats
    saved_personal: Floats
    stretch_logs: Floats  # by present or proposed state, and by stretch: the log likelihood


class EffectMoves(NamedTuple):
    rounds: float  # of the moves of the walks, in a sweep
    repeats: float  # of the move of each level and each personal value
    information: Floats  # by law: about how much precision an event adds to a value, as warm-up has found
