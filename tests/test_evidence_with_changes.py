"""The evidence with a calendar, random walks and effects, against averages over the priors in plain NumPy."""

import math

import numpy as np
import pandas as pd
import pytest
from stage_models import NORMAL, SHEDDING, WALK, stage, tiny
from support import refused, slow

import epinfer
from epinfer.inference.progress import Silent
from epinfer.inference.settings import Settings
from epinfer.studies import open_study
from epinfer.studies.cases.staged import evidence

ONSETS = np.array([2.6, 3.2, np.nan, 3.5, 3.9, 0.5])
CUTS, SEASON, STRETCH = np.array([0, 1.4, 1.5, 2.5, 3, 4]), np.array([1, 1.6, 1.6, 0.5, 0.5]), [0, 0, 1, 1, 2]
BACKGROUND = "alpha * calendar.season * exp(walk)"


def imported(factor="1", **effects):
    """Two groups of three, in which nobody infects anybody and every infection is seen."""
    model, data = tiny(
        {"ill": stage("Exponential(mean=1)", None, 1)},
        (3, 3),
        seen={"ill": {}},
        end=4,
        rate="0 * beta",
        background=f"{BACKGROUND} * {factor}",
        effects={"walk": WALK | {"every": 1.5}} | effects,
    )
    model["priors"]["drift"] = "Exponential(mean=0.8)"
    return model, data | {"file": data["file"].assign(entered_ill=ONSETS)}


def plain_evidence(with_effects=False, count=200_000):
    """Its own error is below 0.01."""
    rng = np.random.default_rng(1)
    steps = rng.normal(0, rng.exponential(0.8, (count, 1)), (count, 3)) * [0, 1, 1]
    rates = rng.gamma(4, 1 / 40, (count, 1)) * SEASON * np.exp(steps.cumsum(axis=1))[:, STRETCH]
    factors = np.ones((count, 6))
    if with_effects:
        shape = rng.uniform(0.6, 3, (count, 1))
        factors *= (rng.gamma(shape, size=(count, 2)) / shape)[:, [0, 1, 0, 0, 1, 0]]
        factors *= np.exp(rng.normal(0, rng.gamma(3, 1 / 5, (count, 1)), (count, 4)))[:, [0, 0, 1, 2, 2, 3]]
    at_risk, ill = np.diff(np.fmin(CUTS[:, None], ONSETS), axis=0), ~np.isnan(ONSETS)
    hazards = rates[:, np.searchsorted(CUTS, ONSETS[ill]) - 1] * factors[:, ill]
    return math.log(np.mean(hazards.prod(axis=1) * np.exp(-(rates @ at_risk * factors).sum(axis=1))))


def evidence_of(model, data, **settings):
    """The draws only start the chains that a model with a walk runs."""
    study, rng = open_study(model, data, None)[1], np.random.default_rng(1)
    draws = {name: law.draw(rng, 50) for name, law in study.parameters.free.items()}
    return study.evidence(draws, Settings(seed=1, workers=1, **settings), Silent())


def assert_close(found, exact, error=0.01):
    assert found.trusted
    assert abs(found.log - exact) < 4 * math.hypot(found.error, error) < 0.6


@pytest.mark.long
def test_the_filter_averages_over_a_walk():
    found = evidence_of(*imported())
    assert found.method == "importance sampling"
    assert_close(found, plain_evidence())


@pytest.mark.parametrize("budget", [2e5, slow(1e7)])
def test_annealing_averages_over_a_walk_and_over_effects_within_and_across_groups(budget, monkeypatch):
    for name, value in {"BUDGET": budget, "HISTORIES": 30, "SCORES_ESS": 100}.items():
        monkeypatch.setattr(evidence, name, value)
    effects = {"place": SHEDDING | {"by": "site"}, "mixing": NORMAL | {"by": "room"}}
    assert_close(evidence_of(*imported("target.place * exp(target.mixing)", **effects)), plain_evidence(True))


def test_a_walk_with_too_many_steps_is_out_of_reach():
    model, data = imported()
    model["effects"]["walk"]["every"] = 0.05
    assert math.isnan(evidence_of(model, data).log)


def shorthand(law="Normal(mean=0, sd=drift)"):
    return {
        "study": "cases",
        "data": {"observed_from": 0, "observed_until": 4, "calendar": "calendar.csv"},
        "model": {"rate": 0, "background": BACKGROUND},
        "effects": {"walk": {"law": law, "every": 1.5}},
        "priors": {"alpha": "Gamma(shape=4, rate=40)", "drift": "Exponential(mean=0.8)"},
    }


SEEN = {
    "file": pd.DataFrame({"id": range(6), "infectious": ONSETS, "removed": ONSETS + 0.05}),
    "calendar": pd.DataFrame({"time": CUTS[:-1], "season": SEASON}),
}


def test_the_shorthand_averages_over_a_walk():
    assert_close(evidence_of(shorthand(), SEEN), plain_evidence())


def test_the_shorthand_refuses_steps_that_it_cannot_standardise():
    refused("Give it a Normal law", shorthand("Beta(drift, 1)"), SEEN, evidence=True)


@pytest.mark.long
@pytest.mark.parametrize("route", ["importance sampling", "SMC"])
@pytest.mark.parametrize("factor", ["calendar.season", "calendar.season * exp(walk)"])
def test_with_unseen_times_the_shorthand_has_the_evidence_of_the_filter(factor, route, monkeypatch):
    monkeypatch.setattr("epinfer.studies.cases.evidence.MOST_DIRECT_CASES", 99 * (route != "SMC"))
    model = shorthand() | {"model": {"rate": f"beta * {factor} / N", "background": "alpha"}}
    model["priors"]["beta"] = "Gamma(shape=4, rate=3)"
    if "walk" not in factor:
        del model["effects"], model["priors"]["drift"]
    data = SEEN | {"file": pd.DataFrame({"id": range(4), "removed": [0.8, 1.9, 2.2, np.nan]})}
    staged = model | {
        "stages": {"ill": stage("Exponential(mean=1)", None, 1)},
        "seen": {"recovered": {"time": "removed"}},
    }
    model["model"] = model["model"] | {"infectious_period": "Exponential(mean=1)"}
    one, other = (epinfer.fit(form, data, seed=1, workers=1, evidence=True).run for form in (model, staged))
    assert one["evidence_method"] == route
    error = math.hypot(one["log_evidence_se"], other["log_evidence_se"])
    assert abs(one["log_evidence"] - other["log_evidence"]) < 4.5 * error < 0.6
