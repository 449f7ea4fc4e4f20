"""The `surveys` study, as the commands see it."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from epinfer.arrays import Floats
from epinfer.errors import InputError, counted, located
from epinfer.findings import Findings
from epinfer.inference.settings import Settings
from epinfer.spec.expression import evaluate
from epinfer.studies.request import Request
from epinfer.studies.snapshot import Snapshot
from epinfer.studies.study import Simulation
from epinfer.studies.surveys.data import DataKeys, read_field
from epinfer.studies.surveys.model import ModelKeys, check_for_fit, read_model
from epinfer.tables.roles import describe_table

if TYPE_CHECKING:
    from epinfer.inference.estimate import Estimate
    from epinfer.inference.evidence import Evidence
    from epinfer.inference.posterior import Values
    from epinfer.inference.progress import Monitor
    from epinfer.inference.team import Team
    from epinfer.simulation.course import Course
    from epinfer.simulation.process import Process
    from epinfer.studies.surveys.chain import FieldChain
    from epinfer.studies.surveys.layout import Recipe


class Surveys(Snapshot):
    MEANINGS: ClassVar = {
        "rate": "from one diseased plant to one healthy one",
        "background": "on each healthy plant, from outside",
        "introduction": "whether one plant gave rise to those of the first survey",
        "introduction_time": "in simulations only",
    }
    HAS_TIMES: ClassVar = True

    def __init__(self, request: Request) -> None:
        data, self.keys = request.file.keys(DataKeys, ModelKeys)
        self.field = read_field(
            request.file, data, self.open(request, {"file": data.file}), request.until, request.simulating
        )
        self.model = read_model(self.file, data, self.keys, self.field)
        self.parameters = self.model.parameters
        if not request.simulating:
            check_for_fit(self.model, self.file)

    @cached_property
    def recipe(self) -> "Recipe":
        from epinfer.studies.surveys.layout import Recipe

        return Recipe(self.model)

    @property
    def methods(self) -> list[str]:
        return [method for method in ("auto", "times", "collapsed") if not self.refusal(method)]

    def refusal(self, method: str) -> str | None:
        if method == "evidence" and self.model.introduction:
            return "the time of an `introduction` has a flat prior, which is improper. Remove that key"
        return "its rates cannot change with `time`" if method == "collapsed" and len(self.model.edges) > 2 else None

    def latest(self) -> str | None:
        field = self.field
        return (
            None if field.until is None else field.clock.show(max(field.until, field.records.time.max()), exactly=True)
        )

    def headline(self) -> str:
        field = self.field
        plots = f" in {len(field.surveys):,} plots" * (len(field.surveys) > 1)
        surveys = counted(sum(map(len, field.surveys)), "survey")
        return (
            f"{surveys} of {counted(len(field.plot), 'plant')}{plots}: {np.isfinite(field.windows[1]).sum():,} "
            "diseased by the last."
        )

    def describe_data(self) -> list[tuple[str, str]]:
        field, rows = (
            self.field,
            describe_table(self.field.whole, self.field.roles, self.model.covariates + self.field.status_columns),
        )
        for plot, (name, surveys) in enumerate(zip(field.plot_names, field.surveys, strict=True)):
            found = [
                f"{np.sum(field.windows[1][field.plot == plot] <= time):,} at {field.clock.show(time)}"
                for time in surveys
            ]
            rows.append(("diseased", f"{name}: {', '.join(found)}"))
        missed = sum(
            len(surveys) * int(np.sum(field.plot == plot)) for plot, surveys in enumerate(field.surveys)
        ) - int(field.seen.sum())
        return (
            rows
            + [("missed", counted(missed, "inspection"))] * bool(missed)
            + [("note", note) for note in self._notes()]
        )

    def _notes(self) -> list[str]:
        rule = "healthy until its last negative" if self.field.trust_negatives else "diseased from its first positive"
        return [f"Each of the {len(self.field.reverted):,} plants that reverted is taken as {rule}."] * bool(
            len(self.field.reverted)
        )

    @property
    def _introductions(self) -> list[str]:
        plots = [f"introduction_time[{name.replace('/', '|')}]" for name in self.field.plot_names]
        return [] if not self.model.introduction else plots if len(plots) > 1 else ["introduction_time"]

    def report(self, draws: Floats) -> dict[str, Floats]:
        sampled = zip([*self.parameters.free, "n_occult", *self._introductions], np.moveaxis(draws, -1, 0), strict=True)
        return self.parameters.quantities(dict(sampled))

    def signature(self, values: "Values") -> Floats:
        """The rates from a few plants to some of their neighbours in the table."""
        model, count, rng = self.model, len(next(iter(values.values()))), np.random.default_rng(0)
        sources = rng.integers(len(self.field.plot), size=300)
        targets = (sources + rng.geometric(np.repeat([0.5, 0.05, 0.005], 100))) % len(self.field.plot)
        sides = {"source": model.features[:, sources], "target": model.features[:, targets]}
        columns = {name: value[:, None] for name, value in values.items()}
        rates = [
            np.broadcast_to(evaluate(formula, columns, sides), (count, 300))
            for formula in (*model.rate, *model.background)
        ]
        return np.asarray(np.log(np.hstack(rates)))

    def prepare(self, settings: Settings, monitor: "Monitor") -> None:
        from epinfer.studies.surveys.chain import FieldChain

        FieldChain(self.recipe, False, np.random.default_rng(0)).compile(monitor)

    def estimate(self, settings: Settings, team: "Team") -> "Estimate":
        from epinfer.inference.estimate import from_run, history_at
        from epinfer.inference.runner import pictures_wanted
        from epinfer.studies.surveys.chain import started
        from epinfer.studies.surveys.spread import of_pictures

        unseen, start = self.recipe.layout.unseen, partial(started, self.recipe, settings.method == "collapsed")
        run = self.chains(start, settings, team, pictures_wanted(4 * len(unseen), open_ended=True))
        estimate, clock = from_run(run, settings.min_ess), self.field.clock
        estimate.individuals = self._individuals(run.chains)
        estimate.notes += self._notes()
        estimate.kept = of_pictures(self.model, self.recipe.plants[unseen], run.pictures)
        last = clock.column(np.array([np.concatenate(self.field.surveys).max()]))[0]
        estimate.history = history_at(last, estimate.rows, int(np.isfinite(self.field.windows[1]).sum()))
        if settings.method == "collapsed" and not len(self.recipe.conjugate_scales):
            estimate.notes.append("No parameters with Gamma priors multiply all the rates, so none was integrated out.")
        for name in self._introductions if clock.origin else []:
            low, middle, high = (clock.show(np.round(time)) for time in estimate.rows[name][2:5])
            estimate.notes.append(f"{name} is in days from {clock.show(0)}: about {middle}, from {low} to {high}.")
        return estimate

    def _individuals(self, chains: "list[FieldChain]") -> dict[str, Any]:
        from epinfer.inference.estimate import mean_and_sd

        field, (healthy, diseased), back = self.field, self.field.windows, np.argsort(self.recipe.plants)
        timed, first, total, squares = np.sum([chain.state.tally for chain in chains], axis=0)[back].T
        sweeps, layout = sum(chain.tallied for chain in chains) or np.nan, self.recipe.layout
        given = ~layout.block_moves[layout.block[back]] & np.isfinite(diseased)
        mean, sd = mean_and_sd(timed, total, squares)
        columns = {
            "id": field.ids,
            "p_occult": np.isinf(diseased) * (timed + first * (not self.model.introduction)) / sweeps,
            "status": np.where(np.isfinite(diseased), "detected", "undetected"),
            "p_index" if self.model.introduction else "p_initial": np.where(given, 1.0, first / sweeps),
            "last_negative": field.clock.column(np.where(np.isfinite(healthy), healthy, np.nan)),
            "first_positive": field.clock.column(np.where(np.isfinite(diseased), diseased, np.nan)),
            "infected_mean": field.clock.column(mean + layout.high[back]),
            "infected_sd": sd,
        }
        order = np.argsort(-columns["p_occult"], kind="stable")
        return {name: values[order] for name, values in columns.items()}

    def marginal(self, points: Floats, settings: Settings, team: "Team") -> "Evidence":
        from epinfer.inference.evidence import by_importance
        from epinfer.studies.surveys.chain import started
        from epinfer.studies.surveys.evidence import WORK, weigher

        self.prepare(settings, team.monitor)
        chains = self.chains(partial(started, self.recipe, False), replace(settings, min_ess=400), team).chains
        most = int(np.clip(WORK / (len(self.recipe.layout.unseen) + 1), 4000, 400_000))
        return by_importance(self.parameters, points, weigher(self.recipe, chains), settings.seed, team, most)

    def observed(self) -> dict[str, Any]:
        field = self.field
        return {"plants": sorted(zip(field.ids, *(part.tolist() for part in field.windows), strict=True))}

    def simulate(self, values: Mapping[str, float], rng: np.random.Generator) -> Simulation:
        from epinfer.studies.surveys.simulation import infection_times, survey_table

        with located(self.file.place("model", "introduction_time")):
            if self.model.introduction and self.keys.introduction_time is None:
                raise InputError("a simulation with an introduction needs its time. Add this key.")
            introduced = self.field.clock.read(self.keys.introduction_time) if self.model.introduction else None
        times = infection_times(self.model, values, introduced, rng)
        return Simulation(
            survey_table(self.field, times), [f"{counted(int(np.isfinite(times).sum()), 'plant')} diseased."]
        )

    def findings(
        self, draws: Mapping[str, Floats], kept: Mapping[str, Any] | None, rng: np.random.Generator, monitor: "Monitor"
    ) -> Findings:
        from epinfer.studies.surveys.spread import findings_of

        return findings_of(self.model, self.process(), kept, rng, monitor) if kept else Findings()

    def process(self) -> "Process":
        from epinfer.studies.surveys.spread import process_of

        return process_of(self.model, self.file.model)

    def courses(
        self, process: "Process", kept: Mapping[str, Any], count: int, rng: np.random.Generator
    ) -> "list[Course]":
        from epinfer.studies.surveys.spread import courses_of

        return courses_of(self.model, process, kept, count, rng)
