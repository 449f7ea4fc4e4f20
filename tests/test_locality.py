"""Leaving out far blocks of a large pool: when it is allowed, and that its error is within the stated bound."""

from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from support import bound, cases

from epinfer.engine import geometry
from epinfer.engine.methods import METHODS
from epinfer.engine.pool import NEGLIGIBLE
from epinfer.studies.cases.history import seen_history
from epinfer.studies.cases.mcmc.chain import Chain
from epinfer.studies.cases.mcmc.recipe import Recipe

RNG = np.random.default_rng(1)
PLACES = np.vstack([RNG.random((4000, 2)) * 60, RNG.normal(30, 1, (1001, 2))])
FARMS = pd.DataFrame({"herd": RNG.lognormal(0, 2, 5001), "infectious": pd.Series(np.arange(12) / 20)}, range(5001))
FARMS["removed"] = FARMS["infectious"] + 1


def recipe(kernel, axes=("x", "y"), prior="Exponential(mean=1)", places=PLACES):
    people = FARMS.assign(**dict(zip(axes, places.T, strict=True)))
    with patch.object(geometry, "MOST_PAIRS", 0):
        made = Recipe(bound(cases({"rate": kernel, "infectious_period": None}, {"k": prior}), people), METHODS["auto"])
        assert not len(made.design.geometry.by_pair)
    return made


@pytest.mark.parametrize(
    ("kernel", "axes", "skips"),
    [
        ("source.herd * target.herd**k * exp(-k * distance)", "xy", True),
        ("exp(-(k * distance)**2 / 40) + k * exp(-distance)", "xy", True),
        ("exp(-k * distance / 100)", ("longitude", "latitude"), True),
        ("(1 + distance)**-k", "xy", False),
        ("distance**-k", "xy", False),
    ],
)
def test_sums_over_the_pool_are_within_their_bound(kernel, axes, skips):
    own = recipe(kernel, axes)
    model, chain = own.model, Chain(own, RNG)
    assert own.design.boxes.shape[2] > 70
    chain.put(chain.unconstrained({"k": 1.3}), seen_history(model))
    pairs, population = chain.state.pairs, model.population
    ours = pairs.reach[pairs.side[0], :12] @ chain.state.point.weights[0]
    exact = np.array(
        [population.evaluate(model.rate[0], {"k": 1.3}, case, slice(12, None)).sum() for case in range(12)]
    )
    assert (1 - ours / exact > -1e-13).all()
    assert 1e-13 * skips <= np.abs(1 - ours / exact).max() < (NEGLIGIBLE if skips else 1e-13)


@pytest.mark.parametrize(
    ("kernel", "prior", "local"),
    [
        ("(distance < 3) / (1 + (distance / k)**2)", "Exponential(mean=1)", True),
        ("k**distance", "Uniform(0, 1)", True),
        ("k**distance", "Uniform(0, 2)", False),
        ("exp(-k * distance)", "Normal(mean=1, sd=1)", False),
        ("distance * exp(-k * distance)", "Exponential(mean=1)", False),
        ("exp(-(distance - k)**2)", "Exponential(mean=1)", False),
        ("exp(-k * distance / target.herd)", "Exponential(mean=1)", False),
        ("k * (distance > 50)", "Exponential(mean=1)", False),
    ],
)
def test_only_kernels_that_are_shown_to_fall_are_bounded(kernel, prior, local):
    assert recipe(kernel, prior=prior).design.local == local


@pytest.mark.parametrize(
    "kernel",
    [
        "source.herd * distance**-k",
        "distance**-k + 0.1 * distance**(-2 * k)",
        "target.herd**k * (1 + distance)**-k",
        "exp(-distance**2 / (k + target.herd))",
    ],
)
@pytest.mark.parametrize("lattice", [False, True])
def test_a_kept_geometry_gives_the_same_likelihood(kernel, lattice):
    plain = recipe(kernel, places=np.column_stack(np.divmod(np.arange(5001) * 2003 % 5001, 70)) if lattice else PLACES)
    kept, history = Recipe(plain.model, plain.method), seen_history(plain.model)
    assert kept.design.geometry.by_pair.shape[0] == 12
    assert bool(len(kept.design.geometry.levels)) == (lattice and "exp" not in kernel)
    one, other = (Chain(own, RNG).put(np.array([3.0 if "exp" in kernel else 0.2]), history) for own in (plain, kept))
    assert one == pytest.approx(other, rel=1e-11)
