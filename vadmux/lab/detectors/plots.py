"""Plots of one detector at work, and of several detectors' trade between clipping and silence."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from vadmux.errors import VadmuxError, import_extra
from vadmux.lab.detectors.evaluate import Evaluation
from vadmux.lab.detectors.spans import SpanFinder
from vadmux.media.flags import spans_of
from vadmux.units import FRAME_SAMPLES, Samples

_FORMATS = ("png", "svg", "pdf")
_MOST_POINTS = 8000
_MARKERS = "osD^vP"


def plot_format(path: str) -> str:
    """Refuse a plot that could not be drawn, before the work is done."""
    kind = "png" if path == "-" else Path(path).suffix.lower().lstrip(".")
    if kind not in _FORMATS:
        raise VadmuxError(f"the plot's name must end in .png, .svg or .pdf, not {path!r}")
    import_extra("matplotlib", "plots")
    return kind


class Trace:
    """A record of the waveform's range and the detector's reading, kept in bounded memory for a plot."""

    def __init__(self, finder: SpanFinder) -> None:
        self.finder = finder
        self.points: list[tuple[float, ...]] = []
        self._step = 2 * FRAME_SAMPLES

    def process(self, samples: Samples) -> None:
        while len(samples):
            piece, samples = samples[: self._step], samples[self._step :]
            self.finder.process(piece)
            self.points.append((self.finder.seconds, piece.min(), piece.max(), *self.finder.detector.reading))
            if len(self.points) == _MOST_POINTS:
                self._step *= 2
                self.points = [
                    (late[0], min(early[1], late[1]), max(early[2], late[2]), *late[3:])
                    for early, late in zip(self.points[::2], self.points[1::2], strict=True)
                ]


def draw_trace(trace: Trace, title: str, file: BinaryIO, kind: str) -> None:
    figure = _figure(12, 6.5)
    wave, readings, decisions = figure.subplots(3, sharex=True, height_ratios=(3, 4, 1))
    seconds, low, high, statistic, on, off = np.array(trace.points).T
    wave.fill_between(seconds, low, high, color="0.3", linewidth=0.4)
    wave.set_title(title, parse_math=False)
    wave.set(ylabel="waveform", xlim=(0, seconds[-1]))

    readings.plot(seconds, statistic, linewidth=0.8, label="statistic")
    readings.plot(seconds, on, linewidth=1, color="C3", label="speech starts above")
    readings.plot(seconds, off, linewidth=1, color="C1", linestyle="--", label="speech ends below")
    positive = statistic[statistic > 0]
    if statistic.min() >= 0 and len(positive) and positive.max() > 30 * np.percentile(positive, 10):
        readings.set_yscale("log")
        readings.set_ylim(bottom=max(np.percentile(positive, 1), positive.max() * 1e-9) / 2)
    readings.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False, borderaxespad=0)

    for row, spans in enumerate((trace.finder.spans(), spans_of(trace.finder.decisions()))):
        bars = [(start, end - start) for start, end in spans]
        decisions.broken_barh(bars, (row - 0.4, 0.8), color=("C2", "C0")[row], linewidth=0)
    decisions.set(yticks=(0, 1), yticklabels=("sent", "decided"), ylim=(-0.6, 1.6), xlabel="seconds")
    figure.savefig(file, format=kind)


def draw_curves(panels: Mapping[str, Sequence[Evaluation]], file: BinaryIO, kind: str) -> None:
    """One panel for each title. A marker shows each detector as it was set."""
    columns = min(len(panels), 2)
    rows = -(-len(panels) // columns)
    figure = _figure(5.5 * columns + 2.5, 4 * rows + 1)
    colours = import_extra("matplotlib", "plots").colormaps["tab10"].colors
    for place, (title, evaluations) in enumerate(panels.items(), start=1):
        axes = figure.add_subplot(rows, columns, place)
        for index, evaluation in enumerate(evaluations):
            style = {
                "color": colours[index % len(colours)],
                "linestyle": "-" if index < len(colours) else "--",
            }
            curve, own = evaluation.curve.values(), evaluation.score
            axes.plot(
                [100 * point.reclaimed for point in curve], [100 * point.clipped for point in curve], **style
            )
            marker, name = _MARKERS[index % len(_MARKERS)], evaluation.voice.detector
            axes.plot(
                100 * own.reclaimed, 100 * own.clipped, marker=marker, label=name, clip_on=False, **style
            )
        axes.set_yscale("symlog", linthresh=0.2, linscale=0.4)
        ticks = (0, 0.2, 0.5, 1, 2, 5, 10, 20, 50, 100)
        axes.set_yticks(ticks, [f"{tick:g}" for tick in ticks])
        axes.set(xlabel="silence reclaimed, %", ylabel="speech clipped, %", xlim=(0, 100), ylim=(0, 100))
        axes.set_title(title, parse_math=False)
        axes.minorticks_off()
        axes.grid(alpha=0.3)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right upper", title="lower right is better")
    figure.savefig(file, format=kind)


def _figure(width: float, height: float) -> Any:
    return import_extra("matplotlib.figure", "plots").Figure((width, height), layout="constrained")
