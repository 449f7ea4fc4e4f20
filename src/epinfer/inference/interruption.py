"""Ending a run early, on Ctrl-C or at a time limit, without losing its draws."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

INTERRUPTED = "it was interrupted"


class Halt:
    """`flag` is an array so that compiled code can watch it."""

    def __init__(self) -> None:
        self.flag = np.zeros(1, np.bool_)
        self.reason = ""

    def __bool__(self) -> bool:
        return bool(self.flag[0])

    def set(self, reason: str) -> None:
        self.reason = self.reason or reason
        self.flag[0] = True


@contextmanager
def halting(seconds: float | None) -> Iterator[Halt]:
    """A Halt that is set after this many seconds, or by Ctrl-C. A second Ctrl-C interrupts as usual."""
    halt = Halt()
    timer = threading.Timer(min(seconds or np.inf, threading.TIMEOUT_MAX), halt.set, ["the time limit was reached"])
    usual = signal.getsignal(signal.SIGINT)
    catches = threading.current_thread() is threading.main_thread() and usual is not None

    def on_interrupt(*_: object) -> None:
        halt.set(INTERRUPTED)
        signal.signal(signal.SIGINT, usual)

    if catches:
        signal.signal(signal.SIGINT, on_interrupt)
    timer.daemon = True
    timer.start()
    try:
        yield halt
    finally:
        timer.cancel()
        if catches:
            signal.signal(signal.SIGINT, usual)
