"""The `final-size` study, as the commands see it."""

from collections.abc import Mapping
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from epinfer.arrays import Floats, Ints
from epinfer.errors import InputError, counted
from epinfer.findings import Band, predictive
from epinfer.inference.posterior import BATCH, ExactPosterior, Posterior, Values, each
from epinfer.inference.settings import Settings
from epinfer.spec.batches import Laws
from epinfer.studies.final_size.model import DataKeys, ModelKeys, read_model
from epinfer.studies.request import Request
from epinfer.studies.snapshot import Snapshot
from epinfer.studies.study import Simulation
from epinfer.tables.roles import columns_of, describe_table, header_of

if TYPE_CHECKING:
    from epinfer.inference.estimate import Estimate
    from epinfer.inference.evidence import Evidence
    from epinfer.inference.progress import Monitor
    from epinfer.inference.team import Team

MOST_STATES = 2_000_000  # of the exact recursion
QUICK = 5_000  # states times cases: up to this, `auto` is exact
MOST_SHOWN = 20  # types, in the check of fit
SELLKE = ("auto", "collapsed", "non-collapsed")
METHODS = (*SELLKE, "exact", "ml", "fsmcmc", "ebc", "isebc", "cebc", "cisebc")


class FinalSize(Snapshot):
    MEANINGS: ClassVar = {"rate": "from one infective to one susceptible", "infectious_period": "of each case"}

    def __init__(self, request: Request) -> None:
        data, _ = request.file.keys(DataKeys, ModelKeys)
        self.model = read_model(request.file, data, self.open(request, {"file": data.file}), request.simulating)
        self.parameters = self.model.parameters

    @property
    def states(self) -> float:
        """Of the exact recursion, which cannot infer types."""
        return (
            np.inf
            if len(self.model.groups.unknown)
            else float(np.exp(np.log1p(self.model.infected).sum().clip(max=99)))
        )

    @property
    def methods(self) -> list[str]:
        return [method for method in METHODS if not self.refusal(method)]

    def refusal(self, method: str) -> str | None:
        if len(self.model.groups.unknown) and method in METHODS and method not in SELLKE:
            return "it cannot infer unknown types"
        if len(self.model.groups.unknown) and method == "evidence":
            return "it cannot be computed with unknown types. Give blanks a rate of their own, by the key '' of `by`"
        if method in ("exact", "ml") and self.states > MOST_STATES:
            return f"the recursion would need over {MOST_STATES:,} states, one for each set of counts up to those seen"
        if method in ("collapsed", "non-collapsed", "cebc", "cisebc") and self.model.scale < 0:
            return "it needs a positive parameter that multiplies the whole rate, and appears nowhere else"
        return None

    def headline(self) -> str:
        groups, types = self.model.groups, len(self.model.size)
        people = counted(int(groups.size.sum()), "individual") + f" of {types:,} types" * (types > 1)
        unknown = f"; {groups.size[groups.unknown].sum():,} are of unknown type" * bool(len(groups.unknown))
        index_cases = f", from {self.model.index_cases:,} index cases" if self.model.index_cases > 1 else ""
        return f"Final size: {counted(self.model.cases, 'case')} among {people}{index_cases}{unknown}."

    def describe_data(self) -> list[tuple[str, str]]:
        groups = self.model.groups
        return describe_table(groups.table, groups.roles, groups.columns)

    def _method(self, settings: Settings) -> str:
        return "exact" if settings.method == "auto" and self.states * self.model.cases <= QUICK else settings.method

    def prepare(self, settings: Settings, monitor: "Monitor") -> None:
        from epinfer.studies.final_size import chain, recursion, simulators

        if (method := self._method(settings)) in SELLKE:
            chain.started(self.model, 0, np.random.default_rng(0), settling=0).compile(monitor)
        elif method in simulators.STYLES:
            scale = list(self.parameters.free)[self.model.scale] if method.startswith("c") else None
            simulators.simulator(self.model, method).prepare(method, monitor, scale)
        else:
            recursion.load(self.model, monitor)

    def estimate(self, settings: Settings, team: "Team") -> "Estimate":
        from epinfer.inference.importance import run_importance
        from epinfer.samplers.simulators import NO_MATCH, coupled
        from epinfer.studies.final_size import chain, recursion, simulators

        if (method := self._method(settings)) in SELLKE:
            return self.sample(partial(chain.started, self.model, SELLKE.index(method)), settings, team)
        if method in ("exact", "ml"):
            return self.exactly(
                ExactPosterior(self.parameters, partial(recursion.log_likelihood, self.model)), settings, team
            )
        simulator = simulators.simulator(self.model, method)
        if method.startswith("c"):
            return run_importance(partial(coupled, simulator, self.model.scale), self.report, settings, team, NO_MATCH)
        # Its own `ebc` gives weights that are all alike, but need not be 1.
        return self.by_simulation(simulator, method if method == "fsmcmc" else "isebc", settings, team, np.empty(0))

    def _reproduction(self, values: Values, sizes: Floats) -> Floats:
        """The sum over types of size times rate, times the mean period. `sizes` is by set of values and type."""
        period, count = Laws.at(self.model.period, values), len(next(iter(values.values())))
        step = BATCH * 64 // (1 + len(self.model.size) // 100)
        parts = [np.arange(at, min(at + step, count)) for at in range(0, count, step)]
        rates = (self.model.rates({name: value[part] for name, value in values.items()}) for part in parts)
        totals = [
            (rate * sizes[part % len(sizes)]).sum(axis=1) * period[part].mean
            for rate, part in zip(rates, parts, strict=True)
        ]
        return np.concatenate(totals)

    @cached_property
    def _own_name(self) -> str | None:
        """Under which to report the reproduction number, unless the model file's `R0` is the same thing."""
        if "R0" not in self.parameters.priors | self.parameters.derived:
            return "R0"
        rng = np.random.default_rng(0)
        draws = np.array([list(self.parameters.guess(rng).values()) for _ in range(5)])
        with np.errstate(all="ignore"):
            ratios = (
                self._reproduction(self.parameters.named(draws), self.model.size[None]) / super().report(draws)["R0"]
            )
        share = self.model.size.sum() / self.model.groups.size.sum()
        return None if np.allclose(ratios[np.isfinite(ratios)], share) else "R_population"

    def report(self, draws: Floats) -> dict[str, Floats]:
        quantities, groups, count = super().report(draws), self.model.groups, len(self.parameters.free)
        rows, types = draws.reshape(-1, draws.shape[-1]), len(self.model.size)
        found = {}
        if self._own_name:
            sizes = rows[:, count : count + types] if len(groups.unknown) else self.model.size[None]
            found[self._own_name] = self._reproduction(self.parameters.named(rows), sizes).reshape(draws.shape[:-1])
        found["P(R0>1)"] = ((found | quantities)["R0"] > 1).astype(np.float64)
        names = (
            [f"{what}[{label}]" for what in ("size", "infected") for label in groups.labels]
            if len(groups.unknown)
            else []
        )
        return (
            quantities
            | {name: value for name, value in found.items() if name not in quantities}
            | {name: draws[..., count + at] for at, name in enumerate(names)}
        )

    def signature(self, values: Values) -> Floats:
        """Only each rate times the mean period matters, and the shape of the period."""
        period = Laws.at(self.model.period, values)
        mean, rates = period.mean[:, None], self.model.rates(values)
        shape = [np.broadcast_to(period.escape(factor / mean), (len(rates), 1)) for factor in (0.3, 1, 3)]
        return np.asarray(
            np.log(np.hstack([rates[:, (self.model.size > 0) | self.model.groups.possible.any(axis=0)] * mean, *shape]))
        )

    def marginal(self, points: Floats, settings: Settings, team: "Team") -> "Evidence":
        from epinfer.inference.evidence import of_posterior
        from epinfer.samplers.simulators import NoisyPosterior
        from epinfer.studies.final_size import recursion, simulators

        posterior: Posterior = ExactPosterior(self.parameters, partial(recursion.log_likelihood, self.model))
        if self.states > MOST_STATES:
            posterior = NoisyPosterior(self.parameters, simulators.simulator(self.model, "isebc"))
        most = int(np.clip(5e7 / self.model.cases, 1000, 2e6))
        return of_posterior(posterior, points, settings.evidence or "auto", settings.seed, team, most)

    def observed(self) -> dict[str, Any]:
        groups = self.model.groups
        return {"counts": sorted(zip(groups.size.tolist(), groups.infected.tolist(), strict=True))}

    def replicate(self, values: Values, rng: np.random.Generator) -> Band | str:
        """By type, among the outbreaks that take off."""
        groups, least = self.model.groups, -(-self.model.cases // 10)
        outbreaks = [self._outbreak(one, rng) for one in each(values)]
        large = [counts for counts in outbreaks if counts.sum() >= least]
        types = np.sort(np.argsort(-self.model.size, kind="stable")[: MOST_SHOWN * (len(self.model.size) > 1)])
        counts = np.array([[*groups.by_type(rows)[types], rows.sum()] for rows in (groups.infected, *large)], np.int64)
        labels, how = [*(groups.labels[at] for at in types), "all"], f" that reached {least:,} cases" * (least > 1)
        return predictive("Cases", labels, "", counts[0], counts[1:], cells=True, how=how)

    def simulate(self, values: Mapping[str, float], rng: np.random.Generator) -> Simulation:
        groups, by_row = self.model.groups, self._outbreak(values, rng)
        name = header_of(groups.table, groups.roles["infected"]) if "infected" in groups.roles else "infected"
        return Simulation(columns_of(groups.table) | {name: by_row}, [f"{counted(int(by_row.sum()), 'case')}."])

    def _outbreak(self, values: Mapping[str, float], rng: np.random.Generator) -> Ints:
        """The cases in each row, generation by generation."""
        model, groups = self.model, self.model.groups
        rates, law = (
            model.rates({name: np.array([value]) for name, value in values.items()})[0],
            model.period.at(values),
        )
        if (
            law.fault
            or law.support[0] < 0
            or not (np.isfinite(rates).all() and rates.min() >= 0 and rates @ model.size > 0)
        ):
            raise InputError(
                "--set: at these values a rate is negative, or all are 0, or the period is no distribution."
            )
        known, shares = np.flatnonzero(groups.type_of >= 0), rng.dirichlet(1 + model.size) * groups.possible
        hidden = [
            rng.multinomial(groups.size[row], share / share.sum())
            for row, share in zip(groups.unknown, shares, strict=True)
        ]
        rows, size = (
            np.append(known, np.repeat(groups.unknown, len(rates))),
            np.concatenate([groups.size[known], *hidden]),
        )
        rates = np.append(rates[groups.type_of[known]], np.tile(rates, len(hidden)))
        if size[rates > 0].sum() < model.index_cases:
            raise InputError("--set: at these values fewer individuals have a rate above 0 than there are index cases.")
        infected = np.zeros_like(size)
        for _ in range(model.index_cases):
            weights = (size - infected) * rates
            infected += rng.multinomial(1, weights / weights.sum())
        new = infected
        while new.any():
            pressure = sum(law.draw(rng, min(2**20, left)).sum() for left in range(new.sum(), 0, -(2**20)))
            new = rng.binomial(size - infected, -np.expm1(-rates * pressure))
            infected = infected + new
        return np.bincount(rows, infected, len(groups.size)).astype(np.int64)
