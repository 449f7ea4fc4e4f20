"""Every move of the sampler for stages leaves the joint law of parameters, histories and data unchanged."""

import numpy as np
import pytest
from geweke import LIMIT
from hypothesis import Phase, given, settings
from stage_invariance import MOVES, assert_invariant, drifts
from stage_models import NAMED, STEADY, accepted, tiny_models
from support import slow

from epinfer._jit import laws

# Between them, these give every move something to do.
VARIED = ["households", "profile", "daily-carriage"]


def test_each_move_moves_and_keeps_the_joint_law():
    moved = [assert_invariant(NAMED[name].staged(), 100, seed=1) for name in VARIED]
    assert [move for move in MOVES if max(shares[move] for shares in moved) < 0.1] == []


@pytest.mark.parametrize("name", ["waning", "relapse", "village", "shedding", "fixed-stay", "daily-zeros"])
def test_a_sweep_keeps_the_joint_law(name):
    assert assert_invariant(NAMED[name].staged(), 100, 1, {"sweep": MOVES["sweep"]})["sweep"] == 1


@pytest.mark.long
@pytest.mark.parametrize("name", STEADY)
def test_each_move_keeps_the_joint_law_closely(name):
    assert_invariant(NAMED[name].staged(), 1000, seed=2)


@pytest.mark.parametrize(("models", "replicates"), [(3, 30), slow(40, 250)])
def test_each_move_keeps_the_joint_law_of_drawn_models(models, replicates):
    @settings(max_examples=models, phases=[Phase.generate])
    @given(tiny_models())
    def check(model):
        assert_invariant(accepted(model), replicates, seed=1)

    check()


def with_higher_rates(chain, steps):
    free = chain.state.point.free.copy()
    chain.put(free + 0.7 * (np.array(list(chain.target.model.parameters.free)) == "beta"), chain.histories)
    MOVES["jump"](chain, steps)
    chain.put(free, chain.histories)
    return True


def without_a_jacobian(chain, steps):
    """That of the logarithm of `beta`, whose Gamma prior so loses 1 from its shape."""
    design = chain.state.design
    priors = design.priors.copy()
    priors[list(chain.target.model.parameters.free).index("beta"), laws.A] -= 1
    chain.state = chain.state._replace(design=design._replace(priors=priors))
    MOVES["conjugate"](chain, steps)
    chain.state = chain.state._replace(design=design)
    return True


def test_the_harness_catches_biased_moves():
    biased = {move.__name__: move for move in (with_higher_rates, without_a_jacobian)}
    for name, (scores, _) in drifts(NAMED["village"].staged(), biased, 400, seed=1).items():
        assert max(map(abs, scores.values())) > LIMIT, name
