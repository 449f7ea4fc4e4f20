"""The term `contact`: a weighted network, read from an edge list."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from epinfer.arrays import Floats, Ints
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


def read_contacts(edges: Table, ids: Sequence[str], left_out: Sequence[str], directed: bool) -> Network:
    """The network on the rows `ids` and one more, for the unlisted. Edges to the ids `left_out` are dropped."""
    edges = edges.select((edges.cells != "").any(axis=1))
    edges = _without_unknown_ends(edges, [*ids, *left_out])
    weights = edges.numbers("weight") if edges.has("weight") else np.ones(len(edges))
    if edges.has("weight"):
        problem = "a weight is a number, 0 or more. Correct it."
        edges.refuse(~(weights >= 0), lambda row: f"{edges.place(row, 'weight')}: {problem}", "weight")
        warn_of_far_values(edges, "weight", weights)
    row_of: dict[tuple[int, int], int] = {}
    clashes: dict[int, int] = {}
    nodes = _nodes(edges, ids, left_out)
    _note_rows(edges, [min(pair) < 0 for pair in nodes], "an end that `where` leaves out")
    _note_rows(edges, [source == target >= 0 for source, target in nodes], "the same id at both ends")
    for row, (source, target) in enumerate(nodes):
        if min(source, target) < 0 or source == target or not weights[row] >= 0:
            continue
        for pair in [(source, target)] if directed else [(source, target), (target, source)]:
            if weights[earlier := row_of.setdefault(pair, row)] != weights[row]:
                clashes[row] = earlier
    report(
        f"{edges.place(row)} gives this pair another weight than row {edges.rows[earlier]}. "
        "Keep one, or set directed = true if the two directions differ."
        for row, earlier in clashes.items()
    )
    sources, targets = np.array(list(row_of), dtype=np.int64).reshape(-1, 2).T
    return Network.of(len(ids) + 1, sources, targets, weights[list(row_of.values())])


def _without_unknown_ends(edges: Table, ids: Sequence[str]) -> Table:
    """Tracers write a blank, `NA` or `unknown` for a contact who was not found. An id of the line list is none."""
    names = {*edges.texts("source"), *edges.texts("target")}
    blanks = {name for name in names if folded(name) in edges.missing or folded(name) in PLACEHOLDERS}
    blanks -= match_ids(blanks, ids).keys()
    unknown = edges.among("source", blanks) | edges.among("target", blanks)
    _note_rows(edges, unknown.tolist(), f"an end that is not known ({listing(sorted(blanks))})")
    return edges.select(~unknown)


def _note_rows(edges: Table, left_out: Sequence[bool], reason: str) -> None:
    if len(rows := edges.rows[np.flatnonzero(left_out)]):
        edges.note(f"left out {counted(len(rows), 'row')} with {reason}, from row {rows[0]}.")


def _nodes(edges: Table, ids: Sequence[str], left_out: Sequence[str]) -> list[tuple[int, int]]:
    """The two ends of each edge, with -1 for one that is not in the network."""
    pairs = list(zip(edges.texts("source"), edges.texts("target"), strict=True))
    node_of = dict.fromkeys(left_out, -1) | {name: node for node, name in enumerate(ids)}
    id_of = match_ids((name for pair in pairs for name in pair), node_of)
    if strangers := {name: row for row in reversed(range(len(pairs))) for name in pairs[row] if name not in id_of}:
        report(
            [
                f"{edges.place(min(strangers.values()))}: the line list has no id {listing(sorted(strangers), 50)}. "
                f"Add a row for each, or correct the edge list.{lost_zeros(sorted(strangers), node_of)}"
            ]
        )
    nodes = {name: node_of[own] for name, own in id_of.items()}
    return [(nodes.get(source, -1), nodes.get(target, -1)) for source, target in pairs]
