"""Many futures, summed up as the tables of a forecast."""

import time
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from epinfer.arrays import Bools, Floats, Ints, Texts
from epinfer.findings import summary_of
from epinfer.inference.team import Team
from epinfer.simulation.course import Course
from epinfer.simulation.futures import Futures, Outcome
from epinfer.simulation.process import Process

BY_DAY = ("new_detected", "total_detected", "infectious")
TOTALS = ("infected", "detected", "culled", "vaccinated")
RISKS = ("p_infected", "p_detected", "p_culled")
BATCH = 25
LARGE_FUTURES = "The futures hold many infections. Fewer --days, --simulations or scenarios would be quicker."


class Tally(NamedTuple):
    by_day: (
        Ints  # by simulation, scenario, `quantities_of` and then how many are infected and not removed, and day from 0
    )
    totals: Ints  # by simulation, scenario and TOTALS
    risks: Floats  # counts, by scenario, RISKS and row


def quantities_of(process: Process) -> list[str]:
    """Those that a forecast gives for each day."""
    if not process.staged:
        return list(BY_DAY)
    return [*BY_DAY, "new_infections", *(f"n_{name}" for name in process.model.progression.names[:-1])]


def _counts(process: Process, known: int, outcome: Outcome, days: Floats) -> tuple[list[Ints], list[int]]:
    """`known` is how many the data show to have been infected. Only those who are present are counted, and beginning
    in a stage is no infection."""

    def by(times: Floats) -> Ints:
        return np.searchsorted(np.sort(times), days, "right")

    def current(begins: Floats, ends: Floats) -> Ints:
        return by(begins) - by(np.maximum(begins, ends))

    def while_present(spells: Bools, ends: Floats) -> Ints:
        return current(outcome.enters[spells], np.minimum(ends, absent[outcome.episode])[spells])

    absent = np.nextafter(outcome.last_seen, np.inf)
    detected, exposed = by(outcome.detected), by(outcome.exposed[~outcome.began])
    unsurveyed = np.sum(process.found[process.rows(outcome.who[outcome.detected <= days[0]])] == np.inf)
    by_day = [
        np.diff(detected, prepend=detected[0]),
        known + unsurveyed + detected - detected[0],
        while_present(process.infectious[outcome.stage], np.minimum(outcome.leaves, outcome.removed[outcome.episode])),
    ]
    if process.staged:
        by_day.append(np.diff(exposed, prepend=exposed[0]))
        for stage in range(process.model.progression.susceptible):
            by_day.append(while_present(outcome.stage == stage, outcome.leaves))
    by_day.append(current(outcome.exposed, np.minimum(outcome.removed, absent)))
    done = [int(np.sum(times < np.inf)) for times in (outcome.culled, outcome.vaccinated)]
    return by_day, [exposed[-1] - exposed[0], detected[-1] - detected[0], *done]


def _struck(process: Process, outcome: Outcome, days: Floats) -> list[Ints]:
    """The individuals that each of RISKS befalls. With reinfection, what was over before now does not count."""
    infected, detected = outcome.exposed <= days[-1], outcome.detected <= days[-1]
    if process.model.progression.reinfects:
        infected &= (outcome.removed > days[0]) & (outcome.last_seen >= days[0])
        detected &= outcome.detected > days[0]
    return [outcome.who[infected], outcome.who[detected], outcome.touched[outcome.culled <= days[-1]]]


def _tally(futures: Futures, days: Floats, batch: list[tuple[Course, np.random.SeedSequence]]) -> Tally:
    process, counts = futures.process, []
    rows, known = len(process.ids), int(np.sum(process.found < np.inf))
    risks = np.zeros((len(futures.scenarios), len(RISKS), rows))
    for course, seed in batch:
        outcomes = futures.simulate(course, np.random.default_rng(seed))
        counts.append([_counts(process, known, outcome, days) for outcome in outcomes])
        for own, outcome in zip(risks, outcomes, strict=True):
            for total, who in zip(own, _struck(process, outcome, days), strict=True):
                total[who[who < rows]] += 1
    by_day, totals = (np.array([[pair[part] for pair in one] for one in counts]) for part in range(2))
    return Tally(by_day, totals, risks)


def simulate_many(futures: Futures, courses: Sequence[Course], seed: int, team: Team) -> Tally:
    """A simulation for each course."""
    days = futures.process.now + np.arange(round(futures.end - futures.process.now) + 1.0)
    futures.load(courses[0], team.monitor)
    tasks, found = list(zip(courses, np.random.SeedSequence(seed).spawn(len(courses)), strict=True)), list[Tally]()
    began = time.perf_counter()
    for first in range(0, len(tasks), 8 * BATCH):
        team.monitor.show(f"forecasting: {first:,} of {len(tasks):,} simulations", first / len(tasks))
        if first:
            team.monitor.expect((time.perf_counter() - began) * (len(tasks) / first - 1), lambda: LARGE_FUTURES)
        batches = [tasks[at : at + BATCH] for at in range(first, min(first + 8 * BATCH, len(tasks)), BATCH)]
        found += team.map(partial(_tally, futures, days), batches)
        if team.halt:
            raise KeyboardInterrupt
    by_day, totals, risks = zip(*found, strict=True)
    return Tally(np.concatenate(by_day), np.concatenate(totals), np.sum(risks, axis=0))


def index_of(**axes: Any) -> dict[str, Any]:
    """The columns of a table with a row for each combination of these values."""
    places = np.indices([len(values) for values in axes.values()]).reshape(len(axes), -1)
    return {name: np.asarray(values)[at] for (name, values), at in zip(axes.items(), places, strict=True)}


def tables(futures: Futures, tally: Tally) -> list[dict[str, Any]]:
    """The columns of the forecast by day, the outcomes, the probability that it is over, and the risks."""
    process, names = futures.process, np.array([scenario.name for scenario in futures.scenarios], dtype=object)
    times = process.clock.column(process.now - process.resolution + np.arange(tally.by_day.shape[-1], dtype=np.float64))
    listed = np.arange(len(process.ids))
    at_risk = (process.found[listed] == np.inf) | process.model.progression.reinfects
    waiting = listed[at_risk & (process.last_seen[process.kinds(listed)] >= process.now)]
    waiting = waiting[np.argsort(-tally.risks[0, 0, waiting], kind="stable")]
    risks = tally.risks[..., waiting].swapaxes(0, 1).reshape(len(RISKS), -1) / len(tally.totals)
    return [
        *tables_of_totals(names, times, quantities_of(process), tally.by_day, tally.totals),
        index_of(scenario=names, id=process.ids[waiting]) | dict(zip(RISKS, risks, strict=True)),
    ]


def tables_of_totals(
    names: Texts, times: np.ndarray, quantities: Sequence[str], by_day: Ints, totals: Ints
) -> list[dict[str, Any]]:
    """The first three of `tables`, from those parts of a Tally. `names` are of the scenarios, and `times` begin now."""
    totals = np.dstack([totals, totals[:, :1, 0] - totals[..., 0]])
    errors = totals.std(axis=0).ravel() / np.sqrt(len(totals))
    ahead = by_day[:, :, :-1, 1:].swapaxes(2, 3)
    return [
        index_of(scenario=names, time=times[1:], quantity=quantities) | summary_of(ahead),
        index_of(scenario=names, quantity=(*TOTALS, "averted")) | summary_of(totals) | {"mean_se": errors},
        index_of(scenario=names, time=times) | {"p_over": np.mean(by_day[:, :, -1] == 0, axis=0).ravel()},
    ]
