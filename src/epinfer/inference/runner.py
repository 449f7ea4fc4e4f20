"""The one runner of Markov chains: starts, warm-up, and the stopping rule.

Every decision rests on the draws alone, and each chain has its own random stream, so the result for a seed does not
depend on the number of workers. The clock only decides into how many slices a stretch of sweeps is cut.
"""

import math
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Generic, Protocol, TypeVar

import numpy as np

from epinfer.arrays import Bools, Floats
from epinfer.inference.diagnostics import FEWEST_DRAWS, Diagnosis, diagnose
from epinfer.inference.interruption import Halt
from epinfer.inference.settings import Settings
from epinfer.inference.team import Team

R_HAT = 1.01
FIRST_WINDOW, LAST_WINDOW = 25, 25 * 2**10
WARM_R_HAT, WARM_ESS = 1.1, 10  # for a window to end warm-up; the size is for each chain
DRIFT_R_HAT = 1.35  # over the first window, which is too short for less to mean anything
FEWEST_KEPT = 100
DRAWS_PER_ESS = 500  # a run that needs more kept draws than this for each effective one is given up
SLICE, REMOTE_SLICE = 0.25, 3.0  # seconds


class Chain(Protocol):
    """It must survive pickling unchanged, to run on a cluster."""

    def advance(self, sweeps: int, halt: Bools) -> Floats:
        """The sampled quantities by sweep. It may stop early only if `halt[0]` is set."""

    def tune(self, last: bool) -> None:
        """Adapt to the sweeps since the last call. After the `last`, the chain must be Markov."""


SomeChain = TypeVar("SomeChain", bound=Chain)
Held = TypeVar("Held")


@dataclass(frozen=True)
class Run(Generic[Held]):
    chains: list[Held]
    draws: dict[str, Floats]  # by chain and draw
    diagnoses: dict[str, Diagnosis]
    warm_up: int  # sweeps of each chain
    thinning: int
    stopped: str  # why it ended before convergence, or ''


def run_chains(
    start: Callable[[np.random.Generator], SomeChain],
    report: Callable[[Floats], dict[str, Floats]],
    settings: Settings,
    team: Team,
    tuned: bool = False,
) -> Run[SomeChain]:
    """`report` names the quantities in draws by chain, sweep and column, and adds those derived from them.

    Chains that start `tuned`, and near the posterior, end their warm-up at once unless they are seen to drift.
    """
    team.monitor.show("finding starts", None)
    streams = map(np.random.default_rng, np.random.SeedSequence(settings.seed).spawn(settings.chains))
    return _Runner(team.map(start, streams), report, settings, team).run(tuned)


def _advance(sweeps: int, halt: Bools, chain: SomeChain) -> tuple[SomeChain, Floats]:
    return chain, chain.advance(sweeps, halt)


def _tune(last: bool, chain: SomeChain) -> SomeChain:
    chain.tune(last)
    return chain


class _Runner(Generic[SomeChain]):
    def __init__(
        self, chains: list[SomeChain], report: Callable[[Floats], dict[str, Floats]], settings: Settings, team: Team
    ) -> None:
        self.chains, self.report, self.settings = chains, report, settings
        self.team, self.monitor, self.halt = team, team.monitor, team.halt
        self.slice, self.warm_up, self.thinning = FEWEST_DRAWS, 0, 1

    def run(self, tuned: bool) -> Run[SomeChain]:
        window, time_scale = self.warm(tuned)
        if self.halt:
            return self.result(window, f"{self.halt.reason} during warm-up, so these are warm-up draws")
        self.thinning = max(1, int(time_scale / 8))
        per_chain = self.settings.min_ess / len(self.chains)
        kept, wanted = window[:, :0], max(FEWEST_KEPT, int(0.6 * per_chain * min(time_scale / self.thinning, 16)))
        stage, done = "sampling", (0.0, 0.6)
        while True:
            kept = np.concatenate([kept, self.advance(wanted - kept.shape[1], stage, done)], axis=1)
            if kept.shape[1] < FEWEST_DRAWS:
                return self.result(window, f"{self.halt.reason} just after warm-up, so these are warm-up draws")
            run = self.result(kept, self.halt.reason or "the chains mix too slowly")
            ess, r_hat = worst(run.diagnoses)
            if ess >= self.settings.min_ess and r_hat < R_HAT:
                return Run(run.chains, run.draws, run.diagnoses, run.warm_up, run.thinning, "")
            if self.halt or wanted > DRAWS_PER_ESS * max(per_chain, 100):
                return run
            growth = float(np.clip(1.05 * self.settings.min_ess / ess, 1.1 if r_hat < R_HAT else 1.25, 2.5))
            stage = f"sampling: ESS {ess:,.0f} of {self.settings.min_ess:,}, R-hat {r_hat:.3f}"
            share = min(ess / self.settings.min_ess, 1 / growth)
            wanted, done = math.ceil(wanted * growth), (share, share * growth)

    def warm(self, tuned: bool) -> tuple[Floats, float]:
        """Double the window until the chains agree over one. Returns its draws and their autocorrelation time."""
        length, window = FIRST_WINDOW, None
        while True:
            draws = self.advance(length, f"warming up: {self.warm_up + length:,} sweeps", None, window is None)
            self.warm_up += draws.shape[1]
            if self.halt:
                return (draws if window is None or draws.shape[1] >= FEWEST_DRAWS else window), math.nan
            ess, r_hat = worst(self.diagnose(self.report(draws)))
            agree = length > FIRST_WINDOW and r_hat < WARM_R_HAT and ess >= WARM_ESS * len(self.chains)
            last = agree or (tuned and window is None and r_hat < DRIFT_R_HAT) or length >= LAST_WINDOW
            self.chains = self.team.map(partial(_tune, last), self.chains)
            if last:
                return draws, min(len(self.chains) * length / ess, 256)
            length, window = 2 * length, draws

    def advance(self, draws: int, stage: str, done: tuple[float, float] | None, first: bool = False) -> Floats:
        """Up to `draws` more from each chain. The `first` slice of a run is always finished, to have a result."""
        slices: list[Floats] = []
        made = 0
        while made < draws and not (slices and self.halt):
            self.monitor.show(stage, done and done[0] + (done[1] - done[0]) * made / draws)
            began, count = time.perf_counter(), min(draws - made, math.ceil(self.slice / self.thinning))
            flag = Halt().flag if first and not slices else self.halt.flag
            found = self.team.map(partial(_advance, count * self.thinning, flag), self.chains)
            self.chains = [chain for chain, _ in found]
            slices.append(_common([sweeps[self.thinning - 1 :: self.thinning] for _, sweeps in found]))
            pace = count * self.thinning / (time.perf_counter() - began)
            made, self.slice = made + count, max(1, int(pace * (REMOTE_SLICE if self.team.remote else SLICE)))
        return np.concatenate(slices, axis=1)

    def diagnose(self, draws: Mapping[str, Floats]) -> dict[str, Diagnosis]:
        return dict(zip(draws, map(diagnose, draws.values()), strict=True))

    def result(self, kept: Floats, stopped: str) -> Run[SomeChain]:
        draws = self.report(kept)
        return Run(self.chains, draws, self.diagnose(draws), self.warm_up, self.thinning, stopped)


def _common(draws: Sequence[Floats]) -> Floats:
    """Chains that were halted have different lengths."""
    return np.stack([chain[: min(map(len, draws))] for chain in draws])


def worst(diagnoses: Mapping[str, Diagnosis]) -> tuple[float, float]:
    """The least effective sample size and greatest R-hat. A quantity that is not finite cannot be waited for."""
    usable = [diagnosis for diagnosis in diagnoses.values() if not math.isnan(diagnosis.r_hat)]
    return min((one.least_ess for one in usable), default=math.inf), max((one.r_hat for one in usable), default=1.0)
