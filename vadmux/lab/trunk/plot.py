"""A trunk's talkers against its bearers, through a run."""

from typing import Any, BinaryIO

import numpy as np

from vadmux.errors import import_extra
from vadmux.lab.trunk.direction import TrunkResult
from vadmux.lab.trunk.modems import Mix
from vadmux.lab.trunk.trace import Table
from vadmux.trunk.plan import PERIOD_RATE, TrunkPlan
from vadmux.units import Array

_MOST_POINTS = 6000


def draw_trunk(result: TrunkResult, file: BinaryIO, kind: str) -> None:
    """One panel for each direction that has talkers."""
    assert result.run
    plan, mix = result.run.plan(), result.run.mix()
    ways = [result, result.far] if result.far else [result]
    figure = import_extra("matplotlib.figure", "plots").Figure(
        (12, 1.2 + 3.3 * len(ways)), layout="constrained"
    )
    panels = figure.subplots(len(ways), sharex=True, sharey=True, squeeze=False)[:, 0]
    periods = round((result.figures["seconds"] or 0) * PERIOD_RATE)
    step = -(-periods // _MOST_POINTS)
    for axes, way, name in zip(panels, ways, ("From tx: ", "From rx: "), strict=False):
        _draw_way(axes, way.trace or {}, plan, mix, step)
        lost, frozen = (way.figures[key] or 0 for key in ("speech_lost", "freezeout"))
        size = f"{plan.talkers} talkers on {plan.bearers} bearers"
        axes.set_title(
            f"{name * bool(result.far)}{size}, freeze-out {frozen:.2%}, speech lost {lost:.2%}", loc="left"
        )
    note = f" (the busiest moment of each {step / PERIOD_RATE:g} s)" if step > 1 else ""
    panels[-1].set(xlabel=f"seconds{note}", xlim=(0, periods / PERIOD_RATE))
    panels[0].set_ylim(bottom=0)
    legend = {
        label: mark for axes in panels for mark, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    figure.legend(legend.values(), legend.keys(), loc="outside lower center", ncols=6, frameon=False)
    figure.savefig(file, format=kind)


def _draw_way(axes: Any, trace: Table, plan: TrunkPlan, mix: Mix, step: int) -> None:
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
    label = "bearers that modems leave" if mix.admitted else "bearers"
    axes.axhline(plan.bearers - mix.admitted, color="black", linewidth=1, label=label)
    if plan.bit_dropping:
        axes.axhline(mix.room, color="black", linewidth=1, linestyle="--", label="room with bit dropping")
    if (lost := peaks(trace["control_word_lost"])).any():
        strip = {"transform": axes.get_xaxis_transform(), "step": "post", "linewidth": 0}
        axes.fill_between(times, 0, 0.04 * lost, color="0.25", label="lost on the line", **strip)
    axes.set_ylabel("talkers who want a bearer")
    axes.locator_params(axis="y", integer=True)
