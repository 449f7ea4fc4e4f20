"""How the rate falls with distance, and residuals that show whether the data agree."""

from collections.abc import Sequence

import numpy as np

from epinfer.arrays import Floats
from epinfer.findings import Band, quantiles_of
from epinfer.model.distance import Places
from epinfer.rounding import percent
from epinfer.simulation.course import Course
from epinfer.simulation.process import Process
from epinfer.simulation.rates import DrawnRates
from epinfer.simulation.sources import Attribution, Traced
from epinfer.spec.expression import evaluate

PAIRS = 40  # over whose covariates the kernel is averaged
FEWEST_LINKS, RESIDUAL_WORK = 10, 3e7  # the work is in links times individuals
CRITICAL = 5.991  # of chi-squared on 2 degrees of freedom, at 5%
BINS = 10


def link_distances(process: Process, places: Places, course: Course, found: Attribution) -> Floats:
    inside = found.source >= 0
    sources, targets = course.who[found.source[inside]], course.who[found.infections[inside]]
    return places.distance(process.rows(sources), process.rows(targets))


def kernel_band(process: Process, courses: Sequence[Course], reach: float, unit: str, rng: np.random.Generator) -> Band:
    """At the end of the data. A rate that follows a calendar, spells or a walk may be nothing like its usual self just
    then, so it is averaged over the times of infections."""
    routes, distances = process.routes, np.linspace(0.01, 1, 80) * reach
    sources = rng.choice(np.flatnonzero(process.found < np.inf), PAIRS)
    targets, times = rng.integers(process.size, size=PAIRS), np.full(PAIRS, process.now)
    changes = bool(routes.calendar.values or len(routes.segments.owner) or process.model.transmission.walks)
    if changes:
        times = rng.choice(np.concatenate([course.time[course.explained] for course in courses]), PAIRS)
    rates = []
    for course in courses:
        terms, sides = DrawnRates(process, course, rng).written_terms(times, source=sources, target=targets)
        terms |= {"distance": distances[:, None], "contact": 0.0}
        whole = sum(evaluate(formula, terms, sides) for formula in routes.formulas)
        rates.append(np.broadcast_to(whole, (len(distances), PAIRS)))
    what = "Daily probability" if routes.as_probability else f"Rate for each {process.unit}"
    over = ["the covariates of some pairs"] * bool(len(routes.features) or process.model.effects)
    over += ["the times of some infections"] * changes
    average = f", averaged over {' and '.join(over)}" * bool(over)
    caption = f"From one infectious individual to one susceptible{average}."
    quantiles = quantiles_of(np.mean(rates, axis=2))
    return Band("Spread with distance", caption, distances, quantiles, f"Distance{unit}", what, style="log")


def residuals(
    process: Process, places: Places, course: Course, found: Attribution, most: int, rng: np.random.Generator
) -> Floats:
    """For up to `most` infections: of the source's rate to all who were susceptible just then, the share that fell on
    those nearer than its victim. Under the right kernel these are uniform, after Lau, Marion, Streftaris and Gibson
    (2014). In discrete time each infection is first given its moment within the day."""
    moments, rows = course.time.copy(), np.arange(len(process.ids))
    if process.discrete:
        moments[found.infections] -= 1 + np.log1p(rng.random(len(found.total)) * np.expm1(-found.total)) / found.total
    taken, groups = process.gone[rows], process.groups(rows)
    np.minimum.at(taken, course.who[course.firsts], moments[course.firsts])
    links, shares = rng.permutation(np.flatnonzero(found.source >= 0))[:most], []
    drawn = DrawnRates(process, course, rng)
    for some in np.array_split(links, 1 + len(links) * len(rows) // 200_000):
        sources, targets = found.source[some], found.infections[some]
        rates = drawn.from_entries(sources, rows[None], course.time[targets])
        rates *= drawn.present(rows[None], course.time[targets, None])
        rates *= (taken >= moments[targets, None]) & (groups == groups[course.who[sources], None])
        distances = places.distance(course.who[sources, None], rows[None])
        own = np.take_along_axis(distances, course.who[targets, None], axis=1)
        nearer, level = (
            np.sum(rates * (distances < own * slack + tiny), axis=1)
            for slack, tiny in ((1 - 1e-9, 0), (1 + 1e-9, 1e-300))
        )
        shares.append((nearer + rng.random(len(some)) * (level - nearer)) / np.maximum(rates.sum(axis=1), 1e-300))
    return np.concatenate(shares)


def unevenness(values: Floats) -> float:
    """Neyman's smooth statistic of order 2, which finds a tilt or a bow: too short a kernel, or the wrong tail."""
    centred = 2 * values - 1
    return float(len(values) * (3 * np.mean(centred) ** 2 + 5 * np.mean(1.5 * centred**2 - 0.5) ** 2))


def residual_band(
    process: Process, places: Places, traced: Traced, rng: np.random.Generator
) -> tuple[Band, float] | None:
    """Also the share of draws in which the residuals fail a test of uniformity at 5%. None if there are too few."""
    links = max(int(np.sum(traced[0][1].source >= 0)), 1)
    most = int(np.clip(RESIDUAL_WORK / 10 / len(process.ids), 50, 2000))
    count = int(np.clip(RESIDUAL_WORK / min(links, most) / len(process.ids), 10, 60))
    draws = [residuals(process, places, *pair, most, rng) for pair in traced[:count]]
    if len(draws := [values for values in draws if len(values) >= FEWEST_LINKS]) < 2:
        return None
    failed = float(np.mean([unevenness(values) > CRITICAL for values in draws]))
    heights = [np.histogram(np.clip(values, 0, 1), BINS, (0, 1), density=True)[0] for values in draws]
    caption = (
        "How far each infection travelled, as a rank among the distances that the model expected. A right kernel gives "
        f"a flat line. These fail a test of that in {percent(failed)} of {len(draws)} draws; 5% is usual."
    )
    middles, labels = (np.arange(BINS) + 0.5) / BINS, ("Nearer (0) to farther (1) than expected", "Density")
    return Band("Is the kernel right?", caption, middles, quantiles_of(heights), *labels, level=1.0), failed
