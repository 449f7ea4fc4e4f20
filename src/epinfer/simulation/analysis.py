"""The findings that `cases` and `surveys` share."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import cycle, islice

import numpy as np

from epinfer.arrays import Floats
from epinfer.findings import LEVELS, QUANTILES, REPLICATES, Band, Chart, Curve, Findings
from epinfer.inference.progress import Monitor
from epinfer.rounding import percent, significant
from epinfer.simulation import kernels, sources
from epinfer.simulation.futures import MOST_INDIVIDUALS, Futures, Outcome
from epinfer.simulation.lengths import Lengths
from epinfer.simulation.process import Course, Process
from epinfer.simulation.sources import Traced
from epinfer.spec.distributions import Distribution
from epinfer.spec.expression import ZERO, Call, Expr, Feature, Number, rewrite, walk
from epinfer.spec.families import Family

PAIR_WORK, REPLAY_WORK = 3e7, 3e8  # pairs over all draws: of two infections, and of an infection and a kind
WRONG_KERNEL = 0.5  # the share of draws whose residuals fail, above which there is a warning
NEVER = Lengths.of(Distribution(Family.FIXED, Number(math.inf), ZERO, ZERO))


def analyse(process: Process, courses: Sequence[Course], rng: np.random.Generator) -> Findings:
    """`courses` are in random order."""
    findings, places = Findings(open_ended=process.open_ended), process.places
    if places is not None:
        findings.chart = Chart(places.x[:-1], places.y[:-1], places.on_globe, process.ids, process.found[:-1] < np.inf)
    if not any(course.explained.any() for course in courses) or np.isinf(process.found).all():
        return findings
    findings.curve = _curve(process, courses)
    some = courses[: int(np.clip(PAIR_WORK / len(courses[0].who) ** 2, 30, 400))]
    found = [sources.attribute(process, course, rng) for course in some]
    routes = sources.routes_table(process, found)
    findings.tables = {"sources": sources.sources_table(process, courses, found), "routes": routes}
    _add_reproduction(findings, process, traced := list(zip(some, found, strict=True)), rng)
    if len(routes["route"]) > 1:
        top = int(np.argmax(routes["share"]))
        findings.sentences.append(
            f"The main route is {routes['route'][top]}, with {percent(routes['share'][top])} of infections "
            f"({percent(routes['q2.5'][top])} to {percent(routes['q97.5'][top])})."
        )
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
    return float(np.quantile([course.exposed.min() for course in courses if len(course.who)], 0.25))


def _curve(process: Process, courses: Sequence[Course]) -> Curve:
    edges = bin_edges(process, min(_first_time(courses), process.found.min()), 50)

    def binned(times: Floats) -> Floats:
        return np.bincount(np.searchsorted(edges, times), minlength=len(edges) + 1)[1:-1].astype(np.float64)

    times = np.concatenate([course.exposed for course in courses])
    known = np.concatenate([process.found[process.rows(course.who)] < np.inf for course in courses])
    if process.period is None:  # those of the first survey were infected at no known time
        times[~np.concatenate([course.explained for course in courses])] = -np.inf
    step = edges[1] - edges[0]
    unit = process.unit if step == 1 else f"{step:g} {'days' if process.unit == 'day' else 'units of time'}"
    shown = process.clock.column(edges + 0.5 * (process.unit == "day"))
    return Curve(
        shown,
        unit,
        binned(process.found),
        process.period is None,
        *(binned(times[part]) / len(courses) for part in (known, ~known)),
    )


def _add_reproduction(findings: Findings, process: Process, traced: Traced, rng: np.random.Generator) -> None:
    courses = [course for course, _ in traced]
    edges = bin_edges(process, _first_time(courses), int(np.clip(len(courses[0].who) // 6, 2, 20)))
    draws = np.array([sources.reproduction(process, course, one.inside, edges, rng) for course, one in traced])
    if not (kept := np.isfinite(draws).mean(axis=0) >= 0.9).any():
        return
    bounds, column = np.nanquantile(draws[:, kept], LEVELS, axis=0), process.clock.column
    findings.tables["reproduction"] = {
        "after": column(edges[:-1][kept]),
        "time": column(edges[1:][kept]),
        "mean": np.nanmean(draws[:, kept], axis=0),
        **dict(zip(QUANTILES, bounds, strict=True)),
    }
    times = column((edges[:-1] + edges[1:])[kept] / 2)
    latest = "{} ({} to {})".format(*(significant(bounds[level, -1], 2) for level in (2, 0, -1)))
    if process.period is None:
        caption = f"New infections caused by each diseased plant in one {process.unit}. Nothing recovers."
        band = Band("Speed of spread", caption, times, bounds, "", "Infections for each diseased plant")
        sentence = f"Lately, each diseased plant has infected {latest} others in one {process.unit}."
    else:
        caption = "How many one case would infect, if things stayed as they were then. Below 1, the outbreak shrinks."
        band = Band("Reproduction number", caption, times, bounds, "", "Reproduction number", level=1.0)
        sentence = (
            f"Since {process.clock.show(edges[:-1][kept][-1])}, each case has been infecting about {latest} others."
        )
    findings.bands["reproduction"] = band
    findings.sentences += [sentence] * process.open_ended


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
    if process.period and not process.period.known:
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

    formulas = [rewrite(formula, without_same) for formula in (*process.rate, *process.reduced)]
    return [node.index for formula in formulas for node in walk(formula) if isinstance(node, Feature)]


def replays(
    process: Process,
    courses: Sequence[Course],
    since: Floats,
    count: Callable[[Outcome], np.ndarray],
    rng: np.random.Generator,
    monitor: Monitor,
) -> list[np.ndarray]:
    """The `count` of outbreaks simulated again from `since`, by group, to the end of the data."""
    if process.delay and not process.delay.known:
        process = replace(process, delay=NEVER)
    futures = Futures(process, since, process.now)
    futures.load(courses[0], monitor)
    work = len(courses[0].who) * len(process.population.counts) + 1
    chosen = islice(cycle(courses), int(np.clip(REPLAY_WORK / work, 20, REPLICATES)))
    return [count(futures.simulate(course, rng)[0]) for course in chosen]
