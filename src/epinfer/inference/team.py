"""Who does the work: threads, or a Dask cluster. Each task is a pure function of its arguments, so the result is the
same either way, and a task that is lost with a worker can be run again."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import TypeVar

from epinfer.errors import InputError
from epinfer.inference.cluster import Cluster, ClusterError, connected
from epinfer.inference.interruption import Halt, halting
from epinfer.inference.progress import Monitor
from epinfer.inference.settings import Settings

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")


@dataclass
class Team:
    """A cluster that fails halts the run, as Ctrl-C does. Threads then wind up its tasks, so that the run is stored."""

    executor: Executor
    halt: Halt
    monitor: Monitor
    cluster: Cluster | None = None
    resumable: bool = True
    failure: ClusterError | None = None

    @property
    def remote(self) -> bool:
        return self.cluster is not None

    def map(self, task: Callable[[Item], Outcome], items: Iterable[Item]) -> list[Outcome]:
        tasks, outcomes = list(items), dict[int, Outcome]()
        if self.cluster is not None and not self.halt:
            try:
                outcomes = self.cluster.run(task, tasks, self.halt)
            except ClusterError as error:
                if not self.resumable:
                    raise
                self.failure = error
                self.halt.set(error.reason)
        left = [at for at in range(len(tasks)) if at not in outcomes]
        outcomes.update(zip(left, self.executor.map(task, [tasks[at] for at in left]), strict=True))
        return [outcomes[at] for at in range(len(tasks))]


@contextmanager
def assembled(settings: Settings, monitor: Monitor, resumable: bool = True) -> Iterator[Team]:
    """The time limit runs from here. If the work is not `resumable`, a cluster that fails raises ClusterError."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    with ExitStack() as stack:
        cluster = None if settings.scheduler is None else stack.enter_context(connected(settings.scheduler, monitor))
        threads = stack.enter_context(ThreadPoolExecutor(settings.workers or cores))
        team = Team(threads, stack.enter_context(halting(settings.max_time)), monitor, cluster, resumable)
        try:
            yield team
        except InputError as error:
            raise team.failure or error from None  # work that was cut short may have found nothing, and blame the data
        finally:
            team.halt.set("it failed")  # so that no thread outlives an error
    if team.failure:
        monitor.say(f"{team.failure} Then go on with --resume.")
