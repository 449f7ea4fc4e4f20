"""`surveys`: against the Markov chain on sets of diseased plants, against plain sums, and for invariance."""

from functools import cache
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from geweke import LIMIT, drift, frozen, prior_values
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, stats
from support import EXAMPLES, SHARED, assert_posterior, moments, needs_shared, opened, refused, slow

import epinfer
from epinfer.samplers.walker import NEVER
from epinfer.studies.surveys.chain import FieldChain
from epinfer.studies.surveys.simulation import infection_times, survey_table

pytestmark = pytest.mark.xdist_group("surveys")

PRIORS = {"beta": "Gamma(shape=3, mean=0.6)", "decay": "Gamma(shape=4, mean=1)", "epsilon": "Gamma(shape=2, mean=0.05)"}
PLACES = pd.DataFrame({"x": [0, 1, 2, 0, 1], "y": [0, 0, 0, 1, 1], "age": [1, 2, 1, 0.5, 1.5]})
DISTANCE = np.hypot(*(np.subtract.outer(*[PLACES[axis].to_numpy()] * 2) for axis in "xy"))


def model(rate="beta * exp(-decay * distance)", keys=None, priors=PRIORS, **data):
    keys = {"rate": rate} | (keys or {})
    used = {name: prior for name, prior in priors.items() if name in str(list(keys.values()))}
    return {"study": "surveys", "data": data, "model": keys, "priors": used}


def long(statuses, times=(0, 1, 3), places=PLACES):
    """`statuses` has a word for each survey, with a letter for each plant: 0, 1, or - for a missed one."""
    surveys = [
        places.assign(time=time, status=[c.strip("-") for c in word])
        for time, word in zip(times, statuses.split(), strict=True)
    ]
    return pd.concat(surveys, ignore_index=True)


SETS = np.arange(32)[:, None] >> np.arange(5) & 1
BETA, DECAY = (axis.ravel() for axis in np.meshgrid(np.geomspace(0.02, 5, 26), np.geomspace(0.05, 5, 26)))
PRIOR = stats.gamma(3, scale=0.2).pdf(BETA) * BETA * stats.gamma(4, scale=0.25).pdf(DECAY) * DECAY


def generator(beta, decay, age=1.0, background=0.0):
    hazards, flow = (1 - SETS) * (SETS @ (beta * np.exp(-decay * DISTANCE) * age) + background), np.zeros((32, 32))
    for plant in range(5):
        flow[np.arange(32), np.arange(32) | 1 << plant] += hazards[:, plant]
    return flow - np.diag(flow.sum(axis=1))


def filtered(mass, flows, words):
    for flow, word in zip(flows, words, strict=True):
        mass = (
            mass @ linalg.expm(flow) * np.all([SETS[:, at] == int(c) for at, c in enumerate(word) if c != "-"], axis=0)
        )
    return mass


@pytest.mark.parametrize("method", ["times", "collapsed"])
def test_missed_inspections_and_a_covariate(method):
    """Plant 1 was missed at first, when one of the four others was diseased, and plant 4 at the end."""
    start = np.bincount([1, 3], [3.5, 1.5], 32)
    flows = [generator(*point, PLACES["age"].to_numpy()) for point in zip(BETA, DECAY, strict=True)]
    mass = PRIOR[:, None] * [filtered(start, [flow, 2 * flow], ["11-00", "1110-"]) for flow in flows]
    exact = moments(mass, {"beta": BETA[:, None], "decay": DECAY[:, None], "n_occult": SETS[:, 4]})
    result = epinfer.fit(
        model("beta * target.age * exp(-decay * distance)"),
        long("1-000 11-00 1110-"),
        method=method,
        seed=1,
        min_ess=6000,
    )
    assert_posterior(result, exact)
    assert result.individuals.loc[0, ["id", "p_occult"]].tolist() == [
        "1 1",
        pytest.approx(exact["n_occult"][0], abs=0.03),
    ]


@pytest.mark.parametrize("method", ["times", "collapsed"])
def test_two_plots_on_a_lattice(method):
    flows = [generator(*point) for point in zip(BETA, DECAY, strict=True)]
    chances = [
        filtered(np.eye(32)[1], [flow, 2 * flow], ["11010", "11111"]).sum()
        * filtered(np.eye(32)[4], [1.5 * flow], ["01111"]).sum()
        for flow in flows
    ]
    table = pd.concat([long("10000 11010 11111").assign(plot="a"), long("00100 01111", (5, 6.5)).assign(plot="b")])
    assert_posterior(
        epinfer.fit(model(), table, method=method, seed=1, min_ess=10_000),
        moments(PRIOR * chances, {"beta": BETA, "decay": DECAY}),
    )


def test_a_rate_that_changes_between_surveys():
    flows = [
        (generator(beta, decay, background=0.1), generator(beta / 4, decay, background=0.1))
        for beta, decay in zip(BETA, DECAY, strict=True)
    ]
    chances = [
        filtered(np.eye(32)[1], [early, early / 2, 1.5 * late], ["10010", "1----", "11110"]).sum()
        for early, late in flows
    ]
    file = model("beta * by(time >= 1.5, {0: 1, 1: 0.25}) * exp(-decay * distance)", {"background": 0.1})
    assert_posterior(
        epinfer.fit(file, long("10000 10010 11110"), seed=1, min_ess=6000),
        moments(PRIOR * chances, {"beta": BETA, "decay": DECAY}),
    )


@pytest.mark.parametrize("method", [slow("times"), "collapsed"])
def test_an_introduction_has_its_exact_time(method):
    """With Q the generator, the integral of t**k * exp(Q t) over all earlier times is k! / (-Q)**(k + 1)."""
    found = []
    for point in zip(BETA, DECAY, strict=True):
        flow = generator(*point, background=0.05)
        wait, mass = np.pad(np.linalg.inv(-flow[:31, :31]), (0, 1)), (SETS.sum(axis=1) == 1) * 1.0
        found.append([filtered(mass := mass @ wait, [0 * flow, 2 * flow], ["11010", "11110"]).sum() for _ in range(3)])
    weights = PRIOR[:, None] * found
    mean, square = weights[:, 1:].sum(axis=0) * [-1, 2] / weights[:, 0].sum()
    exact = moments(weights[:, 0], {"beta": BETA, "decay": DECAY}) | {
        "introduction_time": (mean, np.sqrt(square - mean**2))
    }
    file = model(keys={"introduction": True, "background": 0.05})
    assert_posterior(epinfer.fit(file, long("11010 11110", (0, 2)), method=method, seed=1, min_ess=8000), exact)


GRID = pd.DataFrame({"x": np.arange(11) % 4, "y": np.arange(11) // 4, "age": np.linspace(0.5, 2, 11)})
MISSED = long("10000000000 000-0000-00 0000000000-", places=GRID)
SCENARIOS = {
    "lattice": (model(keys={"background": "epsilon"}), MISSED),
    "two kernels": (model("beta * source.age * exp(-decay * distance) + epsilon * target.age"), MISSED),
    "no scale": (
        model("exp(-decay * distance**2) * (beta + 0.2 * (time > 2))", {"background": "epsilon * target.age**decay"}),
        MISSED,
    ),
    "sharp": (model("8 * beta * exp(-3 * decay * distance**2)"), MISSED),
}


def drawn_chain(name, by_orders, rng):
    file = SCENARIOS[name][0]
    values = prior_values(template(name).parameters, rng)
    times = infection_times(template(name).model, values, None, rng)
    study = opened(file, pd.DataFrame(survey_table(template(name).field, times)))
    chain = frozen(FieldChain(study.recipe, by_orders, rng))
    found = chain.put(study.parameters.unconstrain(values.values()), np.minimum(times, 3)[study.recipe.plants])
    return study, chain, found


@cache
def template(name):
    return opened(*SCENARIOS[name], simulating=True)


def plain_log_likelihood(study, chain):
    """By stepping from event to event with every rate."""
    values, times = (
        study.parameters.named(chain.state.walker.point[1]),
        chain.state.times[np.argsort(study.recipe.plants)],
    )
    total, events = 0.0, np.unique([*times, 2.0])
    for begin, end in pairwise(events):
        healthy, epoch = np.flatnonzero(times >= end), study.model.epoch_after((begin + end) / 2)
        rates = sum(
            study.model.rates(values, epoch, source, healthy) for source in [None, *np.flatnonzero(times <= begin)]
        )
        total += np.log(rates[times[healthy] == end]).sum() * (end < 3) - rates.sum() * (end - begin)
    return total


@pytest.mark.parametrize("name", SCENARIOS)
@settings(max_examples=15)
@given(seed=st.integers(0, 2**32), by_orders=st.booleans())
def test_the_likelihood_equals_the_plain_one(name, seed, by_orders):
    study, chain, found = drawn_chain(name, by_orders and name != "no scale", np.random.default_rng(seed))
    assert found == pytest.approx(plain_log_likelihood(study, chain), abs=1e-7)
    chain.advance(4, NEVER)
    assert -np.diff(chain.state.totals[1::-1])[0] == pytest.approx(plain_log_likelihood(study, chain), abs=1e-7)


def replicate(name, by_orders, rng, stretch=1.0):
    _, chain, _ = drawn_chain(name, by_orders, rng)
    chain.state.near.distances[:] *= stretch
    chain.advance(0, NEVER)

    def summaries(sweeps):
        chain.advance(sweeps, NEVER)
        free, times = chain.state.walker.point[0], chain.state.times
        return [
            *free,
            *free**2,
            times.sum(),
            np.sum(times < 3),
            times @ np.sin(np.arange(11)),
            np.arcsinh(chain.state.totals[1]),
        ]

    return summaries(0), summaries(6)


@pytest.mark.parametrize(
    ("name", "by_orders"),
    [
        ("lattice", False),
        ("two kernels", True),
        ("no scale", False),
        ("sharp", True),
        slow("lattice", True),
        slow("two kernels", False),
        slow("sharp", False),
    ],
)
def test_sweeps_keep_the_joint_law(name, by_orders):
    assert drift(lambda rng: replicate(name, by_orders, rng), 300) < LIMIT


def test_wrong_distances_are_caught():
    assert drift(lambda rng: replicate("lattice", False, rng, stretch=1.5), 300) > LIMIT


@pytest.mark.long
def test_the_time_of_introduction_is_found_in_simulated_orchards():
    grid = pd.DataFrame({"x": np.arange(150) % 10, "y": np.arange(150) // 10, "first_positive": np.nan})
    file, scores = model(keys={"introduction": True, "introduction_time": 0}, surveys=[4, 5, 6]), []
    for seed in range(6):
        orchard = epinfer.simulate(file, grid, values={"beta": 0.6, "decay": 1.2}, seed=seed, quiet=True)
        row = epinfer.fit(file, orchard, seed=1, min_ess=100).summary.loc["introduction_time"]
        scores.append(row["mean"] / row["sd"])
        assert row["sd"] < 2
    assert np.abs(scores).max() < 3


def test_every_layout_gives_the_same_result():
    days = ["2024-05-01", "2024-05-02", "2024-05-04"]
    stretched = PLACES.assign(x=PLACES["x"] * 0.5)
    layouts = [
        (model(), long("10000 11010 11110")),
        (model(x_spacing=2), long("10000 11010 11110", days, stretched).sort_values(["y", "x"], kind="stable")),
        (model(surveys=[0, 1, 3]), PLACES.assign(first_positive=[-2, 1, 3, 1, None])),
        (
            model(status=days),
            PLACES.assign(**dict(zip(days, [[1, 0, 0, 0, 0], [1, 1, 0, 1, 0], [1, 1, 1, 1, 0]], strict=True))),
        ),
        (model(observed_until=3), long("10000 11010 11110 11111", (0, 1, 3, 4))),
        (model(reversions="first-positive"), long("10000 11010 10110")),
        (model(reversions="last-negative"), long("10001 11010 11110")),
    ]
    first, *others = (epinfer.fit(*layout, seed=1, workers=1 + at % 2) for at, layout in enumerate(layouts))
    for other in others:
        pd.testing.assert_frame_equal(first.summary, other.summary)
    assert first.individuals["infected_mean"].between(0, 1).sum() == 2


def test_a_kernel_of_limited_range_finds_a_start():
    line = pd.DataFrame({"x": range(30), "y": 0, "first_positive": [0] + [1] * 25 + [None] * 4})
    file = model("beta * (distance < 1.5)", priors={"beta": "Flat()"}, surveys=[0, 1])
    assert_posterior(epinfer.fit(file, line, method="collapsed", seed=1), {"beta": (26, np.sqrt(26))})
    refused("nothing could have infected plant '29 0'", file, line.assign(first_positive=[0] + [None] * 28 + [1]))


@pytest.mark.parametrize(
    ("file", "table", "words"),
    [
        (model(), long("11000 10010 10100"), "later healthy: '1 0', '0 1'"),
        (model(), long("10000 11010 11210"), "row 12, column 'status'"),
        (model(), long("10000 11010 11110", (0, 1, 1)), "row 10 is of the same plant and survey as row 5"),
        (model(), long("10000", [0]), "at least two surveys"),
        (model(), long("00000 01000 01100"), "nothing could have infected"),
        (model(keys={"introduction": True}), long("00000 01000 01100"), "was diseased at its first survey"),
        (model("beta * target.age"), long("10000 11010 11110").assign(age=range(15)), "row 5, column 'age'"),
        (
            model("beta * distance**-decay"),
            long("10000 11010 11110", places=PLACES.assign(id=list("abcde"), y=0)),
            "is infinite",
        ),
        (model(surveys=[3, 1]), PLACES.assign(first_positive=1), "the times must rise"),
        (model(x_spacing=0), long("10000 11010 11110"), "x_spacing"),
    ],
)
def test_bad_input_is_refused(file, table, words):
    refused(words, file, table)


@needs_shared
def test_the_spanish_orchards_fit_together():
    spacing = "by(orchard, {{'IVI3and4': {0}, 'IVI6and7': {0}, 'El_Realengo': 5.5}})"
    data = {"plot": "orchard", "time": "year", "x_spacing": spacing.format(2), "y_spacing": spacing.format(6)}
    priors = PRIORS | {"decay": "Exponential(mean=1)", "beta": "Exponential(mean=1)"}
    table = SHARED / "data" / "citrus_tristeza_spain.csv"
    refused("reversions", model(**data), table)
    assert epinfer.fit(
        model(keys={"background": "epsilon"}, priors=priors, reversions="first-positive", **data), table, seed=1
    ).converged


def test_the_example_s_other_kernels_fit():
    table = pd.read_csv(EXAMPLES / "surveys" / "data.csv")
    for rate in ("beta * distance**-decay", "beta * exp(-distance**2 / (2 * decay**2))"):
        assert epinfer.fit(
            model(rate, {"background": "epsilon"}, x="row", y="tree", time="date"), table, seed=1
        ).converged
