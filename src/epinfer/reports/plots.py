"""Each kind of plot."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from matplotlib import colormaps, colors, patheffects, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from epinfer.arrays import Floats
from epinfer.findings import QUANTILES, Band, Chart, Curve
from epinfer.reports.canvas import (
    AMBER,
    BLUE,
    COLOURS,
    DASHES,
    GREY,
    INK,
    RED,
    TEXT,
    legend,
    literal,
    name_panel,
    panels,
    shade,
    time_axis,
)
from epinfer.spec.batches import Laws
from epinfer.spec.families import Family, Law

if TYPE_CHECKING:
    from epinfer.reports.forecast import Forecast

NAMED_ON_MAP, MOST_SHAPES, TRACE_POINTS = 5, 1500, 200
LARGEST = 1e305  # beyond this, the limits of an axis overflow


def band(shown: Band) -> Figure:
    """Points at which the band has overflowed are left out."""
    figure, (axes,) = panels()
    drawable = (np.abs(shown.quantiles) < LARGEST).all(axis=0)
    if not drawable.any():
        _say_empty(axes)
        return figure
    if not drawable.all():
        observed = None if shown.observed is None else shown.observed[drawable]
        shown = shown._replace(x=shown.x[drawable], quantiles=shown.quantiles[:, drawable], observed=observed)
    x, quantiles = shown.x, shown.quantiles
    if shown.style == "cells":
        x = np.arange(len(x))
        for (low, high), alpha, name in (((0, 4), 0.16, "95%"), ((1, 3), 0.36, "50%")):
            axes.bar(x, quantiles[high] - quantiles[low], 0.7, quantiles[low], color=BLUE, alpha=alpha, label=name)
        axes.hlines(quantiles[2], x - 0.35, x + 0.35, color=BLUE, label="Median")
        labels, step = [literal(label, 18) for label in shown.x], math.ceil(len(x) / 24)
        axes.set_xticks(x[::step], labels[::step], rotation=90 * (max(map(len, labels)) * len(x) > 42))
        axes.set_xlim(-0.5 - 1 / len(x), len(x) - 0.5 + 1 / len(x))
    else:
        shade(axes, x, quantiles)
    if shown.observed is not None:
        axes.plot(x, shown.observed, "o", color=INK, markersize=3.5, label="Data", clip_on=False)
    if shown.level is not None:
        axes.axhline(shown.level, color=INK, linewidth=0.8, linestyle="--")
    if shown.level:
        axes.set_ylim(top=1.05 * max(1.5 * shown.level, min(quantiles[-1].max(), 2.5 * quantiles[2].max())))
    if shown.style == "log" and (quantiles[2] > 0).all() and quantiles[2].max() > 10 * quantiles[2].min():
        axes.set_yscale("log")
        axes.set_ylim(
            max(quantiles[0].min(), quantiles[2].max() / 1e7), 1.3 * min(quantiles[-1].max(), 1e7 * quantiles[2].max())
        )
        axes.yaxis.set_major_formatter(lambda value, _: f"{value:g}".replace("e-0", "e-"))
        axes.minorticks_off()
    elif quantiles.min() >= 0 and shown.style != "close":
        axes.set_ylim(bottom=0)
    axes.set(xlabel=shown.x_label, ylabel=literal(shown.y_label, 60))
    if not shown.x_label and shown.style != "cells":
        time_axis(axes, x)
    legend(figure, axes)
    return figure


def curve(shown: Curve) -> Figure:
    figure, (axes,) = panels()
    edges, hidden = shown.edges, shown.found + shown.occult

    def fill(low: Floats, high: Floats, **look: object) -> None:
        axes.fill_between(edges, np.append(low, 0), np.append(high, 0), step="post", linewidth=0, **look)  # type: ignore[arg-type]

    fill(0 * hidden, shown.found, color=BLUE, alpha=0.4, label="Infected, since detected")
    if shown.occult.any():
        fill(shown.found, hidden, facecolor=AMBER, hatch="////", edgecolor="white", label="Infected, not detected")
    if shown.detections.any() and not shown.surveyed:
        axes.step(edges, np.append(shown.detections, shown.detections[-1]), where="post", color=INK, label="Detections")
    axes.set(ylabel=f"Number in {'each ' * shown.unit[0].isalpha()}{shown.unit}", ylim=(0, None))
    time_axis(axes, edges)
    legend(figure, axes, 2)
    return figure


def fan(forecast: "Forecast", past: Curve | None) -> Figure:
    """Of the cases detected, or of those infectious where the model records no entry."""
    figure, (axes,) = panels(height=3.3)
    table, detects = forecast.table, forecast.settings.get("can_detect", True)
    times = shown = forecast.over["time"].to_numpy()[not detects : forecast.settings["days"] + 1]
    so_far = round(table["mean"].iloc[1] - table["mean"].iloc[0])
    table = table[table["quantity"] == ("total_detected" if detects else "infectious")]
    for at, (name, rows) in enumerate(table.groupby("scenario", sort=False)):
        quantiles = np.column_stack(
            [np.full((len(QUANTILES), int(detects)), so_far), rows[list(QUANTILES)].to_numpy().T]
        )
        if at:
            scenario_line(axes, times, quantiles[2], at, name)
        else:
            shade(axes, times, quantiles, "No new measures")
    if past is not None and detects:
        before = past.edges + (times[0] - past.edges[-1])
        later = np.append(np.cumsum(past.detections[::-1])[::-1], 0)
        axes.plot(before, so_far - later, color=INK, label="So far")
        shown = np.concatenate([before, times])
    axes.set(ylabel="Cases detected in all" if detects else "Number infectious", ylim=(0, None))
    time_axis(axes, shown)
    legend(figure, axes, 2)
    return figure


def scenario_line(axes: Axes, times: np.ndarray, median: Floats, number: int, name: object) -> None:
    """Scenarios are numbered from 1."""
    look = {"color": COLOURS[1:][(number - 1) % 6], "linestyle": DASHES[1:][(number - 1) % 4]}
    axes.plot(times, median, label=" " + literal(name, 24), **look)  # a leading _ would hide it


def risk_map(chart: Chart, risks: Floats, label: str) -> Figure:
    """`risks` is by row of the chart."""
    known = np.isfinite(chart.x + chart.y)
    stretch = 1 / max(math.cos(math.radians(float(np.mean(chart.y[known])))), 0.05) if chart.on_globe else 1.0
    tall = stretch * (np.ptp(chart.y[known]) + 1e-9) / (np.ptp(chart.x[known]) + 1e-9)
    figure, (axes,) = panels(height=float(np.clip(3.6 * tall, 1.2, 4.0)) + 1.3)
    size, many = float(np.clip(5000 / len(risks), 1.5, 36)), len(risks) > MOST_SHAPES
    waiting = np.flatnonzero(known & ~chart.detected)
    order, cases = waiting[np.argsort(risks[waiting], kind="stable")], known & chart.detected
    if order.size and risks[order].max() > 0:
        shades = colors.ListedColormap(colormaps["YlOrRd"](np.linspace(0.06, 1, 64)))  # ever darker, so it needs no hue
        top = min(1.0, float(risks[order].max()))
        edge = {"edgecolors": GREY, "linewidths": 0.3 * (not many), "rasterized": many}
        dots = axes.scatter(chart.x[order], chart.y[order], size, risks[order], cmap=shades, vmin=0, vmax=top, **edge)  # type: ignore[arg-type]
        bar = figure.colorbar(dots, location="bottom", aspect=30, format=ticker.PercentFormatter(1, None), pad=0.02)
        bar.set_label(label, fontsize=TEXT)
        bar.ax.tick_params(labelsize=TEXT)
        halo = [patheffects.withStroke(linewidth=2, foreground="white")]
        for row in _apart(chart, order[::-1][:NAMED_ON_MAP][risks[order[::-1][:NAMED_ON_MAP]] > 0], known):
            place, name = (chart.x[row], chart.y[row]), literal(chart.ids[row], 12)
            axes.annotate(name, place, (4, 3), textcoords="offset points", fontsize=TEXT - 1, path_effects=halo)
    else:
        axes.scatter(
            chart.x[order], chart.y[order], size, "#bbbbbb", linewidths=0, rasterized=many, label="Not detected"
        )
    look = {"marker": "x", "linewidths": 0.9 - 0.4 * many, "rasterized": many}
    axes.scatter(chart.x[cases], chart.y[cases], max(0.6 * size, 3), INK, label="Detected", **look)  # type: ignore[arg-type]
    axes.set_aspect(stretch, "datalim")
    axes.locator_params(nbins=4)
    axes.set(xlabel="Longitude" * chart.on_globe, ylabel="Latitude" * chart.on_globe)
    legend(figure, axes)
    return figure


def _apart(chart: Chart, rows: np.ndarray, known: np.ndarray) -> list[int]:
    """Those whose names would not overlap an earlier one's."""
    extent, kept = max(np.ptp(chart.x[known]), np.ptp(chart.y[known])), list[int]()
    for row in rows.tolist():
        near = (np.abs(chart.x[kept] - chart.x[row]) < 0.14 * extent) & (
            np.abs(chart.y[kept] - chart.y[row]) < 0.05 * extent
        )
        kept += [row] * (not near.any())
    return kept


def history(table: pd.DataFrame, names: list[str]) -> Figure:
    figure, found = panels(len(names), 1.55 if len(names) > 1 else 2.6)
    for axes, name in zip(found, names, strict=True):
        rows = table[table["name"] == name].drop_duplicates("time", keep="last")
        times = rows["time"].to_numpy()
        axes.fill_between(times, rows["q2.5"], rows["q97.5"], color=BLUE, alpha=0.2, linewidth=0, label="95%")
        axes.plot(times, rows["q50"], color=BLUE, marker="o" * (len(rows) < 12), markersize=3, label="Median")
        name_panel(axes, name)
        time_axis(axes, times, 3 if len(names) > 1 else 6)
    legend(figure, found[0])
    return figure


def priors(laws: Mapping[str, Law], draws: Mapping[str, Floats]) -> Figure:
    figure, found = panels(len(laws), 1.3 if len(laws) > 1 else 2.4)
    for axes, (name, law) in zip(found, laws.items(), strict=True):
        name_panel(axes, name)
        axes.set_yticks([])
        axes.spines["left"].set_visible(False)
        if not len(values := draws[name][np.abs(draws[name]) < LARGEST]):
            _say_empty(axes)
            continue
        low, high = np.quantile(values, [0.002, 0.99])
        margin = max((high - low) / 4, abs(high) * 1e-9) if high > low else abs(high) / 100 or 1.0
        first, last = np.clip([low - margin, high + margin], *law.support)
        edges = np.linspace(first, last, 41)
        if law.whole:
            edges = np.arange(np.ceil(edges[0]) - 0.5, edges[-1] + 1, np.ceil((edges[-1] - edges[0]) / 40) or 1)
        axes.stairs(
            np.histogram(values, edges)[0] / len(values), edges, fill=True, color=BLUE, alpha=0.5, label="Posterior"
        )
        flat = np.full(len(edges) - 1, 0.002)
        shares = flat if law.family == Family.FLAT else np.diff(Laws.of(law).cdf(edges)[0])
        axes.plot((edges[1:] + edges[:-1]) / 2, shares, color=RED, linestyle="--", label="Prior")
    legend(figure, max(found, key=lambda axes: len(axes.lines)))
    return figure


def _say_empty(axes: Axes) -> None:
    axes.text(0.5, 0.5, "No finite draws", ha="center", fontsize=TEXT, transform=axes.transAxes)


def traces(draws: Mapping[str, Floats]) -> Figure:
    figure, found = panels(len(draws), 1.3 if len(draws) > 1 else 2.4)
    for axes, (name, values) in zip(found, draws.items(), strict=True):
        kept = np.arange(0, values.shape[1], math.ceil(values.shape[1] / TRACE_POINTS))
        if not (drawable := np.abs(values) < LARGEST).any():
            _say_empty(axes)
        for chain, colour in zip(np.where(drawable, values, np.nan), COLOURS, strict=False):
            axes.plot(kept, chain[kept], color=colour, linewidth=0.5, alpha=0.8)
        name_panel(axes, name)
    figure.supxlabel("Draw", fontsize=TEXT)
    return figure
