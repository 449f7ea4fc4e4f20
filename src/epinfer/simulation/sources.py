"""Who infected whom. Given all the times, an infection came from each source in proportion to its rate just then."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from epinfer.arrays import Floats, Ints, keyed
from epinfer.findings import LEVELS, QUANTILES, quantiles_of
from epinfer.simulation.course import Course
from epinfer.simulation.process import Process
from epinfer.simulation.rates import DrawnRates
from epinfer.spec.expression import ZERO

CHUNK = 50_000  # pairs to take at once
LEAST_CHANCE, MOST_SOURCES = 0.01, 5  # of those listed for a case
SPECIAL = ("background", "index case", "undetected", "not infected")  # sources that are no one's id


class Attribution(NamedTuple):
    """For one course."""

    infections: Ints  # its entries that are explained, by group and time
    inside: Floats  # by infection: the chance that another individual caused it
    total: Floats  # by infection: the rate on its host
    source: Ints  # by infection: the entry of one drawn at random, into the stage that it was in, or -1
    caused: Floats  # by entry: the expected number of infections that came from it
    by_route: Floats  # the expected numbers of infections, with the background last
    links: tuple[Ints, Ints, Floats]  # target's row, source's row or the position in SPECIAL after those, and chance


Traced = Sequence[tuple[Course, Attribution]]


def infectious_spans(process: Process, course: Course) -> tuple[Ints, Floats, Floats]:
    """The entries into stages that infect, and the times above which and up to which each does."""
    spells = np.flatnonzero(np.isin(course.stage, process.model.progression.infectious))
    arrives, leaves = (side[process.kinds(course.who[spells])] for side in process.stays)
    leaves = np.minimum(leaves, process.gone[process.rows(course.who[spells])])
    return spells, np.maximum(course.time[spells], arrives), np.minimum(course.leaves[spells], leaves)


def _pairs(process: Process, course: Course, keys: np.ndarray) -> Iterator[tuple[slice, Ints, Ints]]:
    """For runs of the infections with these sorted keys: each pair of an infectious entry and an infection of its group
    that came while it lasted. The second is counted from the start of the run."""
    spells, since, until = infectious_spans(process, course)
    groups = process.groups(course.who[spells])
    first = np.searchsorted(keys, keyed(groups, since), "right")
    last = np.maximum(np.searchsorted(keys, keyed(groups, until), "right"), first)
    sources = np.cumsum(np.bincount(first, minlength=len(keys) + 1) - np.bincount(last, minlength=len(keys) + 1))
    cuts = np.flatnonzero(np.diff(np.cumsum(sources[:-1]) // CHUNK)) + 1
    for low, high in pairwise([0, *cuts, len(keys)]):
        begins = np.clip(first, low, high)
        counts = np.clip(last, low, high) - begins
        targets = np.arange(counts.sum()) + np.repeat(begins - low - (np.cumsum(counts) - counts), counts)
        yield slice(low, high), np.repeat(spells, counts), targets


def case_entries(process: Process, course: Course) -> Ints:
    """For each known case in order of rows, the first entry of the infection that made it known, or -1 if it has none.
    Of several, that is the last to begin by its detection, or else the first."""
    cases, firsts = np.flatnonzero(process.found < np.inf), course.firsts
    if not len(firsts):
        return np.full(len(cases), -1)
    keys = keyed(course.who[firsts], course.time[firsts])
    firsts, keys = firsts[order := np.argsort(keys)], keys[order]
    earliest = np.searchsorted(keys, keyed(cases, -np.inf))
    by_detection = np.searchsorted(keys, keyed(cases, process.found[cases]), "right") - 1
    entries = firsts[np.minimum(np.maximum(earliest, by_detection), len(firsts) - 1)]
    return np.where(course.who[entries] == cases, entries, -1)


def attribute(process: Process, course: Course, rng: np.random.Generator) -> Attribution:
    rows, special = process.rows(course.who), {name: len(process.ids) + at for at, name in enumerate(SPECIAL)}
    infections = np.flatnonzero(course.explained)
    keys = keyed(process.groups(course.who[infections]), course.time[infections])
    infections, keys = infections[order := np.argsort(keys, kind="stable")], keys[order]
    times, hosts = course.time[infections], rows[infections]
    drawn, infected = DrawnRates(process, course, rng), course.who[infections]
    outside, caused = drawn.from_outside(infected, times), np.zeros(len(course.who))
    total, chosen = np.empty(len(infections)), np.full(len(infections), -1)
    by_route, inside = np.zeros(len(process.routes.labels) + 1), np.zeros(len(infections))
    cases, entries = np.flatnonzero(process.found < np.inf), case_entries(process, course)
    listed = np.isin(infections, entries)
    named = np.where(process.found[rows] < np.inf, rows, special["undetected"])
    roots = cases[entries >= 0][~course.explained[entries[entries >= 0]]]
    links = [
        (some, np.full(len(some), special[name]), np.ones(len(some)))
        for name, some in (("index case", roots), ("not infected", cases[entries < 0]))
    ]
    for run, spells, targets in _pairs(process, course, keys):
        count, pair_hosts, pair_times = run.stop - run.start, infected[run][targets], times[run][targets]
        rates = drawn.from_entries(spells, pair_hosts[:, None], pair_times)[:, 0]
        from_others = np.bincount(targets, rates, count)
        total[run] = np.maximum(from_others + outside[run], 1e-300)
        inside[run] = from_others / total[run]
        chances = rates / total[run][targets]
        caused += np.bincount(spells, chances, len(caused))
        if len(process.routes.labels) == 1:
            by_route[0] += chances.sum()
        else:
            shares = drawn.route_shares(course.who[spells], pair_hosts, pair_times)
            by_route[:-1] += [np.sum(chances * share) for share in shares]
        chosen[run] = _draw_sources(spells, targets, chances, 1 - inside[run], rng)
        kept = (chances > LEAST_CHANCE / 100) & listed[run][targets]
        links.append((hosts[run][targets[kept]], named[spells[kept]], chances[kept]))
    by_route[-1] = np.sum(outside / total)
    kept = listed & (outside > 0)
    links.append((hosts[kept], np.full(np.count_nonzero(kept), special["background"]), (outside / total)[kept]))
    return Attribution(
        infections, inside, total, chosen, caused, by_route, _added(*map(np.concatenate, zip(*links, strict=True)))
    )


def _draw_sources(spells: Ints, targets: Ints, chances: Floats, outside: Floats, rng: np.random.Generator) -> Ints:
    """For each target, the winner of a race of exponential waits, or -1 if that is the background."""
    with np.errstate(divide="ignore", over="ignore"):
        waits = rng.standard_exponential(len(chances)) / chances
        shortest = rng.standard_exponential(len(outside)) / np.maximum(outside, 0.0)
    np.minimum.at(shortest, targets, waits)
    won, chosen = (waits == shortest[targets]) & (chances > 0), np.full(len(outside), -1)
    chosen[targets[won]] = spells[won]
    return chosen


def _added(targets: Ints, sources: Ints, chances: Floats) -> tuple[Ints, Ints, Floats]:
    keys, key_of = np.unique(targets << 32 | sources, return_inverse=True)
    return keys >> 32, keys & (2**32 - 1), np.bincount(key_of, chances, len(keys)).astype(np.float64)


def sources_table(process: Process, courses: Sequence[Course], found: Sequence[Attribution]) -> dict[str, Any]:
    """For each known case, in order of detection, its likeliest sources and its time of infection."""
    targets, sources, chances = _added(*map(np.concatenate, zip(*(one.links for one in found), strict=True)))
    order = np.lexsort((-chances, targets, process.found[targets]))
    targets, sources, chances = targets[order], sources[order], chances[order] / len(found)
    _, first, case_of = np.unique(targets, return_index=True, return_inverse=True)
    rank = np.arange(len(targets)) - first[case_of]
    listed = (rank == 0) | ((rank < MOST_SOURCES) & (chances >= LEAST_CHANCE))
    times = np.array([np.append(course.time, np.nan)[case_entries(process, course)] for course in courses])
    bounds = _quantiles_of_known(times)[:, np.searchsorted(np.flatnonzero(process.found < np.inf), targets[listed])]
    labels = np.append(process.ids, np.array([f"({name})" for name in SPECIAL], dtype=object))
    return {
        "id": labels[targets[listed]],
        "source": labels[sources[listed]],
        "probability": chances[listed],
        **{f"infected_{QUANTILES[at]}": process.clock.column(bounds[at]) for at in (0, 2, 4)},
    }


def _quantiles_of_known(times: Floats) -> Floats:
    """Over the draws in which each case was infected."""
    bounds, missing = quantiles_of(times), np.isnan(times)
    if (doubtful := missing.any(axis=0) & ~missing.all(axis=0)).any():
        bounds[:, doubtful] = np.nanquantile(times[:, doubtful], LEVELS, axis=0)
    return bounds


def routes_table(process: Process, found: Sequence[Attribution]) -> dict[str, Any]:
    """The share of all infections that each route caused. Its interval is for the expected share."""
    outside = process.routes.background != ZERO
    labels = [*process.routes.labels, *["background"] * outside]
    counts = np.array([one.by_route for one in found])[:, : len(labels)]
    shares = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1e-300)
    bounds = quantiles_of(shares)
    return {
        "route": labels,
        "infections": counts.mean(axis=0),
        "share": shares.mean(axis=0),
        **{QUANTILES[at]: bounds[at] for at in (0, 4)},
        "kind": [*process.routes.kinds, *["from outside"] * outside],
    }
