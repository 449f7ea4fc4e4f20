"""From a population's segments and dated contacts to those of the engine, within the time of observation."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from epinfer._jit.formulas import compile_formulas
from epinfer.arrays import Floats, Ints
from epinfer.engine.timetable.state import BLOCK, Classes, Edges, Timetable
from epinfer.model.contacts import Network
from epinfer.model.outbreak import Model
from epinfer.model.timetable import DatedContacts, Segments
from epinfer.spec.expression import ZERO, Expr, call, names, simplify, substitute

NO_TIMES, NO_PLACES = np.zeros(0), np.zeros(0, np.int64)
STEADY_CLASSES = Classes(False, NO_PLACES, NO_TIMES, NO_PLACES, NO_TIMES, NO_PLACES)


class Laid(NamedTuple):
    timetable: Timetable
    features: Floats  # by feature and segment
    contacts: Network  # those that the kernels still read
    kernels: tuple[Expr, ...]


def lay_timetable(model: Model, kernels: Sequence[Expr], doubt: Expr) -> Laid:
    """Beside segments, contacts with no dates are held as dated ones that last for ever."""
    population, kinds = model.population, len(model.population.counts)
    features, own = _observed_segments(model)
    is_steady = ~np.isin(np.arange(kinds), own.owner)
    # Segments of about one length lie together in order of time, so that most blocks span a short time.
    with np.errstate(divide="ignore", invalid="ignore"):
        order = np.lexsort((own.low, np.floor(np.log2(own.high - own.low) / 2), population.group[own.owner]))
    kind = np.append(np.arange(kinds), own.owner[order])
    low = np.append(np.where(is_steady, -np.inf, 0.0), own.low[order])
    high = np.append(np.where(is_steady, np.inf, 0.0), own.high[order])
    used = np.flatnonzero(np.append(is_steady, np.ones(len(order), np.bool_)))
    segments = used[np.lexsort((low[used], kind[used]))]

    contacts, dated = population.contacts, population.dated
    if len(order) and len(contacts.ends):
        ever = np.full(len(contacts.ends), np.inf)
        dated = DatedContacts(contacts.sources, contacts.ends, -ever, ever, contacts.weights)
        contacts = Network.empty(kinds)
    plain = [simplify(substitute(kernel, {"contact": ZERO})) if len(dated.low) else kernel for kernel in kernels]
    corrections = [
        ZERO if without == kernel else simplify(call("-", kernel, without))
        for kernel, without in zip(kernels, plain, strict=True)
    ]
    in_order = Segments(kind[segments], low[segments], high[segments], NO_TIMES)
    source, target, *times = _between_segments(dated, in_order, model.start, model.end)
    blocks, is_changing = np.arange(0, len(kind), BLOCK), np.arange(len(kind)) >= kinds
    timetable = Timetable(
        has_segments=bool(len(order)),
        first=np.searchsorted(kind[segments], np.arange(kinds + 1)),
        segments=segments,
        kind=kind,
        low=low,
        high=high,
        group_starts=kinds + np.searchsorted(population.group[kind[kinds:]], np.arange(len(population.group_starts))),
        block_low=np.minimum.reduceat(np.where(is_changing, low, np.inf), blocks),
        block_high=np.maximum.reduceat(np.where(is_changing, high, -np.inf), blocks),
        outward=_edges(len(kind), segments[source], segments[target], *times),
        inward=_edges(len(kind), segments[target], segments[source], *times),
        code=compile_formulas(corrections, model.unknowns, "source") if len(dated.low) else 0,
        corrected=np.flatnonzero([correction != ZERO for correction in corrections]),
        doubts_contacts=bool(len(dated.low)) and "contact" in names(doubt),
    )
    return Laid(timetable, np.hstack([features, own.features[:, order]]), contacts, tuple(plain))


def _observed_segments(model: Model) -> tuple[Floats, Segments]:
    """The features of each kind, and the segments of those that are not steady while observation lasts. One whose stay
    takes none of that time keeps a segment of no length."""
    features, given = model.population.features.copy(), model.population.segments
    if not len(given.owner):
        return features, given._replace(features=features[:, :0])
    low, high = np.clip(given.low, model.start, model.end), np.clip(given.high, model.start, model.end)
    is_whole = (low == model.start) & (high == model.end) & (low < high)
    features[:, given.owner[is_whole]] = given.features[:, is_whole]
    stands_in = (np.diff(given.owner, prepend=-1) > 0) & ~np.isin(given.owner, given.owner[low < high])
    kept = ((low < high) & ~is_whole) | stands_in
    return features, Segments(given.owner[kept], low[kept], high[kept], given.features[:, kept])


def _between_segments(
    dated: DatedContacts, segments: Segments, start: float, end: float
) -> tuple[Ints, Ints, Floats, Floats, Floats]:
    """The edges, cut wherever either end begins a segment. Their ends become places in `segments`."""
    ends = [dated.source, dated.target]
    low, high, weight = np.maximum(dated.low, start), np.minimum(dated.high, end), dated.weight
    for side in range(2):
        first = segments.find(ends[side], np.nextafter(low, np.inf))
        parts = np.maximum(segments.find(ends[side], high) - first + 1, 0)
        edge = np.repeat(np.arange(len(low)), parts)
        place = first[edge] + np.arange(len(edge)) - np.repeat(np.cumsum(parts) - parts, parts)
        low, high = np.maximum(low[edge], segments.low[place]), np.minimum(high[edge], segments.high[place])
        kept = low < high
        ends = [(place if at == side else ends[at][edge])[kept] for at in range(2)]
        low, high, weight = low[kept], high[kept], weight[edge][kept]
    return ends[0], ends[1], low, high, weight


def _edges(segments: int, own: Ints, other: Ints, low: Floats, high: Floats, weight: Floats) -> Edges:
    order = np.lexsort((low, own))
    own, high = own[order], high[order]
    times, rank = np.unique(high, return_inverse=True)
    latest = times[np.maximum.accumulate(own * len(times) + rank) - own * len(times)]
    return Edges(np.searchsorted(own, np.arange(segments + 1)), other[order], low[order], high, weight[order], latest)
