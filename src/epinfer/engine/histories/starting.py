"""Finding parameters and histories that explain the data, for a chain to start from.

The chain itself looks for them. It is let run with a tiny stray pressure on everyone, and a tiny probability for each
observation that cannot be, so that every state is possible but each fault costs dearly.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from epinfer.arrays import Floats, Ints
from epinfer.engine.effects.design import first_values
from epinfer.engine.histories import state as names
from epinfer.engine.histories.allocation import Stored
from epinfer.engine.histories.chain import NEVER, Chain
from epinfer.engine.histories.effort import first_repeats
from epinfer.engine.state import Plan
from epinfer.spec.families import Family
from epinfer.spec.parameters import Parameters

# Each round has its sweeps, and then its stray pressure and probability of the impossible.
ROUNDS = [(10, 1e-6, 1e-12), (20, 1e-9, 1e-15), (40, 1e-15, 1e-20), (80, 1e-40, 1e-30), (160, 1e-100, 1e-30)]
GUESSES, MOST_DRAWS = 6, 3000  # of the parameters: those that are tried, and those among which to find them
SHORTEST, LONGEST = 1e-3, 20.0  # a guess at the length of an episode, as a share of the time that the data span
LEAST_WORK, MOST_LAPS = 3000, 30  # with fewer kinds than that, each round is made longer, up to so many times


class Failure(NamedTuple):
    """The nearest that the search came."""

    faults: Ints | None  # by kind. None if no value of the parameters was allowed.


def find_start(chain: Chain, first: Mapping[str, float] | None = None) -> Failure | None:
    """Leave the chain at a possible state, if one is found. The parameters `first` are tried before any others."""
    plan, nearest = chain.state.plan, None
    for attempt, free in enumerate(_guesses(chain, first)):
        found = _search(chain, plan, free, len(ROUNDS) if attempt % 2 else 3)
        if found:
            chain.follow(chain.state.plan, first_repeats(chain.target.compiled))
            return None
        faults = chain.state.stages.work.faults.copy()
        if faults.any() and (nearest is None or np.count_nonzero(faults) < np.count_nonzero(nearest)):
            nearest = faults
    return Failure(nearest)


def _guesses(chain: Chain, first: Mapping[str, float] | None) -> Iterator[Floats]:
    """Allowed values of the parameters. Under vague priors, those with periods of a plausible length are preferred."""
    parameters, stages, given = chain.target.model.parameters, chain.state.stages, 0
    times = np.concatenate([stages.seen.earliest, stages.seen.latest, stages.seen.test_time, stages.stays.since])
    extent = np.ptp(times[np.isfinite(times)]) if np.isfinite(times).any() else 0.0
    for draw in range(MOST_DRAWS if parameters.free else GUESSES):
        values = dict(first) if first and draw == 0 else _guess(parameters, chain.rng, draw < 2 * GUESSES)
        free = parameters.unconstrain(values[name] for name in parameters.free)
        chain.slack = ROUNDS[0][1:]
        effects = first_values(chain.target.model, values, chain.rng)
        if not (np.isfinite(free).all() and np.isfinite(chain.put(free, Stored.empty(), effects))):
            continue
        span = chain.state.stages.formulas.spans.mean()
        if not extent or draw > 200 or not parameters.free or SHORTEST < span / extent < LONGEST:
            yield free
            if (given := given + 1) == GUESSES:
                return


def _guess(parameters: Parameters, rng: np.random.Generator, central: bool) -> dict[str, float]:
    values = parameters.guess(rng)
    for name, law in parameters.free.items():
        if central and law.family != Family.FLAT:
            values[name] = float(np.median(law.draw(rng, 3)))
    return values


def _search(chain: Chain, plan: Plan, free: Floats, rounds: int) -> bool:
    """The detected are infected first. The parameters then find them, as wild rates would infect everyone else."""
    compiled, moves = chain.target.compiled, plan.moves
    usual = first_repeats(compiled)
    usual[compiled.seen.detected, names.JUMP] = 6.0
    usual[:, names.SWAP] = 0.0  # it could give someone a branch that no proposal takes, and so that none can undo
    only_detected = usual * compiled.seen.detected[:, None]
    chain.slack = ROUNDS[0][1:]
    chain.put(free, Stored.empty())
    chain.follow(plan._replace(moves=moves._replace(repeats=0 * moves.repeats), conjugate_scale=-1), only_detected)
    chain.advance(5, NEVER)
    chain.follow(plan._replace(moves=moves._replace(step=moves.step.copy(), tries=0 * moves.tries)), only_detected)
    chain.advance(10, NEVER)
    chain.follow(chain.state.plan, usual)
    for number, (sweeps, *slack) in enumerate(ROUNDS[:rounds]):
        for _ in range(int(np.clip(LEAST_WORK / len(usual), 1, MOST_LAPS)) if number > 1 else 1):
            chain.slack = (slack[0], slack[1])
            chain.put(chain.state.point.free, chain.histories)
            chain.advance(sweeps, NEVER)
            chain.slack = (0.0, 0.0)
            if np.isfinite(chain.put(chain.state.point.free, chain.histories)):
                return True
        _attend_to_faults(chain, usual)
    return False


def _attend_to_faults(chain: Chain, usual: Floats) -> None:
    repeats = usual.copy()
    repeats[chain.state.stages.work.faults > 0, : names.TOGETHER] *= 10
    chain.follow(chain.state.plan, repeats)
