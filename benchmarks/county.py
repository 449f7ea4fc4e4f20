"""The cost of one day's update on the case county-farms, from day 31 to 32, to an effective sample size of 400, and of
a forecast from there. Each time includes storing the run and writing its report.

python benchmarks/county.py [SEED ...]
"""

import shutil
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from common import SEEDS, case, machine, peak_megabytes, timed

import epinfer
from epinfer.engine.methods import FOR_PARTICLES
from epinfer.inference.genealogy import Genealogy
from epinfer.inference.progress import Silent
from epinfer.inference.settings import Settings
from epinfer.inference.team import assembled
from epinfer.spec.model_file import read_model_file
from epinfer.studies.cases.mcmc.recipe import Recipe
from epinfer.studies.cases.mcmc.starting import started
from epinfer.studies.cases.sequential import clouds
from epinfer.studies.cases.sequential.day import Day
from epinfer.studies.cases.sequential.stages import Stage
from epinfer.studies.cases.sequential.state import ADJUST_BY_HAZARD
from epinfer.studies.cases.sequential.swarm import Swarm
from epinfer.studies.cases.study import Cases
from epinfer.studies.request import Request

MODEL = case("county-farms")
PARTICLES, MOVES, SAMPLE, SAMPLED_MOVES = 1000, 200, 4, 25


def hazard_seconds(earlier: epinfer.Result) -> tuple[float, int]:
    """The CPU time of `smc-hazard` at the thesis's settings, scaled up from a few particles and moves, and how many
    times a sweep evaluates the kernel."""
    before, after = (Recipe(Cases(Request(read_model_file(MODEL), until=day)).model, FOR_PARTICLES) for day in (31, 32))
    draws = np.column_stack(
        [earlier.posterior["posterior"][name].to_numpy().ravel() for name in before.model.parameters.free]
    )
    rng = np.random.default_rng(0)
    chains = [started(before, rng, draws) for _ in range(SAMPLE)]
    cloud = clouds.joined([clouds.single(one.state.point.free, one.state.point.theta, one.history) for one in chains])
    moves = before.first_plan().moves
    swarm = Swarm(Stage(before, 31.0, before.design.known), cloud, Genealogy.of(np.arange(SAMPLE)[None]), moves.step, 1)
    with assembled(Settings(0, workers=1), Silent()) as team:
        Day(swarm, after, team, rng).approximately(ADJUST_BY_HAZARD, 1, 1)  # so that compiling is not timed
        cpu = timed(partial(Day(swarm, after, team, rng).approximately, ADJUST_BY_HAZARD, SAMPLED_MOVES, 1))[1]
    return cpu * PARTICLES / SAMPLE * MOVES / SAMPLED_MOVES, int(moves.changes_kernel.sum())


def update(earlier: epinfer.Result, workers: int) -> epinfer.Result:
    folder = shutil.copytree(str(earlier.folder), f"{earlier.folder}-{workers}")
    return epinfer.update(folder, MODEL.with_name("data.csv"), until=32, workers=workers)


def shown(name: str, work: Callable[[], epinfer.Result]) -> tuple[float, float]:
    result, cpu, wall = timed(work)
    print(f"{name:26}{cpu:6.0f} CPU s{wall:6.0f} s   least ESS {result.summary['ess'].min():.0f}", flush=True)
    return cpu, wall


def main(seeds: list[int]) -> None:
    epinfer.fit(MODEL, until=5, max_time=0.1)  # so that no timing includes loading or compiling
    print(machine(), flush=True)
    fresh = updated = 0.0
    with tempfile.TemporaryDirectory() as scratch:
        for seed in seeds:
            earlier = epinfer.fit(MODEL, until=31, seed=seed, out=Path(scratch, str(seed)))
            again = partial(epinfer.fit, MODEL, until=32, seed=seed, workers=2, out=Path(scratch, f"fresh-{seed}"))
            fresh += shown(f"seed {seed}, fresh fit", again)[0]
            cpu, two = shown(f"seed {seed}, update", partial(update, earlier, 2))
            updated += cpu
        one = shown("the same, on one thread", partial(update, earlier, 1))[1]
        ahead = timed(partial(epinfer.forecast, latest := Path(f"{earlier.folder}-2"), 14))[1]
        page = (latest / "report.html").stat().st_size / 1e6
    fresh, updated = fresh / len(seeds), updated / len(seeds)
    hazard, evaluations = hazard_seconds(earlier)
    print(f"update / fresh fit: {updated / fresh:.2f} of the CPU; the targets are 0.5 and 0.33")
    print(f"smc-hazard: {hazard:,.0f} CPU s with a sweep for a move; {hazard / evaluations:,.0f} with 1/{evaluations}")
    print(f"update / smc-hazard: {updated / hazard:.3f} or {updated * evaluations / hazard:.3f}; targets 0.1 and 0.05")
    print(f"a 14-day forecast and its report: {ahead:.0f} CPU s, {ahead / fresh:.2f} of a fit; the target is below 1")
    print(f"the page: {page:.1f} MB; the target is 5")
    print(f"two threads give {one / two:.2f} times one; the targets are 1.7 and 1.8")
    print(f"peak memory: {peak_megabytes():.0f} MB; the target is 2,000")


if __name__ == "__main__":
    main(list(map(int, sys.argv[1:])) or list(SEEDS))
