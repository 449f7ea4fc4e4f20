"""The stages in words and figures, for the report to draw."""

from collections.abc import Mapping, Sequence

import numpy as np

from epinfer.arrays import Floats
from epinfer.findings import StageBox
from epinfer.model.progression import Stage
from epinfer.rounding import length_of_time, percent, significant
from epinfer.simulation.effects import averaged
from epinfer.simulation.process import Process
from epinfer.spec.batches import Laws
from epinfer.spec.distributions import Distribution
from epinfer.spec.expression import ONE, ZERO, Expr, evaluate
from epinfer.studies.cases.staged.model import StagedModel

MOST_DRAWS, SAMPLE = 200, 1000  # the sample is of individuals, each at a time


def diagram_of(staged: StagedModel, process: Process, draws: Sequence[Mapping[str, float]]) -> list[StageBox]:
    """With `susceptible` first. Each figure is a posterior median, of the mean over individuals and the time
    observed. Walks are taken at 0, and effects at their means."""
    figures, stages = _Figures(process, draws[:MOST_DRAWS]), process.model.progression.stages
    boxes = []
    for at, stage in enumerate(stages):
        arrows = {
            stages[following].name: figures.share(chance) * (len(stage.next) > 1) for following, chance in stage.next
        }
        if at == staged.model.progression.susceptible:
            arrows = {stages[0].name: "infection"}
        lines = [*_course_lines(stage, figures), *_seen_lines(staged, at, figures)]
        boxes.append(StageBox(stage.name, lines, stage.infects, arrows))
    return [boxes[-1], *boxes[:-1]]


class _Figures:
    def __init__(self, process: Process, draws: Sequence[Mapping[str, float]]) -> None:
        model, rng = process.model, np.random.default_rng(0)
        places = np.arange(process.size) if process.size <= SAMPLE else rng.integers(process.size, size=SAMPLE)
        places = np.tile(places, SAMPLE // len(places))
        kinds = process.kinds(process.at_places(places))
        first = process.found.min(initial=process.now, where=process.found > -np.inf)
        times = rng.permutation(np.linspace(first if model.has_index else model.start, process.now, len(kinds)))
        calendar = model.transmission.calendar
        self.values = {name: np.array([[draw[name]] for draw in draws]) for name in draws[0]}
        medians = {name: float(np.median(values)) for name, values in self.values.items()}
        usual, self.features = averaged(model, medians, model.population.features_at(kinds, times))
        dated = {name: values[calendar.rows_at(times)] for name, values in calendar.values.items()}
        self.values = usual | self.values | dated
        self.unit = "days" * (process.unit == "day")

    def of(self, formula: Expr) -> Floats:
        """By draw and individual, or 1 of either where it makes no difference."""
        return np.atleast_2d(evaluate(formula, self.values, {"target": self.features}))

    def median(self, formula: Expr) -> float:
        return float(np.median(self.of(formula).mean(axis=1)))

    def share(self, formula: Expr) -> str:
        return percent(self.median(formula))

    def mean(self, law: Distribution) -> str:
        arguments = np.broadcast_arrays(*map(self.of, law.arguments))
        means = Laws(law.family, *(part.reshape(-1, 1) for part in arguments)).mean
        low, middle, high = np.quantile(means.reshape(arguments[0].shape).mean(axis=1), [0.025, 0.5, 0.975])
        return length_of_time(middle, low, high, self.unit)


def _course_lines(stage: Stage, figures: _Figures) -> list[str]:
    lines = [] if stage.period is None else [f"Mean period {figures.mean(stage.period)}"]
    if stage.infects:
        lines.append(
            "Infects"
            + f", at {significant(figures.median(stage.infectiousness), 2)} times the rate"
            * (stage.infectiousness != ONE)
        )
    if stage.profile:
        lines.append(f"Profile with mean {figures.mean(stage.profile)}")
    if stage.initial_count:
        lines.append(f"At the start: {stage.initial_count} in each group")
    elif stage.initial_share != ZERO:
        lines.append(f"At the start: {figures.share(stage.initial_share)}")
    return lines


def _seen_lines(staged: StagedModel, stage: int, figures: _Figures) -> list[str]:
    lines = []
    for seen in staged.observations.entries:
        if seen.stage == stage:
            lines.append("Entry is recorded" + f" for {figures.share(seen.share)}" * (seen.share != ONE))
            lines += [] if seen.delay is None else [f"Mean reporting delay {figures.mean(seen.delay)}"]
    chances = [
        f"{tests.name} {figures.share(tests.positive[stage])}"
        for tests in staged.observations.tests
        if tests.positive[stage] != ZERO
        if stage == staged.model.progression.susceptible or tests.positive[stage] != tests.positive[-1]
    ]
    return lines + [f"Tests positive: {', '.join(chances)}"] * bool(chances)
