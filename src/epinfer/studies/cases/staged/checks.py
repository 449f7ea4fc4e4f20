"""Whether the stages make sense together, and with the start and end of observation and what was seen."""

import numpy as np

from epinfer.arrays import Bools
from epinfer.errors import InputError, counted, listing, report
from epinfer.model.stage_checks import check_graph, reach
from epinfer.spec.expression import ZERO
from epinfer.studies.cases.staged.keys import StagedKeys
from epinfer.studies.cases.staged.model import StagedModel

LEAD = 30  # days before the first time, in an example of `observed_from`


def check_model(staged: StagedModel, keys: StagedKeys) -> None:
    """What both a fit and a simulation need."""
    if not ever_present(staged).any():
        raise InputError(
            f"{staged.file.name}, [data]: nobody's stay meets the time of observation. Check `arrived` and `left` "
            "against observed_from and observed_until."
        )
    if staged.removal_delay and not staged.awaiting_removal:
        raise InputError(
            f"{staged.file.place('model', 'removal_delay')}: this is the wait in a stage that infects and has no "
            "`period`, and there is none. Remove it."
        )
    _check_start(staged, keys)
    check_graph(staged.file, staged.model)
    if staged.until is None:
        _check_course_ends(staged, keys)


def ever_present(staged: StagedModel) -> Bools:
    """By kind: whether its stay meets observation."""
    model, (low, high) = staged.model, staged.model.population.stays
    return ((low < model.end) | (low <= staged.layout.window.until)) & (high > model.start)


def _check_start(staged: StagedModel, keys: StagedKeys) -> None:
    file = staged.file
    shares = [file.place(f"stages.{name}", "initial_share") for name, own in keys.stages.items() if own.initial_share]
    counts = [file.place(f"stages.{name}", "initial_count") for name, own in keys.stages.items() if own.initial_count]
    background = [file.place("model", "background")] * (keys.model.background is not None)
    if staged.model.has_index:
        for place in (*background, *shares, *counts):
            raise InputError(
                f"{place}: this needs the time at which observation starts. Add observed_from under [data]"
                f"{_example_of_a_start(staged)}. Without it, each group has one index case, at an unknown time."
            )
        return
    if shares and counts:
        raise InputError(f"{counts[0]}: the start is given by `initial_share` or by `initial_count`. Keep one kind.")
    if not (shares or counts or background):
        raise InputError(
            f"{file.place('data', 'observed_from')}: everyone is susceptible then, and nothing comes from outside, so "
            "nobody can ever be infected. Give a stage an `initial_share` or `initial_count`, add a `background` "
            "rate, or remove this key to have an index case."
        )
    needed = sum(own.initial_count for own in keys.stages.values())
    population = staged.model.population
    sizes = np.bincount(population.group, population.counts * ever_present(staged))
    for group in np.flatnonzero(sizes < needed)[:1]:
        which = f"the group {staged.roll.group_names[group]!r}" if keys.data.group else "the population"
        present = " present" * bool(len(population.segments.owner))
        raise InputError(
            f"{counts[0]}: {counted(needed, 'individual')} must begin infected, and {which} has only "
            f"{sizes[group]:.0f}{present}. Lower the count, or use `initial_share`."
        )


def _example_of_a_start(staged: StagedModel) -> str:
    times = np.concatenate([[], *staged.layout.times.values()])
    if np.isnan(times).all():
        return ""
    lead = LEAD if staged.observations.entries else 0
    return f", as in observed_from = {staged.roll.clock.show(np.floor(np.nanmin(times)) - lead)}"


def _check_course_ends(staged: StagedModel, keys: StagedKeys) -> None:
    """With no `observed_until`, the outbreak has run its course."""
    file, progression = staged.file, staged.model.progression
    fix = "Add observed_until under [data]"
    if keys.model.background is not None:
        raise InputError(f"{file.place('model', 'background')}: with this, an outbreak never ends. {fix}.")
    final = np.array([stage.period is None for stage in progression.stages])
    all_leave = (staged.model.population.stays[1] < np.inf).all()
    for at, stage in enumerate(progression.stages):
        section = f"stages.{stage.name}"
        if progression.follows[at, progression.susceptible]:
            raise InputError(f"{file.place(section, 'next')}: with reinfection, an outbreak need never end. {fix}.")
        if final[at] and stage.infects and stage.profile is None and not (all_leave or at in staged.awaiting_removal):
            raise InputError(
                f"{file.place(section, 'period')}: with none, this stage infects for ever, so the outbreak never "
                f"ends. {fix}, or give the stage a period."
            )
        if not final[at] and not progression.leads_to[at, final].any():
            raise InputError(
                f"{file.place(section, 'next')}: the stages go round for ever, so the outbreak never ends. {fix}, "
                "or let one lead to `recovered`."
            )


def check_observations(staged: StagedModel) -> None:
    """What only a fit needs."""
    file, progression = staged.file, staged.model.progression
    if not file.seen and not file.tests:
        raise InputError(
            f"{file.name}: the model does not say what was seen. Add a section such as "
            f'[seen.{progression.names[-2]}] with time = "COLUMN", or [tests.NAME].'
        )
    for seen in staged.observations.entries:
        again = progression.reinfects or progression.relapsing[seen.stage]
        repeated = np.flatnonzero(np.bincount(seen.row) > (np.inf if again else 1)).tolist()
        report(
            f"{file.name}, [seen.{progression.names[seen.stage]}]: {staged.roll.describe(row)} has several entries, "
            'but can enter this stage only once. Keep one, or allow reinfection with next = "susceptible".'
            for row in repeated
        )
    if staged.until is None:
        _check_all_removed(staged)
    _warn_of_blank_rows(staged)


def _check_all_removed(staged: StagedModel) -> None:
    """In an outbreak that has run its course, nobody is still infectious."""
    stays_on = staged.changes.known_stays()[1] == np.inf
    for seen in staged.observations.entries:
        if seen.stage in staged.awaiting_removal:
            report(
                f"{staged.roll.describe(row)} was infected but never removed. Fill in the removal, or if the outbreak "
                "is still going on, set observed_until under [data]."
                for row in seen.row[stays_on[seen.row]]
            )


def _warn_of_blank_rows(staged: StagedModel) -> None:
    """Where totals count the others, a row of which nothing at all was seen may be a case whose time is missing."""
    roll, layout = staged.roll, staged.layout
    if roll.size == len(roll.ids) or any(seen.blank_is_unknown or "entered" in seen.columns for seen in layout.entries):
        return
    known = staged.observations.detected(len(roll.sizes))
    for seen, records in zip(layout.entries, layout.records, strict=True):
        known[seen.source.rows[np.append(records.hidden, records.doubtful)]] = True
    for results in (*layout.results, *layout.later_results):
        known[results.row] = True
    if 0 < len(blank := roll.ids[~known[: len(roll.ids)]]) <= known.sum():
        roll.table.warn(
            f"nothing was seen of the ids {listing(blank)}, though `population` is for a list of cases only. They "
            "count as never detected, which lowers the estimates of spread. If they are cases whose times are not "
            "known, say so in a yes/no column, and name it as `entered`."
        )


def idle_warnings(staged: StagedModel, keys: StagedKeys) -> list[str]:
    """Parts of a model that are allowed, but cannot do what was meant."""
    occupied, _ = reach(staged.file, staged.model)
    names = staged.model.progression.names
    warnings = [
        f"[tests.{name}] names the stage `{stage}`, which nobody can ever be in."
        for name, own in keys.tests.items()
        for stage in own.positive
        if not occupied[names.index(stage)]
    ]
    return warnings + [
        f"[tests.{tests.name}] has the same chance of a positive result in every stage, so it tells nothing of them."
        for tests in staged.observations.tests
        if len(set(tests.positive)) == 1 and tests.positive[0] != ZERO
    ]
