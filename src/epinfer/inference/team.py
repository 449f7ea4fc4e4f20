"""Who does the work: threads, or a Dask cluster. Each task is a pure function of its arguments, so the result is the
same either way, and a task that is lost with a worker can be run again."""

import os
import pickle
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

from epinfer.errors import InputError
from epinfer.inference.interruption import Halt, halting
from epinfer.inference.progress import Monitor
from epinfer.inference.settings import Settings
from epinfer.version import __version__

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")


@dataclass(frozen=True)
class Team:
    executor: Executor
    halt: Halt
    monitor: Monitor
    remote: bool = False

    def map(self, task: Callable[[Item], Outcome], items: Iterable[Item]) -> list[Outcome]:
        if not self.remote:
            return list(self.executor.map(task, items))
        # Dask would hand over arrays that cannot be written, and might keep them, so each task travels as bytes.
        futures = [self.executor.submit(_run_packed, __version__, _packed((task, item))) for item in items]
        return [pickle.loads(future.result()) for future in futures]


def _run_packed(version: str, packed: bytes) -> bytes:
    if version != __version__:
        raise InputError(f"--scheduler: a worker has epinfer {__version__}, not {version}. Install the same on all.")
    task, item = pickle.loads(packed)
    return _packed(task(item))


def _packed(value: object) -> bytes:
    """Dask brings cloudpickle, which can send a function that was defined in a script or a notebook."""
    import cloudpickle

    return bytes(cloudpickle.dumps(value))


@contextmanager
def assembled(settings: Settings, monitor: Monitor) -> Iterator[Team]:
    """The time limit runs from here."""
    with _executor(settings, monitor) as executor, halting(settings.max_time) as halt:
        try:
            yield Team(executor, halt, monitor, settings.scheduler is not None)
        finally:
            halt.set("it failed")  # so that no thread outlives an error


@contextmanager
def _executor(settings: Settings, monitor: Monitor) -> Iterator[Executor]:
    if settings.scheduler is None:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        with ThreadPoolExecutor(settings.workers or cores) as threads:
            yield threads
        return
    with _client(settings.scheduler) as client:
        if not client.nthreads():
            monitor.say(f"Waiting for a worker. Start one with: dask worker {settings.scheduler}")
            client.wait_for_workers(1)
        yield client.get_executor(pure=False)


def _client(address: str) -> Any:
    try:
        import distributed
    except ImportError:
        raise InputError(
            "--scheduler needs Dask. Install epinfer with its extra `cluster`, as in `pip install '.[cluster]'`."
        ) from None
    connect: Any = distributed.Client
    try:
        return connect(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"--scheduler: cannot reach {address} ({error}). Give the address that `dask scheduler` prints."
        ) from None
