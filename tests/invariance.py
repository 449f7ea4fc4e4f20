"""The test of `geweke.py` for each move of `cases`."""

from functools import cache

import numpy as np
from geweke import scores_of

from epinfer._jit.leaps import fit_leap
from epinfer.engine.effects.design import named_values
from epinfer.engine.methods import METHODS, walks
from epinfer.engine.surrogate import fit_surrogate
from epinfer.studies.cases.mcmc.chain import NEVER, Chain
from epinfer.studies.cases.mcmc.recipe import Recipe
from epinfer.studies.cases.shorthand import outbreak_of

# Choices among the random walks of the parameters: those that move an effect's law, or all its values.
OF_LAWS = {
    "centred laws": lambda moves: moves.changes_effect & (moves.most_events < 0) & (moves.shifted < 0),
    "non-centred laws": lambda moves: moves.most_events == np.inf,
    "partly non-centred laws": lambda moves: (moves.most_events >= 0) & (moves.most_events < np.inf),
    "shifted effects": lambda moves: moves.shifted >= 0,
}


def chain_at(model, values, history, rng):
    chain = Chain(Recipe(model, METHODS["auto"]), rng)
    walked = np.concatenate([[], *(values[walk.name][1:] for walk in model.walks)])
    assert np.isfinite(chain.put(chain.unconstrained(values), history, walked))
    return chain


@cache
def some_leap(leapers):
    return fit_leap(np.array(leapers), np.random.default_rng(0).normal(0.2, 0.8, (60, len(leapers))), 200)


def crude_surrogate(chain):
    """It gives the square roots of the sums, so that only the exact test keeps the walk right."""
    rng, recipe = np.random.default_rng(0), chain.recipe
    draws = rng.normal(0.0, 0.5, (20, chain.count))
    surrogate = fit_surrogate(recipe.design, chain.model.parameters, recipe.structure.in_pool, draws, rng)
    return surrogate._replace(projection=surrogate.projection * 0.5)


def only(sweeps=4, method=None, choose=None, conjugate=False, surrogate=False, rounds=0.0, **fields):
    """A move made of some parts of a sweep. `choose` picks among the random walks of a method, and `rounds`
    counts the moves of the model's own."""

    def move(chain):
        plan, structure, count = chain.state.plan, chain.recipe.structure, chain.count
        moves = walks(structure, METHODS[method or "auto"], 0.4 + 0.6 * np.eye(count), None, leaping=True)
        moves = moves._replace(repeats=(choose(moves) if choose else np.zeros(len(moves.step))).astype(np.float64))
        off = {"share": 0.0, "shifts": 0.0, "neighbours": 0.0, "jumps": 0, "moves": moves, "gain": 0.0}
        off |= {"scale_response": np.full(len(plan.scales), 0.8), "collapse_scale": False, "collapse_rate": False}
        off |= {} if conjugate else {"conjugate_scale": -1, "conjugate_rate": -1}
        wanted = fields | {name: getattr(plan, name) for name in fields if name.startswith("collapse")}
        wanted["ranks"] = np.linspace(0, 1, len(plan.ranks)) if method is None else plan.ranks
        wanted["leap"] = some_leap(tuple(structure.leapers))
        wanted["jumps"] = fields.get("jumps", 0) * bool(plan.jumps)
        wanted["effect_moves"] = plan.effect_moves._replace(rounds=rounds)
        if surrogate:
            wanted["surrogate"] = crude_surrogate(chain)
        chain.state = chain.state._replace(plan=plan._replace(**(off | wanted)))
        chain.advance(sweeps, NEVER)
        chain.state = chain.state._replace(plan=plan)

    return move


def effect_summaries(model, state):
    """Of the walks, and of the effects that have levels. Their density ties them to the parameters of their laws."""
    found = {"log effects": np.arcsinh(state.effects.log_density[0])} if len(state.effects.laws) else {}
    for name, (level, values) in named_values(model, state.effects.values).items():
        parts = {"sum": values, "squares": values**2, "order": np.sin(level) * values, "steps": np.diff(values) ** 2}
        found |= {f"{part} of {name}": np.arcsinh(terms.sum()) for part, terms in parts.items()}
    return found


def summaries(chain):
    state, history = chain.state, chain.history
    free, total = state.point.free, lambda values: np.arcsinh(np.sum(values))
    named = dict(zip(chain.model.parameters.free, free, strict=True))
    return named | {
        **{f"{name} squared": np.log1p(value**2) for name, value in named.items()},
        **(effect_summaries(outbreak_of(chain.model), state) if chain.model.walks else {}),
        "occults": len(history.kind),
        "who": np.sum(np.sin(history.kind)),
        "first exposure": np.arcsinh(history.exposed.min(initial=0)),
        "exposures": total(history.exposed),
        "order": total(np.sin(history.kind) * history.exposed),
        "latent periods": total(history.latent),
        "infectious periods": total(history.period),
        "long periods": total(history.period**2),
        "log transmission": np.arcsinh(state.totals.log_transmission[0]),
        "log periods": np.arcsinh(state.totals.log_courses[0]),
    }


def drifts(scenario, moves, replicates, seed):
    """For each move: how many standard errors each summary drifted, and in what share of replicates any changed."""
    rng, changes = np.random.default_rng(seed), {name: [] for name in moves}
    for _ in range(replicates):
        values, model, history = scenario.draw(rng)
        chain = chain_at(model, values, history, rng)
        before, free, effects = summaries(chain), chain.state.point.free.copy(), chain.effects
        for name, move in moves.items():
            chain.put(free, history, effects)
            move(chain)
            changes[name].append(np.subtract(list(summaries(chain).values()), list(before.values())))
    found = {}
    for name, rows in changes.items():
        scores, moved = scores_of(np.array(rows))
        found[name] = dict(zip(before, scores, strict=True)), moved
    return found
