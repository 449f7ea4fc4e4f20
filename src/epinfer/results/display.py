"""Results and descriptions as plain text."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from epinfer.errors import counted

if TYPE_CHECKING:
    import pandas as pd

    from epinfer.results.result import Result

MOST_AT_RISK = 5


def printable(text: str) -> str:
    """Users' text must not steer the terminal."""
    return "".join(char if char.isprintable() or char == "\n" else ascii(char)[1:-1] for char in text)


def render(
    summary: "pd.DataFrame", individuals: "pd.DataFrame | None", run: Mapping[str, Any], folder: Path | None
) -> str:
    parts = [run["headline"], _aligned(summary_cells(summary, run))]
    if individuals is not None and "p_occult" in individuals and (individuals["p_occult"] > 0).any():
        top = individuals[individuals["p_occult"] > 0].head(MOST_AT_RISK)
        ranked = ", ".join(f"{name} ({risk:.0%})" for name, risk in zip(top["id"], top["p_occult"], strict=True))
        parts.append(f"Most likely to be infected but not detected: {ranked}.")
    closing = [effort(run), *run["notes"]]
    closing += [f"Warning: {warning}" for warning in run["warnings"]] + [
        f"Stored in {folder}, with a report in {folder and folder / 'report.html'}"
    ] * (folder is not None)
    return printable("\n\n".join([*parts, "\n".join(closing)]))


def effort(run: Mapping[str, Any]) -> str:
    work = f"{counted(run['chains'], 'chain')} of {run['draws']:,} draws, " if "draws" in run else ""
    work = f"{run['particles']:,} particles, " if run["particles"] and run["method"] != "mcwm" else work
    work = f"{run['simulations']:,} simulations, " if "simulations" in run else work
    state = "converged" if run["converged"] else "NOT converged"
    return f"Method {run['method']}, seed {run['seed']}: {work}{state}, {run['seconds']:.1f} s."


def day_line(result: "Result") -> str:
    """The state of an outbreak in progress, on one line."""
    assert result.history is not None
    assert result.individuals is not None
    occults, cases = result.summary.loc["n_occult"], result.history["detected"].iloc[-1]
    hidden = f"{occults['q50']:.0f} more infected ({occults['q2.5']:.0f} to {occults['q97.5']:.0f})"
    return f"{result.run['until']}: {cases} detected, about {hidden}. Visit {', '.join(result.individuals['id'][:3])}."


def about(row: Any, noun: str) -> str:
    """A count, from its median and 95% interval."""
    middle = counted(round(row["q50"]), noun).strip() if noun else f"{row['q50']:,.0f}"
    return f"about {middle} ({row['q2.5']:,.0f} to {row['q97.5']:,.0f})"


def chance(probability: float) -> str:
    """Draws cannot show that anything is certain or impossible."""
    return "under 1%" if probability < 0.005 else "over 99%" if probability > 0.995 else f"{probability:.0%}"


def summary_cells(summary: "pd.DataFrame", run: Mapping[str, Any]) -> list[list[str]]:
    """A row of titles, and then one for each quantity."""
    titles = {
        "mean": "mean",
        "sd": "sd",
        "q2.5": "2.5%",
        "q50": "median",
        "q97.5": "97.5%",
        "ess": "ESS",
        "r_hat": "R-hat",
    }
    if "maximum" in run:
        titles = {"mean": "estimate", "sd": "error", "q2.5": "2.5%", "q97.5": "97.5%"}
    shown = [(str(name), row) for name, row in summary.iterrows() if not (name == "n_occult" and row["mean"] == 0)]
    return [
        ["", *titles.values()],
        *([name, *(_number(row[column], column) for column in titles)] for name, row in shown),
    ]


def _aligned(rows: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows)


def _number(value: float, column: str) -> str:
    if math.isnan(value):
        return "-"
    if column == "ess" or 1e3 <= abs(value) < 1e7:
        return f"{value:,.0f}"
    return f"{value:.3f}" if column == "r_hat" else f"{value:.4g}"


def outline(headline: str, sections: Mapping[str, Sequence[tuple[str, str]]]) -> str:
    width = max(len(key) for rows in sections.values() for key, _ in rows)
    blocks = [
        "\n".join([title, *(f"  {key:{width}}  {text}" for key, text in rows)])
        for title, rows in sections.items()
        if rows
    ]
    return printable("\n\n".join([headline, *blocks]))
