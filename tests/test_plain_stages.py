"""The plain simulator of stages and the plain density agree, so that both can be trusted to judge the product."""

import numpy as np
import pytest
from geweke import LIMIT, prior_values, scores_of
from hypothesis import given, settings
from plain_stages import log_density, replicate
from scipy.special import expit
from stage_models import NAMED, tiny_models
from support import slow

from epinfer.model.histories import Draw


def drift(staged, count, power=1.0):
    """Barker's step to other parameters from the prior is reversible, so whatever changes sign with it has mean 0."""
    rng, changes = np.random.default_rng(1), []
    for _ in range(count):
        seen, draw = replicate(staged, rng)
        other = prior_values(staged.model.parameters, rng)
        gain = power * (log_density(seen, Draw(other, draw.histories)) - log_density(seen, draw))
        changes.append(expit(gain) * np.array([np.tanh(gain), *(other[name] - draw.values[name] for name in other)]))
    return np.abs(scores_of(np.array(changes))[0]).max()


@pytest.mark.parametrize(
    ("name", "count"), [("households", 200), ("daily-zeros", 200), *(slow(name, 1500) for name in NAMED)]
)
def test_the_simulator_draws_from_the_density(name, count):
    assert drift(NAMED[name].staged(), count) < LIMIT


def test_a_wrong_density_is_caught():
    assert drift(NAMED["carriage"].staged(), 300, power=0.2) > LIMIT


@settings(max_examples=25)
@given(tiny_models())
def test_what_is_simulated_is_possible_and_only_the_undetected_are_pooled(model):
    staged, rng = model.staged(), np.random.default_rng(1)
    for _ in range(3):
        seen, draw = replicate(staged, rng)
        assert np.isfinite(log_density(seen, draw))
        population = seen.model.population
        assert population.counts.sum() == seen.roll.size
        assert (population.counts[population.kind_of[seen.observations.detected(len(seen.roll.sizes))]] == 1).all()
