"""The exact likelihood of small groups with Markov stages, and the evidence that comes from it."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from plain_stages import FORMS, LONGEST_WAIT, WINDOW, draw_effects, log_observations, replicate, simulate
from scipy import special, stats
from stage_models import ERLANG, EXPONENTIAL, GEOMETRIC, NAMED, NORMAL, STAYS, VISITS, stage, swabs, tiny
from support import slow

from epinfer import InputError
from epinfer.engine.markov import motion
from epinfer.engine.markov.likelihood import exact_filter
from epinfer.inference.progress import Silent
from epinfer.inference.settings import Settings
from epinfer.model.histories import Draw
from epinfer.studies import open_study

COARSE = FORMS[1:]
SEEN = {"ill": {"share": "reported"}}
MODELS = {
    "carriage": tiny(
        {"carrier": stage(EXPONENTIAL, "susceptible", 1, initial_share="prevalence")},
        tests={"swab": swabs([0, 1.3], "carrier")},
        background="alpha * (1 + 4 * (time < 1))",
    ),
    "relapse": tiny(
        {
            "ill": stage(ERLANG, {"dormant": "branch", "susceptible": "1 - branch"}, 1, initial_count=1),
            "dormant": stage("Exponential(mean=length * (1 + target.risk))", "ill"),
        },
        (2,),
        seen=SEEN,
        tests={"swab": swabs([None], "ill")},
        end=3,
        rate="beta * contact",
    ),
    "to-the-end": tiny(
        {"latent": stage(EXPONENTIAL, "ill", initial_count=1), "ill": stage(ERLANG, None, 1, initial_count=1)},
        seen=SEEN,
        tests={"blood": swabs([None], "recovered")},
        end=None,
    ),
    "index": tiny(
        {"latent": stage(EXPONENTIAL, "ill"), "ill": stage("Exponential(mean=1)", None, "1 + target.risk")},
        (2,),
        seen=SEEN,
        tests={"swab": swabs([2.5], "ill")},
        start=None,
        end=None,
        rate="beta * (1 - 0.6 * (time >= 2))",
    ),
    "daily-carriage": tiny(
        {"carrier": stage(GEOMETRIC, "susceptible", 1, initial_share="prevalence")},
        tests={"swab": swabs([0, 3], "carrier")},
        discrete=True,
        rate="beta * calendar.season ** target.risk * calendar.open / N",
        background="alpha * (1 + 4 * (time < 2))",
    ),
    "daily-zeros": tiny(
        {
            "latent": stage("Geometric(p=leave)", "ill", initial_count=1),
            "ill": stage("Geometric(p=0.4)", {"dormant": "branch", "susceptible": "1 - branch"}, 1),
            "dormant": stage("Fixed(2)", "ill"),
        },
        (2,),
        seen=SEEN,
        tests={"swab": swabs([0, 2], "ill")},
        end=3,
        discrete=True,
    ),
    "daily-index": tiny(
        {"latent": stage("Geometric(p=leave)", "ill"), "ill": stage("2 + Geometric(p=0.6)", None, 1)},
        (2,),
        seen=SEEN,
        start=None,
        end=4,
        discrete=True,
    ),
}


def log_likelihood(staged, values):
    return exact_filter(staged.model, staged.observations).log_likelihood(values)


def by_simulation(staged, values, count, rng):
    """Unbiased estimates of the likelihood, with any effects averaged over.

    An index case's time is uniform over all that matter."""
    width = (LONGEST_WAIT + WINDOW) if staged.model.has_index else 1
    times = rng.uniform(-LONGEST_WAIT, WINDOW, count)
    times = np.floor(times) if staged.model.discrete else times
    effects = [draw_effects(staged, values, rng) for _ in times]
    pairs = zip(times.tolist(), effects, strict=True)
    draws = (Draw(values, simulate(staged, values, rng, time, own), own) for time, own in pairs)
    return width * np.exp([log_observations(staged, draw) for draw in draws])


@pytest.mark.parametrize(
    ("name", "count", "tables"), [*((name, 1500, 1) for name in MODELS), *(slow(name, 8000, 4) for name in MODELS)]
)
def test_the_filter_agrees_with_simulation(name, count, tables):
    """Each table is the likeliest of a few with a detection, as simulation says nothing of a rare one."""
    staged, rng = MODELS[name].staged(), np.random.default_rng(1)
    for _ in range(tables):
        drawn = (replicate(staged, rng, FORMS if staged.model.discrete else COARSE) for _ in range(1000))
        detected = (pair for pair in drawn if pair[0].observations.detected(len(staged.roll.sizes)).any())
        options = [next(detected) for _ in range(4)]
        seen, draw = max(options, key=lambda pair: log_likelihood(pair[0], pair[1].values))
        exact, estimates = math.exp(log_likelihood(seen, draw.values)), by_simulation(seen, draw.values, count, rng)
        assert abs(estimates.mean() - exact) < 4.5 * math.sqrt(exact * estimates.max() / count)


@pytest.mark.parametrize("name", ["relapse", "to-the-end", "index"])
def test_an_exact_entry_has_the_density_of_a_narrow_interval(name):
    staged, rng, width, records = MODELS[name].staged(), np.random.default_rng(1), 1e-6, 0
    while records < 8:
        seen, draw = replicate(staged, rng, ("exact",))
        (entries,) = seen.observations.entries
        wide = replace(seen.observations, entries=(replace(entries, latest=entries.latest + width),))
        narrow = log_likelihood(replace(seen, observations=wide), draw.values) - len(entries.row) * math.log(width)
        assert log_likelihood(seen, draw.values) == pytest.approx(narrow, abs=1e-3)
        records += len(entries.row)


@pytest.mark.parametrize("discrete", [False, True])
def test_groups_that_share_their_matrices_add_up(discrete):
    rng = np.random.default_rng(1)
    stages = {"carrier": stage(GEOMETRIC if discrete else ERLANG, "susceptible", 1, initial_share="prevalence")}
    rate, tests = "beta * (1 - 0.6 * (time >= 2))", {"swab": swabs([1, 4], "carrier")}
    model, data = tiny(stages, (2, 2, 3, 2), tests=tests, discrete=discrete, rate=rate)
    people = data["file"].assign(swab_time0=rng.integers(0, 4, 9), swab_result0=rng.integers(0, 2, 9))
    people = pd.concat([people, people[:2].assign(id=["twin0", "twin1"], home=4)])
    tables = [people, *(home for _, home in people.groupby("home"))]
    whole, *parts = (open_study(model, table, None)[1].model for table in tables)
    values = dict.fromkeys(whole.model.parameters.free, 0.6) | {"stray": 0.1}
    assert log_likelihood(whole, values) == pytest.approx(sum(log_likelihood(part, values) for part in parts))


def test_fast_rates_take_another_route_to_the_same_answer(monkeypatch):
    seen, draw = replicate(NAMED["carriage"].staged(), np.random.default_rng(1))
    usual = log_likelihood(seen, draw.values)
    monkeypatch.setattr(motion, "MOST_TERMS", 0)
    assert log_likelihood(seen, draw.values) == pytest.approx(usual)


@pytest.mark.parametrize("wrong", [{"beta": -0.1}, {"alpha": -0.1}, {"length": -1}, {"prevalence": 1.1}, {"stray": 2}])
def test_values_that_are_not_rates_or_probabilities_have_likelihood_zero(wrong):
    seen, draw = replicate(NAMED["carriage"].staged(), np.random.default_rng(1))
    assert log_likelihood(seen, draw.values | wrong) == -math.inf


@pytest.mark.parametrize("name", ["removals", "late-reports", "profile", "final-sizes", "daily-households"])
def test_the_filter_declines_stages_that_are_not_markov(name):
    staged = NAMED[name].staged()
    assert exact_filter(staged.model, staged.observations) is None


@pytest.mark.parametrize(
    "change",
    [
        {"stays": STAYS},
        {"rate": "beta * same(ward)", "spells": ["ward"]},
        {"rate": "beta * contact", "dates": VISITS},
        {"rate": "beta * exp(source.mixing)", "effects": {"mixing": NORMAL}},
        {"seen": {"ill": {"share": "calendar.open"}}},
    ],
)
def test_the_filter_declines_what_it_would_ignore(change):
    stages = {"ill": stage(EXPONENTIAL, None, 1, initial_count=1)}
    plain, changed = (tiny(stages, **({"seen": SEEN} | keys)).staged() for keys in ({}, change))
    assert exact_filter(plain.model, plain.observations) is not None
    assert exact_filter(changed.model, changed.observations) is None


def prevalence_survey(prior):
    """Two of five are carriers at the start, and nothing else is seen."""
    stages = {"carrier": stage("Exponential(mean=1)", "susceptible", 1, initial_share="prevalence")}
    model, data = tiny(stages, (2, 3), tests={"swab": {"times": [0], "positive": {"carrier": 1}}}, rate="0.3")
    people = data["file"].assign(swab_result0=[1, 0, 0, 1, 0])
    return open_study(model | {"priors": {"prevalence": prior}}, people, None)[1]


def test_the_evidence_of_a_survey_of_prevalence_is_a_beta_function():
    draws = {"prevalence": stats.beta(4, 6).rvs((4, 200), random_state=1)}
    found = prevalence_survey("Beta(2, 3)").evidence(draws, Settings(seed=1, workers=1), Silent())
    assert found.trusted
    assert found.log == pytest.approx(special.betaln(4, 6) - special.betaln(2, 3), abs=4 * found.error)


def test_the_evidence_needs_proper_priors():
    with pytest.raises(InputError, match="improper"):
        prevalence_survey("Flat()").check_evidence("auto")
