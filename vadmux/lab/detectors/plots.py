"""Plots of one detector at work, and of several detectors' trade between clipping and silence."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from vadmux.errors import VadmuxError, import_extra
from vadmux.lab.detectors.evaluate import Evaluation
from vadmux.lab.detectors.spans import SpanFinder
from vadmux.lab.detectors.steps import StepMeter
from vadmux.media.figure import Figure, new_figure
from vadmux.media.flags import spans_of
from vadmux.units import FRAME_SAMPLES, Array, Samples

_FORMATS = ("png", "svg", "pdf")
_MOST_POINTS = 8000
_MARKERS = "osD^vP"
# Red and orange are kept for the thresholds.
_BAND_COLOURS = ("C0", "C2", "C4", "C9", "C7")
# What each built-in detector compares with its thresholds, and in what unit.
_STATISTICS = {
    "stepsize": "the network's output,\nscaled to dB",
    **dict.fromkeys(("stepsize-classic", "stepsize-5band"), "smoothed step size T,\ndB of full scale"),
    "lynch": "speech level,\nof full scale",
    "un-kim": "sum of autocorrelations,\nover the block's energy",
    "np": "signal to noise,\nas a ratio",
    **dict.fromkeys(("led", "aled"), "power,\nof full scale"),
    "led2": "log10 of power,\nof full scale",
    "dled": "RMS level,\nof full scale",
    "robust": "log odds of speech",
    "webrtc": "decision, 0 or 1",
    "silero": "probability of speech",
    "always": "decision, 0 or 1",
}


def plot_format(path: str) -> str:
    """Refuse a plot that could not be drawn, before the work is done."""
    kind = "png" if path == "-" else Path(path).suffix.lower().lstrip(".")
    if kind not in _FORMATS:
        raise VadmuxError(f"the plot's name must end in .png, .svg or .pdf, not {path!r}")
    import_extra("matplotlib", "plots")
    return kind


class Trace:
    """A record of the waveform's range and the detector's reading and step sizes, in bounded memory."""

    def __init__(self, finder: SpanFinder) -> None:
        self.finder, self.steps = finder, StepMeter(finder.detector)
        self.points: list[tuple[float, ...]] = []
        self._step = 2 * FRAME_SAMPLES

    def process(self, samples: Samples) -> None:
        while len(samples):
            piece, samples = samples[: self._step], samples[self._step :]
            self.finder.process(piece)
            levels = *self.finder.detector.reading, *self.steps.process(piece)
            self.points.append((self.finder.seconds, piece.min(), piece.max(), *levels))
            if len(self.points) == _MOST_POINTS:
                self._step *= 2
                self.points = [
                    (late[0], min(early[1], late[1]), max(early[2], late[2]), *late[3:])
                    for early, late in zip(self.points[::2], self.points[1::2], strict=True)
                ]


def draw_trace(trace: Trace, title: str) -> Figure:
    """Draw the waveform, and the detector's step sizes (if any), statistic, thresholds and decisions."""
    heights = (2, 4, 4, 1) if trace.steps.bands else (3, 4, 1)
    figure = new_figure(12, 0.8 * sum(heights))
    wave, *middle, decisions = figure.subplots(len(heights), sharex=True, height_ratios=heights)
    seconds, low, high, statistic, on, off, *steps_db = np.array(trace.points).T
    wave.fill_between(seconds, low, high, color="0.3", linewidth=0.4)
    wave.set_title(title, parse_math=False)
    wave.set(ylabel="waveform,\nof full scale", xlim=(0, seconds[-1]))

    readings = middle[-1]
    readings.plot(seconds, statistic, linewidth=0.8, color="0.15", label="statistic")
    readings.set_ylabel(_STATISTICS.get(trace.finder.name, "statistic,\nin the detector's own unit"))
    _draw_thresholds(readings, seconds, on, off)
    positive = statistic[statistic > 0]
    if statistic.min() >= 0 and len(positive) and positive.max() > 30 * np.percentile(positive, 10):
        readings.set_yscale("log")
        readings.set_ylim(bottom=max(np.percentile(positive, 1), positive.max() * 1e-9) / 2)
    if steps_db:
        for band, values, colour in zip(trace.steps.bands, steps_db, _BAND_COLOURS, strict=False):
            middle[0].plot(seconds, values, linewidth=0.7, color=colour, label=band)
        middle[0].set_ylabel("ADPCM step size,\ndB of full scale")
        if trace.steps.shares_scale:
            _draw_thresholds(middle[0], seconds, on, off)
    for axes in middle:
        axes.legend(
            loc="lower right", bbox_to_anchor=(1, 1), ncols=7, frameon=False, borderaxespad=0, fontsize=9
        )
        axes.grid(axis="y", alpha=0.3)

    for row, spans in enumerate((trace.finder.spans(), spans_of(trace.finder.decisions()))):
        bars = [(start, end - start) for start, end in spans]
        decisions.broken_barh(bars, (row - 0.4, 0.8), color=("C2", "C0")[row], linewidth=0)
    decisions.set(yticks=(0, 1), yticklabels=("sent", "decided"), ylim=(-0.6, 1.6), xlabel="time, seconds")
    return figure


def _draw_thresholds(axes: Any, seconds: Array, on: Array, off: Array) -> None:
    axes.plot(seconds, on, linewidth=1, color="C3", label="speech starts above")
    axes.plot(seconds, off, linewidth=1, color="C1", linestyle="--", label="speech ends below")


def draw_curves(panels: Mapping[str, Sequence[Evaluation]], file: BinaryIO, kind: str) -> None:
    """One panel for each title. A marker shows each detector as it was set."""
    columns = min(len(panels), 2)
    rows = -(-len(panels) // columns)
    figure = new_figure(5.5 * columns + 2.5, 4 * rows + 1)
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
