"""Whether the observations of each group tie its outbreak to a time.

An index case's time has a flat prior. So the posterior is proper only if the data rule out both an outbreak that was
over long ago, and one that began after all of them.
"""

import numpy as np

from epinfer.arrays import Bools
from epinfer.errors import InputError, listing
from epinfer.observations.entries import SOME
from epinfer.spec.expression import ONE, ZERO
from epinfer.studies.cases.staged.model import StagedModel


def loose_groups(staged: StagedModel) -> Bools:
    """By group: whether nothing ties it."""
    model, rows = staged.model, len(staged.roll.sizes)
    progression, groups = model.progression, len(staged.roll.group_names)
    if not model.has_index:
        return np.zeros(groups, np.bool_)
    final = np.array([stage.period is None for stage in progression.stages])
    lasting = final | ~progression.leads_to[:, final].any(axis=1)
    long_after = np.tile(lasting, (rows, 1))  # by row: the stages in which it could have been all along
    not_late = np.full(rows, model.end < np.inf)
    for seen in staged.observations.entries:
        long_after[seen.row[np.isfinite(seen.earliest)]] = False
        not_late[seen.row[np.isfinite(seen.latest)]] = True
        entered = np.append(seen.row, np.flatnonzero(seen.knowledge == SOME))
        long_after[entered] &= progression.leads_to[seen.stage] | (np.arange(len(final)) == seen.stage)
    for tests in staged.observations.tests:
        possible = np.array([[chance != certain for chance in tests.positive] for certain in (ONE, ZERO)])
        by_test = possible[tests.result.astype(np.int64)]
        np.logical_and.at(long_after, tests.row, by_test)
        not_late[tests.row[np.isfinite(tests.time) & ~by_test[:, progression.susceptible]]] = True

    def in_group(marked: Bools) -> Bools:
        return np.bincount(staged.group_of[marked & (staged.roll.sizes > 0)], minlength=groups) > 0

    after_an_infection = long_after if progression.reinfects else long_after[:, : progression.susceptible]
    index_can_be_over = in_group(after_an_infection.sum(axis=1) > 0)
    not_early = in_group(long_after.sum(axis=1) == 0) | ~index_can_be_over
    low, high = (side[model.population.kind_of] for side in model.population.stays)  # of the index case too
    return ~((not_early | ~in_group(low == -np.inf)) & (in_group(not_late) | ~in_group(high == np.inf)))


def waiting_groups(staged: StagedModel) -> set[str]:
    """Those whose outbreaks were first seen after the end of observation. None if that is so of all."""
    layout, loose = staged.layout, loose_groups(staged)
    later = np.zeros_like(loose)
    for seen, records in zip(layout.entries, layout.records, strict=True):
        later[staged.group_of[seen.source.rows[np.append(records.hidden, records.doubtful)]]] = True
    for results in layout.later_results:
        later[staged.group_of[results.row[results.result]]] = True
    return set() if loose.all() else set(staged.roll.group_names[loose & later])


def check_ties(staged: StagedModel) -> None:
    loose, roll = loose_groups(staged), staged.roll
    if not loose.any():
        return
    by = "" if staged.until is None else f" by {roll.clock.show(staged.until)}"
    needs = (
        "That takes a recorded entry with both its bounds, or a result that can occur neither before the outbreak nor "
        "long after it, such as a positive swab where `otherwise` is 0."
    )
    if "group" not in roll.roles:
        raise InputError(
            f"{staged.file.name}: nothing that was seen{by} ties the outbreak to a time, so that of the index case is "
            f"unbounded. {needs} Check the columns of times, or add observed_from, and an `initial_count` to a stage."
        )
    raise InputError(
        f"{staged.file.place('data', 'group')}: nothing that was seen{by} ties the {roll.roles['group']} "
        f"{listing(roll.group_names[loose])} to a time, and each group has an index case. {needs} Leave such groups "
        "out with `where`, or add observed_from, and an `initial_share` or a `background` rate."
    )
