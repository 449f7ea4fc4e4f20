"""The values of effects and walks: their density, and how they move together with the parameters of their laws.

A *centred* step of such a parameter leaves the values alone, and is good where the data fix them. A *non-centred* step
keeps each draw's quantile, and is good where the data say little of them, as when their spread is near zero. A sweep
makes both (Yu and Meng, 2011).
"""

import math

from epinfer._jit import laws
from epinfer._jit.intrinsics import fill
from epinfer._jit.jit import inner
from epinfer._jit.loops import copy
from epinfer._jit.random import uniform
from epinfer._jit.tails import carry_exactly
from epinfer.arrays import Floats
from epinfer.engine.effects.state import NOT_CARRIED
from epinfer.engine.slots import take_features
from epinfer.engine.state import State


@inner
def renew_effect_laws(s: State) -> bool:
    """At `point.theta`. Returns whether they are laws."""
    design, effects, valid = s.design, s.effects, True
    if len(effects.laws):
        contact = s.scratch.contact_by_kind
        fill(design.effects.code, s.point.theta, design.features[0], design.everyone, contact, 1, effects.arguments)
    for law in range(len(effects.laws)):
        for argument in range(3):
            effects.laws[law, laws.A + argument] = effects.arguments[3 * law + argument, 0]
        valid &= laws.prepare(effects.laws[law])
    return valid


@inner
def _gather(s: State, law: int) -> int:
    """Put a law's draws in `effects.draws`, and return how many they are."""
    design, effects = s.design.effects, s.effects
    if law >= design.first_personal:
        for at in range(effects.infected_count[0]):
            effects.draws[at] = effects.personal[effects.infected[at], law - design.first_personal]
        return int(effects.infected_count[0])
    values = effects.values[design.starts[law] : design.starts[law + 1]]
    for at in range(len(values)):
        effects.draws[at] = values[at] - (values[at - 1] if at and law < design.walks else 0.0)
    return len(values)


@inner
def _scatter(s: State, law: int) -> None:
    """The reverse of `_gather`."""
    design, effects = s.design.effects, s.effects
    for at in range(effects.infected_count[0] if law >= design.first_personal else 0):
        effects.personal[effects.infected[at], law - design.first_personal] = effects.draws[at]
    values = effects.values[design.starts[law] : design.starts[law + 1]]
    for at in range(len(values)):
        values[at] = effects.draws[at] + (values[at - 1] if at and law < design.walks else 0.0)


@inner
def log_effects(s: State) -> float:
    total = 0.0
    for law in range(len(s.effects.laws)):
        total += laws.total_log_density(s.effects.laws[law], s.effects.draws[: _gather(s, law)])
    return total


@inner
def write_level(s: State, level: int, first: int, stop: int, value: float) -> None:
    """Give a value to the features of a range of a level's members."""
    design, feature = s.design, s.design.effects.feature[s.design.effects.law_of[level]]
    for segment in design.effects.members[first:stop]:
        design.features[segment, feature] = value
        design.everyone[feature, segment] = value


@inner
def publish_effects(s: State) -> None:
    """Copy the values into the features of all segments and slots. Nothing that follows from those is renewed."""
    design = s.design.effects
    for level in design.levels:
        write_level(s, level, design.member_starts[level], design.member_starts[level + 1], s.effects.values[level])
    for slot in range(s.outbreak.size[0] if design.walks < len(s.effects.laws) else 0):
        take_features(s, slot)


@inner
def save_effects(s: State) -> None:
    effects = s.effects
    for law in range(len(effects.laws)):
        copy(effects.laws[law], effects.saved_laws[law], laws.LAW_SIZE)
    copy(effects.values, effects.saved_values, len(effects.values))
    for person in effects.infected[: effects.infected_count[0]]:
        copy(effects.personal[person], effects.saved_personal[person], effects.personal.shape[1])


@inner
def restore_effects(s: State) -> None:
    effects = s.effects
    copy(effects.saved_values, effects.values, len(effects.values))
    for person in effects.infected[: effects.infected_count[0]]:
        copy(effects.saved_personal[person], effects.personal[person], effects.personal.shape[1])
    publish_effects(s)


@inner
def carry_effects(s: State, most_events: float) -> float:
    """Let draws follow their laws from the saved ones to the present, and return the log Jacobian. Unless `most_events`
    is infinite, only the levels with no more than so many do."""
    design, effects, log_jacobian = s.design.effects, s.effects, 0.0
    for law in range(len(effects.laws) if most_events != NOT_CARRIED else 0):
        old, new, has_levels = effects.saved_laws[law], effects.laws[law], design.walks <= law < design.first_personal
        if laws.same(old, new) or laws.is_whole(new) or not (has_levels or most_events == math.inf):
            continue
        for at in range(_gather(s, law)):
            if not has_levels or effects.events[design.starts[law] + at] <= most_events:
                effects.draws[at], slope = carry_exactly(old, new, effects.draws[at])
                log_jacobian += math.log(slope) if slope != 1 else 0.0
        _scatter(s, law)
    return log_jacobian


@inner
def displaced(law: Floats, value: float, distance: float) -> tuple[float, float]:
    """A value that is so much greater, on a logarithmic scale if the law has one, and the log slope of that map."""
    if laws.is_logarithmic(law):
        return law[laws.SHIFT] + (value - law[laws.SHIFT]) * math.exp(distance), distance
    return value + distance, 0.0


@inner
def shift_effects(s: State, law: int, length: float) -> float:
    """Move all the draws of an effect alike, or the first few steps of a walk, and return the log Jacobian.

    The data fix a rate's scale times its effects far better than either. The scale is moved against this.
    """
    effects, count, log_jacobian = s.effects, _gather(s, law), 0.0
    if law < s.design.effects.walks:
        count = min(count, int((count + 1) ** uniform(s.stream)))
    distance = length * effects.laws[law, laws.SPREAD] / math.sqrt(max(count, 1))
    for at in range(count):
        effects.draws[at], log_slope = displaced(effects.laws[law], effects.draws[at], distance)
        log_jacobian += log_slope
    _scatter(s, law)
    return log_jacobian


@inner
def learn_information(s: State, law: int, accepted: bool) -> None:
    """In warm-up, credit the events with more precision if a step that they shortened was still refused too often."""
    information = s.plan.effect_moves.information
    if s.plan.gain:
        factor = math.exp(0.05 * s.plan.gain * (0.33 - accepted))
        information[law] = min(max(information[law] * factor, 1e-8), 1e8)
