"""The model of a `cases` study, bound to its line list. The likelihood and the simulator both work from it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from epinfer.arrays import Floats, Ints
from epinfer.engine.roster import Roster
from epinfer.errors import located
from epinfer.model.calendar import Calendar
from epinfer.model.contacts import Network, network_of
from epinfer.model.effect_keys import read_effects
from epinfer.model.effects import Walk
from epinfer.model.epochs import by_epoch, epoch_edges
from epinfer.model.locality import axes_of
from epinfer.model.population import Population, gather, precompute
from epinfer.model.rate_keys import bind_rate, spread_key
from epinfer.model.terms import feature_ranges
from epinfer.spec.bounds import Interval
from epinfer.spec.distributions import INSTANT, Distribution, period_fault
from epinfer.spec.expression import (
    ONE,
    ZERO,
    Expr,
    Name,
    call,
    evaluate,
)
from epinfer.spec.families import Family, Law
from epinfer.spec.formulas import PAIR, SCALAR, TARGET
from epinfer.spec.model_file import ModelFile
from epinfer.spec.parameters import Parameters, read_formulas
from epinfer.studies.cases.keys import DataKeys, ModelKeys
from epinfer.studies.cases.linelist import LineList
from epinfer.studies.cases.rates import read_contacts
from epinfer.tables.columns import Columns
from epinfer.tables.table import Table

SCOPES = {"rate": PAIR, "probability": PAIR, "background": TARGET, "after_notification": SCALAR}
PERIODS = ("latent_period", "infectious_period", "removal_delay")


@dataclass(frozen=True)
class CaseModel:
    file: ModelFile
    lines: LineList
    parameters: Parameters
    population: Population
    edges: Floats  # of the epochs, between which rates are constant
    rate: tuple[Expr, ...]  # for each epoch; a `probability` is held as the rate that gives it
    reduced: tuple[Expr, ...]  # the same after notification
    background: tuple[Expr, ...]
    after_notification: Expr
    periods: dict[str, Distribution]  # those of PERIODS that the file gives
    read_as: dict[str, str]  # how formulas read each column
    calendar: Calendar = field(default_factory=Calendar)
    walks: tuple[Walk, ...] = ()

    @property
    def discrete(self) -> bool:
        return self.file.model.get("time") == "discrete"

    @property
    def rate_place(self) -> str:
        return self.file.place("model", "rate" if "rate" in self.file.model else "probability")

    @property
    def has_background(self) -> bool:
        return "background" in self.file.model

    @property
    def latent(self) -> Distribution:
        return self.periods.get("latent_period", INSTANT)

    @property
    def period(self) -> Distribution:
        return self.periods.get("infectious_period", INSTANT)

    @cached_property
    def roster(self) -> Roster:
        return _roster(self.lines, self.population, "infectious_period" in self.periods)

    @cached_property
    def hideouts(self) -> Ints:
        """The kinds among which there may be infections that nothing shows."""
        kinds = np.arange(len(self.population.counts))
        possible = (kinds < self.roster.first_case) | ((kinds >= self.roster.known) & (self.lines.until is not None))
        return kinds[possible & (self.latent != INSTANT or self.period != INSTANT)]

    @cached_property
    def known_occults(self) -> int:
        """How many are known to be infected, but have not been detected."""
        return int(np.count_nonzero(self.lines.infected & np.isnan(self.lines.detected)))

    @property
    def ranges(self) -> dict[Expr, Interval]:
        """The least and greatest value of each leaf of the formulas."""
        known = self.parameters.supports | {Name("contact"): (0.0, np.inf)} | self.calendar.ranges
        return known | feature_ranges(self.population.features)

    def laws(self, values: Mapping[str, float]) -> tuple[Law, Law]:
        """The latent and infectious periods at these values of the parameters."""
        return self.latent.at(values), self.period.at(values)

    def period_fault(self, key: str, law: Law) -> str | None:
        if (fault := period_fault(law)) or not self.discrete:
            return fault
        if law.support[0] % 1 or not (law.whole or law.family == Family.FIXED):
            return "in discrete time it must be in whole days, such as `1 + Poisson(mean=5)` or `Fixed(3)`"
        if key == "infectious_period" and law.support[0] < 1:
            return "in discrete time it must be at least 1 day, as `1 + Poisson(mean=5)` is"
        return None

    def fault(self, values: Mapping[str, float]) -> str | None:
        """Why the periods or `after_notification` cannot have these values of the parameters, if they cannot."""
        for key, distribution in self.periods.items():
            if fault := self.period_fault(key, distribution.at(values)):
                return f"{self.file.place('model', key)}: {fault}"
        if not 0 <= evaluate(self.after_notification, values) < np.inf:
            return f"{self.file.place('model', 'after_notification')}: it must be 0 or more"
        return None


def read_model(
    file: ModelFile, data: DataKeys, keys: ModelKeys, lines: LineList, edges: Table | None, anyone_infects: bool
) -> CaseModel:
    """With `anyone_infects`, a `source.` column is needed for every individual, even in a finished outbreak."""
    spread, daily = spread_key(file, keys), keys.time == "discrete"
    effects = read_effects(file)
    formulas, periods, parameters = read_formulas(
        file, SCOPES, PERIODS, {"N": lines.size}, ["n_occult"], effects.walks, effects.arguments
    )
    parts = {key: (formula,) for key, formula in formulas.items()} | {
        key: law.arguments for key, law in periods.items()
    }
    effects.check_uses(
        {file.place("model", key): own for key, own in parts.items()},
        [file.place("model", key) for key in (spread, "background")],
    )
    everyone = np.append(np.ones(len(lines.table), dtype=np.bool_), lines.unlisted > 0)
    sources = np.append(lines.infected | ~np.isnan(lines.recorded["culled"]), False)
    dates = lines.calendar.columns() if lines.calendar else None
    columns = Columns(lines.table, {"target": everyone, "source": sources}, calendar=dates)
    if anyone_infects or lines.until is not None:
        columns.needed = {"target": everyone, "source": everyone}
    written = []
    for key in (spread, "background"):
        with located(file.place("model", key)):
            written.append(bind_rate(formulas.get(key, ZERO), columns, lines.roles, lines.clock))
    rates = [written[0], call("*", formulas.get("after_notification", ONE), written[0])]
    rates = [*(call("hazard", rate) if spread == "probability" else rate for rate in rates), written[1]]
    cuts = epoch_edges(rates, daily)
    bound, columns = precompute([formula for rate in rates for formula in by_epoch(rate, cuts, daily)], columns)
    full, reduced, background = (tuple(bound[at : at + len(cuts) - 1]) for at in range(0, len(bound), len(cuts) - 1))
    contacts = read_contacts(file, edges, lines.ids, lines.left_out, formulas[spread])
    network = Network.empty(len(everyone))
    if edges is not None and contacts is not None:
        network = network_of(edges, contacts, len(everyone), data.directed)
    end = np.inf if lines.until is None else lines.until
    return CaseModel(
        file=file,
        lines=lines,
        parameters=parameters,
        population=gather(columns, _rows_alone(lines), lines.unlisted, network, axes_of(full)),
        edges=cuts,
        rate=full,
        reduced=reduced,
        background=background,
        after_notification=formulas.get("after_notification", ONE),
        periods=periods,
        read_as=columns.read_as,
        calendar=lines.calendar.calendar(dates) if lines.calendar and dates else Calendar(),
        walks=effects.read_walks(parameters, lines.start, end, np.concatenate(list(lines.recorded.values())), daily),
    )


def _ranks(lines: LineList) -> Ints:
    """For each row, its group in the order of the Roster."""
    onset = lines.seen("infectious")
    groups = [
        ~lines.infected & ~np.isnan(lines.seen("culled")),
        np.isnan(onset) & (lines.detected <= lines.start),
        onset <= lines.start,
        lines.infected,
    ]
    return np.select(groups, list(range(4)), 4)


def _rows_alone(lines: LineList) -> Ints:
    ranks = _ranks(lines)
    return np.lexsort((lines.seen("infectious"), lines.detected, ranks))[: np.count_nonzero(ranks < 4)]


def _roster(lines: LineList, population: Population, has_period: bool) -> Roster:
    def by_kind(times: Floats) -> Floats:
        return np.append(times, np.nan)[population.first_row]

    first_case, first_period, first_exposed, known = map(int, np.searchsorted(np.sort(_ranks(lines)), [1, 2, 3, 4]))
    onset, detected = by_kind(lines.seen("infectious")), by_kind(lines.detected)
    onset[first_case:first_period] = detected[first_case:first_period]
    horizon = np.fmin(np.fmin(detected, by_kind(lines.seen("culled"))), lines.end)
    removed = np.where(np.isnan(detected), horizon, np.fmin(by_kind(lines.seen("removed")), lines.end))
    closed = ~np.isnan(detected) | (~np.isnan(onset) & (not has_period))
    return Roster(first_case, first_period, first_exposed, known, onset, horizon, removed, closed)
