"""Which times of a ward's records stand for whole days, and the moments at which those are taken."""

from dataclasses import dataclass

import numpy as np

from epinfer.arrays import Bools, Floats, Ints, Texts
from epinfer.errors import InputError
from epinfer.spec.model_file import ModelFile
from epinfer.tables.clock_times import whole_days
from epinfer.tables.table import Table
from epinfer.tables.times import Clock

WithRoles = tuple[Table, dict[str, str]]


@dataclass(frozen=True)
class Days:
    """Whether each time is a whole day, rather than a moment."""

    admitted: Bools  # by stay
    discharged: Bools
    swabbed: Bools  # by swab

    def ends(self, patients: Texts, admitted: Floats, discharged: Floats) -> Floats:
        """A stay runs to the end of its day of discharge, or to the clock time of a readmission on that day."""
        ends = np.where(self.discharged, discharged + 1, discharged)
        order = np.lexsort((admitted, np.unique(patients, return_inverse=True)[1]))
        stay, following = order[:-1], order[1:]
        returned = (patients[stay] == patients[following]) & ~self.admitted[following]
        ends[stay[returned]] = np.minimum(ends[stay], admitted[following])[returned]
        return ends

    def moments(self, time: Floats, stay: Ints, admitted: Floats, ends: Floats) -> Floats:
        """Of the swabs. One on the day of admission is taken on arrival, unless both have clock times.

        Any other that has no clock time is taken at midday, or at a discharge before that.
        """
        known = stay >= 0
        on_arrival = known & (np.floor(time) == np.floor(admitted[stay])) & (self.swabbed | self.admitted[stay])
        midday = np.minimum(time + 0.5, np.where(known, ends[stay], np.inf))
        return np.select([on_arrival, self.swabbed], [admitted[stay], midday], time)


def find_days(
    file: ModelFile,
    stated: bool | None,
    clock: Clock,
    stays: WithRoles,
    swabs: WithRoles,
    times: tuple[Floats, Floats, Floats],
) -> Days:
    """`stated` is the key `whole_days`, and `times` are those of admission, discharge and swabs."""
    columns = [(stays[0], stays[1]["admitted"]), (stays[0], stays[1]["discharged"]), (swabs[0], swabs[1]["time"])]
    any_clock_time = any(np.any(values % 1 > 0) for values in times)
    if stated is False or not (stated or clock.origin) or (any_clock_time and stays[0].old_rules):
        return Days(*(np.zeros(len(values), np.bool_) for values in times))
    if stated and np.any(np.concatenate(times[:2]) % 1 > 0):
        raise InputError(
            f"{file.place('data', 'whole_days')}: some stays are not in whole days. Round them, or remove this."
        )
    days = Days(*(whole_days(*column, values) for column, values in zip(columns, times, strict=True)))
    if np.isnan(times[1]).all():
        days = Days(days.admitted, days.admitted, days.swabbed)
    if any_clock_time and any(whole.any() for whole in vars(days).values()):
        stays[0].note(
            "some times of stays and swabs are whole days, and others have clock times. A whole day of discharge "
            "counts to its end. A swab on the day of admission sees the state on arrival, unless both have clock "
            "times. To take whole days as their midnights instead, set whole_days = false under [data]."
        )
    return days
