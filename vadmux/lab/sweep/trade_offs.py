"""Plots of one figure against another, which an experiment names as "pesq against blocking"."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from vadmux.lab.sweep.estimates import Grid, Row, estimate, grouped
from vadmux.lab.sweep.panels import Label, Series, draw_line, draw_panels
from vadmux.lab.sweep.quantities import axis_label
from vadmux.lab.sweep.wording import name_and_unit, plain_value
from vadmux.media.figure import Figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def figures_in(plot: str) -> list[str]:
    """The one that goes up, and the one that goes across if the plot names it."""
    return [name.strip() for name in plot.split(" against ", 1)]


def draw_trade_off(rows: Sequence[Row], grid: Grid, up: str, across: str) -> Figure:
    """Each line follows the grid's first setting, whose value is written beside each point."""
    along = next(iter(grid))

    def draw_panel(axes: "Axes", lines: list[Series]) -> list[Label]:
        labels = []
        axes.margins(0.08)
        for number, line in enumerate(lines):
            points = grouped(line.rows, [along])
            xs, ys = (
                [estimate(point, name).interval.times(axis_label(name)[1]) for point in points]
                for name in (across, up)
            )
            # Both axes are measured, so points cannot be set apart. Markers of different sizes nest instead.
            draw_line(axes, Series(line.rows, line.style | {"markersize": 4 + 1.5 * number}), xs, ys)
            labels += [
                Label(plain_value(along, point[0][along]), (x.value, y.value), line.style["color"])
                for point, x, y in zip(points, xs, ys, strict=True)
            ]
        return labels

    note = f"Beside each point: {name_and_unit(along)[0]}"
    return draw_panels(rows, grid, (axis_label(across)[0], axis_label(up)[0]), draw_panel, note)
