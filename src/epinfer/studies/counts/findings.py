"""What the report shows of a counted outbreak."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from epinfer.arrays import Bools, Floats, Ints
from epinfer.engine.counts.paths import Paths
from epinfer.findings import Band, Findings, Occupancy, quantiles_of, summary_of
from epinfer.observations.counts import Series
from epinfer.rounding import chance, interval, percent
from epinfer.simulation.variation import walk_band
from epinfer.studies.counts.goodness import add_checks
from epinfer.studies.counts.model import CountsModel
from epinfer.studies.counts.particles import paths_of
from epinfer.studies.counts.recording import recorded, true_counts, walk_values
from epinfer.studies.counts.reproduction import reproduction
from epinfer.studies.counts.times import in_words, row_times, spacing_of, unit_of

RECORDINGS = 1000  # draws of the counts through their laws
Columns = dict[str, Any]


def findings_of(model: CountsModel, kept: Mapping[str, Any] | None, rng: np.random.Generator) -> Findings:
    counted, findings = model.counted, Findings(open_ended=bool(kept))
    if not kept:
        findings.add_check("the run was stopped before it had draws of the hidden outbreak")
        return findings
    paths = paths_of(counted, kept)
    again = np.resize(np.arange(len(paths.counts)), max(RECORDINGS, len(paths.counts)))
    values = {name: own[again] for name, own in paths.values.items()}
    replicates = [
        recorded(counted, series, true_counts(counted, paths, at)[again], values, rng)
        for at, series in enumerate(counted.series)
    ]
    _add_counts(findings, model, replicates)
    _add_hidden(findings, model, paths)
    _add_reproduction(findings, model, paths)
    for at, walk in enumerate(counted.model.transmission.walks):
        draws = walk_values(counted, paths, at)
        findings.variation[walk.name] = walk_band(walk, draws, model.window.clock, counted.model.end)
    add_checks(findings, model, paths, replicates, rng)
    return findings


def _add_counts(findings: Findings, model: CountsModel, replicates: list[Ints]) -> None:
    parts = []
    for series, draws in zip(model.counted.series, replicates, strict=True):
        stages = " or ".join(model.counted.model.progression.names[stage] for stage in series.stages)
        label = f"Entries into {stages}" if series.entering else f"Number in {stages}"
        caption = "The band is of what would have been recorded, given all the data. It spans any blank row."
        if series.law is None:
            caption = "These counts are exact, so the band is wide only at a blank row."
        times = row_times(model, series.time)
        band = Band(f"Counts: {series.name}", caption, times, quantiles_of(draws), "", label, series.value)
        findings.counts.setdefault(series.name, {})[series.level] = band
        rows = {"series": series.name, "level": series.level, "time": times, "observed": series.value}
        parts.append(rows | summary_of(draws))
    findings.tables["fitted"] = _stacked(parts)


def _add_hidden(findings: Findings, model: CountsModel, paths: Paths) -> None:
    """At the two ends, and at the rows of the series that has most. The levels are those of the first `by`."""
    counted = model.counted
    densest = max(counted.series, key=lambda series: len(series.time))
    times = np.union1d(densest.time, paths.times[[0, -1]])
    places, shown = np.searchsorted(paths.times, times), model.window.clock.column(times)
    groups = {"": np.ones(len(densest.kinds), np.bool_)}
    divided = next((series.name for series in counted.series if series.level), None)
    groups |= {series.level: series.kinds for series in counted.series if series.name == divided}
    by_level = {level: _hidden(model, paths, places, kinds) for level, kinds in groups.items()}
    findings.tables["hidden"] = _stacked(
        [
            {"quantity": name, "level": level, "time": shown} | summary_of(draws)
            for level, quantities in by_level.items()
            for name, draws in quantities.items()
        ]
    )
    overall, stages = by_level[""], counted.model.progression.names
    totals = np.array([quantiles_of(overall[f"n_{name}"]) for name in stages[:-1]])
    findings.occupancy = Occupancy(shown, "", stages, totals, np.zeros(0), {}, "")
    caption = "The share of the whole population that can still be infected."
    shares = quantiles_of(100 * overall["share_susceptible"])
    band = Band("Share susceptible", caption, shown, shares, "", "Susceptible, %")
    findings.bands["susceptible"] = band._replace(style="close") if shares.min() > 50 else band
    findings.bands["infections"] = _infections_band(model, times, overall["new_infections"], densest)
    findings.sentences += _state_sentences(model, paths, overall)


def _hidden(model: CountsModel, paths: Paths, places: Ints, kinds: Bools) -> dict[str, Any]:
    """Among these kinds, by draw and time."""
    occupants = np.rint(paths.occupants[:, places][:, :, kinds].sum(axis=2)).astype(np.int64)
    infections = np.rint(paths.infections[:, places][:, :, kinds].sum(axis=2)).astype(np.int64)
    stages = model.counted.model.progression.names[:-1]
    return {
        "new_infections": np.diff(infections, axis=1, prepend=0),
        "n_infections": infections,
        "share_susceptible": occupants[..., -1] / np.maximum(occupants.sum(axis=2), 1),
        **{f"n_{name}": occupants[..., at] for at, name in enumerate(stages)},
    }


def _infections_band(model: CountsModel, times: Floats, new: Ints, series: Series) -> Band:
    spacing, gaps = spacing_of(series, times[0]), np.diff(times)
    span = f"{spacing:g} {'day' if unit_of(model) == 'day' else 'unit'}{'s' * (spacing != 1)}"
    caption = "All infections, counted or not, by when they happened."
    caption += f" Where rows are not {span} apart, the number is scaled to that." * (not np.allclose(gaps, spacing))
    bounds = quantiles_of(new[:, 1:] * spacing / gaps)
    middles = times[1:] - (gaps - model.counted.model.discrete) / 2
    return Band(
        "The hidden infections", caption, model.window.clock.column(middles), bounds, "", f"Infections in {span}"
    )


def _state_sentences(model: CountsModel, paths: Paths, overall: Mapping[str, Any]) -> list[str]:
    outbreak = model.counted.model
    infectious = paths.occupants[:, -1][..., outbreak.progression.infectious].sum(axis=(1, 2))
    infections, (low, _, middle, _, high) = overall["n_infections"][:, -1], quantiles_of(overall["share_susceptible"])
    shares = percent(middle[-1])
    if percent(low[-1]) != percent(high[-1]):
        shares += f" ({percent(low[-1])} to {percent(high[-1])})"
    return [
        f"Infections so far, counted or not: {_count(infections)}.",
        f"At the last count, for {in_words(model, outbreak.end)}, the number infectious is {_count(infectious)}, and "
        f"{shares} of the population is susceptible.",
    ]


def _count(draws: Floats) -> str:
    low, _, middle, _, high = quantiles_of(np.rint(draws).astype(np.int64))
    return f"about {interval(middle, low, high)}" if low < high else f"{middle:,.0f}"


def _add_reproduction(findings: Findings, model: CountsModel, paths: Paths) -> None:
    outbreak = model.counted.model
    if (found := reproduction(outbreak, paths)) is None:
        findings.left_out["reproduction"] = "There is no reproduction number, as a case may infect for ever."
        return
    edges, column = found.edges, model.window.clock.column
    findings.tables["reproduction"] = {"after": column(edges[:-1]), "time": column(edges[1:])}
    findings.tables["reproduction"] |= summary_of(found.effective)
    caption = (
        "How many one case would infect, if the rates and the share susceptible stayed as they were then. Below 1, the "
        "outbreak shrinks."
    )
    caption += " The latest infections are not yet counted, so the end rests mostly on the random walk." * bool(
        outbreak.transmission.walks
    )
    times, bounds = column((edges[:-1] + edges[1:] - outbreak.discrete) / 2), quantiles_of(found.effective)
    band = Band("Reproduction number", caption, times, bounds, "", "Reproduction number", level=1.0)
    findings.bands["reproduction"] = band
    findings.sentences += [
        f"As things stand then, each case infects about {_number(found.latest)} others. "
        f"The chance that this is below 1 is {chance(float(np.mean(found.latest < 1)))}.",
        f"At the start, if everyone had been susceptible, a case would have infected about {_number(found.basic)}.",
    ]


def _number(draws: Floats) -> str:
    low, _, middle, _, high = quantiles_of(draws)
    return interval(middle, low, high)


def _stacked(parts: list[Columns]) -> Columns:
    """One table from several with the same columns. A text stands for a whole column."""
    columns: Columns = {name: [] for name in parts[0]}
    for part in parts:
        for name, cells in part.items():
            columns[name].append(np.full(len(part["time"]), cells, object) if isinstance(cells, str) else cells)
    return {name: np.concatenate(pieces) for name, pieces in columns.items()}
