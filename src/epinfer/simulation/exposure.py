"""The rate of one pair through time, and when its sum passes a threshold, in compiled code."""

import math

import numpy as np

from epinfer._jit import laws
from epinfer._jit.intrinsics import fill_part
from epinfer._jit.jit import inner
from epinfer._jit.tails import survival
from epinfer._jit.vector_math import LANES
from epinfer.arrays import Floats
from epinfer.simulation import state as s
from epinfer.simulation.state import OUTSIDE, Future, Mixing, last_up_to, slot_for

LONGEST = 1e100  # in place of infinity


@inner
def take_source(f: Future, m: Mixing, episode: int, piece: int) -> None:
    """Put in `m.source` the features of an episode's host during one of its pieces."""
    for feature in range(len(m.source)):
        m.source[feature] = m.features[piece, feature]
    for effect in range(len(m.personal)):
        m.source[m.personal[effect]] = f.slots[slot_for(f, int(f.episodes[episode, s.WHO])), s.PERSONAL + effect]


@inner
def fill_kernels(m: Mixing, first: int, last: int) -> None:
    """Put in `m.rows` the kernels from `m.source` to these pieces. Those of their neighbours are overwritten too."""
    aligned = first - first % LANES
    fill_part(m.code, m.theta, m.source, m.everyone, m.contact, last - aligned, m.rows, aligned)


@inner
def fill_pair(m: Mixing, piece: int, contact: float) -> None:
    m.contact[piece] = contact
    fill_kernels(m, piece, piece + 1)
    m.contact[piece] = 0.0


@inner
def rate_on(m: Mixing, weights: Floats, piece: int) -> float:
    """Once its kernels have been filled."""
    rate = 0.0
    for kernel in range(len(weights)):
        if weights[kernel] and m.rows[kernel, piece]:
            rate += weights[kernel] * m.factors[kernel, piece] * m.rows[kernel, piece]
    return rate


@inner
def time_of_contact(f: Future, episode: int, kind: int, begins: float, threshold: float) -> float:
    """When the rate from a source to one of this kind, summed since `begins`, passes the threshold, or infinity."""
    if episode == OUTSIDE:
        return _during(f, OUTSIDE, 0, kind, begins, f.world.end, threshold)[0]
    own = f.episodes[episode]
    until = min(own[s.REMOVED], f.world.end)
    for at in range(int(own[s.FIRST]), int(own[s.LAST])):
        spell = f.spells[at]
        low, high = max(begins, spell[s.ENTERS]), min(until, spell[s.LEAVES])
        if low < high and f.world.infectious[int(spell[s.STAGE])]:
            time, threshold = _during(f, episode, at, kind, low, high, threshold)
            if time < math.inf:
                return time
    return math.inf


@inner
def _during(
    f: Future, episode: int, spell: int, kind: int, low: float, high: float, threshold: float
) -> tuple[float, float]:
    """The same within one spell, and what is then left of the threshold. It steps from each change to the next: of the
    epoch, of either one's piece, or of their link."""
    m, edges = f.mixing, f.policy.edges
    pieces, links = m.pieces, m.links
    stage, own, link, last_link = OUTSIDE, kind, 0, 0
    if episode != OUTSIDE:
        stage, own = int(f.spells[spell, s.STAGE]), int(f.episodes[episode, s.KIND])
        link = last_up_to(links.target, links.starts[own] - 1, links.starts[own + 1], kind - 1) + 1
        last_link = last_up_to(links.target, link - 1, links.starts[own + 1], kind) + 1
    source, target = pieces.starts[own], pieces.starts[kind]
    if source == pieces.starts[own + 1] or target == pieces.starts[kind + 1]:
        return math.inf, threshold
    low = max(low, pieces.low[source], pieces.low[target])
    high = min(high, pieces.high[pieces.starts[own + 1] - 1], pieces.high[pieces.starts[kind + 1] - 1])
    epoch = last_up_to(edges, 0, len(edges) - 1, low)
    filled_until = -math.inf
    while low < high:
        while edges[epoch + 1] <= low:
            epoch += 1
        if filled_until <= low:
            source = last_up_to(pieces.low, source, pieces.starts[own + 1], low)
            target = last_up_to(pieces.low, target, pieces.starts[kind + 1], low)
            link = last_up_to(links.high, link - 1, last_link, low) + 1
            filled_until = min(pieces.high[source], pieces.high[target])
            linked = link < last_link and links.low[link] <= low
            if link < last_link:
                filled_until = min(filled_until, links.high[link] if linked else links.low[link])
            if episode != OUTSIDE:
                take_source(f, m, episode, source)
                fill_pair(m, target, links.weight[link] if linked else 0.0)
        until = min(high, filled_until, edges[epoch + 1])
        rate = rate_on(m, f.policy.weights[epoch, stage], target)
        if rate > 0:
            wait, exposure = _wait(f, stage, spell, low, until - low, rate, threshold)
            if exposure > threshold:
                return _later(f, low, wait), 0.0
            threshold -= exposure
        low = until
    return math.inf, threshold


@inner
def _wait(
    f: Future, stage: int, spell: int, low: float, length: float, rate: float, threshold: float
) -> tuple[float, float]:
    """For a stretch with one rate: how soon the threshold is passed, if it is, and the exposure in all of it."""
    if stage == OUTSIDE or f.stages.profiles[stage, 0, laws.FAMILY] == s.NO_LAW:
        return threshold / rate, rate * length
    profile = f.stages.profiles[stage, int(f.spells[spell, s.VARIANT])]
    age = low - f.spells[spell, s.ENTERS] - f.world.discrete  # the day t infects at t + 1
    left = survival(profile, age)
    exposure = rate * (left - survival(profile, age + min(length, LONGEST)))
    if exposure > threshold:
        return _wait_in_profile(f, profile, age, length, left - threshold / rate), exposure
    return math.inf, exposure


@inner
def _wait_in_profile(f: Future, profile: Floats, age: float, longest: float, left: float) -> float:
    """How long after `age` the share of a profile that is still to come falls below `left`, by bisection."""
    low, high = 0.0, min(longest, 1.0)
    while high < longest and survival(profile, age + high) >= left:
        low, high = high, min(2 * high, longest)
    while high - low > (1.0 if f.world.discrete else 1e-10 * high + 1e-300):
        middle = np.floor((low + high) / 2) if f.world.discrete else (low + high) / 2
        if survival(profile, age + middle) >= left:
            low = middle
        else:
            high = middle
    return high


@inner
def _later(f: Future, time: float, wait: float) -> float:
    """Strictly after `time`, however short the wait. In discrete time a contact takes effect at the end of its day."""
    if f.world.discrete:
        return float(time + max(np.ceil(wait), 1.0))
    return time + max(wait, 2.3e-16 * abs(time), 1e-300)
