"""The tolerance of `abc`: one that is given, and one for a simulator with no randomness."""

import json
import math
import re

import pandas as pd
import pytest
from support import EXAMPLES, SMALL, assert_posterior, cases, refused

import epinfer
from epinfer.cli import app
from epinfer.inference.settings import Settings, stored_settings

pytestmark = pytest.mark.xdist_group("simulators")
PRIORS = {"start": "Uniform(0, 5)", "growth": "Uniform(0, 1)"}
OPTIONS = {"seed": 1, "workers": 1}


def curve(theta, u):
    return [theta[0] * math.exp(theta[1] * day) for day in (1, 2, 3)]


@pytest.mark.parametrize("observed", [curve([2, 0.5], None), [3, 6, 8.7]], ids=["on the curve", "off it"])
def test_a_simulator_with_no_randomness_does_not_collapse_and_says_so(observed):
    result = epinfer.fit(epinfer.Simulator(curve, PRIORS, observed=observed), **OPTIONS)
    assert result.summary.loc["start", "sd"] > 0.02
    assert result.summary.loc["start", "mean"] == pytest.approx(2, abs=0.4)
    assert "The simulator has no randomness" in result.run["warnings"][0]


def test_exact_matches_of_such_a_simulator_are_still_found():
    model = epinfer.Simulator(lambda theta, u: [round(100 * theta[0])], {"a": "Uniform(0, 5)"}, observed=[70])
    result = epinfer.fit(model, **OPTIONS)
    assert_posterior(result, {"a": (0.7, 0.01 / math.sqrt(12))})
    assert not result.run["warnings"]


def test_a_given_tolerance_is_the_width_of_the_match():
    model = epinfer.Simulator(lambda theta, u: [theta[0]], {"a": "Uniform(0, 4)"}, observed=[1])
    result = epinfer.fit(model, tolerance=0.003, **OPTIONS)
    assert result.run["tolerance"] == 0.003
    assert_posterior(result, {"a": (1, 0.003 * result.run["summary_scales"][0] / math.sqrt(3))})


def test_a_tolerance_that_cannot_be_reached_ends_the_run_with_one_that_can():
    model = epinfer.Simulator(curve, PRIORS, observed=[3, 6, 8.7])
    result = epinfer.fit(model, tolerance=0.01, **OPTIONS)
    assert not result.converged
    assert "Give a larger tolerance" in result.run["warnings"][0]
    assert epinfer.fit(model, tolerance=1.5 * result.run["tolerance"], **OPTIONS).converged


def test_the_command_takes_a_tolerance_and_an_update_keeps_it(tmp_path):
    model = epinfer.init("genotypes", tmp_path)
    model.write_text(model.read_text().replace("10000", "50"))
    pd.DataFrame({"cluster_size": [1, 3], "clusters": [6, 2]}).to_csv(tmp_path / "data.csv", index=False)
    line = f"--method abc --tolerance 0.9 --min-ess 50 --seed 1 --out {tmp_path / 'run'}"
    assert not app(["fit", str(model), *line.split()], standalone_mode=False)
    assert re.search("epinfer fit .* --tolerance 0.9", (tmp_path / "run/report.html").read_text())
    assert epinfer.update(tmp_path / "run").run["tolerance"] == 0.9


def test_earlier_runs_keep_their_settings_and_fingerprints():
    """Their run.json has the tolerance that was reached, which is no setting."""
    settings = stored_settings({"seed": 1, "method": "abc", "tolerance": 0.3}, {})
    assert settings == Settings(1, "abc")
    assert json.dumps(settings.lasting) == (
        '{"seed": 1, "method": "abc", "chains": 4, "min_ess": 400, "share": null, "particles": null, "moves": null, '
        '"duplicates": null, "evidence": null}'
    )


def test_a_tolerance_is_refused_where_it_means_nothing():
    refused("--tolerance has no effect", cases(), SMALL, tolerance=1)
    refused("--tolerance has no effect", EXAMPLES / "genotypes/model.toml", tolerance=1)
    refused("--tolerance is -1", EXAMPLES / "genotypes/model.toml", method="abc", tolerance=-1)
