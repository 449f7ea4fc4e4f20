"""The exact probability of a final size, by a recursion in which nothing is subtracted.

The infectives are taken one at a time. Each makes a mixed Poisson number of contacts, and each contact falls on an
individual in proportion to its rate. The state is the number infected so far of each type. States beyond the observed
counts are dropped, and so are those in which every case has had its turn.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from epinfer._jit.intrinsics import by_reference
from epinfer._jit.jit import announced, entry, inner, vectorised
from epinfer.arrays import Floats, Ints
from epinfer.inference.progress import Monitor
from epinfer.spec.batches import Laws
from epinfer.studies.final_size.model import SizeModel, log_choose

MOST_CONTACTS = 4096  # of one infective: any more count as this many
NEGLIGIBLE = 1e-20  # the share of the probability that is left when the sum over contacts stops
TINY = 1e-280  # the least share that a state can hold


class Lattice(NamedTuple):
    """The states are numbered with the count of the last type varying fastest."""

    size: Floats  # by type
    strides: Ints
    counts: Floats  # by type and state
    room: Floats  # the same: the susceptibles of that type, or 0 if one more case would be too many
    total: Floats  # by state
    stay: Floats  # the probability that a contact infects nobody
    vectors: Floats
    contacts: Floats  # the probability of each number of contacts, and of more than it
    index_cases: int


def lattice(model: SizeModel) -> Lattice:
    shape = (model.infected + 1).astype(np.int64)
    strides = np.append(np.cumprod(shape[:0:-1])[::-1], 1).astype(np.int64)
    counts = (np.arange(shape.prod()) // strides[:, None] % shape[:, None]).astype(np.float64)
    room = np.where(counts < model.infected[:, None], model.size[:, None] - counts, 0.0)
    scratch = np.zeros(counts.shape[1]), np.zeros((3, counts.shape[1])), np.zeros((2, MOST_CONTACTS + 1))
    return Lattice(model.size, strides, counts, room, counts.sum(axis=0), *scratch, model.index_cases)


def load(model: SizeModel, monitor: Monitor) -> None:
    announced(monitor, "the recursion", log_chances, lattice(model), *np.zeros((3, 0, 0)), np.zeros(0))


def log_likelihood(model: SizeModel, values: Mapping[str, Floats]) -> Floats:
    rates, period = model.rates(values), Laws.at(model.period, values)
    valid = ((rates >= 0) & (rates < np.inf)).all(axis=1) & rates.any(axis=1) & period.are_periods
    found, out = np.full(len(rates), -np.inf), np.empty(int(valid.sum()))
    if valid.any():
        lengths, weights, _ = np.broadcast_arrays(*period[valid].nodes(), out[:, None])
        log_chances(lattice(model), rates[valid].copy("C"), lengths.copy("C"), weights.copy("C"), out)
    found[valid] = out + model.groups.log_arrangements - log_choose(model.size, model.infected)
    return found


@entry
def log_chances(grid: Lattice, rates: Floats, lengths: Floats, weights: Floats, out: Floats) -> None:
    """For each row of rates by type, and of nodes and weights of the period."""
    s = by_reference(grid)
    for row in range(len(out)):
        total = 0.0
        for kind in range(len(s.size)):
            total += s.size[kind] * rates[row, kind]
        _count_contacts(s.contacts, total, lengths[row], weights[row])
        out[row] = _log_chance(s, rates[row], total)


@inner
def _count_contacts(contacts: Floats, rate: float, lengths: Floats, weights: Floats) -> None:
    for count in range(MOST_CONTACTS + 1):
        contacts[0, count] = 0.0
    for node in range(len(lengths)):
        mean = min(rate * lengths[node], 1e9)
        mode = int(min(mean, MOST_CONTACTS))
        peak = weights[node] * math.exp((mode * math.log(mean) if mode else 0.0) - mean - math.lgamma(mode + 1.0))
        term, count, placed = peak, mode, 0.0
        while count < MOST_CONTACTS and term > NEGLIGIBLE**2:
            contacts[0, count] += term
            term, count, placed = term * mean / (count + 1), count + 1, placed + term
        beyond, term, count = count == MOST_CONTACTS, peak, mode
        while count > 0 and term > TINY:
            term, count = term * count / mean, count - 1
            contacts[0, count] += term
            placed += term
        contacts[0, MOST_CONTACTS] += max(weights[node] - placed, 0.0) if beyond else 0.0
    for count in range(MOST_CONTACTS, 0, -1):
        contacts[1, count - 1] = contacts[1, count] + contacts[0, count]


@inner
def _log_chance(s: Lattice, rates: Floats, total: float) -> float:
    chances, last, log_scale = s.vectors[0], len(s.total) - 1, 0.0
    for state in range(last + 1):
        s.stay[state], chances[state] = 0.0, 0.0
    for kind in range(len(rates)):
        for state in range(last + 1):
            s.stay[state] += s.counts[kind, state] * rates[kind] / total
    chances[0] = 1.0
    for _ in range(s.index_cases):
        _add_index_case(s, rates)
        log_scale += math.log(_drop_ended(chances, s.total, 0))
        if not log_scale > -math.inf:
            return -math.inf
    for done in range(1, int(s.total[last])):
        _infect(s, rates, total, done)
        left = _drop_ended(chances[done:], s.total[done:], done)
        if not left > 0:
            return -math.inf
        log_scale += math.log(left)
    _infect(s, rates, total, int(s.total[last]))
    return log_scale + math.log(chances[last])


@inner
def _add_index_case(s: Lattice, rates: Floats) -> None:
    """It is one of the susceptibles, drawn in proportion to their rates."""
    chances, before = s.vectors[0], s.vectors[1]
    for state in range(len(chances)):
        left = 0.0
        for kind in range(len(rates)):
            left += (s.size[kind] - s.counts[kind, state]) * rates[kind]
        before[state] = chances[state] / left if left > 0 else 0.0
        chances[state] = 0.0
    for kind in range(len(rates)):
        for state in range(len(chances) - s.strides[kind]):
            chances[state + s.strides[kind]] += before[state] * s.room[kind, state] * rates[kind]


@inner
def _infect(s: Lattice, rates: Floats, total: float, first: int) -> None:
    """One infective's contacts. No state before `first` holds any probability."""
    chances, now, after = s.vectors[0][first:], s.vectors[1][first:], s.vectors[2][first:]
    for state in range(len(chances)):
        now[state], chances[state] = chances[state], 0.0
    for count in range(MOST_CONTACTS + 1):
        kept, moving = _stay(now, s.stay[first:], s.contacts[0, count], chances, after)
        for kind in range(len(rates)):
            _advance(now, s.room[kind][first:], rates[kind] / total, after[s.strides[kind] :])
        now, after = after, now
        if moving * s.contacts[1, count] <= NEGLIGIBLE * kept:
            _stay(now, s.stay[first:], s.contacts[1, count], chances, after)
            return


@vectorised
def _stay(now: Floats, stay: Floats, weight: float, chances: Floats, after: Floats) -> tuple[float, float]:
    """Add a multiple of `now` to `chances`, and start `after`. Returns the sum of `chances`, and how much moves."""
    kept, moving = 0.0, 0.0
    for state in range(len(now)):
        held = now[state] if now[state] > TINY else 0.0
        chances[state] += weight * held
        after[state] = held * stay[state]
        kept, moving = kept + chances[state], moving + held * (1 - stay[state])
    return kept, moving


@vectorised
def _advance(now: Floats, room: Floats, share: float, after: Floats) -> None:
    for state in range(len(after)):
        after[state] += share * room[state] * (now[state] if now[state] > TINY else 0.0)


@vectorised
def _drop_ended(chances: Floats, totals: Floats, done: int) -> float:
    """Also scale the rest to a sum of 1, and return the sum that they had."""
    left = 0.0
    for state in range(len(chances)):
        chances[state] = chances[state] if totals[state] > done else 0.0
        left += chances[state]
    for state in range(len(chances)):
        chances[state] /= left
    return left
