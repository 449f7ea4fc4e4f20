"""The sampler with augmented periods (O'Neill and others, 2000, section 3.3), in compiled code.

The paper updates one unseen time at a time. Here all the times of a household are drawn at once from their full
conditional, by simulating households and handing each to a cell that still needs one. So intervals are rounded and
pooled exactly as in `exact`. The parameters then move given the times.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from epinfer._jit import laws
from epinfer._jit.intrinsics import by_reference
from epinfer._jit.jit import entry, inner
from epinfer._jit.random import Stream, new_stream, uniform
from epinfer.arrays import Bools, Floats, Ints
from epinfer.errors import InputError
from epinfer.inference.mixture import Mixture
from epinfer.samplers.numbers import Formulas, Numbers, compute, law_of, take_law
from epinfer.samplers.walker import NEVER, THETA, Walker, WalkingChain, new_walker, propose, record, resolve, together
from epinfer.studies.intervals.model import IntervalModel

EFFORT = 8  # simulations in a sweep, for each household. A household for which none fits keeps its times.
STARTING_EFFORT = 20_000
PASSES = 2  # through the parameters, in a sweep
RATE, SHARE = range(2)
FIRST_PERIOD, SECOND_PERIOD, SECOND_LATENT, FIRST_LATENT, EXPOSURE = range(5)  # NaN where a household has none


class Augmented(NamedTuple):
    walker: Walker
    numbers: Numbers  # the rate or escape, the share, and the arguments of the two periods
    stream: Stream
    by_escape: bool
    deemed: int
    edges: Floats
    starts: Ints  # by cell, and one more: its first household
    filled: Ints  # by cell
    latent: Floats
    period: Floats
    scalars: Floats
    times: Floats  # by household
    trial: Floats
    latents: Floats  # all the latent periods, and all the infectious ones
    periods: Floats
    counts: Floats  # of those two, of coprimary households and of secondary cases; and the total exposure


@inner
def _renew(s: Augmented) -> bool:
    compute(s.numbers, s.walker.point[THETA])
    spread, share, period = s.numbers.values[0, 0], s.numbers.values[1, 0], s.period
    valid = take_law(s.numbers, 2, s.latent) & take_law(s.numbers, 5, period)
    if s.by_escape and period[laws.FAMILY] == laws.FIXED:
        spread = -math.log(spread) / laws.lowest(period)
    elif s.by_escape:
        spread = period[laws.B] * math.expm1(-math.log(spread) / period[laws.A])
    s.scalars[RATE], s.scalars[SHARE] = spread, share
    return bool(valid and 0 <= spread < math.inf and 0 <= share <= 1)


@inner
def _simulate(s: Augmented, coprimary: bool) -> int:
    """Put a household in `trial`, and return its cell, or -1 if it has none."""
    trial, cells = s.trial, len(s.filled)
    trial[FIRST_PERIOD], trial[FIRST_LATENT], trial[EXPOSURE] = laws.draw(s.period, s.stream), math.nan, math.nan
    if coprimary:
        trial[FIRST_LATENT] = laws.draw(s.latent, s.stream)
    else:
        trial[EXPOSURE] = min(-math.log(uniform(s.stream)) / s.scalars[RATE], trial[FIRST_PERIOD])
    if trial[EXPOSURE] == trial[FIRST_PERIOD]:
        trial[SECOND_LATENT], trial[SECOND_PERIOD] = math.nan, math.nan
        return cells - 1
    trial[SECOND_LATENT], trial[SECOND_PERIOD] = laws.draw(s.latent, s.stream), laws.draw(s.period, s.stream)
    start = -trial[FIRST_LATENT] if coprimary else trial[EXPOSURE]
    interval = abs(start + trial[SECOND_LATENT] + trial[SECOND_PERIOD] - trial[FIRST_PERIOD])
    for cell in range(cells - 1):
        if interval < s.edges[cell + 1]:
            return cell
    return -1


@inner
def _draw_times(s: Augmented, effort: int) -> None:
    """Within a cell, the households to renew are taken in turn from a random one."""
    for cell in range(len(s.filled)):
        s.filled[cell] = 0
    wanted, turn = len(s.times), uniform(s.stream)
    share = s.starts[s.deemed] / wanted if s.deemed else s.scalars[SHARE]
    for _ in range(effort * wanted):
        coprimary = uniform(s.stream) < share
        cell = _simulate(s, coprimary)
        size = s.starts[cell + 1] - s.starts[cell]
        if cell >= 0 and s.filled[cell] < size and (not s.deemed or coprimary == (cell < s.deemed)):
            times = s.times[s.starts[cell] + (int(turn * size) + s.filled[cell]) % size]
            for at in range(len(times)):
                times[at] = s.trial[at]
            s.filled[cell], wanted = s.filled[cell] + 1, wanted - 1
            if not wanted:
                return


@inner
def _collect(s: Augmented) -> None:
    latents, periods, pairs, infections, exposure = 0, 0, 0, 0, 0.0
    for household in range(len(s.times)):
        times = s.times[household]
        for at in range(EXPOSURE):
            if at < SECOND_LATENT and not math.isnan(times[at]):
                s.periods[periods], periods = times[at], periods + 1
            elif not math.isnan(times[at]):
                s.latents[latents], latents = times[at], latents + 1
        if math.isnan(times[EXPOSURE]):
            pairs += 1
        else:
            infections, exposure = infections + (times[EXPOSURE] < times[FIRST_PERIOD]), exposure + times[EXPOSURE]
    s.counts[0], s.counts[1], s.counts[2], s.counts[3], s.counts[4] = latents, periods, pairs, infections, exposure


@inner
def _log_likelihood(s: Augmented) -> float:
    rate, share, pairs, infections = s.scalars[RATE], s.scalars[SHARE], s.counts[2], s.counts[3]
    total = (infections * math.log(rate) if infections else 0.0) - rate * s.counts[4]
    if not s.deemed:
        total += pairs * math.log(share) if pairs else 0.0
        total += (len(s.times) - pairs) * math.log1p(-share) if pairs < len(s.times) else 0.0
    total += laws.total_log_density(s.latent, s.latents[: int(s.counts[0])])
    return float(total + laws.total_log_density(s.period, s.periods[: int(s.counts[1])]))


@entry
def gibbs_sweeps(state: Augmented, draws: Floats, halt: Bools) -> int:
    s = by_reference(state)
    if _renew(s) and math.isnan(s.times[0, FIRST_PERIOD]):
        _draw_times(s, STARTING_EFFORT)
    for done in range(len(draws)):
        if halt[0]:
            return done
        _renew(s)
        _draw_times(s, EFFORT)
        _collect(s)
        now = _log_likelihood(s)
        for turn in range(PASSES * len(s.walker.step)):
            move = turn % len(s.walker.step)
            log_ratio = propose(s.walker, move, s.stream)
            proposed = _log_likelihood(s) if _renew(s) else -math.inf
            now = proposed if resolve(s.walker, move, log_ratio + proposed - now, s.stream) else now
        record(s.walker, draws[done])
    return len(draws)


class _Chain(WalkingChain):
    def covariance(self, free: Floats) -> Floats:
        """The parameters move given the times, and the changes from sweep to sweep show their covariance then."""
        return super().covariance(np.diff(free, axis=0))


def _sweeps() -> Callable[..., int]:
    return gibbs_sweeps


def chain_at(model: IntervalModel, free: Floats, rng: np.random.Generator) -> WalkingChain:
    """Its first call draws the times."""
    parts = [model.spread, model.coprimary, *model.latent.arguments, *model.period.arguments]
    formulas, households = Formulas(parts, list(model.parameters.free)), int(model.observed.sum())
    blocks = [together(np.ones(len(free), np.bool_))]
    state = Augmented(
        walker=new_walker(model.parameters, free, blocks, np.zeros(len(free), np.bool_)),
        numbers=formulas.numbers(),
        stream=new_stream(rng),
        by_escape=model.by_escape,
        deemed=model.deemed,
        edges=model.edges,
        starts=np.append(0, np.cumsum(model.observed)),
        filled=np.zeros(len(model.observed), np.int64),
        latent=law_of(model.latent),
        period=law_of(model.period),
        scalars=np.zeros(2),
        times=np.full((households, 5), np.nan),
        trial=np.zeros(5),
        latents=np.zeros(2 * households),
        periods=np.zeros(2 * households),
        counts=np.zeros(5),
    )
    return _Chain(_sweeps, state, formulas, blocks)


def started(model: IntervalModel, start: Mixture, rng: np.random.Generator) -> WalkingChain:
    chain = chain_at(model, start.centres[rng.choice(len(start.shares), p=start.shares)], rng)
    chain.advance(0, NEVER)
    if np.isnan(chain.state.times[:, FIRST_PERIOD]).any():
        raise InputError(
            "--method gibbs found no periods that explain the rarest intervals. "
            "Use --method exact, or pool them with `classes`."
        )
    return chain
