"""How infectious a source is over its time in a stage, in NumPy."""

from collections.abc import Mapping

import numpy as np

from epinfer.arrays import Floats, Ints
from epinfer.simulation.course import Course
from epinfer.simulation.process import Process
from epinfer.spec.batches import Laws
from epinfer.spec.distributions import Distribution
from epinfer.spec.expression import evaluate
from epinfer.spec.families import Family


def laws_of(law: Distribution, values: Mapping[str, float], features: Floats) -> Laws:
    """For individuals with these features, or one for all if they make no difference."""
    arguments = np.broadcast_arrays(*(evaluate(part, values, {"target": features}) for part in law.arguments))
    return Laws(law.family, *(part.reshape(-1, 1) for part in arguments))


def profile_density(
    process: Process, profile: Distribution, values: Mapping[str, float], kinds: Ints, ages: Floats
) -> Floats:
    """A column, for sources of these kinds at these times since they entered the stage."""
    laws, column = laws_of(profile, values, process.population.features[:, kinds]), ages[:, None]
    if process.discrete:
        return laws.cdf(column) - laws.cdf(column - 1)
    inside = (column >= laws.shift) & ((column - laws.shift <= 1) | (laws.family != Family.BETA))
    with np.errstate(all="ignore"):
        return np.where(inside, np.exp(laws.log_density(column)), 0.0)


def infectious_time(process: Process, course: Course, edges: Floats) -> Floats:
    """For each bin of time, the sum over sources of their infectiousness, integrated over the bin."""
    spent = np.zeros(len(edges))
    for at in process.model.progression.infectious:
        stage, spells = process.model.progression.stages[at], np.flatnonzero(course.stage == at)
        spells = spells[course.time[spells] < np.inf]
        who, enters = course.who[spells], course.time[spells, None]
        features = process.population.features[:, process.kinds(who)]
        ends = np.minimum(process.seen_until[process.groups(who)], process.gone[process.rows(who)])
        ends = np.minimum(course.leaves[spells], ends)
        ages = np.maximum(np.minimum(edges, ends[:, None]) - enters, 0.0)
        if stage.profile:
            ages = laws_of(stage.profile, course.values, features).cdf(ages - process.discrete)
        weights = evaluate(stage.infectiousness, course.values, {"target": features})
        spent += np.broadcast_to(weights, len(spells)) @ ages
    return np.diff(spent)
