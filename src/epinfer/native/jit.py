"""The decorators through which all samplers are compiled, and the cache that keeps them between runs.

Compiled code allocates nothing, so it runs without numba's reference counts and without the interpreter's lock.
"""

import hashlib
import os
import re
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

from epinfer.inference.progress import Monitor
from epinfer.native.linking import InnerCompiler

Function = TypeVar("Function", bound=Callable[..., Any])

_SHAPES_COMPILED_CODE = re.compile(rb"@inner|@vectorised|@entry|llvmlite|\(IntEnum\)|\(NamedTuple\)")
_IMPORT = re.compile(r"^from (epinfer[\w.]*) import (.*)", re.MULTILINE)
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
    """A function that Python calls. It is cached on disk with all that it calls, if there is a folder to write in.

    `module` is one that imports the function's own, and from which it calls more code.
    """
    dispatcher = numba.njit(**_COMMON)(function)
    if folder := _cache_folder(module or function.__module__):
        usual, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
        try:
            dispatcher.enable_caching()
        finally:
            numba.config.CACHE_DIR = usual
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

    with numba.core.event.install_listener("numba:compile", Announcer()):
        cast(Any, function).compile(tuple(map(numba.typeof, args)))


@cache
def _source(module: str) -> bytes:
    path = Path(__file__).parents[2].joinpath(*module.split(".")).with_suffix(".py")
    return path.read_bytes() if path.is_file() else b""


def _imported_by(module: str, found: set[str]) -> set[str]:
    """Add to `found` a module and all that it imports from the package, at any remove."""
    found.add(module)
    for parent, children in _IMPORT.findall(_source(module).decode()):
        for name in {parent, *(f"{parent}.{child}" for child in re.findall(r"\w+", children))} - found:
            _imported_by(name, found)
    return found


@cache
def _cache_folder(module: str) -> Path | None:
    """A folder named by the compiled source: numba's own check misses an edit to a function that an entry calls."""
    sources = map(_source, sorted(_imported_by(module, set())))
    key = hashlib.sha256(b"".join(filter(_SHAPES_COMPILED_CODE.search, sources))).hexdigest()[:16]
    try:
        caches = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or Path.home() / ".cache"
        folder = Path(os.environ.get("EPINFER_CACHE") or Path(caches) / "epinfer") / key
        folder.mkdir(parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return folder if os.access(folder, os.W_OK) else None
