"""The look that all plots share. They are narrow, so that their text can be read on a phone."""

import io
import math
import warnings
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib import dates, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from epinfer.arrays import Floats

# Okabe and Ito's, which colour-blind readers can tell apart. Dashes tell them apart in grey as well.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
DASHES: tuple[Any, ...] = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
BLUE, RED, AMBER, INK, GREY = COLOURS[0], COLOURS[1], COLOURS[4], "#222222", "#777777"
WIDTH, TEXT = 4.4, 9.5  # inches, and points


class Plot(Figure):
    """It shows itself in a notebook, without pyplot."""

    def _repr_png_(self) -> bytes:
        self.savefig(picture := io.BytesIO(), format="png", dpi=130)
        return picture.getvalue()


def panels(count: int = 1, height: float = 3.0) -> tuple[Figure, list[Axes]]:
    """In two columns, if there are several. `height` is that of a row."""
    columns = min(count, 2)
    rows = math.ceil(count / columns)
    figure = Plot(figsize=(WIDTH, height * rows + 0.25 * (count > 1)), layout="constrained")
    found = [figure.add_subplot(rows, columns, at + 1) for at in range(count)]
    for axes in found:
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(labelsize=TEXT - (count > 1), length=2.5)
        axes.xaxis.label.set_fontsize(TEXT)
        axes.yaxis.label.set_fontsize(TEXT)
        axes.locator_params(nbins=3 if count > 1 else 6)
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_formatter(ticker.FuncFormatter(_tick))
    return figure, found


def _tick(value: float, _: int) -> str:
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e6 and not value % 1 else f"{value:.6g}".replace("e-0", "e-")


def literal(text: object, most: int = 40) -> str:
    """A user's text, which must not be read as mathematics, nor crowd out the plot."""
    shown = "".join(char if char.isprintable() else " " for char in str(text))
    return (shown if len(shown) <= most else shown[: most - 1] + "\u2026").replace("$", r"\$")


def name_panel(axes: Axes, name: str) -> None:
    axes.set_title(literal(name, 24), fontsize=TEXT, loc="left", y=1.0)


def time_axis(axes: Axes, times: np.ndarray, most: int = 6) -> None:
    """In calendar dates, where the times are those."""
    if not np.issubdtype(times.dtype, np.datetime64):
        axes.set_xlabel("Time" if most > 3 else "")
        return
    calendar: Any = dates
    days = float(np.ptp(times) / np.timedelta64(1, "D"))
    ticks = min(most, 4) if days > 200 else most  # a month with its year is the widest label
    locator = calendar.AutoDateLocator(minticks=2, maxticks=ticks + 1, interval_multiples=days > 100)
    axes.xaxis.set_major_locator(calendar.DayLocator(interval=math.ceil(days / most)) if 1 <= days <= 100 else locator)
    style = "%b %Y" if days > 200 else "%d %b" if days >= 1 else "%H:%M"
    axes.xaxis.set_major_formatter(lambda value, _: calendar.num2date(value).strftime(style).lstrip("0"))
    years = dict.fromkeys(str(time.astype("datetime64[Y]")) for time in (times.min(), times.max()))
    axes.set_xlabel(" to ".join(years) if most > 3 and days <= 200 else "")


def shade(axes: Axes, x: np.ndarray, quantiles: Floats, label: str = "Median") -> None:
    """A median, with its 50% and 95% bands."""
    for (low, high), alpha, name in (((0, 4), 0.16, "95%"), ((1, 3), 0.36, "50%")):
        axes.fill_between(x, quantiles[low], quantiles[high], color=BLUE, alpha=alpha, linewidth=0, label=name)
    axes.plot(x, quantiles[2], color=BLUE, label=label, marker="o" if len(x) == 1 else "")


def legend(figure: Figure, axes: Axes, columns: int = 4) -> None:
    handles, labels = axes.get_legend_handles_labels()
    if not handles:
        return
    look: dict[str, Any] = {"fontsize": TEXT, "frameon": False, "columnspacing": 1.0, "handletextpad": 0.4}
    figure.legend(handles, labels, loc="outside upper center", ncols=columns, handlelength=1.7, **look)


def svg(figure: Figure) -> bytes:
    """Text is left to the browser, which has the fonts that users' names may need."""
    with mpl.rc_context({"svg.fonttype": "none", "svg.hashsalt": "epinfer"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")
        figure.savefig(picture := io.BytesIO(), format="svg", dpi=200, metadata={"Date": None, "Creator": None})
    return picture.getvalue()
