"""The cost of a sweep, and the peak memory, for 1,000 and for 10,000 households.

They are drawn with replacement from those of `uk-households`, and each is moved to a date of its own. Each size is
fitted in a fresh process, once briefly and once for longer. A sweep's cost comes from the difference between the two,
so reading and starting are not in it.
"""

import argparse
import multiprocessing
import tomllib
from functools import partial

import numpy as np
import pandas as pd
from common import CASES, case, machine, peak_megabytes, timed

import epinfer

SIZES, DAYS = (1000, 10_000), ["onset_day", "swab1_day", "swab2_day"]


def households(count: int) -> pd.DataFrame:
    table, rng = pd.read_csv(CASES.parent / "data" / "covid_uk_households.csv"), np.random.default_rng(1)
    names = np.setdiff1d(table["household"], [121, 122])
    chosen = pd.DataFrame({"household": rng.choice(names, count), "home": range(count)})
    table = chosen.assign(shift=rng.integers(0, 365, count)).merge(table, on="household")
    table[DAYS] = table[DAYS].add(table["shift"], axis=0)
    return table.assign(id=range(len(table)), household=table["home"])


def measure(count: int, seconds: float) -> tuple[float, float, float]:
    """CPU seconds for a sweep of one chain, those of a fit that are not in sweeps, and the peak in megabytes."""
    model = tomllib.loads(case("uk-households").read_text())
    model["data"] = {key: value for key, value in model["data"].items() if key not in ("file", "where")}
    epinfer.fit(model, households(20), max_time=0.1, quiet=True)  # so that no timing includes loading or compiling
    fit = partial(epinfer.fit, model, households(count), seed=1, workers=1, min_ess=10**6, quiet=True)
    costs, sweeps = [], []
    for limit in (seconds / 4, seconds):
        result, cpu, _ = timed(partial(fit, max_time=limit))
        run, warming = result.run, any("warm-up draws" in warning for warning in result.run["warnings"])
        costs.append(cpu)
        sweeps.append(run["chains"] * (run["warm_up"] + (0 if warming else run["draws"] * run["thinning"])))
    if sweeps[1] <= sweeps[0]:
        raise RuntimeError(f"{seconds:g} seconds are too few for {count:,} households. Raise --seconds.")
    each = (costs[1] - costs[0]) / (sweeps[1] - sweeps[0])
    return each, costs[0] - each * sweeps[0], peak_megabytes()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=60, help="the time limit of the longer fit")
    seconds, costs = parser.parse_args().seconds, []
    case("uk-households")
    print(machine())
    for count in SIZES:
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            each, besides, peak = pool.apply(measure, (count, seconds))
        costs.append(each)
        print(f"{count:,} households: {1000 * each:.2f} ms a sweep, {besides:.1f} s besides, {peak:.0f} MB", flush=True)
    print(f"A sweep costs {costs[1] / costs[0]:.1f} times as much. The targets are at most 12, and 1,000 MB")


if __name__ == "__main__":
    main()
