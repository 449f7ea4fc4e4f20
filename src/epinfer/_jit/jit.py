"""The decorators through which all samplers are compiled.

Compiled code allocates nothing, so it runs without numba's reference counts and without the interpreter's lock.
"""

from collections.abc import Callable
from types import FunctionType
from typing import Any, TypeVar, cast

import numba

from epinfer._jit.cache import SamplerCache, digest
from epinfer._jit.linking import InnerCompiler
from epinfer.inference.progress import Monitor

Function = TypeVar("Function", bound=Callable[..., Any])

_COMMON = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
INNER = {**_COMMON, "no_cpython_wrapper": True, "pipeline_class": InnerCompiler}


def _compiled_once(dispatcher: Any) -> Any:
    """Left alone, numba compiles a function again for each constant that is passed to it."""
    usual = dispatcher.get_call_template
    dispatcher.get_call_template = lambda args, keywords: usual(tuple(map(numba.types.unliteral, args)), keywords)
    return dispatcher


def inner(function: Function) -> Function:
    """A function that only compiled code calls."""
    return cast(Function, _compiled_once(numba.njit(**INNER)(function)))


def vectorised(function: Function) -> Function:
    """An inner function whose sums and products may be reordered, which vector instructions need."""
    return cast(Function, _compiled_once(numba.njit(fastmath={"reassoc", "contract", "nsz"}, **INNER)(function)))


def entry(function: Function, module: str | None = None) -> Function:
    """A function that Python calls. It is cached on disk with all that it calls.

    `module` is one that imports the function's own, and from which it calls more code. Each such version gets a symbol
    of its own: numba numbers symbols within a process, so those of two cached samplers could otherwise be the same.
    """
    version = FunctionType(function.__code__, function.__globals__)
    version.__doc__ = function.__doc__
    if module:
        version.__qualname__ = f"{function.__qualname__}_{digest(module)}"
    dispatcher = numba.njit(**_COMMON)(version)
    dispatcher._cache = SamplerCache(function.__name__, module or function.__module__)
    return cast(Function, dispatcher)


def announced(monitor: Monitor, what: str, function: Callable[..., Any], *args: object) -> None:
    """Load an entry's code for these arguments. If it has to be compiled, say so first."""
    monitor.show(f"loading {what}", None)

    class Announcer(numba.core.event.Listener):  # type: ignore[misc]
        def on_start(self, event: Any) -> None:
            if event.data["dispatcher"] is function:
                monitor.say(f"Compiling {what} for this machine. This happens once, and may take a minute.")

        def on_end(self, event: Any) -> None:
            pass

    dispatcher: Any = function
    with numba.core.event.install_listener("numba:compile", Announcer()):
        dispatcher.compile(tuple(map(numba.typeof, args)))
    if failure := dispatcher._cache.failure:
        dispatcher._cache.failure = ""
        monitor.say(
            f"The compiled code could not be kept ({failure}), so the next run will compile it again. "
            "Set EPINFER_CACHE to a folder with room that can be written."
        )
