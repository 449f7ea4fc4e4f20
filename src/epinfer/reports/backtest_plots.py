"""The plots of a backtest."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from epinfer.findings import QUANTILES
from epinfer.reports.backtest import span
from epinfer.reports.canvas import BLUE, INK, RED, legend, panels, shade, time_axis

if TYPE_CHECKING:
    from epinfer.reports.backtest import Backtest

HEADROOM = 2.0  # a band is cut off at so many times the greatest count or median
WIDE_RANGE = 8  # the ratio of that to the usual count, above which the small counts could not be read
ROOT_TICKS = (0, 0.025, 0.1, 0.25, 0.5, 1, 2)  # as shares of the greatest


def fans(backtest: "Backtest", happened: "pd.Series[int]") -> Figure:
    """Each fan opens from the count at its date. A shorter last period is scaled up to the length of the others."""
    figure, (axes,) = panels(height=3.3)
    period, times = backtest.settings["period"], happened.index.to_numpy()
    scores = backtest.scores[backtest.scores["target"] == happened.name]
    by_row = backtest.settings["by_row"]
    scaled = scores[[*QUANTILES, "observed"]].mul(1 if by_row else period / scores["days"], axis=0)
    axes.plot(times, happened, color=INK, linewidth=1, label="Data", zorder=3)
    for at, (_, rows) in enumerate(scores.groupby("reference_date")):
        date = rows["reference_date"].to_numpy()[:1]
        before = max(int(np.searchsorted(times, date[0], "right")) - 1, 0)
        date, then = np.minimum(date, times[before]), happened.iloc[before]
        quantiles = np.column_stack([np.full(len(QUANTILES), then), scaled.loc[rows.index, list(QUANTILES)].T])
        shade(axes, np.append(date, rows["target_end_date"].to_numpy()), quantiles, "Forecast")
        if at == 0:
            legend(figure, axes)
    axes.plot(scores["target_end_date"], scaled["observed"], "o", color=INK, markersize=2.5, zorder=3, clip_on=False)
    usual = max(happened.max(), scaled["q50"].max(), scaled["observed"].max(), 1)
    label = "Count" if by_row else f"Number in {span(period, backtest.settings['unit'])}"
    if usual > WIDE_RANGE * max(scaled["observed"].median(), 1):
        axes.set_yscale("function", functions=(lambda count: np.sqrt(np.maximum(count, 0)), np.square))
        ticks = dict.fromkeys(round(float(f"{usual * share:.1g}")) for share in ROOT_TICKS)
        axes.set_yticks(list(ticks))
        label += "\n(square-root scale)"
    axes.set_ylim(0, 1.05 * float(np.clip(scaled["q97.5"].max(), usual, HEADROOM * usual)))
    axes.set_ylabel(label)
    time_axis(axes, times)
    return figure


def scores_by_date(scores: pd.DataFrame, baseline: str) -> Figure:
    figure, (axes,) = panels(height=3.3)
    means = scores.groupby("reference_date")[["wis", "baseline_wis"]].mean()
    times = means.index.to_numpy()
    axes.plot(times, means["wis"], "o-", color=BLUE, markersize=4, label="The model", clip_on=False)
    axes.plot(times, means["baseline_wis"], "s--", color=RED, markersize=4, label=baseline.capitalize(), clip_on=False)
    axes.set(ylabel="Weighted interval score", ylim=(0, None))
    time_axis(axes, times)
    legend(figure, axes)
    return figure
