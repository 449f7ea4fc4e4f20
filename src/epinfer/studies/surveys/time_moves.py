"""Moving one plant's time of infection, by a few passes over its peers."""

import math

from epinfer._jit.jit import inner, vectorised
from epinfer._jit.loops import CANCELLED, clamp
from epinfer._jit.random import accepts, step, uniform
from epinfer.arrays import Floats
from epinfer.studies.surveys.state import INWARD, OUTWARD, State
from epinfer.studies.surveys.sums import epoch_of, escapes, inward, is_counted, load_peers, pressure_afresh, pressure_at

WALKS = 0.15  # the share of proposals that are short steps. The rest are uniform over the window.
ATOM = 0.3  # the share that put a plant at the start, or let it escape, where it may


@vectorised
def _delayed(inward_rates: Floats, outward_rates: Floats, times: Floats, old: float, new: float, n: int) -> float:
    """How much more the plant is exposed to its peers, less how much less they are to it."""
    total, low, high = 0.0, min(old, new), max(old, new)
    for j in range(n):
        time = clamp(times[j], low, high)
        total += inward_rates[j] * (high - time) - outward_rates[j] * (time - low)
    return total if new > old else -total


@inner
def _exposure_change(s: State, plant: int, old: float, new: float, count: int) -> float:
    edges, fixed, rows, change = s.layout.edges, s.sums.fixed[s.sums.side[0]], s.rows[0], 0.0
    for epoch in range(len(edges) - 1):
        begin, end = clamp(old, edges[epoch], edges[epoch + 1]), clamp(new, edges[epoch], edges[epoch + 1])
        for channel in range(s.weights.shape[1] if begin != end else 0):
            more = (fixed[INWARD, channel, plant] - fixed[OUTWARD, channel, plant]) * (end - begin)
            if channel < s.layout.kernels:
                more += _delayed(rows[inward(s), channel], rows[OUTWARD, channel], s.peer_times[0], begin, end, count)
            change += s.weights[epoch, channel] * more
    return change


@inner
def _log_proposal(s: State, plant: int, time: float, low: float) -> float:
    """The log of the density of proposing this time afresh, over its prior weight."""
    layout = s.layout
    if not is_counted(s, plant, time):
        return math.log(ATOM / (1.0 if time == layout.high[plant] else layout.start_odds[plant]))
    return math.log(
        (1 - ATOM * (layout.may_escape[plant] + (layout.start_odds[plant] > 0))) / (layout.high[plant] - low)
    )


@inner
def _propose(s: State, plant: int, old: float) -> tuple[float, float]:
    """A time, and the log ratio of the proposals and of the prior weights."""
    layout, choice = s.layout, uniform(s.stream)
    low, high = max(layout.low[plant], s.starts[layout.plot[plant]]), layout.high[plant]
    if choice < WALKS:
        new = old + (high - low) * math.exp(-1 - 4 * uniform(s.stream)) * step(s.stream)
        return new, 0.0 if low < new < high and is_counted(s, plant, old) else -math.inf
    new, choice = low + (high - low) * uniform(s.stream), uniform(s.stream)
    if not layout.irregular[plant]:
        return new, 0.0
    new = (
        low
        if choice < ATOM and layout.start_odds[plant]
        else high
        if choice > 1 - ATOM and layout.may_escape[plant]
        else new
    )
    return new, _log_proposal(s, plant, old, low) - _log_proposal(s, plant, new, low)


@inner
def move_time(s: State, plant: int) -> None:
    """The plant that was introduced is left alone, and none goes before it."""
    old = s.times[plant]
    new, log_ratio = _propose(s, plant, old)
    if log_ratio == -math.inf or new == old or (s.layout.introduction and old == s.starts[s.layout.plot[plant]]):
        return
    first, count = load_peers(s, plant, 0)
    pressure = pressure_at(s, plant, new, 0, count)
    ratio = (pressure if is_counted(s, plant, new) else 1.0) / (s.pressure[plant] if is_counted(s, plant, old) else 1.0)
    log_ratio -= _exposure_change(s, plant, old, new, count)
    times, passed, found, trial, low, high = s.peer_times[0], s.position, 0, s.scratch[0], min(old, new), max(old, new)
    for peer in range(count):
        passed[found] = peer
        found += (low < times[peer]) & (times[peer] <= high)
    s.times[plant] = new
    for at in range(found):
        other, rate = s.near.who[first + passed[at]], 0.0
        for kernel in range(s.layout.kernels):
            rate += s.weights[s.epoch[other], kernel] * s.rows[0, OUTWARD, kernel, passed[at]]
        trial[at] = s.pressure[other] + (rate if new < old else -rate)
        if trial[at] < CANCELLED * s.pressure[other]:
            trial[at] = pressure_afresh(s, other)
        if other != plant and not escapes(s, other, times[passed[at]]):
            ratio *= trial[at] / s.pressure[other]
        if not 1e-100 < ratio < 1e100:
            ratio, log_ratio = 1.0, log_ratio + math.log(ratio)
    if not accepts(s.stream, log_ratio + math.log(ratio)):
        s.times[plant] = old
        return
    for at in range(found):
        s.pressure[s.near.who[first + passed[at]]] = trial[at]
    s.pressure[plant], s.epoch[plant] = pressure, epoch_of(s, new)
