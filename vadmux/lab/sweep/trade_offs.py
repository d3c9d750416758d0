"""Plots of one figure against another, which an experiment names as "pesq against blocking"."""

import itertools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from vadmux.lab.sweep.plots import MARKERS, MAX_LEGEND_LINES, Row, describe, estimate, grouped, shown
from vadmux.lab.sweep.quantities import axis_label

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def figures_in(plot: str) -> list[str]:
    """The one that goes up, and the one that goes across if the plot names it."""
    return [name.strip() for name in plot.split(" against ", 1)]


def draw_trade_off(rows: Sequence[Row], grid: Mapping[str, list[Any]], up: str, across: str) -> "Figure":
    """Each line follows the grid's first setting, whose value is written beside each point."""
    import matplotlib
    from matplotlib.figure import Figure

    along, *others = grid
    with matplotlib.rc_context({"text.parse_math": False}):
        drawing, lines = Figure(figsize=(6.4, 3.8), layout="constrained"), grouped(rows, others)
        axes = drawing.subplots()
        for line, marker in zip(lines, itertools.cycle(MARKERS)):
            points = grouped(line, [along])
            (xs, x_bars), (ys, y_bars) = (
                np.array([estimate(point, name)[:2] for point in points]).T * axis_label(name)[1]
                for name in (across, up)
            )
            x_bars[np.isinf(x_bars)] = y_bars[np.isinf(y_bars)] = np.nan
            name = describe({name: line[0][name] for name in others})
            style: dict[str, Any] = {"marker": marker, "markersize": 4, "elinewidth": 0.6, "label": name}
            colour = axes.errorbar(xs, ys, y_bars, x_bars, **style).lines[0].get_color()
            for point, x, y in zip(points, xs, ys, strict=True):
                style = {"textcoords": "offset points", "fontsize": "small", "color": colour}
                axes.annotate(shown(point[0][along]), (x, y), (4, 4), **style)
        axes.set(xlabel=axis_label(across)[0], ylabel=axis_label(up)[0])
        axes.set(xlim=(max(axes.get_xlim()[0], 0), None), ylim=(max(axes.get_ylim()[0], 0), None))
        axes.set_title(
            f"Beside each point: {axis_label(along, scaled=False)[0]}", loc="left", fontsize="small"
        )
        axes.grid(alpha=0.3)
        axes.spines[["top", "right"]].set_visible(False)
        if others and len(lines) <= MAX_LEGEND_LINES:
            axes.legend(frameon=False, fontsize="small")
    return drawing
