"""The simulator with stays, spells, dated contacts, a calendar, effects and walks, and the tables that it writes."""

import numpy as np
import plain_stages
import pytest
from stage_models import CHANGING
from test_staged_simulation import summary_of

from epinfer.simulation.futures import NO_CONTROL, Futures
from epinfer.simulation.scenario import Scenario
from epinfer.simulation.starts import beginning, index_cases, initial_stages
from epinfer.studies.cases.staged.spread import process_of

QUICK = ("seasons", "wards", "daily-admissions")


def weakened(tiny):
    rates = {key: f"({text}) / 3" for key, text in tiny.model["model"].items() if key != "time"}
    return tiny._replace(model=tiny.model | {"model": tiny.model["model"] | rates})


@pytest.mark.parametrize(
    ("name", "count"),
    [*((name, 300) for name in QUICK), *(pytest.param(name, 4000, marks=pytest.mark.long) for name in CHANGING)],
)
def test_histories_have_the_law_of_the_plain_simulator(name, count):
    """Both by themselves, and as a scenario whose baseline has a third of the rates."""
    staged, rng = CHANGING[name].staged(), np.random.default_rng(1)
    values = {name: float(np.median(law.draw(rng, 99))) for name, law in staged.model.parameters.free.items()}
    process, end = process_of(staged), staged.model.end
    groups = np.arange(len(process.group_sizes))
    alone = Futures(process, np.zeros(len(groups)), end, chosen=values)
    plans = [NO_CONTROL, Scenario("stronger", {}, {}, process)]
    beside = Futures(process_of(weakened(CHANGING[name]).staged()), alone.since, end, plans, chosen=values)

    def simulated(futures):
        if staged.model.has_index:
            who = index_cases(process, groups, rng)
            low, high = (ends[process.kinds(who)] for ends in process.stays)
            start = beginning(values, who[(low < 0) & (high >= 0)], 0, 0.0, entered=True)
        else:
            start = initial_stages(process, values, rng)
        return summary_of(staged, futures.simulate(start, rng)[-1].course(values).histories)

    plain = [summary_of(staged, plain_stages.simulate(staged, values, rng)) for _ in range(count)]
    for futures in (alone, beside):
        ours = [simulated(futures) for _ in range(count)]
        error = np.sqrt((np.var(ours, axis=0) + np.var(plain, axis=0)) / count)
        assert (np.abs(np.mean(ours, axis=0) - np.mean(plain, axis=0)) <= 4.5 * error + 1e-9).all()
