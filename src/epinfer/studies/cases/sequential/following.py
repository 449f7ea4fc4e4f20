"""A whole run of SMC: the first particles, the days, and the final draws."""

import math
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from epinfer.arrays import Floats
from epinfer.engine.methods import FOR_PARTICLES
from epinfer.errors import counted
from epinfer.inference.checkpoint import overlay
from epinfer.inference.diagnostics import Diagnosis, diagnose
from epinfer.inference.estimate import Estimate, from_run, weighted_rows
from epinfer.inference.genealogy import Genealogy
from epinfer.inference.progress import Monitor
from epinfer.inference.runner import R_HAT, Run, run_chains, worst
from epinfer.inference.settings import Settings
from epinfer.inference.team import Team, assembled
from epinfer.spec.families import Family
from epinfer.studies.cases.description import headline
from epinfer.studies.cases.individuals import individuals
from epinfer.studies.cases.mcmc.chain import Chain
from epinfer.studies.cases.mcmc.fitting import history_rows, load_sampler, named, with_individuals
from epinfer.studies.cases.mcmc.recipe import Recipe
from epinfer.studies.cases.mcmc.starting import started
from epinfer.studies.cases.model import CaseModel
from epinfer.studies.cases.sequential import keeping
from epinfer.studies.cases.sequential.day import Day, Halted, Lost
from epinfer.studies.cases.sequential.seeding import seeded
from epinfer.studies.cases.sequential.stages import Stage, compile_for
from epinfer.studies.cases.sequential.state import ADJUST_BY_HAZARD, ADJUST_UNIFORMLY, MOVE, Cloud
from epinfer.studies.cases.sequential.swarm import Swarm, task

PARTICLES, THESIS_MOVES = 1000, 8  # 8 sweeps make about as many proposals as the thesis's 25 iterations
ADJUSTMENTS = {"smc-uniform": ADJUST_UNIFORMLY, "smc-hazard": ADJUST_BY_HAZARD}
MOST_DAYS = 500
FIRST_BUDGET = 30_000  # sweeps over all the chains, for the first day that is tried. It doubles for each later one.
TOO_EARLY = "began here, as earlier days had too few cases to fit"
MOST_EXTRA_DRAWS = 200  # for each particle, for each time that `min_ess` exceeds their number
QUICKER = "For the last day alone, --method auto is usually faster."
APPROXIMATE = "This method is approximate: its weights ignore where the occults are. `smc` is exact."


def follow(
    model: CaseModel,
    as_of: Callable[[float], CaseModel],
    settings: Settings,
    monitor: Monitor,
    earlier: CaseModel | None = None,
    kept: Mapping[str, Any] | None = None,
) -> Estimate:
    """Reach `model` day by day, from the start or else from the model `earlier`, with any particles `kept` for it.

    `as_of` gives the model as it stood at a time, with the onsets of those not yet detected hidden.
    """
    _load(model, monitor)
    with assembled(settings, monitor) as team:
        return _Follower(model, as_of, settings, team).run(earlier, kept)


def log_predictive(
    model: CaseModel, as_of: Callable[[float], CaseModel], first: Swarm, settings: Settings, team: Team
) -> float:
    """The log probability of the data that follow these particles, or NaN if a day must be fitted afresh."""
    _load(model, team.monitor)
    return _Follower(model, as_of, settings, team).predict(first)


def _load(model: CaseModel, monitor: Monitor) -> None:
    recipe = Recipe(model, FOR_PARTICLES)
    load_sampler(recipe, monitor)
    stage, nothing = Stage(recipe, model.lines.end, recipe.design.known), task(MOVE, np.zeros(1))
    compile_for(stage, recipe.first_plan(), nothing, monitor)


class _Follower:
    def __init__(self, model: CaseModel, as_of: Callable[[float], CaseModel], settings: Settings, team: Team) -> None:
        self.model, self.as_of, self.settings, self.team = model, as_of, settings, team
        self.rng = np.random.default_rng(settings.seed)
        self.count = settings.particles or PARTICLES
        self.history: list[dict[str, Any]] = []
        self.warnings: list[str] = []
        self.chains: Run[Chain] | None = None
        self.pace = 0.0  # seconds for a day

    def run(self, earlier: CaseModel | None, kept: Mapping[str, Any] | None) -> Estimate:
        swarm = None
        try:
            if saved := self.settings.checkpoint.recall("days"):
                swarm, began = self._resume(saved)
            else:
                if earlier and kept:
                    swarm = keeping.restore(kept, Recipe(earlier, FOR_PARTICLES))
                elif earlier:
                    swarm = self._afresh(earlier, "fitted afresh")
                else:
                    swarm = self._first_particles()
                self._keep(swarm, began := swarm.stage.recipe.model.lines.end)
            for model in self._models_after(swarm.stage.recipe.model, began):
                clock, since = time.perf_counter(), swarm.stage.recipe.model.lines.end
                self._keep(swarm := self._day(swarm, model), began)
                self._expect_days(time.perf_counter() - clock, since, model.lines.end, swarm.count)
        except Halted:
            if swarm is None:
                return self._from_chains()
        return self._estimate(swarm)

    def _expect_days(self, seconds: float, since: float, now: float, particles: int) -> None:
        """A step from `since` to `now` took so long. Steps differ much, so the pace is smoothed."""
        if now <= since:
            return
        pace, left = seconds / (now - since), self.model.lines.end - now
        self.pace = 0.7 * self.pace + 0.3 * pace if self.pace else pace
        cause = f"SMC has {counted(math.ceil(left), 'day')} to go, for each of {particles:,} particles. {QUICKER}"
        self.team.monitor.expect(self.pace * left, lambda: cause)

    def _keep(self, swarm: Swarm, began: float) -> None:
        """A checkpoint at the end of a day. A halt may have cut that day's moves short."""
        stage, model = swarm.stage, swarm.stage.recipe.model
        which = None if model is self.model else model.lines.end
        particles = swarm.cloud, swarm.genealogy.log_weights, swarm.genealogy.ancestors, swarm.steps, swarm.sweeps
        place = which, began, (stage.time, stage.known, stage.leniency)
        if not (self.team.halt or model.known_occults):  # `as_of` would hide those
            self.settings.checkpoint.keep("days", (place, particles, self.rng, self.history, self.warnings), alone=True)

    def _resume(self, saved: Any) -> tuple[Swarm, float]:
        (which, began, stage), (cloud, log_weights, ancestors, *tuning), stream, self.history, self.warnings = saved
        overlay(stream, self.rng)
        model = self.model if which is None else self.as_of(which)
        stage = Stage(Recipe(model, FOR_PARTICLES), *stage)
        return Swarm(stage, Cloud._make(cloud), Genealogy(log_weights, ancestors), *tuning), began

    def predict(self, swarm: Swarm) -> float:
        total, first = 0.0, swarm.stage.recipe.model
        try:
            for model in self._models_after(first, first.lines.end):
                if _obstacle(swarm.stage.recipe.model, model):
                    return math.nan
                day = Day(swarm, Recipe(model, FOR_PARTICLES), self.team, self.rng)
                day.exactly()
                swarm, total = day.swarm, total + day.log_predictive
        except (Halted, Lost):
            return math.nan
        return total

    def _first_particles(self) -> Swarm:
        """On the first day that chains can fit with modest effort. After few cases the posterior is nearly the prior,
        which may allow anything from no occults to a vast hidden outbreak, and chains then cross it very slowly."""
        budget, note = FIRST_BUDGET, ""
        for day in self._first_days():
            run = self._chains_for(self.as_of(day), budget)
            if not run.stopped or self.team.halt:
                return self._particles_from(run, note)
            budget, note = 2 * budget, TOO_EARLY
        return self._afresh(self.model, note)

    def _first_days(self) -> list[float]:
        """That by which a tenth of the cases, or ten, are detected; then that for twice as many, and so on."""
        lines = self.model.lines
        detections = np.sort(lines.detected[~np.isnan(lines.detected)])
        improper = any(law.family == Family.FLAT for law in self.model.parameters.free.values())
        fewest = 10 if improper else int(np.clip(len(detections) // 10, 1, 10))
        counts = fewest * 2 ** np.arange(len(detections).bit_length())
        times = detections[counts[counts <= len(detections)] - 1]
        if lines.index_case is not None:
            times = np.maximum(times, lines.detected[lines.index_case])
        days = np.unique(np.fmax(np.ceil(times[~np.isnan(times)]), np.floor(lines.start) + 1))
        return [float(day) for day in days if day < lines.end]

    def _models_after(self, model: CaseModel, began: float) -> Iterator[CaseModel]:
        """`began` is the time of the run's first particles."""
        now, lines = model.lines.end, self.model.lines
        stride = 1 if model.discrete else math.ceil((lines.end - began) / MOST_DAYS) or 1
        for day in np.arange(math.floor(now) + stride, lines.end, stride):
            yield self.as_of(float(day))
        if lines.until is None and now < lines.end:
            yield self.as_of(lines.end)
        if now < lines.end or model.lines.until != lines.until:
            yield self.model

    def _day(self, swarm: Swarm, model: CaseModel) -> Swarm:
        lines, settings = model.lines, self.settings
        when = lines.clock.show(lines.end)
        self.team.monitor.show(f"day {when} of {lines.clock.show(self.model.lines.end)}", None)
        if self.team.halt:
            raise Halted
        if obstacle := _obstacle(swarm.stage.recipe.model, model):
            return self._afresh(model, f"fitted afresh, as {obstacle}")
        day = Day(swarm, Recipe(model, FOR_PARTICLES), self.team, self.rng)
        try:
            if settings.method in ADJUSTMENTS:
                day.approximately(
                    ADJUSTMENTS[settings.method], settings.moves or THESIS_MOVES, settings.duplicates or 1
                )
            else:
                day.exactly()
        except Lost:
            self.warnings.append(f"{when} was a surprise: too few particles explained it, so it was fitted afresh.")
            return self._afresh(model, "surprise: too few particles explained it")
        surprise = "; ".join(day.surprises)
        self.warnings += [f"{when} was a surprise under the model: {surprise}."] * bool(surprise)
        self._record(
            day.swarm, day.log_predictive, f"surprise: {surprise}" * bool(surprise) or "over" * (lines.until is None)
        )
        return day.swarm

    def _record(self, swarm: Swarm, log_predictive: float, note: str) -> None:
        model = swarm.stage.recipe.model
        rows = weighted_rows(named(model, swarm.sampled[:, None]), swarm.genealogy)
        self.history += history_rows(model, rows, log_predictive, note)

    def _afresh(self, model: CaseModel, note: str) -> Swarm:
        return self._particles_from(self._chains_for(model), note)

    def _chains_for(self, model: CaseModel, budget: float = math.inf) -> Run[Chain]:
        start = partial(started, Recipe(model, FOR_PARTICLES))
        settings = replace(self.settings, seed=int(self.rng.integers(2**62)), min_ess=200)
        self.chains = run_chains(start, partial(named, model), settings, self.team, budget=budget / settings.chains)
        return self.chains

    def _particles_from(self, run: Run[Chain], note: str) -> Swarm:
        model = run.chains[0].model
        if not (found := seeded(run, self.count, False, self.team)):
            raise Halted
        if run.stopped:
            self.warnings.append(
                f"The chains for {model.lines.clock.show(model.lines.end)} did not converge: {run.stopped}."
            )
        self._record(swarm := found[0][0], math.nan, note)
        return swarm

    def _from_chains(self) -> Estimate:
        """What there is to show when a run is stopped before it has any particles."""
        assert self.chains is not None
        run = replace(self.chains, stopped=self.chains.stopped or self.team.halt.reason)
        return self._dated(with_individuals(from_run(run, self.settings.min_ess), run.chains), run.chains[0].model)

    def _estimate(self, swarm: Swarm) -> Estimate:
        model = swarm.stage.recipe.model
        swarm, run, tally = self._final_draws(swarm)
        estimate = from_run(run, self.settings.min_ess)
        estimate.individuals = individuals(model, *tally)
        estimate.facts = {"particles": swarm.count, "draws": next(iter(run.draws.values())).shape[1]}
        estimate.warnings += self.warnings
        estimate.notes += [APPROXIMATE] * (self.settings.method in ADJUSTMENTS)
        estimate.history, estimate.kept = self.history, keeping.arrays(swarm)
        return self._dated(estimate, model)

    def _dated(self, estimate: Estimate, model: CaseModel) -> Estimate:
        lines = model.lines
        if (lines.end, lines.until) != (self.model.lines.end, self.model.lines.until):
            estimate.facts |= {"until": lines.clock.show(lines.end, exactly=True), "headline": headline(model)}
            estimate.warnings.append(
                f"These results are for {lines.clock.show(lines.end)}. `epinfer update` goes on from there."
            )
        return estimate

    def _final_draws(self, swarm: Swarm) -> tuple[Swarm, Run[None], tuple[Floats, int]]:
        """Resample, then keep the particles after each further move step until the stopping rule is met."""
        settings, halt, model = self.settings, self.team.halt, swarm.stage.recipe.model
        swarm, kept, tally = swarm.resampled(self.rng), list[Floats](), np.zeros(())
        groups, began = min(settings.chains, swarm.count), time.perf_counter()
        while True:
            for _ in range(max(1, len(kept) // 4)):
                swarm, more = swarm.swept(0 if halt else swarm.sweeps, self.team, self.rng)
                kept, tally = [*kept, swarm.sampled], tally + more
            # Relatives lie side by side, so neighbouring particles make up each "chain".
            by_particle = named(model, np.stack(kept, axis=1))
            draws = {
                name: values[: swarm.count // groups * groups].reshape(groups, -1)
                for name, values in by_particle.items()
            }
            sizes = {name: swarm.genealogy.effective_size(values) for name, values in by_particle.items()}
            diagnoses = {name: Diagnosis(sizes[name], sizes[name], diagnose(draws[name]).r_hat) for name in draws}
            ess, r_hat = worst(diagnoses)
            self.team.monitor.show(
                f"sampling: ESS {ess:,.0f} of {settings.min_ess:,}, R-hat {r_hat:.3f}", ess / settings.min_ess
            )
            left = (time.perf_counter() - began) * max(settings.min_ess / ess - 1, 0.25)
            self.team.monitor.expect(left, lambda: f"The particles are alike, and move apart slowly. {QUICKER}")
            met = ess >= settings.min_ess and r_hat < R_HAT and model.lines.end == self.model.lines.end
            if met or halt or len(kept) > MOST_EXTRA_DRAWS * max(1, settings.min_ess / swarm.count):
                stopped = "" if met and not halt else halt.reason or "the particles mix too slowly"
                return swarm, Run([], draws, diagnoses, 0, swarm.sweeps, stopped), (tally, len(kept) * swarm.count)


def _obstacle(old: CaseModel, new: CaseModel) -> str | None:
    """Why particles cannot be carried from one model to the next, if they cannot."""
    if old.known_occults or new.known_occults:
        return "some are known to be infected but not detected"
    arrivals = new.lines.detected > old.lines.end
    smooth = new.period.family != Family.FIXED and not new.period.family.whole
    smooth &= bool(np.isnan(new.lines.seen("infectious")[arrivals]).all())
    if arrivals.any() and not (new.discrete or smooth):
        return "a new case's onset is pinned to a moment, which no particle can have hit"
    return None
