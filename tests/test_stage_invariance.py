"""Every move of the sampler for stages leaves the joint law of parameters, histories and data unchanged."""

import numpy as np
import pytest
from geweke import LIMIT
from hypothesis import Phase, given, settings
from stage_invariance import MOVES, assert_invariant, drifts
from stage_models import NAMED, accepted, tiny_models
from support import slow

from epinfer._jit import laws

# Between them, these give every move something to do.
VARIED = ["households", "profile", "daily-carriage", "daily-drift"]


def test_each_move_moves_and_keeps_the_joint_law():
    moved = [assert_invariant(NAMED[name].staged(), 100, seed=1) for name in VARIED]
    assert [move for move in MOVES if max(shares[move] for shares in moved) < 0.1] == []


@pytest.mark.parametrize("name", ["waning", "relapse", "village", "shedding", "fixed-stay", "daily-zeros", "wards"])
def test_a_sweep_keeps_the_joint_law(name):
    assert assert_invariant(NAMED[name].staged(), 100, 1, {"sweep": MOVES["sweep"]})["sweep"] == 1


@pytest.mark.long
@pytest.mark.parametrize("name", NAMED)
def test_each_move_keeps_the_joint_law_closely(name):
    assert_invariant(NAMED[name].staged(), 1000, seed=2)


@pytest.mark.parametrize(
    ("changing", "models", "replicates"), [(False, 3, 30), slow(False, 40, 250), slow(True, 40, 250)]
)
def test_each_move_keeps_the_joint_law_of_drawn_models(changing, models, replicates):
    @settings(max_examples=models, phases=[Phase.generate])
    @given(tiny_models(changing=changing))
    def check(model):
        assert_invariant(accepted(model), replicates, seed=1)

    check()


def misled(move, parameter):
    """The move, made as if this parameter were twice what it is."""

    def biased(chain, steps):
        free = chain.state.point.free.copy()
        chain.put(free + 0.7 * (np.array(list(chain.target.model.parameters.free)) == parameter), chain.histories)
        MOVES[move](chain, steps)
        chain.put(free, chain.histories)
        return True

    return biased


def without_a_jacobian(chain, steps):
    """That of the logarithm of `beta`, whose Gamma prior so loses 1 from its shape."""
    design = chain.state.design
    priors = design.priors.copy()
    priors[list(chain.target.model.parameters.free).index("beta"), laws.A] -= 1
    chain.state = chain.state._replace(design=design._replace(priors=priors))
    MOVES["conjugate"](chain, steps)
    chain.state = chain.state._replace(design=design)
    return True


BIASED = {
    "village": {"higher rates": misled("jump", "beta"), "no Jacobian": without_a_jacobian},
    "daily-drift": {"wider steps": misled("tents", "drift"), "wider levels": misled("levels", "spread")},
}


@pytest.mark.parametrize(("model", "replicates"), [("village", 400), ("daily-drift", 150)])
def test_the_harness_catches_biased_moves(model, replicates):
    for name, (scores, _) in drifts(NAMED[model].staged(), BIASED[model], replicates, seed=1).items():
        assert max(map(abs, scores.values())) > LIMIT, name
