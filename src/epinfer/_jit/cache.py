"""Keeping compiled samplers on disk between runs.

numba's own cache misses an edit to a function or constant that an entry uses, and stops at a damaged or unwritable
file. Here each sampler is one file with a checksum, named by a hash of all that shaped its code. A file that is missing
or damaged only costs a compilation.
"""

import hashlib
import os
import pickle
import re
import sys
import uuid
from collections.abc import Iterator
from contextlib import suppress
from enum import Enum
from functools import cache
from numbers import Number
from pathlib import Path
from types import ModuleType
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import caching, compiler, serialize

_HOLDS_COMPILED_CODE = re.compile(r"^@inner|^@vectorised|^@entry|^(from|import) (llvmlite|numba)", re.MULTILINE)
_IMPORT = re.compile(r"^from (epinfer[\w.]*) import (\([^)]*|.*)", re.MULTILINE)
_CHECKSUM_BYTES = hashlib.sha256().digest_size


def cache_folder() -> Path:
    if chosen := os.environ.get("EPINFER_CACHE"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or Path.home() / ".cache", "epinfer")


def digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


def spelled_out(kind: Any) -> str:
    """A numba type in full. Its own name leaves out the module and the fields of a NamedTuple."""
    if not isinstance(kind, numba.types.BaseNamedTuple):
        return str(kind)
    fields = ", ".join(f"{name}: {spelled_out(field)}" for name, field in zip(kind.fields, kind, strict=True))
    return f"{kind.instance_class.__module__}.{kind.instance_class.__qualname__}({fields})"


class SamplerCache(caching.NullCache):  # type: ignore[misc]
    """The cache of one entry, which calls only code that `module` holds or imports."""

    def __init__(self, name: str, module: str) -> None:
        self.name, self.module = name, module
        self.failure = ""  # why the code that was last compiled could not be kept

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        try:
            content = self._path(signature, context).read_bytes()
        except (OSError, RuntimeError):  # the second is for a user with no home folder
            return None
        checksum, code = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
        if hashlib.sha256(code).digest() != checksum:
            return None
        return compiler.CompileResult._rebuild(context, *pickle.loads(code))

    def save_overload(self, signature: Any, compiled: Any) -> None:
        code = serialize.dumps(compiled._reduce())
        try:
            _write_whole(self._path(signature, compiled.target_context), hashlib.sha256(code).digest() + code)
        except (OSError, RuntimeError) as error:
            self.failure = str(error)

    def _path(self, signature: Any, context: Any) -> Path:
        tools = sys.implementation.cache_tag, numba.__version__, llvmlite.__version__, np.__version__
        processor = context.codegen().magic_tuple()
        key = digest(source_key(self.module), list(map(spelled_out, signature)), tools, processor)
        return cache_folder() / f"{self.name}-{key}.bin"


def _write_whole(path: Path, content: bytes) -> None:
    """In one step, as other processes may be reading or writing it."""
    path.parent.mkdir(parents=True, exist_ok=True)
    aside = path.with_suffix(f".{uuid.uuid4().hex[:8]}")
    try:
        aside.write_bytes(content)
        aside.replace(path)
    finally:
        with suppress(OSError):
            aside.unlink()


@cache
def source_key(module: str) -> str:
    """A hash of the compiled source that a module imports, and of the constants that this can read.

    A constant may come from a module with no compiled code, and be worked out there, so its value is what counts.
    """
    imported = sorted(_imported_by(module, set()))
    compiled = [name for name in imported if name == module or _HOLDS_COMPILED_CODE.search(_source(name))]
    return digest([(_source(name), list(_constants(sys.modules[name]))) for name in compiled])


def _constants(module: ModuleType, directly: bool = True) -> Iterator[tuple[str, object]]:
    """Those among a module's names, and among the names of the package's modules that it holds."""
    for name, value in sorted(vars(module).items()):
        if isinstance(value, ModuleType) and value.__name__.startswith("epinfer.") and directly:
            yield name, list(_constants(value, directly=False))
        elif (frozen := _frozen(value)) is not None:
            yield name, frozen


def _frozen(value: object) -> object:
    """What numba would build into the code for this value, or None if it is not a constant."""
    if isinstance(value, Number | np.generic):
        return value
    if isinstance(value, np.ndarray):
        return value.tolist()
    if isinstance(value, tuple):
        return list(map(_frozen, value))
    if isinstance(value, type) and issubclass(value, Enum):
        return list(value)
    return getattr(value, "_fields", None) if isinstance(value, type) else None


@cache
def _source(module: str) -> str:
    """It is empty for a name that is no module."""
    path = getattr(sys.modules.get(module), "__file__", None)
    return Path(path).read_text("utf-8") if path else ""


def _imported_by(module: str, found: set[str]) -> set[str]:
    """Add to `found` a module and all that it imports from the package, at any remove."""
    found.add(module)
    for parent, children in _IMPORT.findall(_source(module)):
        for name in {parent, *(f"{parent}.{child}" for child in re.findall(r"\w+", children))} - found:
            _imported_by(name, found)
    return found
