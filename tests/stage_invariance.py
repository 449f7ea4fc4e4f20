"""The test of `geweke.py` for each move of the sampler for stages. A new column of `Effort` is tested unasked."""

from dataclasses import replace

import numpy as np
from geweke import LIMIT, scores_of
from invariance import OF_LAWS, effect_summaries, some_leap
from plain_stages import FORMS, replicate

from epinfer.engine.histories import state as names
from epinfer.engine.histories.allocation import Stored
from epinfer.engine.histories.chain import NEVER, Chain, Target
from epinfer.engine.histories.effort import usual_repeats
from epinfer.engine.methods import FOR_STAGES, walks

_BEFORE = list(vars(names))[: list(vars(names)).index("MOVES")]
COLUMNS = {name.lower(): getattr(names, name) for name in _BEFORE[-names.MOVES :]}
assert list(COLUMNS.values()) == list(range(names.MOVES))


def some_forms(rng):
    """Where some individuals are known only as yes, no or blank, few are alike enough to be pooled."""
    return (FORMS, FORMS[:4], FORMS[:1])[rng.integers(3)]


def stored(staged, draw):
    """Its histories and personal effects as the engine holds them."""
    histories = draw.histories
    kind = staged.model.population.kind_of[staged.roll.rows(histories.who)]
    order = np.lexsort((histories.who, kind))
    firsts = np.flatnonzero(np.diff(histories.who[order], prepend=-1))
    lengths, persons = np.diff(firsts, append=len(order)), histories.who[order][firsts]
    drawn = [draw.effects[effect.name] for effect in staged.model.effects if effect.personal]
    personal = np.array([value[np.searchsorted(level, persons)] for level, value in drawn]).T
    entries = histories.stage[order], histories.time[order], np.full(len(order), -1)
    return Stored(kind[order][firsts], lengths, *entries, personal)


def values_of(model, effects):
    """Those of the walks and of the other effects, as the engine holds them."""
    walked = [effects[walk.name].value[1:] for walk in model.transmission.walks]
    return np.concatenate([[], *walked, *(effects[one.name].value for one in model.effects if not one.personal)])


def free_of(staged, values):
    parameters = staged.model.parameters
    return parameters.unconstrain(values[name] for name in parameters.free)


def put(chain, staged, draw):
    """Returns the log likelihood."""
    return chain.put(free_of(staged, draw.values), stored(staged, draw), values_of(staged.model, draw.effects))


def chain_at(staged, draw, rng):
    chain = Chain(Target(staged.model, staged.observations), rng)
    assert np.isfinite(put(chain, staged, draw))
    return chain


def steps_of(staged):
    """Walks along directions that mix the parameters, as after warm-up."""
    structure, count = Target(staged.model, staged.observations).compiled.structure, len(staged.model.parameters.free)
    return walks(structure, FOR_STAGES, 0.4 + 0.6 * np.eye(count), None, leaping=True)


def every_repeat(compiled):
    """With the local moves too, where a fit would only draw whole histories."""
    variants = {compiled.is_markov_chain, False}
    infected = compiled.design.counts / 2
    return np.max([usual_repeats(replace(compiled, is_markov_chain=one), infected) for one in variants], axis=0)


def only(columns=(), choose=None, conjugate=False, ranked=False, rounds=0.0, levels=0.0, sweeps=10):
    """A move made of some parts of a sweep. `choose` picks among the random walks of the parameters.
    `rounds` counts the moves of the model's own random walks, and `levels` those of each value of an effect.

    It is given a chain and those walks, and returns whether the model has any use for it.
    """
    mask = np.isin(range(names.MOVES), columns)

    def move(chain, moves):
        plan, compiled, model = chain.state.plan, chain.target.compiled, chain.target.model
        repeats = 3 * mask * every_repeat(compiled)
        leapers = compiled.structure.leapers
        chosen = choose(moves) & (~moves.leaps | leapers.any()) if choose else np.zeros(len(moves.step))
        wanted = {
            "moves": moves._replace(repeats=chosen.astype(np.float64)),
            "gain": 0.0,
            "scale_response": np.full(len(plan.scales), 0.8),
            "leap": some_leap(tuple(leapers)),
            "ranks": np.linspace(0, 1, len(plan.ranks)) if ranked else plan.ranks,
            "conjugate_scale": plan.conjugate_scale if conjugate else -1,
            "effect_moves": plan.effect_moves._replace(rounds=rounds, repeats=levels),
        }
        moves_effects = (rounds and model.transmission.walks) or (levels and model.effects)
        if not (repeats.any() or chosen.any() or wanted["conjugate_scale"] >= 0 or moves_effects):
            return False
        chain.follow(plan._replace(**wanted), repeats)
        chain.advance(sweeps, NEVER)
        chain.follow(plan, repeats)
        return True

    return move


MOVES = {
    **{name: only([column]) for name, column in COLUMNS.items()},
    "conjugate": only(conjugate=True),
    "centred walks": only(choose=lambda moves: (moves.carried == 0) & ~moves.leaps & ~moves.changes_effect),
    "carries": only(choose=lambda moves: moves.carried > 0),
    "carries by rank": only(choose=lambda moves: moves.carried > 0, ranked=True),
    "leaps": only(choose=lambda moves: moves.leaps),
    "tents": only(rounds=2.0),
    "levels": only(levels=2.0),
    "collapsed levels": only(levels=2.0, conjugate=True),
    **{name: only(choose=choose) for name, choose in OF_LAWS.items()},
    "sweep": only(range(names.MOVES), lambda moves: moves.step > 0, True, True, rounds=1.0, levels=1.0),
}


def summaries(chain):
    """None depends on the order of the members of a kind. Each is bounded, or nearly so."""
    model, state, histories = chain.target.model, chain.state, chain.histories
    stage, time, seen = histories.stage, histories.time, state.stages.seen
    kind, lasts = np.repeat(histories.kind, histories.length), np.cumsum(histories.length) - 1
    period = np.append(np.diff(time), 0)[: len(time)]
    period[lasts] = 0
    began = (time == state.stages.stays.since[kind]) & np.isin(range(len(time)), lasts + 1 - histories.length)
    infections, detected = (stage == 0) & ~began, seen.detected[kind]
    named = dict(zip(model.parameters.free, state.point.free, strict=True))
    found = {
        "infected": len(histories.kind),
        "infected in pools": np.sum(state.design.counts[histories.kind] > 1),
        "who": np.sum(np.sin(histories.kind)),
        "infections": infections.sum(),
        "initial": began.sum(),
        "initial stages": stage[began].sum(),
        "initial in pools": np.sum(state.design.counts[kind[began]] > 1),
        "initial detected": detected[began].sum(),
        "first time": time.min(initial=10),
        "times of infection": time[infections].sum(),
        "times of the detected": time[infections & detected].sum(),
        "spread of infections": np.sum(time[infections] ** 2),
        "order": np.sum(np.sin(kind) * time),
        "long periods": np.sum(period**2),
        "short periods": np.sum(np.exp(-3 * period)),
        "log transmission": state.totals.log_transmission[0],
        "log courses": state.totals.log_courses[0],
    }
    for at, name in enumerate(model.progression.names):
        found[f"entries into {name}"] = np.sum(stage == at)
        found[f"time in {name}"] = period[stage == at].sum()
    found |= effect_summaries(model, state)
    for effect, values in zip([one for one in model.effects if one.personal], histories.personal.T, strict=True):
        found[effect.name] = values.sum()
        found[f"logs of {effect.name}"] = np.log(np.abs(values)).sum()
        found[f"who has {effect.name}"] = np.sin(histories.kind) @ values
        found[f"early {effect.name}"] = np.tanh(time[lasts + 1 - histories.length] / 3) @ values
    found |= named | {f"{name} squared": value**2 for name, value in named.items()}
    return dict(zip(found, np.arcsinh(np.array(list(found.values()), float) / 3), strict=True))


def drifts(staged, moves, replicates, seed):
    """For each move: how many standard errors each summary drifted, and in what share of replicates any changed."""
    rng, changes = np.random.default_rng(seed), {name: [] for name in moves}
    steps = steps_of(staged)
    for _ in range(replicates):
        seen, draw = replicate(staged, rng, some_forms(rng))
        chain = chain_at(seen, draw, rng)
        before, start = summaries(chain), (chain.state.point.free.copy(), chain.histories, chain.effects)
        for name, move in moves.items():
            if not move(chain, steps):
                changes[name].append(np.zeros(len(before)))
                continue
            if chain.state.stages.graph.is_silent.any():  # a sweep leaves the density with those periods summed out
                chain.put(chain.state.point.free, chain.histories)
            changes[name].append(np.subtract(list(summaries(chain).values()), list(before.values())))
            assert np.isfinite(changes[name][-1]).all(), name
            chain.put(*start)
    found = {}
    for name, rows in changes.items():
        scores, moved = scores_of(np.array(rows))
        found[name] = dict(zip(before, scores, strict=True)), moved
    return found


def assert_invariant(staged, replicates, seed, moves=MOVES):
    """Returns the share of replicates in which each move changed something.

    There are thousands of scores, so one may pass the limit by chance. Such a move is tried again on four times the
    replicates, which doubles the score of a real drift.
    """
    found = drifts(staged, moves, replicates, seed)
    for name, (scores, _) in found.items():
        if max(map(abs, scores.values())) >= LIMIT:
            scores = drifts(staged, {name: moves[name]}, 4 * replicates, seed + 100)[name][0]
        worst = max(scores, key=lambda summary: abs(scores[summary]))
        assert abs(scores[worst]) < LIMIT, f"{name}: {worst} drifted by {scores[worst]:.1f} standard errors"
    return {name: moved for name, (_, moved) in found.items()}
