"""`ward` and the evidence: against exact filtering over the beds, and for invariance."""

import json
import math
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from geweke import LIMIT, drift, frozen, prior_values
from scipy import linalg, stats
from support import SHARED, assert_posterior, command, moments, needs_shared, opened, refused

import epinfer
from epinfer.samplers.walker import NEVER
from epinfer.spec.distributions import read_prior
from epinfer.studies.ward.chain import WardChain
from epinfer.studies.ward.model import simulate

pytestmark = [pytest.mark.xdist_group("ward"), pytest.mark.usefixtures("bare_reports")]

STAYS = pd.DataFrame(
    {"patient": list("abcd"), "admitted": [0, 0.5, 1, 3], "discharged": [3, 5, 4, 6.0], "isolated": [2, None, 1, None]}
)
SWABS = pd.DataFrame(
    {"patient": list("aabbbccdd"), "time": [0, 2, 0.5, 2.5, 5, 1, 3.5, 3, 5.5], "positive": [1, 0, 0, 0, 1, 0, 1, 0, 0]}
)
TABLES = {"file": STAYS, "swabs": SWABS}
PRESSURES = {
    "0.05 + beta * (n_open + 0.3 * n_isolated)": lambda beta, free, apart: 0.05 + beta * (free + 0.3 * apart),
    "beta * (n_open > 0)": lambda beta, free, apart: beta * (free > 0),
    "beta": lambda beta, free, apart: beta + 0 * free,
}
LINEAR = next(iter(PRESSURES))
BETA = np.geomspace(0.003, 6, 60)


def model(pressure=LINEAR, keys=None, priors=None, **data):
    keys = {"pressure": pressure, "imported": 0.3, "sensitivity": 0.8} | (keys or {})
    return {"study": "ward", "data": data, "model": keys, "priors": {"beta": "Gamma(shape=2, rate=4)"} | (priors or {})}


def filtered(pressure, beta):
    """The probability of the swabs, with each set of those ever colonised."""
    sets, mass, times = np.arange(16)[:, None] >> np.arange(4) & 1, np.eye(16)[0], np.arange(0, 6.5, 0.5)
    for time in times:
        for stay in np.flatnonzero(STAYS["admitted"] == time):
            mass = 0.7 * mass + 0.3 * mass[np.arange(16) ^ 1 << stay]
        for swab in SWABS[SWABS["time"] == time].itertuples():
            mass = mass * np.abs(1 - swab.positive - 0.8 * sets[:, "abcd".index(swab.patient)])
        inside, apart = (
            ((STAYS["admitted"] <= time) & (time < STAYS["discharged"])).to_numpy(),
            (STAYS["isolated"] <= time).to_numpy(),
        )
        rates, flow = PRESSURES[pressure](beta, sets @ (inside & ~apart), sets @ (inside & apart)), np.zeros((16, 16))
        for stay in np.flatnonzero(inside):
            flow[np.arange(16), np.arange(16) | 1 << stay] += rates * (1 - sets[:, stay])
        mass = mass @ linalg.expm(0.5 * (flow - np.diag(flow.sum(axis=1))))
    return mass


@cache
def joint(pressure):
    return (
        np.array([filtered(pressure, beta) for beta in BETA])
        * (stats.gamma(2, scale=0.25).pdf(BETA) * BETA)[:, None]
        * math.log(BETA[1] / BETA[0])
    )


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wards")
    return [
        epinfer.fit(model(pressure), TABLES, seed=1, min_ess=5000, out=folder / str(at), evidence=at > 0)
        for at, pressure in enumerate(PRESSURES)
    ]


def test_the_posterior_and_the_evidence_are_exact(runs):
    for pressure, result in zip(PRESSURES, runs, strict=True):
        assert_posterior(result, moments(joint(pressure), {"beta": BETA[:, None], "n_occult": np.arange(16) >> 3}))
        if "log_evidence" in result.run:
            assert (
                abs(result.run["log_evidence"] - math.log(joint(pressure).sum()))
                < 4 * result.run["log_evidence_se"]
                < 0.11
            )


def test_evidence_and_reversible_jumps_give_the_exact_probabilities(runs, tmp_path, monkeypatch):
    monkeypatch.setattr("epinfer.studies.ward.study.JUMP_ESS", 1500)
    exact, folders = np.array([joint(pressure).sum() for pressure in PRESSURES]), [run.folder for run in runs]
    for method in ("evidence", "reversible-jump"):
        table = epinfer.compare(*folders, method=method).table
        assert (abs(table["probability"] - exact / exact.sum()) < 4 * table["probability_se"]).all()
    assert "log_evidence" in json.loads((folders[0] / "run.json").read_text())
    assert "Bayes factor" in command("compare", *folders, cwd=tmp_path).stdout
    assert (tmp_path / "comparison" / "comparison.png").read_bytes().startswith(b"\x89PNG")


def test_runs_on_different_data_are_refused(runs, tmp_path):
    epinfer.fit(model(), TABLES | {"swabs": SWABS[:-1]}, seed=1, out=tmp_path)
    with pytest.raises(epinfer.InputError, match="they differ in the swabs"):
        epinfer.compare(runs[0].folder, tmp_path)


def test_updated_runs_are_compared_day_by_day_and_lindley_s_paradox_is_shown(tmp_path):
    """With perfect swabs the negatives set a limit to `b`, so the draws can be reweighted to a wider prior."""
    tables, perfect = TABLES | {"swabs": SWABS.drop(1)}, {"sensitivity": 1}
    rivals = {
        "constant": model("0.05 * beta", perfect),
        "spread": model("0.05 * beta + b * n_open", perfect, priors={"b": "Exponential(mean=0.6)"}),
    }
    for name, file in rivals.items():
        epinfer.fit(file, tables, until=3, seed=1, min_ess=2000, out=tmp_path / name)
        epinfer.update(tmp_path / name, tables)
    comparison = epinfer.compare(*(tmp_path / name for name in rivals))
    assert comparison.by_day["time"].tolist() == [3, 3, 6, 6]
    assert comparison.sensitivity.iloc[:3, 1].is_monotonic_decreasing
    assert "Lindley's paradox" in str(comparison)


def test_matched_priors_have_the_same_moments():
    (text,) = epinfer.match(model("2 * beta"), model("beta", priors={"beta": "Exponential(mean=9)"}), TABLES).values()
    assert (read_prior(text).a, read_prior(text).b) == pytest.approx((2, 2))


@pytest.mark.parametrize("pressure", list(PRESSURES)[:2])
def test_sweeps_keep_the_joint_law(pressure):
    template = opened(
        model(pressure, {"imported": "phi", "sensitivity": "z"}, {"phi": "Beta(2, 3)", "z": "Beta(3, 2)"}), TABLES
    ).model

    def replicate(rng, hidden=0):
        values = prior_values(template.parameters, rng)
        times, positive = simulate(template, values, rng)
        positive[:hidden] = 0
        chain = frozen(WardChain(replace(template, records=replace(template.records, positive=positive)), rng))
        assert np.isfinite(chain.put(template.parameters.unconstrain(values.values()), times))

        def summaries(sweeps):
            chain.advance(sweeps, NEVER)
            return [*chain.state.walker.point[0], *np.minimum(chain.state.colonised, 7), *chain.state.counts]

        return summaries(0), summaries(3)

    assert drift(replicate, 1200) < LIMIT < drift(lambda rng: replicate(rng, hidden=5), 300)


def test_whole_days_follow_the_documented_rule():
    stays = pd.DataFrame(
        {"patient": [1, 1], "admitted": ["2024-03-01", "2024-03-03"], "discharged": ["2024-03-01", "2024-03-05"]}
    )
    swabs = pd.DataFrame({"patient": 1, "time": ["2024-03-01", "2024-03-05"], "positive": ["no", "yes"]})
    records = opened(model(), {"file": stays, "swabs": swabs}).records
    assert (records.discharged.tolist(), records.time.tolist(), records.stay.tolist()) == ([1, 5], [0, 4.5], [0, 1])


@needs_shared
def test_the_simulated_ward_of_bitrugs_fits():
    tables = {
        key: SHARED / "data" / f"ward_simulated_{name}.csv" for key, name in (("file", "patients"), ("swabs", "swabs"))
    }
    roles = {"admitted": "admission_day", "discharged": "discharge_day", "time": "day", "positive": "result"}
    file = model("beta * n_open", {"imported": "phi"}, {"phi": "Beta(1, 1)"}, whole_days=True, **roles)
    assert epinfer.fit(file, tables, seed=1).summary.loc["n_imported", "mean"] == pytest.approx(10, abs=4)


def test_bad_records_are_refused():
    refused("row 2: the swab at 0.25 is outside the stay", model(), TABLES | {"swabs": SWABS.replace({0.5: 0.25})})
    refused("row 7: the DataFrame has no patient 'e'", model(), TABLES | {"swabs": SWABS.replace({"d": "e"})})
    refused("row 3: discharged at 2, before admitted", model(), TABLES | {"file": STAYS.replace({6.0: 2.0})})
    refused("`beta` is improper", model(priors={"beta": "Flat()"}), TABLES, evidence=True)
    refused("power-posterior is not valid", model(), TABLES, evidence_method="power-posterior")


def test_an_update_with_new_swabs_reads_the_stays_again_too(tmp_path):
    STAYS[:3].to_csv(stays := tmp_path / "stays.csv", index=False)
    epinfer.fit(model(), {"file": stays, "swabs": SWABS[:7]}, out=tmp_path / "run", seed=1, min_ess=50)
    STAYS.to_csv(stays, index=False)
    SWABS.to_csv(tmp_path / "swabs.csv", index=False)
    result = epinfer.update(tmp_path / "run", tmp_path / "swabs.csv")
    assert sorted(result.individuals["id"]) == list("abcd")
    assert result.run["sources"] == {"file": "../stays.csv", "swabs": "../swabs.csv"}
