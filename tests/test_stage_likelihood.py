"""The sampler for stages scores histories as the plain density does, and what it keeps up to date stays true."""

import math

import numpy as np
import pytest
from geweke import prior_values
from hypothesis import given, settings
from plain_stages import World, draw_effects, log_density, log_effects, of_the_infected, replicate, simulate
from stage_invariance import MOVES, chain_at, every_repeat, put, some_forms, steps_of
from stage_models import NAMED, STEADY, accepted, tiny_models
from support import slow

from epinfer.engine.histories.chain import NEVER, Chain
from epinfer.engine.histories.state import DRAFTS
from epinfer.model.histories import Draw
from epinfer.studies.cases.staged.individuals import draw_of


def log_start(staged, draw):
    """The chance of choosing the index cases or the counted initial ones, which the sampler leaves out."""
    model, world = staged.model, World(staged, draw.values, draw.effects)
    sizes = [sum(model.has_index or world.is_observed(who) for who in members) for members in world.groups]
    counts = [1] if model.has_index else [stage.initial_count for stage in model.progression.stages]
    orders = math.prod(map(math.factorial, counts))
    return sum(math.log(orders / math.perm(size, sum(counts))) for size in sizes)


def assert_plain(staged, chain, draw):
    found = put(chain, staged, draw)
    assert found + log_start(staged, draw) == pytest.approx(log_density(staged, draw), rel=1e-7, abs=1e-7)
    if found > -math.inf:
        held = draw._replace(effects=of_the_infected(staged, draw.effects, draw.histories))
        assert chain.state.effects.log_density[0] == pytest.approx(log_effects(staged, held), rel=1e-7, abs=1e-7)


def assert_equal_densities(staged, count, rng):
    """At the truth, at other parameters and effects, at other histories, which are mostly impossible, and where moves
    lead."""
    for _ in range(count):
        seen, draw = replicate(staged, rng, some_forms(rng))
        chain = chain_at(seen, draw, rng)
        assert_plain(seen, chain, draw)
        values = prior_values(seen.model.parameters, rng)
        effects = draw_effects(seen, values, rng)
        assert_plain(seen, chain, Draw(values, draw.histories, effects))
        assert_plain(seen, chain, Draw(values, simulate(seen, values, rng, effects=effects), effects))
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
        still = still._replace(effect_moves=plan.effect_moves._replace(rounds=0.0))
        chain.follow(still, 50 * every_repeat(compiled))
        chain.advance(2, NEVER)
        assert_totals_true(chain)
        assert_scores_true(chain)


def afresh(chain):
    fresh = Chain(chain.target, np.random.default_rng(0))
    assert np.isfinite(fresh.put(chain.state.point.free, chain.histories, chain.effects))
    return fresh.state


def assert_totals_true(chain):
    state, renewed = chain.state, afresh(chain)
    kept, fresh = state.totals, renewed.totals
    assert state.effects.log_density == pytest.approx(renewed.effects.log_density, rel=1e-8, abs=1e-8)
    is_summed_out = chain.state.stages.graph.is_silent.any()
    for name in ("log_transmission", "log_prior", *["log_courses"] * (not is_summed_out)):
        assert getattr(kept, name) == pytest.approx(getattr(fresh, name), rel=1e-8, abs=1e-8), name


def assert_scores_true(chain):
    """After moves of histories alone, `trial` still has the pressures that they kept for the last group. Effects
    of individuals make a sweep seat the groups again, which loses those unless there is only one."""
    state, fresh = chain.state, afresh(chain)
    size = state.outbreak.size[0]
    if not chain.target.model.effects or len(state.design.group_starts) == 2:
        assert state.totals.trial[:size] == pytest.approx(fresh.totals.trial[:size], rel=1e-6)
    people = state.stages.people
    scores = people.score[DRAFTS:][people.length[DRAFTS:] > 0]
    if (state.design.counts == people.infected).all() and not state.stages.graph.is_silent.any():
        assert scores.sum() == pytest.approx(fresh.totals.log_courses[0], rel=1e-8, abs=1e-8)


@pytest.mark.parametrize(
    ("name", "count"), [*((name, 3 if name in STEADY else 1) for name in NAMED), *(slow(name, 50) for name in NAMED)]
)
def test_named_models(name, count):
    staged, rng = NAMED[name].staged(), np.random.default_rng(1)
    assert_equal_densities(staged, count, rng)
    assert_kept_true(staged, count, rng)


@pytest.mark.parametrize(("changing", "count"), [(False, 10), (True, 4), slow(False, 200), slow(True, 200)])
def test_drawn_models(changing, count):
    @settings(max_examples=count)
    @given(tiny_models(changing=changing))
    def check(model):
        staged, rng = accepted(model), np.random.default_rng(1)
        assert_equal_densities(staged, 2, rng)
        assert_kept_true(staged, 1, rng)

    check()
