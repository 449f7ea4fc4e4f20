"""The term `contact`: a weighted network, read from an edge list."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from epinfer.arrays import Bools, Floats, Ints
from epinfer.errors import counted, listing, report
from epinfer.tables.ids import lost_zeros, match_ids
from epinfer.tables.outliers import warn_of_far_values
from epinfer.tables.spellings import PLACEHOLDERS, folded
from epinfer.tables.table import Table


class Network(NamedTuple):
    """The edges that leave node k are those from `starts[k]` up to `starts[k + 1]`."""

    starts: Ints
    ends: Ints
    weights: Floats

    @classmethod
    def of(cls, nodes: int, sources: Ints, targets: Ints, weights: Floats) -> "Network":
        order = np.lexsort((targets, sources))
        return cls(np.searchsorted(sources[order], np.arange(nodes + 1)), targets[order], weights[order])

    @classmethod
    def empty(cls, nodes: int) -> "Network":
        return cls.of(nodes, np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))

    @property
    def sources(self) -> Ints:
        return np.repeat(np.arange(len(self.starts) - 1), np.diff(self.starts))

    @property
    def is_two_way(self) -> bool:
        return all(map(np.array_equal, self, self.reversed()))

    def reversed(self) -> "Network":
        return self.of(len(self.starts) - 1, self.ends, self.sources, self.weights)

    def weight(self, sources: Ints, targets: Ints) -> Floats:
        """The two broadcast against each other."""
        keys, wanted = self.sources * len(self.starts) + self.ends, sources * len(self.starts) + targets
        at = np.searchsorted(keys, wanted)
        return np.where(np.append(keys, -1)[at] == wanted, np.append(self.weights, 0.0)[at], 0.0)

    def row(self, node: int) -> Floats:
        weights, edges = np.zeros(len(self.starts) - 1), slice(*self.starts[node : node + 2])
        weights[self.ends[edges]] = self.weights[edges]
        return weights


class Edges(NamedTuple):
    """The rows of an edge list that join two individuals of the population."""

    row: Ints  # in the table as it was read
    source: Ints  # a row of the line list
    target: Ints
    weight: Floats

    def select(self, kept: Bools) -> "Edges":
        return Edges._make(part[kept] for part in self)


def read_edges(table: Table, ids: Sequence[str], left_out: Sequence[str]) -> Edges:
    """Edges to the ids `left_out` are dropped."""
    edges = table.select((table.cells != "").any(axis=1))
    edges = _without_unknown_ends(edges, [*ids, *left_out])
    weights = edges.numbers("weight") if edges.has("weight") else np.ones(len(edges))
    if edges.has("weight"):
        problem = "a weight is a number, 0 or more. Correct it."
        edges.refuse(~(weights >= 0), lambda row: f"{edges.place(row, 'weight')}: {problem}", "weight")
        warn_of_far_values(edges, "weight", weights)
    source, target = _nodes(edges, ids, left_out)
    outside = np.minimum(source, target) < 0
    _note_rows(edges, outside, "an end that `where` leaves out")
    _note_rows(edges, ~outside & (source == target), "the same id at both ends")
    found = Edges(np.searchsorted(table.rows, edges.rows), source, target, weights)
    return found.select(~outside & (source != target) & (weights >= 0))


def network_of(table: Table, edges: Edges, nodes: int, directed: bool) -> Network:
    """An edge list with no dates. A pair that is listed again is the same edge."""
    row, source, target, weight = edges
    if not directed:
        source, target = np.minimum(source, target), np.maximum(source, target)
    _, first, alike = np.unique(source * nodes + target, return_index=True, return_inverse=True)
    clashes = np.flatnonzero(weight != weight[first[alike]])
    report(
        (
            f"{table.place(row[at])} gives this pair another weight than row {table.rows[row[first[alike[at]]]]}. "
            "Keep one, or set directed = true if the two directions differ."
            for at in clashes
        ),
        len(clashes),
    )
    source, target, weight = source[first], target[first], weight[first]
    if directed:
        return Network.of(nodes, source, target, weight)
    return Network.of(nodes, np.append(source, target), np.append(target, source), np.tile(weight, 2))


def _without_unknown_ends(edges: Table, ids: Sequence[str]) -> Table:
    """Tracers write a blank, `NA` or `unknown` for a contact who was not found. An id of the line list is none."""
    names = {*edges.texts("source"), *edges.texts("target")}
    blanks = {name for name in names if folded(name) in edges.missing or folded(name) in PLACEHOLDERS}
    blanks -= match_ids(blanks, ids).keys()
    unknown = edges.among("source", blanks) | edges.among("target", blanks)
    _note_rows(edges, unknown, f"an end that is not known ({listing(sorted(blanks))})")
    return edges.select(~unknown)


def _note_rows(edges: Table, left_out: Bools, reason: str) -> None:
    if len(rows := edges.rows[left_out]):
        edges.note(f"left out {counted(len(rows), 'row')} with {reason}, from row {rows[0]}.")


def _nodes(edges: Table, ids: Sequence[str], left_out: Sequence[str]) -> tuple[Ints, Ints]:
    """The two ends of each edge, with -1 for one that is not in the network."""
    node_of = dict.fromkeys(left_out, -1) | {name: node for node, name in enumerate(ids)}
    names = {*edges.texts("source"), *edges.texts("target")}
    id_of = match_ids(names, node_of)
    if strangers := names - id_of.keys():
        row = int(np.argmax(edges.among("source", strangers) | edges.among("target", strangers)))
        report(
            [
                f"{edges.place(row)}: the line list has no id {listing(sorted(strangers), 50)}. "
                f"Add a row for each, or correct the edge list.{lost_zeros(sorted(strangers), node_of)}"
            ]
        )
    nodes = {name: node_of[own] for name, own in id_of.items()}
    source, target = (np.nan_to_num(edges.mapped(end, nodes), nan=-1).astype(np.int64) for end in ("source", "target"))
    return source, target
