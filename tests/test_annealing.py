"""Annealed estimates of the likelihood and of the evidence, against exact answers."""

import math

import numpy as np
import pytest
from plain_stages import replicate
from scipy import special, stats
from stage_models import CHANGING, NAMED, stage, tiny
from support import slow
from test_markov_filter import MODELS, by_simulation, log_likelihood

from epinfer import InputError
from epinfer.engine.annealing.effort import measured
from epinfer.engine.annealing.fitting import fitted
from epinfer.engine.annealing.scores import Scores
from epinfer.engine.histories.chain import NEVER, Target
from epinfer.inference.progress import Silent
from epinfer.inference.settings import Settings
from epinfer.studies import open_study
from epinfer.studies.cases.staged import evidence
from epinfer.studies.cases.staged.fitting import started

MARKOV = MODELS | {f"larger-{name}": NAMED[name] for name in ("households", "carriage", "waning", "lifelong")}
MARKOV |= {f"larger-{name}": NAMED[name] for name in ("daily-carriage", "daily-zeros")}
QUICK = ["to-the-end", "index", "daily-carriage", "daily-index"]


def annealed(staged, values, count, rng):
    """Logs of unbiased estimates of the likelihood. Each has new scores from their prior."""
    parameters, target = staged.model.parameters, Target(staged.model, staged.observations, filters=False)
    free, scores = parameters.unconstrain(values[name] for name in parameters.free), Scores.of(target).is_scored.sum()
    centre = np.append(free, np.zeros(scores))
    pilot = measured(*fitted(started(staged, target, rng), centre, 50, NEVER, Silent()), centre, np.inf, NEVER, rng)
    points = np.hstack([np.tile(free, (count, 1)), rng.standard_normal((count, scores))])
    return pilot.aiming_at(0.3).log_likelihoods(NEVER, points, rng)


def assert_unbiased(staged, values, exact, count, rng):
    ratios = np.exp(annealed(staged, values, count, rng) - exact)
    assert abs(ratios.mean() - 1) < 4.5 * math.sqrt(np.clip(ratios.var(), 0.3, 3) / count)


@pytest.mark.parametrize(
    ("name", "count", "tables"), [*((name, 200, 1) for name in QUICK), *(slow(name, 1500, 3) for name in MARKOV)]
)
def test_annealing_agrees_with_the_filter(name, count, tables):
    staged, rng = MARKOV[name].staged(), np.random.default_rng(1)
    for _ in range(tables):
        drawn = (replicate(staged, rng) for _ in range(1000))
        seen, draw = next(pair for pair in drawn if pair[0].observations.detected(len(staged.roll.sizes)).any())
        assert_unbiased(seen, draw.values, log_likelihood(seen, draw.values), count, rng)


@pytest.mark.long
@pytest.mark.parametrize("name", [name for name in CHANGING if name != "clusters"])  # which has two index cases
def test_annealing_agrees_with_simulation(name):
    """The table is the likeliest of a few coarse ones with a detection, as simulation says nothing of a rare one."""
    staged, rng = CHANGING[name].staged(), np.random.default_rng(1)
    forms = ("two days", "unknown") if staged.model.has_index else ("open", "entered", "unknown")
    drawn = (replicate(staged, rng, forms) for _ in range(1000))
    detected = (pair for pair in drawn if pair[0].observations.detected(len(staged.roll.sizes)).any())
    options = [next(detected) for _ in range(4)]
    seen, draw = max(options, key=lambda pair: by_simulation(pair[0], pair[1].values, 200, rng).mean())
    plain, ours = by_simulation(seen, draw.values, 8000, rng), np.exp(annealed(seen, draw.values, 1000, rng))
    assert abs(ours.mean() - plain.mean()) < 4.5 * math.sqrt(ours.var() / len(ours) + plain.var() / len(plain))


def test_a_large_pool_with_unseen_infections_has_its_binomial_likelihood():
    """Nobody infects, and two of 2,000 are reported. About as many are not."""
    stages = {"ill": stage("Weibull(shape=2, scale=1)", None, 1)}
    model, data = tiny(stages, (2,), seen={"ill": {"share": 0.5}}, rate="0 * beta", background="alpha")
    model["data"]["population"] = 2000
    staged = open_study(model, data["file"].assign(entered_ill=[1.0, 4.0]), None)[1].model
    alpha = 3e-4
    exact = 2 * math.log(alpha / 2) - 5 * alpha + 1998 * math.log((1 + math.exp(-6 * alpha)) / 2)
    assert_unbiased(staged, {"alpha": alpha, "beta": 1.0}, exact, 200, np.random.default_rng(1))


def final_sizes():
    """A fixed period, which the filter cannot take. In four pairs, nobody, one, both and both are infected."""
    tests = {"blood": {"times": [None], "positive": {"recovered": 1}}}
    stages = {"ill": stage("Fixed(1)", None, 1, initial_share="prevalence")}
    model, data = tiny(stages, (2, 2, 2, 2), tests=tests, end=None, rate="-log(0.5)")
    people = data["file"].assign(blood_result0=[0, 0, 1, 0, 1, 1, 1, 1])
    return open_study(model | {"priors": {"prevalence": "Beta(2, 3)"}}, people, None)[1]


def evidence_of(study, workers=1):
    draws = {"prevalence": stats.beta(5, 6).rvs((4, 100), random_state=1)}
    return study.evidence(draws, Settings(seed=1, workers=workers), Silent())


def test_the_evidence_of_final_sizes_is_a_beta_function_for_any_number_of_workers(monkeypatch):
    """The pairs have the probabilities (1 - p)**2, p * (1 - p) / 2, and twice p**2 + p * (1 - p), which is p."""
    monkeypatch.setattr(evidence, "BUDGET", 2e5)
    monkeypatch.setattr(evidence, "HISTORIES", 50)
    found = evidence_of(final_sizes())
    assert found.trusted
    assert found.error < 0.15
    assert found.log == pytest.approx(special.betaln(5, 6) - special.betaln(2, 3) - math.log(2), abs=4 * found.error)
    assert evidence_of(final_sizes(), workers=2) == found


def test_evidence_that_would_take_too_long_is_not_estimated(monkeypatch):
    monkeypatch.setattr(evidence, "BUDGET", 1.0)
    monkeypatch.setattr(evidence, "HISTORIES", 10)
    found = evidence_of(final_sizes())
    assert math.isnan(found.log)
    assert found.warnings


def test_power_posteriors_need_the_filter():
    with pytest.raises(InputError, match="Use `auto`"):
        final_sizes().check_evidence("power-posterior")
