"""Edge lists with dates, such as movements of animals."""

import numpy as np

from epinfer.arrays import Floats
from epinfer.model.contacts import Edges
from epinfer.model.spans import breakpoints
from epinfer.model.timetable import DatedContacts


def dated_contacts(edges: Edges, low: Floats, high: Floats, directed: bool) -> DatedContacts:
    """Between rows of the Roll. They are left unsorted, as the rows are yet to be pooled."""
    found = _added_up(edges, low, high, directed)
    if directed:
        return found
    back = found._replace(source=found.target, target=found.source)
    return DatedContacts._make(map(np.concatenate, zip(found, back, strict=True)))


def _added_up(edges: Edges, low: Floats, high: Floats, directed: bool) -> DatedContacts:
    """The weights of a pair's edges add up where they overlap. Unless `directed`, a pair is held one way only."""
    holds = (edges.weight > 0) & (low < high)
    _, source, target, weight = edges.select(holds)
    if not len(source):
        return DatedContacts.none()
    if not directed:
        source, target = np.minimum(source, target), np.maximum(source, target)
    nodes = int(max(source.max(), target.max())) + 1
    pair, time, begins, ends = breakpoints(source * nodes + target, low[holds], high[holds])
    holding = np.cumsum(np.bincount(begins, minlength=len(time)) - np.bincount(ends, minlength=len(time)))
    total = np.cumsum(np.bincount(begins, weight, len(time)) - np.bincount(ends, weight, len(time)))
    # Where no edge holds, the running total is only an error of rounding. It must not be carried on.
    last_gap = np.maximum.accumulate(np.where(holding == 0, np.arange(len(time)), -1))
    total -= np.append(total, 0.0)[last_gap]
    cuts = np.flatnonzero((holding > 0) & (total > 0))
    return DatedContacts(pair[cuts] // nodes, pair[cuts] % nodes, time[cuts], time[cuts + 1], total[cuts])
