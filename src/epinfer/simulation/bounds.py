"""The most that a source's rate to each kind can sum to, in compiled code.

A bound holds whenever the source is infected, and under any measure, as those only shorten or weaken an infection. So
it is the same in every scenario. It costs one pass over the pieces of the group for each piece of the source, and one
kernel for each of its dated links.
"""

import math

from epinfer._jit import laws
from epinfer._jit.jit import inner, vectorised
from epinfer._jit.loops import clear
from epinfer.arrays import Floats
from epinfer.simulation import state as s
from epinfer.simulation.exposure import LONGEST, fill_kernels, fill_pair, rate_on, take_source
from epinfer.simulation.state import OUTSIDE, Future, Mixing, member_of, row_of


@inner
def within_reach(f: Future, m: Mixing, episode: int) -> tuple[int, int, int]:
    """The source's kind, and the first kind of its group and of the next."""
    if episode == OUTSIDE:
        return OUTSIDE, 0, len(m.counts)
    group = f.world.group_of[int(f.episodes[episode, s.KIND])]
    return m.kind_of[row_of(f.world, int(f.episodes[episode, s.WHO]))], m.group_starts[group], m.group_starts[group + 1]


@inner
def fill_bounds(f: Future, m: Mixing, episode: int, lengths: Floats) -> None:
    """With `lengths`, they are for one who spends that long in each stage, and so are no true bounds."""
    own, first, last = within_reach(f, m, episode)
    pieces = m.pieces
    _add_up_weights(f, m, episode, lengths)
    if episode == OUTSIDE:
        _add_pieces(f, m, episode, 0, len(pieces.kind), -math.inf, math.inf)
        return
    for piece in range(pieces.starts[own], pieces.starts[own + 1]):
        take_source(f, m, episode, piece)
        if m.dense:
            _fill_group(m, own, pieces.starts[first], pieces.starts[last])
            _add_pieces(f, m, episode, pieces.starts[first], pieces.starts[last], pieces.low[piece], pieces.high[piece])
        if not m.lasting:
            _add_links(f, m, episode, own, pieces.low[piece], pieces.high[piece])


@inner
def clear_bounds(f: Future, m: Mixing, episode: int) -> None:
    own, first, last = within_reach(f, m, episode)
    if m.dense or episode == OUTSIDE:
        clear(m.bounds[first:last], last - first)
    else:
        for link in range(m.links.starts[own], m.links.starts[own + 1]):
            m.bounds[m.links.target[link]] = 0.0


@inner
def _add_up_weights(f: Future, m: Mixing, episode: int, lengths: Floats) -> None:
    clear(m.totals, len(m.totals))
    clear(m.peaks, len(m.peaks))
    if episode == OUTSIDE:
        _add_stage(f, m, OUTSIDE, math.inf)
    elif len(lengths):
        for stage in range(len(lengths)):
            _add_stage(f, m, stage, lengths[stage])
    else:
        for at in range(int(f.episodes[episode, s.FIRST]), int(f.episodes[episode, s.LAST])):
            _add_stage(f, m, int(f.spells[at, s.STAGE]), f.spells[at, s.LENGTH])


@inner
def _add_stage(f: Future, m: Mixing, stage: int, length: float) -> None:
    has_profile = stage != OUTSIDE and f.stages.profiles[stage, 0, laws.FAMILY] != s.NO_LAW
    for kernel in range(len(m.totals)):
        most = m.most[stage, kernel]
        if most:
            m.totals[kernel] += most if has_profile else most * min(length, f.world.span, LONGEST)
            m.peaks[kernel] = math.inf if has_profile else max(m.peaks[kernel], most)


@inner
def _fill_group(m: Mixing, own: int, first: int, last: int) -> None:
    links = m.links
    stop = links.starts[own + 1] if m.lasting else links.starts[own]
    for link in range(links.starts[own], stop):
        m.contact[links.target[link]] = links.weight[link]
    fill_kernels(m, first, last)
    for link in range(links.starts[own], stop):
        m.contact[links.target[link]] = 0.0
    if m.counts[own] == 1:
        for kernel in range(len(m.totals)):
            if m.totals[kernel]:
                for piece in range(m.pieces.starts[own], m.pieces.starts[own + 1]):
                    m.rows[kernel, piece] = 0.0


@vectorised
def _add_rates(row: Floats, factors: Floats, weight: float, bounds: Floats) -> None:
    for kind in range(len(bounds)):
        bounds[kind] += weight * (row[kind] * factors[kind])


@inner
def _add_pieces(f: Future, m: Mixing, episode: int, first: int, last: int, low: float, high: float) -> None:
    """For a source that is there from `low` to `high`, and whose kernels to these pieces have been filled."""
    if m.steady:
        for kernel in range(len(m.totals)):
            if m.totals[kernel]:
                row, factors = m.rows[kernel, first:last], m.factors[kernel, first:last]
                _add_rates(row, factors, m.totals[kernel], m.bounds[first:last])
        if not m.checks_rates:
            return
    for piece in range(first, last):
        begins, ends = max(low, m.pieces.low[piece]), min(high, m.pieces.high[piece])
        if begins < ends:
            if not m.steady:
                _add_piece(m, piece, ends - begins)
            if m.checks_rates:
                _check_rates(f, m, episode, piece, begins, ends)


@inner
def _add_links(f: Future, m: Mixing, episode: int, own: int, low: float, high: float) -> None:
    links, pieces = m.links, m.pieces
    for link in range(links.starts[own], links.starts[own + 1]):
        for piece in range(pieces.starts[links.target[link]], pieces.starts[links.target[link] + 1]):
            begins, ends = max(low, links.low[link], pieces.low[piece]), min(high, links.high[link], pieces.high[piece])
            if begins < ends:
                fill_pair(m, piece, links.weight[link])
                _add_piece(m, piece, ends - begins)
                if m.checks_rates:
                    _check_rates(f, m, episode, piece, begins, ends)


@inner
def _add_piece(m: Mixing, piece: int, length: float) -> None:
    for kernel in range(len(m.totals)):
        if m.totals[kernel] and m.rows[kernel, piece]:
            weight = min(m.totals[kernel], m.peaks[kernel] * length)
            m.bounds[m.pieces.kind[piece]] += weight * m.rows[kernel, piece] * m.factors[kernel, piece]


@inner
def _check_rates(f: Future, m: Mixing, episode: int, piece: int, low: float, high: float) -> None:
    """Stop the simulation at a rate that is negative, infinite or not a number."""
    suspect = m.weights_at_fault
    for kernel in range(len(m.totals)):
        suspect = suspect or not 0 <= m.rows[kernel, piece] * m.factors[kernel, piece] < math.inf
    if not suspect:
        return
    if episode == OUTSIDE:
        _check_stage(f, m, OUTSIDE, OUTSIDE, piece, low, high)
        return
    own = f.episodes[episode]
    for at in range(int(own[s.FIRST]), int(own[s.LAST])):
        _check_stage(f, m, int(own[s.WHO]), int(f.spells[at, s.STAGE]), piece, low, high)


@inner
def _check_stage(f: Future, m: Mixing, source: int, stage: int, piece: int, low: float, high: float) -> None:
    edges = f.policy.edges
    for epoch in range(len(edges) - 1):
        if edges[epoch] < high and low < edges[epoch + 1] and not f.sizes[s.FULL]:
            rate = rate_on(m, f.policy.weights[epoch, stage], piece)
            if not 0 <= rate < math.inf:
                f.fault[0] = source
                f.fault[1] = member_of(f.world, m.members, m.pieces.kind[piece], 0)
                f.fault[2] = rate
                f.sizes[s.FULL] = 1
