"""The rates of one draw at given times, in NumPy, with its spells, dated contacts, calendar, effects and walks."""

from functools import cached_property
from typing import Any

import numpy as np

from epinfer.arrays import Bools, Floats, Ints
from epinfer.model.calendar import Calendar
from epinfer.model.effects import Effect
from epinfer.model.timetable import DatedContacts
from epinfer.observations.simulation import at_entry
from epinfer.simulation.course import Course
from epinfer.simulation.effects import completed, personal_values, with_effects
from epinfer.simulation.process import Process
from epinfer.simulation.profiles import laws_of
from epinfer.spec.batches import Laws
from epinfer.spec.distributions import Distribution
from epinfer.spec.expression import evaluate, names
from epinfer.spec.families import Family


class DrawnRates:
    """A time is that of an infection. The arrays that a method takes broadcast against each other.

    The levels of an effect that the draw lacks are drawn from its law.
    """

    def __init__(self, process: Process, course: Course, rng: np.random.Generator) -> None:
        self.process, self.course, self.rng = process, course, rng
        self.effects = completed(process.model, course.values, course.effects, rng)

    def _personal(self, effect: Effect, who: Ints) -> Floats:
        values = personal_values(effect, self.effects, who)
        if (lacking := np.isnan(values)).any():
            values[lacking] = effect.law.at(self.course.values).draw(self.rng, int(lacking.sum()))
        return values

    def terms(self, times: Floats, calendar: Calendar) -> dict[str, Any]:
        """What the names of the parameters, the calendar and the walks stand for."""
        days = times - self.process.discrete
        terms: dict[str, Any] = dict(self.course.values)
        if calendar.values:
            rows = calendar.rows_at(days)
            terms |= {name: values[rows] for name, values in calendar.values.items()}
        for walk in self.process.model.transmission.walks:
            terms[walk.name] = self.effects[walk.name].value[np.searchsorted(walk.starts[1:], days, "right")]
        return terms

    def features(self, who: Ints, times: Floats, of_sources: bool) -> Floats:
        """By feature, with the effects in place of their levels."""
        population, kinds = self.process.population, self.process.kinds(who)
        if len(population.segments.owner):
            features = population.features_at(kinds, times)
        else:
            features = population.features.take(kinds, axis=1)
        features = with_effects(features, self.process.model, self.effects)
        for effect in self.process.model.effects:
            if effect.personal and of_sources:
                features[effect.feature] = self._personal(effect, who)
        return features

    @cached_property
    def _dated(self) -> DatedContacts:
        """Only the edges from the infected, so that a look-up does not go through all the others."""
        dated, kinds = self.process.population.dated, np.unique(self.process.kinds(self.course.who))
        first = np.searchsorted(dated.source, kinds)
        counts = np.searchsorted(dated.source, kinds, "right") - first
        edges = np.arange(counts.sum()) + np.repeat(first - (np.cumsum(counts) - counts), counts)
        return DatedContacts(*(part[edges] for part in dated))

    def contact(self, sources: Ints, targets: Ints, times: Floats) -> Floats:
        """The sources are among the infected."""
        kinds = self.process.kinds(sources), self.process.kinds(targets)
        if len(self._dated.source):
            return self._dated.weights_at(*kinds, times)
        return self.process.population.contacts.weight(*kinds)

    def present(self, who: Ints, times: Floats) -> Bools:
        low, high = (side[self.process.kinds(who)] for side in self.process.stays)
        return (low < times) & (times <= high)

    def from_entries(self, entries: Ints, targets: Ints, times: Floats) -> Floats:
        """From each of some entries, at a time while it lasts and its owner is present, to individuals of its group:
        one for each if `targets` is a column, or the same for all if it is a row."""
        model, course = self.process.model, self.course
        epochs = np.searchsorted(model.transmission.edges, times) - 1
        stages, rates = course.stage[entries], np.zeros((len(entries), targets.shape[1]))
        for stage, formulas in zip(model.progression.infectious, model.transmission.rates, strict=True):
            for epoch, formula in enumerate(formulas):
                if not len(pairs := np.flatnonzero((stages == stage) & (epochs == epoch))):
                    continue
                source, time = course.who[entries[pairs], None], times[pairs, None]
                target = targets if len(targets) == 1 else targets[pairs]
                terms = self.terms(time, model.transmission.calendar)
                if "contact" in names(formula):
                    terms["contact"] = self.contact(source, target, time)
                sides = {"source": self.features(source, time, True), "target": self.features(target, time, False)}
                rates[pairs] = evaluate(formula, terms, sides)
                if profile := model.progression.stages[stage].profile:
                    ages = time - course.time[entries[pairs], None] - self.process.discrete
                    rates[pairs] *= _density(self.at_entry(profile, entries[pairs]), ages, self.process.discrete)
        return np.where(rates > 0, np.minimum(rates, 1e300), 0.0)

    def at_entry(self, law: Distribution, entries: Ints) -> Laws:
        """A law of a stage, as it was when each of these entries was made."""
        process, course = self.process, self.course
        kinds = process.kinds(course.who[entries])
        return laws_of(law, *at_entry(process.model, course.values, kinds, course.time[entries]))

    def written_terms(self, times: Floats, **who: Ints) -> tuple[dict[str, Any], dict[str, Floats]]:
        """The names and features for the formulas of Routes, given the `target` and any `source`."""
        process, routes = self.process, self.process.routes
        terms = self.terms(times, routes.calendar) | {"time": times - process.discrete}
        for side, own in who.items() if process.model.effects else ():
            features = self.features(own, times, side == "source")
            terms |= {f"{side}.{effect.name}": features[effect.feature] for effect in process.model.effects}
        return terms, {side: routes.features_at(process.rows(own), times) for side, own in who.items()}

    def from_outside(self, targets: Ints, times: Floats) -> Floats:
        rates = evaluate(self.process.routes.background, *self.written_terms(times, target=targets))
        return np.broadcast_to(rates, targets.shape)

    def route_shares(self, sources: Ints, targets: Ints, times: Floats) -> list[Floats]:
        """Each route's share of the rate of these pairs."""
        process, routes = self.process, self.process.routes
        terms, sides = self.written_terms(times, source=sources, target=targets)
        if process.places and routes.uses("distance"):
            terms["distance"] = process.places.distance(process.rows(sources), process.rows(targets))
        if routes.uses("contact"):
            terms["contact"] = self.contact(sources, targets, times)
        parts = [evaluate(formula, terms, sides) for formula in routes.formulas]
        with np.errstate(all="ignore"):
            whole = sum(parts[1:], parts[0])
            return [np.where(whole > 0, part / whole, 0.0) for part in parts]


def _density(laws: Laws, ages: Floats, discrete: bool) -> Floats:
    if discrete:
        return laws.cdf(ages) - laws.cdf(ages - 1)
    inside = (ages >= laws.shift) & ((ages - laws.shift <= 1) | (laws.family != Family.BETA))
    with np.errstate(all="ignore"):
        return np.where(inside, np.exp(laws.log_density(ages)), 0.0)
