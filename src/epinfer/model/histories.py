"""Histories: for each individual who has not always been susceptible, its stages and when it entered them."""

from typing import NamedTuple

from epinfer.arrays import Floats, Ints


class Histories(NamedTuple):
    """By entry. Those of one individual lie together, in the order in which they happen.

    A history begins either with an infection, or at the very start of observation in an initial stage. A return to
    `susceptible` is an entry, and any entry after that is an infection. No infection is later than the end of
    observation, but its course runs on past that end, to a stage that has no period. Only a course that relapses is cut
    short there: at its first entry into a relapsing stage after the end.
    """

    who: Ints  # the individual's number in the Roll
    stage: Ints
    time: Floats


class Draw(NamedTuple):
    """One draw from a posterior."""

    values: dict[str, float]  # of the free parameters
    histories: Histories
