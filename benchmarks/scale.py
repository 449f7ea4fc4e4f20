"""Large populations of farms.

python benchmarks/scale.py [sweeps] [country] [kernels]      by default, these three
python benchmarks/scale.py glimpse      the country, with ten minutes for each run: enough to see the memory
"""

import re
import sys
import tempfile
from functools import partial
from typing import Any

import llvmlite.binding as llvm
import numba
import numpy as np
import pandas as pd
from common import machine, peak_megabytes, timed

import epinfer
from epinfer._jit import formulas
from epinfer._jit.intrinsics import fill
from epinfer.arrays import Floats
from epinfer.engine.methods import METHODS
from epinfer.studies import open_study
from epinfer.studies.cases.mcmc.chain import NEVER
from epinfer.studies.cases.mcmc.recipe import Recipe
from epinfer.studies.cases.mcmc.starting import started

TRUTH = {"beta": 0.022, "decay": 0.6}  # with one farm to a unit of area, a case infects about two


def model(stop: float = 1e6, kernel: str = "exp(-decay * distance)") -> dict[str, Any]:
    """Control ends all spread at the time `stop`."""
    keys = {"rate": f"beta * {kernel} * (time <= {stop})", "infectious_period": "Gamma(shape=4, mean=5)"}
    return {"study": "cases", "model": keys, "priors": {"beta": "Exponential(mean=1)", "decay": "Exponential(mean=1)"}}


def farms(size: int) -> pd.DataFrame:
    """At one density, with the nearest to the centre first."""
    places = np.random.default_rng(0).uniform(-0.5, 0.5, (size, 2)) * size**0.5
    return pd.DataFrame(places[np.argsort(np.abs(places).max(axis=1))], columns=["x", "y"]).assign(removed=np.nan)


def outbreak(size: int, cases: int, days: int) -> pd.DataFrame:
    file = model() | {"data": {"index_case": 1}}
    tables = (
        epinfer.simulate(file, farms(size), values=TRUTH, until=days, seed=seed, quiet=True) for seed in range(99)
    )
    return next(table for table in tables if table["removed"].count() > 1.1 * cases).drop(columns="id")


def ended(table: pd.DataFrame, cases: int) -> tuple[dict[str, Any], pd.DataFrame]:
    stop = float(np.sort(table["true_exposed"].dropna())[cases - 1])
    return model(stop), table[["x", "y"]].assign(removed=table["removed"].where(table["true_exposed"] <= stop))


def recipe_of(file: dict[str, Any], table: pd.DataFrame) -> Recipe:
    study: Any = open_study(file, table, None)[1]
    return Recipe(study.model, METHODS["auto"])


def sweeps() -> None:
    """The same 500 cases, among the 8,000 central farms and among all 80,000."""
    (file, table), costs = ended(outbreak(80_000, 900, 70), 500), []
    for size in (8000, 80_000):
        assert table[:size]["removed"].count() == 500
        chain = started(recipe_of(file, table[:size]), np.random.default_rng(1))
        for length in (50, 100, 200):
            chain.advance(length, NEVER)
            chain.tune(last=length == 200)
        costs.append(timed(partial(chain.advance, 300, NEVER))[1] / 0.3)
        result, cpu, _ = timed(partial(epinfer.fit, file, table[:size], seed=1, workers=1))
        print(f"{size:,} farms: {costs[-1]:.1f} ms a sweep; a fit takes {cpu:.0f} CPU s, converged: {result.converged}")
    print(
        f"A sweep costs {costs[1] / costs[0]:.2f} times as much; the target is at most 2. Peak: "
        f"{peak_megabytes():.0f} MB"
    )


def country(max_time: float | None = None) -> None:
    """The day on which 2,000 cases have been found among 200,000 farms, with no control, and the day after."""
    table, file = outbreak(200_000, 2000, 47), model()
    day = int(np.sort(table["removed"].dropna())[1999]) + 1
    found, infected = ((table[name] <= day).sum() for name in ("removed", "true_exposed"))
    print(f"Day {day}: {found:,} cases and {infected - found} occults", flush=True)
    table = table[["x", "y", "removed"]]
    with tempfile.TemporaryDirectory() as folder:
        for name, work in (
            ("fit", partial(epinfer.fit, file, table, until=day, seed=1, out=folder, max_time=max_time)),
            ("update", partial(epinfer.update, folder, table, until=day + 1, max_time=max_time)),
        ):
            result, cpu, wall = timed(work)
            print(
                f"{result}\n{name}: {cpu:.0f} CPU s, {wall:.0f} s. Peak so far: {peak_megabytes():.0f} MB", flush=True
            )
    print(f"Simulated with {TRUTH}; the target is 4,000 MB")


def _rows(code: int, theta: Floats, features: Floats, everyone: Floats, out: Floats) -> None:
    for source in range(len(features)):
        fill(code, theta, features[source], everyone, out[0], len(features), out)


def _bare(features: Floats, everyone: Floats, out: Floats) -> None:
    x, y, row = everyone[0], everyone[1], out[0]
    for source in range(len(features)):
        shift = features[source, 0]
        for target in range(len(row)):
            row[target] = x[target] + y[target] + shift


def kernels() -> None:
    """Pairs a second, for rows that fit in the cache, against a loop that only reads x and y and writes a sum."""
    rows, bare, table = numba.njit(_rows), numba.njit(_bare), farms(8192).assign(removed=[0] + [np.nan] * 8191)
    for kernel in ("exp(-decay * distance)", "exp(-decay * distance**2)", "distance**-decay", "(1 + distance)**-decay"):
        design, out = (
            (recipe := recipe_of(model(kernel=kernel) | {"data": {"observed_until": 1}}, table)).design,
            np.zeros((1, 8192)),
        )
        loops = (
            partial(rows, design.code.outward, np.array([*TRUTH.values()]), design.features, design.everyone, out),
            partial(bare, design.features, design.everyone, out),
        )
        ours, plain = (8192**2 / min(timed(loop)[1] for _ in range(4)) / 1e6 for loop in loops)
        module, target = formulas.lowered(formulas.emitted(recipe.model.rate[:1], list(TRUTH), "source"))
        packed, single = (
            len(re.findall(rf"\bv?(?:add|sub|mul|div|sqrt|fn?m\w+)\d*{kind}\b", target.emit_assembly(module)))
            for kind in ("pd", "sd")
        )
        print(
            f"{kernel:28}{ours:6,.0f} million, {ours / plain:.2f} of the bare loop; {packed} vector and {single} "
            "scalar instructions"
        )
    print(f"Compiled for {llvm.get_host_cpu_name()}. Instructions are counted on x86 only.")


if __name__ == "__main__":
    print(machine())
    for part in (kernels, sweeps, country):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
    if "glimpse" in sys.argv[1:]:
        country(max_time=600)
