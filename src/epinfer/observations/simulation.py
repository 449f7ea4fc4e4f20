"""What is seen of given histories: the results of tests, and which entries the records stand for."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from epinfer.arrays import Bools, Floats, Ints, keyed
from epinfer.model.histories import Histories
from epinfer.model.outbreak import Model
from epinfer.observations.entries import SOME, Entries
from epinfer.observations.tests import Tests
from epinfer.spec.expression import evaluate

ROUNDING = 1e-9  # of a time that a sampler holds as a sum of periods


def entries_at(histories: Histories, who: np.ndarray, times: np.ndarray) -> Ints:
    """The last entry of each individual at or before each time, or -1. The two broadcast."""
    order = np.argsort(histories.who, kind="stable")
    places = np.searchsorted(keyed(histories.who[order], histories.time[order]), keyed(who, times), "right") - 1
    entries = np.append(order, -1)[places]
    return np.where(np.append(histories.who, -1)[entries] == who, entries, -1)


def stages_at(histories: Histories, susceptible: int, who: np.ndarray, times: np.ndarray) -> Ints:
    return np.append(histories.stage, susceptible)[entries_at(histories, who, times)]


def at_entry(model: Model, values: Mapping[str, float], kinds: Ints, times: Floats) -> tuple[dict[str, Any], Floats]:
    """What a formula reads for an entry or a test of each kind at its time: values by name, and the features."""
    calendar = model.transmission.calendar
    rows = calendar.rows_at(times)
    terms = {**values, **{name: column[rows] for name, column in calendar.values.items()}}
    return terms, model.population.features_at(kinds, np.nextafter(times, np.inf))


def draw_results(
    tests: Tests, model: Model, histories: Histories, values: Mapping[str, float], rng: np.random.Generator
) -> Bools:
    """New results for the same tests."""
    stages = stages_at(histories, model.progression.susceptible, tests.row, tests.time)
    terms, features = at_entry(model, values, model.population.kind_of[tests.row], tests.time)
    chances = np.zeros(len(stages))
    for stage, formula in enumerate(tests.positive):
        chances = np.where(stages == stage, evaluate(formula, terms, {"target": features}), chances)
    return rng.random(len(stages)) < chances


def recorded_entries(seen: Entries, histories: Histories, entered: Bools) -> Ints:
    """The entries that the records stand for: for each, the first that it allows and no earlier record has taken.
    `entered` is false for the beginning of an initial stage, which is no entry."""
    entries = np.flatnonzero((histories.stage == seen.stage) & entered)
    entries = entries[np.argsort(histories.who[entries], kind="stable")]
    untimed = np.flatnonzero(seen.knowledge == SOME)
    rows = np.append(seen.row, untimed)
    earliest = np.append(seen.earliest - ROUNDING * (1 + np.abs(seen.earliest)), np.full(len(untimed), -np.inf))
    order = np.argsort(rows, kind="stable")
    places = np.searchsorted(keyed(histories.who[entries], histories.time[entries]), keyed(rows, earliest)[order])
    steps = np.arange(len(places))
    places = np.minimum(np.maximum.accumulate(places - steps) + steps, len(entries))
    found: Ints = np.append(entries, -1)[places]
    return np.extract(np.append(histories.who, -1)[found] == rows[order], found)
