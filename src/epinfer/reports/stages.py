"""The plots of a model with stages: its diagram, and who was in which stage when."""

import textwrap
from collections.abc import Sequence

import numpy as np
from matplotlib import colors, patches
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from epinfer.arrays import Floats
from epinfer.findings import Occupancy, StageBox
from epinfer.reports.canvas import (
    GREY,
    INK,
    RED,
    TEXT,
    WIDTH,
    Plot,
    legend,
    literal,
    name_panel,
    panels,
    shade,
    time_axis,
)

HUES = ("#0072B2", "#E69F00", "#D55E00", "#009E73", "#CC79A7", "#56B4E9", "#000000", "#F0E442", "#882255", "#44AA99")
LINE, GAP, LANE, LETTER = 0.175, 0.3, 0.2, 0.064  # inches: of text, between boxes, between side arrows, of a letter
MOST_PANELS = 12
ABSENT = "#eee8dc"


def colours_of(stages: Sequence[str]) -> dict[str, str]:
    plain = {"susceptible": "#ffffff", "recovered": "#bbbbbb"}
    others = [name for name in stages if name not in plain]
    return {name: HUES[at % len(HUES)] for at, name in enumerate(others)} | plain


def diagram(boxes: Sequence[StageBox]) -> Figure:
    """The stages in a column. Arrows that skip a stage run down its left side, and those that go back up its right."""
    colours, boxes = colours_of([box.name for box in boxes]), _in_order(boxes)
    place = {box.name: at for at, box in enumerate(boxes)}
    arrows = [(at, place[name], label) for at, box in enumerate(boxes) for name, label in box.arrows.items()]
    down = _lanes([arrow for arrow in arrows if arrow[1] > arrow[0] + 1])
    up = _lanes([arrow for arrow in arrows if arrow[1] <= arrow[0]])
    margins = [0.05 + (0.3 + min(LANE * (max(side.values()) + 1), 0.9) if side else 0.3) for side in (down, up)]
    left, right = margins[0], WIDTH - margins[1]
    texts = [
        [part for line in box.lines for part in textwrap.wrap(line, int((right - left - 0.3) / LETTER))]
        for box in boxes
    ]
    heights = np.array([LINE * (len(lines) + 1) + 0.14 for lines in texts])
    tops = 0.05 + np.append(0, np.cumsum(heights + GAP))[:-1]
    figure = Plot(figsize=(WIDTH, tops[-1] + heights[-1] + 0.05))
    axes = figure.add_axes((0, 0, 1, 1), xlim=(0, WIDTH), ylim=(tops[-1] + heights[-1] + 0.05, 0))
    axes.set_axis_off()
    for box, lines, top, height in zip(boxes, texts, tops, heights, strict=True):
        look = {"edgecolor": RED if box.infects else GREY, "linewidth": 1.8 if box.infects else 0.8}
        axes.add_patch(patches.Rectangle((left, top), 0.12, height, facecolor=colours[box.name], linewidth=0))
        axes.add_patch(patches.Rectangle((left, top), right - left, height, fill=False, **look))  # type: ignore[arg-type]
        axes.text(left + 0.2, top + 0.07, literal(box.name, 28), va="top", fontsize=TEXT, fontweight="bold")
        for at, line in enumerate(lines):
            axes.text(left + 0.2, top + 0.08 + LINE * (at + 1), literal(line, 80), va="top", fontsize=TEXT - 1)
    for source, target, label in arrows:
        if target == source + 1:
            _arrow(axes, [((left + right) / 2, tops[target] - GAP), ((left + right) / 2, tops[target])])
            axes.text((left + right) / 2 + 0.08, tops[target] - GAP / 2, label, va="center", fontsize=TEXT - 1)
    for lanes, edge, side in ((down, left, -1), (up, right, 1)):
        for (source, target, label), lane in lanes.items():
            lane_count = max(lanes.values()) + 1
            x = edge + side * (0.25 + lane * min(LANE, 0.9 / lane_count))
            spread = 0.3 * (lane + 1) / lane_count
            leaves = tops[source] + heights[source] * (0.5 - side * (0.4 - spread))
            arrives = tops[target] + heights[target] * (0.5 + side * (0.4 - spread))
            _arrow(axes, [(edge, leaves), (x, leaves), (x, arrives), (edge, arrives)])
            halo = {"facecolor": "white", "edgecolor": "none", "pad": 1}
            words = {"ha": "center", "va": "center", "fontsize": TEXT - 1, "rotation": 90, "bbox": halo}
            axes.text(x, (leaves + arrives) / 2, label, **words)  # type: ignore[arg-type]
    return figure


def _in_order(boxes: Sequence[StageBox]) -> list[StageBox]:
    """So that arrows run down, where they can, and a chain stays together: the reverse of a depth-first search."""
    by_name, visited, finished = {box.name: box for box in boxes}, set[str](), list[StageBox]()

    def visit(box: StageBox) -> None:
        visited.add(box.name)
        for name in reversed(box.arrows):
            if name not in visited:
                visit(by_name[name])
        finished.append(box)

    visit(boxes[0])
    return [*reversed(finished), *(box for box in boxes if box.name not in visited)]


def _lanes(arrows: list[tuple[int, int, str]]) -> dict[tuple[int, int, str], int]:
    """For each arrow, the innermost lane that no shorter arrow beside it has."""
    lanes: dict[tuple[int, int, str], int] = {}
    for arrow in sorted(arrows, key=lambda arrow: abs(arrow[0] - arrow[1])):
        low, high = sorted(arrow[:2])
        taken = {lane for other, lane in lanes.items() if min(other[:2]) < high and max(other[:2]) > low}
        lanes[arrow] = min(set(range(len(arrows))) - taken)
    return lanes


def _arrow(axes: Axes, points: list[tuple[float, float]]) -> None:
    axes.plot(*zip(*points[:-1], strict=True), color=INK, linewidth=1)
    look = {"arrowstyle": "-|>", "color": INK, "linewidth": 1, "shrinkA": 0, "shrinkB": 1}
    axes.annotate("", points[-1], points[-2], arrowprops=look)


def totals(shown: Occupancy) -> Figure:
    names = shown.stages[:-1][:MOST_PANELS]
    figure, found = panels(len(names), 1.5 if len(names) > 1 else 2.6)
    for axes, name, quantiles in zip(found, names, shown.totals, strict=False):
        shade(axes, shown.times, quantiles)
        name_panel(axes, name)
        axes.set_ylim(0, max(1.0, 1.05 * quantiles.max()))
        axes.yaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
        time_axis(axes, shown.times, 3 if len(names) > 1 else 6)
        axes.set_xlabel("" if shown.x_label else axes.get_xlabel())
    if shown.x_label or (len(names) > 1 and shown.times.dtype.kind == "f"):
        figure.supxlabel(shown.x_label or "Time", fontsize=TEXT)
    legend(figure, found[0])
    return figure


def individuals(shown: Occupancy) -> Figure:
    """Each cell mixes the colours of the stages by their probabilities."""
    rows, colours = len(shown.shares), colours_of(shown.stages)
    named = len(shown.labels) == rows
    figure, (axes,) = panels(height=1.3 + (max(0.105 * rows, 1.0) if named else 3.6))
    picture = np.clip(shown.shares @ np.array([colors.to_rgb(colours[name]) for name in shown.stages]), 0, 1)
    if (absent := ~shown.shares.any(axis=2)).any():
        picture[absent], colours = colors.to_rgb(ABSENT), colours | {"not present": ABSENT}
    axes.pcolormesh(_edges(shown.times), np.arange(rows + 1), picture, rasterized=True)
    axes.set_ylim(rows, 0)
    places = np.array(list(shown.labels), np.float64)
    axes.set_yticks(places + 0.5 * named, [literal(label, 12) for label in shown.labels.values()])
    axes.tick_params(axis="y", labelsize=TEXT - 3, length=0)
    if not named:
        axes.hlines(places[1:], 0, 1, color=GREY, linewidth=0.4, transform=axes.get_yaxis_transform())
    time_axis(axes, shown.times)
    axes.set(xlabel=shown.x_label or axes.get_xlabel(), ylabel="Individuals" if named or not len(places) else "Groups")
    for name in [*shown.stages, *["not present"] * bool(absent.any())]:
        axes.add_patch(
            patches.Rectangle(
                (0, 0),
                0,
                0,
                transform=axes.transAxes,
                facecolor=colours[name],
                edgecolor=GREY,
                linewidth=0.4,
                label=" " + literal(name, 14),
            )
        )
    legend(figure, axes, 3)
    return figure


def _edges(times: np.ndarray) -> Floats:
    """Each time begins its cell."""
    step = times[1] - times[0] if len(times) > 1 else np.timedelta64(1, "D") if times.dtype.kind == "M" else 1.0
    return np.append(times, times[-1] + step)
