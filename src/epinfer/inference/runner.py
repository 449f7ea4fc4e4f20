"""The one runner of Markov chains: starts, warm-up, and the stopping rule.

Every decision rests on the draws alone, and each chain has its own random stream, so the result for a seed does not
depend on the number of workers.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Generic, TypeVar, cast

import numpy as np

from epinfer.arrays import Floats
from epinfer.errors import InputError
from epinfer.inference.advice import APART, cause_of_delay
from epinfer.inference.diagnostics import FEWEST_DRAWS, Diagnosis, diagnose
from epinfer.inference.settings import Settings
from epinfer.inference.stragglers import stragglers
from epinfer.inference.stretches import Picture, SomeChain, Stretches
from epinfer.inference.team import Team

R_HAT = 1.01
FIRST_WINDOW, LAST_WINDOW = 25, 25 * 2**10
WARM_R_HAT, WARM_ESS = 1.1, 10  # for a window to end warm-up; the size is for each chain
DRIFT_R_HAT = 1.35  # over the first window, which is too short for less to mean anything
FEWEST_KEPT = 100
DRAWS_PER_ESS = 500  # a run that needs more kept draws than this for each effective one is given up
APART_SWEEPS = 2 * LAST_WINDOW  # and so is one whose chains are still apart after keeping so many sweeps
TOO_SLOW = "the chains mix too slowly"

Held = TypeVar("Held")


@dataclass(frozen=True)
class Run(Generic[Held]):
    chains: list[Held]
    draws: dict[str, Floats]  # by chain and draw
    diagnoses: dict[str, Diagnosis]
    warm_up: int  # sweeps of each chain
    thinning: int
    stopped: str  # why it ended before convergence, or ''
    pictures: list[Picture] = field(default_factory=list)
    restarts: int = 0  # of stragglers, in warm-up
    sweep_seconds: float = 0.0  # for one sweep of all the chains


def run_chains(
    start: Callable[[np.random.Generator], SomeChain],
    report: Callable[[Floats], dict[str, Floats]],
    settings: Settings,
    team: Team,
    tuned: bool = False,
    pictures: int = 0,
    fewest: Callable[[Floats], float] = lambda _: 0,
    budget: float = math.inf,
) -> Run[SomeChain]:
    """`report` names the quantities in draws by chain, sweep and column, and adds those derived from them.

    Chains that start `tuned`, and near the posterior, end their warm-up at once unless they are seen to drift.
    Up to so many `pictures` are taken of the chains, and at least half as many if the run is long enough.
    From the last draws of warm-up, `fewest` says how many sweeps to keep in all, however soon the chains converge.
    It is given up as soon as each chain looks like needing over `budget` sweeps.
    """
    team.monitor.show("finding starts", None)
    streams = map(np.random.default_rng, np.random.SeedSequence(settings.seed).spawn(settings.chains))
    work = Stretches(team.map(start, streams), team, settings.checkpoint, f"chains {settings.seed}")
    run = _Runner(work, start, report, settings, pictures, budget).run(tuned, fewest)
    team.monitor.expect(0.0, lambda: "")  # so that no estimate outlives these chains
    if run.stopped or work.checkpoint.records:  # a later stage may yet be cut short
        work.save()
    return run


class _Runner(Generic[SomeChain]):
    def __init__(
        self,
        work: Stretches[SomeChain],
        start: Callable[[np.random.Generator], SomeChain],
        report: Callable[[Floats], dict[str, Floats]],
        settings: Settings,
        most_pictures: int,
        budget: float,
    ) -> None:
        self.work, self.start, self.report, self.settings = work, start, report, settings
        self.most_pictures, self.budget = most_pictures, budget
        self.halt, self.warm_up, self.thinning = work.team.halt, 0, 1
        self.restarts = 0
        self.log_densities = np.full(settings.chains, np.nan)  # at the end of the last window

    def run(self, tuned: bool, fewest: Callable[[Floats], float]) -> Run[SomeChain]:
        window, time_scale = self.warm(tuned)
        if math.isnan(time_scale):
            return self.result(window, f"{self.halt.reason or TOO_SLOW} during warm-up, so these are warm-up draws")
        self.thinning = max(1, int(time_scale / 8))
        per_chain = self.settings.min_ess / self.settings.chains
        kept, wanted = window[:, :0], max(FEWEST_KEPT, int(0.6 * per_chain * min(time_scale / self.thinning, 16)))
        wanted = max(wanted, int(fewest(window) / self.settings.chains / self.thinning))
        label, done = "sampling", (0.0, 0.6)
        while True:
            more = self.work.advance(wanted - kept.shape[1], self.thinning, label, done, self.pictured(wanted))
            if (kept := np.concatenate([kept, more], axis=1)).shape[1] < FEWEST_DRAWS:
                return self.result(window, f"{self.halt.reason} just after warm-up, so these are warm-up draws")
            run = self.result(kept, self.halt.reason or TOO_SLOW)
            ess, r_hat = worst(run.diagnoses)
            if ess >= self.settings.min_ess and r_hat < R_HAT:
                return replace(run, stopped="")
            if self.work.halted or wanted > DRAWS_PER_ESS * max(per_chain, 100):
                return run
            if r_hat > APART and wanted * self.thinning >= APART_SWEEPS:
                return replace(run, stopped="the chains stay apart")
            growth = float(np.clip(1.05 * self.settings.min_ess / ess, 1.1 if r_hat < R_HAT else 1.25, 2.5))
            label = f"sampling: ESS {ess:,.0f} of {self.settings.min_ess:,}, R-hat {r_hat:.3f}"
            share = min(ess / self.settings.min_ess, 1 / growth)
            if self.warm_up + wanted * self.thinning / share > self.budget:
                return run
            self.expect(wanted * self.thinning * (1 / share - 1), run.draws, run.diagnoses)
            wanted, done = math.ceil(wanted * growth), (share, share * growth)

    def warm(self, tuned: bool) -> tuple[Floats, float]:
        """Double the window until the chains agree over one. Returns its draws and their autocorrelation time,
        which is NaN if the run is to stop."""
        length, window, chains = FIRST_WINDOW, None, self.settings.chains
        while True:
            draws = self.work.advance(length, 1, f"warming up: {self.warm_up + length:,} sweeps", None)
            self.warm_up += draws.shape[1]
            if self.work.halted:
                return (draws if window is None or draws.shape[1] >= FEWEST_DRAWS else window), math.nan
            quantities = self.report(draws)
            diagnoses = _diagnoses(quantities)
            ess, r_hat = worst(diagnoses)
            agree = length > FIRST_WINDOW and r_hat < WARM_R_HAT and ess >= WARM_ESS * chains
            last = agree or (tuned and window is None and r_hat < DRIFT_R_HAT) or length >= LAST_WINDOW
            if not last and self.warm_up + 4 * length > self.budget:  # the next window, and as much again to keep
                return draws, math.nan
            lost = [] if last else self.lost_chains()
            fresh = self.fresh_starts(lost)
            if fresh and self.halt:  # it may have cut them short
                return draws, math.nan
            self.work.tune(last)
            self.work.chains = [fresh.get(at, chain) for at, chain in enumerate(self.work.chains)]
            self.restarts += len(lost)
            self.expect(length * (self.settings.min_ess / ess + (0 if last else 2)), quantities, diagnoses)
            if last:
                return draws, min(chains * length / ess, 256)
            length, window = 2 * length, draws

    def lost_chains(self) -> list[int]:
        """The stragglers, at the end of a window. Each then has two more windows before it is judged again."""
        if not (heights := self.work.latest_heights()):
            return []
        now = np.array([-np.inf if math.isnan(height.log_density) else height.log_density for height in heights])
        lost = stragglers(self.log_densities, now, max(height.allowance for height in heights))
        self.log_densities = np.where(lost, np.nan, now)
        return np.flatnonzero(lost).tolist()

    def fresh_starts(self, lost: list[int]) -> dict[int, SomeChain]:
        """Each is found anew, not copied from another chain, so that R-hat still compares independent chains."""
        if not (lost and self.work.live):
            return {}
        seeds = [np.random.SeedSequence(self.settings.seed, spawn_key=(at, 0, self.warm_up)) for at in lost]
        found = self.work.team.map(partial(_start_if_possible, self.start), map(np.random.default_rng, seeds))
        return {at: chain for at, chain in zip(lost, found, strict=True) if chain is not None}

    def expect(self, sweeps: float, draws: Mapping[str, Floats], diagnoses: Mapping[str, Diagnosis]) -> None:
        """Tell the monitor that so many more sweeps seem to be needed, to judge by these draws."""
        seconds = self.work.sweep_seconds
        cause = partial(cause_of_delay, draws, diagnoses, self.thinning, seconds, self.settings)
        self.work.team.monitor.expect(sweeps * seconds, cause)

    def pictured(self, wanted: int) -> range:
        """Evenly spaced draws. As the spacing doubles, half of the earlier pictures stay."""
        if not self.most_pictures:
            return range(0)
        spacing = 2 ** max(0, math.ceil(math.log2(wanted * self.settings.chains / self.most_pictures)))
        spacing = min(spacing, 2 ** int(math.log2(wanted)))
        return range(spacing, wanted + 1, spacing)

    def result(self, kept: Floats, stopped: str) -> Run[SomeChain]:
        draws, chains = self.report(kept), self.work.chains
        pictures = [picture for own in self.work.pictures for picture in own.values()]
        if self.most_pictures and not pictures:
            pictures = [cast(Any, chain).picture() for chain in chains]
        effort = self.warm_up, self.thinning
        return Run(chains, draws, _diagnoses(draws), *effort, stopped, pictures, self.restarts, self.work.sweep_seconds)


def _start_if_possible(start: Callable[[np.random.Generator], SomeChain], rng: np.random.Generator) -> SomeChain | None:
    """The search for a start is random, and can fail though the data are possible."""
    try:
        return start(rng)
    except InputError:
        return None


def _diagnoses(draws: Mapping[str, Floats]) -> dict[str, Diagnosis]:
    return dict(zip(draws, map(diagnose, draws.values()), strict=True))


def worst(diagnoses: Mapping[str, Diagnosis]) -> tuple[float, float]:
    """The least effective sample size and greatest R-hat. A quantity that is not finite cannot be waited for."""
    usable = [diagnosis for diagnosis in diagnoses.values() if not math.isnan(diagnosis.r_hat)]
    return min((one.least_ess for one in usable), default=math.inf), max((one.r_hat for one in usable), default=1.0)


def pictures_wanted(entries: int, open_ended: bool, fewest: int = 100) -> int:
    """For states of so many entries: more where forecasts will rest on them, and fewer if they are large."""
    return int(np.clip(4e6 / (entries + 1), fewest, 1024 if open_ended else 256))
