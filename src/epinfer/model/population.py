"""A population as kinds: individuals that no formula and no record tells apart are held once, with a count."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from epinfer.arrays import Bools, Floats, Ints
from epinfer.model.contacts import Network
from epinfer.model.locality import by_neighbourhood
from epinfer.model.timetable import DatedContacts, Segments
from epinfer.spec.expression import TESTS, Call, Expr, Feature, Name, evaluate, rewrite, walk
from epinfer.tables.columns import Columns

NO_SEGMENTS, NO_DATES = Segments.none(), DatedContacts.none()


@dataclass(frozen=True)
class Population:
    features: Floats  # by feature and kind. A kind with segments has those of its first.
    counts: Ints  # by kind
    kind_of: Ints  # by row of the table, and last for the unlisted. It is -1 for a row that stands for nobody.
    contacts: Network
    group: Ints  # by kind. Groups are numbered from 0, and the kinds of each lie together, in that order.
    segments: Segments = field(default_factory=Segments.none)  # all the members of a kind have the same
    dated: DatedContacts = field(default_factory=DatedContacts.none)  # if there are any, `contacts` is empty

    @property
    def stays(self) -> tuple[Floats, Floats]:
        """By kind: it can infect, and be infected, at the times above the first and up to the second."""
        return self.segments.stays(len(self.counts))

    def features_at(self, kinds: Ints, times: Floats) -> Floats:
        """By feature, those that hold for an infection at each time. The two broadcast against each other."""
        if not len(self.segments.owner):
            return self.features[:, np.broadcast_arrays(kinds, times)[0]]
        found = self.segments.find(kinds, times)
        return np.where(
            found < 0, self.features[:, np.broadcast_to(kinds, found.shape)], self.segments.features[:, found]
        )

    @property
    def group_starts(self) -> Ints:
        """The first kind of each group, and last the number of kinds."""
        return np.searchsorted(self.group, np.arange(self.group.max(initial=0) + 2))

    @property
    def first_row(self) -> Ints:
        """A row of each kind."""
        kinds, rows = np.unique(self.kind_of, return_index=True)
        return rows[kinds >= 0]

    def evaluate(self, formula: Expr, values: Mapping[str, float], source: int, targets: Ints | slice) -> Floats:
        """A formula for the pairs of one kind with others."""
        others = self.features[:, targets]
        contact = self.contacts.row(source)[targets] if len(self.contacts.ends) else 0.0
        sides = {"source": self.features[:, source], "target": others}
        return np.broadcast_to(evaluate(formula, {**values, "contact": contact}, sides), others.shape[1]).copy()


def gather(columns: Columns, alone: Ints, unlisted: int, contacts: Network, axes: list[int]) -> Population:
    """`gather_groups` for one group, with a row for each individual and so many more `unlisted`."""
    sizes = np.append(np.ones(len(columns.table), dtype=np.int64), unlisted)
    features = np.array(columns.features).reshape(-1, len(sizes))
    return gather_groups(features, alone, sizes, np.zeros_like(sizes), np.zeros_like(sizes), contacts, axes)


def gather_groups(
    features: Floats,
    alone: Ints,
    sizes: Ints,
    group: Ints,
    pattern: Ints,
    contacts: Network,
    axes: list[int],
    segments: Segments = NO_SEGMENTS,
    dated: DatedContacts = NO_DATES,
) -> Population:
    """Pool the rows into kinds. Those of one kind agree in `group`, `pattern`, features and segments.

    In each group the rows `alone` come first, in that order, and are each a kind of their own. Among the rest,
    neighbours along the features `axes` come together. A row whose size is 0 has the kind -1.
    """
    rest = np.setdiff1d(np.flatnonzero(sizes), alone)
    networked: Bools = np.isin(rest, np.concatenate([contacts.sources, contacts.ends, dated.source, dated.target]))
    labels = [group[rest], pattern[rest], segments.patterns(len(sizes))[rest], np.where(networked, rest, -1)]
    keys = np.vstack([*labels, np.nan_to_num(features[:, rest], nan=np.inf)])
    _, first, pooled = np.unique(keys, axis=1, return_index=True, return_inverse=True)
    nearby = by_neighbourhood(features[axes][:, rest[first]])
    examples = np.concatenate([alone, rest[first[nearby]]])
    examples = examples[np.argsort(group[examples], kind="stable")]
    kind_of = np.full(len(sizes), -1)
    kind_of[examples] = np.arange(len(examples))
    kind_of[rest] = kind_of[rest[first]][pooled.ravel()]
    counts = np.bincount(kind_of[sizes > 0], sizes[sizes > 0], len(examples)).astype(np.int64)
    network = Network.of(len(examples), kind_of[contacts.sources], kind_of[contacts.ends], contacts.weights)
    return Population(
        np.ascontiguousarray(features[:, examples]),
        counts,
        kind_of,
        network,
        group[examples],
        segments.of_examples(kind_of, examples),
        dated.renumbered(kind_of),
    )


def precompute(formulas: Sequence[Expr], columns: Columns) -> tuple[list[Expr], Columns]:
    """The formulas over new features: one for each largest part that depends only on one individual's columns."""
    computed = Columns(columns.table, columns.needed, read_as=columns.read_as)

    def rule(node: Expr) -> Expr | None:
        sides = {part.side for part in walk(node) if isinstance(part, Feature)}
        varies = any(isinstance(part, Name) for part in walk(node))
        if len(sides) != 1 or varies or (isinstance(node, Call) and node.op in TESTS):
            return None
        return computed.feature(sides.pop(), np.array(columns.values(node)))

    return [rewrite(formula, rule) for formula in formulas], computed
