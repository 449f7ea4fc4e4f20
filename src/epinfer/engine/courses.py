"""What the moves of the parameters ask of the courses of disease, however those are held.

`histories` and `shorthand` each register their answers. Which are called is settled when a sampler is compiled.
"""

from collections.abc import Callable
from typing import Any, cast

from epinfer._jit.intrinsics import dispatched, field_is_none
from epinfer._jit.jit import Function, inner
from epinfer.engine.state import State

SHORTHAND, HISTORIES = True, False


def _form(state: Any) -> bool:
    return field_is_none(state, "stages")


def only_with_stages(otherwise: object) -> Callable[[Function], Function]:
    """For an inner function that the shorthand never calls, and so need not compile. It gives `otherwise` there."""

    def decorate(function: Function) -> Function:
        chosen, register = dispatched(lambda *_: None, _form)
        register(HISTORIES, inner(function))
        register(SHORTHAND, inner(lambda *_: otherwise))
        return cast(Function, chosen)

    return decorate


def _renew_courses(s: State) -> bool:
    """Work out the laws and probabilities of progression and observation at `point.theta`. Are they allowed?"""
    raise NotImplementedError


def _log_courses(s: State) -> float:
    """The log density of every history's progression and observations."""
    raise NotImplementedError


def _sum_channels(s: State) -> None:
    """Fill the side of `channels` that is in use, for all groups."""
    raise NotImplementedError


def _carry(s: State, share: float) -> tuple[float, bool]:
    """Let a share of the unseen periods follow their laws from `scratch.laws` to `point.laws`. A fixed period has no
    choice but to follow. Returns the log Jacobian, and whether any time changed."""
    raise NotImplementedError


def _end_carry(s: State, accepted: bool) -> None:
    """Keep the times that `carry` gave, or go back to the old ones."""
    raise NotImplementedError


renew_courses, register_renew_courses = dispatched(_renew_courses, _form)
log_courses, register_log_courses = dispatched(_log_courses, _form)
sum_channels, register_sum_channels = dispatched(_sum_channels, _form)
carry, register_carry = dispatched(_carry, _form)
end_carry, register_end_carry = dispatched(_end_carry, _form)
