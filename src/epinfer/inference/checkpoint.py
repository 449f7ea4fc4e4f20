"""Saving a run in progress, so that it can go on exactly as if it had never stopped.

A checkpoint holds only numbers and text, in a zip file with checksums. It names no class: saved values are laid over
a freshly made *template*, which supplies the types and all that a run never changes.
"""

import json
import os
import time
import zipfile
import zlib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from epinfer.errors import InputError

CHECKPOINT = "checkpoint.npz"
UNFINISHED = f".{CHECKPOINT}.new"  # its name while it is being written
PERIOD, COST = 20.0, 0.02  # seconds between writes, unless writing would take more than this share of the time
Kind = TypeVar("Kind", bound=type)
_FIXED: set[type] = set()


def fixed(kind: Kind) -> Kind:
    """Marks a NamedTuple that no sampler changes, and that is too large to be worth saving."""
    _FIXED.add(kind)
    return kind


def state_of(chain: Any) -> Any:
    return chain.__getstate__()


def restored(chain: Any, saved: Any) -> Any:
    """`chain` is as it was started, and takes the saved `state_of` another."""
    state = overlay(saved, state_of(chain))
    if hasattr(chain, "__setstate__"):
        chain.__setstate__(state)
    else:
        vars(chain).update(state)
    return chain


@dataclass(frozen=True)
class _Stream:
    """The state of a random generator, or None for a value that the template is to supply."""

    state: dict[str, Any] | None


def overlay(saved: Any, template: Any) -> Any:
    if isinstance(saved, _Stream):
        if saved.state is not None:
            template.bit_generator.state = saved.state
        return template
    if isinstance(saved, dict):
        return {key: overlay(item, (template or {}).get(key)) for key, item in saved.items()}
    if not isinstance(saved, list | tuple):
        return saved
    if hasattr(template, "_make"):  # fields that a later release added at the end are as they start
        saved = (*saved, *[_Stream(None)] * (len(template) - len(saved)))
    models = template if isinstance(template, list | tuple) and len(template) == len(saved) else [None] * len(saved)
    return getattr(template, "_make", type(saved))(map(overlay, saved, models))


def _encoded(value: Any, arrays: list[np.ndarray]) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        arrays.append(np.array(value))
        return {"array" if isinstance(value, np.ndarray) else "number": len(arrays) - 1}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, dict):
        return {"dict": [[key, _encoded(item, arrays)] for key, item in value.items()]}
    if isinstance(value, list | tuple) and type(value) not in _FIXED:
        return {"list" if isinstance(value, list) else "tuple": [_encoded(item, arrays) for item in value]}
    return {"stream": value.bit_generator.state if isinstance(value, np.random.Generator) else None}


def _decoded(tree: Any, arrays: list[np.ndarray]) -> Any:
    if not isinstance(tree, dict):
        return tree
    ((kind, content),) = tree.items()
    if kind in ("array", "number"):
        return np.array(arrays[content]) if kind == "array" else arrays[content][()]
    if kind == "dict":
        return {key: _decoded(item, arrays) for key, item in content}
    if kind == "stream":
        return _Stream(content)
    return (list if kind == "list" else tuple)(_decoded(item, arrays) for item in content)


@dataclass
class Checkpoint:
    """The latest record of each stage of a run. Without a `path` it keeps nothing."""

    path: Path | None = None
    facts: dict[str, Any] = field(default_factory=dict)  # which run it is of
    records: dict[str, tuple[Any, list[np.ndarray]]] = field(default_factory=dict)
    written: float = field(default_factory=time.perf_counter)
    cost: float = 0.0

    @property
    def due(self) -> bool:
        try:
            period = float(os.environ["EPINFER_CHECKPOINT_SECONDS"])
        except (KeyError, ValueError):
            period = max(PERIOD, self.cost / COST)
        return self.path is not None and time.perf_counter() - self.written >= period

    def recall(self, stage: str) -> Any:
        """None if that stage has no record. Generators and NamedTuples in it need `overlay`."""
        return _decoded(*self.records[stage]) if stage in self.records else None

    def keep(self, stage: str, value: Any, alone: bool = False) -> None:
        """Copy a stage's state, and write it if it is time to. With `alone`, earlier records are no longer needed."""
        if self.path is None:
            return
        arrays: list[np.ndarray] = []
        self.records = ({} if alone else self.records) | {stage: (_encoded(value, arrays), arrays)}
        if self.due:
            self.save()

    def save(self) -> None:
        """In one step, so that a kill or a full disk leaves the last one whole."""
        assert self.path is not None
        began, aside = time.perf_counter(), self.path.with_name(UNFINISHED)
        try:
            self.write(aside)
            aside.replace(self.path)
        except OSError as error:
            aside.unlink(missing_ok=True)
            raise InputError(
                f"cannot write {self.path}: {error.strerror}. Free some space, then run the command with --resume."
            ) from None
        self.written = time.perf_counter()
        self.cost = self.written - began

    def write(self, path: Path) -> None:
        stages = [[stage, tree, len(arrays)] for stage, (tree, arrays) in self.records.items()]
        index = np.frombuffer(json.dumps({"facts": self.facts, "stages": stages}).encode(), np.uint8)
        with path.open("wb") as file:
            np.savez(file, *(array for _, arrays in self.records.values() for array in arrays), index=index)
            file.flush()
            os.fsync(file.fileno())

    @classmethod
    def read(cls, path: Path) -> "Checkpoint":
        try:
            with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
                index = json.loads(stored["index"].tobytes())
                arrays = iter([stored[f"arr_{at}"] for at in range(len(stored.files) - 1)])
            records = {stage: (tree, [next(arrays) for _ in range(count)]) for stage, tree, count in index["stages"]}
            return cls(path, dict(index["facts"]), records)
        except (
            OSError,
            ValueError,
            KeyError,
            TypeError,
            EOFError,
            RuntimeError,
            StopIteration,
            zipfile.BadZipFile,
            zlib.error,
        ):
            raise InputError(
                f"{path} is damaged, so the run cannot be resumed. Leave out --resume to start it again."
            ) from None
