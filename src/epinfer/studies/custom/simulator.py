"""The public class by which a user gives a model as a function."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

STUDY = "simulator"


@dataclass(frozen=True)
class Simulator:
    """A model that can be simulated. Pass it to `fit` in place of a model file.

    `function(theta, u)` gets an array with a value for each prior, in their order, and a stream whose `u.next()` gives
    a uniform number between 0 and 1. It must take all its randomness from that stream. It may be compiled by numba.

    It returns the log of the probability of the data, or of an unbiased estimate of that. If `observed` is given, it
    returns instead the summaries of its simulation, to be compared with those.
    """

    function: Callable[..., Any]
    priors: Mapping[str, str]
    _: KW_ONLY
    derived: Mapping[str, str] = field(default_factory=dict)
    observed: Sequence[float] | None = None
