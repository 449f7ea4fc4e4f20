"""The thesis's approximate update (Welding, 2020, sections 3.4 and 3.5).

A new case that is not among a particle's occults takes the place, and the times, of one that is: chosen uniformly,
or in proportion to its hazard of detection. The weight is the probability of the day's detections over that of the
adjustment (equations 3.4.39 and 3.5.12), which ignores where in the population the occults were.
"""

import math

from epinfer._jit.jit import inner
from epinfer._jit.random import shuffle_range, uniform
from epinfer._jit.tails import draw_beyond, survival
from epinfer.engine.state import State
from epinfer.studies.cases.sequential.state import ADJUST_BY_HAZARD, Cloud, Task


@inner
def _hazard(s: State, age: float) -> float:
    return 1 - survival(s.point.period, age) / survival(s.point.period, age - 1)


@inner
def adjust(s: State, cloud: Cloud, particle: int, task: Task) -> float:
    """Returns the log weight. In the design, the new cases are still undetected."""
    design, kinds, size, day = s.design, cloud.kind[particle], cloud.size[particle], s.design.edges[-1]
    first, last = design.known, design.known + len(task.cases)
    appeal, total, log_weight = s.scratch.row, 0.0, 0.0
    for entry in range(size):
        age = day - cloud.exposed[particle, entry] - cloud.latent[particle, entry]
        occult = not design.closed[kinds[entry]] and design.horizon[kinds[entry]] == day
        appeal[entry] = 0.0 if not occult else _hazard(s, age) if task.action == ADJUST_BY_HAZARD else 1.0
        total += appeal[entry]
    shuffle_range(s.stream, s.scratch.order, first, last)
    for case in s.scratch.order[: last - first]:
        chosen, seen = -1, 0.0
        for entry in range(size):
            if kinds[entry] == case:
                chosen = entry
                break
            if appeal[entry] > 0 and not first <= kinds[entry] < last:
                seen += appeal[entry]
                chosen = entry if uniform(s.stream) * seen < appeal[entry] else chosen
        if chosen < 0 or appeal[chosen] == 0:
            return -math.inf
        kinds[chosen] = case
        log_weight -= math.log(appeal[chosen] / max(total, appeal[chosen]))
        total -= appeal[chosen]
    for entry in range(size):
        age = day - cloud.exposed[particle, entry] - cloud.latent[particle, entry]
        if first <= kinds[entry] < last:
            log_weight += math.log(_hazard(s, age))
            cloud.period[particle, entry] = age
        elif not design.closed[kinds[entry]] and design.horizon[kinds[entry]] == day:
            log_weight += math.log1p(-_hazard(s, age))
            if log_weight > -math.inf:
                cloud.period[particle, entry] = draw_beyond(s.point.period, age, s.stream)
    return log_weight
