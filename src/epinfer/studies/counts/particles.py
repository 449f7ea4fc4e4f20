"""Draws of the hidden course, as plain arrays for the run folder. They name their stages and parameters."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from epinfer.arrays import Kept
from epinfer.engine.counts.paths import Occupants, Paths
from epinfer.model.effects import STATISTICS, statistics
from epinfer.observations.counts import Counted
from epinfer.tables.times import Clock

LAST = ("last_draw", "last_kind", "last_stage", "last_age", "last_count")  # the fields of Occupants


def as_arrays(counted: Counted, paths: Paths) -> Kept:
    names = list(counted.model.parameters.free)
    kept: dict[str, Any] = {
        "name": (("parameter",), np.array(names, dtype=object)),
        "value": (("particle", "parameter"), np.column_stack([paths.values[name] for name in names])),
        "stage_name": (("stages",), np.array(counted.model.progression.names, dtype=object)),
        "report_time": (("report",), paths.times),
        "occupants": (("particle", "report", "kinds", "stages"), paths.occupants),
        "infections": (("particle", "report", "kinds"), paths.infections),
        "counts": (("particle", "report", "series"), paths.counts),
    }
    if paths.walks.size:
        kept["walks"] = (("particle", "report", "walk"), paths.walks)
    return kept | {name: (("occupant",), part) for name, part in zip(LAST, paths.last, strict=True)}


def paths_of(counted: Counted, kept: Mapping[str, Any]) -> Paths:
    """The posterior draws of a run, which have equal weights."""
    values = dict(zip(map(str, kept["name"]), kept["value"].T, strict=True))
    walks = kept["walks"] if "walks" in kept else np.zeros((*kept["counts"].shape[:2], 0))
    last = Occupants._make(kept[name] for name in LAST)
    return Paths(values, kept["report_time"], kept["occupants"], kept["infections"], kept["counts"], walks, last)


def walks_table(counted: Counted, clock: Clock, paths: Paths) -> dict[str, Any] | None:
    """The columns of effects.csv. A walk's levels are the times at which its stretches begin."""
    effect, level, columns = [], [], []
    for at, walk in enumerate(counted.model.transmission.walks):
        starts = walk.starts[walk.starts < paths.times[-1]]
        effect += [walk.name] * len(starts)
        level += [clock.show(time, exactly=True) for time in starts]
        columns.append(statistics(paths.walks[:, np.searchsorted(paths.times, starts, "right"), at]))
    if not effect:
        return None
    return {"effect": effect, "level": level, **dict(zip(STATISTICS, np.hstack(columns), strict=True))}
