"""The plots that suit a run, each with the words that go with it."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from epinfer.findings import COUNTS, EFFECT, Findings
from epinfer.reports import counts, plots, stages
from epinfer.reports.risks import risk_table

if TYPE_CHECKING:
    from epinfer.reports.result import Result

MOST_PANELS = 16
MAPS = (
    ("risk_map", "p_occult", "Risk map: now", "Chance of being infected, not yet detected"),
    ("forecast_map", "p_infected", "Risk map: ahead", "Chance of infection by the end of the forecast"),
)


class Exhibit(NamedTuple):
    title: str
    caption: str
    draw: Callable[[], Figure]


def gallery(result: "Result", findings: Findings) -> dict[str, Exhibit]:
    """By the names of the result's `plot_` methods."""
    found = {name: Exhibit(*band[:2], partial(plots.band, band)) for name, band in findings.bands.items()}
    for name, band in findings.variation.items():
        found[EFFECT + name] = Exhibit(*band[:2], partial(plots.band, band))
    if findings.curve is not None:
        caption = "The infections are the expected numbers under the model, by when they happened."
        found["curve"] = Exhibit("The outbreak so far", caption, partial(plots.curve, findings.curve))
    for name, levels in findings.counts.items():
        title, caption = next(iter(levels.values()))[:2]
        found[COUNTS + name] = Exhibit(title, caption + counts.cut_note(levels), partial(counts.fitted, levels))
    if result.forecast is not None:
        caption = "The bands hold half and 95% of the simulated futures with no new measures."
        caption += " Each scenario's line is its median." * bool(result.forecast.settings["scenarios"])
        caption = " ".join([caption, *result.forecast.settings.get("assumed", [])])
        found["forecast"] = Exhibit("Forecast", caption, partial(plots.fan, result.forecast, findings.curve))
        for at, (name, levels) in enumerate(findings.counts.items()):
            if counts.foreseen(result.forecast, name, levels):
                draw = partial(counts.fans, result.forecast, name, levels)
                exhibit = Exhibit(f"Forecast: {name}", caption + counts.cut_note(levels), draw)
                found[f"forecast-{name}" if at else "forecast"] = exhibit
    return found | _of_the_stages(findings) | _maps(result, findings) | _of_the_draws(result, findings)


def _of_the_stages(findings: Findings) -> dict[str, Exhibit]:
    found = {}
    if findings.diagram:
        caption = (
            "Stages with a thick border infect. Figures are posterior medians, averaged over individuals and time. A "
            "stage that names no test gives the results of a susceptible."
        )
        found["stages"] = Exhibit("The course of an infection", caption, partial(stages.diagram, findings.diagram))
    if (shown := findings.occupancy) and len(shown.shares):
        caption = f"{shown.caption} Where its stage is in doubt, the colours are mixed by their probabilities."
        found["individuals"] = Exhibit("Who was in which stage when", caption, partial(stages.individuals, shown))
    if shown:
        caption = "The number in each stage, detected or not."
        caption += f" Only the first {stages.MOST_PANELS} are shown." * (len(shown.totals) > stages.MOST_PANELS)
        found["totals"] = Exhibit("How many were in each stage", caption, partial(stages.totals, shown))
    return found


def _maps(result: "Result", findings: Findings) -> dict[str, Exhibit]:
    if (chart := findings.chart) is None:
        return {}
    table, found = risk_table(result).set_index("id").loc[list(chart.ids)], {}
    for name, column, title, label in MAPS:
        if column in table and (risks := np.nan_to_num(table[column].to_numpy())).any():
            caption = "Darker is likelier. Some of those most at risk are named."
            found[name] = Exhibit(title, caption, partial(plots.risk_map, chart, risks, label))
    plain = Exhibit("Map", "Where the cases were.", partial(plots.risk_map, chart, np.zeros(len(table)), ""))
    return {"risk_map": found.get("forecast_map", plain)} | found


def _of_the_draws(result: "Result", findings: Findings) -> dict[str, Exhibit]:
    found, summary, history = {}, result.summary, result.history
    hidden = ["n_occult"] * bool(summary["sd"].get("n_occult", 0) > 0)
    names = (hidden + list(findings.priors))[:MOST_PANELS]
    draws = {name: result.posterior["posterior"][name].to_numpy() for name in names}
    cut = f" Only the first {MOST_PANELS} quantities are shown." * (len(hidden) + len(findings.priors) > MOST_PANELS)
    if names and history is not None and history["time"].nunique() > 1:
        caption = f"Each estimate as it stood, given the data up to that time.{cut}"
        found["history"] = Exhibit("Estimates day by day", caption, partial(plots.history, history, names))
    if "maximum" in result.run:
        return found
    if laws := {name: law for name, law in findings.priors.items() if name in draws}:
        caption = f"Where the posterior looks like the prior, the data have said little.{cut}"
        found["priors"] = Exhibit("Priors and posteriors", caption, partial(plots.priors, laws, draws))
    if names:
        caption = f"Each colour is one chain of draws. They should overlap, and not drift.{cut}"
        found["traces"] = Exhibit("Traces", caption, partial(plots.traces, draws))
    return found
