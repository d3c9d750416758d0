"""Plots of one figure against the first setting of a sweep's grid."""

import math
import statistics
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from vadmux.lab.harness.fec import capacity
from vadmux.lab.intervals import Interval
from vadmux.lab.sweep.estimates import Grid, Row, estimate, grouped
from vadmux.lab.sweep.panels import Label, Series, draw_line, draw_panels
from vadmux.lab.sweep.quantities import UNBOUNDED, axis_label
from vadmux.lab.sweep.wording import bare_value
from vadmux.media.figure import Figure
from vadmux.units import FRAME_RATE, PAYLOAD_BITS, Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_TICKS = 16
# Points that are closer than this share of a panel's height would hide each other.
_TOO_CLOSE = 0.025
# How far apart such points are set.
_SHIFT_INCHES = 0.075


def draw(rows: Sequence[Row], grid: Grid, figure: str) -> Figure:
    """There is a line for each combination of the grid's other settings.

    Where the rows have a theory for the figure, it is dotted beside each line. So is Shannon's limit.
    """
    across = next(iter(grid))
    label, scale = axis_label(figure)
    names_talkers = figure == "gain" and "talkers" not in grid and any("talkers" in row for row in rows)
    every = [estimate(point, figure).interval.times(scale) for point in grouped(rows, list(grid))]
    ends = [end for each in every for end in (each.low, each.high) if not math.isnan(end)]
    too_close = _TOO_CLOSE * (max(ends, default=0) - min(ends, default=0))

    def draw_panel(axes: "Axes", lines: list[Series]) -> list[Label]:
        positions = _place_values(axes, across, grid[across])
        # Both are [line][position].
        points = [
            [[row for row in line.rows if row[across] == value] for value, _ in positions] for line in lines
        ]
        estimates = [[estimate(point, figure) for point in own] for own in points]
        heights = [[each.interval.times(scale) for each in own] for own in estimates]
        places = _set_apart(axes, [position for _, position in positions], heights, too_close)
        # Points that coincide and have the same text share one label.
        labels: dict[tuple[str, int, float], Label] = {}
        for number, line in enumerate(lines):
            xs, ys, colour = places[number], heights[number], line.style["color"]
            draw_line(axes, line, [Interval(x, x, x) for x in xs], ys)
            theory = [estimate(point, f"{figure}_theory").interval.value * scale for point in points[number]]
            if not np.isnan(theory).all():
                axes.plot(xs, theory, "x:", color=colour, linewidth=1, markersize=4)
            for index, point in enumerate(points[number]):
                text = UNBOUNDED * estimates[number][index].unbounded
                if names_talkers:
                    text = f"{round(estimate(point, 'talkers').interval.value, 1):g}"
                if text:
                    key = text, index, ys[index].value
                    labels[key] = Label(
                        text, (xs[index], ys[index].value), "0.2" if key in labels else colour
                    )
        _add_theory(axes, [row for line in lines for row in line.rows], across, figure)
        return list(labels.values())

    note = "Beside each point: its number of talkers" * names_talkers
    return draw_panels(rows, grid, (axis_label(across)[0], label), draw_panel, note)


def _set_apart(axes: "Axes", positions: list[float], heights: list[list[Interval]], margin: float) -> Array:
    """Where to draw each [line, position]. Points or bars that would overlap move a little sideways."""
    places = np.tile(np.array(positions, float), (len(heights), 1))
    # The shift is worked out on the axis as it is drawn, which may be logarithmic.
    transform = axes.xaxis.get_transform()
    drawn = transform.transform(places[0])
    if len(drawn) == 1:
        axes.set_xlim(positions[0] - 1, positions[0] + 1)
    width, gap = (np.ptp(drawn), np.diff(drawn).min()) if len(drawn) > 1 else (2, 2)
    inches = axes.bbox.width / axes.figure.dpi
    step = min(width * _SHIFT_INCHES / inches, 0.7 * gap / len(heights))
    for index, column in enumerate(zip(*heights, strict=True)):
        crowded = [
            number
            for number, own in enumerate(column)
            if sum(own.low - margin <= other.high and other.low - margin <= own.high for other in column) > 1
        ]
        shifts = step * (np.arange(len(crowded)) - (len(crowded) - 1) / 2)
        places[crowded, index] = transform.inverted().transform(drawn[index] + shifts)
    return places


def _add_theory(axes: "Axes", rows: Sequence[Row], across: str, figure: str) -> None:
    """The legend's entry for a formula, and Shannon's limit."""
    if any(row.get(f"{figure}_theory") is not None for row in rows):
        formula = "Erlang B" if figure == "blocking" else "binomial formula"
        axes.plot([], [], "x:", color="0.3", linewidth=1, markersize=4, label=formula)
    if across == "ber" and (limit := _shannon_limit(rows, figure)):
        heights = np.array(list(limit.values())) * axis_label(figure)[1]
        axes.plot(list(limit), heights, ":", color="0.3", linewidth=1, label="Shannon's limit")


def _shannon_limit(rows: Sequence[Row], figure: str) -> dict[float, float]:
    """For each error rate, the most that any code could get through the slots that speech left to data."""
    rows = [row for row in rows if row.get(figure) is not None]
    if figure == "data_efficiency":
        raw = [1.0] * len(rows)
    elif figure == "call_goodput_bps" and not any(row["floor_share"] for row in rows):
        raw = [PAYLOAD_BITS * FRAME_RATE * (1 - row["speech_share"]) for row in rows]
    else:
        return {}
    return {
        ber: capacity(ber)
        * statistics.fmean(each for each, row in zip(raw, rows, strict=True) if row["ber"] == ber)
        for ber in sorted({row["ber"] for row in rows})
    }


def _place_values(axes: "Axes", setting: str, values: list[Any]) -> list[tuple[Any, float]]:
    """Each value and its position, from left to right.

    Numbers go on a linear or, over a wide range, a logarithmic axis. The rest are spaced evenly.
    """
    if not all(type(value) in (int, float) for value in values):
        axes.set_xticks(range(len(values)), [bare_value(setting, value) for value in values])
        return [(value, position) for position, value in enumerate(values)]
    values = sorted(values)
    positions = [value * axis_label(setting)[1] for value in values]
    positive = [position for position in positions if position > 0]
    is_logarithmic = len(positive) > 1 and positive[-1] >= 30 * positive[0] and positions[0] >= 0
    if is_logarithmic and positions[0]:
        axes.set_xscale("log")
    elif is_logarithmic:
        axes.set_xscale("symlog", linthresh=positive[0], linscale=0.5)
    axes.minorticks_off()
    # Ticks at the values themselves show where points that were set apart belong, unless they are crowded.
    drawn = axes.xaxis.get_transform().transform(np.array(positions, float))
    ticks = [0]
    for index in range(1, len(values)):
        if drawn[index] - drawn[ticks[-1]] >= np.ptp(drawn) / _MOST_TICKS:
            ticks.append(index)
    axes.set_xticks(
        [positions[tick] for tick in ticks], [bare_value(setting, values[tick]) for tick in ticks]
    )
    return list(zip(values, positions, strict=True))
