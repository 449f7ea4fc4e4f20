"""Moves of the order of infection, and of the waits between infections (Neal and Xiang, 2016, section 4).

After k infections the healthy plants' rates sum to h_k, and the exposure is the sum of h_k times the wait that follows.
When two neighbours in the order change places, only their two pressures and one h_k change. That is accepted with the
scale of the rates integrated out.

The paper holds the waits as L_k / h_k, with L_k exponential. That pins the scale ever more tightly as surveys are
added, since each interval's waits must fit it. Here the waits themselves are held, and are drawn afresh given the
order.
"""

import math

from epinfer._jit.jit import inner
from epinfer._jit.loops import CANCELLED, clear, sort_by
from epinfer._jit.random import accepts, below, uniform
from epinfer.arrays import Floats, Ints
from epinfer.studies.surveys.state import EXPOSURE, INWARD, OUTWARD, State
from epinfer.studies.surveys.sums import earlier, escapes, gamma_law, inward, load_peers, pressure_afresh

TO_HEALTHY, FROM_MOVER, TO_MOVER, RATES, WAITS = range(5)  # the rows of `scratch`, all but the last two by plant


@inner
def arrange(s: State, block: int) -> tuple[int, int]:
    """Sort a block, and find each plant's rate to those still healthy. Returns the span of those that are infected."""
    layout, fixed = s.layout, s.sums.fixed[s.sums.side[0], OUTWARD]
    first, end = layout.block_starts[block], layout.block_starts[block + 1]
    sort_by(s.order[first:end], s.times)
    for place in range(first, end):
        plant = s.order[place]
        count, total = load_peers(s, plant, 0)[1], 0.0
        for peer in range(count):
            s.peer_times[0, peer] = -s.peer_times[0, peer]
        for kernel in range(layout.kernels):
            later = earlier(s.rows[0, OUTWARD, kernel], s.peer_times[0], -s.times[plant], count)
            total += s.weights[0, kernel] * (fixed[kernel, plant] + later)
        s.position[plant], s.scratch[TO_HEALTHY, plant] = place, total
    while first < end and not layout.introduction and s.times[s.order[first]] == s.starts[layout.plot[first]]:
        first += 1
    while first < end and escapes(s, s.order[end - 1], s.times[s.order[end - 1]]):
        end -= 1
    return first, end


@inner
def _swap(s: State, place: int, forward: float, backward: float, shape: float, rate: float) -> float:
    """Try to exchange the plants at this place and the next. Returns the change in exposure, or NaN if refused.

    `forward` is the rate from the first to the second. `shape` and `rate` are those of `gamma_law`.
    """
    layout, one, other, out = s.layout, s.order[place], s.order[place + 1], s.scratch[TO_HEALTHY]
    early, late = s.times[one], s.times[other]
    if late > layout.high[one] or early <= layout.low[other]:
        return math.nan
    s.times[one], s.times[other] = late, early
    raised, lowered = s.pressure[one] + backward, s.pressure[other] - forward
    lowered = pressure_afresh(s, other) if lowered < CANCELLED * s.pressure[other] else lowered
    change = (late - early) * (out[other] + backward - lowered - out[one] + s.pressure[one])
    ratio = raised / s.pressure[other] * (1.0 if early == s.starts[layout.plot[one]] else lowered / s.pressure[one])
    log_escape = -shape * math.log1p(change / rate) if len(s.scales) else -change
    if not uniform(s.stream) < ratio * math.exp(log_escape) < math.inf:
        s.times[one], s.times[other] = early, late
        return math.nan
    s.pressure[one], s.pressure[other], out[one], out[other] = (
        raised,
        lowered,
        out[one] - forward,
        out[other] + backward,
    )
    s.order[place], s.order[place + 1], s.position[one], s.position[other] = other, one, place + 1, place
    return float(change)


@inner
def _carry(s: State, plant: int, first: int, end: int) -> None:
    """Pass a plant along the order. It goes on in one direction until an exchange is refused, and then turns."""
    start, count = load_peers(s, plant, 0)
    sent, received, who = s.scratch[FROM_MOVER], s.scratch[TO_MOVER], s.near.who[start : start + count]
    for kernel in range(s.layout.kernels):
        for peer in range(count):
            sent[who[peer]] += s.weights[0, kernel] * s.rows[0, OUTWARD, kernel, peer]
            received[who[peer]] += s.weights[0, kernel] * s.rows[0, inward(s), kernel, peer]
    (shape, rate), direction = gamma_law(s), 1 if uniform(s.stream) < 0.5 else -1
    for _ in range(1 + below(s.stream, end - first) // 2):
        place, change = s.position[plant] + min(direction, 0), math.nan
        if first <= place < end - 1:
            other = s.order[s.position[plant] + direction]
            forward, backward = (sent[other], received[other]) if direction > 0 else (received[other], sent[other])
            change = _swap(s, place, forward, backward, shape, rate)
        if math.isnan(change):
            direction = -direction
        else:
            rate, s.totals[EXPOSURE] = rate + change, s.totals[EXPOSURE] + change
    for peer in range(count):
        sent[who[peer]], received[who[peer]] = 0.0, 0.0


@inner
def reorder(s: State, block: int) -> None:
    first, end = arrange(s, block)
    clear(s.scratch[FROM_MOVER], len(s.times))
    clear(s.scratch[TO_MOVER], len(s.times))
    for _ in range(math.ceil(s.share * (end - first)) if end - first > 1 else 0):
        _carry(s, s.order[first + below(s.stream, end - first)], first, end)


@inner
def _tilt(rates: Floats, length: float) -> None:
    """Add to the rates the constant that makes exponential waits fill this length on average."""
    least = math.inf
    for rate in rates:
        least = min(least, rate)
    for at in range(len(rates)):
        rates[at] += 1 / length - least
    for _ in range(8):  # Newton's steps, on the reciprocal of the sum
        total, squares = 0.0, 0.0
        for rate in rates:
            total, squares = total + 1 / rate, squares + 1 / (rate * rate)
        for at in range(len(rates)):
            rates[at] += (total / length - 1) * total / squares


@inner
def _redraw_interval(s: State, plants: Ints, begin: float, end: float) -> None:
    """Propose exponential waits that are scaled to fill the interval. Their weight is X**n * exp(-X), for n waits whose
    sum, each times its rate, is X."""
    rates, waits = s.scratch[RATES][: len(plants) + 1], s.scratch[WAITS]
    rates[0] = 0.0
    for at in range(len(plants)):
        rates[at + 1] = rates[at] + s.scratch[TO_HEALTHY, plants[at]] - s.pressure[plants[at]]
    _tilt(rates, end - begin)
    old, new, total, time = 0.0, 0.0, 0.0, begin
    for at in range(len(rates)):
        following, draw = s.times[plants[at]] if at < len(plants) else end, -math.log(uniform(s.stream))
        old, new, time = old + rates[at] * (following - time), new + draw, following
        total += draw / rates[at]
        waits[at] = total
    new *= (end - begin) / total
    if accepts(s.stream, len(rates) * math.log(new / old) - new + old):
        for at in range(len(plants)):
            s.times[plants[at]] = begin + (end - begin) * waits[at] / total


@inner
def _redraw_introduction(s: State, plants: Ints, plot: int) -> None:
    """Under a flat prior on the time of introduction, the waits up to the first survey are independent."""
    layout, fixed, rate, time = s.layout, s.sums.fixed[s.sums.side[0], INWARD], 0.0, s.layout.surveys[plot, 0]
    for channel in range(layout.kernels, s.weights.shape[1]):
        for plant in range(layout.plot_starts[plot], layout.plot_starts[plot + 1]):
            rate += s.weights[0, channel] * fixed[channel, plant]
    for at in range(len(plants)):
        s.scratch[RATES, at] = rate = rate + s.scratch[TO_HEALTHY, plants[at]] - s.pressure[plants[at]]
        if not rate > 0:
            return
    for at in range(len(plants) - 1, -1, -1):
        s.times[plants[at]] = s.starts[plot] = time = time + math.log(uniform(s.stream)) / s.scratch[RATES, at]


@inner
def redraw_waits(s: State, block: int) -> None:
    """In each interval between surveys, given the order."""
    first, end = arrange(s, block)
    plot = s.layout.plot[s.layout.block_starts[block]]
    surveys = s.layout.surveys[plot]
    for survey in range(len(surveys)):
        last = first
        while last < end and s.times[s.order[last]] <= surveys[survey]:
            last += 1
        if last > first and survey:
            _redraw_interval(s, s.order[first:last], surveys[survey - 1], surveys[survey])
        elif last > first:
            _redraw_introduction(s, s.order[first:last], plot)
        first = last
