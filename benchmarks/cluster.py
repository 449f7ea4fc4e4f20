"""What Dask costs: one day of `smc` on the case square-sinr, on two threads and on two local workers.

python benchmarks/cluster.py
"""

import shutil
import tempfile
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import distributed
from common import case, machine, timed

import epinfer
from epinfer.inference.team import Team

MODEL = case("square-sinr")
Cluster: Any = distributed.LocalCluster


def main() -> None:
    print(machine())
    usual, rounds = Team.map, list[tuple[int, float]]()

    def counted(team: Team, task: Any, items: Any) -> Any:
        found, _, wall = timed(partial(usual, team, task, items))
        rounds.append((len(found), wall))
        return found

    with (
        tempfile.TemporaryDirectory() as scratch,
        Cluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster,
        patch.object(Team, "map", counted),
        patch("epinfer.workflows.report.Reporter.report", lambda reporter, _: reporter.result),
    ):
        earlier = epinfer.fit(MODEL, until=29, method="smc", seed=1, out=Path(scratch, "earlier")).folder
        ways: dict[str, dict[str, Any]] = {
            "loading the workers": {"scheduler": cluster.scheduler_address},
            "one thread": {"workers": 1},
            "two threads": {"workers": 2},
            "two workers": {"scheduler": cluster.scheduler_address},
        }
        for name, options in ways.items():
            rounds.clear()
            folder = shutil.copytree(str(earlier), f"{scratch}/{name}")
            wall = timed(partial(epinfer.update, folder, until=30, **options))[2]
            tasks, shared = map(sum, zip(*rounds, strict=True))
            print(f"{name:20}{wall:6.2f} s, of which {shared:.2f} in {len(rounds)} rounds of {tasks} tasks in all")


if __name__ == "__main__":
    main()
