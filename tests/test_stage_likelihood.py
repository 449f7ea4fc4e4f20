"""The sampler for stages scores histories as the plain density does, and what it keeps up to date stays true."""

import math

import numpy as np
import pytest
from geweke import prior_values
from hypothesis import given, settings
from plain_stages import log_density, replicate, simulate
from stage_invariance import MOVES, chain_at, every_repeat, free_of, some_forms, steps_of, stored
from stage_models import NAMED, STEADY, accepted, tiny_models
from support import slow

from epinfer.engine.histories.chain import NEVER, Chain
from epinfer.engine.histories.state import DRAFTS
from epinfer.model.histories import Draw
from epinfer.studies.cases.staged.individuals import draw_of


def log_start(model):
    """The chance of choosing the index cases or the counted initial ones, which the sampler leaves out."""
    sizes = np.bincount(model.population.group, model.population.counts).astype(int)
    counts = [1] if model.has_index else [stage.initial_count for stage in model.progression.stages]
    orders = math.prod(map(math.factorial, counts))
    return sum(math.log(orders / math.perm(size, sum(counts))) for size in sizes)


def assert_plain(staged, chain, draw):
    found = chain.put(free_of(staged, draw.values), stored(staged, draw.histories))
    assert found + log_start(staged.model) == pytest.approx(log_density(staged, draw), rel=1e-7, abs=1e-7)


def assert_equal_densities(staged, count, rng):
    """At the truth, at other parameters, at other histories, which are mostly impossible, and where moves lead."""
    for _ in range(count):
        seen, draw = replicate(staged, rng, some_forms(rng))
        chain = chain_at(seen, draw, rng)
        assert_plain(seen, chain, draw)
        assert_plain(seen, chain, Draw(prior_values(seen.model.parameters, rng), draw.histories))
        assert_plain(seen, chain, Draw(draw.values, simulate(seen, draw.values, rng)))
        chain = chain_at(seen, draw, rng)
        chain.advance(20, NEVER)
        assert_plain(seen, chain, draw_of(seen, chain.picture(), rng))


def assert_kept_true(staged, count, rng):
    for _ in range(count):
        seen, draw = replicate(staged, rng, some_forms(rng))
        chain = chain_at(seen, draw, rng)
        MOVES["sweep"](chain, steps_of(seen))
        assert_totals_true(chain)
        plan, compiled = chain.state.plan, chain.target.compiled
        still = plan._replace(moves=plan.moves._replace(repeats=0 * plan.moves.repeats), conjugate_scale=-1)
        chain.follow(still, 50 * every_repeat(compiled))
        chain.advance(2, NEVER)
        assert_totals_true(chain)
        assert_scores_true(chain)


def afresh(chain):
    fresh = Chain(chain.target, np.random.default_rng(0))
    assert np.isfinite(fresh.put(chain.state.point.free, chain.histories))
    return fresh.state


def assert_totals_true(chain):
    kept, fresh = chain.state.totals, afresh(chain).totals
    is_summed_out = chain.state.stages.graph.is_silent.any()
    for name in ("log_transmission", "log_prior", *["log_courses"] * (not is_summed_out)):
        assert getattr(kept, name) == pytest.approx(getattr(fresh, name), rel=1e-8, abs=1e-8), name


def assert_scores_true(chain):
    """After moves of histories alone, `trial` still has the pressures that they kept for the last group."""
    state, fresh = chain.state, afresh(chain)
    size = state.outbreak.size[0]
    assert state.totals.trial[:size] == pytest.approx(fresh.totals.trial[:size], rel=1e-6)
    people = state.stages.people
    scores = people.score[DRAFTS:][people.length[DRAFTS:] > 0]
    if (state.design.counts == people.infected).all() and not state.stages.graph.is_silent.any():
        assert scores.sum() == pytest.approx(fresh.totals.log_courses[0], rel=1e-8, abs=1e-8)


@pytest.mark.parametrize("count", [3, slow(50)])
@pytest.mark.parametrize("name", STEADY)
def test_named_models(name, count):
    staged, rng = NAMED[name].staged(), np.random.default_rng(1)
    assert_equal_densities(staged, count, rng)
    assert_kept_true(staged, count, rng)


@pytest.mark.parametrize("count", [10, slow(200)])
def test_drawn_models(count):
    @settings(max_examples=count)
    @given(tiny_models())
    def check(model):
        staged, rng = accepted(model), np.random.default_rng(1)
        assert_equal_densities(staged, 2, rng)
        assert_kept_true(staged, 1, rng)

    check()
