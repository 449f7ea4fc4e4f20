"""The random walks and the effects of a run, as bands."""

from collections.abc import Sequence

import numpy as np

from epinfer.arrays import Floats
from epinfer.findings import LEVELS, Band, quantiles_of
from epinfer.model.effects import Effect, Walk
from epinfer.simulation.course import Course
from epinfer.simulation.effects import personal_values
from epinfer.simulation.process import Process
from epinfer.tables.times import Clock

MOST_LEVELS = 24


def variation_bands(process: Process, courses: Sequence[Course]) -> dict[str, Band]:
    """By name, the walks first."""
    model, drawn = process.model, courses[0].effects
    bands = {
        walk.name: walk_band(walk, [course.effects[walk.name].value for course in courses], process.clock, process.now)
        for walk in model.transmission.walks
        if walk.name in drawn
    }
    for effect in model.effects:
        if effect.name in drawn and (band := _effect_band(effect, courses)):
            bands[effect.name] = band
    return bands


def walk_band(walk: Walk, draws: Sequence[Floats] | Floats, clock: Clock, now: float) -> Band:
    """From its values by draw and stretch. Each stretch has a point at either end."""
    bounds = quantiles_of(draws)
    starts = walk.starts[: bounds.shape[1]]
    end = now if now > starts[-1] else starts[-1] + walk.every
    times = np.append(starts, end).repeat(2)[1:-1]
    caption = (
        "Its value in each stretch. It is 0 in the first. Where the data say little, as of infections too recent to "
        "have been seen, the band widens."
    )
    shown = clock.column(times), bounds.repeat(2, axis=1)
    return Band(f"Random walk: {walk.name}", caption, *shown, "", walk.name, level=0.0)


def _effect_band(effect: Effect, courses: Sequence[Course]) -> Band | None:
    """Of the levels that most draws have, the highest and the lowest. For a personal effect those are cases."""
    totals, counts = np.zeros((2, len(effect.levels)))
    for level, value in (course.effects[effect.name] for course in courses):
        listed = level < len(effect.levels)
        totals[level[listed]] += value[listed]
        counts[level[listed]] += 1
    if not (usual := counts >= len(courses) / 2).any():
        return None
    levels = np.flatnonzero(usual)[np.argsort(-totals[usual] / counts[usual], kind="stable")]
    caption = f"Its value for each {effect.by or ('case' if effect.personal else 'individual')}, highest first."
    if len(levels) > MOST_LEVELS:
        caption += f" These are the {MOST_LEVELS // 2} highest and lowest of {len(levels):,}; effects.csv has all."
        levels = np.append(levels[: MOST_LEVELS // 2], levels[-MOST_LEVELS // 2 :])
    bounds = np.nanquantile([personal_values(effect, course.effects, levels) for course in courses], LEVELS, axis=0)
    return Band(f"Effect: {effect.name}", caption, effect.levels[levels], bounds, "", effect.name, style="cells")
