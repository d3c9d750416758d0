"""A trunk's talkers against its bearers or its line, through a run."""

from typing import Any, BinaryIO

import numpy as np

from vadmux.lab.trunk.direction import TrunkResult
from vadmux.lab.trunk.modems import Mix
from vadmux.lab.trunk.settings import TrunkRun
from vadmux.lab.trunk.trace import Table
from vadmux.media.figure import Figure, new_figure
from vadmux.trunk.plan import PERIOD_FRAMES, PERIOD_RATE
from vadmux.units import Array

_MOST_POINTS, _MOST_RATES = 6000, 400


def draw_trunk(result: TrunkResult, file: BinaryIO, kind: str) -> None:
    trunk_figure(result).savefig(file, format=kind)


def trunk_figure(result: TrunkResult) -> Figure:
    """One panel for each direction that has talkers, and in format 3 another for its line."""
    run = result.run
    assert run
    ways, each_way = [result, result.far] if result.far else [result], 1 if run.bearers else 2
    figure = new_figure(12, 1.2 + (3.3 if run.bearers else 5) * len(ways))
    panels = figure.subplots(len(ways) * each_way, sharex=True, sharey=bool(run.bearers), squeeze=False)[:, 0]
    periods = round((result.figures["seconds"] or 0) * PERIOD_RATE)
    step = -(-periods // _MOST_POINTS)
    for side, (way, name) in enumerate(zip(ways, ("From tx: ", "From rx: "), strict=False)):
        axes = panels[side * each_way]
        _draw_way(axes, way.trace or {}, run, run.mix(far=bool(side)), step)
        if not run.bearers:
            _draw_line(
                panels[side * each_way + 1], way.trace or {}, run.plan().period_frames // PERIOD_FRAMES
            )
        lost, frozen = (way.figures[key] or 0 for key in ("speech_lost", "freezeout"))
        size = f"{run.talkers} talkers on {run.line_in_words()}"
        axes.set_title(
            f"{name * bool(result.far)}{size}, freeze-out {frozen:.2%}, speech lost {lost:.2%}", loc="left"
        )
    note = f" (the busiest moment of each {step / PERIOD_RATE:g} s)" if step > 1 else ""
    panels[-1].set(xlabel=f"seconds{note}", xlim=(0, periods / PERIOD_RATE))
    for axes in panels:
        axes.set_ylim(bottom=0)
    legend = {
        label: mark for axes in panels for mark, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    figure.legend(legend.values(), legend.keys(), loc="outside lower center", ncols=6, frameon=False)
    return figure


def _draw_way(axes: Any, trace: Table, run: TrunkRun, mix: Mix, step: int) -> None:
    def peaks(values: Array) -> Array:
        highest = np.maximum.reduceat(values, np.arange(0, len(values), step))
        return np.append(highest, highest[-1])

    times = np.append(trace["time_s"][::step], len(trace["time_s"]) / PERIOD_RATE)
    below, top = np.zeros(len(times)), np.zeros(len(trace["time_s"]))
    for name, label, colour in (
        ("carried", "carried", "#9ecae1"),
        ("waiting", "waiting", "#f5a623"),
        ("frozen_out", "frozen out", "#c0182b"),
    ):
        top = top + trace[name]
        if trace[name].any():
            axes.fill_between(times, below, peaks(top), step="post", color=colour, linewidth=0, label=label)
            below = peaks(top)
    if run.bearers:
        label = "bearers that modems leave" if mix.admitted else "bearers"
        axes.axhline(run.bearers - mix.admitted, color="black", linewidth=1, label=label)
    if run.bit_dropping if run.bearers else mix.room <= mix.speakers:
        label = "room with bit dropping" if run.bearers else "room at the codec's lowest rate"
        axes.axhline(mix.room, color="black", linewidth=1, linestyle="--", label=label)
    if (lost := peaks(trace["control_word_lost"])).any():
        strip = {"transform": axes.get_xaxis_transform(), "step": "post", "linewidth": 0}
        axes.fill_between(times, 0, 0.04 * lost, color="0.25", label="lost on the line", **strip)
    axes.set_ylabel(f"talkers who want {'a bearer' if run.bearers else 'the line'}")
    axes.locator_params(axis="y", integer=True)


def _draw_line(axes: Any, trace: Table, period_rows: int) -> None:
    """The rates are means over a few periods, since single packets vary too much to follow."""
    length = len(trace["time_s"])
    starts = np.arange(0, length, period_rows * -(-length // (period_rows * _MOST_RATES)))
    edges = np.append(starts, length)

    def means(name: str) -> Array:
        rates = np.add.reduceat(trace[name], starts) / np.diff(edges)
        return np.append(rates, rates[-1])

    times, below = edges / PERIOD_RATE, np.zeros(len(edges))
    for label, colour in ("overhead", "0.7"), ("speech", "#2b7bba"), ("data", "#74c476"):
        if (rates := means(f"line_{label}_kbps")).any():
            axes.fill_between(
                times, below, below + rates, step="post", color=colour, linewidth=0, label=label
            )
            below = below + rates
    circuit, allowed = means("circuit_kbps"), means("allowed_kbps")
    axes.step(times, circuit, where="post", color="#6a3d9a", linewidth=1.5, label="circuit's rate")
    if not np.allclose(allowed, circuit):
        axes.step(times, allowed, where="post", color="#e6550d", linewidth=1.5, label="rate allowed")
    axes.set_ylabel("the line (kbit/s)")
