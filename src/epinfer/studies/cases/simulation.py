"""Exact simulation of an outbreak from the model that is fitted, event by event."""

import heapq
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from epinfer.arrays import Floats
from epinfer.errors import InputError, counted, listing
from epinfer.spec.expression import Column, Expr, walk
from epinfer.spec.formulas import ROW, read_formula
from epinfer.studies.cases.model import CaseModel
from epinfer.studies.study import Simulation
from epinfer.tables.roles import columns_of, header_of

MOST_INDIVIDUALS = 20_000_000
OUTSIDE = -1
Draw = Callable[[], float]


def simulate(model: CaseModel, values: Mapping[str, float], rng: np.random.Generator) -> Simulation:
    """A line list like the model's own, with new events, and the hidden truth in columns `true_...`."""
    if fault := model.fault(values):
        raise InputError(f"{fault}. Change the values that were set.")
    if model.lines.size > MOST_INDIVIDUALS:
        raise InputError(f"a simulation holds at most {MOST_INDIVIDUALS:,} individuals. Lower `population`.")
    outbreak = Outbreak(model, values, rng)
    outbreak.run()
    infected, detected = np.isfinite(outbreak.exposed), outbreak.detected < np.nextafter(outbreak.until, np.inf)
    notes = [
        f"{counted(int(infected.sum()), 'infection')} among {model.lines.size:,}, of which {detected.sum():,} detected."
    ]
    if model.has_background and model.lines.until is None:
        notes.append("A background rate infects everyone in the end. Use --until to stop sooner.")
    columns = outbreak_table(model, outbreak)
    if in_the_model := _select_the_unlisted(model, columns):
        notes.append(f"`where` uses {listing(in_the_model)}, so it may drop new rows. Remove it to fit this table.")
    return Simulation(columns, notes)


def _select_the_unlisted(model: CaseModel, columns: dict[str, Any]) -> list[str]:
    """Give them the first row's cells in the columns of `where`, so that a fit of the table keeps them.

    Returns those columns that the model uses too, and in which other cells would change it.
    """
    lines, table, where = model.lines, model.lines.table, model.file.data.get("where")
    if where is None or not lines.unlisted:
        return []
    tested = {header_of(table, node.name) for node in walk(read_formula(where, ROW)) if isinstance(node, Column)}
    used = {header_of(table, column) for column in (*lines.roles.values(), *model.read_as)}
    for header in tested - used:
        columns[header][len(table) :] = columns[header][0]
    return sorted(tested & used)


class Outbreak:
    """Individuals are the rows of the line list, then the unlisted. A time that never comes is infinite."""

    def __init__(self, model: CaseModel, values: Mapping[str, float], rng: np.random.Generator) -> None:
        self.model, self.values, self.rng = model, values, rng
        lines, population = model.lines, model.population
        self.kinds = np.repeat(population.kind_of, np.append(np.ones(len(lines.table), np.int64), lines.unlisted))
        self.members = np.argsort(self.kinds, kind="stable")
        self.first_member = np.cumsum(population.counts) - population.counts
        self.exposed, self.infectious, self.detected, self.removed = np.full((4, lines.size), np.inf)
        self.source = np.full(lines.size, OUTSIDE)
        self.culled = np.append(np.nan_to_num(lines.recorded["culled"], nan=np.inf), np.full(lines.unlisted, np.inf))
        self.until = np.inf if lines.until is None else lines.until
        self.timeless = False  # whether to ignore changes of rate
        self.queue: list[tuple[float, int, int]] = []
        self.latent = self._lengths("latent_period", np.zeros(1))
        self.period = self._lengths("infectious_period", lines.recorded[lines.detection] - lines.recorded["infectious"])
        delays = lines.recorded["removed"] - lines.recorded["notified"]
        self.delay = self._lengths("removal_delay", delays) if "notified" in lines.roles else lambda: 0.0

    def _lengths(self, key: str, seen: Floats) -> Draw:
        """Draws from the model's law, or where it has none from the lengths in the data."""
        if key in self.model.periods:
            law = self.model.periods[key].at(self.values)
            return lambda: float(law.draw(self.rng, 1)[0])
        if not len(seen := seen[~np.isnan(seen)]):
            place = self.model.file.place("model", key)
            raise InputError(
                f'{place}: a simulation needs this, as the data show none. Add one such as {key} = "Fixed(2)".'
            )
        return lambda: float(seen[self.rng.integers(len(seen))])

    def run(self) -> None:
        lines = self.model.lines
        if self.model.has_background:
            for row in np.flatnonzero(np.fmin(lines.recorded["infectious"], lines.detected) <= lines.start):
                self._continue_initial(int(row))
            self._contacts(OUTSIDE, self.model.background, lines.start, self.until)
            return self._spread()
        index = int(self.rng.integers(lines.size)) if lines.index_case is None else lines.index_case
        onset = lines.recorded["infectious"][index] if lines.index_case is not None else np.nan
        if np.isnan(onset):
            return self._run_to_first_detection(index)
        self._infect(index, onset, onset)
        return self._spread()

    def _continue_initial(self, row: int) -> None:
        """Someone infected before observation began keeps what was recorded by then."""
        lines = self.model.lines
        onset = np.fmin(lines.recorded["infectious"][row], lines.detected[row])
        past = [
            time if time <= lines.start else np.nan for time in (lines.detected[row], lines.recorded["removed"][row])
        ]
        self._infect(row, onset, onset, *past)

    def _run_to_first_detection(self, index: int) -> None:
        """Run so that the first detection falls at the data's first, or at 0. The index case's time has a flat prior,
        so this is how the model counts time."""
        model, lines = self.model, self.model.lines
        seen = lines.recorded[lines.detection]
        first = np.nanmin(seen) if np.isfinite(seen).any() else 0.0
        if min(model.edges[1], self.culled.min()) <= first:
            raise InputError(
                "with a cull or a change of rate before the first detection, a simulation needs a time to start from. "
                "Set index_case under [data], and give that row an `infectious` time."
            )
        # Until then nothing depends on the clock, so run without one, and keep only the infections before it.
        early = Outbreak(model, self.values, self.rng)
        early.timeless, early.culled, early.until = True, np.full(lines.size, np.inf), np.inf
        early._infect(index, 0.0, 0.0)
        while early.queue and early.queue[0][0] <= early.detected.min():
            early._next()
        offset, self.source = first - early.detected.min(), early.source
        infected = np.flatnonzero(np.isfinite(early.exposed))
        for one in infected:
            detected = first + (early.detected[one] - early.detected.min())
            self._infect(int(one), early.exposed[one] + offset, early.infectious[one] + offset, detected, since=first)
        self._spread()

    def _spread(self) -> None:
        while self.queue:
            self._next()

    def _next(self) -> None:
        time, target, source = heapq.heappop(self.queue)
        if self.exposed[target] == np.inf and time <= self.culled[target]:
            self.source[target] = source
            self._infect(target, time, time + self.latent())

    def _infect(
        self,
        one: int,
        exposed: float,
        onset: float,
        detected: float = np.nan,
        removed: float = np.nan,
        since: float = -np.inf,
    ) -> None:
        """Record an infection, draw its times that are NaN, and queue its contacts after `since`."""
        since = max(since, self.model.lines.start)
        detected = self._after(onset, self.period, since) if np.isnan(detected) else detected
        removed = (
            self._after(detected, self.delay, since if detected < since else -np.inf) if np.isnan(removed) else removed
        )
        ends = min(detected, self.culled[one])
        if detected > self.culled[one]:
            detected = removed = np.inf
        self.exposed[one], self.infectious[one], self.detected[one], self.removed[one] = (
            exposed,
            onset,
            detected,
            removed,
        )
        self._contacts(one, self.model.rate, max(onset, since), min(ends, self.until))
        self._contacts(one, self.model.reduced, max(detected, since), min(removed, self.until))

    def _after(self, start: float, length: Draw, limit: float) -> float:
        """The end of a period that is known not to have ended before `limit`."""
        for _ in range(100_000):
            if (end := start + length()) >= limit:
                return end
        raise InputError(
            "someone infected before observed_from was so for longer than the periods allow. Check the times."
        )

    def _contacts(self, source: int, formulas: tuple[Expr, ...], begins: float, ends: float) -> None:
        """Queue the first contact, if any, with each individual: in each epoch its wait is exponential.

        In discrete time a contact takes effect at the end of its day.
        """
        edges, counts = (
            (np.array([-np.inf, np.inf]) if self.timeless else self.model.edges),
            self.model.population.counts,
        )
        for epoch in range(len(edges) - 1):
            low, high = max(begins, edges[epoch]), min(ends, edges[epoch + 1])
            if low >= high:
                continue
            rates = self._rates(source, formulas[epoch])
            chances = -np.expm1(-rates * np.where(rates > 0, high - low, 0.0))
            reached = self.rng.binomial(counts, chances)
            for kind in np.flatnonzero(reached):
                chosen = self.rng.choice(counts[kind], reached[kind], replace=False)
                waits = -np.log1p(-self.rng.random(reached[kind]) * chances[kind]) / rates[kind]
                waits = np.maximum(np.ceil(waits), 1) if self.model.discrete else waits
                for wait, target in zip(waits, self.members[self.first_member[kind] + chosen], strict=True):
                    if self.exposed[target] == np.inf:
                        heapq.heappush(self.queue, (low + float(wait), int(target), source))

    def _rates(self, source: int, formula: Expr) -> Floats:
        population, kind = self.model.population, int(self.kinds[source])
        rates = population.evaluate(formula, self.values, kind, slice(None))
        if source != OUTSIDE and population.counts[kind] == 1:
            rates[kind] = 0.0
        for other in np.flatnonzero(~((rates >= 0) & (rates < np.inf)))[:1]:
            names, place = (
                _ids(self.model),
                self.model.rate_place if source != OUTSIDE else self.model.file.place("model", "background"),
            )
            pair = (
                f"from id {names[source]!r} " * (source != OUTSIDE)
                + f"on id {names[self.members[self.first_member[other]]]!r}"
            )
            raise InputError(
                f"{place}: the rate {pair} is {rates[other]}. Change the formula or the values that were set."
            )
        return rates


def _ids(model: CaseModel) -> np.ndarray:
    """The listed ids, then numbers that are not among them."""
    lines, taken = model.lines, {*model.lines.ids, *model.lines.left_out}
    numbers = (str(number) for number in range(1, lines.size + len(taken) + 1) if str(number) not in taken)
    return np.concatenate([lines.ids, np.fromiter(numbers, object, lines.unlisted)])


def outbreak_table(model: CaseModel, outbreak: Outbreak) -> dict[str, Any]:
    lines, table, ids = model.lines, model.lines.table, _ids(model)
    columns: dict[str, Any] = {} if "id" in lines.roles else {"id": ids}
    for header, cells in columns_of(table).items():
        columns[header] = np.append(cells, np.full(lines.unlisted, "", object))

    def put(role: str, values: Any) -> None:
        columns[header_of(table, lines.roles[role]) if role in lines.roles else role] = values

    def seen(times: Floats) -> Any:
        return lines.clock.column(np.where(np.isfinite(times) & (times <= outbreak.until), times, np.nan))

    put("id", ids)
    if "infectious" in lines.roles:
        # Onsets are reported as in the data: for everyone, or else only in the rows that had one.
        given = np.append(~np.isnan(lines.recorded["infectious"]), np.zeros(lines.unlisted, bool))
        everyone = given[: len(table)][~np.isnan(lines.recorded[lines.detection])].all()
        noticed = (outbreak.detected <= outbreak.until) | ("infectious_period" not in model.periods)
        initial = (
            given
            & (outbreak.source == OUTSIDE)
            & (outbreak.infectious == np.append(lines.recorded["infectious"], np.zeros(lines.unlisted)))
        )
        shown = initial | ((given | everyone) & noticed & (outbreak.infectious <= outbreak.culled))
        put("infectious", seen(np.where(shown, outbreak.infectious, np.inf)))
    put(lines.detection, seen(outbreak.detected))
    put("removed", seen(outbreak.removed))
    if "culled" in lines.roles:
        put("culled", seen(np.where(np.isfinite(outbreak.detected), np.inf, outbreak.culled)))
    columns["true_exposed"], columns["true_infectious"] = seen(outbreak.exposed), seen(outbreak.infectious)
    columns["true_source"] = np.where(outbreak.source == OUTSIDE, "", ids[outbreak.source])
    return columns
