"""The compiled likelihood, whole and incremental, against a few lines of NumPy."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from invariance import chain_at
from scenarios import CHANGING, CROWDS, PEOPLE, SCENARIOS
from support import bound, cases

import epinfer
from epinfer._jit.intrinsics import by_reference
from epinfer._jit.jit import entry
from epinfer._jit.loops import copy
from epinfer._jit.random import below
from epinfer.engine import allocation
from epinfer.engine.effects.design import named_values
from epinfer.engine.methods import METHODS
from epinfer.engine.shorthand.neighbour_moves import move_neighbours
from epinfer.engine.shorthand.occult_moves import add_occult, delete_occult
from epinfer.engine.shorthand.time_moves import redraw
from epinfer.studies.cases.history import History
from epinfer.studies.cases.mcmc.chain import NEVER
from epinfer.studies.cases.mcmc.recipe import Recipe
from epinfer.studies.cases.mcmc.starting import started
from epinfer.studies.cases.shorthand import outbreak_of

EVERY = SCENARIOS | CHANGING | CROWDS


def values_of(chain):
    walks = named_values(outbreak_of(chain.model), chain.effects)
    return chain.values | {name: drawn.value for name, drawn in walks.items()}


def rows_of(model, history):
    """An individual for each slot. Members of a kind are interchangeable."""
    members = {kind: list(np.flatnonzero(model.population.kind_of == kind)) for kind in history.kind}
    return np.array([members[kind].pop() for kind in history.kind], dtype=int)


def plain_transmission(scenario, model, values, history):
    """Each slot's pressure, and the exposure: by stepping from event to event with the whole matrix of rates."""
    lines, rows = model.lines, rows_of(model, history)
    exposed, onset = np.full((2, len(scenario.people)), np.inf)
    exposed[rows] = history.exposed
    onset[rows] = np.where(np.isnan(seen := lines.seen("infectious")[rows]), history.exposed + history.latent, seen)
    gone = np.fmin(lines.seen("culled"), lines.end)
    detected, removed = np.fmin(lines.detected, gone), np.fmin(lines.seen("removed"), gone)

    def pressure(time):
        """In discrete time, day d runs from d to d + 1."""
        clock = np.ceil(time) - 1 if scenario.discrete else time
        active = (onset < time) * np.where(time <= detected, 1, values.get("kappa", 0) * (time <= removed))
        pairs = active[:, None] * scenario.rate(values, clock) * (1 - np.eye(len(scenario.people)))
        pairs = -np.log1p(-pairs) if "probability" in scenario.model else pairs
        return pairs.sum(axis=0) + (scenario.background(values, clock) if scenario.background else 0)

    events = np.concatenate([exposed, onset, detected, removed, gone, scenario.changes, [lines.start]])
    events = np.unique(events[np.isfinite(events) & (events >= lines.start) & (events <= lines.end)])
    middles = (events[1:] + events[:-1]) / 2
    exposure = np.diff(events) @ [pressure(time) @ (time < np.fmin(exposed, gone)) for time in middles]
    pressures = np.array([pressure(exposed[row])[row] for row in rows])
    given = history.exposed <= lines.start if scenario.background else np.arange(len(rows)) == history.exposed.argmin()
    return np.where(given, np.log(2) if scenario.discrete else 1.0, pressures), exposure


def plain_log_likelihood(scenario, model, values, history):
    pressures, exposure = plain_transmission(scenario, model, values, history)
    total = np.log(np.expm1(pressures) if scenario.discrete else pressures).sum() - exposure
    for law, lengths in ((scenario.latent, history.latent), (scenario.period, history.period)):
        if law:
            frozen = law(values)
            total += (frozen.logpdf(lengths) if hasattr(frozen, "pdf") else frozen.logpmf(lengths.round())).sum()
    return total


@pytest.mark.parametrize("name", EVERY)
@settings(max_examples=15)
@given(seed=st.integers(0, 2**32))
def test_the_likelihood_equals_the_plain_one(name, seed):
    rng, scenario = np.random.default_rng(seed), EVERY[name]
    values, model, history = scenario.draw(rng)
    chain = chain_at(model, values, history, rng)
    for _ in range(2):  # as it is set, and as sweeps leave it
        totals, plain = chain.state.totals, plain_log_likelihood(scenario, model, values_of(chain), chain.history)
        assert totals.log_transmission[0] + totals.log_courses[0] == pytest.approx(plain, rel=1e-9, abs=1e-9)
        chain.advance(5, NEVER)


@entry
def scramble(state, rounds):
    """Many moves of the times, with nothing recomputed between them."""
    s = by_reference(state)
    copy(s.totals.pressure, s.totals.trial, s.outbreak.size[0])
    for _ in range(rounds):
        if s.plan.jumps:
            add_occult(s)
            delete_occult(s)
        cases = s.outbreak.size[0] - s.design.first_period
        if cases:
            redraw(s, s.design.first_period + below(s.stream, cases))
            move_neighbours(s, s.design.first_period + below(s.stream, cases))


@pytest.mark.xdist_group("scramble")
@pytest.mark.parametrize("name", EVERY)
@settings(max_examples=15)
@given(seed=st.integers(0, 2**32))
def test_incremental_sums_equal_the_plain_ones(name, seed):
    rng, scenario = np.random.default_rng(seed), EVERY[name]
    values, model, history = scenario.draw(rng)
    chain = chain_at(model, values, history, rng)
    scramble(chain.state._replace(plan=chain.state.plan._replace(collapse_rate=False)), 200)
    pressures, exposure = plain_transmission(scenario, model, values_of(chain), chain.history)
    counted = chain.state.totals.pressure[model.roster.first_exposed : chain.state.outbreak.size[0]]
    assert counted == pytest.approx(pressures[model.roster.first_exposed - model.roster.first_case :], rel=1e-6)
    assert chain.state.totals.exposure[0] == pytest.approx(exposure, rel=1e-8, abs=1e-9)


@pytest.mark.parametrize("name", CROWDS)
def test_the_crowds_have_cases_to_skip(name):
    rng = np.random.default_rng(1)
    designs = [Recipe(CROWDS[name].draw(rng)[1], METHODS["auto"]).design for _ in range(5)]
    assert sum((design.all_removed < design.edges[-1] - 2).any() for design in designs) >= 3


@pytest.mark.parametrize("name", ["seinr", "network with a known index", "culls and a change of rate"])
@pytest.mark.parametrize("memory", [0, 1100])
def test_rows_that_do_not_fit_in_memory_give_the_same_draws(name, memory, monkeypatch):
    def draws():
        rng = np.random.default_rng(5)
        values, model, history = SCENARIOS[name].draw(rng)
        chain = chain_at(model, values, history, rng)
        return chain.advance(200, NEVER), chain.state.pairs.kept

    usual, kept = draws()
    monkeypatch.setattr(allocation, "ROW_MEMORY", memory)
    limited, fewer = draws()
    assert fewer < 9 < kept
    np.testing.assert_array_equal(limited, usual)


def test_a_surrogate_follows_the_sums_over_a_large_pool():
    rng = np.random.default_rng(3)
    farms = pd.DataFrame(rng.uniform(0, 12, (700, 3)), columns=["x", "y", "herd"]).assign(removed=np.nan)
    priors = {"beta": "Exponential(mean=0.1)", "b": "Gamma(shape=40, mean=0.5)", "decay": "Gamma(shape=40, mean=2)"}
    file = cases({"rate": "beta * source.herd**0.5 * target.herd**b * exp(-decay * distance)"}, priors)
    data = epinfer.simulate(file, farms, values={"beta": 0.02, "b": 0.5, "decay": 2.0}, until=9, seed=3, quiet=True)
    chain = started(Recipe(bound(file, data, until=9), METHODS["auto"]), rng)
    for last in (False, False, True):
        chain.advance(60, NEVER)
        chain.tune(last)
    chain.advance(40, NEVER)
    tests, passed, _ = chain.state.plan.surrogate.record
    assert tests > 40
    assert passed > 0.9 * tests


@pytest.mark.parametrize(("second_onset", "possible"), [(0.0, False), (0.5, True), (2.0, True), (2.001, False)])
def test_a_source_counts_from_just_after_its_onset_to_its_removal(second_onset, possible):
    people = PEOPLE[:2].assign(infectious=[0.0, second_onset], removed=[2.0, 3.0])
    model = bound(cases({"infectious_period": None}), people)
    history = History(np.arange(2), people["infectious"].to_numpy(), np.zeros(2), np.zeros(2))
    if possible:
        chain = chain_at(model, {"beta": 3.0}, history, np.random.default_rng(0))
        assert chain.state.totals.log_transmission[0] == pytest.approx(np.log(1.5) - 1.5 * second_onset)
    else:
        with pytest.raises(AssertionError):
            chain_at(model, {"beta": 3.0}, history, np.random.default_rng(0))
