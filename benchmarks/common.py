"""What the benchmarks share."""

import platform
import resource
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

CASES = Path(__file__).resolve().parents[2] / "shared" / "cases"
Value = TypeVar("Value")


def timed(work: Callable[[], Value]) -> tuple[Value, float, float]:
    """The value, the CPU seconds and the wall seconds."""
    cpu, wall = time.process_time(), time.perf_counter()
    return work(), time.process_time() - cpu, time.perf_counter() - wall


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e6 / 1024)


def machine() -> str:
    return f"{platform.machine()}, Python {platform.python_version()}"
