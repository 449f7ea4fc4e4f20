"""Whether the formulas of a model with stages, and those of its observations, can have usable values."""

from functools import partial

import numpy as np

from epinfer.errors import report
from epinfer.model.ranges import Trial, chance_fault, check_stage_ranges
from epinfer.spec.distributions import period_fault
from epinfer.studies.cases.staged.model import StagedModel

MOST_PLACES = 200  # at which several individuals are, that are looked at


def check_ranges(staged: StagedModel) -> None:
    trial, file, stages = Trial(staged.model, staged.roll), staged.file, staged.model.progression.stages
    if not check_stage_ranges(file, trial):
        return
    for seen in staged.observations.entries:
        place = partial(file.place, f"seen.{stages[seen.stage].name}")
        trial.some_draw(place("share"), [seen.share], chance_fault)
        trial.law(place("delay"), seen.delay, period_fault)
    for tests in staged.observations.tests:
        for stage, chance in zip(stages, tests.positive, strict=True):
            key = f"positive.{stage.name}" if stage.name in file.tests[tests.name]["positive"] else "otherwise"
            trial.some_draw(file.place(f"tests.{tests.name}", key), [chance], chance_fault)
    _check_shared_places(staged, trial)


def _check_shared_places(staged: StagedModel, trial: Trial) -> None:
    """Two individuals at one point get an infinite rate from a kernel such as `distance**-2`."""
    roll, population = staged.roll, trial.population
    axes = [roll.roles[role] for role in ("x", "y", "longitude", "latitude") if roll.roles.get(role) in staged.read_as]
    if not axes:
        return
    rows = np.flatnonzero(roll.sizes)
    points = [staged.group_of[rows], *(roll.table.numbers(axis)[rows] for axis in axes)]
    place = np.unique(points, axis=1, return_inverse=True)[1].ravel()
    rates = [trial.with_effects_named(rate) for epochs in staged.model.transmission.rates for rate in epochs]
    dates = {name: float(values[0]) for name, values in trial.calendar.values.items()}
    key = "rate" if "rate" in staged.file.model else "probability"
    for crowded in np.flatnonzero(np.bincount(place, roll.sizes[rows]) > 1)[:MOST_PLACES]:
        first, *others = rows[place == crowded]
        pair = [int(first), int(others[0] if others else first)]
        source, target = population.kind_of[pair]
        found = [
            [population.evaluate(rate, trial.draw(n) | dates, source, target[None]) for rate in rates] for n in range(5)
        ]
        if (~np.isfinite(found)).any(axis=1).all():
            report(
                [
                    f"{' and '.join(map(roll.describe, pair))} are at the same place, where "
                    f"{staged.file.place('model', key)} is not finite. Move one of them, or use a kernel that is "
                    "finite at distance 0, such as `(1 + distance)**-power`."
                ]
            )
            return
