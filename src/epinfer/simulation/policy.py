"""A scenario's measures, as arrays for the compiled simulator."""

import numpy as np

from epinfer.arrays import Floats, Ints
from epinfer.simulation import state as s
from epinfer.simulation.process import Process
from epinfer.simulation.scenario import Scenario
from epinfer.simulation.state import Policy


def policy_of(scenario: Scenario, process: Process, edges: Floats, weights: Floats, ranking: Ints | None) -> Policy:
    """`weights` are those without control in the epochs with these `edges`. `ranking` has the rows to visit."""
    given, now = scenario.measures, process.now

    def setting(key: str, name: str, usual: float) -> Floats:
        return np.array([max(given[key].begins, now), getattr(given[key], name)] if key in given else [np.inf, usual])

    begins, cut = setting("transmission", "cut", 0.0)
    if cut:
        edges, uncut = np.unique(np.append(edges, begins)), edges
        weights = weights[np.searchsorted(uncut, edges[1:]) - 1]
        weights[edges[:-1] >= begins, : s.OUTSIDE] *= 1 - cut
    measures = np.zeros((3, s.BOOKED + 1))
    measures[:, s.BEGINS] = np.inf
    rows = len(process.ids) * bool(given.keys() & {"cull", "vaccinate", "visit"})
    queues, dues = np.empty((3, rows), np.int64), np.empty((3, rows))
    for at, key in enumerate(("cull", "vaccinate", "visit")):
        if measure := given.get(key):
            radius = process.places.straight(measure.radius) if process.places and key != "visit" else 0.0
            limits = measure.efficacy, measure.capacity or np.inf, getattr(measure, "immune_after", 0.0)
            measures[at, : s.HEAD] = measure.begins, radius**2 * (1 + 1e-12), measure.delay, *limits
    if (visit := given.get("visit")) and ranking is not None:
        measures[s.VISIT, s.TAIL] = count = min(visit.count, len(ranking))
        queues[s.VISIT, :count] = ranking[:count]
        dues[s.VISIT] = max(visit.begins, now) + visit.delay
    hastened = np.zeros(len(process.active), np.bool_)
    if detection := given.get("detection"):
        names = process.model.progression.names
        hastened[[names.index(detection.stage)] if detection.stage else list(process.waiting)] = True
    return Policy(
        edges=edges,
        weights=weights,
        faster=setting("detection", "faster", 1.0),
        hastened=hastened,
        within=setting("removal", "within", np.inf),
        measures=measures,
        queues=queues,
        dues=dues,
        contacts_stand=not given.keys() & {"cull", "visit"},
    )
