"""The simulator with stays, spells, dated contacts, a calendar, effects and walks, and the tables that it writes."""

from dataclasses import replace

import numpy as np
import pandas as pd
import plain_stages
import pytest
from scipy import stats
from stage_models import CHANGING
from support import bound, slow
from test_drawn_simulations import as_the_sampler_holds, index_cases_at_0, prior_values
from test_staged_findings import assert_shares
from test_staged_simulation import staged, summary_of

import epinfer
from epinfer.model.histories import Draw
from epinfer.simulation.futures import NO_CONTROL, Futures
from epinfer.simulation.scenario import Scenario, read_scenario
from epinfer.simulation.starts import initial_stages
from epinfer.studies.cases.staged.simulated_tables import simulated_tables
from epinfer.studies.cases.staged.simulation import observed_outbreak
from epinfer.studies.cases.staged.spread import process_of

QUICK = ("seasons", "wards")


def weakened(tiny):
    rates = {key: f"({text}) / 3" for key, text in tiny.model["model"].items() if key != "time"}
    return tiny._replace(model=tiny.model | {"model": tiny.model["model"] | rates})


@pytest.mark.parametrize(
    ("name", "count"),
    [*((name, 200) for name in QUICK), *(pytest.param(name, 4000, marks=pytest.mark.long) for name in CHANGING)],
)
def test_histories_have_the_law_of_the_plain_simulator(name, count):
    """Both by themselves, and as a scenario whose baseline has a third of the rates."""
    model, rng = CHANGING[name].staged(), np.random.default_rng(1)
    values = {name: float(np.median(law.draw(rng, 99))) for name, law in model.model.parameters.free.items()}
    process, end = process_of(model), model.model.end
    groups = np.arange(len(process.group_sizes))
    alone = Futures(process, np.zeros(len(groups)), end, chosen=values)
    plans = [NO_CONTROL, Scenario("stronger", {}, {}, process)]
    beside = Futures(process_of(weakened(CHANGING[name]).staged()), alone.since, end, plans, chosen=values)

    def simulated(futures):
        start = (index_cases_at_0 if model.model.has_index else initial_stages)(process, values, rng)
        return summary_of(model, futures.simulate(start, rng)[-1].course(values).histories)

    plain = [summary_of(model, plain_stages.simulate(model, values, rng)) for _ in range(count)]
    for futures in (alone, beside):
        ours = [simulated(futures) for _ in range(count)]
        error = np.sqrt((np.var(ours, axis=0) + np.var(plain, axis=0)) / count)
        assert (np.abs(np.mean(ours, axis=0) - np.mean(plain, axis=0)) <= 4.5 * error + 1e-9).all()


def test_a_personal_effect_needs_no_rows_and_is_the_same_in_every_scenario():
    """With a Gamma effect and a fixed period, the number whom one case infects is negative binomial."""
    file = staged(
        {"reached": {}, "ill": {"period": "Fixed(2)", "infectiousness": 1, "initial_count": 1}},
        {"rate": "1.5 * source.shedding / N"},
        {"population": 10**6, "observed_from": 0, "observed_until": 3},
        effects={"shedding": {"law": "Gamma(shape=0.5, mean=1)"}},
    )
    process, rng = process_of(bound(file, None, simulating=True)), np.random.default_rng(1)
    assert len(process.population.counts) == 1
    process = replace(process, seen_until=np.zeros(1))
    futures = Futures(
        process, np.zeros(1), 3.0, [NO_CONTROL, read_scenario({"transmission": {"cut": 0.5}}, process, 1)]
    )
    pairs = [futures.simulate(initial_stages(process, {}, rng), rng) for _ in range(500)]
    for usual, cut in pairs:
        shedding, fewer = usual.effects["shedding"], cut.effects["shedding"]
        assert dict(zip(*fewer, strict=True)).items() <= dict(zip(*shedding, strict=True)).items()
    infected, counts = np.array([len(usual.who) - 1 for usual, _ in pairs]), np.array([0, 1, 3, 10])
    assert_shares((infected[:, None] <= counts).mean(axis=0), stats.nbinom.cdf(counts, 0.5, 0.5 / 3.5), 500)


def test_scenarios_share_their_thresholds_where_periods_read_the_calendar():
    """A lower rate delays infections, and so changes their periods, which must not shuffle whom they reach."""
    file = staged(
        {"ill": {"period": "Gamma(shape=4, mean=calendar.length)", "infectiousness": 1, "initial_count": 3}},
        {"rate": "0.8 / N"},
        {"population": 300, "observed_from": 0, "observed_until": 8},
    )
    calendar = pd.DataFrame({"time": np.arange(40) / 5, "length": 2 - np.arange(40) / 400})
    process = replace(process_of(bound(file, {"calendar": calendar}, simulating=True)), seen_until=np.zeros(1))
    plans, rng = [NO_CONTROL, read_scenario({"transmission": {"cut": 0.1}}, process, 1)], np.random.default_rng(1)
    futures = Futures(process, np.zeros(1), 8.0, plans)
    pairs = [futures.simulate(initial_stages(process, {}, rng), rng) for _ in range(30)]
    assert np.concatenate([np.isin(cut.who, usual.who) for usual, cut in pairs]).mean() > 0.99


def test_the_true_effects_are_written_and_are_those_that_acted(tmp_path):
    people = pd.DataFrame({"id": range(3000), "pen": [f"pen {at % 3}" for at in range(3000)]})
    file = staged(
        {"ill": {"infectiousness": 1}},
        {"rate": 0, "background": "0.05 * target.exposure * exp(walk)"},
        {"observed_from": 0, "observed_until": 6},
        seen={"ill": {"time": "onset"}},
        effects={
            "exposure": {"law": "Gamma(shape=3, mean=1)", "by": "pen"},
            "walk": {"law": "Normal(mean=0, sd=0.7)", "every": 2},
        },
    )
    table = epinfer.simulate(file, people, out=tmp_path / "new.csv", seed=1, quiet=True)
    truth = pd.read_csv(tmp_path / "new-true-effects.csv", dtype={"level": str}).set_index(["effect", "level"])["value"]
    assert list(truth["walk"].index) == ["0", "2", "4"]
    assert truth["walk", "0"] == 0
    for pen, onsets in table.groupby("pen")["onset"]:
        exposure = 0.1 * truth["exposure", pen] * np.exp(truth["walk"]).cumsum()
        assert_shares(np.array([np.mean(onsets <= time) for time in (2, 4, 6)]), -np.expm1(-exposure), 1000)


def test_the_shorthand_follows_a_calendar_and_a_walk(tmp_path):
    file = {
        "study": "cases",
        "data": {"population": 2000, "observed_from": 0, "observed_until": 9},
        "model": {"rate": 0, "background": "0.1 * calendar.open * exp(walk)", "infectious_period": "Fixed(1)"},
        "effects": {"walk": {"law": "Normal(mean=0, sd=0.7)", "every": 6}},
    }
    calendar = pd.DataFrame({"time": [0, 2, 5], "open": [1, 0, 1]})
    table = epinfer.simulate(file, {"calendar": calendar}, out=tmp_path / "new.csv", seed=1, quiet=True)
    step = np.exp(pd.read_csv(tmp_path / "new-true-effects.csv")["value"][1])
    found = np.array([np.mean(table["true_exposed"] <= time) for time in (2, 5, 6, 9)])
    assert_shares(found, -np.expm1(-0.1 * np.array([2, 2, 3, 3 + 3 * step])), 2000)


@pytest.mark.parametrize("name", [name if name in QUICK else slow(name) for name in CHANGING])
def test_a_simulated_table_is_explained_by_its_truth(name):
    """So nothing is recorded outside a stay, and nobody is infected where the rates are 0."""
    tiny, rng = CHANGING[name], np.random.default_rng(1)
    template = tiny.staged()
    for _ in range(4):
        values, process = prior_values(template, rng), process_of(template)
        observed = observed_outbreak(template, process, values, rng)
        simulation = simulated_tables(template, process, observed)
        if not any("more than once" in note or "Nothing ties" in note for note in simulation.notes):
            model = bound(tiny.model, tiny.data | {"file": pd.DataFrame(simulation.columns)})
            course = observed.course.select(np.argsort(observed.course.who, kind="stable"))
            draw = Draw(values, as_the_sampler_holds(model.model, course.histories), course.effects)
            assert np.isfinite(plain_stages.log_density(model, draw))


def test_a_rate_that_a_calendar_makes_negative_is_refused():
    file = staged(
        {"ill": {"period": "Fixed(9)", "infectiousness": 1, "initial_count": 1}},
        {"rate": "beta - calendar.cut"},
        {"population": 5, "observed_from": 0, "observed_until": 6},
        priors={"beta": "Uniform(1, 2)"},
    )
    calendar = pd.DataFrame({"time": [0, 3], "cut": [0, 1]})
    with pytest.raises(epinfer.InputError, match=r"the rate from id '\d' on id '\d' is -0\.75"):
        epinfer.simulate(file, {"calendar": calendar}, values={"beta": 0.25}, quiet=True)


@pytest.mark.parametrize("time", ["continuous", "discrete"])
def test_cases_are_removed_after_their_delay_and_culls_keep_their_times(time):
    farms = pd.DataFrame({"id": range(40), "found": [2] + [None] * 39, "gone": [3] + [4] * 9 + [None] * 30})
    file = staged(
        {"ill": {"period": "Fixed(1)", "next": "known"}, "known": {"infectiousness": 1}},
        {"rate": 0.01, "background": 0.2, "removal_delay": "Fixed(2)", "time": time},
        {"removal": "gone", "observed_from": 0, "observed_until": 9},
        seen={"known": {"time": "found"}},
    )
    table = epinfer.simulate(file, farms, seed=1, quiet=True)
    expected = np.fmin(farms["gone"].where(farms["found"].isna()), table["found"] + 2)
    assert np.allclose(table["gone"], expected.where(expected <= 9), equal_nan=True)
    assert not (table["found"] > table["gone"]).any()
    assert "detected among 40" in epinfer.check(file, table)
