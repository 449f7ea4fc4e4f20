"""The evidence of each study against closed forms and exact filtering. Wards are in `test_ward.py`."""

import math

import numpy as np
import pandas as pd
import pytest
from markov_sir import filtered
from scipy import special, stats
from support import cases, refused

import epinfer


def assert_evidence(exact, model, data, **options):
    run = epinfer.fit(model, data, seed=1, evidence=True, **options).run
    assert abs(run["log_evidence"] - exact) < 4 * run["log_evidence_se"] < 0.3, run
    return run


@pytest.mark.parametrize("method", ["auto", "power-posterior"])
def test_households_of_one_where_the_data_rule_out_half_the_prior(method):
    keys = {"household_escape": 0.5, "community_escape": "qc"}
    model = {"study": "households", "model": keys, "priors": {"qc": "Uniform(0, 2)"}}
    table = pd.DataFrame({"household_size": 1, "infected": [0, 1], "households": [110, 23]})
    assert_evidence(special.betaln(111, 24) - math.log(2), model, table, evidence_method=method)


@pytest.mark.parametrize("method", ["auto", "power-posterior"])
def test_cases_with_known_times(method):
    table = pd.DataFrame({"infectious": [0, 1], "removed": [2, 3]})  # the exposure is 1 + 2 + 2, each at beta / 3
    exact = math.log(1 / 3 * 1 / 3 * 2**2 * 2 / (2 + 5 / 3) ** 3)
    assert_evidence(exact, cases({"infectious_period": None}, population=3), table, evidence_method=method)


@pytest.mark.parametrize("until", [None, 2.5])
@pytest.mark.parametrize("route", ["importance sampling", "SMC"])
def test_cases_with_unknown_times(route, until, monkeypatch):
    monkeypatch.setattr("epinfer.studies.cases.evidence.MOST_DIRECT_CASES", 99 * (route != "SMC"))
    monkeypatch.setattr("epinfer.studies.cases.evidence.RUNS", 18)  # the error from six is itself too noisy to test by
    removals, beta = np.array([0, 0.7, 1.5, 2.2]), np.linspace(0.01, 9, 300)
    counts = (
        filtered(removals, 8, until, beta, np.ones(300)).sum(axis=1)
        @ stats.gamma(2, scale=0.5).pdf(beta)
        * (beta[1] - beta[0])
    )
    model = cases({"infectious_period": "Exponential(rate=1)"}, population=8, observed_until=until)
    run = assert_evidence(math.log(counts / (8 * 7 * 6 * 5)), model, pd.DataFrame({"removed": removals}))
    assert run["evidence_method"] == route


def test_powers_are_refused_where_times_are_unknown():
    refused(
        "do not lead back to the prior",
        cases(population=8),
        pd.DataFrame({"removed": [0, 1]}),
        evidence_method="power-posterior",
    )


@pytest.mark.xdist_group("surveys")
def test_surveys_with_a_plant_missed_at_each_end():
    table = pd.DataFrame({"id": list("abcd"), "0": [1, 0, None, 0], "2": [1, 1, 0, None]})
    model = {
        "study": "surveys",
        "data": {"status": ["0", "2"]},
        "model": {"rate": 0, "background": "e"},
        "priors": {"e": "Exponential(rate=1)"},
    }
    assert_evidence(math.log(1 / 3 - 1 / 5), model, table)  # c must have been healthy at first, so that is given


@pytest.mark.xdist_group("simulators")
def test_a_simulator_and_genotypes():
    model = epinfer.Simulator(lambda theta, u: 0.0 if u.next() < theta[0] else -math.inf, {"p": "Beta(1, 3)"})
    assert_evidence(math.log(1 / 4), model, None)
    keys = {"birth": 1, "death": "d", "mutation": 1, "population": 2}  # the pair is there if a birth comes first
    model = {"study": "genotypes", "model": keys, "priors": {"d": "Uniform(0, 1)"}}
    assert_evidence(math.log(math.log(2)), model, pd.DataFrame({"cluster_size": [2]}))


@pytest.mark.xdist_group("simulators")
def test_simulators_are_compared_by_their_stored_evidence(tmp_path):
    for name, prior in (("low", "Beta(1, 3)"), ("high", "Beta(3, 1)")):
        model = epinfer.Simulator(lambda theta, u: math.log(theta[0]), {"p": prior})
        epinfer.fit(model, method="isebc", seed=1, evidence=True, out=tmp_path / name)
    table = epinfer.compare(tmp_path / "low", tmp_path / "high").table
    assert (abs(table["probability"] - [0.25, 0.75]) < 4 * table["probability_se"]).all()
