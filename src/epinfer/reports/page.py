"""report.html: one page that needs nothing else. The template escapes all text."""

import base64
import math
import re
from collections.abc import Mapping
from functools import cache
from typing import TYPE_CHECKING, Any, NamedTuple

import jinja2
import numpy as np
import pandas as pd

from epinfer.errors import briefly
from epinfer.findings import CHECKS, COUNTS, EFFECT, Findings
from epinfer.reports import forecast as forecasts
from epinfer.reports import quoted
from epinfer.reports.display import about, count_range, effort, summary_cells
from epinfer.reports.risks import risk_table
from epinfer.rounding import chance, decimals, interval, percent, significant

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from epinfer.reports.result import Result

MOST_ROWS, MOST_STATED, MOST_NAMED, MOST_SPREADERS = 200, 6, 3, 10
SECTIONS = {
    "now": ("curve", "forecast", "infections", "susceptible", "risk_map", "forecast_map"),
    "stages": ("stages", "individuals", "totals"),
    "spread": ("reproduction", "kernel", "history"),
    "checks": (*CHECKS, "residuals", "priors", "traces"),
}
OF_A_WARD = {"n_imported": "arrived colonised", "n_acquired": "became colonised on the ward"}
RISK_TITLES = {
    "p_occult": "Infected now, not detected",
    "p_ever_infected": "Infected so far",
    "p_infected": "Infected by the forecast's end",
    "p_detected": "Detected by then",
    "p_imported": "Arrived colonised",
    "p_acquired": "Colonised on the ward",
}


class Sheet(NamedTuple):
    """A table. Each cell is its text, and the value by which it sorts if that is not the text."""

    titles: list[str]
    rows: list[list[tuple[str, float | None]]]
    caption: str = ""
    sortable: bool = False


@cache
def templates() -> jinja2.Environment:
    loader = jinja2.PackageLoader("epinfer.reports")
    return jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True, undefined=jinja2.StrictUndefined)


def plain(rows: list[list[str]], caption: str = "") -> Sheet:
    return Sheet(rows[0], [[(cell, None) for cell in row] for row in rows[1:]], caption)


def fragment(result: "Result") -> str:
    """For a notebook."""
    summary = plain(summary_cells(result.summary, result.run))
    template = templates().get_template("summary.html")
    return template.render(run=result.run, summary=summary, effort=effort(result.run), warnings=result.warnings)


class Picture(NamedTuple):
    title: str
    caption: str
    svg: str  # in base 64


def encoded(figure: "Figure") -> str:
    from epinfer.reports.canvas import svg

    return base64.b64encode(svg(figure)).decode()


def compact(model: str) -> str:
    """The text of a model file, with each list on one line."""
    return re.sub(r"(?<=\[)\n +|,\n(?=\])|\n {3}(?= )", "", model)


def pictures_of(result: "Result", findings: Findings) -> tuple[dict[str, Picture], list[str]]:
    """The plots by name, and a note on each that could not be drawn."""
    from epinfer.reports.gallery import gallery

    exhibits, pictures, notes = gallery(result, findings), {}, []
    if exhibits.get("forecast_map") is exhibits.get("risk_map"):
        exhibits.pop("forecast_map", None)
    for name, (title, caption, draw) in exhibits.items():
        try:
            with np.errstate(all="ignore"):
                pictures[name] = Picture(title, caption, encoded(draw()))
        except Exception as error:  # whatever the draws hold, the rest of the page is of use
            notes.append(f'The plot "{title}" could not be drawn from these draws ({briefly(error)}).')
    return pictures, notes


def page(
    result: "Result",
    findings: Findings,
    pictures: Mapping[str, Picture],
    model: str,
    checksums: Mapping[str, str],
    command: str,
) -> str:
    run, forecast, left_out = result.run, result.forecast, list(findings.left_out.values())
    scenarios = None
    if forecast is not None and forecast.settings["scenarios"]:
        cells = forecasts.comparison(forecast).reset_index(names="Scenario")
        caption = "Means, with 95% intervals."
        if forecast.settings.get("same_luck", True):
            caption += " Every scenario meets the same luck, so only the measures differ."
        scenarios = plain([[str(name).capitalize() for name in cells], *cells.to_numpy().tolist()], caption)
    quantities = pd.DataFrame(findings.tables.get("quantities", {}))
    plots = {
        section: [(name, pictures[name]) for name in names if name in pictures] for section, names in SECTIONS.items()
    }
    if findings.counts:
        first = [(name, picture) for name, picture in pictures.items() if name.startswith((COUNTS, "forecast"))]
        plots["now"] = list(dict(first + plots["now"]).items())
    plots["spread"] += [(name, picture) for name, picture in pictures.items() if name.startswith(EFFECT)]
    figures = None
    if len(quantities):
        figures = plain(quoted.cells(quantities, findings.unit, findings.open_ended), quoted.CAPTION)
    return (
        templates()
        .get_template("report.html")
        .render(
            run=run,
            sentences=_sentences(result, findings),
            warnings=run["warnings"],
            left_out=left_out,
            notes=[note for note in run["notes"] if note not in left_out]
            + (forecast.settings["notes"] if forecast else []),
            plots=plots,
            open_ended=findings.open_ended or not findings.diagram,
            can_forecast=findings.open_ended and forecast is None,
            scenarios=scenarios,
            measures=forecast.settings["scenarios"] if forecast else [],
            quantities=figures,
            definitions=quoted.definitions(quantities, findings.open_ended) if figures else [],
            at_risk=_at_risk(result),
            summary=_summary(result),
            routes=_routes(result.routes),
            spreaders=_spreaders(result.spreaders),
            sources=_sources(result.sources),
            effort=effort(run),
            model=compact(model),
            checksums=checksums,
            command=command,
        )
    )


def _sentences(result: "Result", findings: Findings) -> list[str]:
    """The hidden state and the future come first, then what the model file derives, or else its parameters."""
    summary, found = result.summary, []
    if summary["mean"].get("n_occult", 0) > 0:
        assert result.individuals is not None
        state = (
            "were colonised and never found" if result.run["study"] == "ward" else "are infected but not yet detected"
        )
        found.append(f"Besides those detected, {about(summary.loc['n_occult'], '')} {state}.")
        top = result.individuals[result.individuals["p_occult"] > 0].head(MOST_NAMED)
        named = ", ".join(f"{name} ({chance(risk)})" for name, risk in zip(top["id"], top["p_occult"], strict=True))
        found[-1] += f" The likeliest: {named}." * bool(named)
    found += forecasts.sentences(result.forecast) if result.forecast else []
    if len(quantities := pd.DataFrame(findings.tables.get("quantities", {}))):
        found += quoted.sentences(quantities, findings.unit)
    varying = [
        str(name)
        for name in summary.index[(summary["sd"] != 0) & (summary["q50"].abs() < math.inf)]
        if name != "n_occult" and name not in _counts(findings)
    ]
    stated = sorted(varying, key=lambda name: name in findings.priors)[: MOST_STATED - min(len(found), 3)]
    return found + findings.sentences + [_estimate(name, result, findings) for name in stated]


def _counts(findings: Findings) -> list[str]:
    """Those of a model with stages, which its plots show better than a sentence."""
    stages = [box.name for box in findings.diagram or ()] or (findings.occupancy.stages if findings.occupancy else [])
    return [f"n_{name}" for name in ("infections", *stages)] if stages else []


def _estimate(name: str, result: "Result", findings: Findings) -> str:
    row: Any = result.summary.loc[name]
    draws = result.posterior["posterior"][name].to_numpy()
    middle, low, high = (float(row[key]) for key in ("q50", "q2.5", "q97.5"))
    meaning = findings.meanings.get(name)
    subject = name if meaning in (None, name) else f"{name} ({meaning})"
    if name == "P(R0>1)":
        return f"The chance that R0 is above 1 is {chance(row['mean'])}."
    if name in OF_A_WARD:
        return f"{about(row, 'patient').capitalize()} {OF_A_WARD[name]}."
    if draws.size > 1 and np.isin(draws, (0, 1)).all():  # as a comparison is, whose median says little
        return f"The chance that {subject} is true (1) is {chance(row['mean'])}."
    if draws.size > 1 and low == high:
        return f"The chance that {subject} is {significant(middle, 6)} is {chance(float(np.mean(draws == middle)))}."
    if not math.isfinite(high - low):
        return f"{subject} is about {significant(middle, 3)}."
    return f"{subject} is about {interval(middle, low, high)}."


def _summary(result: "Result") -> Sheet:
    """The interval comes first, as a phone shows only the first columns."""
    rows = summary_cells(result.summary, result.run)
    order = sorted(range(len(rows[0])), key=lambda at: rows[0][at] not in ("", "estimate", "median", "2.5%", "97.5%"))
    return plain([[row[at] for at in order] for row in rows])


def _share(value: float) -> tuple[str, float]:
    return percent(value), round(value, 5)


def _at_risk(result: "Result") -> Sheet | None:
    if result.individuals is None:
        return None
    table = risk_table(result)
    names = [name for name in RISK_TITLES if name in table and table[name].any()]
    if not names:
        return None
    table = table if "p_acquired" in table else table[table["status"] != "detected"]
    table = table[table[names].any(axis=1)].sort_values(names, ascending=False, kind="stable")
    if table.empty:
        return None
    rows = [[(str(row[0]), None), *map(_share, row[1:])] for row in table[["id", *names]].head(MOST_ROWS).to_numpy()]
    titles = [RISK_TITLES[name] for name in names]
    titles[0] = "Colonised, not found" if "p_acquired" in table and names[0] == "p_occult" else titles[0]
    return Sheet(["Id", *titles], rows, _cut(len(table), "individuals.csv"), sortable=True)


def _cut(count: int, file: str) -> str:
    return f"The first {MOST_ROWS} of {count:,}; {file} has all." * (count > MOST_ROWS)


def _routes(table: pd.DataFrame | None) -> Sheet | None:
    if table is None or len(table) < 2:
        return None
    rows = [
        [row["kind"], percent(row["share"]), f"{percent(row['q2.5'])} to {percent(row['q97.5'])}", row["route"]]
        for _, row in table.iterrows()
    ]
    return plain([["Kind of contact", "Share of infections", "95% interval", "Term of the rate"], *rows])


def _spreaders(table: pd.DataFrame | None) -> Sheet | None:
    if table is None:
        return None
    top, rows = table[table["mean"] > 0].head(MOST_SPREADERS), []
    unfinished = bool(top["p_active"].any())
    for _, row in top.iterrows():
        cells = [row["id"], decimals(row["mean"], 1), count_range(row["q2.5"], row["q97.5"])]
        rows.append(cells + [percent(row["p_active"])] * unfinished)
    titles = ["Case", "Infected" + " so far" * unfinished, "95% interval", *["May infect more"] * unfinished]
    return plain([titles, *rows], "The expected number that each infected, detected or not. spreaders.csv has all.")


def _sources(table: pd.DataFrame | None) -> Sheet | None:
    """The likeliest source of each case, the latest first."""
    if table is None:
        return None

    def moment(time: Any) -> str:
        return (
            f"{time.day} {time:%b}"
            if isinstance(time, pd.Timestamp)
            else f"{round(time, 1) + 0.0:.10g}"
            if time == time
            else "?"
        )

    best = table.drop_duplicates("id")[::-1]
    rows = []
    for _, row in best.head(MOST_ROWS).iterrows():
        low, middle, high = (row[f"infected_{key}"] for key in ("q2.5", "q50", "q97.5"))
        when = moment(middle) + f" ({moment(low)} to {moment(high)})" * (moment(low) != moment(high))
        order = middle.timestamp() if isinstance(middle, pd.Timestamp) else middle
        rows.append([(row["id"], None), (row["source"], None), _share(row["probability"]), (when, order)])
    return Sheet(
        ["Case", "Likeliest source", "Chance", "Infected"], rows, _cut(len(best), "sources.csv"), sortable=True
    )
