"""What to tell a user whose data no history explains."""

import numpy as np

from epinfer.arrays import Ints
from epinfer.engine.histories.state import MALFORMED, UNSOURCED
from epinfer.errors import InputError, counted
from epinfer.observations.entries import SOME
from epinfer.spec.expression import ONE, ZERO
from epinfer.spec.families import Family
from epinfer.studies.cases.staged.model import StagedModel

MOST_NAMED, MOST_SHOWN = 3, 6  # individuals, and observations of each


def unexplained(staged: StagedModel, faults: Ints | None) -> InputError:
    """`faults` is by kind, in the nearest that the search came."""
    if faults is None:
        return InputError(
            f"{staged.file.name}, [priors]: no values of the parameters were found at which every probability lies "
            "between 0 and 1, every period has a valid law, and no rate is negative or infinite. Narrow the priors."
        )
    kinds = np.flatnonzero(faults)
    lines = [_fault(staged, int(kind), int(faults[kind])) for kind in kinds[:MOST_NAMED]]
    if len(kinds) > MOST_NAMED:
        lines.append(f"The same holds for {counted(len(kinds) - MOST_NAMED, 'other')}.")
    lines.append(f"Correct the data, or let the model allow them: {'; or '.join(_remedies(staged))}.")
    return InputError("\n".join(lines))


def _fault(staged: StagedModel, kind: int, fault: int) -> str:
    population, roll = staged.model.population, staged.roll
    row = int(population.first_row[kind])
    if fault == MALFORMED:
        return f"no way was found to start the outbreak in the group of {roll.describe(row)}."
    seen = ", ".join(_observations(staged, row)) or "nothing recorded"
    if fault == UNSOURCED:
        return f"no history explains {roll.describe(row)}, with {seen}: nobody can have infected it in time."
    return f"no history explains {roll.describe(row)}, with {seen}."


def _observations(staged: StagedModel, row: int) -> list[str]:
    clock, names, found = staged.roll.clock, staged.model.progression.names, []
    for entries in staged.observations.entries:
        name, own = names[entries.stage], entries.row == row
        for earliest, latest in zip(entries.earliest[own], entries.latest[own], strict=True):
            when = (
                f"at {clock.show(earliest)}"
                if np.isfinite(earliest)
                else f"by {clock.show(latest - staged.resolution)}"
            )
            found.append(f"an entry into `{name}` {when}")
        if entries.knowledge[row] == SOME:
            found.append(f"an entry into `{name}`")
    for tests in staged.observations.tests:
        for time, result in zip(tests.time[tests.row == row], tests.result[tests.row == row], strict=True):
            when = f"at {clock.show(time - staged.resolution / 2)}" if time < staged.model.end else "at the end"
            found.append(f"a {'positive' if result else 'negative'} `{tests.name}` test {when}")
    return [*found[:MOST_SHOWN], *["and more"] * (len(found) > MOST_SHOWN)]


def _remedies(staged: StagedModel) -> list[str]:
    """The settings that now rule something out."""
    model, stages, remedies = staged.model, staged.model.progression.stages, []
    for tests in staged.observations.tests:
        if ZERO in tests.positive:
            remedies.append(f"for false positives, `otherwise` above 0 in [tests.{tests.name}]")
        if ONE in tests.positive:
            remedies.append(f"for false negatives, `positive` below 1 in [tests.{tests.name}]")
    if all(formula == ZERO for formula in model.transmission.background):
        needs = " with `observed_from` and `observed_until`" if model.has_index else ""
        remedies.append(f"for infection from outside, `background` in [model]{needs}")
    if not model.has_index and not any(stage.initial_count for stage in stages):
        remedies.append(
            "for those infected before `observed_from`, an `initial_share` in their stage, or an earlier start"
        )
    for entries in staged.observations.entries:
        if entries.share == ONE:
            remedies.append(f"for cases that were missed, `share` below 1 in [seen.{stages[entries.stage].name}]")
    for stage in stages:
        if stage.period and stage.period.family in (Family.FIXED, Family.UNIFORM, Family.DISCRETE_UNIFORM):
            remedies.append(f"a `period` that varies more in [stages.{stage.name}]")
    return remedies or ['for a second infection, next = "susceptible" in the last stage']
