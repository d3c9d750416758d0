"""Calls against the rate of the line, for each scheme of a plan."""

import numpy as np

from vadmux.config.trunk import HIGHEST_KBPS, LOWEST_KBPS
from vadmux.lab.planning.planner import Plan
from vadmux.media.figure import Figure, new_figure

_RATES = 16
_COLOURS = {"adpcm": "#6a3d9a", "opus": "#1f78b4", "g729": "#e6550d", "g711": "#555555"}
# Markers of different sizes can all be seen where lines coincide.
_MARKER_SIZES = {"opus": 4, "g729": 7, "g711": 6}


def plan_figure(plan: Plan) -> Figure:
    """Each scheme has the colour of its codec. The rates reach twice that of the circuit."""
    options = plan.options
    highest = min(2 * options.line_kbps, HIGHEST_KBPS)
    rates = np.union1d(np.linspace(0, highest, _RATES + 1), [options.line_kbps])
    rates = rates[rates >= LOWEST_KBPS]
    calls = np.array([plan.calls_at(rate) for rate in rates.tolist()]).T
    figure = new_figure(9, 5)
    axes = figure.subplots()
    for index in np.argsort(-calls[:, -1], kind="stable").tolist():
        row = plan.schemes[index]
        family, codec, *features = row.scheme.split("-")
        style = {
            "linestyle": (":", "--", "-.")[min(len(features), 2)],
            "marker": "xs^"[min(len(features), 2)],
        }
        if family == "vadmux":
            style = {"linestyle": "-", "marker": "o"}
        axes.plot(
            rates,
            calls[index],
            color=_COLOURS[codec],
            linewidth=2.4 if family == "vadmux" else 1.2,
            markersize=5 if family == "vadmux" else _MARKER_SIZES[codec],
            fillstyle="full" if family == "vadmux" else "none",
            label=f"{row.scheme} ({row.calls})",
            **style,
        )
    axes.axvline(options.line_kbps, color="black", linewidth=0.8, zorder=0)
    quality = "sound about as good as G.729"
    if options.min_mos is not None:
        quality = f"have a MOS of at least {options.min_mos:g}"
    method = f"Ours are simulated at {options.line_kbps:g} kbit/s. All else is computed."
    axes.set_title(f"Calls that fit on {options.transport}, and {quality}\n{method}", loc="left")
    axes.set(xlabel="rate of the line (kbit/s)", ylabel="calls", xlim=(0, None), ylim=(0, None))
    axes.locator_params(axis="y", integer=True)
    axes.grid(alpha=0.3)
    title = f"scheme (calls at {options.line_kbps:g} kbit/s)"
    figure.legend(loc="outside right upper", frameon=False, title=title, handlelength=3.5)
    return figure
