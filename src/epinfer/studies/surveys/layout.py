"""From a model to the arrays that its chains share."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from epinfer._jit.formulas import compile_formulas, pad
from epinfer._jit.vector_math import LANES
from epinfer.arrays import Bools, Floats, Ints
from epinfer.model.terms import Terms, feature_ranges, find_scales, is_symmetric, split
from epinfer.samplers.numbers import Formulas
from epinfer.spec.expression import ZERO, Expr, Feature, Name, names, rewrite, substitute, walk
from epinfer.spec.families import Family
from epinfer.studies.surveys.model import FieldModel
from epinfer.studies.surveys.state import Layout, Near

CUT = 1e-12
MOST_LINES, MOST_CLASSES = 1500, 400_000  # of a lattice: rows or columns, and distances
COUNT_MEMORY, MOST_PEERS = 48 * 2**20, 12_000_000


@dataclass(frozen=True)
class Recipe:
    model: FieldModel

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @cached_property
    def terms(self) -> tuple[Terms, Terms]:
        known = self.model.parameters.supports | feature_ranges(self.model.features)
        return split(self.model.rate, known), split(self.model.background, known)

    @cached_property
    def weights(self) -> Formulas:
        rate, background = self.terms
        weights = [
            weight for epoch in zip(rate.weights, background.weights, strict=True) for part in epoch for weight in part
        ]
        return Formulas(weights, list(self.model.parameters.free))

    @property
    def in_kernel(self) -> Bools:
        used = names(*self.terms[0].kernels, *self.terms[1].kernels)
        return np.array([name in used for name in self.model.parameters.free], dtype=np.bool_)

    @cached_property
    def scales(self) -> Ints:
        """Parameters that between them multiply every channel once, or none."""
        weights = self.weights.formulas
        found = find_scales(self.model.parameters.free, weights, ~self.in_kernel)
        covered = np.sum([np.array([weight == ZERO for weight in weights]), *found.values()], axis=0)
        return np.array(list(found) if covered.all() else [], dtype=np.int64)

    @property
    def conjugate_scales(self) -> Ints:
        priors = list(self.model.parameters.free.values())
        return self.scales[
            : len(self.scales) * all(priors[at].family in (Family.GAMMA, Family.FLAT) for at in self.scales)
        ]

    @cached_property
    def by_distance(self) -> list[Expr] | None:
        """The kernels as formulas of one feature, the distance, if they depend on nothing else."""
        kernels = [
            rewrite(kernel, lambda node: Name("distance") if node == self.model.distance else None)
            for kernel in self.terms[0].kernels
        ]
        if self.model.places is None or any(isinstance(node, Feature) for kernel in kernels for node in walk(kernel)):
            return None
        return [substitute(kernel, {"distance": Feature("target", 0)}) for kernel in kernels]

    @cached_property
    def code(self) -> list[int]:
        free, (rate, background) = list(self.model.parameters.free), self.terms
        rows = [compile_formulas(rate.kernels, free, side) for side in ("source", "target")]
        return [*rows, compile_formulas(self.by_distance or [], free), compile_formulas(background.kernels, free)]

    @cached_property
    def _sorted(self) -> tuple[Ints, Layout]:
        return _lay_out(self.model, self.terms[0])

    @property
    def plants(self) -> Ints:
        """The plant of the field at each position of the layout."""
        return self._sorted[0]

    @property
    def layout(self) -> Layout:
        return self._sorted[1]

    @cached_property
    def near(self) -> Near:
        places = None if self.model.places is None or not self.by_distance else self.model.places[:, self.plants]
        return _near(self.layout, places, CUT * all(part != ZERO for part in self.model.background))


def _lay_out(model: FieldModel, rate: Terms) -> tuple[Ints, Layout]:
    field, (healthy, diseased) = model.field, model.field.windows
    width = max(map(len, field.surveys))
    surveys = np.array(
        [np.pad(times, (0, width - len(times)), "edge") if len(times) else np.zeros(width) for times in field.surveys]
    )
    first, last = surveys[field.plot, 0], surveys[field.plot, -1]
    given, escaped = (
        (diseased == first) & (not model.introduction),
        (healthy == last) | ((first == last) & (diseased > last) & (not model.introduction)),
    )
    low = np.where(escaped, last, healthy if model.introduction else np.maximum(healthy, first))
    high, rank = np.minimum(diseased, last), np.select([given, escaped], [0, 2], 1)
    plants = np.lexsort((high, low, rank, field.plot))
    plot, low, high, rank = field.plot[plants], low[plants], high[plants], rank[plants]
    block, reach = np.zeros(len(plants), np.int64), high[0]
    for at in range(1, len(plants)):
        apart = plot[at] != plot[at - 1] or rank[at] != rank[at - 1] or (rank[at] == 1 and low[at] >= reach)
        block[at], reach = block[at - 1] + apart, high[at] if apart else max(reach, high[at])
    at_first = field.seen & (field.records.time == first[field.records.plant])
    inspected, found = (
        np.bincount(field.plot[field.records.plant], at_first & chosen, len(surveys))
        for chosen in (True, field.records.status == 1)
    )
    missed = np.isinf(healthy[plants]) & (rank == 1) & (not model.introduction)
    may_escape = np.isinf(diseased[plants]) & (rank == 1)
    block_starts = np.searchsorted(block, np.arange(block[-1] + 2))
    return plants, Layout(
        plot=plot,
        block=block,
        low=low,
        high=high,
        start_odds=np.where(missed, ((found + 0.5) / (inspected - found + 0.5))[plot], 0.0),
        may_escape=may_escape,
        irregular=missed | may_escape | ((low[:, None] < surveys[plot]) & (surveys[plot] < high[:, None])).any(axis=1),
        unseen=np.flatnonzero(rank == 1),
        block_starts=block_starts,
        block_moves=rank[block_starts[:-1]] == 1,
        plot_starts=np.searchsorted(plot, np.arange(len(surveys) + 1)),
        surveys=surveys,
        edges=model.edges,
        features=np.ascontiguousarray(model.features[:, plants].T),
        everyone=pad(np.pad(model.features[:, plants], ((0, 0), (0, LANES)))),
        introduction=model.introduction,
        symmetric=all(map(is_symmetric, rate.kernels)),
        doubtful=bool(rate.doubts),
        kernels=len(rate.kernels),
    )


def _distinct(values: Floats) -> Floats:
    """In order, without those that differ from the one before by rounding alone."""
    values = np.unique(values)
    return values[np.diff(values, prepend=-np.inf) > 1e-11 * values]


def _squared_distances(layout: Layout, places: Floats) -> Floats | None:
    """All that there can be, if the plants stand in rows and columns."""
    found = np.empty(0)
    for plants in np.split(places, layout.plot_starts[1:-1], axis=1):
        lines = [np.unique(axis) for axis in plants]
        if max(map(len, lines)) > MOST_LINES:
            return None
        across, along = (_distinct(np.subtract.outer(line, line) ** 2) for line in lines)
        if len(found) + len(across) * len(along) > min(MOST_CLASSES, 20 * len(layout.plot)):
            return None
        found = _distinct(np.append(found, np.add.outer(across, along)))
    return found


def _near(layout: Layout, places: Floats | None, cut: float) -> Near:
    count = len(layout.plot)
    squares = None if places is None else _squared_distances(layout, places)
    if places is None or squares is None:
        nothing = (
            np.zeros((0, 2, count), np.float32),
            np.full(count + 1, count),
            *np.tile(np.arange(count, dtype=np.int32), (2, 1)),
        )
        return Near(np.zeros((1, LANES)), 0, False, cut, *nothing)
    stored = min(len(squares), COUNT_MEMORY // (8 * count))
    while (pairs := _pairs_within(layout, places, (squares[:-1] + squares[1:]) / 2, stored)) is None:
        stored //= 2
    shared = np.unique(np.vstack([layout.plot, places]), axis=1).shape[1] < count
    return Near(pad(np.sqrt(squares)[None]), len(squares), shared, cut, *pairs)


def _pairs_within(layout: Layout, places: Floats, bounds: Floats, stored: int) -> tuple[Any, Ints, Any, Any] | None:
    """The last four fields of Near, or None if the peers are too many. `bounds` lie between the classes."""
    count, limit, total = len(layout.plot), np.append(bounds, np.inf)[stored - 1] if stored else -1.0, 0
    counts, sizes = np.zeros((stored, 2, count), np.float32), np.zeros(count, np.int64)
    who, apart = [np.arange(count, dtype=np.int32)], [np.zeros(count, np.int32)]
    for plant, block in enumerate(layout.block):
        begin, later = layout.block_starts[block : block + 2]
        begin, end = begin if layout.block_moves[block] else later, layout.plot_starts[layout.plot[plant] + 1]
        squares = (places[0, begin:end] - places[0, plant]) ** 2 + (places[1, begin:end] - places[1, plant]) ** 2
        others = np.flatnonzero(squares < limit)
        classes, others = np.searchsorted(bounds, squares[others]), others + begin
        counts[classes[others >= later], 1, others[others >= later]] += 1
        counts[:, 0, plant] = np.bincount(classes[others >= later], minlength=stored)
        peers = np.flatnonzero((others < later) & (others != plant))
        peers = peers[np.argsort(classes[peers], kind="stable")]
        who.append(others[peers].astype(np.int32))
        apart.append(classes[peers].astype(np.int32))
        sizes[plant], total = len(peers), total + len(peers)
        if total > MOST_PEERS:
            return None
    return counts, count + np.append(0, np.cumsum(sizes)), np.concatenate(who), np.concatenate(apart)
