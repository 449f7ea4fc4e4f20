"""The draws of a model with stages depend on its seed alone: not on pickling, slices, arrays, workers or stops."""

import pickle
from copy import deepcopy

import numpy as np
import pandas as pd
import pytest
from plain_stages import replicate
from stage_invariance import chain_at, some_forms
from stage_models import NAMED, STEADY, with_results
from support import SMALL, assert_agree, cases, slow
from test_resume import stopping  # noqa: F401 (a fixture)

import epinfer
from epinfer.engine.histories.allocation import Capacity
from epinfer.engine.histories.chain import NEVER

pytestmark = pytest.mark.usefixtures("bare_reports")


def course_of(chain, interruption, slices):
    """Through warm-up and beyond, with an interruption before each slice of sweeps and each tuning."""
    draws = []
    for last in (False, True, None):
        for sweeps in slices:
            chain = interruption(chain)
            draws.append(chain.advance(sweeps, NEVER))
        if last is not None:
            chain = interruption(chain)
            chain.tune(last)
    return np.concatenate(draws), chain.tally[0], *chain.picture()


def cramped(chain):
    """With arrays that barely hold the present histories."""
    chain.capacity = Capacity(1, 1, 1, 1)
    return deepcopy(chain)


@pytest.mark.parametrize(
    ("name", "count"), [*((name, 1) for name in [*STEADY, "wards"]), *(slow(name, 10) for name in NAMED)]
)
def test_a_chain_goes_on_bit_for_bit_however_it_is_interrupted(name, count):
    staged, rng = NAMED[name].staged(), np.random.default_rng(1)
    for _ in range(count):
        seen, draw = replicate(staged, rng, some_forms(rng))

        def course(interruption, slices, seen=seen, draw=draw):
            return course_of(chain_at(seen, draw, np.random.default_rng(2)), interruption, slices)

        whole = course(lambda chain: chain, [40])
        np.testing.assert_equal(course(lambda chain: chain, [1, 2, 37]), whole)
        np.testing.assert_equal(course(lambda chain: pickle.loads(pickle.dumps(chain)), [15, 25]), whole)
        np.testing.assert_equal(course(cramped, [15, 25]), whole)


def test_one_worker_gives_the_result_of_several():
    model, data = with_results("households")
    one, several = (epinfer.fit(model, data, seed=1, min_ess=100, workers=workers) for workers in (1, 3))
    for table in ("summary", "individuals"):
        pd.testing.assert_frame_equal(getattr(one, table), getattr(several, table), check_exact=True)


@pytest.mark.parametrize("name", ["households", slow("carriage"), slow("daily-reports")])
def test_a_stopped_run_resumes_to_the_result_of_an_unbroken_one(name, stopping, tmp_path):  # noqa: F811
    (model, data), options = with_results(name), {"seed": 1, "min_ess": 100, "workers": 1}
    epinfer.fit(model, data, out=tmp_path / "whole", **options)
    rounds = stopping(None)
    for stop in (3, rounds - 2):
        stopping(stop)
        epinfer.fit(model, data, out=(folder := tmp_path / f"stopped-{stop}"), **options)
        assert (folder / "checkpoint.npz").exists()
        stopping(None)
        assert epinfer.fit(model, data, out=folder, resume=True, **options).converged
        for table in ("summary.csv", "individuals.csv"):
            assert (folder / table).read_bytes() == (tmp_path / "whole" / table).read_bytes(), (stop, table)


@pytest.mark.parametrize(("until", "min_ess"), [(2.5, 1500), slow(2.5, 20_000), slow(None, 20_000)])
def test_an_outbreak_has_the_same_posterior_in_the_shorthand_and_as_stages(until, min_ess):
    period = "Gamma(shape=2, mean=days)"
    priors = {"beta": "Gamma(shape=3, rate=2)", "days": "Gamma(shape=4, rate=4)"}
    short = cases({"infectious_period": period}, priors, population=15)
    staged = short | {
        "model": {"rate": "beta / N"},
        "stages": {"ill": {"period": period, "infectiousness": 1}},
        "seen": {"recovered": {"time": "removed"}},
    }
    one, other = (epinfer.fit(model, SMALL, until=until, seed=1, min_ess=min_ess) for model in (short, staged))
    shared = [name for name in one.summary.index if name in other.summary.index]
    assert {*priors, *["n_occult"] * bool(until)} <= set(shared)
    assert_agree(one, other, shared)
