"""What all of a sweep's plots share: small multiples, the style of each line, the legend and the labels."""

import io
import itertools
import math
import textwrap
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from vadmux.lab.intervals import Interval
from vadmux.lab.sweep.estimates import Grid, Row, grouped
from vadmux.lab.sweep.wording import plainly
from vadmux.media.figure import Figure, new_figure
from vadmux.units import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAX_PANELS = 24
# Lines that combine several settings are harder to tell apart than those of one.
_MOST_LINES, _MOST_LINES_OF_ONE_SETTING = 4, 8
_WIDTH_INCHES = 6.4
# Markers are hollow and later lines have wider gaps, so whatever lies beneath shows through.
_MARKERS = "os^vD<>p"
_DASHES = (
    "-",
    (0, (5, 3)),
    (0, (2.5, 4)),
    (0, (1, 3.5)),
    (0, (7, 7)),
    (0, (1, 2, 1, 7)),
    (0, (4, 9)),
    (0, (1, 8)),
)
# Where a label may stand, in points from its marker, in the order that they are tried.
_LABEL_OFFSETS = [(x * reach, y * reach) for reach in (4, 12, 20) for y in (1, -1) for x in (-1, 1)]


class Label(NamedTuple):
    """A short text that belongs beside a point."""

    text: str
    point: tuple[float, float]
    colour: str


class Series(NamedTuple):
    """The rows of one line in a plot, and the keywords that Matplotlib draws it with."""

    rows: list[Row]
    style: dict[str, Any]


def split_settings(grid: Grid) -> tuple[list[str], list[str]]:
    """Which of the settings after the grid's first get a line for each value, and which a panel."""
    by_line: list[str] = []
    by_panel: list[str] = []
    for name in list(grid)[1:]:
        lines = math.prod(len(grid[each]) for each in (*by_line, name))
        if len(grid[name]) > 1:
            fits = lines <= (_MOST_LINES if by_line else _MOST_LINES_OF_ONE_SETTING)
            (by_line if fits else by_panel).append(name)
    return by_line, by_panel


def draw_panels(
    rows: Sequence[Row],
    grid: Grid,
    axis_labels: tuple[str, str],
    draw_panel: Callable[["Axes", list[Series]], list[Label]],
    note: str = "",
) -> Figure:
    """Panels with the same axes and one legend. `draw_panel` fills one, and gives its points' labels."""
    import matplotlib

    by_line, by_panel = split_settings(grid)
    panels = grouped(rows, by_panel)[:MAX_PANELS]
    columns = min(len(panels), 2 if len(panels) <= 4 else 3)
    tiers = math.ceil(len(panels) / columns)
    with matplotlib.rc_context({"text.parse_math": False}):
        height = 1 + (2.8 if tiers == 1 else 2.1) * tiers + 0.18 * len(grouped(rows, by_line))
        drawing = new_figure(_WIDTH_INCHES, height)
        labels: dict[Axes, list[Label]] = {}
        for index, panel in enumerate(panels):
            first = next(iter(labels), None)
            axes = drawing.add_subplot(tiers, columns, index + 1, sharex=first, sharey=first)
            lines = [
                Series(line, _style(number, plainly({name: line[0][name] for name in by_line})))
                for number, line in enumerate(grouped(panel, by_line))
            ]
            labels[axes] = draw_panel(axes, lines)
            title = (_wrapped(plainly({name: panel[0][name]}), 80 // columns) for name in by_panel)
            axes.set_title("\n".join(title), fontsize="small")
            axes.tick_params(labelleft=index % columns == 0, labelsize="small" if by_panel else "medium")
            axes.ticklabel_format(axis="y", useOffset=False)
            axes.grid(alpha=0.3)
            axes.spines[["top", "right"]].set_visible(False)
        _name_axes(drawing, columns, *axis_labels)
        if note:
            drawing.suptitle(note, x=0.02, ha="left", fontsize="small")
        _add_legend(drawing)
        _settle_layout(drawing)
        for axes, own in labels.items():
            _place_labels(axes, own)
    return drawing


def _wrapped(setting: str, width: int) -> str:
    """If it needs two lines, the value stays with its unit."""
    parts = setting.replace(": ", ":\n", 1).splitlines() if len(setting) > width else [setting]
    return "\n".join(textwrap.fill(part, width) for part in parts)


def _style(number: int, name: str) -> dict[str, Any]:
    return {
        "label": textwrap.fill(name, 80) or "measured",
        "color": f"C{number}",
        "marker": _MARKERS[number],
        "linestyle": _DASHES[number],
        "markersize": 5,
        "markerfacecolor": "none",
    }


def draw_line(axes: "Axes", line: Series, xs: Sequence[Interval], ys: Sequence[Interval]) -> None:
    """With a bar in each direction in which a point is in doubt."""
    axes.plot([x.value for x in xs], [y.value for y in ys], **line.style)
    for x, y in zip(xs, ys, strict=True):
        if x.low < x.high or y.low < y.high:
            style: dict[str, Any] = {"fmt": "none", "color": line.style["color"], "elinewidth": 0.8}
            axes.errorbar(x.value, y.value, _reaches(y), _reaches(x), capsize=2, **style)


def _reaches(interval: Interval) -> Array | None:
    if not interval.low < interval.high:
        return None
    return np.array([[interval.value - interval.low], [interval.high - interval.value]])


def _name_axes(drawing: Figure, columns: int, across: str, up: str) -> None:
    for axes in drawing.axes[-columns:]:
        axes.set_xlabel(textwrap.fill(across, 72 // columns))
    if len(drawing.axes) > columns:
        drawing.supylabel(up, fontsize="medium")
    else:
        drawing.axes[0].set_ylabel(textwrap.fill(up, 40))


def _add_legend(drawing: Figure) -> None:
    """It goes under the panels, where it hides nothing."""
    lines = [
        line for axes in drawing.axes for line in axes.lines if not str(line.get_label()).startswith("_")
    ]
    entries = {line.get_label(): line for line in lines}
    # A formula's entry has no points at all, while a line with no value has only NaN.
    shown = {
        line.get_label()
        for line in lines
        if not len(points := line.get_xydata()) or np.isfinite(points).all(axis=1).any()
    }
    if len(entries) > 1:
        names = [name if name in shown else f"{name} (no value)" for name in entries]
        style = {"frameon": False, "fontsize": "small", "handlelength": 4}
        drawing.legend(entries.values(), names, loc="outside lower center", **style)


def _settle_layout(drawing: Figure) -> None:
    """Slant the ticks' labels if they would touch. Then fix the layout, so that labels stay in place."""
    drawing.draw_without_rendering()
    ticks = [
        tick.get_window_extent().padded(3) for tick in drawing.axes[0].get_xticklabels() if tick.get_text()
    ]
    if any(left.overlaps(right) for left, right in itertools.pairwise(ticks)):
        for tick in (tick for axes in drawing.axes for tick in axes.get_xticklabels()):
            tick.set(rotation=50, ha="right", rotation_mode="anchor")
        drawing.draw_without_rendering()
    drawing.set_layout_engine("none")


def _place_labels(axes: "Axes", labels: list[Label]) -> None:
    """Each goes to the nearest free place. One with no room is left out, since the report's table has it."""
    from matplotlib.collections import LineCollection
    from matplotlib.transforms import Bbox

    labels = [label for label in labels if np.isfinite(label.point).all()]
    points = [axes.transData.transform(label.point) for label in labels]
    taken = [Bbox([point, point]).padded(3) for point in points]
    segments = [bar.get_segments()[0] for bar in axes.collections if isinstance(bar, LineCollection)]
    bars = [Bbox(axes.transData.transform(ends)).padded(1) for ends in segments]
    for label in labels:
        text = axes.annotate(
            label.text, label.point, (0, 0), textcoords="offset points", color=label.colour, fontsize="small"
        )
        text.set_bbox({"facecolor": "white", "edgecolor": "none", "alpha": 0.7, "pad": 0.5})
        # A label crosses a bar only if it has no other place.
        for obstacles, (x, y) in itertools.product((taken + bars, taken), _LABEL_OFFSETS):
            text.set(position=(x, y), ha="left" if x > 0 else "right", va="bottom" if y > 0 else "top")
            box = text.get_window_extent()
            is_inside = all(axes.bbox.contains(*corner) for corner in box.corners())
            if is_inside and not box.count_overlaps(obstacles):
                taken.append(box.padded(1))
                break
        else:
            text.remove()


def saved(drawing: Figure, kind: str) -> bytes:
    """As png, svg or pdf. With no dates or random names in it, the same rows give the same file."""
    import matplotlib

    no_date = {"png": {"Software": None}, "svg": {"Date": None}, "pdf": {"CreationDate": None}}[kind]
    with matplotlib.rc_context({"svg.hashsalt": "vadmux", "pdf.fonttype": 42, "text.parse_math": False}):
        drawing.savefig(file := io.BytesIO(), format=kind, dpi=130, metadata=no_date)
    return file.getvalue()
