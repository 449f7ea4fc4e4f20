"""The findings that `cases` and `surveys` share."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import cycle, islice
from typing import TypeVar

import numpy as np

from epinfer.arrays import Floats
from epinfer.findings import REPLICATES, Chart, Curve, Findings
from epinfer.inference.progress import Monitor
from epinfer.rounding import percent, significant
from epinfer.simulation import kernels, sources
from epinfer.simulation.course import Course, Detected
from epinfer.simulation.futures import MOST_INDIVIDUALS, Futures, Outcome
from epinfer.simulation.lengths import Lengths
from epinfer.simulation.process import Process
from epinfer.simulation.reproduction import add_reproduction
from epinfer.simulation.sources import Traced
from epinfer.simulation.spreaders import add_spreaders
from epinfer.simulation.variation import variation_bands
from epinfer.spec.distributions import Distribution
from epinfer.spec.expression import ZERO, Call, Expr, Feature, Number, rewrite, walk
from epinfer.spec.families import Family

PAIR_WORK, REPLAY_WORK = 3e7, 3e8  # pairs over all draws: of two infections, and of an infection and a kind
WRONG_KERNEL = 0.5  # the share of draws whose residuals fail, above which there is a warning
FINEST = 200  # bins, of which those of the reproduction number are made
NEVER = Lengths.of(Distribution(Family.FIXED, Number(math.inf), ZERO, ZERO))
Counts = TypeVar("Counts")


def trace(process: Process, courses: Sequence[Course], rng: np.random.Generator) -> Traced:
    """Who infected whom, in as many of the courses as there is time for. They are in random order."""
    cases = courses[0].who[courses[0].firsts]
    pairs = int(np.sum(np.bincount(process.groups(cases)) ** 2))
    count = int(np.clip(PAIR_WORK / max(pairs, 30 * len(cases), 1), 30, 400))
    return [(course, sources.attribute(process, course, rng)) for course in courses[:count]]


def analyse(
    process: Process,
    courses: Sequence[Course],
    traced: Traced,
    rng: np.random.Generator,
    one_clock: bool = True,
    detected: Detected | None = None,
) -> Findings:
    """Without `one_clock`, the times of different groups do not compare, and nothing is shown against time.
    `detected` is needed where an individual may be known for one infection and not for another."""
    findings, places, listed = Findings(open_ended=process.open_ended), process.places, slice(len(process.ids))
    if places is not None:
        known = process.found[listed] < np.inf
        findings.chart = Chart(places.x[listed], places.y[listed], places.on_globe, process.ids, known)
    findings.variation = variation_bands(process, courses)
    if not any(course.explained.any() for course in courses) or (process.found == np.inf).all():
        return findings
    findings.curve = _curve(process, courses, detected) if one_clock else None
    found = [attribution for _, attribution in traced]
    routes = sources.routes_table(process, found)
    findings.tables = {"sources": sources.sources_table(process, courses, found), "routes": routes}
    add_reproduction(findings, process, traced, bin_edges(process, _first_time(courses), FINEST), one_clock, rng)
    if len(routes["route"]) > 1:
        top = int(np.argmax(routes["share"]))
        share, low, high = (percent(routes[column][top]) for column in ("share", "q2.5", "q97.5"))
        kind = routes["kind"][top]
        name = f'"{kind}"' if routes["kind"].count(kind) == 1 else routes["route"][top]
        findings.sentences.append(f"The main route is {name}, with {share} of infections ({low} to {high}).")
    add_spreaders(findings, process, traced, rng)
    if process.routes.uses("distance"):
        _add_kernel(findings, process, traced, rng)
    return findings


def bin_edges(process: Process, first: float, bins: int) -> Floats:
    """Round steps back from the end of the data, in whole days where the data have those."""
    wanted = max(process.now - first, 1e-9) / bins
    steps = np.outer(10.0 ** np.arange(-12, 13), [1, 2, 5]).ravel()
    steps = np.append([1, 2, 3, 7, 14], steps[steps > 20]) if process.unit == "day" else steps
    step = steps[min(int(np.searchsorted(steps, wanted)), len(steps) - 1)]
    return np.asarray(process.now - step * np.arange(math.floor((process.now - first) / step) + 1, -1, -1))


def _first_time(courses: Sequence[Course]) -> float:
    """The beginning of the outbreak, without a long tail of the index case's time."""
    return float(np.quantile([course.time.min() for course in courses if len(course.who)], 0.25))


def _curve(process: Process, courses: Sequence[Course], detected: Detected | None) -> Curve:
    edges = bin_edges(process, process.found.min(initial=_first_time(courses), where=process.found > -np.inf), 50)

    def binned(times: Floats) -> Floats:
        return np.bincount(np.searchsorted(edges, times), minlength=len(edges) + 1)[1:-1].astype(np.float64)

    infections = np.zeros((2, len(edges) - 1))
    for course in courses:
        entries = course.firsts
        known = detected(course) if detected else process.found[process.rows(course.who[entries])] < np.inf
        if process.surveyed or (process.staged and not process.model.has_index):  # the start is no infection
            entries, known = entries[course.explained[entries]], known[course.explained[entries]]
        infections += [binned(course.time[entries[part]]) for part in (known, ~known)]
    step = edges[1] - edges[0]
    unit = process.unit if step == 1 else f"{step:g} {'days' if process.unit == 'day' else 'units of time'}"
    shown = process.clock.column(edges + 0.5 * (process.unit == "day" and not process.resolution))
    return Curve(shown, unit, binned(process.found), process.surveyed, *infections / len(courses))


def _add_kernel(findings: Findings, process: Process, traced: Traced, rng: np.random.Generator) -> None:
    places = process.places
    assert places is not None
    distances = np.concatenate([kernels.link_distances(process, places, *pair) for pair in traced])
    if not (distances > 0).any():
        return
    (half, most), unit = np.quantile(distances, [0.5, 0.95]), " km" * places.on_globe
    reach = 1.5 * np.quantile(distances[distances > 0], 0.97)
    band = kernels.kernel_band(process, [course for course, _ in traced], reach, unit and " (km)", rng)
    if not np.ptp(band.quantiles[2]) > 0:  # distance only says who share a place
        return
    findings.bands["kernel"] = band
    half, most = (significant(length, 2) + unit for length in (half, most))
    findings.sentences.append(
        f"Half of the infections came from within a distance of {half}, and 95% from within {most}."
    )
    if process.unlisted or process.model.progression.reinfects:
        findings.left_out["residuals"] = (
            "The kernel was not checked, as that needs everyone listed, and no reinfection."
        )
        return
    if not (checked := kernels.residual_band(process, places, traced, rng)):
        findings.left_out["residuals"] = (
            f"The kernel was not checked, as fewer than {kernels.FEWEST_LINKS} infections came from other individuals."
        )
        return
    findings.bands["residuals"], failed = checked
    if failed > WRONG_KERNEL:
        findings.warnings.append(
            "The distances that infections travelled do not fit the kernel. Try another shape, or a `background` rate."
        )


def obstacle(process: Process) -> str | None:
    """Why the outbreak cannot be simulated again, if it cannot."""
    if process.size > MOST_INDIVIDUALS:
        return f"a simulation holds at most {MOST_INDIVIDUALS:,} individuals"
    if any(not lengths.known for stage, lengths in process.lengths.items() if stage != process.notified):
        return "a simulation needs an `infectious_period`, and neither the model nor the data give one"
    if not process.open_ended and np.isnan(process.population.features[_needed_features(process)]).any():
        return "in a simulation anyone may be a source, and some of the uninfected have a blank in a `source.` column"
    return None


def _needed_features(process: Process) -> list[int]:
    """All but those that only `same` compares, for which a blank is a value: it agrees with nothing."""

    def without_same(node: Expr) -> Expr | None:
        match node:
            case Call("==", (Feature("source", one), Feature("target", other))) if one == other:
                return ZERO
        return None

    formulas = [rewrite(formula, without_same) for rates in process.model.transmission.rates for formula in rates]
    return [node.index for formula in formulas for node in walk(formula) if isinstance(node, Feature)]


def replays(
    process: Process,
    courses: Sequence[Course],
    since: Floats,
    count: Callable[[Outcome, dict[str, float]], Counts],
    rng: np.random.Generator,
    monitor: Monitor,
) -> list[Counts]:
    """The `count` of outbreaks simulated again, from `since` by group to the end of the data."""
    if process.notified is not None and not process.lengths[process.notified].known:
        process = replace(process, lengths={**process.lengths, process.notified: NEVER})
    futures = Futures(process, since, process.model.end if process.staged else process.now)
    futures.load(courses[0], monitor)
    kinds = len(process.population.counts) / len(process.seen_until)
    work = len(courses[0].firsts) * (kinds + 1000 * process.staged) + 1
    chosen = islice(cycle(courses), int(np.clip(REPLAY_WORK / work, 100 if process.staged else 20, REPLICATES)))
    return [count(futures.simulate(course, rng)[0], course.values) for course in chosen]
