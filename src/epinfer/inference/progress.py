"""What the user sees while a fit runs. It all goes to standard error."""

import math
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Protocol

from epinfer.errors import counted

LONG_WAIT = 180.0  # seconds left, above which the estimate is given
SETTLING = 20.0  # seconds in which estimates are still too rough to give
QUIET_SPELL = 120.0  # seconds that may pass with nothing said, or half of the time so far if that is more
HOW_TO_STOP = "Ctrl-C or --max-time stops it, and keeps what it has."


class Monitor(Protocol):
    def say(self, message: str) -> None: ...

    def show(self, stage: str, done: float | None) -> None:
        """`done` is a share from 0 to 1, or None where the end cannot be foreseen."""

    def expect(self, seconds: float, cause: Callable[[], str]) -> None:
        """About so long is left. `cause` says why, and is asked only if that is long."""


class Silent:
    def say(self, message: str) -> None:
        pass

    def show(self, stage: str, done: float | None) -> None:
        pass

    def expect(self, seconds: float, cause: Callable[[], str]) -> None:
        pass


class _Log(Silent):
    def say(self, message: str) -> None:
        print(message, file=sys.stderr, flush=True)


class _Bar(Silent):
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


class Timekeeper:
    """A monitor that passes all on to a `screen`, and speaks up when a run is long. Call `look` now and then."""

    def __init__(self, screen: Monitor, clock: Callable[[], float] = time.monotonic) -> None:
        self.screen, self.clock = screen, clock
        self.began = self.spoke = clock()
        self.stage = "starting"
        self.end, self.cause = -math.inf, ""  # the latest estimate
        self.has_estimated = False

    def say(self, message: str) -> None:
        self.screen.say(message)

    def show(self, stage: str, done: float | None) -> None:
        self.stage = stage
        self.screen.show(stage, done)

    def expect(self, seconds: float, cause: Callable[[], str]) -> None:
        self.cause = cause() if seconds > LONG_WAIT else ""
        self.end = self.clock() + seconds

    def look(self) -> None:
        now = self.clock()
        spent, left = now - self.began, self.end - now
        is_long = left > LONG_WAIT and spent > SETTLING
        is_due = now - self.spoke > max(QUIET_SPELL, (self.spoke - self.began) / 2)
        if not (is_due or (is_long and not self.has_estimated)):
            return
        message = f"Still working after {duration(spent)} ({self.stage})."
        if is_long:
            message += f" It may take about {duration(left)} more. {self.cause}"
            if not self.has_estimated:
                message += f" {HOW_TO_STOP}"
            self.has_estimated = True
        self.spoke = now
        self.screen.say(message)


def duration(seconds: float) -> str:
    for unit, length, most in (("second", 1, 90), ("minute", 60, 90), ("hour", 3600, 48)):
        if seconds < most * length:
            return counted(round(seconds / length), unit)
    return counted(round(min(seconds / 86400, 1000)), "day")


@contextmanager
def monitoring(quiet: bool) -> Iterator[Monitor]:
    """A bar on a terminal or in a notebook, and only the messages elsewhere."""
    if quiet:
        yield Silent()
    elif sys.stderr.isatty() or "ipykernel" in sys.modules:
        screen = _Bar()
        with screen.bar, _timed(screen) as monitor:
            yield monitor
    else:
        with _timed(_Log()) as monitor:
            yield monitor


@contextmanager
def _timed(screen: Monitor) -> Iterator[Monitor]:
    """A thread keeps the time, since one step of the work may be long."""
    keeper, ended = Timekeeper(screen), threading.Event()

    def keep_time() -> None:
        while not ended.wait(1.0):
            keeper.look()

    thread = threading.Thread(target=keep_time, daemon=True)
    thread.start()
    try:
        yield keeper
    finally:
        ended.set()
        thread.join()
