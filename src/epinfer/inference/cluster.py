"""Running tasks on a Dask cluster, and noticing when it can no longer run them."""

import asyncio
import concurrent.futures
import logging
import pickle
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

from epinfer.errors import InputError
from epinfer.inference.interruption import Halt
from epinfer.inference.progress import Monitor
from epinfer.version import __version__

POLL = 0.5  # seconds between looks at a cluster whose results are awaited
NO_WORKER = 30.0  # seconds to wait for a worker after the last has gone, which is enough for one to restart
NO_ANSWER = 30.0  # seconds after which a silent scheduler counts as lost
AFTER_HALT = 5.0  # seconds to wait for the tasks in hand once the run is halted, as workers cannot see that


class ClusterError(InputError):
    """The cluster cannot go on with the work."""

    def __init__(self, reason: str, fix: str) -> None:
        super().__init__(f"--scheduler: {reason}. {fix}, or leave out --scheduler.")
        self.reason = reason


class Cluster:
    def __init__(self, client: Any, address: str, monitor: Monitor) -> None:
        self.client, self.address, self.monitor = client, address, monitor
        self.has_worked = False  # until then, workers are awaited without limit: they may be in a queue of jobs
        self.deserted_since: float | None = None
        self.halted_since: float | None = None

    def run(self, task: Callable[[Any], Any], items: Sequence[Any], halt: Halt) -> dict[int, Any]:
        """The outcome of each item, by its position. Some are missing only if the run is halted."""
        from distributed import KilledWorker

        # Dask would hand over arrays that cannot be written, and might keep them, so each task travels as bytes.
        parcels = [_packed((task, item)) for item in items]
        try:
            replies = self._replies(parcels, halt)
        except KilledWorker as error:
            raise ClusterError("the workers kept dying", "Give them more memory, look at their logs") from error
        except (asyncio.CancelledError, concurrent.futures.CancelledError, OSError) as error:
            raise self._lost() from error
        except Exception as error:
            if self.client.status == "running":  # the task's own
                raise
            raise self._lost() from error
        return {at: pickle.loads(reply) for at, reply in replies.items()}

    def _replies(self, parcels: list[bytes], halt: Halt) -> dict[int, bytes]:
        runner, replies = _runner(), dict[int, bytes]()
        futures = [self.client.submit(runner, __version__, parcel, pure=False) for parcel in parcels]
        for at, future in enumerate(futures):
            if not self._arrives(future, halt):
                break
            replies[at], lack = future.result()
            if lack:
                fix = f"Install epinfer {__version__} with its extra `cluster` on every worker"
                raise ClusterError(f"a worker cannot run epinfer ({lack})", fix)
            self.has_worked, self.deserted_since = True, None
        return replies

    def _arrives(self, future: Any, halt: Halt) -> bool:
        """Wait for a task to end. False if the run is halted, and it is not worth waiting any longer."""
        while True:
            with suppress(TimeoutError):
                future.exception(timeout=POLL)
                return True
            staffed = self._is_staffed()
            if halt:
                self.halted_since = self.halted_since or time.monotonic()
                if not staffed or time.monotonic() - self.halted_since > AFTER_HALT:
                    return False

    def _is_staffed(self) -> bool:
        if self.client.status != "running":
            raise self._lost()
        if self.client.sync(self.client.scheduler.ncores, callback_timeout=NO_ANSWER):
            self.deserted_since = None
            return True
        start = f"Start one with `dask worker {self.address}`"
        if self.deserted_since is None:
            self.deserted_since = time.monotonic()
            self.monitor.say(f"Waiting for a worker. {start}.")
        if self.has_worked and time.monotonic() - self.deserted_since > NO_WORKER:
            raise ClusterError("no worker was left", start)
        return False

    def _lost(self) -> ClusterError:
        return ClusterError(f"the scheduler at {self.address} was lost", "Start it again")


def _runner() -> Callable[[str, bytes], tuple[bytes, str]]:
    """What a worker calls. It gives the packed outcome, or else what the worker lacks.

    Being a local function, it is sent as code and not by name. So the scheduler needs no epinfer, and a worker without
    it can say so, where it would fail to unpack the task.
    """

    def run(version: str, parcel: bytes) -> tuple[bytes, str]:
        import importlib

        import cloudpickle
        import distributed

        worker = distributed.get_worker().address
        try:
            if (own := importlib.import_module("epinfer").__version__) != version:
                return b"", f"{worker} has version {own}"
            task, item = cloudpickle.loads(parcel)
            return cloudpickle.dumps(task(item)), ""
        except ImportError as error:
            return b"", f"{worker}: {error}"

    return run


def _packed(value: object) -> bytes:
    """Dask brings cloudpickle, which can send a function that was defined in a script or a notebook."""
    import cloudpickle

    return bytes(cloudpickle.dumps(value))


@contextmanager
def connected(address: str, monitor: Monitor) -> Iterator[Cluster]:
    try:
        import distributed
    except ImportError:
        raise InputError(
            "--scheduler needs Dask. Install epinfer with its extra `cluster`, as in `pip install '.[cluster]'`."
        ) from None
    connect: Any = distributed.Client
    try:
        client = connect(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"--scheduler: cannot reach {address} ({error}). Give the address that `dask scheduler` prints."
        ) from None
    with _without_tracebacks():
        try:
            yield Cluster(client, address, monitor)
        finally:
            with suppress(OSError):
                client.close(timeout=AFTER_HALT)


@contextmanager
def _without_tracebacks() -> Iterator[None]:
    """Dask's client logs a traceback for each call that a lost scheduler cuts short."""
    loggers = [logging.getLogger(f"distributed.{name}") for name in ("client", "batched", "core")]

    def is_plain(record: logging.LogRecord) -> bool:
        return not record.exc_info

    for logger in loggers:
        logger.addFilter(is_plain)
    try:
        yield
    finally:
        for logger in loggers:
            logger.removeFilter(is_plain)
