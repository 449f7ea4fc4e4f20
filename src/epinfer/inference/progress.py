"""What the user sees while a fit runs. It all goes to standard error."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Protocol


class Monitor(Protocol):
    def say(self, message: str) -> None: ...

    def show(self, stage: str, done: float | None) -> None:
        """`done` is a share from 0 to 1, or None where the end cannot be foreseen."""


class Silent:
    def say(self, message: str) -> None:
        pass

    def show(self, stage: str, done: float | None) -> None:
        pass


class _Log(Silent):
    def say(self, message: str) -> None:
        print(message, file=sys.stderr, flush=True)


class _Bar:
    def __init__(self) -> None:
        from rich.console import Console
        from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

        columns = TimeElapsedColumn(), BarColumn(24), TextColumn("{task.description}", markup=False)
        self.bar = Progress(*columns, console=Console(stderr=True), transient=True, refresh_per_second=5)
        self.task = self.bar.add_task("starting", total=None)

    def say(self, message: str) -> None:
        self.bar.console.print(message, markup=False, highlight=False)

    def show(self, stage: str, done: float | None) -> None:
        self.bar.update(self.task, description=stage, total=None if done is None else 1, completed=min(done or 0, 0.99))


@contextmanager
def monitoring(quiet: bool) -> Iterator[Monitor]:
    """A bar on a terminal or in a notebook, and only the messages elsewhere."""
    if quiet or not (sys.stderr.isatty() or "ipykernel" in sys.modules):
        yield Silent() if quiet else _Log()
        return
    monitor = _Bar()
    with monitor.bar:
        yield monitor
