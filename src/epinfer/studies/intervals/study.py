"""The `intervals` study, as the commands see it."""

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from epinfer.arrays import Floats
from epinfer.errors import InputError, counted
from epinfer.findings import Band, predictive
from epinfer.inference.counts import Counts
from epinfer.inference.exact import approximate
from epinfer.inference.posterior import ExactPosterior, Values
from epinfer.inference.settings import Settings
from epinfer.spec.expression import ZERO
from epinfer.spec.families import Family
from epinfer.studies.intervals.integration import chances
from epinfer.studies.intervals.model import SINGLE, DataKeys, ModelKeys, read_model
from epinfer.studies.intervals.simulation import SIMULATIONS, NoisyChain, simulate_intervals
from epinfer.studies.request import Request
from epinfer.studies.snapshot import Snapshot
from epinfer.studies.study import Simulation
from epinfer.tables.roles import columns_of, describe_table, header_of

if TYPE_CHECKING:
    from epinfer.inference.estimate import Estimate
    from epinfer.inference.evidence import Evidence
    from epinfer.inference.progress import Monitor
    from epinfer.inference.team import Team

MOST_HELD = 1_000_000  # households, for what holds each one's times


class Intervals(Snapshot):
    MEANINGS: ClassVar = {
        "latent_period": "from infection to becoming infectious",
        "infectious_period": "from becoming infectious to detection",
        "escape": "the probability of escaping a primary case",
        "rate": "of infection from a primary case, each day",
        "coprimary": "the share of households with two primary cases",
        "coprimary_below": "shorter intervals are between two primary cases",
    }
    WITH_PARTICLES: ClassVar = ("mcwm",)

    def __init__(self, request: Request) -> None:
        data, keys = request.file.keys(DataKeys, ModelKeys)
        self.model = model = read_model(request.file, data, keys, self.open(request, {"file": data.file}))
        self.parameters, self.stated_singles = model.parameters, data.single_case_households
        self.counts = Counts({"days": model.labels}, model.observed, model.group, partial(chances, model))

    @property
    def methods(self) -> list[str]:
        return ["auto", "exact", "ml", *["gibbs"] * (not self._against_gibbs()), "mcwm"]

    def _against_gibbs(self) -> str | None:
        model = self.model
        if any(law.family == Family.FIXED and law.parameters for law in (model.latent, model.period)):
            return "given the periods, an unknown `Fixed` length could never change"
        if model.by_escape and not (model.period.family in (Family.GAMMA, Family.FIXED) and model.period.shift == ZERO):
            return "it takes `escape` only with a Gamma, Exponential or Fixed infectious period, and otherwise `rate`"
        return f"it holds at most {MOST_HELD:,} households" if model.observed.sum() > MOST_HELD else None

    def refusal(self, method: str) -> str | None:
        return self._against_gibbs() if method == "gibbs" else None

    def headline(self) -> str:
        *pairs, singles = self.model.observed.tolist()
        return f"Households of two: {sum(pairs):,} with two cases, and {singles:,} with one."

    def describe_data(self) -> list[tuple[str, str]]:
        return [
            *describe_table(self.model.table, self.model.roles),
            ("classes", ", ".join(self.model.labels)),
            *(("note", note) for note in self._notes()),
        ]

    def _notes(self) -> list[str]:
        singles = int(self.model.observed[-1])
        replaced = self.stated_singles not in (None, singles)
        return [f"The table's {singles:,} single-case households take the place of single_case_households."] * replaced

    def signature(self, values: Values) -> Floats:
        return self.counts.signature(values)

    def prepare(self, settings: Settings, monitor: "Monitor") -> None:
        if settings.method == "gibbs":
            from epinfer.studies.intervals.gibbs import chain_at

            chain_at(self.model, np.zeros(len(self.parameters.free)), np.random.default_rng(0)).compile(monitor)

    def estimate(self, settings: Settings, team: "Team") -> "Estimate":
        posterior, count = (
            ExactPosterior(self.parameters, self.counts.log_likelihood),
            settings.particles or SIMULATIONS,
        )
        if settings.method in ("gibbs", "mcwm"):
            start, _ = approximate(posterior, team, np.random.default_rng([settings.seed, 1]))
        if settings.method == "gibbs":
            from epinfer.studies.intervals.gibbs import started

            estimate = self.sample(partial(started, self.model, start), settings, team)
        elif settings.method == "mcwm":
            estimate = self.sample(partial(NoisyChain, self.model, count, start), settings, team)
            estimate.notes.append(
                f"This method is approximate: it estimates each likelihood ratio from {count:,} simulated households."
            )
        else:
            estimate = self.exactly(posterior, settings, team)
        self.counts.compare(estimate, self.parameters)
        estimate.notes += self._notes()
        return estimate

    def replicate(self, values: Values, rng: np.random.Generator) -> Band | str:
        counts, labels = self.counts.replicates(values, rng), self.model.labels
        return predictive("Households", labels, "Days between the two cases", self.model.observed, counts, cells=True)

    def marginal(self, points: Floats, settings: Settings, team: "Team") -> "Evidence":
        from epinfer.inference.evidence import of_posterior

        posterior = ExactPosterior(self.parameters, self.counts.log_likelihood)
        return of_posterior(posterior, points, settings.evidence or "auto", settings.seed, team)

    def observed(self) -> dict[str, Any]:
        return {"counts": [self.model.labels, self.model.observed.tolist()], "coprimary_below": self.model.deemed}

    def simulate(self, values: Mapping[str, float], rng: np.random.Generator) -> Simulation:
        """As many households as in the data. Those deemed to have two primary cases keep them."""
        model, table = self.model, self.model.table
        if model.observed.sum() > 10 * MOST_HELD:
            raise InputError(f"{table.name}: a simulation holds at most {10 * MOST_HELD:,} households. Give fewer.")
        if (
            groups := simulate_intervals(model, values, np.bincount(model.group, model.observed).astype(np.int64), rng)
        ) is None:
            raise InputError(
                "--set: at these values a rate or probability is out of range, or a period is no distribution."
            )
        days, households = np.unique(np.floor(np.concatenate(groups) + 0.5), return_counts=True)
        cells = [SINGLE if np.isnan(day) else f"{day:.0f}" for day in days] + [SINGLE] * (not np.isnan(days[-1]))
        households = np.append(households, [0] * (len(cells) - len(days))).astype(np.int64)
        name = {role: header_of(table, column) for role, column in model.roles.items()}
        columns = columns_of(table, np.zeros(len(cells), np.int64)) | {
            name["days"]: cells,
            name.get("households", "households"): households,
        }
        return Simulation(columns, [f"{counted(int(households.sum()), 'household')}."])
