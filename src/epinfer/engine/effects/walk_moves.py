"""Moves of a random walk, given the histories.

The likelihood is a product over the walk's stretches. So a move adds a *tent* to each of many parts of the walk at
once, and one pass over the infections gives each tent its own Metropolis-Hastings test. Tents of one stretch serve
where the data fix the walk. Wide ones serve where its law does, so every width is tried in turn, as in multigrid Monte
Carlo (Goodman and Sokal, 1989).
"""

import math

import numpy as np

from epinfer._jit import laws
from epinfer._jit.jit import inner
from epinfer._jit.loops import clear, copy
from epinfer._jit.random import accepts, below, step
from epinfer.arrays import Floats
from epinfer.engine.courses import sum_channels
from epinfer.engine.effects.values import learn_information
from epinfer.engine.likelihood import MOST_EXPOSURE, renew_logs, renew_weights
from epinfer.engine.loops import MOST_DAILY
from epinfer.engine.pairs import rates_are_valid
from epinfer.engine.pool import renew_kernels
from epinfer.engine.state import State

STEP = 2.2  # in standard deviations of a tent's height


@inner
def move_walks(s: State) -> None:
    design, effects = s.design.effects, s.effects
    for law in range(design.walks):
        count = design.starts[law + 1] - design.starts[law]
        if count == 0 or effects.laws[law, laws.FAMILY] == laws.FIXED:
            continue
        _count_events(s, law)
        _log_by_stretch(s, law, effects.stretch_logs[0])
        first = below(s.stream, 2)
        _add_tents(s, law, 1, first)
        _add_tents(s, law, 1, 1 - first)
        width = 2
        while width <= count and not laws.is_whole(effects.laws[law]):
            _add_tents(s, law, width, below(s.stream, 2 * width))
            width *= 2
        _renew(s, law)
    if design.walks:
        renew_logs(s)


@inner
def _renew(s: State, law: int) -> None:
    renew_weights(s)
    if s.design.effects.in_kernel[law]:
        renew_kernels(s)
        sum_channels(s)


@inner
def _is_caused(s: State, slot: int) -> bool:
    """Whether a slot of the channels has a pressure in the likelihood."""
    return bool(s.channels.floor[s.channels.side[0], slot] != s.design.no_pressure)


@inner
def _count_events(s: State, law: int) -> None:
    design, epochs = s.design.effects, s.channels.epoch[s.channels.side[0]]
    events = s.effects.events[design.starts[law] : design.starts[law + 1]]
    clear(events, len(events))
    for slot in range(s.design.first_exposed, s.channels.size[0]):
        if _is_caused(s, slot) and design.stretch[law, epochs[slot]]:
            events[design.stretch[law, epochs[slot]] - 1] += 1


@inner
def _log_by_stretch(s: State, law: int, logs: Floats) -> None:
    """`log_transmission`, for each stretch of a walk."""
    channels, side, weights, stretch = s.channels, s.channels.side[0], s.point.weights, s.design.effects.stretch[law]
    count, products = s.design.effects.starts[law + 1] - s.design.effects.starts[law] + 1, s.effects.draws
    for at in range(count):
        logs[at], products[at] = 0.0, 1.0
    for epoch in range(weights.shape[0]):
        for column in range(weights.shape[1]):
            weight, channel = weights[epoch, column], epoch * weights.shape[1] + column
            is_allowed = weight >= 0 and weight * channels.of_pool[side, channel] <= MOST_EXPOSURE / count
            logs[stretch[epoch]] -= weight * channels.exposure[side, channel] if is_allowed else math.inf
    for slot in range(s.design.first_exposed, channels.size[0]):
        if not _is_caused(s, slot):
            continue
        epoch, factor = channels.epoch[side, slot], channels.floor[side, slot]
        for column in range(weights.shape[1]):
            factor += weights[epoch, column] * channels.pressure[side, column, slot]
        if s.design.discrete and factor > 1:
            logs[stretch[epoch]] += factor if factor <= MOST_DAILY else -math.inf
            factor = -math.expm1(-factor)
        elif s.design.discrete:
            factor = math.expm1(factor)
        if 1e-250 < products[stretch[epoch]] * factor < 1e250:
            products[stretch[epoch]] *= factor
        else:
            logs[stretch[epoch]] += math.log(factor)
    for at in range(count):
        logs[at] += math.log(products[at])


@inner
def _add_tents(s: State, law: int, width: int, offset: int) -> None:
    """Each tent falls to 0 at `width` stretches from its centre, where the next begins. The value of the stretch k is
    `values[k - 1]`, and the first stretch stays at 0."""
    design, effects, steps = s.design.effects, s.effects, s.effects.laws[law]
    first, stop = design.starts[law], design.starts[law + 1]
    values, saved, events = effects.values[first:stop], effects.saved_values[first:stop], effects.events[first:stop]
    present, proposed, count = effects.stretch_logs[0], effects.stretch_logs[1], stop - first
    copy(values, saved, count)
    for centre in range(offset - 2 * width, count + width, 2 * width):
        low, high = max(centre - width + 1, 1), min(centre + width, count + 1)
        precision = 2 / (width * laws.width(steps) ** 2)
        for at in range(low, high):
            precision += s.plan.effect_moves.information[law] * events[at - 1] * (1 - abs(at - centre) / width) ** 2
        height = STEP * step(s.stream) / math.sqrt(precision)
        if laws.is_whole(steps):
            height = math.copysign(np.ceil(abs(height)), height)
        for at in range(low, high):
            values[at - 1] += height * (1 - abs(at - centre) / width)
    _renew(s, law)
    _log_by_stretch(s, law, proposed)
    are_valid = not design.in_kernel[law] or rates_are_valid(s)
    for centre in range(offset - 2 * width, count + width, 2 * width):
        low, high = max(centre - width + 1, 1), min(centre + width, count + 1)
        log_ratio, informed = (0.0 if are_valid else -math.inf), False
        for at in range(low, high):
            log_ratio += proposed[at] - present[at]
            informed |= events[at - 1] > 0
        for at in range(low, min(high, count) + 1 if low < high else 0):
            # The stretches at the tent's feet are in no tent, so they are the same in both arrays.
            log_ratio += laws.log_density(steps, values[at - 1] - (values[at - 2] if at > 1 else 0.0))
            log_ratio -= laws.log_density(steps, saved[at - 1] - (saved[at - 2] if at > 1 else 0.0))
        accepted = accepts(s.stream, log_ratio)
        if informed:
            learn_information(s, law, accepted)
        for at in range(low, high):
            if accepted:
                present[at] = proposed[at]
            else:
                values[at - 1] = saved[at - 1]
