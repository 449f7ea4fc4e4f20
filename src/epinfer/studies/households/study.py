"""The `households` study, as the commands see it."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from epinfer.arrays import Floats
from epinfer.errors import InputError, counted
from epinfer.findings import Band, predictive
from epinfer.inference.counts import Counts
from epinfer.inference.posterior import ExactPosterior, Values
from epinfer.inference.settings import Settings
from epinfer.spec.distributions import UNIT
from epinfer.spec.expression import ONE, ZERO
from epinfer.spec.formulas import SCALAR
from epinfer.spec.model_file import Section, Written
from epinfer.spec.parameters import read_formulas
from epinfer.studies.households.data import DataKeys, read_outcomes
from epinfer.studies.households.model import Cells, HouseholdModel
from epinfer.studies.request import Request
from epinfer.studies.snapshot import Snapshot
from epinfer.studies.study import Simulation
from epinfer.tables.roles import columns_of, describe_table, header_of, read_answers

if TYPE_CHECKING:
    from epinfer.inference.estimate import Estimate
    from epinfer.inference.evidence import Evidence
    from epinfer.inference.team import Team

SHARES = ("household_escape", "community_escape", "protected")
MOST_SHOWN = 30  # cells, in the check of fit


class ModelKeys(Section):
    household_escape: Written
    community_escape: Written | None = None
    protected: Written | None = None
    infectious_period: str | None = None


class Households(Snapshot):
    MEANINGS: ClassVar = {
        "household_escape": "the probability of escaping one infected housemate",
        "community_escape": "the probability of escaping the community",
        "protected": "the probability of being immune",
        "infectious_period": "only its shape matters",
    }

    def __init__(self, request: Request) -> None:
        data, keys = request.file.keys(DataKeys, ModelKeys)
        self.outcomes = read_outcomes(request.file, data, self.open(request, {"file": data.file}), request.simulating)
        if keys.community_escape is None and not data.at_least_one_case:
            raise InputError(
                f"{self.file.place('model', 'community_escape')}: this key is needed. If the households were "
                "recruited through a case, set at_least_one_case = true under [data] instead."
            )
        formulas, periods, self.parameters = read_formulas(
            self.file, dict.fromkeys(SHARES, SCALAR), ["infectious_period"]
        )
        cells = Cells.of(self.outcomes, data.at_least_one_case)
        self.model = HouseholdModel(
            formulas["household_escape"],
            formulas.get("community_escape", ONE),
            formulas.get("protected", ZERO),
            periods.get("infectious_period", UNIT),
            data.at_least_one_case,
            cells,
        )
        labels = {"household_size": cells.size, "unknown": cells.unknown, "infected": cells.infected}
        labels = {name: column for name, column in labels.items() if column.any()}
        self.counts = Counts(labels, cells.observed, cells.group, self.model.chances)

    @property
    def methods(self) -> list[str]:
        return ["auto", "exact", "ml"]

    def headline(self) -> str:
        outcomes = self.outcomes
        cases, people = (int(outcomes.count @ column) for column in (outcomes.infected, outcomes.size))
        homes = counted(int(outcomes.count.sum()), "household") + " recruited through a case" * self.model.given_a_case
        return f"Final sizes: {counted(cases, 'case')} among {counted(people, 'member')} of {homes}."

    def describe_data(self) -> list[tuple[str, str]]:
        outcomes = self.outcomes
        unit = "a person" if outcomes.entry_of is not None else "a household"
        rows = [("each row is", "a count of households" if "households" in outcomes.roles else unit)]
        if unknown := int(outcomes.unknown.sum()):
            rows.append(("unknown outcomes", f"{counted(unknown, 'member')}, taken as missing at random"))
        return describe_table(outcomes.table, outcomes.roles) + rows

    def signature(self, values: Values) -> Floats:
        return self.counts.signature(values)

    def estimate(self, settings: Settings, team: "Team") -> "Estimate":
        estimate = self.exactly(ExactPosterior(self.parameters, self.counts.log_likelihood), settings, team)
        self.counts.compare(estimate, self.parameters)
        if not self.model.given_a_case and not self.counts.observed[self.model.cells.infected == 0].any():
            estimate.warnings.append(
                "Every household has a case. If they were recruited through one, set at_least_one_case = true."
            )
        return estimate

    def replicate(self, values: Values, rng: np.random.Generator) -> Band | str:
        """With many cells, only the number of cases is kept apart."""
        cells, counts = self.model.cells, np.vstack([self.counts.observed, self.counts.replicates(values, rng)])
        sizes = cells.size - cells.unknown
        keys = np.column_stack([sizes * (len(np.unique(sizes * 1000 + cells.infected)) <= MOST_SHOWN), cells.infected])
        shown, cell_of = np.unique(keys, axis=0, return_inverse=True)
        counts = counts @ (cell_of.reshape(-1, 1) == np.arange(len(shown)))
        labels = [f"{cases} of {size}" if size else str(cases) for size, cases in shown]
        return predictive("Households", labels, "Members infected", counts[0], counts[1:], cells=True)

    def marginal(self, points: Floats, settings: Settings, team: "Team") -> "Evidence":
        from epinfer.inference.evidence import of_posterior

        posterior = ExactPosterior(self.parameters, self.counts.log_likelihood)
        return of_posterior(posterior, points, settings.evidence or "auto", settings.seed, team)

    def observed(self) -> dict[str, Any]:
        cells = np.column_stack([*self.counts.labels.values(), self.counts.observed])
        return {"counts": cells[self.counts.observed > 0].tolist(), "recruitment": self.model.given_a_case}

    def simulate(self, values: Mapping[str, float], rng: np.random.Generator) -> Simulation:
        """New outcomes for the same households, in the same layout."""
        outcomes, cells = self.outcomes, self.model.cells
        with np.errstate(all="ignore"):
            chances = self.model.chances({name: np.array([value]) for name, value in values.items()})[0]
        if np.isnan(chances).any():
            raise InputError(
                "--set: at these values a probability is outside 0 to 1, or the period is no distribution."
            )
        found: list[tuple[Any, ...]] = []
        for entry in np.flatnonzero(outcomes.count):
            own = (cells.size == outcomes.size[entry]) & (cells.unknown == outcomes.unknown[entry])
            drawn = rng.multinomial(outcomes.count[entry], chances[own] / chances[own].sum())
            found += [(entry, cases, count) for cases, count in zip(cells.infected[own], drawn, strict=True) if count]
        entries, infected, counts = np.array(found).T
        columns = self._table(entries, infected, counts, rng)
        return Simulation(columns, [f"{counted(int(np.dot(infected, counts)), 'case')}."])

    def _table(
        self, entries: np.ndarray, infected: np.ndarray, counts: np.ndarray, rng: np.random.Generator
    ) -> dict[str, Any]:
        outcomes, table = self.outcomes, self.outcomes.table
        name = {role: header_of(table, column) for role, column in outcomes.roles.items()}
        if outcomes.entry_of is not None:
            answers = np.full(len(table), "", dtype=object)
            seen = (
                ~np.isnan(read_answers(table, name["infected"]))
                if "infected" in name
                else np.ones(len(table), np.bool_)
            )
            for entry, cases in zip(entries, infected, strict=True):
                members = rng.permutation(np.flatnonzero(seen & (outcomes.entry_of == entry)))
                answers[members] = np.where(np.arange(len(members)) < cases, "1", "0")
            return columns_of(table) | {name.get("infected", "infected"): answers}
        if "households" not in name:
            return columns_of(table) | {name.get("infected", "infected"): infected}
        cells, first, cell_of = np.unique(
            np.column_stack([outcomes.size[entries], infected]), axis=0, return_index=True, return_inverse=True
        )
        totals = np.bincount(cell_of.ravel(), counts).astype(np.int64)
        return columns_of(table, entries[first]) | {
            name.get("infected", "infected"): cells[:, 1],
            name["households"]: totals,
        }
