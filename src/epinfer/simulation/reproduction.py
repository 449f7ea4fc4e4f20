"""The reproduction number through time: how many one case would infect in its whole course, if things stayed as they
were then. It rests on infections for each unit of infectious time, so cases that have not finished do not lower it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from epinfer.arrays import Floats
from epinfer.findings import LEVELS, QUANTILES, Band, Findings
from epinfer.rounding import significant
from epinfer.simulation.course import Course
from epinfer.simulation.process import Process
from epinfer.simulation.rates import DrawnRates
from epinfer.simulation.sources import Attribution, Traced, infectious_spans
from epinfer.simulation.typical import typical
from epinfer.spec.expression import Expr, Feature, Name, Number, evaluate, rewrite

FEWEST_CASES = 6  # whose infectious time a bin should hold. In a large outbreak it is the square root of their number.
NARROWEST, WIDEST = 1 / 3, 2  # of a bin, in generation times
MOST_WIDE_BINS, FEWEST_WIDE_BINS = 100, 8
GUIDES = 10  # the draws by which the bins are chosen
STEADY_SAMPLE = 1000  # entries
MOST_CELLS = 1_000_000  # entries times edges, to take at once


def steady(process: Process, course: Course, rng: np.random.Generator) -> Process:
    """With whatever changes or is unknown in the stages' `infectiousness` held at its mean over this course's entries.

    That then weighs only stages and individuals against each other, and any change shows in the reproduction number.
    """
    model, rates = process.model, DrawnRates(process, course, rng)
    population, segments = model.population, model.population.segments
    entries = rng.permutation(np.flatnonzero(np.isfinite(course.time)))[:STEADY_SAMPLE]
    times = np.nextafter(course.time[entries] + process.discrete / 2, np.inf)
    features = rates.features(course.who[entries], times, of_sources=True)
    changing = [effect.feature for effect in model.effects]
    if len(segments.owner):
        first = population.features[:, segments.owner]
        changing += np.flatnonzero(~np.isclose(segments.features, first, equal_nan=True).all(axis=1)).tolist()
    means: dict[Expr, Expr] = {Feature("target", at): Number(float(features[at].mean())) for at in changing}
    for name, values in rates.terms(times + process.discrete / 2, model.transmission.calendar).items():
        if name not in course.values:
            means[Name(name)] = Number(float(np.mean(values)))
    if not means:
        return process
    stages = [replace(one, infectiousness=rewrite(one.infectiousness, means.get)) for one in model.progression.stages]
    return replace(process, model=replace(model, progression=replace(model.progression, stages=tuple(stages))))


def infectious_time(rates: DrawnRates, times: Floats) -> Floats:
    """By entry of the course and time: its infectiousness, integrated up to then. `times` may be by entry too."""
    process, course = rates.process, rates.course
    times = np.broadcast_to(times, (len(course.who), times.shape[-1]))
    spent, (spells, begins, ends) = np.zeros(times.shape), infectious_spans(process, course)
    for at in process.model.progression.infectious:
        stage, own = process.model.progression.stages[at], (course.stage[spells] == at) & (begins < ends)
        entries = spells[own]
        reached = np.clip(times[entries], begins[own, None], ends[own, None])
        ages = np.column_stack([begins[own], reached]) - course.time[entries, None]
        if stage.profile:
            ages = rates.at_entry(stage.profile, entries).cdf(ages - process.discrete)
        features = process.population.features[:, process.kinds(course.who[entries])]
        weights = evaluate(stage.infectiousness, course.values, {"target": features})
        spent[entries] = np.reshape(weights, (-1, 1)) * (ages[:, 1:] - ages[:, :1])
    return spent


def _time_in_bins(rates: DrawnRates, edges: Floats) -> Floats:
    """That of all sources, while they were observed."""
    ends = rates.process.seen_until[rates.process.groups(rates.course.who)]
    blocks = np.array_split(edges, 1 + len(edges) * len(ends) // MOST_CELLS)
    spent = [infectious_time(rates, np.minimum(block, ends[:, None])).sum(axis=0) for block in blocks]
    return np.diff(np.concatenate(spent))


def _time_of_a_case(rates: DrawnRates) -> float:
    """The mean infectious time of a case. Where individuals leave, it is that within the stays of this draw's cases.

    An entry that would then infect for ever is censored: it adds its time so far, but is not counted as one that ended.
    """
    process, course = rates.process, rates.course
    if np.isinf(process.stays[1]).all():
        return typical(process, course.values).infectiousness
    with np.errstate(invalid="ignore"):
        so_far, in_all = infectious_time(rates, np.array([process.now, np.inf])).T
    ends = np.isfinite(in_all)
    time, entries, ended = (np.bincount(course.stage, part) for part in (np.where(ends, in_all, so_far), None, ends))
    cases = np.count_nonzero(process.active[course.stage[course.firsts]])
    if not cases or (entries[ended == 0] > 0).any():
        return np.inf
    return float(np.sum(time * entries / np.maximum(ended, 1)) / cases)


def _draw(rates: DrawnRates, found: Attribution, edges: Floats, length: float) -> Floats:
    """For each bin, its infections for each unit of infectious time, times the `length` of that time for a case.

    The rate is drawn from its Gamma posterior under Jeffreys's prior, so that a bin with few cases has a wide band. One
    with less infectious time than a quarter of a case has NaN.
    """
    time, bins = _time_in_bins(rates, edges), np.searchsorted(edges, rates.course.time[found.infections])
    infections = np.bincount(bins, found.inside, len(edges) + 1)[1:-1]
    drawn = rates.rng.standard_gamma(infections + 0.5) / np.where(time > 0, time, 1)
    return np.where(time > length / 4, length * drawn, np.nan)


def merged(edges: Floats, cases: Floats, generation: float) -> Floats:
    """Some of the fine `edges`, whose bins hold the infectious time of so many `cases`. Going back from the end, a bin
    closes once it holds enough to estimate from, or has grown too wide. So they are narrow where cases are many."""
    span, enough = edges[-1] - edges[0], max(FEWEST_CASES, np.sqrt(cases.sum()))
    narrowest, widest = 0.0, span / FEWEST_WIDE_BINS
    if 0 < generation < np.inf:
        narrowest, widest = NARROWEST * generation, max(WIDEST * generation, span / MOST_WIDE_BINS)
    kept, held = [edges[-1]], 0.0
    for at in range(len(cases) - 1, 0, -1):
        held += cases[at]
        is_full = held >= enough and kept[-1] - edges[at] >= narrowest
        if is_full or kept[-1] - edges[at - 1] > widest:
            kept.append(edges[at])
            held = 0.0
    return np.array([edges[0], *kept[::-1]])


def _bins(fine: Floats, guides: Sequence[DrawnRates], lengths: Floats) -> Floats:
    """Where a case infects for ever, the time is scaled to the number of infections."""
    time = np.mean([_time_in_bins(rates, fine) for rates in guides], axis=0)
    process, course = guides[0].process, guides[0].course
    length = float(np.median(lengths))
    length = length if length < np.inf else time.sum() / max(len(course.firsts), 1)
    generation = np.median([typical(process, rates.course.values).generation_time for rates in guides])
    return merged(fine, time / max(length, 1e-300), float(generation))


def add_reproduction(
    findings: Findings, process: Process, traced: Traced, fine: Floats, one_clock: bool, rng: np.random.Generator
) -> None:
    """`fine` are the edges of the narrowest bins that may be shown."""
    held = steady(process, max((course for course, _ in traced), key=lambda course: len(course.who)), rng)
    drawn = [DrawnRates(held, course, rng) for course, _ in traced]
    lengths = np.array([_time_of_a_case(rates) for rates in drawn])
    edges = _bins(fine, drawn[:GUIDES], lengths) if one_clock else fine[[0, -1]]
    for_ever = bool(np.isinf(lengths).mean() >= 0.5)
    lengths = np.ones(len(drawn)) if for_ever else lengths
    draws = np.array(
        [
            _draw(rates, found, edges, length)
            for rates, (_, found), length in zip(drawn, traced, lengths, strict=True)
            if length < np.inf
        ]
    )
    if not len(draws) or not (kept := np.isfinite(draws).mean(axis=0) >= 0.9).any():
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
    if for_ever:
        source = "diseased plant" if process.surveyed else "infectious case"
        reason = "Nothing recovers" if process.surveyed else "A case may infect for ever"
        caption = f"New infections caused by each {source} in one {process.unit}. {reason}."
        band = Band("Speed of spread", caption, times, bounds, "", f"Infections for each {source}")
        sentence = f"Lately, each {source} has infected {latest} others in one {process.unit}."
    else:
        before_leaving = " before it left or was removed" * bool(np.isfinite(process.stays[1]).any())
        caption = (
            f"How many one case would infect{before_leaving}, if things stayed as they were then. Below 1, the "
            "outbreak shrinks. Each point is for a stretch of time, which is shorter where cases are many."
        )
        band = Band("Reproduction number", caption, times, bounds, "", "Reproduction number", level=1.0)
        since = process.clock.show(edges[:-1][kept][-1])
        sentence = f"Since {since}, each case has been infecting about {latest} others."
    if one_clock:
        findings.bands["reproduction"] = band
        findings.sentences += [sentence] * process.open_ended
    elif band.level:
        findings.sentences.append(f"Each case infected about {latest} others in its group.")
