"""A sweep's rows, summarised over their repeats and drawn."""

import math
import statistics
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Row = Mapping[str, Any]
_MAX_LEGEND_LINES = 12


def shown(value: object) -> str:
    if isinstance(value, list):
        return " ".join(value) or "none"
    if isinstance(value, float):
        return f"{value:.0f}" if abs(value) >= 1000 else f"{value:.4g}"
    return str(value).lower() if isinstance(value, bool) else str(value)


def describe(point: Row) -> str:
    return ", ".join(f"{name} = {shown(value)}" for name, value in point.items())


def grouped(rows: Sequence[Row], names: Sequence[str]) -> list[list[Row]]:
    groups: dict[str, list[Row]] = {}
    for row in rows:
        groups.setdefault(repr([row[name] for name in names]), []).append(row)
    return list(groups.values())


def mean_and_error(rows: Sequence[Row], figure: str) -> tuple[float, float]:
    """The mean over repeats and its standard error. NaN where there is too little to tell."""
    values = [row[figure] for row in rows if isinstance(row.get(figure), int | float)]
    error = statistics.stdev(values) / math.sqrt(len(values)) if len(values) > 1 else math.nan
    return statistics.fmean(values) if values else math.nan, error


def draw(rows: Sequence[Row], grid: Mapping[str, list[Any]], figure: str) -> "Figure":
    """One figure against the grid's first setting, with a line for each combination of the others."""
    import matplotlib
    from matplotlib.figure import Figure

    across, *others = grid
    with matplotlib.rc_context({"text.parse_math": False}):
        drawing = Figure(figsize=(6.4, 3.8), layout="constrained")
        axes = drawing.subplots()
        places = _place_values(axes, grid[across])
        lines = grouped(rows, others)
        for line in lines:
            points = sorted(
                (places[grid[across].index(repeats[0][across])], *mean_and_error(repeats, figure))
                for repeats in grouped(line, [across])
            )
            label = describe({name: line[0][name] for name in others})
            across_at, means, errors = zip(*points, strict=True)
            axes.errorbar(across_at, means, errors, marker="o", markersize=4, capsize=3, label=label)
        axes.set(xlabel=across, ylabel=figure)
        axes.ticklabel_format(axis="y", useOffset=False)
        axes.grid(alpha=0.3)
        axes.spines[["top", "right"]].set_visible(False)
        if others and len(lines) <= _MAX_LEGEND_LINES:
            axes.legend(frameon=False, fontsize="small")
    return drawing


def _place_values(axes: "Axes", values: list[Any]) -> list[float]:
    """Numbers go on a linear or, over a wide range, a logarithmic axis; the rest are spaced evenly."""
    places: list[float] = list(range(len(values)))
    if all(type(value) in (int, float) for value in values):
        places = values
        positive = [value for value in values if value > 0]
        if len(positive) > 1 and max(positive) >= 30 * min(positive) and min(values) >= 0:
            if min(values):
                axes.set_xscale("log")
            else:
                axes.set_xscale("symlog", linthresh=min(positive), linscale=0.5)
            axes.minorticks_off()
        else:
            axes.locator_params(axis="x", integer=all(value == int(value) for value in values))
            return places
    step = math.ceil(len(values) / 10)
    axes.set_xticks(places[::step], [shown(value) for value in values[::step]])
    return places
