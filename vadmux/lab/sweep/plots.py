"""A sweep's rows, summarised over their repeats and drawn."""

import io
import itertools
import math
import statistics
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from vadmux.lab import intervals
from vadmux.lab.harness.fec import capacity
from vadmux.lab.sweep.quantities import UNBOUNDED, axis_label
from vadmux.units import FRAME_RATE, PAYLOAD_BITS

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Row = Mapping[str, Any]
_MAX_LINES_INSIDE, MAX_LEGEND_LINES = 3, 12
MARKERS = "os^vD<>"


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


class Estimate(NamedTuple):
    """A mean over some `repeats` and its 95% interval's half-width.

    Each is NaN where there is too little to tell. The half-width is infinite if any repeat is unbounded.
    """

    mean: float
    half_width: float
    repeats: int


def estimate(repeats: Sequence[Row], figure: str) -> Estimate:
    """A few repeats may agree by chance, so the interval is never less than their own intervals give."""
    rows = [row for row in repeats if isinstance(row.get(figure), int | float)]
    values = [row[figure] for row in rows]
    if any(row.get(f"{figure}_ci") == math.inf for row in repeats):
        return Estimate(statistics.fmean(values) if rows else math.nan, math.inf, len(rows))
    if not rows:
        return Estimate(math.nan, math.nan, 0)
    own = [row.get(figure.removeprefix("measured_") + "_ci") for row in rows]
    pooled = math.nan if None in own else math.hypot(*filter(None, own)) / len(rows)
    return Estimate(statistics.fmean(values), intervals.widest(intervals.of_mean(values), pooled), len(rows))


def draw(rows: Sequence[Row], grid: Mapping[str, list[Any]], figure: str) -> "Figure":
    """One figure against the grid's first setting, with a line for each combination of the others.

    Where the rows have a theory for the figure, it is dashed beside each line. So is Shannon's limit.
    """
    import matplotlib
    from matplotlib.figure import Figure

    across, *others = grid
    label, scale = axis_label(figure)
    with matplotlib.rc_context({"text.parse_math": False}):
        lines, has_theory = grouped(rows, others), False
        # A long legend would hide the lines, so it goes under them.
        legend_rows = len(lines) + 1 if _MAX_LINES_INSIDE < len(lines) <= MAX_LEGEND_LINES else 0
        drawing = Figure(figsize=(6.4, 3.8 + 0.18 * legend_rows), layout="constrained")
        axes = drawing.subplots()
        positions = _place_values(axes, grid[across])
        for line, marker in zip(lines, itertools.cycle(MARKERS)):
            points = {
                positions[grid[across].index(each[0][across])]: each for each in grouped(line, [across])
            }
            across_at = sorted(points)
            measured, theory = (
                np.array([estimate(points[position], name)[:2] for position in across_at]).T * scale
                for name in (figure, f"{figure}_theory")
            )
            name = describe({name: line[0][name] for name in others}) or "measured"
            unbounded = np.isinf(measured[1])
            measured[1, unbounded] = np.nan
            bars = axes.errorbar(across_at, *measured, marker=marker, markersize=4, capsize=3, label=name)
            for position, height, is_unbounded in zip(across_at, measured[0], unbounded, strict=True):
                note = UNBOUNDED if is_unbounded else ""
                if figure == "gain" and across != "talkers" and any("talkers" in row for row in line):
                    note = shown(estimate(points[position], "talkers").mean)
                if note and not math.isnan(height):
                    style: dict[str, Any] = {
                        "color": bars.lines[0].get_color(),
                        "fontsize": "small",
                        "ha": "right",
                    }
                    axes.annotate(note, (position, height), (-2, 4), textcoords="offset points", **style)
            if not np.isnan(theory[0]).all():
                axes.plot(across_at, theory[0], "x--", color=bars.lines[0].get_color(), linewidth=1)
                has_theory = True
        if has_theory:
            formula = "Erlang B" if figure == "blocking" else "binomial formula"
            axes.plot([], [], "x--", color="0.3", linewidth=1, label=formula)
        if across == "ber" and (limit := _shannon_limit(rows, figure)):
            heights = np.array(list(limit.values())) * scale
            axes.plot(list(limit), heights, "--", color="0.3", linewidth=1, label="Shannon's limit")
            has_theory = True
        axes.set(xlabel=axis_label(across, scaled=False)[0], ylabel=label)
        if axes.get_ylim()[0] < 0:  # no figure is negative, though an interval may reach there
            axes.set_ylim(bottom=0)
        axes.ticklabel_format(axis="y", useOffset=False)
        axes.grid(alpha=0.3)
        axes.spines[["top", "right"]].set_visible(False)
        if legend_rows:
            drawing.legend(loc="outside lower center", frameon=False, fontsize="small")
        elif (others or has_theory) and len(lines) <= MAX_LEGEND_LINES:
            axes.legend(frameon=False, fontsize="small")
    return drawing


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


def saved(drawing: "Figure", kind: str) -> bytes:
    """As png, svg or pdf. With no dates or random names in it, the same rows give the same file."""
    import matplotlib

    no_date = {"png": {"Software": None}, "svg": {"Date": None}, "pdf": {"CreationDate": None}}[kind]
    with matplotlib.rc_context({"svg.hashsalt": "vadmux", "pdf.fonttype": 42, "text.parse_math": False}):
        drawing.savefig(file := io.BytesIO(), format=kind, dpi=130, metadata=no_date)
    return file.getvalue()


def _place_values(axes: "Axes", values: list[Any]) -> list[float]:
    """Numbers go on a linear or, over a wide range, a logarithmic axis; the rest are spaced evenly."""
    positions: list[float] = list(range(len(values)))
    if all(type(value) in (int, float) for value in values):
        positions = values
        positive = [value for value in values if value > 0]
        if len(positive) > 1 and max(positive) >= 30 * min(positive) and min(values) >= 0:
            if min(values):
                axes.set_xscale("log")
            else:
                axes.set_xscale("symlog", linthresh=min(positive), linscale=0.5)
            axes.minorticks_off()
        else:
            axes.locator_params(axis="x", integer=all(value == int(value) for value in values))
            return positions
    step = math.ceil(len(values) / 10)
    axes.set_xticks(positions[::step], [shown(value) for value in values[::step]])
    return positions
