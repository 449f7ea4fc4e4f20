"""The runner and its diagnostics, on chains that know no epidemiology."""

import os
import re
import signal

import numpy as np
import pytest
from scipy.signal import lfilter

from epinfer.inference import stretches
from epinfer.inference.advice import advice
from epinfer.inference.diagnostics import diagnose
from epinfer.inference.directions import directions
from epinfer.inference.estimate import from_run
from epinfer.inference.progress import Silent
from epinfer.inference.runner import run_chains
from epinfer.inference.settings import Settings
from epinfer.inference.team import assembled


class Autoregression:
    """Standard normal at equilibrium, but starting far from it."""

    memory, centre = 0.9, 0.0

    def __init__(self, rng):
        self.rng, self.value, self.sweeps, self.tunings = rng, 1000 * rng.normal(), 0, []

    def advance(self, sweeps, halt):
        noise = self.rng.normal(0, np.sqrt(1 - self.memory**2), sweeps)
        draws = lfilter([1], [1, -self.memory], noise, zi=[self.memory * self.value])[0]
        self.value, self.sweeps = draws[-1], self.sweeps + sweeps
        return draws[:, None] + self.centre

    def tune(self, last):
        self.tunings.append(last)


def run(start=Autoregression, **settings):
    settings = Settings(**{"seed": 1} | settings)
    with assembled(settings, Silent()) as team:
        return run_chains(start, lambda draws: {"x": draws[:, :, 0]}, settings, team)


def test_it_warms_up_then_samples_to_the_target():
    found = run(min_ess=3000)
    assert not found.stopped
    assert 3000 <= found.diagnoses["x"].ess < 6000
    assert found.diagnoses["x"].r_hat < 1.01
    assert np.abs(found.draws["x"]).max() < 6  # nothing of the start is left
    assert all(chain.tunings[-1] and not any(chain.tunings[:-1]) for chain in found.chains)


def test_draws_do_not_depend_on_workers_or_on_the_clock(monkeypatch):
    usual = run(workers=1).draws["x"]
    monkeypatch.setattr(stretches, "SLICE", 1e-3)
    np.testing.assert_array_equal(run(workers=3).draws["x"], usual)
    assert run(seed=2).draws["x"][0, 0] != usual[0, 0]


def test_chains_that_never_agree_are_given_up_and_named():
    def apart(rng):
        chain = Autoregression(rng)
        chain.centre = 10 * rng.normal()
        return chain

    estimate = from_run(run(apart), 400)
    assert not estimate.converged
    assert "the chains stay apart. 'x' did not reach" in estimate.warnings[0]
    assert "The chains disagree" in estimate.warnings[1]


NOISE, OTHER = np.random.default_rng(0).normal(size=(2, 4, 500))


@pytest.mark.parametrize(
    ("slow", "partner", "words"),
    [
        (NOISE + np.arange(500) / 20, OTHER, "still drifting.*narrower, proper prior"),
        (NOISE + 5 * np.arange(4)[:, None], OTHER, "several peaks.*traces"),
        (np.repeat(NOISE[:, :50], 10, 1), np.repeat(NOISE[:, :50], 10, 1) + OTHER / 5, "in step with 'y'.*Fix one"),
        (np.repeat(NOISE[:, :50], 10, 1), OTHER, "too short.*--resume"),
        (np.repeat(NOISE[:, :50], 10, 1), np.repeat(NOISE[:, :50], 10, 1) * 2, "too short.*--resume"),
        (np.exp(2 * np.repeat(NOISE[:, :50], 10, 1)), OTHER, "long tail.*narrower priors"),
    ],
    ids=["drift", "peaks", "tied", "short", "derived", "tail"],
)
def test_the_advice_names_the_slowest_quantity_the_cause_and_the_cure(slow, partner, words):
    draws = {"x": slow, "y": partner}
    said = advice(draws, {name: diagnose(values) for name, values in draws.items()}, ["x", "y"], 4000)
    assert re.match(f"The slowest is 'x'.*{words}", said), said


def test_a_count_is_not_said_to_move_in_step_with_its_own_complement():
    draws = {"x": np.round(NOISE * 3), "y": 1 - np.round(NOISE * 3)}
    assert "too short" in advice(draws, {name: diagnose(values) for name, values in draws.items()}, ["x", "y"], 4000)


@pytest.mark.parametrize(("min_ess", "most"), [(400, 100), (3000, 100), (3000, 1024)])
def test_between_about_half_and_all_of_the_pictures_are_taken(min_ess, most):
    class Pictured(Autoregression):
        def picture(self):
            return (np.array([self.value]),)

    settings = Settings(1, min_ess=min_ess)
    with assembled(settings, Silent()) as team:
        found = run_chains(Pictured, lambda draws: {"x": draws[:, :, 0]}, settings, team, pictures=most)
    assert most / 2 - settings.chains < len(found.pictures) <= most


@pytest.mark.parametrize(("after", "stage"), [(0, "during warm-up"), (20_000, "interrupted")])
def test_ctrl_c_keeps_the_draws_so_far(after, stage):
    sent, usual = [], signal.getsignal(signal.SIGINT)

    class Interrupted(Autoregression):
        def advance(self, sweeps, halt):
            if self.sweeps >= after and not sent:
                sent.append(os.kill(os.getpid(), signal.SIGINT))
            return super().advance(sweeps, halt)

    found = run(Interrupted, min_ess=10**9, workers=1)
    assert stage in found.stopped
    assert found.draws["x"].shape[1] * found.thinning + found.warm_up >= max(after, 8)
    assert signal.getsignal(signal.SIGINT) is usual


def test_an_error_in_a_chain_reaches_the_caller():
    class Broken(Autoregression):
        def tune(self, last):
            raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        run(Broken)


@pytest.mark.parametrize("shape", [lambda x: x, np.exp, np.round, lambda x: x + np.arange(4)[:, None] / 5])
def test_diagnostics_agree_with_arviz(shape):
    from arviz_stats.base import array_stats

    draws = shape(lfilter([0.6], [1, -0.8], np.random.default_rng(0).normal(size=(4, 3001))))
    found = diagnose(draws)
    assert found.r_hat == pytest.approx(array_stats.rhat(draws, method="rank"), 1e-6)
    assert found.ess == pytest.approx(array_stats.ess(draws, method="mean"), 0.02)
    assert found.bulk_ess == pytest.approx(array_stats.ess(draws, method="bulk"), 0.02)


def test_a_constant_has_converged_but_stuck_chains_have_not():
    assert diagnose(np.ones((4, 100))) == (400, 400, 1)
    assert diagnose(np.arange(4.0)[:, None] * np.ones(100)).r_hat == np.inf


def test_directions_follow_the_regression_given_what_is_held():
    covariance = np.cov(np.random.default_rng(0).normal(size=(4, 4)) @ np.random.default_rng(1).normal(size=(4, 50)))
    leader, follower, held, _ = np.eye(4, dtype=bool)
    slope = np.linalg.solve(covariance[np.ix_([0, 2], [0, 2])], covariance[[0, 2], 1])[0]
    assert directions(covariance, leader, follower, held)[0] == pytest.approx([1, slope, 0, 0])
