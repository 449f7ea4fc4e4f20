"""A history of infection that explains the data, for a chain to start from, or the case that no history explains.

Cases join a tree one at a time, each under a source that could have infected it. An earlier onset only widens a
source's reach, so the tree in which everyone is infectious as early as possible holds every case that any tree
does (Dijkstra's argument). That tree is a poor start, so a search that stays near typical periods is tried first.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from epinfer.arrays import Bools, Floats, Ints
from epinfer.spec.expression import evaluate
from epinfer.spec.families import Family, Law
from epinfer.studies.cases.model import CaseModel
from epinfer.studies.cases.shorthand import rough_transmission

MOST_ROOTS = 25  # index cases to try
MOST_HIDDEN = 3000  # unseen individuals to try as links between cases
MOST_TABULATED = 2**20  # rates between cases that are worked out in one go


class History(NamedTuple):
    """The known cases in the roster's order, then any occults."""

    kind: Ints
    exposed: Floats
    latent: Floats
    period: Floats


class Stranded(NamedTuple):
    """The kinds of the cases that nothing could have infected."""

    kinds: Ints


def seen_history(model: CaseModel) -> History | None:
    """None unless the data show it all."""
    roster = model.roster
    cases = np.arange(roster.first_case, roster.known)
    onset, fixed = roster.onset[cases], model.period.family == Family.FIXED
    if (
        len(model.hideouts)
        or "latent_period" in model.periods
        or np.isnan(onset).any()
        or not roster.closed[cases].all()
    ):
        return None
    if fixed and "infectious_period" in model.periods:  # only the search checks such a period against the data
        return None
    return History(cases, onset, np.zeros(len(cases)), (roster.horizon[cases] - onset) * (not fixed))


def find_history(model: CaseModel, values: Mapping[str, float], rng: np.random.Generator) -> History | Stranded:
    cases = np.arange(model.roster.first_case, model.roster.known)
    found = _Search(model, values, cases, rng).run()
    hidden = model.hideouts
    if len(model.population.contacts.ends) and len(hidden) > MOST_HIDDEN:
        hidden = np.intersect1d(hidden, model.population.contacts.sources)
    if isinstance(found, Stranded) and 0 < len(hidden) <= MOST_HIDDEN:
        return _Search(model, values, np.concatenate([cases, hidden]), rng).run()
    return found


@dataclass
class _Tree:
    order: list[int]  # sources before those they infect
    joined: Bools
    parent: Ints  # -1 for the index case and for infection from outside
    cost: Floats  # of the best way to join so far
    window: Floats  # the first and last time of exposure under that parent
    earliest: Floats  # onset under that parent


class _Search:
    def __init__(self, model: CaseModel, values: Mapping[str, float], kinds: Ints, rng: np.random.Generator) -> None:
        roster = model.roster
        self.model, self.values, self.kinds, self.rng = model, values, kinds, rng
        rough = rough_transmission(model)
        self.edges, self.rate, self.background = rough.edges, rough.rates[0], rough.background
        self.cases, self.initial = roster.known - roster.first_case, roster.first_exposed - roster.first_case
        self.latent_law, self.period_law = model.laws(values)
        self.onset, self.horizon, self.closed = roster.onset[kinds], roster.horizon[kinds], roster.closed[kinds]
        self.last = (roster.removed if evaluate(model.after_notification, values) > 0 else roster.horizon)[kinds]
        self.latent, self.period = self.latent_law.draw(rng, len(kinds)), self.period_law.draw(rng, len(kinds))
        self.typical = float(np.mean(self.latent + self.period)) if len(kinds) else 0.0
        times = np.append(np.fmin(self.onset, self.horizon), model.lines.end)
        self.span = float(np.ptp(times)) + self.typical or 1.0
        # By how much a strict inequality is met.
        self.gap = 1.0 if model.discrete else 1e-11 * (self.span + np.abs(times).max())
        self.latent_range, (shortest, longest) = self._range(self.latent_law), self._range(self.period_law)
        known = ~np.isnan(self.onset)
        self.all_seen = bool(known.all()) and self.latent_law.family == Family.FIXED
        self.first_onset = np.where(known, self.onset, self.horizon - longest + self.gap * ~self.closed)
        latest = np.where(self.closed, self.horizon - shortest, self.horizon + self.latent_range[1])
        self.last_onset = np.where(known, self.onset, latest)
        self.first_exposure = self.first_onset - self.latent_range[1]
        self.last_exposure = np.minimum(self.last_onset - self.latent_range[0], self.horizon)
        elapsed = self.period * np.where(self.closed, 1.0, rng.random(len(kinds)))
        self.wished_onset = np.where(known, self.onset, self.horizon - self._on_grid(elapsed))

    def _on_grid(self, lengths: Any) -> Any:
        return np.floor(lengths) if self.model.discrete else lengths

    def _range(self, law: Law) -> tuple[float, float]:
        low, high = law.support
        inset = 0.0 if law.whole or law.family == Family.FIXED else min(self.gap, (high - low) / 4)
        return low + inset, min(high - inset, low + np.ceil(1000 * self.span))

    def run(self) -> History | Stranded:
        stranded = np.arange(self.cases)
        roots = self._roots()
        for _ in range(MOST_ROOTS):
            root = roots.pop(0)
            for natural in (True, False):
                tree = self._grow(root, natural)
                if tree.joined[: self.cases].all():
                    return self._history(tree)
            stranded = min(stranded, np.flatnonzero(~tree.joined[: self.cases]), key=len)
            # A case that joined as early as it ever could would reach no more as the index.
            no_better = tree.joined & (tree.earliest <= np.maximum(self.first_onset, self.horizon - 100 * self.span))
            if not (roots := [other for other in roots if not no_better[other]]):
                break
        return Stranded(self.kinds[stranded])

    def _roots(self) -> list[int]:
        """Who could be the index case, likeliest first, or -1 for none."""
        if self.model.has_background:
            return [-1]
        if (row := self.model.lines.index_case) is not None:
            return [int(self.model.population.kind_of[row]) - self.model.roster.first_case]
        order = np.lexsort((self.wished_onset, np.arange(len(self.kinds)) >= self.cases))
        deadline = np.partition(np.append(self.last_exposure[: self.cases], [np.inf, np.inf]), 1)[1]
        return [int(root) for root in order if self.first_onset[root] < deadline] or [int(order[0])]

    def _grow(self, root: int, natural: bool) -> _Tree:
        size = len(self.kinds)
        window = np.array([self.first_exposure, self.last_exposure])
        tree = _Tree(
            [], np.zeros(size, bool), np.full(size, -1), np.full(size, np.inf), window, self.first_onset.copy()
        )
        tree.cost[: self.initial] = -np.inf
        if root >= 0:
            tree.cost[root] = -np.inf
        else:
            self._offer(tree, -1, natural)
        while not tree.joined[: self.cases].all():
            costs = np.where(tree.joined, np.inf, tree.cost)
            if costs[node := int(costs.argmin())] == np.inf:
                break
            tree.joined[node] = True
            tree.order.append(node)
            if not self.all_seen or tree.cost.max() == np.inf:  # where no time can change, any parent will do
                self._offer(tree, node, natural)
        return tree

    def _rates(self, epoch: int, source: int) -> Floats:
        """From a node, or from outside, to each node."""
        model, size = self.model, len(self.kinds)
        if source < 0:
            return model.population.evaluate(self.background[epoch], self.values, 0, self.kinds)
        if self.all_seen or len(model.population.contacts.ends) or size**2 * len(self.rate) > MOST_TABULATED:
            return model.population.evaluate(self.rate[epoch], self.values, int(self.kinds[source]), self.kinds)
        return np.asarray(self._tables[epoch][source])

    @cached_property
    def _tables(self) -> list[Floats]:
        features, values = self.model.population.features[:, self.kinds], {**self.values, "contact": 0.0}
        pairs = {"source": features[..., None], "target": features}
        return [np.broadcast_to(evaluate(rate, values, pairs), (len(self.kinds),) * 2) for rate in self.rate]

    def _offer(self, tree: _Tree, source: int, natural: bool) -> None:
        """Let each node that has not joined take `source` as its parent, if that is its best way so far."""
        model, inside = self.model, source >= 0
        begins, ends = (tree.earliest[source], self.last[source]) if inside else (model.lines.start, model.lines.end)
        for epoch in range(len(self.rate)):
            rates = self._rates(epoch, source)
            first = np.maximum(max(begins, self.edges[epoch], model.lines.start) + self.gap, self.first_exposure)
            last = np.minimum(min(ends, self.edges[epoch + 1]), self.last_exposure)
            cost = earliest = np.maximum(self.first_onset, first + self.latent_range[0])
            if natural:
                wished = self.wished_onset - self.latent
                soonest = np.maximum(first, self.wished_onset[source]) if inside else first
                stretch = np.maximum(0, np.maximum(soonest - wished, wished - last))
                cost = stretch - 0.1 * self.typical * np.log(np.clip(rates, 1e-300, 1e300))
            better = (rates > 0) & (first <= last) & (cost < tree.cost) & ~tree.joined
            tree.parent[better], tree.cost[better], tree.earliest[better] = source, cost[better], earliest[better]
            tree.window[:, better] = first[better], last[better]

    def _history(self, tree: _Tree) -> History:
        """Choose times from the leaves up, each as near its wish as its window and those it infects allow."""
        needed = np.arange(len(self.kinds)) < self.cases
        exposed, latest = np.full(len(self.kinds), self.model.lines.start), self.last_onset.copy()
        spare = self.gap if self.model.discrete else self.gap / 2  # the other half allows for rounding
        for node in reversed(tree.order):
            if needed[node]:
                exposed[node] = self._place(node, tree.window[0, node], tree.window[1, node], latest[node])
                if (parent := tree.parent[node]) >= 0:
                    needed[parent] = True
                    latest[parent] = min(latest[parent], exposed[node] - spare, self.horizon[parent])
        exposed[: self.initial] = self.model.lines.start
        return History(self.kinds[needed], exposed[needed], self.latent[needed], self.period[needed])

    def _place(self, node: int, first: float, last: float, latest_onset: float) -> float:
        """Set the node's two periods, and return its time of exposure."""
        (shortest, longest), horizon = self.latent_range, self.horizon[node]
        exposed = self._near(self.wished_onset[node] - self.latent[node], first, min(last, latest_onset - shortest))
        soonest = max(self.first_onset[node], exposed + shortest)
        onset = self._near(exposed + self.latent[node], soonest, min(latest_onset, exposed + longest))
        if not np.isnan(self.onset[node]):
            onset = self.onset[node]
        self.latent[node] = _allowed(self.latent_law, onset - exposed)
        if self.closed[node]:
            self.period[node] = _allowed(self.period_law, horizon - onset)
            onset = horizon - self.period[node] if np.isnan(self.onset[node]) else onset
        elif onset + self.period[node] <= horizon:
            low, high = self.period_law.support
            self.period[node] = _allowed(
                self.period_law, self._near(-np.inf, max(low, horizon - onset + self.gap), high)
            )
        return float(onset - self.latent[node])

    def _near(self, wish: float, low: float, high: float) -> float:
        """`wish` if it is in range, or else a little inside the nearer end."""
        if low <= wish <= high:
            return wish
        inset = self._on_grid(max(0.0, min(high - low, self.typical or self.span)) * self.rng.uniform(0.05, 0.3))
        return float(high - inset if wish > high else low + inset)


def _allowed(law: Law, length: float) -> float:
    if law.family == Family.FIXED:
        return law.support[0]
    return law.shift + float(np.ceil(length - law.shift - 1e-9)) if law.whole else length
