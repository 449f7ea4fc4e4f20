"""Histories: for each individual who has not always been susceptible, its stages and when it entered them."""

from collections.abc import Mapping
from typing import NamedTuple

from epinfer.arrays import Floats, Ints
from epinfer.model.effects import Drawn


class Histories(NamedTuple):
    """By entry. Those of one individual lie together, in the order in which they happen.

    A history begins either with an infection, or in an initial stage at the very start of observation, or of the
    individual's stay if that is later. A return to `susceptible` is an entry, and any entry after that is an infection.
    No infection is later than the end of observation or of the stay, but its course runs on, to a stage that has no
    period. Only a course that relapses is cut short: at its first entry into a relapsing stage after observation.
    """

    who: Ints  # the individual's number in the Roll
    stage: Ints
    time: Floats


class Draw(NamedTuple):
    """One draw from a posterior."""

    values: dict[str, float]  # of the free parameters
    histories: Histories
    effects: Mapping[str, Drawn] = {}  # by name, the walks too
