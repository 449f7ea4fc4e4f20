"""Who infected whom. Given all the times, an infection came from each source in proportion to its rate just then."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from epinfer.arrays import Floats, Ints
from epinfer.findings import QUANTILES, quantiles_of
from epinfer.simulation.process import Course, Process
from epinfer.spec.expression import ZERO, Name, call, evaluate

CHUNK = 128  # infections to take at once
LEAST_CHANCE, MOST_SOURCES = 0.01, 5  # of those listed for a case
SPECIAL = ("background", "index case", "undetected")  # sources that are no one's id


class Pressure(NamedTuple):
    """On some of a course's entries, when each was infected."""

    targets: Ints
    sources: Ints  # the entries that were infectious at about that time
    rates: Floats  # by source and target
    routes: list[Floats]  # the share of each route in those rates
    outside: Floats  # by target


class Attribution(NamedTuple):
    """For one course."""

    by_route: Floats  # the expected numbers of infections, with the background last
    inside: Floats  # by entry: the chance that another individual infected it
    total: Floats  # by entry: the rate on it
    source: Ints  # by entry: one drawn at random, or -1
    links: tuple[Ints, Ints, Floats]  # target's row, source's row or the position in SPECIAL after those, and chance


Traced = Sequence[tuple[Course, Attribution]]


def pair_rates(
    process: Process, course: Course, sources: Ints, rows: Ints, times: Floats
) -> tuple[Floats, list[Floats]]:
    """From some of a course's entries to some rows at some times, which all broadcast; and each route's share."""
    own, routes, kinds = process.rows(course.who[sources]), process.routes, process.population.kind_of
    terms: dict[str, Any] = {"time": times - process.discrete}
    if process.places and routes.uses("distance"):
        terms["distance"] = process.places.distance(own, rows)
    if routes.uses("contact"):
        terms["contact"] = process.population.contacts.weight(kinds[own], kinds[rows])
    active = (course.infectious[sources] < times) & ~(times > course.removed[sources])
    active = active & (process.group[own] == process.group[rows])
    parts = [np.where(active, part, 0.0) for part in routes.between(course.values | terms, own, rows)]
    with np.errstate(all="ignore"):
        whole = sum(parts[1:], parts[0])
        rates = whole * np.where(times > course.detected[sources], evaluate(process.after_detection, course.values), 1)
        shares = [np.where(whole > 0, part / whole, 0.0) for part in parts] if parts[1:] else [np.ones(())]
    if routes.as_probability:
        rates = evaluate(call("hazard", Name("p")), {"p": rates})
    return np.where(rates > 0, np.minimum(rates, 1e300), 0.0), shares


def _pressures(process: Process, course: Course) -> Iterator[Pressure]:
    order = np.flatnonzero(course.explained)[np.argsort(course.exposed[course.explained])]
    for first in range(0, len(order), CHUNK):
        targets = order[first : first + CHUNK]
        times, rows = course.exposed[targets], process.rows(course.who[targets])
        sources = np.flatnonzero((course.infectious < times[-1]) & ~(course.removed < times[0]))
        rates, routes = pair_rates(process, course, sources[:, None], rows[None], times[None])
        outside = process.routes.from_outside(course.values | {"time": times - process.discrete}, rows)
        yield Pressure(targets, sources, rates, routes, outside)


def attribute(process: Process, course: Course, rng: np.random.Generator) -> Attribution:
    count, rows, listed = len(course.who), process.rows(course.who), len(process.ids)
    by_route, (inside, total) = np.zeros(len(process.routes.labels) + 1), np.zeros((2, count))
    chosen, known = np.full(count, -1), process.found[rows] < np.inf
    named = np.where(known, rows, listed + SPECIAL.index("undetected"))
    roots = rows[~course.explained & known]
    links = [(roots, np.full(len(roots), listed + SPECIAL.index("index case")), np.ones(len(roots)))]
    for targets, sources, rates, routes, outside in _pressures(process, course):
        total[targets] = np.maximum(rates.sum(axis=0) + outside, 1e-300)
        chances = np.vstack([rates, outside]) / total[targets]
        by_route += [*(np.sum(chances[:-1] * share) for share in routes), chances[-1].sum()]
        inside[targets] = chances[:-1].sum(axis=0)
        drawn = np.sum(np.cumsum(chances[:-1], axis=0) < rng.random(len(targets)), axis=0)
        chosen[targets] = np.append(sources, -1)[drawn]
        source, target = np.nonzero((chances > LEAST_CHANCE / 100) & known[targets])
        links.append((rows[targets[target]], np.append(named[sources], listed)[source], chances[source, target]))
    targets, sources, chances = map(np.concatenate, zip(*links, strict=True))
    return Attribution(by_route, inside, total, chosen, _added(targets, sources, chances))


def _added(targets: Ints, sources: Ints, chances: Floats) -> tuple[Ints, Ints, Floats]:
    keys, key_of = np.unique(targets << 32 | sources, return_inverse=True)
    return keys >> 32, keys & (2**32 - 1), np.bincount(key_of, chances, len(keys)).astype(np.float64)


def sources_table(process: Process, courses: Sequence[Course], found: Sequence[Attribution]) -> dict[str, Any]:
    """For each known case, in order of detection, its likeliest sources and its time of infection."""
    targets, sources, chances = _added(*map(np.concatenate, zip(*(one.links for one in found), strict=True)))
    order = np.lexsort((-chances, targets, process.found[targets]))
    targets, sources, chances = targets[order], sources[order], chances[order] / len(found)
    cases, first, case_of = np.unique(targets, return_index=True, return_inverse=True)
    rank = np.arange(len(targets)) - first[case_of]
    listed = (rank == 0) | ((rank < MOST_SOURCES) & (chances >= LEAST_CHANCE))
    times = np.empty((len(courses), len(process.ids) + 1))
    for own, course in zip(times, courses, strict=True):
        own[process.rows(course.who)] = course.exposed
    bounds = quantiles_of(times[:, cases])[:, case_of[listed]]
    names = np.append(process.ids, np.array([f"({name})" for name in SPECIAL], dtype=object))
    return {
        "id": names[targets[listed]],
        "source": names[sources[listed]],
        "probability": chances[listed],
        **{f"infected_{QUANTILES[at]}": process.clock.column(bounds[at]) for at in (0, 2, 4)},
    }


def routes_table(process: Process, found: Sequence[Attribution]) -> dict[str, Any]:
    """The share of all infections that each route caused. Its interval is for the expected share."""
    labels = [*process.routes.labels, *["background"] * (process.routes.background != ZERO)]
    counts = np.array([one.by_route for one in found])[:, : len(labels)]
    shares = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1e-300)
    bounds = quantiles_of(shares)
    return {"route": labels, "infections": counts.mean(axis=0), "share": shares.mean(axis=0)} | {
        QUANTILES[at]: bounds[at] for at in (0, 4)
    }


def reproduction(process: Process, course: Course, inside: Floats, edges: Floats, rng: np.random.Generator) -> Floats:
    """For each bin of time, a draw of how many one case would infect in its whole course if things stayed as they were.

    That is the bin's infections for each unit of infectious time, times the mean infectious time of a case. Times after
    detection are weighted by `after_notification`. Where nobody is ever removed, it is left as a rate. The rate is
    drawn from its Gamma posterior under Jeffreys's prior, so that a bin with few cases has a wide band. One with
    less infectious time than a quarter of a case has NaN.
    """
    factor = float(evaluate(process.after_detection, course.values))
    removed = np.where(np.isnan(course.removed), np.inf, course.removed)
    detected = np.minimum(np.where(np.isnan(course.detected), np.inf, course.detected), removed)
    limits = np.minimum(edges[:, None], process.seen_until[process.group[process.rows(course.who)]])
    onset = np.minimum(course.infectious, detected)
    spent = np.clip(limits, onset, detected) - onset + factor * (np.maximum(np.minimum(limits, removed) - detected, 0))
    time = np.diff(spent.sum(axis=1))
    infections = np.bincount(np.searchsorted(edges, course.exposed), inside, len(edges) + 1)[1:-1]
    length = 1.0
    if process.period is not None:
        laws = [(1.0, process.period), *[(factor, process.delay)] * bool(process.delay and process.delay.known)]
        length = sum(weight * law.draw(course.values, 200, rng).mean() for weight, law in laws if law and law.known)
    return np.where(
        time > length / 4, length * rng.standard_gamma(infections + 0.5) / np.where(time > 0, time, 1), np.nan
    )
