"""The key `removal`: a stay that is cut short, as by a cull."""

from dataclasses import replace

import numpy as np

from epinfer.arrays import Floats
from epinfer.model.outbreak import Transmission
from epinfer.model.timetable import Segments
from epinfer.spec.expression import Feature, call, simplify


def idle_on_removal(
    features: Floats, segments: Segments, transmission: Transmission, days: Floats
) -> tuple[Floats, Segments, Transmission]:
    """In discrete time one can be detected on the day of its removal, but it no longer infects or is infected.

    So the rates are multiplied by a new feature, which is 0 on that day. `days` are by listed row.
    """
    if not np.isfinite(days).any():
        return features, segments, transmission
    day = np.append(days, np.inf)[np.minimum(segments.owner, len(days))]
    is_cut = (segments.low < day) & (day < segments.high)
    old = np.repeat(np.arange(len(day)), 1 + is_cut)
    is_second = np.diff(old, prepend=-1) == 0
    low = np.where(is_second, day[old], segments.low[old])
    high = np.where(is_cut[old] & ~is_second, day[old], segments.high[old])
    active = (low < day[old]).astype(np.float64)
    segments = Segments(segments.owner[old], low, high, np.vstack([segments.features[:, old], active]))
    at_first = np.ones(features.shape[1])
    at_first[segments.owner[::-1]] = active[::-1]
    source, target = Feature("source", len(features)), Feature("target", len(features))
    both = call("*", source, target)
    rates = tuple(tuple(simplify(call("*", both, rate)) for rate in epochs) for epochs in transmission.rates)
    background = tuple(simplify(call("*", target, rate)) for rate in transmission.background)
    return np.vstack([features, at_first]), segments, replace(transmission, rates=rates, background=background)
