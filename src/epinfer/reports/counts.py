"""The plots of one section [counts.NAME], with a panel for each level."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from epinfer.findings import QUANTILES, Band, series_label
from epinfer.reports.canvas import INK, TEXT, legend, literal, name_panel, panels, shade, time_axis
from epinfer.reports.plots import scenario_line

if TYPE_CHECKING:
    from epinfer.reports.forecast import Forecast

MOST_PANELS, FEWEST_PAST_ROWS = 24, 10
HEADROOM = 3.0  # a forecast's band is cut off at so many times the greatest count or median


def cut_note(levels: Mapping[str, Band]) -> str:
    return f" These are the {MOST_PANELS} largest of {len(levels):,}." * (len(levels) > MOST_PANELS)


def fitted(levels: Mapping[str, Band]) -> Figure:
    figure, found = _panels(levels)
    for level, axes in found.items():
        band = levels[level]
        shade(axes, band.x, band.quantiles)
        _add_data(axes, band, band.x, len(found) > 1)
        axes.set_ylim(0, max(axes.get_ylim()[1], 1.0))
    legend(figure, next(iter(found.values())))
    return figure


def foreseen(forecast: "Forecast", name: str, levels: Mapping[str, Band]) -> bool:
    """Whether a row of the section falls within the forecast."""
    return bool(forecast.table["quantity"].isin([series_label(name, level) for level in levels]).any())


def fans(forecast: "Forecast", name: str, levels: Mapping[str, Band]) -> Figure:
    """Each fan opens from the fitted band at the last row. Only the recent rows are shown before it."""
    figure, found = _panels(levels)
    for level, axes in found.items():
        table = forecast.table[forecast.table["quantity"] == series_label(name, level)]
        band = _latest(levels[level], max(2 * table["time"].nunique(), FEWEST_PAST_ROWS))
        times, usual, highest = band.x[-1:], band.quantiles[2].max(), band.quantiles[-1, -1]
        for at, (scenario, rows) in enumerate(table.groupby("scenario", sort=False)):
            times = np.append(band.x[-1:], rows["time"].to_numpy())
            quantiles = np.column_stack([band.quantiles[:, -1], rows[list(QUANTILES)].to_numpy().T])
            usual = max(usual, quantiles[2].max())
            if at:
                scenario_line(axes, times, quantiles[2], at, scenario)
            else:
                shade(axes, times, quantiles, "No new measures")
                highest = quantiles[-1].max()
        _add_data(axes, band, np.append(band.x, times), len(found) > 1)
        usual = max(usual, _counted(band).max(), 1.0)
        axes.set_ylim(0, 1.05 * float(np.clip(highest, usual, HEADROOM * usual)))
    legend(figure, max(found.values(), key=lambda axes: len(axes.lines)), 2)
    return figure


def _latest(band: Band, rows: int) -> Band:
    assert band.observed is not None
    return band._replace(x=band.x[-rows:], quantiles=band.quantiles[:, -rows:], observed=band.observed[-rows:])


def _counted(band: Band) -> np.ndarray:
    assert band.observed is not None
    return np.nan_to_num(band.observed)


def _panels(levels: Mapping[str, Band]) -> tuple[Figure, dict[str, Axes]]:
    largest = sorted(levels, key=lambda level: -_counted(levels[level]).sum())[:MOST_PANELS]
    shown, first = [level for level in levels if level in largest], levels[largest[0]]
    figure, found = panels(len(shown), 3.2 if len(shown) == 1 else 2.7 if len(shown) == 2 else 1.5)
    for level, axes in zip(shown, found, strict=True):
        name_panel(axes, level)
        axes.yaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    figure.supylabel(literal(first.y_label, 44), fontsize=TEXT)
    if len(shown) > 1 and first.x.dtype.kind == "f":
        figure.supxlabel("Time", fontsize=TEXT)
    return figure, dict(zip(shown, found, strict=True))


def _add_data(axes: Axes, band: Band, times: np.ndarray, narrow: bool) -> None:
    assert band.observed is not None
    size = float(np.clip((70 if narrow else 160) / len(times), 1.5, 3.5))
    axes.plot(band.x, band.observed, "o", color=INK, markersize=size, label="Data", clip_on=False)
    time_axis(axes, times, 3 if narrow else 6)
