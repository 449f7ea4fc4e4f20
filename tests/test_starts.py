"""Chains start where the posterior has mass, stragglers start again, and real second modes are kept."""

import numpy as np
import pandas as pd
import pytest
from support import SHARED, cases, needs_shared, opened
from test_runner import Autoregression, run

import epinfer
from epinfer.inference.checkpoint import Checkpoint
from epinfer.inference.estimate import from_run
from epinfer.inference.progress import Silent
from epinfer.inference.runner import APART_SWEEPS, run_chains
from epinfer.inference.settings import Settings
from epinfer.inference.stragglers import Height, stragglers
from epinfer.inference.team import assembled
from epinfer.studies.cases.mcmc import fitting
from epinfer.studies.surveys import chain as survey_chain


class InPeak(Autoregression):
    """It never leaves the peak in which it starts, which is `depth` below the highest."""

    def __init__(self, rng, centre=0.0, depth=0.0):
        super().__init__(rng)
        self.value, self.centre, self.depth = rng.normal(), centre, depth

    def height(self):
        return Height(-self.depth - self.value**2 / 2, parameters=1)


def first_start_in(**peak):
    """Only the first start of the first chain is in this peak."""
    return lambda rng: InPeak(rng, **peak if rng.bit_generator.seed_seq.spawn_key == (0,) else {})


@pytest.mark.parametrize("depth", [100, np.inf, np.nan])
def test_a_chain_in_a_trap_starts_again_and_the_result_says_so(depth):
    estimate = from_run(run(first_start_in(centre=400, depth=depth)), 400)
    assert estimate.converged
    assert np.abs(estimate.draws["x"]).max() < 7
    assert "1 fresh start" in estimate.notes[0]


def test_a_chain_in_a_lower_peak_that_may_be_wider_is_kept_and_the_run_soon_gives_up():
    found = run(first_start_in(centre=400, depth=15))
    assert (found.restarts, found.stopped) == (0, "the chains stay apart")
    assert found.draws["x"].shape[1] * found.thinning < 3 * APART_SWEEPS
    assert "several peaks" in from_run(found, 400).warnings[1]


def test_a_chain_that_is_catching_up_or_was_low_only_once_is_no_straggler():
    before, now = np.array([0, -900, -900, 0, np.nan, -900]), np.array([0, -900, -300, -900, -900, -890])
    assert stragglers(before, now, 100).tolist() == [False, True, False, False, False, True]


def test_a_run_that_is_resumed_after_a_restart_equals_an_unbroken_one(tmp_path):
    start, checkpoint = first_start_in(centre=400, depth=100), Checkpoint(tmp_path / "checkpoint.npz")
    settings = Settings(1, checkpoint=checkpoint, min_ess=3000)
    with assembled(settings, Silent()) as team:

        def stopping(draws):
            if draws.shape[1] >= 100:
                team.halt.set("it was interrupted")
            return {"x": draws[:, :, 0]}

        assert run_chains(start, stopping, settings, team).stopped
    checkpoint.save()
    resumed = run(start, checkpoint=Checkpoint.read(checkpoint.path), min_ess=3000)
    unbroken = run(start, min_ess=3000)
    assert resumed.restarts == unbroken.restarts == 1
    np.testing.assert_array_equal(resumed.draws["x"], unbroken.draws["x"])


# No chain can cross from s < -2 to s > 2. The rate that these data call for is at s = 2.4.
OUTBREAK = pd.DataFrame({"removed": np.linspace(0, 30, 60)})
SPLIT = {"s": "Normal(mean=-0.75, sd=1.15)"}


def fit_from(starts, rate, monkeypatch):
    """The chains' first starts are at these values of `s`. Any fresh start is found as usual."""
    usual = fitting.started

    def started(recipe, rng, earlier):
        chain = usual(recipe, rng, earlier)
        if len(key := rng.bit_generator.seed_seq.spawn_key) == 1:
            chain.put(chain.unconstrained({"s": starts[key[0]]}), chain.history)
        return chain

    monkeypatch.setattr(fitting, "started", started)
    model = cases({"rate": f"0.001 * (abs(s) > 2) * {rate}", "infectious_period": "Fixed(3)"}, SPLIT, population=600)
    return epinfer.fit(model, OUTBREAK, seed=1, min_ess=50)


def test_a_real_second_mode_of_a_line_list_is_kept(monkeypatch):
    """The same rate is reached at s = -2.98, in a peak that is 30 times as narrow, and 7 times as high by the prior."""
    monkeypatch.setattr("epinfer.inference.runner.LAST_WINDOW", 800)
    monkeypatch.setattr("epinfer.inference.runner.APART_SWEEPS", 1600)
    result = fit_from([2.4, 2.4, 2.4, -2.98], "exp(by(s > 0, {1: s - 3, 0: 30 * (-s - 3)}))", monkeypatch)
    assert np.sign(result.posterior["posterior"]["s"][:, -1]).to_numpy().tolist() == [1, 1, 1, -1]
    assert "the chains stay apart" in result.run["warnings"][0]
    assert not result.run["notes"]


def test_a_chain_of_a_line_list_in_a_peak_with_no_mass_starts_again(monkeypatch):
    result = fit_from([2.4, 2.4, 2.4, -2.1], "exp(s - 3)", monkeypatch)
    assert result.converged
    assert result.summary.loc["s", "q2.5"] > 2
    assert "fresh start" in result.run["notes"][0]


def test_a_wild_guess_for_a_field_is_scored_at_its_true_density():
    """Scaling its rates to the data changes its log density by about 1e100, which once left only rounding error."""
    plants = pd.DataFrame({"x": np.arange(12) / 2, "y": 0, "first_positive": [0, 1, 1, 2] + [None] * 7 + [2]})
    model = {
        "study": "surveys",
        "data": {"surveys": [0, 1, 2]},
        "model": {"rate": "a * distance**-b"},
        "priors": {"a": "Gamma(shape=1, rate=2)", "b": "Gamma(shape=1, rate=1)"},
    }
    study = opened(model, plants)
    chain = survey_chain.started(study.recipe, False, np.random.default_rng(1))
    times = chain.state.times.copy()
    sober, *wild = (
        survey_chain._score(chain, study.parameters.unconstrain([1.0, b]), times)[0] for b in (2, 100, 200, 431)
    )
    assert max(wild) < sober - 100


@pytest.mark.long
@needs_shared
@pytest.mark.parametrize("name", ["pepper", "tomato", "square-sinr", "power-law-100"])
def test_every_seed_converges(name):
    model = SHARED / "cases" / name / "model.toml"
    fits = {seed: epinfer.fit(model, seed=seed, min_ess=20, max_time=300, quiet=True) for seed in range(4300, 4500)}
    assert [seed for seed, result in fits.items() if not result.converged] == []
