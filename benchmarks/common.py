"""What the benchmarks share."""

import platform
import resource
import statistics
import sys
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import epinfer
from epinfer.spec.model_file import read_model_file

CASES = Path(__file__).resolve().parents[2] / "shared" / "cases"
SEEDS = (1, 2, 3)
Value = TypeVar("Value")


def timed(work: Callable[[], Value]) -> tuple[Value, float, float]:
    """The value, the CPU seconds and the wall seconds."""
    cpu, wall = time.process_time(), time.perf_counter()
    return work(), time.process_time() - cpu, time.perf_counter() - wall


def efficiency(model: Any, data: Any = None, label: str = "", seeds: Sequence[int] = SEEDS, **options: Any) -> float:
    """The least effective sample size among the parameters, for each CPU second of a whole fit on one thread.

    It prints the median over the seeds, with their range, and returns the median.
    """
    epinfer.fit(model, data, max_time=0.1, quiet=True, **options)  # so that no timing includes loading or compiling
    rates, names = [], list(read_model_file(model).priors)
    for seed in seeds:
        result, cpu, _ = timed(partial(epinfer.fit, model, data, seed=seed, workers=1, **options))
        rates.append(float(result.summary.loc[names, "ess"].min() / cpu))
    print(
        f"{label or options!s:58}{statistics.median(rates):9,.1f}   ({min(rates):,.1f} to {max(rates):,.1f})",
        flush=True,
    )
    return statistics.median(rates)


def case(name: str) -> Path:
    if not (CASES / name).is_dir():
        sys.exit(f"This benchmark needs the acceptance case at {CASES / name}.")
    return CASES / name / "model.toml"


def peak_megabytes(usage: resource.struct_rusage | None = None) -> float:
    """By default, of this process."""
    usage = usage or resource.getrusage(resource.RUSAGE_SELF)
    return usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e6 / 1024)


def machine() -> str:
    return f"{platform.machine()}, Python {platform.python_version()}"
