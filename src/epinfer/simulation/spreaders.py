"""Who spread most, and how unevenly the cases shared the infections."""

from typing import Any

import numpy as np

from epinfer.arrays import Bools, Floats, Ints
from epinfer.findings import QUANTILES, Findings, quantiles_of
from epinfer.rounding import decimals, percent
from epinfer.simulation.course import Course
from epinfer.simulation.process import Process
from epinfer.simulation.sources import Attribution, Traced

SHARES = np.array([0.5, 0.8, 0.95])  # of the infections. The report states the middle one.
UNFINISHED = 0.05  # the share of a cohort that may still infect
FEWEST_CASES, FEWEST_INFECTIONS, USUALLY = 10, 5, 0.9  # for a cohort to count, and the draws in which it must
NOTABLE = 0.5  # the expected infections for which one with no record, such as a trial's seeder, is listed
MOST_NAMED = 3


def still_active(process: Process, course: Course) -> Bools:
    """By episode: whether it may infect after the end of the data."""
    ends = process.seen_until[process.groups(course.who)]
    leaves = np.minimum(course.leaves, process.gone[process.rows(course.who)])
    leaves = np.minimum(leaves, process.stays[1][process.kinds(course.who)])
    active = process.active[course.stage] & (course.time < leaves) & (leaves > ends) & process.open_ended
    return np.bincount(course.episode, active, len(course.firsts)) > 0


def spreaders_table(process: Process, traced: Traced) -> dict[str, Any]:
    """For each known case and each other notable source, most first: how many it has infected so far, and the chance
    that it can infect more."""
    listed = len(process.ids)
    expected = np.zeros(listed)
    for course, found in traced:
        expected += np.bincount(np.minimum(course.who, listed), found.caused, listed + 1)[:listed] / len(traced)
    cases = np.flatnonzero((process.found[:listed] < np.inf) | (expected >= NOTABLE))

    def by_case(who: Ints, weights: Floats | Bools) -> Floats:
        places = np.searchsorted(cases, who)
        known = np.append(cases, -1)[places] == who
        return np.bincount(places[known], weights[known], len(cases)).astype(np.float64)

    drawn, active = [], []
    for course, found in traced:
        sources = course.who[found.source[found.source >= 0]]
        drawn.append(by_case(sources, np.ones(len(sources))).astype(np.int64))
        active.append(by_case(course.who[course.firsts], still_active(process, course)) > 0)
    means, bounds = expected[cases], quantiles_of(drawn)
    order = np.argsort(-means, kind="stable")
    return {
        "id": process.ids[cases[order]],
        "mean": means[order],
        **{QUANTILES[at]: bounds[at, order] for at in (0, 2, 4)},
        "p_active": np.mean(active, axis=0)[order],
    }


def finished_cohort(process: Process, course: Course, found: Attribution) -> Ints:
    """How many were infected by each case, detected or not, up to the last time by which nearly all have finished.

    The latest cases would seem to infect few. To pick out those that have finished would favour the short-lived.
    """
    firsts = course.firsts
    offspring = np.bincount(course.episode[found.source[found.source >= 0]], minlength=len(firsts))
    cases = np.flatnonzero(course.explained[firsts] | process.active[course.stage[firsts]])
    cases = cases[np.argsort(course.time[firsts[cases]], kind="stable")]
    unfinished = np.cumsum(still_active(process, course)[cases])
    sizes = np.flatnonzero(unfinished <= UNFINISHED * np.arange(1, len(cases) + 1)) + 1
    return offspring[cases[: sizes.max(initial=0)]]


def shares_of_cases(offspring: Ints) -> Floats:
    """The least shares of the cases that caused SHARES of the infections. Part of a case counts in proportion."""
    caused = np.append(0, np.cumsum(np.sort(offspring[offspring > 0])[::-1]))
    return np.asarray(np.interp(SHARES * caused[-1], caused, np.arange(len(caused))) / len(offspring))


def concentration_table(process: Process, traced: Traced, rng: np.random.Generator) -> dict[str, Any] | None:
    """`by_chance` is for as many infections dealt out at random. None if too few cases have finished."""
    cohorts = [finished_cohort(process, *pair) for pair in traced]
    cohorts = [one for one in cohorts if len(one) >= FEWEST_CASES and one.sum() >= FEWEST_INFECTIONS]
    if len(cohorts) < USUALLY * len(traced):
        return None
    draws = np.array([shares_of_cases(one) for one in cohorts])
    dealt = [np.bincount(rng.integers(len(one), size=one.sum()), minlength=len(one)) for one in cohorts]
    bounds = quantiles_of(draws)
    return {
        "infections": SHARES,
        "mean": draws.mean(axis=0),
        **{QUANTILES[at]: bounds[at] for at in (0, 2, 4)},
        "by_chance": np.mean([shares_of_cases(one) for one in dealt], axis=0),
        "cases": np.full(len(SHARES), np.mean([len(one) for one in cohorts])),
    }


def add_spreaders(findings: Findings, process: Process, traced: Traced, rng: np.random.Generator) -> None:
    if not (table := spreaders_table(process, traced))["mean"].any():
        return
    findings.tables["spreaders"] = table
    if top := [
        f"{table['id'][at]} (about {decimals(mean, 1)} others)"
        for at, mean in enumerate(table["mean"][:MOST_NAMED])
        if mean >= 1
    ]:
        findings.sentences.append(f"Those who infected most{' so far' * process.open_ended}: {', '.join(top)}.")
    if (shares := concentration_table(process, traced, rng)) is None:
        return
    findings.tables["concentration"] = shares
    low, middle, high, even = (percent(shares[column][1]) for column in (*QUANTILES[::2], "by_chance"))
    cases = "the cases early enough to have finished infecting" if process.open_ended else "the cases"
    findings.sentences.append(
        f"Of {cases}, {middle} ({low} to {high}) caused {percent(SHARES[1])} of their infections. If all cases were "
        f"alike, chance alone would give about {even}."
    )
