"""Letting the compiled loops call a user's function, by address, so that they compile once for all functions."""

import ctypes
import itertools
import math
import traceback
from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields
from functools import cache, cached_property
from typing import Any, NamedTuple, NoReturn

import numba
import numpy as np
from numba.extending import is_jitted, overload_method

from epinfer._jit.intrinsics import call_simulator
from epinfer._jit.jit import inner
from epinfer._jit.random import Stream
from epinfer.arrays import Floats
from epinfer.errors import InputError
from epinfer.samplers.forward import register
from epinfer.samplers.inputs import Inputs, new_inputs, next_uniform, uniforms
from epinfer.samplers.numbers import Formulas, Numbers
from epinfer.samplers.simulators import Simulator
from epinfer.spec.parameters import Parameters

MOST_INPUTS = 100_000_000
TOO_MANY = "it took over 100,000,000 uniform numbers, so it may never end"
CALLBACK = ctypes.CFUNCTYPE(ctypes.c_double, *[ctypes.c_void_p] * 4, ctypes.c_int64)


class External(NamedTuple):
    address: int
    matched: Floats  # summaries that a simulation must give exactly, if any


@inner
def _simulate(s: External, numbers: Numbers, theta: Floats, inputs: Inputs, out: Floats) -> float:
    log_chance = call_simulator(s.address, theta, inputs.keys, inputs.place, out, len(inputs.keys))
    for at in range(len(out)):
        if math.isnan(out[at]):
            return math.nan
    for at in range(len(s.matched)):
        if out[at] != s.matched[at] and log_chance < math.inf:
            return -math.inf
    return log_chance


register(External, _simulate)


@overload_method(numba.types.NamedTuple, "next", strict=False)  # type: ignore[untyped-decorator]
def _next(inputs: Any) -> Any:
    def take(inputs: Any) -> float:
        if inputs.place[0] >= MOST_INPUTS:
            raise RuntimeError(TOO_MANY)
        return next_uniform(inputs)

    return take if inputs.instance_class is Inputs else None


class Uniforms:
    """The same stream for plain Python."""

    def __init__(self, keys: Stream) -> None:
        self.next = itertools.chain.from_iterable(self._chunks(keys)).__next__

    @staticmethod
    def _chunks(keys: Stream) -> Iterator[list[float]]:
        taken = 0
        while taken < MOST_INPUTS:
            count = min(3 * taken + 128, 2**16)
            yield uniforms(keys, taken, count).tolist()
            taken += count
        raise RuntimeError(TOO_MANY)


@cache
def _compiled(function: Any, template: bytes, outputs: int) -> Any:
    """`template` has NaN for each free parameter, and the value of each fixed one."""
    values = np.frombuffer(template).copy()
    free = np.flatnonzero(np.isnan(values))

    def of_summaries(theta: Floats, inputs: Inputs, out: Floats) -> float:
        found = function(theta, inputs)
        for at in range(outputs):
            out[at] = found[at] if len(found) == outputs else math.nan
        return 0.0

    call = numba.njit(of_summaries if outputs else lambda theta, inputs, out: float(function(theta, inputs)))

    def callback(theta: Any, keys: Any, place: Any, out: Any, lanes: int) -> float:
        whole, stream = values.copy(), numba.carray(keys, lanes)
        for at in range(len(free)):
            whole[free[at]] = theta[at]
        try:
            return float(call(whole, Inputs(stream, numba.carray(place, 2), stream), numba.carray(out, outputs)))
        except Exception:
            return math.nan

    pointers = map(numba.types.CPointer, (numba.float64, numba.uint64, numba.int64, numba.float64))
    try:
        return numba.cfunc(numba.float64(*pointers, numba.int64))(callback)
    except numba.core.errors.NumbaError as error:
        wanted = "an array or tuple of floats" if outputs else "one number"
        raise InputError(
            f"numba cannot compile the simulator. It must take (theta, u), and return {wanted}.\n{error}"
        ) from None


@dataclass(frozen=True)
class Bridge:
    function: Callable[..., Any]
    template: tuple[float, ...]
    outputs: int
    matched: Floats

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def __call__(self) -> External:
        return External(int(ctypes.cast(self._callback, ctypes.c_void_p).value or 0), self.matched)

    @cached_property
    def _free(self) -> np.ndarray:
        return np.flatnonzero(np.isnan(self.template))

    @cached_property
    def _callback(self) -> Any:
        if is_jitted(self.function):
            return _compiled(self.function, np.array(self.template).tobytes(), self.outputs).ctypes

        def callback(theta: int, keys: int, place: int, out: int, lanes: int) -> float:
            try:
                found = self.run(_array(theta, len(self._free), np.float64), _array(keys, lanes, np.uint64))
                if not self.outputs:
                    return float(found)
                _array(out, self.outputs, np.float64)[:] = np.reshape(np.array(found, np.float64), self.outputs)
            except BaseException:  # it is run again, to report it
                return math.nan
            return 0.0

        return CALLBACK(callback)

    def run(self, theta: Floats, keys: Stream) -> Any:
        whole = np.array(self.template)
        whole[self._free] = theta
        return self.function(whole, new_inputs(keys.copy()) if is_jitted(self.function) else Uniforms(keys))


def _array(address: int, count: int, kind: type) -> np.ndarray:
    return np.asarray(np.frombuffer(memoryview((ctypes.c_char * (8 * count)).from_address(address)), kind))


class UsersSimulator(Simulator):
    def fail(self, theta: Floats, keys: Stream) -> NoReturn:
        """Run it again with the same inputs, to say what went wrong."""
        assert isinstance(self.make, Bridge)
        place, outputs = f"at {self.parameters.shown(theta)}", self.outputs
        impossible = "an infinite summary" if outputs else "-math.inf"
        advice = f"If the data cannot happen there, return {impossible}. Otherwise mend it, or narrow the priors."
        try:
            found = self.make.run(theta, keys)
        except Exception as error:
            frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.filename != __file__]
            line = f" in {frames[-1].name}, line {frames[-1].lineno}," if frames else ""
            raise InputError(f"the simulator raised {error!r}{line} {place}. {advice}") from error
        wanted = f"{outputs} summaries, none of them NaN" if outputs else "a log probability"
        raise InputError(f"the simulator returned {found!r:.200} {place}, where it must return {wanted}. {advice}")


def bridged(function: Callable[..., Any], parameters: Parameters, outputs: int, matched: Floats) -> Simulator:
    template = tuple(parameters.fixed.get(name, math.nan) for name in parameters.priors)
    return UsersSimulator(parameters, Formulas([], []), Bridge(function, template, outputs, matched), __name__, outputs)
