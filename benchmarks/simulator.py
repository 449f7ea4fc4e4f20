"""What the forward simulator costs for each infection, with and without things that change with time."""

from typing import Any

import numpy as np
import pandas as pd
from common import machine, peak_megabytes, timed

from epinfer.simulation.futures import Futures
from epinfer.simulation.starts import initial_stages
from epinfer.studies import open_study

FARMS, MOVEMENTS, PATIENTS = 20_000, 1_000_000, 10_000
STAGES = {
    "latent": {"period": "1 + Poisson(mean=1)", "next": "ill"},
    "ill": {"period": "2 + Poisson(mean=2)", "infectiousness": 1, "initial_count": 10},
}


def measure(label: str, rate: str, data: dict[str, Any], tables: Any, **sections: Any) -> None:
    """The best of five outbreaks, after one that loads the code."""
    file = {"study": "cases", "model": {"rate": rate, "time": "discrete"}, "stages": STAGES} | sections
    file["data"] = {"observed_from": 0, "observed_until": 200} | data
    process, rng = open_study(file, tables, None, simulating=True)[1].process(), np.random.default_rng(1)
    assert process is not None
    futures = Futures(process, np.zeros(1), process.now)
    runs = [timed(lambda: len(futures.simulate(initial_stages(process, {}, rng), rng)[0].who)) for _ in range(6)]
    cases, seconds, _ = min(runs[1:], key=lambda run: run[1] / run[0])
    print(f"{label}: {cases:,} cases in {seconds:.2f} CPU s, or {1e6 * seconds / cases:.1f} us each", flush=True)


def main() -> None:
    print(machine())
    rng, crowd = np.random.default_rng(0), {"population": 100_000}
    measure("100,000 who mix evenly", "0.6 / N", crowd, None)
    calendar = pd.DataFrame({"time": range(200), "open": 1 + 0.3 * np.sin(np.arange(200))})
    effects = {"walk": {"law": "Normal(mean=0, sd=0.05)", "every": 7}, "shedding": {"law": "Gamma(shape=1, mean=1)"}}
    rate = "0.6 * calendar.open * exp(walk) * source.shedding / N"
    measure("with a daily calendar, a walk and an effect", rate, crowd, {"calendar": calendar}, effects=effects)
    farms = pd.DataFrame({"id": range(FARMS), "x": 100 * rng.random(FARMS), "y": 100 * rng.random(FARMS)})
    ends = {end: rng.integers(FARMS, size=MOVEMENTS) for end in ("source", "target")}
    tables = {"file": farms, "contacts": pd.DataFrame(ends | {"time": rng.integers(200, size=MOVEMENTS)})}
    measure("20,000 farms, by distance", "0.04 * exp(-distance)", {}, farms)
    measure("with 1,000,000 movements", "0.02 * exp(-distance) + contact", {"directed": True}, tables)
    measure("by those movements alone", "3 * contact", {"directed": True}, tables)
    arrived = rng.integers(200, size=PATIENTS)
    stays = {"arrived": arrived, "left": arrived + rng.poisson(7, PATIENTS), "ward": rng.integers(10, size=PATIENTS)}
    stages = {"colonised": {"infectiousness": 1, "initial_share": 0.1}}
    roles = {"arrived": "arrived", "left": "left"}
    measure("10,000 stays on 10 wards", "0.005 * same(ward)", roles, pd.DataFrame(stays), stages=stages)
    print(f"At most {peak_megabytes():.0f} MB")


if __name__ == "__main__":
    main()
