"""Where a chain starts: afresh, or from a run on earlier data."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from epinfer.arrays import Floats
from epinfer.engine.effects.design import first_values
from epinfer.engine.methods import Method, walks
from epinfer.engine.tuning import informed
from epinfer.studies.cases.history import History, find_history
from epinfer.studies.cases.mcmc.chain import Chain
from epinfer.studies.cases.mcmc.recipe import Recipe
from epinfer.studies.cases.shorthand import outbreak_of
from epinfer.studies.cases.start import starts

RIVAL_STARTS, MOST_GUESSES = 7, 60


def started(recipe: Recipe, rng: np.random.Generator, earlier: Floats | None = None) -> Chain:
    """`earlier` has the draws of the free parameters in a run on earlier data."""
    chain = Chain(recipe, rng)
    if earlier is None or not _resume(chain, earlier):
        find_start(chain)
        _settle(chain)
    return chain


def find_start(chain: Chain) -> None:
    """Go to a valid start, drawn afresh for each chain."""
    for values, history in starts(chain.model, chain.rng, checked=True):
        chain.state.effects.values[:] = first_values(outbreak_of(chain.model), values, chain.rng)
        # The history fixes the periods. For the rates, keep the best of a few guesses under which it can happen.
        scored = (_score(chain, free, history) for free in _guesses(chain, chain.unconstrained(values)))
        if rivals := list(islice((rival for rival in scored if rival[0] > -np.inf), RIVAL_STARTS)):
            _, best = max(rivals, key=lambda rival: rival[0])
            chain.put(best, history)
            return


def _guesses(chain: Chain, first: Floats) -> Iterator[Floats]:
    """`first`, and then others with the same periods."""
    yield first
    for _ in range(MOST_GUESSES):
        guess = chain.unconstrained(chain.model.parameters.guess(chain.rng))
        yield np.where(chain.recipe.structure.in_period, first, guess)


def _score(chain: Chain, free: Floats, history: History) -> tuple[float, Floats]:
    """The log posterior of a guess, and the guess, after any scale of all rates has been brought to the data."""
    score = chain.put(free, history)
    scale, totals = chain.recipe.structure.conjugate_scale, chain.state.totals
    if scale >= 0 and np.isfinite(score):
        prior, free = list(chain.model.parameters.free.values())[scale], free.copy()
        exposure = prior.b * np.exp(free[scale]) + totals.exposure[0] + 1e-300
        free[scale] += np.log((prior.a + len(history.kind)) / exposure)
        score = chain.put(free, history)
    score += totals.log_prior[0]
    return (score if np.isfinite(score) else -np.inf), free


def _settle(chain: Chain) -> None:
    """Let the parameters find the history before the history moves, as wild rates would scatter it."""
    plan, moves = chain.state.plan, walks(chain.recipe.structure, Method(), np.eye(chain.count), None)
    chain.rehearse(plan._replace(share=0.0, shifts=0.0, neighbours=0.0, jumps=0, moves=moves, gain=2.0), 15)
    chain.follow(chain.with_births(plan))


def _resume(chain: Chain, earlier: Floats) -> bool:
    """Start from one of the earlier draws, if the new data allow it. The rest shape the moves.

    The history is drawn with the parameters held, which needs no pass over the population.
    """
    model, recipe = chain.model, chain.recipe
    values = dict(zip(model.parameters.free, earlier[chain.rng.integers(len(earlier))], strict=True))
    history = None if model.fault(values) else find_history(model, values, chain.rng)
    effects = first_values(outbreak_of(model), values, chain.rng)
    if not (isinstance(history, History) and np.isfinite(chain.put(chain.unconstrained(values), history, effects))):
        return False
    points = np.array([model.parameters.unconstrain(row) for row in earlier])
    shaped, chain.covariance = informed(recipe.structure, recipe.method, chain.state.plan, points)
    held = shaped.moves._replace(repeats=np.zeros_like(shaped.moves.repeats))
    for sweeps in (4, 4, 8, 8):
        occults = 2.0 * (chain.state.outbreak.size - recipe.design.known) + len(history.kind) / 4
        chain.rehearse(chain.with_births(chain.state.plan, occults)._replace(moves=held), sweeps)
    plan = chain.with_births(chain.state.plan, chain.state.outbreak.size - recipe.design.known)
    plan = plan._replace(moves=shaped.moves, leap=shaped.leap, gain=shaped.gain)
    chain.follow(chain.with_surrogate(plan, points))
    return True
