"""Forecasts and scenarios: against the plain simulator of the tests, and against closed forms."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from geweke import LIMIT, scores_of
from invariance import chain_at
from plain_shorthand import Outbreak
from scenarios import PEOPLE, SCENARIOS, true_history
from scipy import stats
from support import ABAKALIKI, SMALL, bound, cases, command

import epinfer
from epinfer.simulation.futures import Futures
from epinfer.simulation.lengths import Lengths
from epinfer.studies.cases.mcmc.chain import NEVER
from epinfer.studies.cases.particles import of_pictures
from epinfer.studies.cases.shorthand import INFECTIOUS
from epinfer.studies.cases.simulation import outbreak_table
from epinfer.studies.cases.spread import courses_of, process_of

pytestmark = [pytest.mark.xdist_group("reports"), pytest.mark.usefixtures("bare_reports")]


def what_happened(who, times, now, end):
    exposed, infectious, detected, removed = times
    later = [(now < one) & (one <= end) for one in times]
    active = (infectious <= end) & (end < removed)
    return [
        *map(np.sum, later),
        active.sum(),
        np.sin(who) @ later[0],
        exposed[later[0]].sum(),
        detected[later[2]].sum(),
    ]


def drift_of_the_future(scenario, replicates, spoil=lambda course: course):
    """The truth up to now is a draw from the posterior. So its future, and that of the chain that goes on from it,
    have one law."""
    rng, template, changes = np.random.default_rng(1), scenario.template, []
    now = template.lines.until - (2 if scenario.discrete else 0.8)
    end, file = now + 3, scenario.file | {"data": scenario.data | {"observed_until": now}}
    while len(changes) < replicates:
        values = {name: float(law.draw(rng, 1)[0]) for name, law in template.parameters.free.items()}
        if np.min(scenario.rate(values, 0.0)) < 0:
            continue
        outbreak = Outbreak(template, values, rng)
        outbreak.until, outbreak.culled = end, np.where(outbreak.culled <= now, outbreak.culled, np.inf)
        outbreak.run()
        outbreak.until = now
        model = bound(file, scenario.tables(pd.DataFrame(outbreak_table(template, outbreak)).iloc[:, :-3]))
        chain = chain_at(model, values, true_history(model, outbreak, values, rng), rng)
        chain.state = chain.state._replace(plan=chain.state.plan._replace(gain=0.0))
        chain.advance(3, NEVER)
        kept, process = (
            {name: part for name, (_, part) in of_pictures(model, [chain.picture()]).items()},
            process_of(model),
        )
        course = spoil(courses_of(model, process, kept, 1, rng)[0])
        ours = Futures(process, process.seen_until, end).simulate(course, rng)[0]
        removed = np.where(np.isinf(outbreak.detected), outbreak.culled, outbreak.removed)
        truth = outbreak.exposed, outbreak.infectious, outbreak.detected, removed
        onsets = ours.enters[ours.stage == INFECTIOUS]
        times = ours.exposed, np.where(onsets <= ours.removed, onsets, np.inf), ours.detected, ours.removed
        truth = truth[0], np.where(truth[1] <= removed, truth[1], np.inf), *truth[2:]
        changes.append(
            np.subtract(what_happened(ours.who, times, now, end), what_happened(np.arange(9), truth, now, end))
        )
    return np.abs(scores_of(np.array(changes))[0]).max()


@pytest.mark.parametrize("name", ["seinr", "culls and a change of rate", "daily background"])
def test_the_future_has_the_law_of_the_model(name):
    assert drift_of_the_future(SCENARIOS[name], 250) < LIMIT


@pytest.mark.long
@pytest.mark.parametrize("name", [name for name in SCENARIOS if name not in ("close neighbours", "onsets seen")])
def test_the_future_has_the_law_of_every_model_closely(name):
    assert drift_of_the_future(SCENARIOS[name], 1500) < LIMIT


@pytest.mark.long
def test_that_test_catches_periods_that_start_again():
    def restarted(course):
        hidden = (course.stage > INFECTIOUS) & (course.time > 0.7) & (np.roll(course.stage, 1) == INFECTIOUS)
        times = np.where(hidden, course.time + 0.7 - np.minimum(np.roll(course.time, 1), 0.7), course.time)
        return replace(course, time=times, reported=np.where(hidden, times, course.reported))

    assert drift_of_the_future(SCENARIOS["seinr"], 1500, restarted) > LIMIT


# One source, infectious from 0, notified at 4 and removed at 6. Its neighbours on a line infect nobody.
LINE = pd.DataFrame(
    {"id": list("sabcd"), "x": [0, 1, 2, 5, 12], "y": 0, "w": [1, 0, 0, 0, 0], "notified": np.nan, "removed": np.nan}
)
LINE = LINE.assign(infectious=[0.0] + [np.nan] * 4)
RATES = 0.3 * np.exp(-0.2 * LINE["x"][1:].to_numpy())


@pytest.fixture(scope="module")
def line(tmp_path_factory):
    keys = {"rate": "0.3 * source.w * exp(-0.2 * distance)", "infectious_period": "Fixed(4)", "after_notification": 0.5}
    model = cases(keys | {"removal_delay": "Fixed(2)"}, {}, index_case="s", observed_until=1e-9)
    return epinfer.fit(model, LINE, out=tmp_path_factory.mktemp("line"), seed=1).folder


@pytest.mark.parametrize(
    ("scenario", "days_exposed"),
    [
        ({"transmission": {"cut": 0.0}}, [5, 5, 5, 5]),
        ({"transmission": {"cut": 0.75, "from": 2}}, [2.75] * 4),
        ({"detection": {"faster": 3}, "from": 1}, [3, 3, 3, 3]),
        ({"removal": {"within": 0.5}}, [4.25] * 4),
        ({"visit": {"count": 1, "delay": 1}}, [2, 2, 2, 2]),
        ({"cull": {"radius": 2, "delay": 1}}, [4.5, 4.5, 5, 5]),
        ({"cull": {"radius": 5, "from": 7}}, [5, 5, 5, 5]),
        ({"vaccinate": {"radius": 5, "immune_after": 0.5}}, [4.25, 4.25, 4.25, 5]),
    ],
)
def test_each_measure_has_its_exact_effect(line, scenario, days_exposed):
    found = epinfer.forecast(line, 6, scenario, simulations=1500)
    risks = found.risks.query("scenario != 'baseline'").set_index("id")["p_infected"][list("abcd")]
    exact = -np.expm1(-RATES * days_exposed)
    assert (np.abs(risks - exact) < 4 * np.sqrt(exact * (1 - exact) / 1500)).all()
    averted, saved = found.outcomes.iloc[-1], -np.expm1(-RATES * 5).sum() - exact.sum()
    assert averted["q2.5"] >= 0  # the same luck, so here a measure never adds a case
    assert abs(averted["mean"] - saved) <= 4 * averted["mean_se"] + 1e-9


def test_capacity_and_efficacy(line):
    def culled(days, **settings):
        found = epinfer.forecast(line, days, {"cull": {"radius": 5, "delay": 0.5} | settings}, simulations=1000)
        return found.risks.query("scenario != 'baseline'").set_index("id")["p_culled"][list("abcd")].to_numpy()

    assert culled(5, capacity=1)[:2] == pytest.approx([1, 1], abs=0.3)  # unless it has been detected by then
    early = culled(5, capacity=1, delay=0.0)
    assert (early[0], early[3]) == (1, 0)
    assert early[2] < 0.3  # the third waits for day 6, unless the second needs no cull
    assert culled(5, efficacy=0.5, delay=0.0)[:3] == pytest.approx([0.5] * 3, abs=0.06)


@pytest.mark.long
def test_a_large_homogeneous_population_grows_at_the_exact_rate(tmp_path):
    model = cases({"rate": "2 / N", "infectious_period": "Exponential(rate=1)"}, {}, population=10**6, index_case="a")
    first = pd.DataFrame({"id": ["a"], "infectious": [0.0], "removed": [np.nan]})
    found = epinfer.forecast(epinfer.fit(model, first, until=1e-9, out=tmp_path, seed=1).folder, 8, simulations=1000)
    infectious = found.table.query("quantity == 'infectious'")["mean"].to_numpy()[:6]
    growth = np.exp(np.arange(1, 7))
    assert (np.abs(infectious - growth) < 4 * np.sqrt(3 * growth * (growth - 1) / 1000)).all()
    assert found.p_over == 0
    assert found.over["p_over"].iloc[-1] == pytest.approx(0.5, abs=0.06)


def test_surveys_go_on_plot_by_plot(tmp_path):
    table = pd.DataFrame(
        {"plot": list("AABB") * 2, "id": list("abab") * 2, "time": [0] * 4 + [2, 2, 1, 1], "status": [1, 0] * 4}
    )
    model = {"study": "surveys", "model": {"rate": "beta"}, "priors": {"beta": "Gamma(shape=2, rate=4)"}}
    epinfer.fit(model, table, out=tmp_path, seed=1, min_ess=2000)
    found = epinfer.forecast(tmp_path, 3, {"removal": {"within": 0}}, simulations=4000)
    risks = found.risks.set_index(["scenario", "id"])["p_infected"]
    exact = [1 - (7 / (7 + days)) ** 2 for days in (3, 4, 0, 1)]  # the posterior is Gamma(2, 7)
    assert risks[
        [(name, id) for name in ("baseline", "scenario 1") for id in ("A b", "B b")]
    ].to_numpy() == pytest.approx(exact, abs=0.035)


def test_delays_still_running_count_as_the_longer_ones():
    rng = np.random.default_rng(1)
    delays, seen_for = 1.0 + rng.poisson(3, 4000), rng.integers(0, 10, 4000)
    lengths = Lengths.like(delays[delays <= seen_for], seen_for[delays > seen_for], "")
    assert delays[delays <= seen_for].mean() < 3.7
    assert lengths.draw({}, 20_000, rng).mean() == pytest.approx(4, abs=0.12)
    assert lengths.beyond({}, np.full(4000, 5.0), rng).mean() == pytest.approx(
        1 + stats.poisson(3).expect(lb=5, conditional=True), abs=0.2
    )


def test_the_command_stores_a_forecast_that_an_update_makes_again(tmp_path):
    people = PEOPLE.assign(removed=pd.to_datetime(["2024-03-01", "2024-03-02", None, "2024-03-05", *[None] * 5]))
    epinfer.fit(cases(), people, until="2024-03-03", out=tmp_path, seed=1, min_ess=100)
    (scenario := tmp_path / "ring.toml").write_text("from = 2024-03-04\n[cull]\nradius = 1\n")
    done = command("forecast", tmp_path, "--days", 5, "--scenario", scenario, "--workers", 1)
    assert "'ring' would avert" in done.stdout, done.stderr
    lines = (tmp_path / "forecast.csv").read_text().splitlines()
    assert lines[0] == "scenario,time,quantity,mean,q2.5,q25,q50,q75,q97.5"
    assert [line.split(",")[:3] for line in lines[1:4]] == [
        ["baseline", "2024-03-04", name] for name in ("new_detected", "total_detected", "infectious")
    ]
    stored, alone = epinfer.load(tmp_path).forecast, epinfer.forecast(tmp_path, 5, workers=2)
    pd.testing.assert_frame_equal(stored.table[:15], alone.table, check_dtype=False)
    epinfer.forecast(tmp_path, 5, scenario)
    later = epinfer.update(tmp_path, people).forecast
    assert later.table["time"].iloc[[0, -1]].dt.day.tolist() == [6, 10]
    assert later.table["scenario"].unique().tolist() == ["baseline", "ring"]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"days": 0}, "--days is 0"),
        ({"scenarios": {"cul": {"radius": 1}}}, "cul: unknown key. Did you mean 'cull'"),
        ({"scenarios": {"cull": {"radius": 1, "capcity": 2}}}, r"\[cull\] capcity: unknown key"),
        ({"scenarios": {"transmission": {"cut": 30}}}, r"\[transmission\] cut: 30 cannot be used"),
        ({"scenarios": {"transmission": {"cut": 0.3, "from": "2024-01-01"}}}, "the times in the data are numbers"),
        ({"scenarios": {"name": "nothing"}}, "has no measure"),
        ({"scenarios": {"name": "baseline", "removal": {"within": 1}}}, "two scenarios are named 'baseline'"),
        ({"scenarios": "absent.toml"}, "absent.toml: No such file"),
        ({"removal_delay": "Gamma(shape=k, mean=1)"}, "--removal-delay: .* no parameters"),
    ],
)
def test_bad_forecasts_are_refused(line, arguments, words):
    with pytest.raises(epinfer.InputError, match=words):
        epinfer.forecast(line, **{"days": 3} | arguments)


def test_what_cannot_be_forecast_says_why(tmp_path):
    done = command("forecast", epinfer.fit(ABAKALIKI, out=tmp_path / "over", seed=1).folder, "--days", 3)
    assert (done.returncode, "a finished outbreak" in done.stderr) == (2, True)
    notified = SMALL.rename(columns={"removed": "notified"}).assign(removed=np.nan)
    folder = epinfer.fit(cases(population=20), notified, until=4, out=tmp_path / "open", seed=1).folder
    with pytest.raises(epinfer.InputError, match="Add --removal-delay"):
        epinfer.forecast(folder, 3)
    with pytest.raises(epinfer.InputError, match="needs the coordinates of everyone"):
        epinfer.forecast(folder, 3, {"cull": {"radius": 1}}, removal_delay=2)
    assert epinfer.forecast(folder, 3, removal_delay=2).p_over == 0
