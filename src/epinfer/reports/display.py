"""Results and descriptions as plain text."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from epinfer.errors import counted
from epinfer.rounding import chance, decimals, significant

if TYPE_CHECKING:
    import pandas as pd

    from epinfer.reports.result import Result

MOST_AT_RISK = 5


def printable(text: str) -> str:
    """Users' text must not steer the terminal."""
    return "".join(char if char.isprintable() or char == "\n" else ascii(char)[1:-1] for char in text)


def render(result: "Result") -> str:
    summary, individuals, run, folder = result.summary, result.individuals, result.run, result.folder
    parts = [run["headline"], aligned(summary_cells(summary, run))]
    if individuals is not None and "p_occult" in individuals and (individuals["p_occult"] > 0).any():
        top = individuals[individuals["p_occult"] > 0].head(MOST_AT_RISK)
        ranked = ", ".join(f"{name} ({chance(risk)})" for name, risk in zip(top["id"], top["p_occult"], strict=True))
        parts.append(f"Most likely to be infected but not detected: {ranked}.")
    closing = [effort(run), *run["notes"], *(f"Warning: {warning}" for warning in result.warnings)]
    if folder is not None and run.get("checks", {}).get("report", True):
        closing.append(f"Stored in {folder}, with a report in {folder / 'report.html'}")
    elif folder is not None:
        closing.append(f"Stored in {folder}")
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
    """A count, from its mean and 95% interval."""
    mean, low, high = (row[key] for key in ("mean", "q2.5", "q97.5"))
    middle = decimals(mean, 0) if mean < 1 else significant(round(mean, 0), 9)
    if noun:
        middle += f" {noun}" if middle == "1" else f" {noun}s"
    return f"about {middle} ({count_range(low, high)})"


def count_range(low: float, high: float) -> str:
    return " to ".join(significant(round(count, 0), 9) for count in (low, high))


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
        *([name, *(number(row[column], column) for column in titles)] for name, row in shown),
    ]


def aligned(rows: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows)


def number(value: float, column: str) -> str:
    if math.isnan(value):
        return "-"
    if column == "ess" or 1e3 <= abs(value) < 1e7:
        return f"{value:,.0f}"
    if column == "r_hat" and value < 100:
        return "1.009" if 1.009 < value < 1.01 else f"{value:.3f}"  # 1.010 would seem to miss the stopping rule
    return significant(value, 4)


def outline(headline: str, sections: Mapping[str, Sequence[tuple[str, str]]]) -> str:
    width = max(len(key) for rows in sections.values() for key, _ in rows)
    blocks = [
        "\n".join([title, *(f"  {key:{width}}  {text}" for key, text in rows)])
        for title, rows in sections.items()
        if rows
    ]
    return printable("\n\n".join([headline, *blocks]))
