"""The model of a `households` study, and the probabilities that it gives to what could have been seen."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import comb

from epinfer.arrays import Floats, Ints
from epinfer.spec.batches import Laws
from epinfer.spec.distributions import Distribution
from epinfer.spec.expression import Expr, evaluate
from epinfer.studies.households.data import Outcomes
from epinfer.studies.households.sizes import final_sizes


@dataclass(frozen=True)
class Cells:
    """Every number of known cases, for each size of household and number of unknown outcomes in the data."""

    size: Ints
    unknown: Ints
    infected: Ints
    group: Ints
    observed: Ints

    @classmethod
    def of(cls, outcomes: Outcomes, given_a_case: bool) -> "Cells":
        present = outcomes.count > 0
        designs = sorted(set(zip(outcomes.size[present].tolist(), outcomes.unknown[present].tolist(), strict=True)))
        cells = [
            (size, unknown, infected, group)
            for group, (size, unknown) in enumerate(designs)
            for infected in range(given_a_case and not unknown, size - unknown + 1)
        ]
        observed = dict.fromkeys((cell[:3] for cell in cells), 0)
        for *cell, count in np.column_stack(
            [outcomes.size, outcomes.unknown, outcomes.infected, outcomes.count]
        ).tolist():
            if tuple(cell) in observed:
                observed[tuple(cell)] += count
        size, unknown, infected, group = np.array(cells).T
        return cls(size, unknown, infected, group, np.array(list(observed.values())))

    @cached_property
    def given_total(self) -> Floats:
        """By cell and true number of cases, the hypergeometric probability that the unknown ones hide the rest."""
        size, unknown, infected = (column[:, None] for column in (self.size, self.unknown, self.infected))
        totals = np.arange(self.size.max() + 1)
        return np.asarray(
            comb(unknown, totals - infected) * comb(size - unknown, infected) / np.maximum(comb(size, totals), 1)
        )


@dataclass(frozen=True)
class HouseholdModel:
    household_escape: Expr
    community_escape: Expr
    protected: Expr
    period: Distribution
    given_a_case: bool
    cells: Cells

    def chances(self, values: Mapping[str, Floats]) -> Floats:
        """By set of values and cell. NaN where the values are not allowed."""
        count, period = len(next(iter(values.values()), [0])), Laws.at(self.period, values)
        formulas = self.household_escape, self.community_escape, self.protected
        shares = np.array([np.broadcast_to(evaluate(formula, values), count) for formula in formulas])
        valid = ((shares >= 0) & (shares <= 1)).all(axis=0) & period.are_periods
        chances = np.full((count, len(self.cells.size)), np.nan)
        if valid.any():
            household, community, protected = shares[:, valid, None]
            sizes = final_sizes(
                period[valid], household, community, protected, self.cells.size.max(), self.given_a_case
            )
            chances[valid] = (sizes[:, self.cells.size] * self.cells.given_total).sum(axis=2)
        return chances
