"""The `ward` study, as the commands see it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from epinfer.arrays import Floats
from epinfer.errors import counted
from epinfer.findings import Band, predictive
from epinfer.inference.settings import Settings
from epinfer.spec.expression import evaluate
from epinfer.studies.request import Request
from epinfer.studies.snapshot import Snapshot
from epinfer.studies.study import Simulation
from epinfer.studies.ward.model import REPORTED, ModelKeys, read_model, simulate
from epinfer.studies.ward.records import DataKeys, read_records
from epinfer.tables.roles import columns_of, describe_table, header_of

if TYPE_CHECKING:
    from epinfer.inference.estimate import Estimate
    from epinfer.inference.evidence import Evidence
    from epinfer.inference.posterior import Values
    from epinfer.inference.progress import Monitor
    from epinfer.inference.team import Team

FILTER_WORK, MOST_FILTER_WORK = 3e7, 1e10  # particles times events: in one estimate, and in all
JUMP_ESS = 6000
REPLICATE_WORK = 1e5  # stays, over all the simulations of the check of fit


class Ward(Snapshot):
    MEANINGS: ClassVar = {
        "pressure": "the rate at which a patient is colonised",
        "imported": "the probability of arriving colonised",
        "sensitivity": "the probability that a swab finds colonisation",
    }
    HAS_TIMES: ClassVar = True

    def __init__(self, request: Request) -> None:
        data, _ = request.file.keys(DataKeys, ModelKeys)
        given = request.given()
        if (
            "file" in given
            and given["file"].has(data.positive or "positive")
            and not given["file"].has(data.admitted or "admitted")
        ):
            given["swabs"] = given.pop("file")
        stays = self.open(replace(request, data=given), {"file": data.file, "swabs": data.swabs})
        self.records = read_records(self.file, data, stays, self.tables["swabs"], request.until)
        self.model = read_model(self.file, self.records)
        self.parameters = self.model.parameters

    @property
    def methods(self) -> list[str]:
        return ["auto", "mcmc"]

    def latest(self) -> str | None:
        records = self.records
        return None if records.until is None else records.clock.show(max(records.until, records.last), exactly=True)

    def headline(self) -> str:
        records, results = self.records, self.records.positive[self.records.swabs]
        stays = f"{counted(len(records.admitted), 'stay')}, up to {records.beds:,} at once"
        return f"A ward: {stays}; {results.sum():,.0f} of {counted(len(results), 'swab')} positive."

    def describe_data(self) -> list[tuple[str, str]]:
        records = self.records
        rows = describe_table(records.table, records.roles) + describe_table(records.swab_table, records.swab_roles)
        return [
            *rows,
            ("times", "whole days" if records.whole_days else "continuous"),
            *(("note", note) for note in self._notes()),
        ]

    def _notes(self) -> list[str]:
        records = self.records
        whole = not records.whole_days and not np.any(
            np.concatenate([records.admitted, records.discharged, records.time]) % 1
        )
        return [
            "The times are whole numbers, and are taken as moments. If they are days, set whole_days = true."
        ] * whole

    def observed(self) -> dict[str, Any]:
        records, swabs = self.records, self.records.swabs
        stays = sorted(zip(records.ids, records.admitted, records.discharged, records.isolated, strict=True))
        return {
            "stays": stays,
            "swabs": sorted(
                zip(records.ids[records.stay[swabs]], records.time[swabs], records.positive[swabs], strict=True)
            ),
        }

    def report(self, draws: Floats) -> dict[str, Floats]:
        return self.parameters.quantities(
            dict(zip([*self.parameters.free, *REPORTED], np.moveaxis(draws, -1, 0), strict=True))
        )

    def signature(self, values: "Values") -> Floats:
        columns, sides = (
            {name: value[:, None] for name, value in values.items()},
            {"target": np.unique(self.model.features, axis=1)},
        )
        shape = len(next(iter(values.values()))), sides["target"].shape[1]
        return np.asarray(
            np.log(np.hstack([np.broadcast_to(evaluate(part, columns, sides), shape) for part in self.model.formulas]))
        )

    def prepare(self, settings: Settings, monitor: "Monitor") -> None:
        from epinfer.studies.ward.chain import WardChain

        WardChain(self.model, np.random.default_rng(0)).compile(monitor)

    def estimate(self, settings: Settings, team: "Team") -> "Estimate":
        from epinfer.inference.estimate import from_run, history_at, mean_and_sd
        from epinfer.studies.ward.chain import started

        run, records = self.chains(partial(started, self.model), settings, team), self.records
        estimate, sweeps = from_run(run, settings.min_ess), sum(chain.tallied for chain in run.chains) or np.nan
        imported, acquired, total, squares = np.sum([chain.state.tally for chain in run.chains], axis=0).T
        mean, sd = mean_and_sd(acquired, total, squares)
        found = np.isfinite(run.chains[0].state.stays.first_positive)
        columns = {
            "id": records.ids,
            "p_occult": (imported + acquired) / sweeps * ~found,
            "status": np.where(found, "detected", "undetected"),
            "admitted": records.clock.column(records.admitted),
            "p_imported": imported / sweeps,
            "p_acquired": acquired / sweeps,
            "acquired_mean": records.clock.column(records.admitted + mean),
            "acquired_sd": sd,
        }
        estimate.history = history_at(
            records.clock.column(np.array([records.last if records.until is None else records.until]))[0],
            estimate.rows,
            int(found.sum()),
        )
        order = np.argsort(-columns["p_occult"], kind="stable")
        estimate.individuals = {name: values[order] for name, values in columns.items()}
        estimate.notes += self._notes()
        return estimate

    def marginal(self, points: Floats, settings: Settings, team: "Team") -> "Evidence":
        """The filter has enough particles for the logarithm of one estimate to have an sd near 0.7, if it can."""
        from epinfer.inference.evidence import of_posterior
        from epinfer.samplers.simulators import NoisyPosterior
        from epinfer.studies.ward.filtering import simulator

        events, particles = len(self.records.events[0]) + len(self.records.swabs), 128
        near = points.mean(axis=0) + 1e-9 * np.arange(8)[:, None]
        simulator(self.model, 1).prepare("", team.monitor)
        while True:
            posterior = NoisyPosterior(self.parameters, simulator(self.model, particles))
            logs = np.concatenate(team.map(posterior.log_likelihood, np.array_split(near, 2)))
            if (np.isfinite(logs).all() and logs.std() < 0.7) or 2 * particles * events > FILTER_WORK or team.halt:
                return of_posterior(
                    posterior,
                    points,
                    settings.evidence or "auto",
                    settings.seed,
                    team,
                    int(MOST_FILTER_WORK / particles / events),
                )
            particles *= 2

    def jump(self, rivals: Sequence["Ward"], points: Sequence[Floats], settings: Settings, team: "Team") -> "Estimate":
        """Reversible jumps among these models, given points from each one's posterior. The quantities are their
        shares."""
        from epinfer.inference.estimate import from_run
        from epinfer.inference.evidence import proposal_from
        from epinfer.inference.runner import run_chains
        from epinfer.studies.ward.chain import JumpChain

        self.prepare(settings, team.monitor)
        proposals = [proposal_from(own, np.random.default_rng(settings.seed)) for own in points]
        start, settings = (
            partial(JumpChain, [rival.model for rival in rivals], proposals),
            replace(settings, min_ess=JUMP_ESS),
        )
        run = run_chains(
            start, lambda draws: {f"model {at + 1}": draws[..., at] for at in range(len(rivals))}, settings, team
        )
        return from_run(run, JUMP_ESS)

    def match(self, target: "Ward", seed: int) -> tuple[dict[str, str], str]:
        """Priors for the target's pressure. The states that susceptibles meet are taken from this model's posterior."""
        from epinfer.samplers.walker import NEVER
        from epinfer.studies.ward.chain import WARM_UP, started
        from epinfer.studies.ward.matching import matched_priors

        chain, met = started(self.model, np.random.default_rng(seed)), np.zeros(self.model.width**2)
        for sweeps in WARM_UP:
            chain.advance(sweeps, NEVER)
            chain.tune(sweeps == WARM_UP[-1])
        for _ in range(300):
            chain.advance(2, NEVER)
            met += chain.state.exposure
        return matched_priors(self.model, target.model, met / met.sum(), (self.file.name, target.file.name))

    def replicate(self, values: "Values", rng: np.random.Generator) -> Band | str:
        from epinfer.inference.posterior import each

        records, most = self.records, max(int(REPLICATE_WORK / len(self.records.admitted)), 30)
        if not len(swabs := records.swabs[np.argsort(records.time[records.swabs])]):
            return "there are no swabs"
        times = np.unique(np.linspace(records.time[swabs[0]], records.time[swabs[-1]], 40))
        last = np.searchsorted(records.time[swabs], times, "right") - 1
        results = [records.positive, *(simulate(self.model, one, rng)[1] for one in each(values)[:most])]
        counts = np.array([np.cumsum(one[swabs])[last] for one in results], np.int64)
        return predictive("Positive swabs so far", records.clock.column(times), "", counts[0], counts[1:])

    def simulate(self, values: Mapping[str, float], rng: np.random.Generator) -> Simulation:
        """New results for the same swabs, of the same stays."""
        records, (times, positive) = self.records, simulate(self.model, values, rng)
        results = np.where(np.isnan(positive), "", np.where(positive == 1, "1", "0"))
        truth = records.clock.column(
            np.where(np.isfinite(times[records.stay]) & (records.stay >= 0), times[records.stay], np.nan)
        )
        columns = {header_of(records.swab_table, records.swab_roles["positive"]): results, "true_colonised": truth}
        imported = np.sum(times == records.admitted)
        note = f"{imported:,} imported and {np.isfinite(times).sum() - imported:,} acquired."
        return Simulation(dict[str, Any](columns_of(records.swab_table)) | columns, [note])
