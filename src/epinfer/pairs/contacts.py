"""The term `contact`: a weighted network, read from an edge list."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from epinfer.arrays import Floats, Ints
from epinfer.errors import InputError, listing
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
    pairs = list(zip(edges.texts("source"), edges.texts("target"), strict=True))
    weights = edges.numbers("weight") if edges.has("weight") else np.ones(len(edges))
    node_of = dict.fromkeys(left_out, -1) | {name: node for node, name in enumerate(ids)}
    filled = [row for row in range(len(edges)) if any(edges.cells[row])]
    if strangers := {name: row for row in reversed(filled) for name in pairs[row] if name not in node_of}:
        raise InputError(
            f"{edges.place(min(strangers.values()))}: the line list has no id {listing(sorted(strangers))}. "
            "Add a row for each, or correct the edge list."
        )
    row_of: dict[tuple[int, int], int] = {}
    for row in filled:
        source, target = (node_of[name] for name in pairs[row])
        if not weights[row] >= 0:
            raise InputError(f"{edges.place(row, 'weight')}: a weight is a number, 0 or more. Correct it.")
        if min(source, target) < 0 or source == target:
            continue
        for pair in [(source, target)] if directed else [(source, target), (target, source)]:
            if weights[earlier := row_of.setdefault(pair, row)] != weights[row]:
                raise InputError(
                    f"{edges.place(row)} gives this pair another weight than row {edges.rows[earlier]}. "
                    "Keep one, or set directed = true if the two directions differ."
                )
    sources, targets = np.array(list(row_of), dtype=np.int64).reshape(-1, 2).T
    return Network.of(len(ids) + 1, sources, targets, weights[list(row_of.values())])
