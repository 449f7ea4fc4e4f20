"""A reference under which each kind is infected as often, and at the same times, as in the posterior."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from epinfer.arrays import Bools, Floats, Ints
from epinfer.engine.annealing.likelihood import Annealer, Annealing
from epinfer.engine.annealing.path import LEGS
from epinfer.engine.annealing.scores import Scores
from epinfer.engine.annealing.state import Reference
from epinfer.engine.histories.allocation import Stored
from epinfer.engine.histories.chain import Chain
from epinfer.engine.histories.state import Stages, Tilt
from epinfer.engine.histories.tilt import BINS
from epinfer.inference.progress import Monitor

WARM_UP, SWEEPS_APART = (100, 200), 3
ALL_DRAWS, FEWEST_DRAWS, MOST_DRAWS = 500_000, 20, 3000  # of histories in a round of fitting: in all, and of a kind
ROUNDS = 3
SHRINKAGE = 3.0  # added to the count of each bin, so that a rare one keeps its tilt
EVEN_SHARE = 0.2  # of the proposed infections, which fall in all bins alike


class Census(NamedTuple):
    """Means over the posterior, by kind."""

    histories: Floats  # and by origin
    by_bin: Floats  # and by bin, as in `Estimates`, but for all its members
    entries: Floats
    draws: int


def fitted(chain: Chain, point: Floats, draws: int, halt: Bools, monitor: Monitor) -> tuple[Annealing, Census]:
    """From so many draws of a chain that has started. `point` is a central one of `Scores`."""
    for number, sweeps in enumerate(WARM_UP, 1):
        chain.advance(sweeps, halt)
        if not halt[0]:
            chain.tune(last=number == len(WARM_UP))
    kept = []
    for _ in range(draws):
        chain.advance(SWEEPS_APART, halt)
        kept.append(chain.histories)
    histories = Stored(*map(np.concatenate, zip(*kept, strict=True)))
    frames = _frames(chain, histories)
    census = _census(chain, histories, frames, draws)
    tilt = Tilt(np.zeros(1), frames, np.zeros(census.by_bin.shape))
    state = chain.state
    annealing = Annealing(
        chain.target,
        Scores.of(chain.target),
        state.plan,
        state.stages.effort,
        chain.capacity,
        tilt,
        _reference(chain, census),
    )
    Annealer(annealing).compile(monitor)
    for _ in range(ROUNDS):
        annealing = replace(annealing, tilt=_matched(annealing, census, point, chain.rng))
    return annealing, census


def _infections(stages: Stages, histories: Stored) -> Bools:
    """By entry: whether it is one."""
    begins = np.roll(histories.stage == stages.graph.susceptible, 1)
    begins[np.cumsum(histories.length) - histories.length] = True
    return np.asarray(begins & (histories.time > np.repeat(stages.stays.since[histories.kind], histories.length)))


def _frames(chain: Chain, histories: Stored) -> Floats:
    """The curve of each kind spans the infections that the chain has drawn in its group, as far as its stay does."""
    graph, group = chain.state.stages.graph, chain.target.model.population.group
    infections, span = _infections(chain.state.stages, histories), chain.state.stages.formulas.spans.mean()
    owner, time = group[np.repeat(histories.kind, histories.length)][infections], histories.time[infections]
    first, last = np.full(group.max() + 1, np.inf), np.full(group.max() + 1, -np.inf)
    np.minimum.at(first, owner, time)
    np.maximum.at(last, owner, time)
    spared = first > last
    first[spared] = graph.start
    last[spared] = graph.end if graph.end < np.inf else graph.start + span
    stays = chain.state.stages.stays
    is_absent = stays.since == np.inf
    since, until = np.where(is_absent, graph.start, stays.since), np.where(is_absent, graph.end, stays.until)
    first, last = np.clip(first[group], since, until), np.clip(last[group], since, until)
    centre = (first + last) / 2
    scale = np.maximum(last - first, max(span, 3.0 * chain.target.model.discrete)) / 5
    low, high = (expit((time - centre) / scale) for time in (since, until))
    return np.column_stack([centre, scale, low, np.maximum(high, np.nextafter(low, 1))])


def _census(chain: Chain, histories: Stored, frames: Floats, draws: int) -> Census:
    graph, kinds = chain.state.stages.graph, len(frames)
    first = np.cumsum(histories.length) - histories.length
    initial = histories.time[first] == chain.state.stages.stays.since[histories.kind]
    counted = initial & (graph.initial_count[histories.stage[first]] > 0)
    origin = np.where(counted, histories.stage[first], graph.susceptible)
    infections = _infections(chain.state.stages, histories) & ~np.repeat(counted, histories.length)
    kind = np.repeat(histories.kind, histories.length)[infections]
    centre, scale, low, high = frames[kind].T
    height = expit((histories.time[infections] - 0.5 * chain.target.model.discrete - centre) / scale)
    bins = np.clip(BINS * (height - low) / (high - low), 0, BINS - 1).astype(np.int64)
    by_bin = _table(kind, bins, kinds, BINS + 1)
    by_bin[:, BINS] = np.bincount(histories.kind[initial & ~counted], minlength=kinds)
    entries = np.bincount(histories.kind, histories.length, kinds)
    by_origin = _table(histories.kind, origin, kinds, graph.susceptible + 1)
    return Census(by_origin / draws, by_bin / draws, entries / draws, draws)


def _table(row: Ints, column: Ints, rows: int, columns: int) -> Floats:
    return np.bincount(row * columns + column, minlength=rows * columns).reshape(rows, columns).astype(np.float64)


def _reference(chain: Chain, census: Census) -> Reference:
    design, graph = chain.state.design, chain.state.stages.graph
    infections = census.by_bin[:, :BINS] + 1e-9
    each = infections.sum(axis=1)
    shares = (1 - EVEN_SHARE) * infections / each[:, None] + EVEN_SHARE / BINS
    # Without reinfection the hazard is kept tiny, so that infections are proposed in proportion to it.
    hazard = shares * (0.1 + 1.5 * each / design.counts)[:, None] if graph.reinfects else shares * 1e-3
    initial = (census.by_bin[:, BINS] + 0.01) / (census.histories[:, graph.susceptible] + 0.02)
    draws = np.zeros(census.histories.shape, np.int64)
    origins = [*np.flatnonzero(graph.initial_count), graph.susceptible]
    draws[:, origins] = np.clip(ALL_DRAWS // (len(draws) * len(origins)), FEWEST_DRAWS, MOST_DRAWS)
    draws[chain.state.stages.stays.since == np.inf] = 0
    pressure = _usual_pressure(chain)
    return Reference(
        pressure=pressure,
        log_infection=math.log(math.expm1(pressure) if design.discrete else pressure),
        hazard=np.pad(np.cumsum(hazard, axis=1), ((0, 0), (1, 0))),
        initial=np.clip(initial, 0.1, 0.9) * bool(len(graph.initial)),
        draws=draws,
        steps=np.ones((len(design.group_starts) - 1, LEGS), np.int64),
    )


def _usual_pressure(chain: Chain) -> float:
    """The median over the chain's present infections, or if it has none, enough for about one."""
    chain.put(chain.state.point.free, chain.histories)
    state = chain.state
    size, floor = state.channels.size[0], state.channels.floor[state.channels.side[0]]
    pressures = state.totals.pressure[:size][floor[:size] == 0]
    if not len(pressures):
        return float(min(1 / (state.design.counts.sum() * state.stages.formulas.spans.mean()), 1.0))
    return float(min(np.median(pressures), 1.0 if state.design.discrete else np.inf))


def _matched(annealing: Annealing, census: Census, point: Floats, rng: np.random.Generator) -> Tilt:
    """One round of iterative proportional fitting."""
    annealer, compiled = Annealer(annealing), annealing.target.compiled
    annealer.run(point, rng)
    found, slack = annealer.found, SHRINKAGE / census.draws
    members = compiled.design.counts - census.histories[:, :-1].sum(axis=1)
    with np.errstate(invalid="ignore"):
        infected = members * np.nan_to_num(expit(found.log_mass[:, -1] - found.log_empty))
    change = np.log((census.by_bin + slack) / (infected[:, None] * found.by_bin + slack))
    if compiled.graph.reinfects:  # a history then has several factors, and a full step would overshoot
        change /= np.maximum(found.by_bin.sum(axis=1), 1.5)[:, None]
    else:
        change += np.log((members - infected + slack) / (members - census.histories[:, -1] + slack))[:, None]
    return annealing.tilt._replace(logs=annealing.tilt.logs + change)
