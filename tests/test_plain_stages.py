"""The plain simulator of stages and the plain density agree, so that both can be trusted to judge the product."""

import numpy as np
import pytest
from geweke import LIMIT, prior_values, scores_of
from hypothesis import given, settings
from plain_stages import draw_effects, log_density, log_effects, of_the_infected, replicate
from scipy.special import expit
from stage_models import NAMED, accepted, tiny_models
from support import slow

from epinfer.model.histories import Draw


def drift(staged, count, power=1.0):
    """Barker's step to other parameters and effects from the prior is reversible, so whatever changes sign with it has
    mean 0. So is that to other parameters alone, which weighs the density of the effects too."""
    rng, changes = np.random.default_rng(1), []
    for _ in range(count):
        seen, draw = replicate(staged, rng)
        values = prior_values(staged.model.parameters, rng)
        other = Draw(values, draw.histories, of_the_infected(seen, draw_effects(seen, values, rng), draw.histories))
        present, steps = log_density(seen, draw), [values[name] - draw.values[name] for name in values]
        moved = [np.tanh(np.sum(other.effects[name].value - drawn.value)) for name, drawn in draw.effects.items()]
        changes.append(barker(power * (log_density(seen, other) - present), steps + moved))
        if draw.effects:
            other = draw._replace(values=values)
            gain = log_density(seen, other) + log_effects(seen, other) - present - log_effects(seen, draw)
            changes[-1] += barker(gain, steps)
    return np.abs(scores_of(np.array(changes))[0]).max()


def barker(gain, steps):
    return [expit(gain) * step for step in (np.tanh(gain), *steps)]


@pytest.mark.parametrize(
    ("name", "count"), [("households", 200), ("daily-zeros", 200), *(slow(name, 1500) for name in NAMED)]
)
def test_the_simulator_draws_from_the_density(name, count):
    assert drift(NAMED[name].staged(), count) < LIMIT


def test_a_wrong_density_is_caught():
    assert drift(NAMED["carriage"].staged(), 300, power=0.2) > LIMIT


@settings(max_examples=25)
@given(tiny_models() | tiny_models(changing=True))
def test_what_is_simulated_is_possible_and_only_the_undetected_are_pooled(model):
    staged, rng = accepted(model), np.random.default_rng(1)
    for _ in range(3):
        seen, draw = replicate(staged, rng)
        assert np.isfinite(log_density(seen, draw))
        population = seen.model.population
        assert population.counts.sum() == seen.roll.size
        assert (population.counts[population.kind_of[seen.observations.detected(len(seen.roll.sizes))]] == 1).all()
